"""SCIP-MPNN's graph classifiers: the download, the models and the grid."""

import functools
import http.server
import io
import tarfile
import threading
from collections import Counter

import numpy as np
import pytest
import torch

import gcnbench
from gcnbench.instances.scip_mpnn import archive, grid, models
from support import cli, read_csv, refusal


@pytest.fixture
def stored(data):
    if not (data / archive.ARCHIVE).exists():
        pytest.skip("GCNBENCH_DATA has no scip-mpnn/graphs.tar.gz; `gcnbench fetch scip-mpnn` downloads it")
    return data / archive.ARCHIVE


@pytest.mark.parametrize(("name", "count"), [("mutag", 188), ("enzymes", 600)])
def test_the_models_are_theirs(stored, data, name, count):
    members, model = archive.read_archive(stored), gcnbench.builtin_model(name, data)
    graphs = models.stored_graphs(members, name)
    assert len(graphs) == count and model.predictions.tolist() == [graph.prediction for graph in graphs]
    file = io.BytesIO(members[f"data_experiments/trained_models/model_{name.upper()}.pt"])
    weights = {key: value.double().numpy().T for key, value in torch.load(file, weights_only=True).items()}
    edges, values = graphs[5].edges.toarray(), graphs[5].features
    for layer in ("conv1", "conv2", "conv3"):
        own = values @ weights[f"{layer}.lin_r.weight"] + weights[f"{layer}.lin_l.bias"]
        values = edges @ values @ weights[f"{layer}.lin_l.weight"] + own
        values = values if layer == "conv3" else np.maximum(values, 0)
    expected = values.sum(axis=0) @ weights["lin.weight"] + weights["lin.bias"]
    np.testing.assert_allclose(model.scores()[5], expected, atol=1e-4)


def test_the_grid(stored, data):
    (mutag,) = grid.load_grid(data, ["mutag-3"])
    first = [mutag.properties[row] for row in range(10)]  # a graph of 38 arcs, with the label 1
    assert [item.budget.total for item in first] == [1, 1, 2, 2, 2, 3, 3, 4, 4, 4] and len(mutag.properties) == 1880
    assert {(item.node, item.label, item.rivals, item.budget.local) for item in first} == {(0, 1, (0,), 3)}
    assert mutag.model.graph.topology.gaps[:5].tolist() == [1, 1, 1, 0, 0]


def test_a_run_of_the_grid(stored, data, tmp_path):
    out = cli("run", "scip-mpnn", "--tiers", "mutag-2", "--targets", "0-19", "--data", data, "--out", tmp_path).out
    verdicts = Counter(row["verdict"] for row in read_csv(tmp_path / "results.csv") if row["verifier"] == "exact")
    assert verdicts.keys() == {"sat", "unsat"} and verdicts.total() == 200
    assert "nobody had" not in out and {row["tier"] for row in read_csv(tmp_path / "tables" / "standings.csv")} == {
        "mutag-2"
    }
    assert "Debnath" in (tmp_path / "report.md").read_text()
    assert "no tier 'mutag-5'" in refusal("run", "scip-mpnn", "--tiers", "mutag-5", "--out", tmp_path)


@pytest.fixture
def serve(stored, tmp_path, monkeypatch):
    """Serves on loopback the archive with some members changed or added, as the upstream address."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("GCNBENCH_MIRROR", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(archive, "UPSTREAM", f"http://127.0.0.1:{server.server_port}/commit.tar.gz")

        def with_members(changes):
            with tarfile.open(tmp_path / "commit.tar.gz", "w:gz") as packed:
                for name, content in (archive.read_archive(stored) | changes).items():
                    entry = tarfile.TarInfo(f"top/{name}")
                    entry.size = len(content)
                    packed.addfile(entry, io.BytesIO(content))

        yield with_members
        server.shutdown()


def test_the_download_is_checked_by_its_members(serve, tmp_path):
    serve({f"{archive.GRAPHS}graph_MUTAG_3.gcinfo": b"1 0 7 2 1\n\n\n0\n"})
    assert f"the checksum of {archive.GRAPHS}" in refusal("fetch", "mutag", "--data", tmp_path / "data")
    assert not list((tmp_path / "data" / "scip-mpnn").iterdir())
    serve({"../README.md": b"any other file"})
    cli("fetch", "scip-mpnn", "--data", tmp_path / "data")
    assert gcnbench.builtin_model("mutag", tmp_path / "data").target_count == 188
    (tmp_path / "data" / archive.ARCHIVE).write_bytes(b"damaged")
    assert "remove it" in refusal("run", "enzymes", "--data", tmp_path / "data", "--out", tmp_path / "run")
