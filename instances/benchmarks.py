"""From a model and a choice of instances to a benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np

from gcnbench.batch import DEFAULT_TIMEOUT
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located
from gcnbench.core.model import Model, checked_nodes
from gcnbench.core.property import KINDS, Budget, Flips, Kind, Properties, default_local
from gcnbench.core.threats import Perturb
from gcnbench.formats.folder import Benchmark, read_folder
from gcnbench.instances.builtin import NAMES, PAPER_BUDGETS, load_builtin
from gcnbench.instances.graphs.fragile import with_listed_pairs
from gcnbench.instances.labels import accuracy
from gcnbench.instances.prepare import Dataset

EDGE_BUDGETS = (1, 2, 5, 10)


@dataclass(frozen=True)
class Selection:
    """What to ask of a model, or which of a folder's instances to keep. None: the default, or all."""

    budgets: Sequence[int] | None = None
    local: int | None = None
    flips: Flips | None = None
    nodes: Sequence[range] | None = None
    timeout: float | None = None
    perturb: Perturb | None = None
    isolate: bool = False
    fragile: Sequence[str] = ()  # files

    def __post_init__(self) -> None:
        if (self.isolate or self.fragile) and self.perturb != "edges":
            raise InputError("--isolate and --fragile are for --perturb edges")

    def under_threat(self, model: Model, names: Sequence[str] | None) -> Model:
        model = model.under(self.perturb or model.graph.threat.perturb)
        return with_listed_pairs(model, self.fragile, names) if self.fragile else model

    def chosen_nodes(self, model: Model) -> Array:
        count = model.graph.node_count
        checked_nodes(count, (span[-1] for span in self.nodes or ()))
        return np.unique(checked_nodes(count, None if self.nodes is None else chain(*self.nodes)))


def make_benchmark(name: str, model: Model, dataset: Dataset, selection: Selection, **about: Any) -> Benchmark:
    with located(name):
        model = selection.under_threat(model, dataset.node_names)
        totals, local = PAPER_BUDGETS, cast(int | None, default_local(model.graph.feature_count))
        if model.graph.topology:
            name, totals, local = f"{name}-edges", EDGE_BUDGETS, None
        kind = Kind(selection.flips or "both", model.graph.threat.perturb, selection.isolate)
        local = local if selection.local is None else selection.local
        budgets = [Budget(total, local, *kind) for total in selection.budgets or totals]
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
    fitting = [
        selection.flips in (None, kind.flips)
        and selection.perturb in (None, kind.perturb)
        and selection.isolate <= kind.isolate
        for kind in KINDS
    ]
    keep &= np.array(fitting)[asked.flips]
    for column, wanted in ((asked.total, selection.budgets), (asked.local, selection.local)):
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
    if selection.fragile:
        raise InputError(
            f"{suite}: a folder's networks hold their fragile pairs, so --fragile is for `gcnbench generate`"
        )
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


def only_network(suite: str, data: Path | None, selection: Selection | None = None) -> Benchmark:
    """For commands that ask their own questions of a suite's model."""
    benchmarks = open_suite(suite, data, selection if selection and suite in NAMES else Selection())
    if len(benchmarks) > 1:
        raise InputError(f"{suite} holds {len(benchmarks)} networks, but this command takes one")
    return benchmarks[0]
