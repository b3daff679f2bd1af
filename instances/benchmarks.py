"""From a model and a choice of instances to a benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.batch import DEFAULT_TIMEOUT
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located
from gcnbench.core.model import Model, checked_nodes
from gcnbench.core.property import FLIPS, Budget, Flips, Properties, default_local
from gcnbench.formats.folder import Benchmark, read_folder
from gcnbench.instances.builtin import NAMES, PAPER_BUDGETS, load_builtin
from gcnbench.instances.labels import accuracy
from gcnbench.instances.prepare import Dataset


@dataclass(frozen=True)
class Selection:
    """What to ask of a model, or which of a folder's instances to keep. None: the default, or all."""

    budgets: Sequence[int] | None = None
    local: int | None = None
    flips: Flips | None = None
    nodes: Sequence[range] | None = None
    timeout: float | None = None

    def chosen_nodes(self, model: Model) -> Array:
        count = model.graph.node_count
        checked_nodes(count, (span[-1] for span in self.nodes or ()))
        return np.unique(checked_nodes(count, None if self.nodes is None else chain(*self.nodes)))


def make_benchmark(name: str, model: Model, dataset: Dataset, selection: Selection, **about: Any) -> Benchmark:
    local = default_local(model.graph.feature_count) if selection.local is None else selection.local
    budgets = [Budget(total, local, selection.flips or "both") for total in selection.budgets or PAPER_BUDGETS]
    with located(name):
        properties = Properties.sweep(model, budgets, selection.chosen_nodes(model))
        if dataset.labels is not None and (known := dataset.labels >= 0).any():
            about["accuracy"] = accuracy(model, dataset.labels, known)
        timeout = selection.timeout or DEFAULT_TIMEOUT
        return Benchmark.in_memory(name, model, properties, timeout, preparation=dataset.notes, **about)


def builtin_benchmark(name: str, data: Path | None, selection: Selection) -> Benchmark:
    return make_benchmark(name, *load_builtin(name, data), selection, builtin=name, synthetic=name == "demo")


def narrowed(benchmark: Benchmark, selection: Selection) -> Benchmark:
    asked = benchmark.properties
    keep = np.isin(asked.node, selection.chosen_nodes(benchmark.model))
    flips = selection.flips and FLIPS.index(selection.flips)
    for column, wanted in ((asked.total, selection.budgets), (asked.local, selection.local), (asked.flips, flips)):
        if wanted is not None:
            keep &= np.isin(column, wanted)
    kept = benchmark.take(keep)
    return kept.with_timeout(selection.timeout) if selection.timeout else kept


def open_suite(suite: str, data: Path | None, selection: Selection) -> list[Benchmark]:
    """A built-in name, or a benchmark folder. A folder with a built-in's name is written as ./name."""
    if suite in NAMES:
        return [builtin_benchmark(suite, data, selection)]
    if not Path(suite).is_dir():
        raise InputError(f"{suite} is neither a benchmark folder nor a built-in suite ({', '.join(NAMES)})")
    whole = read_folder(Path(suite))
    with located(suite):
        kept = [narrow for benchmark in whole if len((narrow := narrowed(benchmark, selection)).properties)]
        lacking = set(selection.budgets or ()).difference(*(benchmark.properties.total.tolist() for benchmark in kept))
        if lacking or not kept:
            what = f"with the global budget {min(lacking)} " if lacking else ""
            raise InputError(f"no instance {what}fits the options, which choose among a folder's properties")
    return kept


def sampled(benchmarks: list[Benchmark], count: int, seed: int) -> list[Benchmark]:
    """`count` of all their instances. With the same seed, a larger sample holds a smaller one."""
    sizes = [len(benchmark.properties) for benchmark in benchmarks]
    chosen = np.split(np.random.default_rng(seed).permutation(sum(sizes)) < count, np.cumsum(sizes)[:-1])
    return [benchmark.take(keep) for benchmark, keep in zip(benchmarks, chosen, strict=True) if keep.any()]


def only_network(suite: str, data: Path | None) -> Benchmark:
    """For commands that ask their own questions of a suite's model."""
    benchmarks = open_suite(suite, data, Selection())
    if len(benchmarks) > 1:
        raise InputError(f"{suite} holds {len(benchmarks)} networks, but this command takes one")
    return benchmarks[0]
