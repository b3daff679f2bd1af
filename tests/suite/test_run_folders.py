"""Adding to a run folder, choosing its instances, and reading it after other programs have had it."""

import re
import shutil

import pytest

import gcnbench
from support import banner, cli, plugin, read_csv, refusal, run, table


def asked(rows):
    return [(int(row["node"]), int(row["global"])) for row in rows]


def test_only_what_is_new_is_run(tiny, tiny_model, tmp_path):
    calls = tmp_path / "calls"
    mine = plugin(tmp_path, "mine", f"open({str(calls)!r}, 'a').write(f'{{node}}:{{instance.property.budget.total}} ')")
    _, first = run(tiny, mine, options=["--nodes", "2-3", "--budgets", 3, "--jobs", 1])
    ended, rows = run(tiny, "exact", mine, options=["--nodes", "1-3", "--budgets", "1,3", "--jobs", 1])
    assert "2 of 12 already done" in ended.err and rows[:2] == first
    assert "6 of 6 already done" in run(tiny, mine, options=["--nodes", "1-3", "--budgets", "1,3"])[0].err
    assert calls.read_text() == "2:3 3:3 1:1 1:3 2:1 3:1 "
    assert asked(rows[:6]) == asked(rows[6:]) and banner(tiny)[0] == "sound"
    for name in ("mine", "exact"):
        witnesses = gcnbench.load_witnesses(tmp_path / "run", "graph", name)
        assert len(witnesses) == 3
        for instance, flips in witnesses.items():
            node, total = asked(rows)[instance]
            assert len(flips) <= total and tiny_model.scores(flips)[node].argmax() != tiny_model.predictions[node]


def test_what_cannot_be_compared_is_refused_until_fresh(tiny, tmp_path):
    mine, results = plugin(tmp_path, "mine", "pass"), tmp_path / "run" / "results.csv"
    run(tiny, mine)
    before, arguments = results.read_bytes(), ["run", tiny, "--out", tmp_path / "run", "--verifiers"]
    assert re.search("another time limit, of 10 s.*--fresh", refusal(*arguments, "exact", "--timeout", 3))
    assert "mine has changed" in refusal(*arguments, plugin(tmp_path, "mine", "return Outcome('unknown')"))
    assert "no such file" in refusal(*arguments, "none.py", "--fresh")
    assert results.read_bytes() == before
    (tmp_path / "run" / "notes.txt").touch()
    ended, rows = run(tiny, mine, options=["--fresh"])
    assert {row["verdict"] for row in rows} == {"unknown"} and "already done" not in ended.err
    assert (tmp_path / "run" / "notes.txt").exists() and not (tmp_path / "run" / "referee.csv").exists()


def test_a_folders_own_time_limits_are_kept_apart(tiny, tmp_path):
    listing = tiny / "instances.csv"
    listing.write_text(re.sub(r"(global3.*),10\n", r"\1,20\n", listing.read_text()))
    run(tiny, "interval", options=["--budgets", 3])
    assert len(run(tiny, "interval")[1]) == 12
    assert "time limit" in refusal("run", tiny, "--timeout", 20, "--out", tmp_path / "run")


def test_samples_are_seeded_and_nested(tiny):
    small = asked(run(tiny, "interval", options=["--sample", 4, "--seed", 1])[1])
    ended, rows = run(tiny, "interval", options=["--sample", 7, "--seed", 1])
    assert "4 of 7 already done" in ended.err and len(set(asked(rows))) == len(rows) == 7
    assert asked(run(tiny, "interval", options=["--sample", 4, "--seed", 1, "--fresh"])[1]) == small
    assert asked(run(tiny, "interval", options=["--sample", 4, "--seed", 2, "--fresh"])[1]) != small
    assert len(run(tiny, "interval", options=["--sample", 99])[1]) == 12


@pytest.mark.parametrize("built_in", [False, True])
def test_open_in_takes_what_no_verifier_decided(tiny, tmp_path, built_in):
    suite, options = ("demo", ["--budgets", "7,33", "--nodes", "0-59", "--local", 4]) if built_in else (tiny, [])
    cli("run", suite, "--verifiers", "interval,poly-max", *options, "--out", tmp_path / "first")
    rows = read_csv(tmp_path / "first" / "results.csv")
    left = set(asked(rows)) - set(asked(row for row in rows if row["verdict"] != "unknown"))
    cli("run", suite, "--verifiers", "exact", "--open-in", tmp_path / "first", "--out", tmp_path / "second")
    assert asked(read_csv(tmp_path / "second" / "results.csv")) == sorted(left) != []
    assert "nothing to run" in cli("run", suite, "--open-in", tmp_path / "second", "--out", tmp_path / "third").out
    other = tiny if built_in else "demo"
    assert "has no results on" in refusal("run", other, "--open-in", tmp_path / "first", "--out", tmp_path / "third")


def semicolons(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")).replace("e-", "E-").replace("\n", "\r\n")


def rearranged(text):
    head, *rows = (",".join(f'"{cell}"' for cell in [*line.split(",")[::-1], "x"]) for line in text.splitlines())
    return "\n".join([head.upper(), *sorted(rows)])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.rstrip("\n").encode(),
        lambda text: (text + text).encode(),
        lambda text: (text + "".join(text.splitlines(keepends=True)[5:9])).encode(),
        lambda text: (text + text[: len(text) // 2]).encode(),
        lambda text: semicolons(text).encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace("\ngraph,", "\n graph ,").replace(",,,,,,,", ",,NaN,,,,,").encode(),
        lambda text: rearranged(text).encode(),
    ],
)
def test_results_read_the_same_however_they_were_saved(tiny, tmp_path, save):
    _, rows = run(tiny, "interval", "exact")
    results, expected = tmp_path / "run" / "results.csv", table(tiny, "summary")
    results.write_bytes(save(results.read_text()))
    cli("report", tmp_path / "run")
    assert table(tiny, "summary") == expected and banner(tiny)[0] == "sound"
    ended, grown = run(tiny, "interval", "exact", "dual-f")
    assert "24 of 36 already done" in ended.err and len(grown) == 36
    assert [row | {"bound": 0, "margin": 0} for row in grown[:24]] == [row | {"bound": 0, "margin": 0} for row in rows]
    assert [float(row["bound"]) for row in grown[:24]] == [float(row["bound"]) for row in rows]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text + text.splitlines()[1].replace("unsat", "unknown") + "\n",
            "lines 2 and 14: a verifier has two",
        ),
        (lambda text: text + "Total,,,,,,,,,0.1\n", "line 14: the node '' is not"),
        (lambda text: text.replace("graph,3,", 'graph,"3,000",', 1), "line 11: the node '3,000' is not"),
        (lambda text: text.replace("verdict", "answer"), "column 'verdict' nowhere"),
        (lambda text: text.replace("graph", "Graph", 1), "line 2: 'Graph' is not a value of network in run.json"),
        (lambda text: "", "column 'network' nowhere"),
    ],
)
def test_results_that_cannot_be_read_rightly_are_refused(tiny, tmp_path, change, message):
    run(tiny, "exact")
    results = tmp_path / "run" / "results.csv"
    results.write_text(change(results.read_text()))
    assert message in refusal("report", tmp_path / "run")


def test_lost_rows_and_witnesses_are_never_green(tiny, tmp_path):
    _, rows = run(tiny, "interval", "exact")
    results = tmp_path / "run" / "results.csv"
    results.write_text("".join(results.read_text().splitlines(keepends=True)[:20])[:-12])
    assert "6 rows of this finished run are missing" in refusal("report", tmp_path / "run")
    assert banner(tiny)[0] == "doubtful" and "6 rows are missing" in banner(tiny)[1]
    assert run(tiny, "interval", "exact")[1] == rows and banner(tiny)[0] == "sound"
    shutil.rmtree(tmp_path / "run" / "witnesses")
    cli("report", tmp_path / "run")
    assert banner(tiny)[0] == "doubtful" and "3 witnesses are missing" in banner(tiny)[1]


def test_names_that_look_like_numbers_stay_text(tiny, tmp_path):
    (tiny / "onnx" / "graph.onnx").rename(tiny / "onnx" / "007.onnx")
    (tiny / "instances.csv").write_text((tiny / "instances.csv").read_text().replace("graph.onnx", "007.onnx"))
    run(tiny, plugin(tmp_path, "1.10", "pass"))
    assert [(row["network"], row["verifier"]) for row in table(tiny, "summary")] == [("007", "1.10")]
