"""Ordinary files that are easy to misread, and small files that ask for endless work."""

import errno
import gzip
import itertools
import os
import pickle
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from onnx import helper, numpy_helper

import gcnbench
from gcnbench.formats import onnx_process
from gcnbench.formats.text import parse_number
from gcnbench.instances.graphs.files import read_graph
from gcnbench.instances.prepare import Choices
from support import adapter, cli, read_csv, refusal

IDS = [1, 2, 3, 4, 5, 6]
BITS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 0, 1]])
EDGES = "source,target\n1,2\n2,3\n3,4\n4,5\n5,6\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.csv").write_text(EDGES)
    np.savetxt("f.csv", np.c_[IDS, BITS], "%d", ",", header="id,a,b,c", comments="")
    np.savez("w.npz", W0=np.random.default_rng(0).normal(size=(3, 3)), b0=np.zeros(3))


def generate(*options):
    command = "generate --graph e.csv --features f.csv --weights w.npz --budgets 1 --out out"
    return *command.split(), *options


def written(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(name)


def dataset(labels=None):
    return read_graph(Path("e.csv"), Path("f.csv"), Choices(), labels)


def test_further_columns_of_an_edge_list_are_passed_over_with_a_note():
    plain = dataset()
    written("e.csv", "time,source,note,target\n" + "".join(f"199{k},{k},seen,{k + 1}\n" for k in range(1, 6)))
    assert (dataset().edges != plain.edges).nnz == 0
    assert any("passed over" in note and "time, note" in note for note in dataset().notes)


@pytest.mark.parametrize(
    "text",
    [
        "label,id\nc,6\na,1\nb,2\n,3\na,4\nb,5\n",
        "id,name,ml_target\n1,ann,0\n2,bob,1\n3,cy,\n4,di,0\n5,ed,1\n6,flo,2\n",
        pd.Series([0, 1, None, 0, 1, 2], name="label").to_csv(),
        pd.Series([0, 1, None, 0, 1, 2], IDS)[::-1].to_csv(),
        '"class"\n"a"\n"b"\n"N/A"\n"a"\n"b"\n"c"\n',
    ],
)
def test_labels_are_found_by_their_headings(text):
    assert dataset(written("y.csv", text)).labels.tolist() == [0, 1, -1, 0, 1, 2]


def test_labels_among_columns_without_a_telling_name_are_asked_about():
    text = "id,age,kind\n" + "".join(f"{node},30,1\n" for node in IDS)
    assert "just that column is called label" in refusal(*generate("--labels", written("y.csv", text)))


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("--labels", "2\n1\n0\n1\n2\n0\n1\n", "it has 7 rows"),
        ("--labels", "label\n1\n0\n1\n2\n0\n", "it has 5 rows"),
        ("--nodes-file", "1\n1\n0\n1\n", "a mask of 4 entries"),
    ],
)
def test_a_count_that_is_off_is_refused(option, text, message):
    assert message in refusal(*generate(option, written("y.csv", text)))


def test_a_column_y_holds_the_classes_unless_it_could_be_a_feature():
    np.savetxt("f.csv", np.c_[IDS, BITS, np.arange(6) % 3], "%d", ",", header="id,a,b,c,y", comments="")
    assert dataset().labels.tolist() == [0, 1, 2, 0, 1, 2] and dataset().graph.feature_count == 3
    np.savetxt("f.csv", np.c_[IDS, BITS], "%d", ",", header="id,a,b,y", comments="")
    assert dataset().labels is None and dataset().graph.feature_count == 3


def test_a_models_outputs_in_the_forms_that_people_write():
    cli(*generate())
    scores = gcnbench.load_model("out/onnx/e.onnx").scores()
    np.savetxt("ids.csv", np.c_[IDS, scores][::-1], "%.7g", ",", header="node,a,b,c", comments="")
    np.savetxt("decimals.csv", scores, "%.3f", ",")
    np.savetxt("digits.csv", scores, "%.3g", ",")
    np.savetxt("classes.csv", np.c_[IDS, scores.argmax(1)], "%d", ",", header="id,prediction", comments="")
    np.savetxt("quoted.csv", scores.argmax(1), '"%d"', header='"prediction"', comments="")
    for name in ("ids", "decimals", "digits"):
        assert "scores agree" in cli(*generate("--scores", f"{name}.csv")).err
    for name in ("classes", "quoted"):
        assert "predictions agree" in cli(*generate("--predictions", f"{name}.csv")).err
    np.savetxt("off.csv", scores + 0.002, "%.3f", ",")
    assert "the scores differ" in refusal(*generate("--scores", "off.csv"))
    np.savetxt("whole.csv", scores, "%.0f", ",")
    assert "too few digits" in refusal(*generate("--scores", "whole.csv"))


@pytest.mark.parametrize(("text", "number"), [("1e-120", 1e-120), ("1.E+300", 1e300), ("1e999", None), ("1.2.3", None)])
def test_any_finite_number_is_read(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize("text", ["1,6,0\n2,5,0\n3,6,1\n", "source,target,weight\n1,6,-1\n2,5,add\n3,6,0\n"])
def test_every_listed_pair_is_fragile(text):
    cli(*generate("--perturb", "edges", "--fragile", written("pairs.csv", text)))
    topology = gcnbench.load_model("out/onnx/e-edges.onnx").graph.topology
    assert topology.pairs(topology.fragile) == [(0, 5), (1, 4), (2, 5)]


def test_two_short_rows_of_pairs_are_asked_about():
    options = "--perturb", "edges", "--fragile"
    assert "could be two pairs" in refusal(*generate(*options, written("pairs.csv", "1,2,3\n6,5,4\n")))
    assert "read as two edges" in cli(*generate(*options, written("pairs.csv", "1,2\n6,5\n"))).err


def test_nodes_by_position_by_id_and_from_a_file():
    assert "chooses the ids 4." in cli(*generate("--nodes", 3, "--out", "one")).err
    cli(*generate())
    np.save("mask.npy", np.isin(IDS, [3, 6]))
    np.save("ids.npy", [6, 3])
    files = [
        "mask.npy",
        "ids.npy",
        written("a.txt", "split,id\ntest,3\ntest,6\n"),
        written("b.txt", "0\n0\n1\n0\n0\n1\n"),
    ]
    for number, option in enumerate([("--node-ids", "6,3"), *(("--nodes-file", file) for file in files)]):
        cli(*generate(*option, "--out", number))
        assert [row.split("_")[1] for row in Path(f"{number}/instances.csv").read_text().split()] == ["node2", "node5"]
    cli("run", "out", "--node-ids", "3", "--nodes", 0, "--verifiers", "interval", "--out", "run")
    assert [row["node"] for row in read_csv(Path("run/results.csv"))] == ["0", "2"]
    assert "node 2 (3)" in cli("explain", "out", "--node-id", 3, "--verifiers", "interval").out
    assert "c.txt, line 2: the graph has no node with the id '0'" in refusal(
        *generate("--nodes-file", written("c.txt", "3\n0\n"))
    )


def test_known_answers_that_match_nothing_are_reported():
    cli(*generate())
    written(
        "out/answers.csv", "vnnlib,answer\n" + "".join(f"{path.name},sat\n" for path in Path("out/vnnlib").iterdir())
    )
    said = cli("run", "out", "--verifiers", "interval", "--out", "run").err
    assert said.count("none of its 6 rows is for an instance of this folder") == 1


def test_gzipped_networks_and_properties():
    cli(*generate())
    cli("run", "out", "--verifiers", "exact", "--out", "plain")
    for path in [*Path("out/onnx").iterdir(), *Path("out/vnnlib").iterdir()]:
        written(f"{path}.gz", gzip.compress(path.read_bytes()))
        path.unlink()
    cli("run", "out", "--verifiers", "exact", "--out", "beside")
    listing = Path("out/instances.csv")
    listing.write_text(listing.read_text().replace(".onnx", ".onnx.gz").replace(".vnnlib", ".vnnlib.gz"))
    cli("run", "out", "--verifiers", "exact", "--out", "listed")
    assert (
        read_csv(Path("plain/results.csv"))
        == read_csv(Path("beside/results.csv"))
        == read_csv(Path("listed/results.csv"))
    )
    cli(*generate("--weights", "out/onnx/e.onnx.gz", "--out", "again"))
    assert gcnbench.load_model("again/onnx/e.onnx").digest == gcnbench.load_model("out/onnx/e.onnx").digest


def test_a_long_name_and_a_ruling_that_was_cut_short(tmp_path):
    cli(*generate("--budgets", 3, "--nodes", 0))
    members = "def __init__(self, path=''): pass\ndef verify(self, instance): return Outcome('unsat')"
    command = "run", "out", "--verifiers", f"{adapter(tmp_path, 'yes', members)}:path={'a' * 500}", "--out", "run"
    cli(*command, code=1)
    faults, results = Path("run/tables/faults.csv").read_text(), Path("run/results.csv")
    assert read_csv(results)[0]["verifier"] == f"yes:path={'a' * 500}"
    os.truncate("run/referee.csv", Path("run/referee.csv").stat().st_size - 4)
    results.write_text(results.read_text().replace("a" * 500, "a" * 388 + "..."))  # as the second release wrote it
    cli(*command, code=1)
    assert Path("run/tables/faults.csv").read_text() == faults


@pytest.mark.parametrize("saved", [lambda state: {"epoch": 3, "state": state}, dict])
def test_checkpoints_that_torch_reads(saved):
    torch.serialization.set_crc32_options(saved is not dict)
    try:
        torch.save(saved({"conv.bias": torch.zeros(3), "conv.lin.weight": torch.eye(3)}), "w.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    cli(*generate("--weights", "w.pt"))
    assert gcnbench.load_model("out/onnx/e.onnx").layers[0].weight.tolist() == np.eye(3).tolist()


def text(word):
    return b"X" + struct.pack("<I", len(word)) + word.encode()


def tensor(shape, strides, key=b"X\1\0\0\0000"):
    def numbers(*values):
        return b"".join(b"J" + struct.pack("<i", value) for value in values)

    storage = b"(" + text("storage") + b"ctorch\nFloatStorage\n" + key + text("cpu") + numbers(16) + b"tQ"
    view = numbers(0) + b"(" + numbers(*shape) + b"t(" + numbers(*strides) + b"t"
    return b"ctorch._utils\n_rebuild_tensor_v2\n(" + storage + view + b"\x89}tR"


WEIGHT = text("c.lin.weight")
PICKLES = {
    "whole": (WEIGHT + tensor((3, 3), (3, 1)), None),
    "wide": (WEIGHT + tensor((2**25, 3), (0, 0)), "holds in full"),
    "deep": (b"".join(text(f"c{at}.lin.weight") + tensor((3, 3), (3, 1)) for at in range(999)), "128 layers"),
    "nested key": (WEIGHT + tensor((3, 3), (3, 1), b")" + b"\x85" * 300_000), "not a dense tensor"),
    "shared key": (WEIGHT + tensor((3, 3), (3, 1), b")" + b"q\x01h\x01\x86" * 60), "not a dense tensor"),
    "long number": (pickle.dumps(10**5000, 2)[2:-1] + b"K\1", "not a dense tensor"),
}


@pytest.mark.parametrize("name", PICKLES)
def test_a_small_torch_file_that_asks_for_much(name):
    entries, cause = PICKLES[name]
    with zipfile.ZipFile("m.pt", "w") as archive:
        archive.writestr("m/data.pkl", b"\x80\x02}(" + entries + b"u.")
        archive.writestr("m/data/0", bytes(64))
    said = cli(*generate("--weights", "m.pt"), code=2 if cause else 0).err
    assert cause is None or ("m.pt: " in said and cause in said)


@pytest.mark.parametrize("option", ["--graph", "--features", "--labels", "--scores"])
def test_an_empty_array_of_many_rows(option):
    np.save("rows.npy", np.empty((10**9, 0)))
    assert "rows.npy: an array of shape [1000000000, 0] holds nothing" in refusal(*generate(option, "rows.npy"))


@pytest.mark.parametrize(
    "content",
    ["%edge list\n1\n2\n3\n", f"1,2,{'1' * 130_000}x\n", "1 2" + " {'" * 10**6 + "\n3 4 {}"],
    ids=["one column", "digits", "braces"],
)
def test_odd_edge_lists_are_refused_with_their_line(content):
    assert "e.txt, line " in refusal(*generate("--graph", written("e.txt", content)))


node, info = helper.make_node, helper.make_tensor_value_info
OPSETS = [helper.make_opsetid("", 17), helper.make_opsetid("own", 1)]


def network(nodes, functions=(), **constants):
    held = [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "g", [info("x", 1, [6, 3])], [info("y", 1, None)], held)
    return helper.make_model(graph, opset_imports=OPSETS, ir_version=9, functions=functions)


def weights(model):
    return generate("--weights", written("m.onnx", model if isinstance(model, bytes) else model.SerializeToString()))


def loop(*condition):
    steps = [node("Identity", ["c"], ["d"]), node("Neg", ["v"], ["u"])]
    inputs = [info("i", 7, []), info("c", 9, []), info("v", 1, [3, 3])]
    body = helper.make_graph(steps, "b", inputs, [info("d", 9, []), info("u", 1, [3, 3])])
    nodes = [node("Loop", ["M", *condition, "W"], ["V"], body=body), node("MatMul", ["x", "V"], ["y"])]
    return network(nodes, W=np.eye(3, dtype="f4"), M=np.int64(2**40), true=True)


def test_onnx_files_that_ask_for_endless_work(monkeypatch):
    functions = [helper.make_function("own", "F0", ["a"], ["b"], [node("Neg", ["a"], ["b"])], OPSETS)]
    for at in range(1, 40):
        twice = [node(f"F{at - 1}", [a], [b], domain="own") for a, b in ("am", "mb")]
        functions.append(helper.make_function("own", f"F{at}", ["a"], ["b"], twice, OPSETS))
    assert "20,000 operators" in refusal(*weights(network([node("F39", ["x"], ["y"], domain="own")], functions)))
    assert "m.onnx: it has a loop of" in refusal(*weights(loop("")))
    monkeypatch.setattr(onnx_process, "_SECONDS", 1.0)
    assert "m.onnx: onnxruntime cannot run it on this graph: it crashed, or took" in refusal(*weights(loop("true")))


def test_many_fixed_branches_take_one_run(monkeypatch):
    def side(name, operator):
        return helper.make_graph([node(operator, [name], [name + operator])], "s", [], [info(name + operator, 1, None)])

    names, runs, run = ["x", *map(str, range(100)), "y"], [], onnx_process.OnnxProcess.run
    monkeypatch.setattr(onnx_process.OnnxProcess, "run", lambda *given: runs.append(1) or run(*given))
    branches = [
        node("If", ["c"], [after], then_branch=side(before, "Neg"), else_branch=side(before, "Tanh"))
        for before, after in itertools.pairwise(names)
    ]
    cli(*weights(network(branches, c=True)))
    assert len(runs) < 10 and gcnbench.load_model("out/onnx/e.onnx").scores().tolist() == (-BITS).tolist()


def test_damaged_types_and_names_of_an_onnx_file():
    model = network([node("Relu", ["x"], ["y"])])
    assert "m.onnx: the name" in refusal(*weights(model.SerializeToString().replace(b"Relu", b"R\xfflu")))
    model.graph.input[0].type.tensor_type.elem_type = 99
    assert "m.onnx: its input 'x' is not a tensor of a known type" in refusal(*weights(model))


def test_a_sum_of_three_and_a_sparse_constant_whose_data_lies_beside_the_file():
    model = network([node("MatMul", ["A", "x"], ["h"]), node("Sum", ["h", "x", "x"], ["y"])])
    values, places = numpy_helper.from_array(np.ones(2, "f4"), "A"), numpy_helper.from_array(np.array([1, 8]))
    data = written("a.data", values.raw_data)
    onnx.external_data_helper.set_external_data(values, "a.data")
    values.ClearField("raw_data")
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(values, places, [6, 6]))
    Path("own").mkdir()
    command = generate("--weights", written("own/m.onnx", model.SerializeToString()))
    assert "a.data" in refusal(*command)
    data.rename("own/a.data")
    cli(*command)
    assert (
        gcnbench.load_model("out/onnx/e.onnx").scores().tolist() == (2 * BITS + np.r_[BITS[1:3], 0 * BITS[2:]]).tolist()
    )


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_reported_with_the_file():
    cli(*generate())
    query = Path("out/vnnlib/e_node0_global1_local1_both.vnnlib")
    content = query.read_bytes()
    query.unlink()
    query.symlink_to("/dev/full")
    assert refusal(*generate()) == f"error: {query}: {os.strerror(errno.ENOSPC)}"
    query.unlink()
    query.write_bytes(content)
    Path("run").mkdir()
    Path(f"run/.run.json.{os.getpid()}.partial").symlink_to("/dev/full")
    assert "run/run.json: " in refusal("run", "out", "--verifiers", "interval", "--out", "run")


@pytest.mark.parametrize("error", [KeyError, EOFError])
def test_a_fault_of_gcnbench_has_an_exit_code_of_its_own(monkeypatch, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("gcnbench.formats.folder.write_folder", fail)
    said = cli(*generate(), code=3).err
    assert "internal error" in said and "Traceback" not in said


def test_a_closed_pipe_is_no_wrong_verifier():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "gcnbench", "supports", "--vnnlib-versions"], stdout=writing)
    os.close(writing)
    assert done.returncode == 141
