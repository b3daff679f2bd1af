"""Every result of the paper, in one folder that resumes."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gcnbench import registry
from gcnbench.core.budget import Flips
from gcnbench.core.errors import say
from gcnbench.experiments import collective, training
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.files import claim_folder, write_json
from gcnbench.formats.layout import COLLECTIVE_PART, EXACT_PART, PAPER_MANIFEST, RUN_MANIFEST, TIMINGS, TRAINING_PART
from gcnbench.harness.run import Options, execute
from gcnbench.harness.timing import time_budgets
from gcnbench.instances.benchmarks import Selection, builtin_benchmark

_EXACT_SECONDS = 5.0
_PROBE_SECONDS = 3600.0  # out of reach: the verifiers' steps are fixed, so the curves are the same on every machine
# Dual does not tell additions from deletions in the paper, so its one curve is for any flips.
_CURVES: list[tuple[str, Flips]] = [
    ("dual-f", "both"),
    ("poly-topk", "add"),
    ("poly-topk", "delete"),
    ("poly-jensen", "add"),
    ("poly-jensen", "delete"),
]
# Rough minutes on two cores, and the share of them that --quick takes, only to tell the user what to expect.
_MINUTES: dict[str, dict[str, float]] = {
    "tightness": {"citeseer": 0.1, "cora_ml": 0.2, "pubmed": 1.2},
    "exact": {"citeseer": 0.1, "cora_ml": 0.1, "pubmed": 2.4},
    "runtime": {"citeseer": 0.3, "cora_ml": 0.4, "pubmed": 1.5},
    "collective": {"citeseer": 2, "cora_ml": 8, "pubmed": 46},
    "training": {"citeseer": 24, "cora_ml": 30, "pubmed": 20},
}
_QUICK = {"tightness": 1, "exact": 1, "runtime": 0.2, "collective": 0.04, "training": 0.04}


@dataclass(frozen=True)
class Paper:
    """Each part of the paper is the method of that name."""

    folder: Path
    data: Path | None
    jobs: int
    quick: bool
    seeds: int
    repeats: int
    graphs: Sequence[str]

    @cached_property
    def benchmarks(self) -> list[Benchmark]:
        return [builtin_benchmark(graph, self.data, Selection()) for graph in self.graphs]

    def tightness(self) -> None:
        execute(self.folder, self.benchmarks, registry.find([*registry.PAPER, "poly-jensen"]), Options(self.jobs))

    def exact(self) -> None:
        limited = [benchmark.with_timeout(_EXACT_SECONDS) for benchmark in self.benchmarks]
        execute(self.folder / EXACT_PART, limited, registry.find(["exact"]), Options(self.jobs))

    def runtime(self) -> None:
        time_budgets(self.folder, self.benchmarks, registry.find(registry.PAPER), self.repeats, self.jobs)
        if not self.quick:  # it takes seconds a budget, where noise matters less
            time_budgets(self.folder, self.benchmarks, registry.find(["poly-jensen"]), 1, self.jobs)

    def collective(self) -> None:
        budgets = (0, 20, 100, 500, 1000) if self.quick else collective.COLLECTIVE_BUDGETS
        benchmarks = self.benchmarks[:1] if self.quick else self.benchmarks
        for verifier, flips in _CURVES:
            entry = registry.one(verifier)
            for benchmark in benchmarks:
                folder = self.folder / COLLECTIVE_PART / f"{benchmark.name}-{verifier}-{flips}"
                timeout = collective.stored_timeout(folder, default=_PROBE_SECONDS)
                settings = collective.CollectiveSetup(flips=flips, budgets=budgets, timeout=timeout)
                collective.certify_collectively(folder, benchmark.name, benchmark.model, entry, settings, self.jobs)

    def training(self) -> None:
        folder = self.folder / TRAINING_PART
        cells = training.cells(folder, self.graphs, self.seeds, self.quick)
        training.run_cells(folder, cells, self.data, self.jobs)

    def _say_expected_times(self, parts: list[str]) -> None:
        say("On two cores, less what is done already, expect about:")
        for part in parts:
            minutes = sum(_MINUTES[part].get(graph, 0) for graph in self.graphs)
            if self.quick:
                minutes *= _QUICK[part]
            say(f"  {part:<11}{math.ceil(minutes):>4} min")

    def run(self, parts: list[str]) -> None:
        claim_folder(
            self.folder, PAPER_MANIFEST, {"quick": self.quick}, [RUN_MANIFEST, TIMINGS, COLLECTIVE_PART, TRAINING_PART]
        )
        self._say_expected_times(parts)
        if set(parts) - {"training"}:
            _ = self.benchmarks  # fail on missing data before anything is written
        write_json(self.folder / PAPER_MANIFEST, {"format": 1, "settings": {"quick": self.quick}})
        for part in parts:
            say(f"Running {part} ...")
            started = time.monotonic()
            getattr(self, part)()
            say(f"  {part} took {(time.monotonic() - started) / 60:.1f} min")
