"""The second challenge: what it promises, and that its proofs hold. test_challenge.py replays its witnesses."""

import hashlib
import json
import re
from collections import Counter

import pytest

from gcnbench import Unsupported, registry
from gcnbench.batch import Batch
from gcnbench.core.property import Properties
from gcnbench.experiments.challenge.ladders import edges_that_matter
from gcnbench.formats.box import BoxInstance
from gcnbench.formats.known_answers import TRACK_OF_TIER, TRACKS
from gcnbench.harness.api import outcomes
from gcnbench.instances import suites
from gcnbench.instances.challenge.listing import FOLDERS, read_digests, read_listing
from gcnbench.instances.challenge.suite import load_challenge
from support import ROOT, cli, read_csv, refusal

pytestmark = pytest.mark.slow

SECOND = FOLDERS["challenge-2"]
HASHES = {
    "features": "d36d75822b283d72",
    "edges": "a5211f774304bffe",
    "values": "6d94ee0df76d9a5a",
    "graphs": "a200fa325a7354b5",
}


@pytest.fixture(scope="module")
def listed():
    return read_listing(SECOND)


@pytest.fixture(scope="module")
def challenge(data):
    return load_challenge(SECOND, data, TRACK_OF_TIER)


def instances(challenge):
    for benchmark in challenge:
        for item, known in benchmark.answers.read().items():
            yield benchmark, item, known


@pytest.mark.parametrize("track", TRACKS)
def test_a_track_never_changes(listed, track):
    digests = read_digests(SECOND)
    questions = [
        (digests[x.network.name], x.node, x.label, x.budget.total, x.budget.local, x.budget.word, x.known.tier)
        for x in listed
        if TRACK_OF_TIER[x.known.tier] == track
    ]
    assert hashlib.sha256(json.dumps(questions).encode()).hexdigest()[:16] == HASHES[track]


def has_a_small_box_form(model, item):
    try:
        BoxInstance(model, item).check_size(max_inputs=3000)
    except Unsupported:
        return False
    return True


def test_its_size_and_the_part_for_general_purpose_verifiers(challenge, listed):
    assert 250 <= len(listed) <= 400
    assert sum(has_a_small_box_form(benchmark.model, item) for benchmark, item, _ in instances(challenge)) >= 60


def test_the_manual_lists_all_that_a_verifier_must_understand(challenge):
    (sentence,) = re.findall(r"it must list ([^.]*)\.", (ROOT / "docs" / "challenge.md").read_text())
    needed = {word for benchmark in challenge for word in benchmark.model.needs}
    assert set(re.findall(r"`(.+?)`", sentence)) == needed


def test_the_shipped_models_are_small():
    assert 0 < sum(path.stat().st_size for path in (ROOT / "instances").rglob("*.npz")) < 10e6


@pytest.mark.parametrize("track", TRACKS)
def test_a_track_has_both_answers_at_each_settled_level(listed, track):
    own = [item for item in listed if TRACK_OF_TIER[item.known.tier] == track]
    counts = Counter((item.known.tier.removeprefix(f"{track}-"), item.known.verdict) for item in own)
    assert counts["open", "unknown"] >= 10
    for level in ("easy", "medium", "hard"):
        assert counts[level, "sat"] > 0 and counts[level, "unsat"] > 0 and counts[level, "unknown"] == 0
    assert len({(item.network.model, item.node) for item in own}) == len(own)


def test_each_answer_has_its_evidence(listed):
    for item in listed:
        assert (item.known.verdict == "sat") == (item.known.witness is not None)
        assert (item.known.verdict == "unsat") == bool(item.proved_by)
        if item.known.verdict == "unsat" and item.known.tier.endswith("easy"):
            assert "milp" in item.proved_by


def test_many_edges_matter_to_each_deletion(challenge):
    counts = [
        edges_that_matter(benchmark.model, item.node)
        for benchmark, item, known in instances(challenge)
        if TRACK_OF_TIER[known.tier] == "edges" and not benchmark.model.graph.topology.at_target
    ]
    assert len(counts) > 30 and min(counts) >= 20


@pytest.mark.parametrize("track", TRACKS)
def test_exact_proves_every_known_unsat_again(challenge, listed, track):
    def is_asked(known):
        return known.verdict == "unsat" and TRACK_OF_TIER[known.tier] == track

    verdicts = []
    for benchmark in challenge:
        asked = [item for item, known in benchmark.answers.read().items() if is_asked(known)]
        if asked:
            batch = Batch.of(benchmark.model, Properties.of(benchmark.model, asked), 600)
            verdicts += [outcome.verdict for outcome in outcomes(registry.one("exact"), batch)]
    assert verdicts == ["unsat"] * sum(is_asked(item.known) for item in listed)


def test_the_standings_tell_cannot_run_from_did_not_decide(data, tmp_path):
    part = ["challenge-2", "--tiers", "edges-easy,graphs-easy", "--sample", 12, "--data", data]
    ended = cli("run", *part, "--verifiers", "poly-topk,poly-jensen", "--out", tmp_path)
    assert "by track" in ended.out and "n/a" in ended.out
    rows = {(row["tier"], row["verifier"]): row for row in read_csv(tmp_path / "tables" / "standings.csv")}
    assert rows["edges-easy", "poly-jensen"]["supported"] == rows["edges-easy", "poly-jensen"]["instances"]
    assert rows.get(("edges-easy", "poly-topk"), {"supported": "0"})["supported"] == "0"


def test_a_budget_in_tiers_without_instances_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(suites._FIXED_SUITES, "challenge-2", (TRACK_OF_TIER, lambda data, tiers: []))
    assert "no instance fits" in refusal("run", "challenge-2", "--budgets", 5, "--out", tmp_path)
