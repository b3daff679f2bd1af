"""Takes the answers of runs into a challenge's listing, and proves its known `unsat` answers again."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from gcnbench import registry
from gcnbench.core.errors import SoundnessError
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness
from gcnbench.experiments.challenge.attempts import Attempt, attempts_in
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.known_answers import witness_cell
from gcnbench.harness.audit import OnnxCheck
from gcnbench.harness.faults import find_faults
from gcnbench.harness.results import Run
from gcnbench.harness.run import Options, execute
from gcnbench.instances.challenge.listing import Listed, read_listing
from gcnbench.instances.challenge.suite import load_challenge

_MOST_WITNESS_CHARACTERS = 30_000


def is_listable(benchmark: Benchmark, item: Property, witness: Witness) -> bool:
    """Whether a witness is short enough to ship, and so far from a tie that onnxruntime accepts it too."""
    if len(witness_cell(item.budget, witness)) > _MOST_WITNESS_CHARACTERS:
        return False
    return not OnnxCheck(benchmark.onnx_bytes(), benchmark.model).objection(item, witness, strict=True)


def with_answers(listed: Listed, benchmark: Benchmark, said: Mapping[str, Attempt]) -> Listed:
    """With what these verifiers have said, by their names. A witness that is listed already stays."""
    item = listed.property(benchmark.model)
    provers = {verifier for verifier, attempt in said.items() if attempt.verdict is Verdict.UNSAT}.union(
        listed.proved_by
    )
    witnesses = [attempt.witness for attempt in said.values() if attempt.witness is not None]
    if provers and (witnesses or listed.known.verdict is Verdict.SAT):
        place = f"{benchmark.name}, {benchmark.model.target_noun} {item.node}"
        raise SoundnessError(f"{place}: it has a witness, but {', '.join(sorted(provers))} said unsat")
    if provers:
        return listed._replace(known=replace(listed.known, verdict=Verdict.UNSAT), proved_by=tuple(sorted(provers)))
    if listed.known.verdict is Verdict.UNKNOWN:
        for witness in witnesses:
            if is_listable(benchmark, item, witness):
                return listed._replace(known=replace(listed.known, verdict=Verdict.SAT, witness=witness))
    return listed


def _listed_by_network(folder: Path, data: Path | None) -> list[tuple[Benchmark, list[Listed]]]:
    """Each list is in the order of its benchmark's instances."""
    listed = read_listing(folder)
    benchmarks = load_challenge(folder, data, {item.known.tier for item in listed})
    return [(benchmark, [item for item in listed if item.network.name == benchmark.name]) for benchmark in benchmarks]


def with_answers_of_run(folder: Path, data: Path | None, run: Run) -> list[Listed]:
    """The listing of the challenge in `folder`, with what a run on its networks has found."""
    if len(find_faults(run)):
        raise SoundnessError("some of these answers are contradicted: see `gcnbench report`")
    updated = {item.known.note: item for item in read_listing(folder)}  # the note has the line of the listing
    for benchmark, listed in _listed_by_network(folder, data):
        if run.networks.get(benchmark.name, {}).get("digest") != benchmark.model.digest:
            continue
        by_verifier = {verifier: attempts_in(run, benchmark, verifier) for verifier in run.verifiers}
        for item in listed:
            asked = item.property(benchmark.model)
            said = {verifier: attempts[asked] for verifier, attempts in by_verifier.items() if asked in attempts}
            updated[item.known.note] = with_answers(item, benchmark, said)
    return list(updated.values())


def prove_again(
    folder: Path, data: Path | None, verifiers: Collection[str], out: Path, seconds: float, jobs: int
) -> list[tuple[Listed, dict[str, Verdict]]]:
    """Each known `unsat`, with the new verdict of each of these verifiers that is listed as having proved it."""
    options = Options(jobs, referee_seconds=None)
    found = []
    for benchmark, listed in _listed_by_network(folder, data):
        verdicts: list[dict[str, Verdict]] = [{} for _ in listed]
        for entry in registry.runnable(verifiers):
            rows = np.flatnonzero([entry.name in item.proved_by for item in listed])
            if len(rows) == 0:
                continue
            run = execute(out, [benchmark.take(rows).with_timeout(seconds)], [entry], options)
            attempts = attempts_in(run, benchmark, entry.name)
            for row in rows.tolist():
                verdicts[row][entry.name] = attempts[benchmark.properties[row]].verdict
        found += [(item, own) for item, own in zip(listed, verdicts, strict=True) if item.proved_by]
    return found
