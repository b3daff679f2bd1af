"""Models from plain arrays."""

import logging
from collections.abc import Sequence
from typing import Any

import scipy.sparse as sp

from gcnbench.core.arrays import plain_array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import as_blocks, make_layers
from gcnbench.core.model import Model
from gcnbench.core.network import Network
from gcnbench.instances.importing.summary import present
from gcnbench.instances.prepare import Choices, prepare


def from_arrays(
    adjacency: Any,
    features: Any,
    weights: Sequence[Any],
    biases: Sequence[Any],
    *,
    convolve: Sequence[bool] | None = None,
    direction: str | None = None,
    edge_weights: str | None = None,
    duplicates: str | None = None,
    self_loops: str | None = None,
    binarise_above: float | None = None,
    row_normalised: bool = False,
    keep_values: bool = False,
) -> Model:
    """A GCN from a raw adjacency matrix, which gets self-loops and the symmetric normalisation here.

    The matrices may be dense or sparse, `adjacency[i, j]` is an edge from i to j, and `weights` are [in, out].
    Directed edges and edge weights are refused unless their option says what to do.
    With `row_normalised`, or features that show it, the network reads bits divided by their number. Other real values
    are kept as they are, and with `keep_values` those too.
    """
    if convolve is None:
        convolve = [True] * len(weights)
    if not len(weights) == len(biases) == len(convolve):
        raise InputError(f"got {len(weights)} weights, {len(biases)} biases and {len(convolve)} layer kinds")
    try:
        edges = sp.coo_array(plain_array(adjacency))
    except (TypeError, ValueError) as error:
        raise InputError(f"the adjacency is not a matrix of numbers ({error})") from None
    choices = Choices(
        direction=direction,
        edge_weights=edge_weights,
        duplicates=duplicates,
        self_loops=self_loops,
        binarise_above=binarise_above,
        keep_values=keep_values,
    )
    dataset = prepare(edges.T, features, choices, required=("direction", "edge_weights"), binarise=False)
    for note in dataset.notes:
        logging.getLogger("gcnbench").warning(note)
    blocks = as_blocks(make_layers(list(zip(weights, biases, convolve, strict=True))))
    network = Network(blocks, row_normalised=row_normalised or dataset.came_normalised)
    return present(dataset.model_of(network))
