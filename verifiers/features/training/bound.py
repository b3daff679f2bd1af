"""The margin bound as a differentiable function of the weights.

The kernels choose the flips, without gradient, and torch evaluates the bound on just those. That has the value and
the gradient of the top-k sums over all flips.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.layers import make_layers
from gcnbench.core.model import Model
from gcnbench.core.outcome import segments
from gcnbench.core.property import Properties
from gcnbench.core.targets import checked_nodes
from gcnbench.jit.readiness import compile_notice
from gcnbench.threats.features.torch_field import TorchField
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.kernels.choose import Chosen, choose, new_chosen
from gcnbench.verifiers.features.kernels.extremes import BoxRule, Extremes
from gcnbench.verifiers.features.kernels.jensen import new_tuning
from gcnbench.verifiers.features.kernels.relax import PARALLEL


class _TorchLines(NamedTuple):
    """`low * y <= relu(y) <= up * y + shift`, all [row, neuron]."""

    low: Tensor
    up: Tensor
    shift: Tensor


class _Coefficients(NamedTuple):
    """The margins' coefficients on one layer's outputs. An *entry* is a row with a node of the batch that reads it."""

    owner: Array  # [entry], the node's place in the batch; entries are sorted by this, and then by row
    row: Array  # [entry]
    weight: Tensor  # [entry, rival, neuron]


class _FlipEffects(NamedTuple):
    """Every way that a chosen flip reaches an entry of the first layer."""

    entry: Array
    rival: Array  # for whose bound the flip was chosen
    feature: Array
    scale: Array  # the weight of the edge, with the flip's sign
    share: Array  # in Jensen's bound


def snapshot(
    graph: Graph, weights: Sequence[Tensor], biases: Sequence[Tensor], convolve: Sequence[bool] | None = None
) -> Model:
    kinds = [True] * len(weights) if convolve is None else convolve
    arrays = [[tensor.detach().cpu().numpy() for tensor in tensors] for tensors in (weights, biases)]
    return Model(graph, make_layers(list(zip(*arrays, kinds, strict=True))))


def margin_bounds(
    graph: Graph,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    nodes: ArrayLike,
    labels: ArrayLike,
    budget: Budget,
    *,
    method: str = "poly",
    slope: float = 0.0,
    convolve: Sequence[bool] | None = None,
    fixed_lines: bool = False,
) -> Tensor:
    """Lower bounds [nodes, classes - 1] on each label's lead over the other classes, in class order.

    `weights` are [in, out]. `method` is `poly` (Poly-Max, with `slope` in place of the lower slope 0), `dual` or
    `jensen`. With `fixed_lines`, no gradient flows through the lines that bound each ReLU. The rounding error is not
    taken off: use `verify` for a verdict.
    """
    if method not in ("poly", "dual", "jensen") or not 0 <= slope <= 1:
        raise InputError(f"the method must be poly, dual or jensen and the slope within 0..1, not {method}, {slope}")
    if graph.row_normalised:
        raise InputError("the differentiable bounds are for plain features, and this graph's are row-normalised")
    if graph.topology or budget.perturb != "features":
        raise InputError("the differentiable bounds are for flips of features, not of edges")
    model = snapshot(graph, weights, biases, convolve)
    node = checked_nodes(graph.node_count, nodes)
    label = torch.as_tensor(labels).cpu().numpy().astype(np.int64)
    if not len(node) or label.shape != node.shape or ((label < 0) | (label >= model.class_count)).any():
        raise InputError(f"give at least one node, and for each a label from 0 to {model.class_count - 1}")
    lower_slope = slope if method == "poly" else PARALLEL
    with compile_notice():
        rule = BoxRule(topk=method != "poly", tight=False)
        group = Group.of(model, Properties.grid(model, node, label, [budget]), rule, threads=1, record=True)
        space = group.new_workspace()
        tuning = new_tuning(group.job, group.capacity, space) if method == "jensen" else None
        chosen = new_chosen(group.job)
        choose(group.job, lower_slope, space, tuning, chosen)

    torch_field = TorchField(graph, group.job.net, group.job.joint.field, weights[0])
    clean = torch.addmm(biases[0], torch_field.features(0), weights[0])
    with torch.set_grad_enabled(torch.is_grad_enabled() and not fixed_lines):
        lines = _relax_layers(torch_field, group.extremes, clean, weights, biases, lower_slope)
    rivals = np.nonzero(group.job.rivals)[1].reshape(len(node), -1)
    classes = np.eye(model.class_count)
    margins = torch_field.real(classes[label][:, None] - classes[rivals])
    at_scores = _Coefficients(owner=np.arange(len(node)), row=torch_field.rows_of(node), weight=margins)
    constant, first = _back_substitute(torch_field, at_scores, lines, weights, biases)
    effects = _flip_effects(torch_field, chosen, rivals, first)
    return _add_first_layer(
        torch_field, constant, first, lines[0], clean, weights[0], effects, jensen=method == "jensen"
    )


def _relax(lower: Tensor, upper: Tensor, lower_slope: float) -> _TorchLines:
    # A width under the floor belongs to a neuron that weight decay has killed; dividing by it would overflow.
    unstable = (lower < 0) & (upper > 0) & (upper - lower > torch.finfo(lower.dtype).tiny ** 0.25)
    chord = upper / torch.where(unstable, upper - lower, 1)
    up = torch.where(unstable, chord, (upper > -lower) | (lower >= 0))
    low = up
    if lower_slope != PARALLEL:
        by_area = torch.where(upper >= -lower, 1, lower_slope)
        low = torch.where(unstable, by_area, up)
    return _TorchLines(low, up, shift=torch.where(unstable, -up * lower, 0))


def _relax_layers(
    torch_field: TorchField,
    extremes: Extremes,
    clean: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    lower_slope: float,
) -> list[_TorchLines]:
    """The first layer's boxes come from the flips behind its extremes, and the others' by interval arithmetic."""
    if len(weights) == 1:  # no ReLU
        return [_TorchLines(torch.ones_like(clean), torch.ones_like(clean), torch.zeros_like(clean))]
    picked = weights[0].T.contiguous().gather(1, torch_field.indices(extremes.feature).flatten(1))
    moves = (picked.view(extremes.feature.shape) * torch_field.real(extremes.scale)).sum(-1)  # [neuron, side, row]
    fall, rise = moves.permute(1, 2, 0)
    lower = clean - fall
    upper = clean + rise
    lines = [_relax(lower, upper, lower_slope)]
    for layer in range(1, len(weights) - 1):
        lower = torch_field.aggregate(layer, lower.relu())
        upper = torch_field.aggregate(layer, upper.relu())
        centre = (upper + lower) / 2 @ weights[layer] + biases[layer]
        radius = (upper - lower) / 2 @ weights[layer].abs()
        lower = centre - radius
        upper = centre + radius
        lines.append(_relax(lower, upper, lower_slope))
    return lines


def _back_substitute(
    torch_field: TorchField,
    at_scores: _Coefficients,
    lines: Sequence[_TorchLines],
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
) -> tuple[Tensor, _Coefficients]:
    """Down to the first layer's outputs. Returns the constant [node, rival], and the coefficients there."""
    owner, row, weight = at_scores
    nodes = torch_field.graph.node_count
    constant = weight.new_zeros(weight.shape[:2])
    for layer in range(len(weights) - 1, 0, -1):
        if layer < len(weights) - 1:
            low, up, shift = (line[torch_field.indices(row), None] for line in lines[layer])
            constant = constant.index_add(0, torch_field.indices(owner), (weight.clamp(max=0) * shift).sum(-1))
            weight = weight * torch.where(weight > 0, low, up)
        constant = constant.index_add(0, torch_field.indices(owner), weight @ biases[layer])
        entry, source, scale = torch_field.edges(layer, row)
        keys, merged = np.unique(owner[entry] * nodes + source, return_inverse=True)
        messages = (weight @ weights[layer].T).index_select(0, torch_field.indices(entry)) * torch_field.real(scale)[
            :, None, None
        ]
        weight = messages.new_zeros(len(keys), *messages.shape[1:]).index_add(0, torch_field.indices(merged), messages)
        owner, row = np.divmod(keys, nodes)
    return constant, _Coefficients(owner, row, weight)


def _flip_effects(torch_field: TorchField, chosen: Chosen, rivals: Array, first: _Coefficients) -> _FlipEffects:
    field = torch_field.field
    nodes = torch_field.graph.node_count
    operator = torch_field.net.terms[0].operator
    owner, rival, at = np.nonzero(np.take_along_axis(chosen.sign, rivals[:, :, None], axis=1))
    flips = owner, rivals[owner, rival], at

    # Every edge out of a flip's source,
    start = field.fan_start[operator, chosen.source[flips]]
    degree = field.fan_start[operator, chosen.source[flips] + 1] - start
    edge = segments(start, degree)
    flip = np.repeat(np.arange(len(degree)), degree)

    # if it ends at an entry of the flip's own node of the batch.
    keys = np.append(first.owner * nodes + first.row, np.iinfo(np.int64).max)
    wanted = owner[flip] * nodes + field.fan_reader[operator, edge]
    entry = np.searchsorted(keys, wanted)
    found = keys[entry] == wanted
    entry = entry[found]
    flip = flip[found]
    weight = field.fan_weight[operator, edge[found]]

    floor = chosen.floor[first.row[entry]]
    return _FlipEffects(
        entry=entry,
        rival=rival[flip],
        feature=chosen.feature[flips][flip],
        scale=chosen.sign[flips][flip] * weight,
        share=np.where(floor > 0, np.maximum(weight, floor), 1) / chosen.mass[first.row[entry]],
    )


def _add_first_layer(
    torch_field: TorchField,
    constant: Tensor,
    first: _Coefficients,
    lines: _TorchLines,
    clean: Tensor,
    entry_weights: Tensor,
    effects: _FlipEffects,
    jensen: bool,
) -> Tensor:
    """The bounds: `constant`, the first layer's part without flips, and the chosen flips' scores.

    With `jensen`, the unstable ReLUs that the margin falls with take Jensen's bound in place of the chord.
    """
    rivals = constant.shape[1]
    low, up, shift, z = (values.index_select(0, torch_field.indices(first.row))[:, None] for values in (*lines, clean))
    on_lines = first.weight
    if jensen:
        on_jensen = first.weight * ((first.weight < 0) & (shift > 0))
        on_lines = first.weight - on_jensen
    slope = on_lines * torch.where(on_lines > 0, low, up)
    unflipped = slope * z + on_lines.clamp(max=0) * shift

    entry_and_rival = torch_field.indices(effects.entry * rivals + effects.rival)
    effect = (
        entry_weights.index_select(0, torch_field.indices(effects.feature)) * torch_field.real(effects.scale)[:, None]
    )
    change = slope.flatten(0, 1).index_select(0, entry_and_rival) * effect
    if jensen:
        unflipped = unflipped + on_jensen * z.relu()
        own_z = z[:, 0].index_select(0, torch_field.indices(effects.entry)) * torch_field.real(effects.share)[:, None]
        jensen_term = (own_z + effect).relu() - own_z.relu()
        change = change + on_jensen.flatten(0, 1).index_select(0, entry_and_rival) * jensen_term

    bounds = constant.index_add(0, torch_field.indices(first.owner), unflipped.sum(-1))
    owner_and_rival = torch_field.indices(first.owner[effects.entry] * rivals + effects.rival)
    return bounds.flatten().index_add(0, owner_and_rival, change.sum(-1)).view_as(bounds)
