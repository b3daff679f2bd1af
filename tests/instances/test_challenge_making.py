"""The commands that choose a challenge, take answers into it, and prove them again, on a small one."""

import shutil
from collections import Counter
from dataclasses import replace

import pytest

from gcnbench import Budget, InputError, SoundnessError, Verdict
from gcnbench.cli import challenge
from gcnbench.experiments.challenge import answers, choosing, sources
from gcnbench.experiments.challenge.attempts import Attempt
from gcnbench.experiments.challenge.ladders import Ladder
from gcnbench.instances.challenge import listing
from gcnbench.instances.challenge.listing import ListedNetwork, read_digests, read_listing, write_listing
from support import adapter, cli

pytestmark = pytest.mark.slow


def said(verdict):
    return Attempt(Verdict(verdict), 0.0, 0.0, None)


@pytest.mark.parametrize(("proven", "broken"), [(0, 0), (0, 9), (3, 3), (3, 7), (9, 9), (0, 4), (5, 9)])
def test_a_ladder_finds_both_ends_of_its_gap(proven, broken):
    truth = ["unsat"] * proven + ["unknown"] * (broken - proven) + ["sat"] * (9 - broken)
    ladder = Ladder(None, list(range(9)), {})
    while (position := ladder.next_position()) is not None:
        ladder.attempts[position] = said(truth[position])
    assert ladder.gap == list(range(proven, broken)) and len(ladder.attempts) < 9


@pytest.mark.parametrize(
    ("deciders", "level"),
    [("milp exact", "easy"), ("pgd exact", "medium"), ("nnenum", "medium"), ("exact", "hard"), ("", "open")],
)
def test_a_level_depends_on_who_decides(deciders, level):
    by_verifier = {
        name: said("sat" if name in deciders.split() else "timeout") for name in ("milp", "pgd", "nnenum", "exact")
    }
    assert choosing.level_of(by_verifier) == level


def test_a_tolerance_or_an_error_of_milp_makes_no_instance_hard():
    by_milp = ("timeout", "unsupported", "unknown", "error")
    fair = [choosing._has_a_fair_level({"exact": said("sat"), "milp": said(verdict)}) for verdict in by_milp]
    assert fair == [True, True, False, False]


def command(*arguments):
    return challenge.main(list(map(str, arguments)), standalone_mode=False)


@pytest.fixture(scope="module")
def chosen(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("chosen")
    ladder = [Budget(total, perturb="edges") for total in range(3, 11)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(
            sources.SOURCES, "edges", [sources.Source(ListedNetwork("citeseer-graphconv2", "edges"), ladder, 25)]
        )
        patch.setitem(choosing._DECIDED_BY_JENSEN, "edges", 2)
        patch.setattr(choosing, "_DECIDED_BY_SEARCH", 0)
        command("choose", "--tracks", "edges", "--without-tools", "--data", data, "--out", folder)
    return folder


@pytest.fixture
def small_challenge(chosen, tmp_path, monkeypatch):
    folder = tmp_path / "small"
    shutil.copytree(chosen, folder, ignore=shutil.ignore_patterns("*-seconds"))
    monkeypatch.setitem(listing.FOLDERS, "challenge-2", folder)
    return folder


def test_what_is_chosen_has_both_answers_and_no_node_twice(chosen):
    listed = read_listing(chosen)
    assert Counter(item.known.verdict for item in listed) == {"sat": 2, "unsat": 2}
    assert len({item.node for item in listed}) == 4
    for item in listed:
        assert (item.known.verdict == "unsat") == ("exact" in item.proved_by) == (item.known.witness is None)


def test_a_wrong_unsat_is_not_proved_again(small_challenge, data, tmp_path, capsys):
    prove = ["prove", "challenge-2", "--verifiers", "exact", "--data", data, "--out"]
    assert command(*prove, tmp_path / "right") == 0 and "exact proved 2 of the 2" in capsys.readouterr().out
    all_proven = [item._replace(proved_by=("exact",)) for item in read_listing(small_challenge)]
    write_listing(small_challenge, all_proven, read_digests(small_challenge))
    assert command(*prove, tmp_path / "wrong") == 1 and capsys.readouterr().out.count("exact says sat") == 2


def test_stored_verdicts_prove_nothing_again(small_challenge, data, tmp_path, capsys):
    prove = ["prove", "challenge-2", "--verifiers", "exact,pgd", "--data", data, "--out", tmp_path / "proofs"]
    assert command(*prove) == 0 and "pgd proved 0 of the 0" in capsys.readouterr().out
    results = tmp_path / "proofs" / "results.csv"
    results.write_text(results.read_text().replace(",unsat,", ",timeout,"))
    assert command(*prove) == 0 and "exact proved 2 of the 2" in capsys.readouterr().out


def test_proving_nothing_is_no_success(small_challenge, data, tmp_path):
    with pytest.raises(InputError, match="no known unsat of challenge-2 lists pgd"):
        command("prove", "challenge-2", "--verifiers", "pgd", "--data", data, "--out", tmp_path)


ALWAYS_UNSAT = "understands = ('blocks', 'edges')\ndef verify(self, _): return Outcome('unsat')"


@pytest.fixture
def unanswered(small_challenge, data):
    """Takes the answers out of the listing. Returns them, and the starts of the commands `run` and `record`."""
    truth = read_listing(small_challenge)
    blank = [item._replace(known=type(item.known)("unknown", tier=item.known.tier), proved_by=()) for item in truth]
    write_listing(small_challenge, blank, read_digests(small_challenge))
    run = ["run", "citeseer-graphconv2", "--perturb", "edges", "--data", data, "--budgets", "3-10", "--no-referee"]
    run += ["--nodes", ",".join(str(item.node) for item in truth)]
    return truth, run, ["record", "challenge-2", "--data", data, "--out", small_challenge]


def test_a_users_verifier_is_not_believed_for_being_called_milp(small_challenge, unanswered, tmp_path):
    _, run, record = unanswered
    cli(*run, "--verifiers", adapter(tmp_path, "milp", ALWAYS_UNSAT), "--out", tmp_path / "wrong")
    command(*record, tmp_path / "wrong")
    assert {item.known.verdict for item in read_listing(small_challenge)} == {"unknown"}


def test_a_witness_that_cannot_be_listed_still_refutes_another_run(unanswered, tmp_path, monkeypatch, capsys):
    _, run, record = unanswered
    monkeypatch.setattr(answers, "_MOST_WITNESS_CHARACTERS", 0)
    always = adapter(tmp_path, "always", ALWAYS_UNSAT)
    cli(*run, "--verifiers", "exact", "--out", tmp_path / "right")
    cli(*run, "--verifiers", always, "--out", tmp_path / "wrong")
    with pytest.raises(SoundnessError, match="contradicted"):
        command(*record, tmp_path / "right", tmp_path / "wrong", "--verifiers", always)
    command(*record, tmp_path / "right")
    assert capsys.readouterr().err.count("its sat is not recorded") == 2


def test_a_listed_witness_refutes_a_proof_at_any_budget_that_allows_it(chosen, data):
    ((benchmark, listed),) = answers._listed_by_network(chosen, data)
    sat = next(item for item in listed if item.known.verdict == "sat")
    flips = len(benchmark.model.threat.encode(sat.known.witness))

    def at(total, **changes):
        return sat._replace(budget=replace(sat.budget, total=total), **changes)

    def proved_at(total):
        return at(total, known=replace(sat.known, verdict="unsat", witness=None), proved_by=("milp",))

    answers.check_proofs_against_witnesses(benchmark, [sat, proved_at(flips - 1)])
    for total in (flips, flips + 2):
        with pytest.raises(SoundnessError, match=rf"also holds for Budget\(total={total},.* where milp said unsat"):
            answers.check_proofs_against_witnesses(benchmark, [at(flips + 1), proved_at(total)])


def test_answers_are_taken_in_if_they_are_believed_and_not_contradicted(small_challenge, unanswered, tiny, tmp_path):
    truth, run, record = unanswered
    always = adapter(tmp_path, "always", ALWAYS_UNSAT)
    cli(*run, "--verifiers", always, "--out", tmp_path / "wrong")
    command(*record, tmp_path / "wrong")
    assert {item.known.verdict for item in read_listing(small_challenge)} == {"unknown"}

    cli(*run, "--verifiers", "exact", "--out", tmp_path / "run")
    command(*record, tmp_path / "run", tmp_path / "run")
    recorded = read_listing(small_challenge)
    assert [item.known.verdict for item in recorded] == [item.known.verdict for item in truth]
    assert {item.proved_by for item in recorded} == {(), ("exact",)}

    with pytest.raises(SoundnessError, match="has a witness, but always said unsat"):
        command(*record, tmp_path / "wrong", "--verifiers", always)
    with pytest.raises(InputError, match="unknown verifier 'exakt'"):
        command(*record, tmp_path / "run", "--verifiers", "exakt")
    cli("run", tiny, "--verifiers", "interval", "--out", tmp_path / "other")
    with pytest.raises(InputError, match="none of the challenge's networks"):
        command(*record, tmp_path / "other")
