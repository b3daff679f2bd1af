"""Runs verifiers on candidates for a challenge. Every answer is kept in a run folder, so the work resumes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gcnbench import registry
from gcnbench.core.errors import SoundnessError, say
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Witness
from gcnbench.formats.benchmark import Benchmark
from gcnbench.harness.faults import find_faults
from gcnbench.harness.results import Run
from gcnbench.harness.rows import properties_of
from gcnbench.harness.run import Options, execute
from gcnbench.instances.benchmarks import benchmark_of
from gcnbench.instances.challenge.listing import ListedNetwork
from gcnbench.instances.challenge.suite import TIMEOUT, network_loader


class Candidate(NamedTuple):
    network: ListedNetwork
    item: Property


class Attempt(NamedTuple):
    """One verifier's answer on one instance."""

    verdict: Verdict
    seconds: float
    bound: float
    witness: Witness | None

    @property
    def decides(self) -> bool:
        return self.verdict in (Verdict.SAT, Verdict.UNSAT)


def attempts_in(run: Run, benchmark: Benchmark, verifier: str) -> dict[Property, Attempt]:
    rows = run.rows[(run.rows.network == benchmark.name) & (run.rows.verifier == verifier)]
    witnesses = run.witnesses(rows[rows.verdict == "sat"])
    properties = properties_of(rows, benchmark.model)
    return {
        properties[position]: Attempt(Verdict(row.verdict), row.seconds, row.bound, witnesses.get(row.Index))
        for position, row in enumerate(rows.itertuples())
    }


class Attempts:
    """`folder` gets a run folder for each time limit and network."""

    def __init__(self, folder: Path, data: Path | None, jobs: int) -> None:
        self._folder = folder
        self._options = Options(jobs, onnx_checks=0, referee_seconds=None)
        self._load = network_loader(data)
        self._entry = cache(registry.one)
        self.benchmark = cache(self._empty_benchmark)

    def _empty_benchmark(self, network: ListedNetwork) -> Benchmark:
        """The network's name and model, without instances."""
        model, dataset = self._load(network)
        return benchmark_of(network.model, model, dataset, Properties.of(model, []), TIMEOUT, builtin=network.model)

    def ask(self, verifier: str, candidates: Sequence[Candidate], seconds: float = TIMEOUT) -> dict[Candidate, Attempt]:
        """Run the verifier, or read its stored answers.

        If it is built in and does not know a candidate's threat, that candidate is missing from the result.
        """
        entry = self._entry(verifier)
        found: dict[Candidate, Attempt] = {}
        for network in dict.fromkeys(candidate.network for candidate in candidates):
            benchmark = self.benchmark(network)
            if not entry.serves(benchmark.model):
                continue
            items = list(dict.fromkeys(candidate.item for candidate in candidates if candidate.network == network))
            asked = replace(benchmark, properties=Properties.of(benchmark.model, items)).with_timeout(seconds)
            folder = self._folder / f"{seconds:g}-seconds" / benchmark.name
            run = execute(folder, [asked], [entry], self._options)
            if len(find_faults(run)):
                raise SoundnessError(f"the verifiers disagree: see `gcnbench report {folder}`")
            attempts = attempts_in(run, benchmark, verifier)
            if any(attempts[item].verdict is Verdict.ERROR for item in items):
                say(f"{folder}: {verifier} ended in an error, which counts as not deciding")
            found |= {Candidate(network, item): attempts[item] for item in items}
        return found
