"""The part of a native ONNX graph that flips edges: it works out the degrees, and from them the operators.

Its arcs are those of the fragile pairs, on an undirected graph then their reverses, the fixed arcs, and the self-loops.
"""

from collections.abc import Callable, Collection

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.topology import Rule, Topology
from gcnbench.formats.onnx_parts import Builder, Input, Operator


def _count(graph: Builder, nodes: int, places: str, values: str, name: str) -> str:
    zeros = graph.constant("no_counts", np.zeros(nodes))
    return graph.add("ScatterElements", [zeros, places, values], name, axis=0, reduction="add")


def _clean_bits(graph: Builder, ones: Array, shape: tuple[int, ...]) -> str:
    add, constant = graph.add, graph.constant
    zeros = add("ConstantOfShape", [constant("flat_shape", [shape[0] * shape[1]], np.int64)], "no_bits")
    values = add("Expand", [constant("one", 1), constant("one_count", [len(ones)], np.int64)], "set_bits")
    flat = add("ScatterElements", [zeros, constant("ones", ones, np.int64), values], "bits", axis=0)
    return add("Reshape", [flat, constant("shape", shape, np.int64)], "features")


def flip_edges(graph: Builder, flipped: str, ones: Array, topology: Topology) -> Input:
    add, constant, nodes = graph.add, graph.constant, topology.width
    deletable, one = constant("deletable", topology.deletable), constant("one", 1)
    change = add("Mul", [flipped, add("Sub", [add("Sub", [one, deletable], "addable"), deletable], "sign")], "change")
    fixed = topology.fixed_arcs
    arcs = np.concatenate([topology.arcs_of(topology.fragile), fixed, np.arange(nodes) * (nodes + 1)])

    def operator(number: int) -> Operator:
        rule, source, target = topology.rules[number], *np.divmod(arcs, nodes)
        pairs = [add("Add", [deletable, change], f"present{number}")] * (1 if topology.directed else 2)
        rest = constant("fixed", np.ones(len(fixed))), constant(f"loops{number}", rule.loops)
        weight = counts = add("Concat", [*pairs, *rest], f"arcs{number}", axis=0)
        ends = constant("arc_target", target, np.int64), constant("arc_source", source, np.int64)
        degree = _count(graph, nodes, ends[0], counts, f"degree{number}")
        # As a quotient, the scale of a node without arcs is 0, unless its power is.
        limits = [add(limit, [degree, one], f"degree_{limit.lower()}{number}") for limit in ("Min", "Max")]
        for side, end, power in zip(("target", "source"), ends, rule[:2], strict=True):
            exponent = constant(f"{side}_power{number}", power)
            scale = add("Div", [add("Pow", [x, exponent], f"{side}_{x}") for x in limits], f"{side}_scale{number}")
            at_arcs = add("Gather", [scale, end], f"{side}_scales{number}", axis=0)
            weight = add("Mul", [weight, at_arcs], f"{side}_weighted{number}")
        column = constant("column_shape", [-1, 1], np.int64)
        targets, weights = add("Reshape", [ends[0], column], f"edge_target{number}"), f"edge_weight{number}"
        return Operator(ends[1], lambda: targets, add("Reshape", [weight, column], weights), len(arcs))

    def add_used() -> None:
        ends = constant("pair_ends", np.concatenate(np.divmod(topology.fragile, nodes)), np.int64)
        deleted = add("ReduceSum", [add("Mul", [flipped, deletable], "removed")], "deleted", keepdims=1)
        added = add("Sub", [add("ReduceSum", [flipped], "flips", keepdims=1), deleted], "added")
        per_node, grown = (
            _count(graph, nodes, ends, add("Concat", [x, x], f"{x}_twice", axis=0), f"{x}_per_node")
            for x in (flipped, change)
        )
        before = constant("incident", topology.incident)
        after = add("Min", [add("Add", [before, grown], "incident_after"), one], "linked_after")
        lost = add("Relu", [add("Sub", [add("Min", [before, one], "linked"), after], "unlinked")], "lost")
        peak, isolated = (
            add("ReduceMax", [per_node], "peak", keepdims=1),
            add("ReduceSum", [lost], "isolated", keepdims=1),
        )
        add("Concat", [added, deleted, peak, isolated], "used", axis=0)

    return Input(_clean_bits(graph, ones, topology.bits.shape), operator, add_used)


def read_topology(
    constant: Callable[[str], Array], numbers: Collection[str], both_ways: bool, bits: sp.csr_array
) -> Topology:
    """From the constants, by their names. `numbers` are the operators' in the file."""
    nodes, deletable, ends = bits.shape[0], constant("deletable").ravel() > 0, constant("pair_ends").ravel()
    source, target = (constant(name).ravel() for name in ("arc_source", "arc_target"))
    if len(ends) != 2 * len(deletable) or len(source) != len(target):
        raise InputError("its lists of pairs and arcs have unequal lengths")
    fragile = ends[: len(deletable)] * nodes + ends[len(deletable) :]
    fixed = slice(len(fragile) * (1 + both_ways), len(source) - nodes)
    reversed_flow = not both_ways and not np.array_equal(source[: len(fragile)], ends[: len(fragile)])
    if reversed_flow:
        source, target = target, source
    kept = (source * nodes + target)[fixed][(source < target)[fixed] | (not both_ways)]
    powers = ([float(constant(f"{side}_power{n}").sum()) for n in numbers] for side in ("target", "source"))
    rules = list(map(Rule, *powers, [constant(f"loops{n}") for n in numbers]))
    return Topology(bits, np.sort(np.append(fragile[deletable], kept)), fragile, not both_ways, rules, reversed_flow)
