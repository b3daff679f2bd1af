"""The part of a field that some sources reach. Flips at those sources change nothing else, so a pass can stay in it."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import Field
from gcnbench.threats.flat_network import Capacity, Net, Operators

BELOW, ABOVE = 0, 1  # an edge's two ends


@by_reference
class Cone(NamedTuple):
    row_start: Array  # [layer]
    rows: Array
    edge_start: Array  # [term]; those on the features have no edges here
    ends: Array  # [end, edge], as rows
    weight: Array  # [edge]
    member: Array  # [row], false between calls


def new_cone(net: Net, edges: Operators, capacity: Capacity) -> Cone:
    count = np.count_nonzero(net.terms.source >= 0) * min(len(edges.source), capacity.rows**2)
    starts = (np.zeros(len(table) + 1, np.int64) for table in (net.layers, net.terms))
    rows, ends = np.empty(capacity.rows, np.int32), np.empty((2, count), np.int32)
    return Cone(next(starts), rows, next(starts), ends, np.empty(count), np.zeros(capacity.rows, bool))


@inner
def cover(net: Net, field: Field, cone: Cone) -> None:
    """Make `cone` the whole field."""
    for layer in range(len(field.base)):
        cone.row_start[layer] = field.base[layer]
    for row in range(field.base[-1]):
        cone.rows[row] = row
    at = 0
    for term in range(len(net.terms)):
        layer, before, operator = net.terms[term].layer, net.terms[term].source, net.terms[term].operator
        for reader in range(field.base[layer + 1] - field.base[layer] if before >= 0 else 0):
            for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
                cone.ends[BELOW, at] = field.base[before] + field.source[operator, edge]
                cone.ends[ABOVE, at], cone.weight[at] = field.base[layer] + reader, field.weight[operator, edge]
                at += 1
        cone.edge_start[term + 1] = at


@kernel
def spread(net: Net, field: Field, sources: Array, layers: int, cone: Cone) -> None:
    """Make `cone` what `sources` reach in the first `layers` layers. The layer of the scores is never left empty."""
    count, at = 0, 0
    for layer in range(layers):
        base, readers = field.base[layer], field.base[layer + 1] - field.base[layer]
        if layer == len(net.layers) - 1:
            cone.rows[count], cone.member[base] = base, True
            count += 1
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            before, operator = net.terms[term].source, net.terms[term].operator
            for item in (
                range(cone.row_start[before], cone.row_start[before + 1]) if before >= 0 else range(len(sources))
            ):
                source = cone.rows[item] - field.base[before] if before >= 0 else sources[item]
                for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                    if field.fan_reader[operator, edge] >= readers:
                        break
                    row = base + field.fan_reader[operator, edge]
                    if not cone.member[row]:
                        cone.rows[count], cone.member[row] = row, True
                        count += 1
                    if before >= 0:
                        cone.ends[BELOW, at], cone.ends[ABOVE, at] = cone.rows[item], row
                        cone.weight[at] = field.fan_weight[operator, edge]
                        at += 1
            cone.edge_start[term + 1] = at
        cone.row_start[layer + 1] = count
    for item in range(count):
        cone.member[cone.rows[item]] = False


@inner
def clear_rows(layers: Array, cone: Cone, count: int, values: Array) -> None:
    """In the first `count` layers."""
    for layer in range(count):
        for item in range(cone.row_start[layer], cone.row_start[layer + 1]):
            clear(values[cone.rows[item]], layers[layer].width)


@inner
def transfer(net: Net, cone: Cone, term: int, form: int, inputs: Array, outputs: Array, scratch: Array) -> None:
    """Add a term's image of `inputs` to `outputs`, or that of its transpose for a BACKWARD form of its weight.

    All three arrays are [row, neuron]. The weight is applied on the side of the term that has fewer rows.
    """
    backward, matrix = form & 1, net.weights[form, term]
    start, end = (
        (net.terms[term].layer, net.terms[term].source) if backward else (net.terms[term].source, net.terms[term].layer)
    )
    firsts = cone.rows[cone.row_start[start] : cone.row_start[start + 1]]
    lasts = cone.rows[cone.row_start[end] : cone.row_start[end + 1]]
    wide, width, tails, heads = (
        net.layers[start].width,
        net.layers[end].width,
        cone.ends[backward],
        cone.ends[1 - backward],
    )
    if len(firsts) < len(lasts) + backward:
        for row in firsts:
            clear(scratch[row], width)
            add_product(inputs[row], wide, matrix, width, scratch[row])
        for edge in range(cone.edge_start[term], cone.edge_start[term + 1]):
            add_scaled(cone.weight[edge], scratch[tails[edge]], width, outputs[heads[edge]])
    else:
        for row in lasts:
            clear(scratch[row], wide)
        for edge in range(cone.edge_start[term], cone.edge_start[term + 1]):
            add_scaled(cone.weight[edge], inputs[tails[edge]], wide, scratch[heads[edge]])
        for row in lasts:
            add_product(scratch[row], wide, matrix, width, outputs[row])


@inner
def feed(net: Net, cone: Cone, layer: int, form: int, inputs: Array, outputs: Array, scratch: Array) -> None:
    """`transfer` for every term that joins `layer` to an earlier one."""
    for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
        if net.terms[term].source >= 0:
            transfer(net, cone, term, form, inputs, outputs, scratch)


@inner
def inject(net: Net, field: Field, source: int, factor: float, move: Array, layers: int, values: Array) -> None:
    """Add to the first `layers` layers what it does to them directly if a source's entry moves by `factor * move`."""
    for term in range(net.layers[layers - 1].end_term if layers else 0):
        if net.terms[term].source < 0:
            layer, operator, part = (
                net.terms[term].layer,
                net.terms[term].operator,
                move[net.terms[term].column :],
            )
            for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                row = field.base[layer] + field.fan_reader[operator, edge]
                if row < field.base[layer + 1]:
                    add_scaled(factor * field.fan_weight[operator, edge], part, net.layers[layer].width, values[row])


@inner
def collect(net: Net, field: Field, source: int, values: Array, total: Array) -> None:
    """The transpose of `inject`: from coefficients on the rows to `total` [column], those on a source's entry."""
    clear(total, net.entry.shape[1])
    for term in range(len(net.terms)):
        if net.terms[term].source < 0:
            layer, operator, part = (
                net.terms[term].layer,
                net.terms[term].operator,
                total[net.terms[term].column :],
            )
            for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                row = field.base[layer] + field.fan_reader[operator, edge]
                if row < field.base[layer + 1]:
                    add_scaled(field.fan_weight[operator, edge], values[row], net.layers[layer].width, part)
