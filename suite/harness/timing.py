"""Times each global budget on its own, repeatedly, into a run's runtime.csv."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.batch import Batch
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.layout import TIMINGS
from gcnbench.formats.own_tables import write_table
from gcnbench.harness.api import verdicts
from gcnbench.harness.rows import TIMING_COLUMNS, node_checksum, read_timings
from gcnbench.harness.session import Session, default_conditions
from gcnbench.registry import Entry


def time_once(session: Session, batch: Batch) -> float:
    """Seconds for checked verdicts, on a copy of the model so that nothing prepared for an earlier run is reused."""
    fresh = Batch(replace(batch.model), batch.properties, batch.timeouts, batch.jobs)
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
            np.stack([asked.local, asked.budgets.kind, asked.total], axis=1), axis=0, return_inverse=True
        )
        for entry in (entry for entry in entries if entry.serves(benchmark.model)):
            with Session(entry, benchmark.model, default_conditions(jobs)) as session:
                if entry.native:
                    entry.for_model(benchmark.model).load().warm_up()
                verdicts(session, whole.take(np.zeros(1, int)))  # starts an outside verifier's process
                title = f"timing {benchmark.name}: {entry.name}"
                for index, (local, kind, total) in enumerate(tqdm(budgets.tolist(), title, leave=False, disable=None)):
                    batch = whole.take(np.flatnonzero(which == index))
                    key, nodes = (
                        [benchmark.name, local, asked.budgets.kinds[kind].word, entry.name, total],
                        node_checksum(batch.properties.node),
                    )
                    done = sum(row[:5] == key and (row[6] == nodes or np.isnan(row[6])) for row in records)
                    for _ in range(repeats - done):
                        records.append([*key, time_once(session, batch), nodes])
                        write_table(path, pd.DataFrame(records, columns=list(TIMING_COLUMNS)), TIMING_COLUMNS)
