"""The instances that an earlier run left undecided."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gcnbench.core.errors import InputError
from gcnbench.formats.benchmark import Benchmark
from gcnbench.harness.faults import find_faults
from gcnbench.harness.merging import merge
from gcnbench.harness.results import Run, runs_in
from gcnbench.harness.rows import PROPERTY_COLUMNS, QUESTION_COLUMNS, properties_of, question_columns


def _undecided(run: Run) -> pd.DataFrame:
    """A wrong answer decides nothing."""
    rows = run.rows
    decided = rows.verdict.isin(["sat", "unsat"]) & ~rows.index.isin(find_faults(run).index)
    settled = decided.groupby([rows[name] for name in PROPERTY_COLUMNS], observed=True).transform("any")
    return rows[~settled].sort_values(["node", "global"], kind="stable")


def _restricted_to(benchmark: Benchmark, rows: pd.DataFrame) -> Benchmark:
    """The benchmark with just the properties of `rows`."""
    if isinstance(benchmark.onnx, bytes) and not benchmark.answers:  # a built-in model can be asked anything
        limits = np.full(len(rows), benchmark.timeouts[0])
        return replace(benchmark, properties=properties_of(rows, benchmark.model), timeouts=limits)
    asked = pd.MultiIndex.from_frame(pd.DataFrame(question_columns(benchmark.properties)))
    return benchmark.take(asked.isin(pd.MultiIndex.from_frame(rows[QUESTION_COLUMNS])))


def left_open(folder: Path, benchmarks: list[Benchmark]) -> list[Benchmark]:
    """Each benchmark with just the instances that no verifier of the run decided, which may be none."""
    runs = runs_in(folder)
    digests = {facts["digest"] for run in runs for facts in run.networks.values()}
    if not digests & {benchmark.model.digest for benchmark in benchmarks}:
        raise InputError(f"{folder} has no results on {', '.join(benchmark.name for benchmark in benchmarks)}")
    run = merge(runs)
    rows = _undecided(run)
    digest_of_row = rows.network.map({name: facts["digest"] for name, facts in run.networks.items()})
    restricted = []
    for benchmark in benchmarks:
        own = rows[digest_of_row == benchmark.model.digest].drop_duplicates(QUESTION_COLUMNS)
        restricted.append(_restricted_to(benchmark, own))
    return restricted
