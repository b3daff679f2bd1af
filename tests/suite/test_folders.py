"""Benchmark folders, native and portable."""

import numpy as np
import onnx
import onnxruntime
import pytest
import vnnlib

from gcnbench import Budget, Instance, Property
from gcnbench.core.property import Properties
from gcnbench.core.rounding import float32_noise
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.folder import read_folder, write_folder
from gcnbench.threats.features import portable
from support import awkward_model, cli, plain_model, read_csv, refusal, save_inputs


def test_file_based_and_in_memory_runs_agree(tmp_path):
    asked = ["--budgets", "1,10,30", "--nodes", "0-39,250", "--flips", "add"]
    cli("generate", "demo", *asked, "--out", tmp_path / "folder")
    cli("run", tmp_path / "folder", "--jobs", 1, "--out", tmp_path / "files")
    shown = cli("run", "demo", *asked, "--jobs", 3, "--out", tmp_path / "memory").out
    rows = read_csv(tmp_path / "files" / "results.csv")
    assert len(rows) == 41 * 3 * 7
    assert rows == read_csv(tmp_path / "memory" / "results.csv")
    assert "demo (synthetic)" in shown


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace(",", ";").replace(";10", ";10,0").encode(),
        lambda text: text.replace("/", "\\").upper().encode(),
        lambda text: f"My benchmark\n\nONNX,VNNLIB,Timeout\n{text},,\n".replace("\n", "\n\n").encode(),
        lambda text: f"sep=|\n{text.replace(',', ' | ')}".encode(),
    ],
)
def test_the_listing_reads_the_same_however_it_was_saved(tiny, save):
    expected = read_folder(tiny)[0].identity()
    (tiny / "instances.csv").write_bytes(save((tiny / "instances.csv").read_text()))
    for path in (tiny / "vnnlib").iterdir():
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert read_folder(tiny)[0].identity() == expected


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("onnx/graph.onnx,vnnlib/none.vnnlib,5", "none.vnnlib: no such file"),
        ("../weights.npz,x.vnnlib,5", "inside the benchmark folder"),
        ("onnx/link.onnx,x.vnnlib,5", "outside the benchmark folder"),
        ("onnx/graph.onnx,x.vnnlib,soon", "timeout"),
        ("onnx/graph.onnx,x.vnnlib", "expected onnx,vnnlib,timeout"),
        ("instances.csv,x.vnnlib,5", "not an ONNX file"),
    ],
)
def test_a_bad_row_is_named(tiny, tmp_path, row, message):
    (tiny / "onnx" / "link.onnx").symlink_to(tmp_path / "weights.npz")
    with (tiny / "instances.csv").open("a") as listing:
        print(row, file=listing)
    line = refusal("run", tiny, "--out", tmp_path / "run")
    assert "instances.csv, line 13" in line and message in line
    assert not (tmp_path / "run").exists()


def test_options_choose_among_a_folders_properties(tiny, tmp_path):
    cli("run", tiny, "--verifiers", "interval", "--nodes", "1-2", "--budgets", 3, "--out", tmp_path / "run")
    assert [(r["node"], r["global"]) for r in read_csv(tmp_path / "run" / "results.csv")] == [("1", "3"), ("2", "3")]
    assert "global budget 7" in refusal("run", tiny, "--budgets", "1,7", "--out", tmp_path / "other")


def test_a_folder_with_other_settings_is_not_overwritten(tiny, tmp_path, tiny_model):
    before = (tiny / "instances.csv").read_bytes()
    assert "different settings" in refusal("generate", *save_inputs(tmp_path, tiny_model), "--out", tiny)
    assert (tiny / "instances.csv").read_bytes() == before


@pytest.mark.parametrize("free", [None, 2])
def test_the_portable_form(tmp_path, tiny_model, free):
    out, limit = tmp_path / "portable", ["--free", free] if free else []
    note = cli(
        "generate", *save_inputs(tmp_path, tiny_model), "--budgets", "1,2", "--portable", *limit, "--out", out
    ).err
    assert "will take about" in note
    assert (out / "1.0" / "instances.csv").read_text() == (out / "2.0" / "instances.csv").read_text()
    fields = {row["onnx"]: list(map(int, row["nodes"].split())) for row in read_csv(out / "fields.csv")}
    for row, line in enumerate((out / "2.0" / "instances.csv").read_text().splitlines()):
        network, query, _ = line.split(",")
        vnnlib.parse_query_file(str(out / "2.0" / query))
        assert (out / "1.0" / query).read_text().count("(or (and (<= X_") == (free or 3 * len(fields[network]))
        assert {n.op_type for n in onnx.load(out / "2.0" / network).graph.node} <= {"Reshape", "MatMul", "Add", "Relu"}
        flips = np.random.default_rng(row).random((4, 3)) < 0.5
        inputs = (tiny_model.graph.features.toarray() ^ flips)[fields[network]].reshape(1, -1).astype(np.float32)
        (scores,) = onnxruntime.InferenceSession(out / "1.0" / network).run(None, {"X": inputs})
        np.testing.assert_allclose(scores[0], tiny_model.scores(np.argwhere(flips))[row // 2], atol=1e-5)
    assert "portable" in refusal("run", out, "--out", tmp_path / "run")
    assert "portable" in refusal("run", out / "2.0", "--out", tmp_path / "run")


def test_gigabytes_are_not_written_unasked(tmp_path):
    assert "--yes" in refusal("generate", "demo", "--portable", "--out", tmp_path / "portable")
    assert not (tmp_path / "portable").exists()


@pytest.mark.parametrize("seed", range(0, 60, 2))
def test_the_portable_form_and_the_cut_of_any_network(tmp_path, seed, monkeypatch):
    monkeypatch.setattr(portable, "_MOST_BLOCK_DIAGONAL", 1000 * (seed % 3))
    model = awkward_model(seed).with_two_classes()
    instance = Instance(model, Property(0, 0, (1,), Budget(3)), 1.0, tmp_path)
    files, part = instance.files("portable-2.0"), instance.cut()
    values = np.random.default_rng(seed).integers(2, size=(1, files.inputs)).astype(np.float32)
    expected = model.scores(flips := files.witness(values[0]))[0]
    noise = float32_noise(model, 0, flips)
    np.testing.assert_allclose(
        onnxruntime.InferenceSession(files.onnx).run(None, {"X": values})[0][0], expected, 0, noise
    )
    # What trips other tools: a constant on the left of a product, and a Reshape that loses the batch.
    network = onnx.shape_inference.infer_shapes(onnx.load(files.onnx)).graph
    constants = {tensor.name for tensor in network.initializer}
    assert not any(node.input[0] in constants for node in network.node)
    assert {value.type.tensor_type.shape.dim[0].dim_value for value in network.value_info} == {1}
    inside = [(part.nodes.tolist().index(node), feature) for node, feature in flips]
    np.testing.assert_allclose(part.model.scores(inside)[0], expected, 0, noise)


def test_a_stored_network_with_one_score_is_not_certified(tmp_path):
    model = plain_model(0, widths=(4, 1))
    write_folder(tmp_path / "old", [Benchmark.in_memory("old", model, Properties.sweep(model, [Budget(5)]), 1.0)])
    cli("run", tmp_path / "old", "--verifiers", "exact", "--out", tmp_path / "run")
    rows = read_csv(tmp_path / "run" / "results.csv")
    assert {(row["verdict"], "one score" in row["note"]) for row in rows} == {("unsupported", True)}
