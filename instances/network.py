"""A network apart from any graph, as a weight file holds it."""

from collections.abc import Sequence
from dataclasses import dataclass

from gcnbench.core.graph import Graph
from gcnbench.core.layers import Block
from gcnbench.core.model import Model
from gcnbench.instances.prepare import Dataset


@dataclass(frozen=True)
class Network:
    blocks: Sequence[Block]
    aggregations: Sequence[str] = ("symmetric",)  # the rule for each operator that the terms name
    row_normalised: bool = False
    assumed: Sequence[str] = ()  # what its file could not show, with the options that say otherwise

    def on(self, dataset: Dataset) -> Model:
        return Model(graph_for(dataset, self.aggregations, self.row_normalised), self.blocks)


def graph_for(dataset: Dataset, aggregations: Sequence[str], row_normalised: bool) -> Graph:
    if tuple(aggregations) == ("symmetric",) and not row_normalised:
        return dataset.graph
    first, *others = (dataset.operator(name) for name in aggregations)
    return Graph(first, dataset.graph.features, row_normalised, others)
