"""Graphs and weights from users' files and arrays."""

import argparse
import contextlib
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

import gcnbench
from gcnbench import InputError
from gcnbench.core.layers import as_layers
from gcnbench.instances.graphs.files import read_graph
from gcnbench.instances.importing.state_dicts import read_state_dict
from gcnbench.instances.prepare import Choices
from support import cli, plain_model, read_csv, refusal, save_inputs

EDGES = "source,target\nann,bob\nbob,=cy\n"
FEATURES = "id,red,tall,label\nann,1,0,cat\nbob,0,0,dog\n=cy,1,1,\n"


def read_weights(path, convolve=None):
    return as_layers(read_state_dict(path, convolve).blocks)


def tables(folder, edges=EDGES, features=FEATURES, encoding="utf-8", **choices):
    (folder / "edges.csv").write_bytes(edges.encode(encoding))
    (folder / "features.csv").write_bytes(features.encode(encoding))
    return read_graph(folder / "edges.csv", folder / "features.csv", Choices(**choices))


@pytest.mark.parametrize(
    ("edges", "features", "encoding"),
    [
        (EDGES, FEATURES, "utf-8-sig"),
        (EDGES.replace(",", "\t"), FEATURES.replace(",", ";").replace("\n", "\r\n"), "utf-16"),
        (
            "Who knows whom\n\nTO,From\nbob,ann\n=cy,bob\n",
            "Exported table,,,\n" + FEATURES.replace("id", "ID"),
            "utf-8",
        ),
        (EDGES, "label,red,Node,tall\nCat,1,ann,0\ndog,0,bob,0\n,1,=cy,1\n", "utf-8"),
        ("# no heading\nann bob\nbob =cy", FEATURES.replace(",1", ",TRUE"), "utf-8"),
    ],
)
def test_tables_read_the_same_however_they_were_saved(tmp_path, edges, features, encoding):
    dataset = tables(tmp_path, edges, features, encoding)
    side = 6**-0.5
    np.testing.assert_allclose(
        dataset.graph.adjacency.toarray(), [[0.5, side, 0], [side, 1 / 3, side], [0, side, 0.5]], 1e-6
    )
    assert dataset.graph.features.toarray().tolist() == [[1, 0], [0, 0], [1, 1]]
    assert (dataset.node_names, dataset.labels.tolist()) == (["ann", "bob", "=cy"], [0, 1, -1])


@pytest.mark.parametrize(
    ("edges", "features", "message"),
    [
        (EDGES + "ann,dan\n", FEATURES, "edges.csv, line 4: node 'dan' is not in"),
        (EDGES + "ann\n", FEATURES, "edges.csv, line 4: 1 cells"),
        ("ann,bob,2\n", FEATURES, "--edge-weights"),
        ("ann,bob,-1\n", FEATURES, "line 1: the weight"),
        (EDGES, FEATURES.replace("ann,1", "ann,yes"), "features.csv, line 2: feature 0 is 'yes'"),
        (EDGES, FEATURES + "bob,1,1,dog\n", "line 5: the node id 'bob'"),
        (EDGES, "", "features.csv: no row"),
        ("", FEATURES, "edges.csv: no row"),
        (EDGES, FEATURES + "Total,2,1,\n", "looks like totals"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, edges, features, message):
    with pytest.raises(InputError, match=message):
        tables(tmp_path, edges, features)


def test_every_choice_is_applied_and_reported(tmp_path):
    choices = {"direction": "keep", "edge_weights": "keep", "duplicates": "sum", "self_loops": "keep"}
    dataset = tables(tmp_path, "ann,bob,2\nann,bob,1\nann,ann,4\n", "ann,0.2\nbob,0.7\n", binarise_above=0.5, **choices)
    assert dataset.graph.adjacency.toarray().tolist() == [[1, 0], [0.75, 0.25]]
    assert dataset.graph.features.toarray().tolist() == [[0], [1]]
    assert all(f"--{name.replace('_', '-')} {value}" in " ".join(dataset.notes) for name, value in choices.items())


def test_string_ids_reach_the_folder_as_text(tmp_path):
    tables(tmp_path)
    np.savez(tmp_path / "w.npz", W0=np.eye(2), b0=[0, 0.1])
    files = [
        "--graph",
        tmp_path / "edges.csv",
        "--features",
        tmp_path / "features.csv",
        "--weights",
        tmp_path / "w.npz",
    ]
    assert "--direction symmetrise (the default)" in cli("generate", *files, "--out", tmp_path / "out").err
    assert [row["id"] for row in read_csv(tmp_path / "out" / "nodes.csv")] == ["ann", "bob", "'=cy"]
    assert "node 2 (=cy)" in cli("explain", tmp_path / "out", "--node", 2, "--verifiers", "exact").out


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("weights.npz", {"W1": np.full((6, 3), np.nan)}, "weights.npz: layer 1: the weight has a NaN"),
        ("weights.npz", {"W0": np.ones((5, 6))}, "takes 5 inputs, but the graph has 12 features"),
        ("weights.npz", {"W2": np.ones((3, 3))}, "'b2' is missing"),
        ("weights.npz", {"gamma": np.ones(3)}, "'gamma' is not part"),
        ("weights.npz", {"format": 99}, "format version 99"),
        ("weights.npz", {"b0": np.array([{}], object)}, "plain arrays"),
        ("graph.npz", {"attr_shape": [8, 2]}, "not a valid CSR"),
        ("graph.npz", {"attr_shape": [8, 10**12]}, "limit"),
        ("graph.npz", None, "graph.npz: not a readable"),
    ],
)
def test_bad_files_get_one_line(tmp_path, file, change, message):
    inputs, path = save_inputs(tmp_path, plain_model(0)), tmp_path / file
    if change is None:
        path.write_bytes(path.read_bytes()[:300])
    else:
        np.savez(path, **dict(np.load(path)) | change)
    assert message in refusal("generate", *inputs, "--out", tmp_path / "out")


def test_a_pickle_is_never_executed(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"conv:0.weights": Payload()}, tmp_path / "saved.pt")
    (tmp_path / "plain.pkl").write_bytes(pickle.dumps(Payload()))
    for name in ("saved.pt", "plain.pkl"):
        with pytest.raises(InputError, match="never loaded"):
            read_weights(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_state_dicts(tmp_path):
    first, second, path = torch.randn(4, 3), torch.randn(3, 2), tmp_path / "state.pt"
    for state, given, kinds in (
        ({"conv:0.weights": first, "conv:1.weights": second}, None, [True, True]),
        ({"a.bias": torch.zeros(3), "a.lin.weight": first.T, "head.weight": second.T}, None, [True, False]),
        ({"gc.weight": first, "fc.weight": second.T}, [True, False], [True, False]),
    ):
        torch.save(state, path)
        layers = read_weights(path, given)
        assert [layer.convolve for layer in layers] == kinds
        assert [layer.weight.tolist() for layer in layers] == [first.tolist(), second.tolist()]
    with pytest.raises(InputError, match="--layers"):
        read_weights(path)
    torch.save({"a.lin.weight": first.T, "norm.running_mean": torch.zeros(3)}, path)
    with pytest.raises(InputError, match="running_mean"):
        read_weights(path)


def test_plain_arrays():
    model = plain_model(1)
    links = (model.graph.adjacency.toarray() > 0) & ~np.eye(8, dtype=bool)
    rest = model.graph.features, [layer.weight for layer in model.layers], [layer.bias for layer in model.layers]
    assert gcnbench.from_arrays(links, *rest).digest == model.digest
    assert gcnbench.from_arrays(np.triu(links), *rest, direction="symmetrise").digest == model.digest
    with pytest.raises(InputError, match="direction="):
        gcnbench.from_arrays(np.triu(links), *rest)


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.float16, torch.bfloat16])
def test_torch_files_read_as_torch_reads_them(tmp_path, zipped, dtype):
    whole = torch.randn(9, 7, generator=torch.Generator().manual_seed(0)).to(dtype)
    state = {"a.weights": whole[1:8:2, 2:5], "a.bias": whole[0, 4:], "b.weights": torch.nn.Parameter(whole.T[:3, :2])}
    saved = {"state_dict": state, "options": argparse.Namespace(rate=np.float32(1), sizes={(1, 2): {3}})}
    torch.save(saved, tmp_path / "w.pt", pickle_protocol=4 if zipped else 2, _use_new_zipfile_serialization=zipped)
    first, second = read_weights(tmp_path / "w.pt")
    assert [part.tolist() for part in (first.weight, first.bias, second.weight)] == [
        tensor.float().tolist() for tensor in state.values()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("zipped", [True, False])
def test_a_damaged_torch_file_is_refused_or_read(tmp_path, zipped):
    path, random = tmp_path / "w.pt", np.random.default_rng(0)
    torch.save({"a.weights": torch.ones(3, 2)}, path, _use_new_zipfile_serialization=zipped)
    content = path.read_bytes()
    for size in range(0, len(content), 7):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"w\.pt"):
            read_weights(path)
    for at in range(len(content)):
        path.write_bytes(content[:at] + random.bytes(1) + content[at + 1 :])
        with contextlib.suppress(InputError):
            assert len(read_weights(path)) == 1


def test_the_real_suites_need_no_torch(data):
    code = "import sys, pathlib; from gcnbench.instances.builtin import load_builtin; "
    code += "print(load_builtin('citeseer', pathlib.Path(sys.argv[1]))[0].digest[:16], 'torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, data], text=True) == "af4e0640bb4ab23a False\n"
