"""Takes the answers of runs into a challenge's listing, and proves its known `unsat` answers again."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from gcnbench import registry
from gcnbench.core.errors import InputError, SoundnessError, say
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness
from gcnbench.experiments.challenge.attempts import Attempt, attempts_in
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.known_answers import witness_cell
from gcnbench.harness.audit import OnnxCheck, why_rejected
from gcnbench.harness.faults import find_faults
from gcnbench.harness.merging import merge
from gcnbench.harness.results import Run, read_run
from gcnbench.harness.run import Options, execute
from gcnbench.instances.challenge.listing import Listed, read_listing
from gcnbench.instances.challenge.suite import load_challenge
from gcnbench.registry import VerifierEntry

_MOST_WITNESS_CHARACTERS = 30_000  # the listing ships, and a witness may move every value of a receptive field


def is_listable(benchmark: Benchmark, item: Property, witness: Witness) -> bool:
    """Whether a witness is short enough to ship, and so far from a tie that onnxruntime accepts it too."""
    if len(witness_cell(item.budget, witness)) > _MOST_WITNESS_CHARACTERS:
        return False
    return not OnnxCheck(benchmark.onnx_bytes(), benchmark.model).objection(item, witness, strict=True)


def with_answers(listed: Listed, benchmark: Benchmark, by_verifier: Mapping[str, Attempt]) -> Listed:
    """The instance, with the answers of these attempts. A witness that is listed already stays."""
    item = listed.property(benchmark.model)
    place = f"{benchmark.name}, {benchmark.model.target_noun} {item.node}"
    provers = {verifier for verifier, attempt in by_verifier.items() if attempt.verdict is Verdict.UNSAT}
    provers.update(listed.proved_by)
    counterexamples = [attempt for attempt in by_verifier.values() if attempt.verdict is Verdict.SAT]
    if provers and (counterexamples or listed.known.verdict is Verdict.SAT):
        raise SoundnessError(f"{place}: it has a witness, but {', '.join(sorted(provers))} said unsat")
    if provers:
        return listed._replace(known=replace(listed.known, verdict=Verdict.UNSAT), proved_by=tuple(sorted(provers)))
    if counterexamples and listed.known.verdict is Verdict.UNKNOWN:
        for attempt in counterexamples:
            if attempt.witness is not None and is_listable(benchmark, item, attempt.witness):
                return listed._replace(known=replace(listed.known, verdict=Verdict.SAT, witness=attempt.witness))
        say(f"{place}: its sat is not recorded, since the witness is missing, too long or too near a tie")
    return listed


def check_proofs_against_witnesses(benchmark: Benchmark, listed: Collection[Listed]) -> None:
    """A witness of one instance refutes a proof for the same target under any other budget that allows it."""
    model = benchmark.model
    witnessed = [item for item in listed if item.known.verdict is Verdict.SAT]
    proved = [item for item in listed if item.proved_by]
    for sat, unsat in product(witnessed, proved):
        if sat.node == unsat.node and why_rejected(model, unsat.property(model), sat.known) is None:
            raise SoundnessError(
                f"{benchmark.name}, {model.target_noun} {sat.node}: the witness for {sat.budget} "
                f"also holds for {unsat.budget}, where {', '.join(unsat.proved_by)} said unsat"
            )


def _listed_by_network(folder: Path, data: Path | None) -> list[tuple[Benchmark, list[Listed]]]:
    """The challenge's benchmarks, each with the listing's rows for its instances, in their order."""
    listed = read_listing(folder)
    benchmarks = load_challenge(folder, data, {item.known.tier for item in listed})
    return [(benchmark, [item for item in listed if item.network.name == benchmark.name]) for benchmark in benchmarks]


def _believable_attempts(
    run: Run, benchmark: Benchmark, believed: Collection[VerifierEntry]
) -> dict[Property, dict[str, Attempt]]:
    """For each instance, the witnesses and the believed proofs, by verifier."""
    (manifest,) = run.manifests
    # A user's verifier may be called `milp` too, so the name alone is not enough.
    identities = {(entry.name, entry.fingerprint) for entry in believed}
    found: dict[Property, dict[str, Attempt]] = defaultdict(dict)
    for verifier, fingerprint in manifest["settings"]["verifiers"].items():
        for item, attempt in attempts_in(run, benchmark, verifier).items():
            if attempt.verdict is Verdict.SAT or (verifier, fingerprint) in identities:
                found[item][verifier] = attempt
    return found


def _has_network(run_folder: Path, run: Run, benchmark: Benchmark) -> bool:
    if benchmark.name not in run.networks:
        return False
    if run.networks[benchmark.name]["digest"] != benchmark.model.digest:
        say(f"{run_folder}: its {benchmark.name} is not the challenge's network of that name, so it is left out")
        return False
    return True


def with_answers_of_runs(
    folder: Path, data: Path | None, run_folders: Iterable[Path], believed: Collection[VerifierEntry]
) -> list[Listed]:
    """The listing of the challenge in `folder`, with all witnesses of the runs, and the proofs by `believed`."""
    runs = {run_folder: read_run(run_folder) for run_folder in run_folders}
    # Together, since a witness of one run refutes a proof of another, also at a larger budget.
    if len(find_faults(merge(list(runs.values())))):
        raise SoundnessError(f"some answers are contradicted: see `gcnbench report {' '.join(map(str, runs))}`")

    updated = {(item.network, item.node, item.budget): item for item in read_listing(folder)}
    networks = _listed_by_network(folder, data)
    for run_folder, run in runs.items():
        in_run = [(benchmark, listed) for benchmark, listed in networks if _has_network(run_folder, run, benchmark)]
        if not in_run:
            raise InputError(f"{run_folder}: it has none of the challenge's networks")
        for benchmark, listed in in_run:
            attempts = _believable_attempts(run, benchmark, believed)
            for item in listed:
                key = (item.network, item.node, item.budget)
                updated[key] = with_answers(updated[key], benchmark, attempts[item.property(benchmark.model)])
    # The runs agree with each other, but perhaps not with what was listed before.
    for benchmark, _ in networks:
        own = [item for item in updated.values() if item.network.name == benchmark.name]
        check_proofs_against_witnesses(benchmark, own)
    return list(updated.values())


def prove_again(
    folder: Path, data: Path | None, verifiers: Collection[str], out: Path, seconds: float, jobs: int
) -> list[tuple[Listed, dict[str, Verdict]]]:
    """Each known `unsat`, with the new verdict of each of these verifiers that is listed as having proved it."""
    options = Options(jobs, referee_seconds=None, fresh=True)  # a stored verdict would prove nothing again
    found = []
    for benchmark, listed in _listed_by_network(folder, data):
        verdicts: list[dict[str, Verdict]] = [{} for _ in listed]
        for entry in registry.runnable(verifiers):
            rows = np.flatnonzero([entry.name in item.proved_by for item in listed])
            if len(rows) == 0:
                continue
            run = execute(out, [benchmark.take(rows).with_timeout(seconds)], [entry], options)
            options = replace(options, fresh=False)  # the next run adds to the folder
            attempts = attempts_in(run, benchmark, entry.name)
            for row in rows.tolist():
                verdicts[row][entry.name] = attempts[benchmark.properties[row]].verdict
        found += [(item, own) for item, own in zip(listed, verdicts, strict=True) if item.proved_by]
    return found
