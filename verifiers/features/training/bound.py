"""The margin bound as a differentiable function of the weights.

The kernels choose the flips, without gradient, and torch evaluates the bound on just those. That has the value and
the gradient of the top-k sums over all flips.
"""

from collections.abc import Sequence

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
from gcnbench.core.property import Properties, checked_nodes
from gcnbench.jit.readiness import compile_notice
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.kernels.choose import Chosen, choose, new_chosen
from gcnbench.verifiers.features.kernels.extremes import Rule
from gcnbench.verifiers.features.kernels.jensen import new_tuning
from gcnbench.verifiers.features.kernels.relax import PARALLEL
from gcnbench.verifiers.features.training.patch import Patch

Lines = tuple[Tensor, Tensor, Tensor]  # lower slope, upper slope, upper intercept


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
    `jensen`. With `fixed_lines`, no gradient flows through the lines that bound each ReLU. No allowance is made for
    rounding: use `verify` for a verdict.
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
    flat = slope if method == "poly" else PARALLEL
    with compile_notice():
        rule = Rule(topk=method != "poly", tight=False)
        group = Group.of(model, Properties.grid(model, node, label, [budget]), rule, 1, record=True)
        space, chosen = group.new_workspace(), new_chosen(group.job)
        tuning = new_tuning(group.job, group.capacity, space) if method == "jensen" else None
        choose(group.job, flat, space, tuning, chosen)

    patch = Patch(graph, group.job.net, group.job.region.field, weights[0])
    clean = torch.addmm(biases[0], patch.features(0), weights[0])
    with torch.set_grad_enabled(torch.is_grad_enabled() and not fixed_lines):
        lines = _relax_layers(patch, group, clean, weights, biases, flat)
    rivals = np.nonzero(group.job.rivals)[1].reshape(len(node), -1)
    classes = np.eye(model.class_count)
    weight = patch.real(classes[label][:, None] - classes[rivals])

    # Back-substitute over entries: (node of the batch, row of the patch), with a coefficient per rival and neuron.
    owner, row = np.arange(len(node)), patch.rows_of(node)
    bounds = weight.new_zeros(rivals.shape)
    for layer in range(len(weights) - 1, 0, -1):
        if layer < len(weights) - 1:
            low, up, shift = (line[patch.whole(row), None] for line in lines[layer])
            bounds = bounds.index_add(0, patch.whole(owner), (weight.clamp(max=0) * shift).sum(-1))
            weight = weight * torch.where(weight > 0, low, up)
        bounds = bounds.index_add(0, patch.whole(owner), weight @ biases[layer])
        entry, source, scale = patch.edges(layer, row)
        keys, merged = np.unique(owner[entry] * graph.node_count + source, return_inverse=True)
        messages = (weight @ weights[layer].T).index_select(0, patch.whole(entry)) * patch.real(scale)[:, None, None]
        weight = messages.new_zeros(len(keys), *messages.shape[1:]).index_add(0, patch.whole(merged), messages)
        owner, row = np.divmod(keys, graph.node_count)

    low, up, shift, z = (values.index_select(0, patch.whole(row))[:, None] for values in (*lines[0], clean))
    kink = weight * ((weight < 0) & (shift > 0)) if method == "jensen" else None
    straight = weight if kink is None else weight - kink
    linear = straight * torch.where(straight > 0, low, up)
    at_rest = linear * z + straight.clamp(max=0) * shift
    bounds = bounds.index_add(0, patch.whole(owner), (at_rest if kink is None else at_rest + kink * z.relu()).sum(-1))

    entry, rival, feature, scale, share = _hits(patch, chosen, rivals, owner, row)
    slot = patch.whole(entry * rivals.shape[1] + rival)
    move = weights[0].index_select(0, patch.whole(feature)) * patch.real(scale)[:, None]
    change = linear.flatten(0, 1).index_select(0, slot) * move
    if kink is not None:
        knee = z[:, 0].index_select(0, patch.whole(entry)) * patch.real(share)[:, None]
        change = change + kink.flatten(0, 1).index_select(0, slot) * ((knee + move).relu() - knee.relu())
    pair = patch.whole(owner[entry] * rivals.shape[1] + rival)
    return bounds.flatten().index_add(0, pair, change.sum(-1)).view_as(bounds)


def _relax_layers(
    patch: Patch, group: Group, clean: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor], flat: float
) -> list[Lines]:
    if len(weights) == 1:
        return [(torch.ones_like(clean), torch.ones_like(clean), torch.zeros_like(clean))]
    _, feature, scale = group.extremes
    picked = weights[0].T.contiguous().gather(1, patch.whole(feature).flatten(1))
    fall, rise = (picked.view(feature.shape) * patch.real(scale)).sum(-1).permute(1, 2, 0)
    lower, upper = clean - fall, clean + rise
    lines = [_relax(lower, upper, flat)]
    for layer in range(1, len(weights) - 1):
        lower, upper = patch.aggregate(layer, lower.relu()), patch.aggregate(layer, upper.relu())
        centre, radius = (
            (upper + lower) / 2 @ weights[layer] + biases[layer],
            (upper - lower) / 2 @ weights[layer].abs(),
        )
        lower, upper = centre - radius, centre + radius
        lines.append(_relax(lower, upper, flat))
    return lines


def _relax(lower: Tensor, upper: Tensor, flat: float) -> Lines:
    # A width under the floor belongs to a neuron that weight decay has killed; dividing by it would overflow.
    unstable = (lower < 0) & (upper > 0) & (upper - lower > torch.finfo(lower.dtype).tiny ** 0.25)
    up = torch.where(unstable, upper / torch.where(unstable, upper - lower, 1), (upper > -lower) | (lower >= 0))
    low = up if flat == PARALLEL else torch.where(unstable, torch.where(upper >= -lower, 1, flat), up)
    return low, up, torch.where(unstable, -up * lower, 0)


def _hits(patch: Patch, chosen: Chosen, rivals: Array, owner: Array, row: Array) -> tuple[Array, ...]:
    """Every way that a chosen flip reaches an entry: entry, rival, feature, signed edge weight, and share."""
    picks = (np.take_along_axis(array, rivals[:, :, None], 1) for array in (chosen.source, chosen.feature, chosen.sign))
    source, feature, sign = picks
    made = np.nonzero(sign)
    field, nodes = patch.field, patch.graph.node_count
    start, readers, weights = field.fan_start[0], field.fan_reader[0], field.fan_weight[0]  # the first layer's operator
    fan = start[source[made] + 1] - start[source[made]]
    edge, flip = segments(start[source[made]], fan), np.repeat(np.arange(len(fan)), fan)
    keys, wanted = np.append(owner * nodes + row, np.iinfo(np.int64).max), made[0][flip] * nodes + readers[edge]
    entry = np.searchsorted(keys, wanted)
    found = keys[entry] == wanted
    entry, flip, weight = entry[found], flip[found], weights[edge[found]]
    floor = chosen.floor[row[entry]]
    share = np.where(floor > 0, np.maximum(weight, floor), 1) / chosen.mass[row[entry]]
    return entry, made[1][flip], feature[made][flip], sign[made][flip] * weight, share
