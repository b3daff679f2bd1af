"""SCIP-MPNN's instances. Any pair of a graph's nodes may flip, and the only rival is the class after the label.

A *tier* is a dataset with a local budget, which is that of a graph's nodes of the largest degree.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from gcnbench.batch import DEFAULT_TIMEOUT
from gcnbench.core.budget import Budget
from gcnbench.core.fragile import ALL
from gcnbench.core.model import Model
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.known_answers import HeldAnswers, KnownAnswer
from gcnbench.instances.benchmarks import benchmark_of
from gcnbench.instances.builtin import load_builtin
from gcnbench.instances.prepare import Dataset
from gcnbench.instances.scip_mpnn.models import NAMES

LOCAL_BUDGETS = (2, 3, 4)
FRACTIONS = tuple(percent / 100 for percent in range(1, 11))  # of a graph's arcs
TIERS = tuple(f"{name}-{local}" for name in NAMES for local in LOCAL_BUDGETS)


def _properties(model: Model, dataset: Dataset, local: int) -> list[Property]:
    """Several fractions can give a small graph the same budget. Each still counts as an instance.

    As in SCIP-MPNN, the product is taken in floating point, so that 0.07 of 100 arcs is rounded up to 8.
    """
    arc_counts = np.bincount(model.graph.graph_of_node, dataset.edges.sum(axis=1))
    properties = []
    for graph, label in enumerate(model.predictions.tolist()):
        for fraction in FRACTIONS:
            budget = Budget(math.ceil(arc_counts[graph] * fraction), local, perturb="edges", isolate=True)
            properties.append(Property(graph, label, ((label + 1) % model.class_count,), budget))
    return properties


def load_grid(data: Path | None, tiers: Collection[str]) -> list[Benchmark]:
    """A benchmark for each dataset that has instances in these tiers."""
    benchmarks = []
    for name in NAMES:
        local_budgets = [local for local in LOCAL_BUDGETS if f"{name}-{local}" in tiers]
        if not local_budgets:
            continue
        model, dataset = load_builtin(name, data)
        model = model.under("edges").with_fragile(ALL).with_budgets_by_degree()
        items = [item for local in local_budgets for item in _properties(model, dataset, local)]
        # No answer is known. The entries are there to give each instance its tier.
        known = {item: KnownAnswer(Verdict.UNKNOWN, tier=f"{name}-{item.budget.local}") for item in items}
        benchmark = benchmark_of(name, model, dataset, Properties.of(model, items), DEFAULT_TIMEOUT, builtin=name)
        benchmarks.append(replace(benchmark, answers=HeldAnswers(Path(__file__), known)))
    return benchmarks
