import re

import pytest
from hypothesis import given, settings

from gcnbench import Budget
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.outcome import Outcome
from gcnbench.core.property import Properties
from gcnbench.harness import referee
from gcnbench.harness.referee import Claim, Referee
from support import banner, cli, plain_model, plugin, read_csv, refusal, run, seeds, table

BROKEN = ["vnnlib/graph_node2_global1_local2_both.vnnlib", "vnnlib/graph_node3_global3_local2_both.vnnlib"]


@pytest.fixture
def yes(tmp_path):
    return plugin(tmp_path, "yes", "return Outcome('unsat')")


@pytest.fixture
def helpless(monkeypatch):
    """A referee whose search decides nothing, as on instances that are too hard for it."""
    monkeypatch.setattr(referee, "outcomes", lambda _, batch: [Outcome("timeout")] * len(batch.properties))


def test_a_wrong_unsat_is_caught_with_its_witness(tiny, tiny_model, yes):
    ended, rows = run(tiny, yes, code=1)
    faults = table(tiny, "faults")
    assert [(fault["node"], fault["global"]) for fault in faults] == [("2", "1"), ("2", "3"), ("3", "3")]
    for fault in faults:
        flips, node = (
            [tuple(map(int, pair)) for pair in re.findall(r"(\d+) (\d+)", fault["witness"])],
            int(fault["node"]),
        )
        assert len(flips) <= int(fault["global"]) and fault["witness"] in ended.out
        assert tiny_model.scores(flips)[node].argmax() != tiny_model.predictions[node]
    assert banner(tiny)[0] == "unsound" and "9 confirmed, 3 contradicted and 0 unconfirmed" in banner(tiny)[1]
    assert [(row["verifier"], row["score"], row["sat"]) for row in table(tiny, "summary")] == [("yes", "-360", "0")]
    assert {row["verifier"] for row in rows} == {"yes"} and {row["upper"] for row in table(tiny, "upper_bounds")} == {
        "100.0"
    }
    cli("report", tiny.parent / "run", code=1)
    run(tiny, "exact", code=1)
    assert [row["score"] for row in table(tiny, "ranking")] == ["120", "-360"]  # each fault counts once


def test_without_a_referee_the_banner_says_so_and_one_can_be_called_later(tiny, yes):
    run(tiny, yes, options=["--no-referee"])
    assert banner(tiny)[0] == "doubtful" and "12 unsat answers were not cross-checked" in banner(tiny)[1]
    run(tiny, yes, code=1)


def test_an_honest_verifier_is_confirmed(tiny, tmp_path):
    run(tiny, plugin(tmp_path, "honest", "return Outcome(right.verdict, margins.min(), right.witness)"))
    level, text = banner(tiny)
    assert level == "sound" and re.search("9 unsat answers.*: 9 confirmed.*12 bounds.*: 12 confirmed", text)


@settings(max_examples=25)
@given(seeds)
def test_a_bound_is_confirmed_or_contradicted_as_enumeration_has_it(seed):
    model = plain_model(seed, 3, 4, [(6, 3), (4, 4, 2)][seed % 2], density=0.7)
    truth, item = Enumeration(model), Properties.sweep(model, [Budget(seed % 5, 2)], [0])[0]
    worst = truth.worst(item)
    steps = [step * (1 + abs(worst)) for step in (-1, -1e-3, 0, 1e-3, 1, 1e30)]
    (rulings,) = Referee(model, {}, 60, 1).review([Claim(item, False, worst + step) for step in steps])
    assert [ruling.on_bound for ruling in rulings] == ["confirmed"] * 3 + ["contradicted"] * 3
    for ruling, step in zip(rulings[3:], steps[3:], strict=True):
        scores = model.scores(ruling.witness)[0]
        assert scores[item.label] - max(scores[list(item.rivals)]) < worst + step or worst + step > 0 >= worst


def test_a_positive_bound_that_is_too_high_costs_as_much_as_a_wrong_verdict(tiny, tmp_path):
    run(tiny, plugin(tmp_path, "proud", "if node == 0: return Outcome('unsat', margins.min() + 0.01)"), code=1)
    assert [row["score"] for row in table(tiny, "summary")] == [str(9 * 10 - 3 * 150)]
    assert "9 confirmed, 0 contradicted" in banner(tiny)[1] and "0 confirmed, 3 contradicted" in banner(tiny)[1]


def test_what_the_referee_cannot_settle_is_tried_again_with_more_time(tiny, tmp_path, monkeypatch, helpless):
    honest = plugin(tmp_path, "honest", "pass")
    run(tiny, honest, options=["--referee-timeout", 2])
    assert (
        banner(tiny)[0] == "doubtful"
        and "9 unsat answers could not be confirmed in the referee's 2 s" in banner(tiny)[1]
    )
    monkeypatch.undo()
    run(tiny, honest)
    assert banner(tiny)[0] == "sound"


def test_known_answers_settle_what_exact_cannot(tiny, yes, helpless):
    robust = "VNNLIB\\graph_node0_global1_local2_both.vnnlib"
    (tiny / "answers.csv").write_text(
        f"vnnlib;answer;witness\n{BROKEN[0]};sat;(2 2)\n{BROKEN[1]};SAT;\n{robust};unsat\n"
    )
    run(tiny, yes, code=1)
    assert [(fault["witness"], "answers.csv" in fault["fault"]) for fault in table(tiny, "faults")] == [
        ("(2 2)", True),
        ("", True),
    ]
    assert "1 confirmed, 2 contradicted and 9 unconfirmed" in banner(tiny)[1]


def test_a_wrong_known_answer_blames_nobody(tiny, tmp_path):
    (tiny / "answers.csv").write_text("vnnlib,answer\nvnnlib/graph_node0_global1_local2_both.vnnlib,sat\n")
    assert "answers.csv, line 2: the answer sat is set aside" in run(tiny, plugin(tmp_path, "honest", "pass"))[0].err


@pytest.mark.parametrize(
    ("row", "message"),
    [("sat,(0 0)", "line 2: bad witness"), ("sat,0:0", "line 2: the witness is not"), ("maybe", "line 2: the answer")],
)
def test_damaged_known_answers_are_refused_before_the_run(tiny, tmp_path, yes, row, message):
    (tiny / "answers.csv").write_text(f"vnnlib,answer,witness\n{BROKEN[0]},{row}\n")
    assert message in refusal("run", tiny, "--verifiers", yes, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()
    run(tiny, "interval")


def test_a_ruling_holds_only_for_the_answer_that_it_was_about(tiny, tmp_path):
    run(tiny, plugin(tmp_path, "modest", "return Outcome('unknown', -100.0)"))
    results = tmp_path / "run" / "results.csv"
    results.write_text(results.read_text().replace("-100.0", "-0.001", 1))
    cli("report", tmp_path / "run")
    assert "1 bound was not cross-checked" in banner(tiny)[1] and len(read_csv(tmp_path / "run" / "referee.csv")) == 12
