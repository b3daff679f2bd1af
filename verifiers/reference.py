"""The bounds as the paper's equations state them: dense torch, on any device, differentiable and slow.

It shares no code with the kernels, which the tests and benchmarks check against it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gcnbench.core.model import Model
from gcnbench.core.property import Budget


@dataclass(frozen=True)
class Dense:
    adjacency: Tensor
    features: Tensor
    weights: Sequence[Tensor]
    biases: Sequence[Tensor]
    convolve: Sequence[bool]

    @classmethod
    def around(cls, model: Model, node: int, dtype: torch.dtype = torch.float64, device: str = "cpu") -> "Dense":
        """The subgraph that `node` sees, with `node` itself first."""
        nodes = [node]
        for _ in range(model.hops):
            nodes = list(dict.fromkeys(nodes + model.graph.adjacency[nodes].indices.tolist()))

        def tensor(values: object) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        return cls(
            tensor(model.graph.adjacency[nodes][:, nodes].toarray()),
            tensor(model.graph.features[nodes].toarray()),
            [tensor(layer.weight) for layer in model.layers],
            [tensor(layer.bias) for layer in model.layers],
            [layer.convolve for layer in model.layers],
        )

    def mixing(self, layer: int) -> Tensor:
        return self.adjacency if self.convolve[layer] else torch.eye(len(self.adjacency)).to(self.adjacency)

    def scores(self, features: Tensor) -> Tensor:
        hidden = features
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = self.mixing(layer) @ ((hidden.relu() if layer else hidden) @ weight) + bias
        return hidden

    def directions(self, budget: Budget) -> Tensor:
        """The paper's P: +1 where a flip adds, -1 where it deletes, and 0 where it is not allowed."""
        return (1 - self.features) * (budget.flips != "delete") - self.features * (budget.flips != "add")


def _top(values: Tensor, count: int) -> Tensor:
    return values.topk(min(count, values.shape[-1])).values


def _local(net: Dense, budget: Budget) -> int:
    return net.features.shape[1] if budget.local is None else min(budget.local, net.features.shape[1])


def intervals(net: Dense, budget: Budget, topk: bool) -> list[tuple[Tensor, Tensor]]:
    """Lower and upper bounds [nodes, neurons] on every layer, before its ReLU."""
    mixing, local = net.mixing(0), _local(net, budget)
    change = net.directions(budget) * net.weights[0].T[:, None, :]  # [neuron, node, feature]

    def largest(gain: Tensor) -> Tensor:
        best = _top(gain.relu(), local if topk else min(1, local))
        reaching = (mixing[:, None, :, None] * best).flatten(2)
        total = min(budget.total, local * len(mixing)) if topk else budget.total
        return _top(reaching, total).sum(-1) if topk else total * _top(reaching, 1).sum(-1)

    clean = mixing @ (net.features @ net.weights[0]) + net.biases[0]
    boxes = [(clean - largest(-change), clean + largest(change))]
    for layer in range(1, len(net.weights)):
        lower, upper = (net.mixing(layer) @ side.relu() for side in boxes[-1])
        positive, negative, bias = net.weights[layer].clamp(min=0), net.weights[layer].clamp(max=0), net.biases[layer]
        boxes.append((lower @ positive + upper @ negative + bias, upper @ positive + lower @ negative + bias))
    return boxes


def _lines(lower: Tensor, upper: Tensor, method: str, flat: float) -> tuple[Tensor, Tensor, Tensor]:
    """Lower slope, upper slope and upper intercept of each ReLU."""
    unstable, active = (lower < 0) & (upper > 0), (lower >= 0).to(lower)
    chord = upper / torch.where(unstable, upper - lower, 1)
    slope = torch.where(upper >= -lower, torch.ones_like(upper), flat) if method.startswith("poly") else chord
    return torch.where(unstable, slope, active), torch.where(unstable, chord, active), unstable * -chord * lower


def _shares(net: Dense, budget: Budget) -> Tensor:
    """[u, k]: the part of u's clean value that each flip at k carries in Jensen's bound."""
    mixing = net.mixing(0)
    heaviest = _top(mixing.repeat_interleave(_local(net, budget), dim=1), budget.total)
    if heaviest.numel() == 0:
        return torch.zeros_like(mixing)
    floor = torch.where(heaviest > 0, heaviest, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
    return (mixing > 0) * torch.maximum(mixing, floor) / heaviest.sum(1, keepdim=True).clamp(min=1e-30)


def bounds(net: Dense, label: int, budget: Budget, method: str, flat: float = 0.0) -> tuple[Tensor, Tensor]:
    """For node 0: a lower bound on `label`'s lead over each class, and the flips [class, node, feature] behind it.

    `method` is interval, poly-max, poly-topk, dual, or jensen (Jensen's bound alone, with Dual's lower slope).
    """
    boxes = intervals(net, budget, topk=method != "poly-max")
    classes = len(net.biases[-1])
    flips = net.features.new_zeros(classes, net.features.numel())
    if method == "interval":
        return boxes[-1][0][0, label] - boxes[-1][1][0], flips.view(classes, *net.features.shape)

    # The margin is at least constant + <weight, the output of the layer in hand>.
    identity = torch.eye(classes).to(net.features)
    weight = net.features.new_zeros(classes, len(net.features), classes)
    weight[:, 0] = identity[label] - identity
    constant, kink = net.features.new_zeros(classes), None
    for layer in range(len(net.weights) - 1, 0, -1):
        constant = constant + (weight @ net.biases[layer]).sum(1)
        weight = net.mixing(layer).T @ weight @ net.weights[layer].T
        low, up, shift = _lines(*boxes[layer - 1], method, flat)
        if method == "jensen" and layer == 1:
            kink = weight * ((weight < 0) & (shift > 0))
            weight = weight - kink
        constant = constant + (weight.clamp(max=0) * shift).sum((1, 2))
        weight = weight.clamp(min=0) * low + weight.clamp(max=0) * up

    mixing, directions = net.mixing(0), net.directions(budget)
    clean = mixing @ (net.features @ net.weights[0]) + net.biases[0]
    constant = constant + (weight * clean).sum((1, 2))
    theta = (mixing.T @ weight @ net.weights[0].T) * directions
    if kink is not None:
        knee = _shares(net, budget)[:, :, None, None] * clean[:, None, None, :]
        move = mixing[:, :, None, None] * directions[:, :, None] * net.weights[0]  # [u, k, feature, neuron]
        constant = constant + (kink * clean.relu()).sum((1, 2))
        theta = theta + torch.einsum("cuh,ukjh->ckj", kink, (knee + move).relu() - knee.relu())

    per_node, feature = (-theta).relu().topk(_local(net, budget))
    harm, position = per_node.flatten(1).topk(min(budget.total, per_node[0].numel()))
    index = feature + net.features.shape[1] * torch.arange(len(net.features), device=feature.device)[:, None]
    flips.scatter_(1, index.flatten(1).gather(1, position), (harm > 0).to(flips))
    return constant - harm.sum(1), flips.view(classes, *net.features.shape)


def verdict(net: Dense, label: int, budget: Budget, method: str) -> str:
    """The paper's procedure for node 0: certify, or try the minimising flips of each class that is not excluded."""
    lower, flips = bounds(net, label, budget, method)
    rivals = [rival for rival in range(len(lower)) if rival != label]
    remaining = [rival for rival in rivals if lower[rival] <= 0]
    for rival in remaining if method != "interval" else []:
        scores = net.scores((net.features - flips[rival]).abs())[0]
        if scores[rivals].max() >= scores[label]:
            return "sat"
    return "unknown" if remaining else "unsat"
