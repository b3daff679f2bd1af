"""What the native ONNX graphs for flips of features and of edges share."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from onnx import TensorProto

from gcnbench.core.arrays import Array
from gcnbench.core.onnx_graph import GraphBuilder, GraphIndex, matrix_of_entries

FLIPPED = "flipped"  # the tensor that is 1 where the input is above 0.5, and else 0


def add_flipped(builder: GraphBuilder) -> str:
    above = builder.add("Greater", ["flip", builder.constant("half", 0.5)], "above")
    return builder.add("Cast", [above], FLIPPED, to=TensorProto.FLOAT)


def read_ones(found: GraphIndex, features: str) -> Array:
    """Both graphs make their features by a scatter to the places of the clean ones, and a reshape."""
    flat = found.node(features, "Reshape", 2).input[0]
    return found.constant(found.node(flat, "ScatterElements", 3).input[1], TensorProto.INT64).ravel()


def bits_with(ones: Array, shape: Sequence[int]) -> sp.csr_array:
    nodes, features = shape
    node, feature = np.divmod(ones, max(features, 1))
    return matrix_of_entries(np.ones(len(ones), bool), node, feature, (nodes, features), "clean features")
