"""Times each global budget on its own, repeatedly, into a run's runtime.csv."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.adapter import Batch
from gcnbench.core.model import Model
from gcnbench.core.property import FLIPS
from gcnbench.formats.files import write_text
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.layout import TIMINGS
from gcnbench.formats.text import as_cell
from gcnbench.harness.api import verdicts
from gcnbench.harness.results import TIMING_COLUMNS, read_timings
from gcnbench.harness.session import Session, default_memory
from gcnbench.registry import Entry


def time_once(session: Session, batch: Batch) -> float:
    """Seconds for checked verdicts, on a copy of the model so that nothing prepared for an earlier run is reused."""
    fresh = Batch(Model(batch.model.graph, batch.model.layers), batch.properties, batch.timeouts, batch.jobs)
    started = time.perf_counter()
    verdicts(session, fresh)
    return time.perf_counter() - started


def time_budgets(folder: Path, benchmarks: list[Benchmark], entries: list[Entry], repeats: int, jobs: int) -> None:
    """Resumes from the timings that the folder has."""
    path = folder / TIMINGS
    records = read_timings(path).to_numpy(object).tolist() if path.exists() else []
    for benchmark in benchmarks:
        asked = benchmark.properties
        whole = Batch(benchmark.model, asked, benchmark.timeouts, jobs)
        budgets, which = np.unique(
            np.stack([asked.local, asked.flips, asked.total], axis=1), axis=0, return_inverse=True
        )
        for entry in entries:
            with Session(entry, benchmark.model, default_memory(jobs)) as session:
                verdicts(session, whole.take(np.zeros(1, int)))  # starts an outside verifier's process
                title = f"timing {benchmark.name}: {entry.name}"
                for index, (local, flips, total) in enumerate(tqdm(budgets.tolist(), title, leave=False, disable=None)):
                    key = [benchmark.name, local, FLIPS[flips], entry.name, total]
                    for _ in range(repeats - sum(record[:-1] == key for record in records)):
                        records.append([*key, time_once(session, whole.take(np.flatnonzero(which == index)))])
                        frame = pd.DataFrame(records, columns=list(TIMING_COLUMNS))
                        write_text(path, frame.assign(network=frame.network.map(as_cell)).to_csv(index=False))
