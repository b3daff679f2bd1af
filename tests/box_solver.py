"""A small solver for the box form, which sees only the ONNX and the VNN-LIB file."""

import re

import numpy as np
import onnx
from onnx import numpy_helper
from scipy.optimize import Bounds, LinearConstraint, milp


def read_chain(path):
    """(weight, bias) for each layer. It insists on MatMul, Add, Relu, ..., MatMul, Add, each on the one before."""
    graph = onnx.load(path).graph
    constants = {tensor.name: numpy_helper.to_array(tensor).astype(float) for tensor in graph.initializer}
    assert [node.op_type for node in graph.node] == (["MatMul", "Add", "Relu"] * len(graph.node))[: len(graph.node)]
    assert [node.input[0] for node in graph.node] == ["X", *(node.output[0] for node in graph.node[:-1])]
    values = [constants[node.input[1]] for node in graph.node if node.op_type != "Relu"]
    return list(zip(values[::2], values[1::2], strict=True))


def read_box(path):
    """The lower and upper ends, and the (rival, label) pairs."""
    text = re.sub(r"\[0,(\d+)\]", r"_\1", path.read_text())
    low, high = (np.array(re.findall(rf"\(assert \({sign} X_\d+ (\S+)\)\)", text), float) for sign in (">=", "<="))
    return low, high, [tuple(map(int, pair)) for pair in re.findall(r"\(>= Y_(\d+) Y_(\d+)\)", text)]


def run_chain(layers, values):
    for weight, bias in layers[:-1]:
        values = np.maximum(values @ weight + bias, 0)
    return values @ layers[-1][0] + layers[-1][1]


def least_margin(onnx_path, vnnlib_path):
    """Over the whole box, with a point that attains it."""
    layers, (low, high, cases) = read_chain(onnx_path), read_box(vnnlib_path)
    inputs = len(low)
    count = inputs + 2 * sum(len(bias) for _, bias in layers[:-1])
    every, start = np.eye(count), inputs
    values, lows, highs, whole, rules = every[:inputs], [low], [high], [np.zeros(inputs)], []
    for weight, bias in layers[:-1]:
        centre, radius = (low + high) / 2 @ weight + bias, (high - low) / 2 @ abs(weight)
        low, high, width = centre - radius, centre + radius, len(bias)
        before, values, on = weight.T @ values, every[start : start + width], every[start + width : start + 2 * width]
        rules.append(LinearConstraint(values - before, bias, np.inf))
        rules.append(LinearConstraint(values - before - low[:, None] * on, -np.inf, bias - low))
        rules.append(LinearConstraint(values - high[:, None] * on, -np.inf, 0))
        lows += [np.zeros(width), 1.0 * (low >= 0)]
        highs += [np.maximum(high, 0), 1.0 * ((high > 0) | (low >= 0))]
        whole += [np.zeros(width), np.ones(width)]
        low, high, start = np.maximum(low, 0), np.maximum(high, 0), start + 2 * width
    weight, bias = layers[-1]
    found = []
    for rival, label in cases:
        result = milp(
            (weight[:, label] - weight[:, rival]) @ values,
            constraints=rules,
            integrality=np.concatenate(whole),
            bounds=Bounds(np.concatenate(lows), np.concatenate(highs)),
            options={"mip_rel_gap": 0, "presolve": False},
        )
        found.append((result.fun + bias[label] - bias[rival], result.x[:inputs]))
    return min(found, key=lambda pair: pair[0])
