import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from onnx import helper, numpy_helper

import gcnbench
from gcnbench import InputError
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.verifiers.features.reference import Dense, DenseBlock, DenseTerm
from support import awkward_model, plain_model, seeds


@settings(max_examples=50)
@given(seeds)
def test_onnxruntime_agrees_with_torch_on_perturbed_inputs(seed):
    model = awkward_model(seed) if seed % 5 else plain_model(seed, 30, 20, (8, 6, 3), [True, False, True])
    content = to_onnx(model)
    onnx.checker.check_model(onnx.load_from_string(content), full_check=True)
    assert from_onnx(content).digest == model.digest
    clean = model.graph.features.toarray()
    values = np.random.default_rng(seed).choice(np.float32([-3, 0, 0, 0.5, 0.51, 1, 7]), clean.shape)
    score, used = onnxruntime.InferenceSession(content).run(None, {"flip": values})
    flips = values > 0.5

    def torch_scores(convert):
        mixings = dict(enumerate(torch.tensor(operator.toarray()) for operator in model.graph.operators))
        mixings[None], blocks = torch.eye(len(clean)).double(), []
        for block in model.blocks:
            terms = [DenseTerm(t.source, mixings[t.operator], convert(torch.tensor(t.weight))) for t in block.terms]
            blocks.append(DenseBlock(terms, convert(torch.tensor(block.bias)), block.relu))
        return Dense(None, model.graph.row_normalised, blocks).values(torch.tensor(clean ^ flips).double())[-1].numpy()

    expected, size = torch_scores(torch.clone), torch_scores(torch.abs).max()
    np.testing.assert_allclose(score, expected, rtol=0, atol=2e-6 * size)
    np.testing.assert_allclose(model.scores(np.argwhere(flips)), expected, rtol=0, atol=1e-13 * size)
    assert used.tolist() == [(flips & (clean == 0)).sum(), (flips & (clean == 1)).sum(), flips.sum(axis=1).max()]


def node(proto, name):
    return next(item for item in proto.graph.node if item.name == name)


def constant(proto, name):
    return next(item for item in proto.graph.initializer if item.name == name)


def change(proto, name, function):
    constant(proto, name).CopyFrom(
        numpy_helper.from_array(function(numpy_helper.to_array(constant(proto, name))), name)
    )


def make_external(proto):
    constant(proto, "W0").data_location = onnx.TensorProto.EXTERNAL
    constant(proto, "W0").external_data.add(key="location", value="../outside.bin")


def grow_input(proto):
    proto.graph.input[0].type.tensor_type.shape.dim[0].dim_value = 10**12


@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (lambda p: setattr(node(p, "relu1"), "op_type", "Sigmoid"), "Sigmoid"),
        (lambda p: setattr(node(p, "peak"), "op_type", "ReduceMin"), "ReduceMin"),
        (lambda p: setattr(node(p, "relu1"), "domain", "custom"), "relu1"),
        (lambda p: node(p, "used").input.reverse(), "stands where"),
        (lambda p: node(p, "sum0").attribute.pop(), "attributes"),
        (
            lambda p: node(p, "zeros0").attribute.append(helper.make_attribute("value", constant(p, "one"))),
            "attributes",
        ),
        (lambda p: p.graph.node.append(helper.make_node("Tanh", ["flip"], ["spare"])), "Tanh"),
        (lambda p: change(p, "half", lambda x: x / 2), "'half'"),
        (lambda p: change(p, "W1", lambda x: x * np.float32("nan")), "layer 1: the weight has a NaN"),
        (lambda p: change(p, "W1", lambda x: x[1:]), "layer 1 takes 5 inputs"),
        (lambda p: change(p, "ones", lambda x: x * 0), "twice"),
        (lambda p: change(p, "edge_source", lambda x: x - 1), "out of range"),
        (lambda p: change(p, "edge_weight", lambda x: -x), "negative"),
        (lambda p: constant(p, "W0").dims.append(10**9), "do not fill"),
        (lambda p: p.graph.initializer.append(constant(p, "W0")), "defined twice"),
        (lambda p: setattr(p.opset_import[0], "version", 11), "opset"),
        (make_external, "external data"),
        (grow_input, "limit"),
    ],
)
def test_any_other_graph_is_refused_by_name(tamper, message):
    proto = onnx.load_from_string(to_onnx(plain_model(0)))
    tamper(proto)
    with pytest.raises(InputError, match=message):
        from_onnx(proto.SerializeToString())


def test_names_and_metadata_carry_no_meaning():
    model = plain_model(0)
    proto = onnx.compose.add_prefix(onnx.load_from_string(to_onnx(model)), "other/")
    proto.producer_name = "someone"
    assert from_onnx(proto.SerializeToString()).digest == model.digest


def test_every_truncation_is_refused(tmp_path):
    content = to_onnx(plain_model(0))
    for size in range(0, len(content), 37):
        (tmp_path / "cut.onnx").write_bytes(content[:size])
        with pytest.raises(InputError, match=r"cut\.onnx"):
            gcnbench.load_model(tmp_path / "cut.onnx")
