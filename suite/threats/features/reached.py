"""The rows of a receptive field that some sources reach, and the network's linear maps on those rows.

Flips at those sources change no other row, so a pass that computes changes can stay within them.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import ReceptiveField, reader_count
from gcnbench.threats.flat_network import BACKWARD, BACKWARD_SIZE, Capacity, Net, Operators


@by_reference
class ReachedRows(NamedTuple):
    """Rows, layer by layer, and the edges between them, term by term."""

    row_start: Array  # [layer]
    rows: Array
    edge_start: Array  # [term]; those on the features have no edges here
    below: Array  # [edge], the row that is read
    above: Array  # [edge], the row that reads it
    weight: Array  # [edge]
    member: Array  # [row], false between calls


def new_reached_rows(net: Net, operators: Operators, capacity: Capacity) -> ReachedRows:
    edges = np.count_nonzero(net.terms.source >= 0) * min(len(operators.source), capacity.rows**2)
    return ReachedRows(
        row_start=np.zeros(len(net.layers) + 1, np.int64),
        rows=np.empty(capacity.rows, np.int32),
        edge_start=np.zeros(len(net.terms) + 1, np.int64),
        below=np.empty(edges, np.int32),
        above=np.empty(edges, np.int32),
        weight=np.empty(edges),
        member=np.zeros(capacity.rows, bool),
    )


@inner
def reach_all(net: Net, field: ReceptiveField, reached: ReachedRows) -> None:
    """Make `reached` the whole receptive field."""
    for layer in range(len(field.base)):
        reached.row_start[layer] = field.base[layer]
    for row in range(field.base[-1]):
        reached.rows[row] = row
    at = 0
    for term in range(len(net.terms)):
        layer = net.terms[term].layer
        before = net.terms[term].source
        operator = net.terms[term].operator
        if before >= 0:
            for reader in range(reader_count(field, layer)):
                for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
                    reached.below[at] = field.base[before] + field.source[operator, edge]
                    reached.above[at] = field.base[layer] + reader
                    reached.weight[at] = field.weight[operator, edge]
                    at += 1
        reached.edge_start[term + 1] = at


@inlined
def _include(reached: ReachedRows, row: int, count: int) -> int:
    """Add a row to the `count` that are listed, unless it is among them. Returns the new count."""
    if reached.member[row]:
        return count
    reached.rows[count] = row
    reached.member[row] = True
    return count + 1


@kernel
def find_reached(net: Net, field: ReceptiveField, sources: Array, layers: int, reached: ReachedRows) -> None:
    """Make `reached` what `sources` reach in the first `layers` layers. The layer of the scores is never left empty."""
    rows = 0
    edges = 0
    for layer in range(layers):
        base = field.base[layer]
        readers = reader_count(field, layer)
        if layer == len(net.layers) - 1:
            rows = _include(reached, base, rows)
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            before = net.terms[term].source
            operator = net.terms[term].operator
            # What changes under a term: the sources' features, or the reached rows of an earlier layer.
            if before >= 0:
                changed = range(reached.row_start[before], reached.row_start[before + 1])
            else:
                changed = range(len(sources))
            for item in changed:
                source = reached.rows[item] - field.base[before] if before >= 0 else sources[item]
                for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                    if field.fan_reader[operator, edge] >= readers:
                        break
                    row = base + field.fan_reader[operator, edge]
                    rows = _include(reached, row, rows)
                    if before >= 0:
                        reached.below[edges] = reached.rows[item]
                        reached.above[edges] = row
                        reached.weight[edges] = field.fan_weight[operator, edge]
                        edges += 1
            reached.edge_start[term + 1] = edges
        reached.row_start[layer + 1] = rows
    for item in range(rows):
        reached.member[reached.rows[item]] = False


@inner
def clear_rows(layers: Array, reached: ReachedRows, count: int, values: Array) -> None:
    """In the first `count` layers."""
    for layer in range(count):
        for item in range(reached.row_start[layer], reached.row_start[layer + 1]):
            clear(values[reached.rows[item]], layers[layer].width)


@inner
def transfer(
    net: Net, reached: ReachedRows, term: int, form: int, inputs: Array, outputs: Array, scratch: Array
) -> None:
    """Add a term's image of `inputs` to `outputs`, or that of its transpose for a backward form of its weight.

    All three arrays are [row, neuron]. The weight is applied on the side of the term that has fewer rows.
    """
    matrix = net.weights[form, term]
    backward = form in (BACKWARD, BACKWARD_SIZE)
    if backward:
        from_layer = net.terms[term].layer
        to_layer = net.terms[term].source
        tails = reached.above
        heads = reached.below
    else:
        from_layer = net.terms[term].source
        to_layer = net.terms[term].layer
        tails = reached.below
        heads = reached.above
    from_rows = reached.rows[reached.row_start[from_layer] : reached.row_start[from_layer + 1]]
    to_rows = reached.rows[reached.row_start[to_layer] : reached.row_start[to_layer + 1]]
    from_width = net.layers[from_layer].width
    to_width = net.layers[to_layer].width
    if len(from_rows) < len(to_rows) or (backward and len(from_rows) == len(to_rows)):
        for row in from_rows:
            clear(scratch[row], to_width)
            add_product(inputs[row], from_width, matrix, to_width, scratch[row])
        for edge in range(reached.edge_start[term], reached.edge_start[term + 1]):
            add_scaled(reached.weight[edge], scratch[tails[edge]], to_width, outputs[heads[edge]])
    else:
        for row in to_rows:
            clear(scratch[row], from_width)
        for edge in range(reached.edge_start[term], reached.edge_start[term + 1]):
            add_scaled(reached.weight[edge], inputs[tails[edge]], from_width, scratch[heads[edge]])
        for row in to_rows:
            add_product(scratch[row], from_width, matrix, to_width, outputs[row])


@inner
def feed(net: Net, reached: ReachedRows, layer: int, form: int, inputs: Array, outputs: Array, scratch: Array) -> None:
    """`transfer` for every term that joins `layer` to an earlier one."""
    for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
        if net.terms[term].source >= 0:
            transfer(net, reached, term, form, inputs, outputs, scratch)


@inner
def inject(net: Net, field: ReceptiveField, source: int, move: Array, layers: int, values: Array) -> None:
    """Add to `values` what a source's `move` does directly to the first `layers` layers."""
    if layers == 0:
        return
    for term in range(net.layers[layers - 1].end_term):
        if net.terms[term].source < 0:
            layer = net.terms[term].layer
            operator = net.terms[term].operator
            part = move[net.terms[term].column :]
            for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                row = field.base[layer] + field.fan_reader[operator, edge]
                if row < field.base[layer + 1]:
                    add_scaled(field.fan_weight[operator, edge], part, net.layers[layer].width, values[row])


@inner
def collect(net: Net, field: ReceptiveField, source: int, values: Array, total: Array) -> None:
    """The transpose of `inject`: from coefficients on the rows to `total` [column], those on a source's move."""
    clear(total, net.entry.shape[1])
    for term in range(len(net.terms)):
        if net.terms[term].source < 0:
            layer = net.terms[term].layer
            operator = net.terms[term].operator
            part = total[net.terms[term].column :]
            for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                row = field.base[layer] + field.fan_reader[operator, edge]
                if row < field.base[layer + 1]:
                    add_scaled(field.fan_weight[operator, edge], values[row], net.layers[layer].width, part)
