"""From a model and a choice of instances to a benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.batch import DEFAULT_TIMEOUT
from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget, Flips
from gcnbench.core.errors import InputError, located, one_line, say
from gcnbench.core.model import BY_DEGREE, Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Perturb, threat_named
from gcnbench.formats.benchmark import Benchmark
from gcnbench.instances.builtin import SCIP_MPNN, load_builtin
from gcnbench.instances.graphs.fragile import with_listed_pairs
from gcnbench.instances.graphs.node_lists import positions_of, read_node_list
from gcnbench.instances.labels import accuracy
from gcnbench.instances.prepare import Dataset, node_ids


@dataclass(frozen=True)
class Selection:
    """What to ask of a model, or which of a folder's instances to keep. None: the default, or all."""

    budgets: Sequence[float] | None = None
    local: int | None = None
    flips: Flips | None = None
    nodes: Sequence[range] | None = None
    timeout: float | None = None
    perturb: Perturb | None = None
    isolate: bool = False
    fragile: Sequence[str] = ()  # files
    tiers: Sequence[str] | None = None
    node_ids: Sequence[str] | None = None
    nodes_file: Path | None = None
    clip: tuple[float, float] | None = None
    reach: int | None = None
    by_degree: bool = False

    def __post_init__(self) -> None:
        options = threat_named(self.perturb).options if self.perturb else ()
        if (self.isolate and "isolate" not in options) or (self.fragile and "fragile" not in options):
            raise InputError("--isolate and --fragile are for --perturb edges")
        if self.by_degree and ("by_degree" not in options or self.local is None):
            raise InputError(
                "--by-degree lowers the local budget of flips of edges, so give --perturb edges and --local"
            )
        if (self.clip is not None and "clip" not in options) or (self.reach is not None and "reach" not in options):
            raise InputError("--clip and --reach are for --perturb values")

    @property
    def wanted_tiers(self) -> set[str]:
        return {tier.lower() for tier in self.tiers or ()}

    def under_threat(self, model: Model, names: Sequence[str] | None) -> Model:
        """The model under the chosen threat, with any fragile pairs. `names` are the ids in the user's files."""
        model = model.under(self.perturb or model.graph.perturb)
        if self.fragile:
            model = with_listed_pairs(model, self.fragile, names)
        return model.with_budgets_by_degree() if self.by_degree else model

    def chosen_nodes(self, model: Model, names: Sequence[str] | None) -> Array:
        """The positions of the targets that any of the three options names. `names` are the ids in the user's files."""
        count = model.target_count
        chosen = []
        if self.nodes is not None:
            model.checked_targets(span[-1] for span in self.nodes)  # before a huge range is spelled out
            positions = model.checked_targets(chain(*self.nodes))
            _say_which_ids(positions, names)
            chosen.append(positions)
        if self.node_ids is not None:
            chosen.append(positions_of([("--node-ids", name) for name in self.node_ids], node_ids(names, count)))
        if self.nodes_file is not None:
            chosen.append(read_node_list(self.nodes_file, node_ids(names, count)))
        return np.unique(np.concatenate(chosen)) if chosen else np.arange(count)


def _say_which_ids(positions: Array, names: Sequence[str] | None) -> None:
    """Warn a user who may have taken positions for ids."""
    if names and any(names[position] != str(position) for position in positions):
        ids = one_line(", ".join(names[position] for position in positions[:20]), 80)
        say(f"--nodes counts positions from 0, and so chooses the ids {ids}. --node-ids and --nodes-file take ids.")


def benchmark_of(
    name: str, model: Model, dataset: Dataset, properties: Properties, timeout: float, **facts: Any
) -> Benchmark:
    """The benchmark of just these properties. `facts` are recorded with its network."""
    if dataset.labels is not None:
        labelled = dataset.labels >= 0
        if labelled.any():
            facts["accuracy"] = accuracy(model, dataset.labels, labelled)
    name += model.threat.network_suffix
    if BY_DEGREE in model.needs:
        name += f"-{BY_DEGREE}"
    return Benchmark.in_memory(name, model, properties, timeout, preparation=dataset.notes, **facts)


def make_benchmark(name: str, model: Model, dataset: Dataset, selection: Selection, **facts: Any) -> Benchmark:
    with located(name):
        if selection.tiers:
            suites = f"the challenges and `{SCIP_MPNN}`"
            raise InputError(f"it has no tiers; --tiers is for {suites}, and for a folder whose answers.csv has them")
        model = selection.under_threat(model, dataset.node_names)
        threat = model.threat
        local = threat.default_local if selection.local is None else selection.local
        budgets = [
            Budget(
                total, local, selection.flips or "both", threat.name, selection.isolate, selection.clip, selection.reach
            )
            for total in selection.budgets or threat.default_totals
        ]
        properties = Properties.sweep(model, budgets, selection.chosen_nodes(model, dataset.node_names))
        return benchmark_of(name, model, dataset, properties, selection.timeout or DEFAULT_TIMEOUT, **facts)


def builtin_benchmark(name: str, data: Path | None, selection: Selection) -> Benchmark:
    model, dataset = load_builtin(name, data)
    return make_benchmark(name, model, dataset, selection, builtin=name, synthetic=name == "demo")
