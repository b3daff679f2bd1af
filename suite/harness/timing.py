"""Times each global budget on its own, repeatedly, into a run's runtime.csv."""

import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.batch import Batch
from gcnbench.core.arrays import Array
from gcnbench.core.errors import SoundnessError
from gcnbench.core.property import Properties
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.layout import TIMINGS
from gcnbench.formats.own_tables import write_table
from gcnbench.harness.api import verdicts
from gcnbench.harness.conditions import Conditions
from gcnbench.harness.rows import TIMING_COLUMNS, node_checksum, read_timings
from gcnbench.harness.session import Session, default_conditions
from gcnbench.registry import VerifierEntry


class _Setting(NamedTuple):
    """What is timed: the columns of runtime.csv that come before `seconds`."""

    network: str
    local: int
    kind: str  # the budget's word
    verifier: str
    total: float


class _Timing(NamedTuple):
    setting: _Setting
    seconds: float
    checksum: float  # of the nodes. NaN in a file of the first release, which always timed them all


class _TimingFile:
    """It is written after each timing, so that a kill loses none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.timings: list[_Timing] = []
        if path.exists():
            for *setting, seconds, checksum in read_timings(path).to_numpy(object).tolist():
                self.timings.append(_Timing(_Setting(*setting), seconds, checksum))

    def count(self, setting: _Setting, checksum: int) -> int:
        checksums = [timing.checksum for timing in self.timings if timing.setting == setting]
        return sum(stored == checksum or np.isnan(stored) for stored in checksums)

    def add(self, timing: _Timing) -> None:
        self.timings.append(timing)
        rows = [[*setting, seconds, checksum] for setting, seconds, checksum in self.timings]
        write_table(self.path, pd.DataFrame(rows, columns=list(TIMING_COLUMNS)), TIMING_COLUMNS)


def time_once(session: Session, batch: Batch) -> float:
    """Seconds for checked verdicts, on a copy of the model so that nothing prepared for an earlier run is reused."""
    fresh = replace(batch, model=replace(batch.model))
    started = time.perf_counter()
    verdicts(session, fresh)
    return time.perf_counter() - started


def _rows_by_budget(properties: Properties) -> list[Array]:
    """The rows of each distinct budget, ordered by local budget, then kind, then total."""
    columns = np.stack([properties.local, properties.budgets.kind, properties.total], axis=1)
    budgets, budget_of_row = np.unique(columns, axis=0, return_inverse=True)
    return [np.flatnonzero(budget_of_row == position) for position in range(len(budgets))]


def _time_verifier(
    file: _TimingFile, benchmark: Benchmark, entry: VerifierEntry, repeats: int, jobs: int, conditions: Conditions
) -> None:
    whole = Batch(benchmark.model, benchmark.properties, benchmark.timeouts, jobs)
    with Session(entry, benchmark.model, conditions) as session:
        if entry.native:
            entry.for_model(benchmark.model).load().warm_up()
        verdicts(session, whole.take(np.array([0])))  # starts an outside verifier's process
        title = f"timing {benchmark.name}: {entry.name}"
        for rows in tqdm(_rows_by_budget(benchmark.properties), title, leave=False, disable=None):
            batch = whole.take(rows)
            budget = batch.properties.budgets[0]
            local = int(batch.properties.local[0])
            setting = _Setting(benchmark.name, local, budget.word, entry.name, budget.total)
            checksum = node_checksum(batch.properties.node)
            for _ in range(repeats - file.count(setting, checksum)):
                file.add(_Timing(setting, time_once(session, batch), checksum))


def time_budgets(
    folder: Path,
    benchmarks: list[Benchmark],
    entries: list[VerifierEntry],
    repeats: int,
    jobs: int,
    memory: int | None = None,
) -> None:
    """Resumes from the timings that the folder has. `memory` is in bytes per process of an outside verifier.

    A bad witness ends its verifier's timings on that network, and raises SoundnessError once the others are done.
    """
    conditions = Conditions(memory or default_conditions(jobs).memory)
    faults = []
    file = _TimingFile(folder / TIMINGS)
    for benchmark in benchmarks:
        for entry in entries:
            if not entry.serves(benchmark.model):
                continue
            try:
                _time_verifier(file, benchmark, entry, repeats, jobs, conditions)
            except SoundnessError as fault:
                faults.append(f"while timing {entry.name} on {benchmark.name}, {fault}")
    if faults:
        raise SoundnessError(faults[0])
