"""One thread's work space, which every kernel of this package takes as its first argument."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import FLIPS
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import EdgePass, new_edge_pass
from gcnbench.threats.edges.neighbourhood import capacity_around
from gcnbench.threats.edges.scaled_network import ScaledNet, scaled_net
from gcnbench.verifiers.edges.boxes import EdgeBoxes, new_boxes
from gcnbench.verifiers.edges.coefficients import EdgeCoefficients, new_coefficients
from gcnbench.verifiers.edges.costs import Costs, new_costs
from gcnbench.verifiers.edges.far_flips import FarFlips, new_far_flips
from gcnbench.verifiers.edges.flip_sets import EdgeFlipSets, new_flip_sets
from gcnbench.verifiers.edges.half_edges import HalfEdges, new_half_edges
from gcnbench.verifiers.edges.lagrangian import Lagrangian, new_lagrangian
from gcnbench.verifiers.edges.node_choice import NodeChoice, new_node_choice
from gcnbench.verifiers.edges.reduced_costs import ReducedCosts, new_reduced_costs
from gcnbench.verifiers.edges.subproblem import EdgeSubproblem, new_subproblem


@by_reference
class EdgeQuestion(NamedTuple):
    total: int
    local: int
    direction: int  # BOTH, ADD or DELETE
    isolate: bool
    label: int
    rivals: Array  # a mask


@by_reference
class EdgeSpace(NamedTuple):
    network: ScaledNet
    question: EdgeQuestion
    now: EdgePass  # the graph with the flips that are fixed to 1, and the network's values on it
    subproblem: EdgeSubproblem
    halves: HalfEdges
    boxes: EdgeBoxes
    coefficients: EdgeCoefficients
    costs: Costs
    choice: NodeChoice
    lagrangian: Lagrangian
    reduced: ReducedCosts
    sets: EdgeFlipSets
    far: FarFlips
    vectors: Array  # [5, neuron], for any function's own use


def question_of(properties: Properties, row: int) -> EdgeQuestion:
    kind = properties.budgets.kinds[properties.budgets.kind[row]]
    return EdgeQuestion(
        total=int(properties.total[row]),
        local=int(properties.local[row]),
        direction=FLIPS.index(kind.flips),
        isolate=bool(kind.isolate),
        label=int(properties.label[row]),
        rivals=properties.rivals[row],
    )


def new_space(model: Model, properties: Properties) -> EdgeSpace:
    """Large enough for any of these properties. Its question is the first."""
    network = scaled_net(model)
    arcs = network.arcs
    capacity = capacity_around(model, properties.node)
    now = new_edge_pass(model, capacity)
    at_one_node = int(min(np.minimum(properties.total, properties.local).max(), np.diff(arcs.start).max()))
    return EdgeSpace(
        network=network,
        question=question_of(properties, 0),
        now=now,
        subproblem=new_subproblem(arcs),
        halves=new_half_edges(arcs, capacity.sources),
        boxes=new_boxes(now, at_one_node),
        coefficients=new_coefficients(now),
        costs=new_costs(arcs, now, at_one_node),
        choice=new_node_choice(arcs, at_one_node),
        lagrangian=new_lagrangian(arcs, capacity.sources),
        reduced=new_reduced_costs(arcs),
        sets=new_flip_sets(arcs, capacity.sources),
        far=new_far_flips(network, capacity.sources, model.class_count),
        vectors=np.empty((5, now.output.shape[1])),
    )


def ones_as_codes(space: EdgeSpace, fragile: Array) -> Array:
    """The flips that are fixed to 1, by the threat's codes."""
    return fragile[space.subproblem.ones[: space.subproblem.one_count[0]]]
