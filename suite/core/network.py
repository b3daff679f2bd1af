"""A network apart from any graph, as a weight file holds it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.layers import Block
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology


@dataclass(frozen=True)
class Network:
    blocks: Sequence[Block]
    aggregations: Sequence[str] = ("symmetric",)  # for each operator that the terms name, its key in AGGREGATIONS
    row_normalised: bool = False
    assumed: Sequence[str] = ()  # what its file could not show, with the options that say otherwise

    @classmethod
    def of(cls, model: Model) -> "Network":
        """Of a model whose operators all follow from its edges, each by a rule that has a name."""
        on_edges = model.under("edges")
        names = {(rule.target_power, rule.source_power, rule.loops): name for name, rule in AGGREGATIONS.items()}
        rules = cast(Topology, on_edges.graph.topology).rules
        aggregations = [names[rule.target_power, rule.source_power, np.unique(rule.loops).item()] for rule in rules]
        return cls(on_edges.blocks, aggregations, model.graph.row_normalised)
