"""The bounds as their equations state them: dense torch, on any device, differentiable and slow.

It shares no code with the kernels, which the tests and benchmarks check against it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gcnbench.core.budget import Budget
from gcnbench.core.model import Model

Box = tuple[Tensor, Tensor]


class DenseTerm(NamedTuple):
    source: int  # -1 for the features
    mixing: Tensor
    weight: Tensor


class DenseBlock(NamedTuple):
    terms: Sequence[DenseTerm]
    bias: Tensor
    relu: bool


@dataclass(frozen=True)
class Dense:
    features: Tensor
    normalised: bool
    blocks: Sequence[DenseBlock]

    @classmethod
    def around(cls, model: Model, node: int, dtype: torch.dtype = torch.float64, device: str = "cpu") -> "Dense":
        """The subgraph that `node` sees, with `node` itself first."""
        near = model.among(model.neighbourhood(node))

        def tensor(values: object) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        mixings: dict[int | None, Tensor] = {None: torch.eye(near.graph.node_count, dtype=dtype, device=device)}
        for number in {term.operator for block in near.blocks for term in block.terms if term.operator is not None}:
            mixings[number] = tensor(near.graph.operators[number].toarray())
        blocks = [
            DenseBlock(
                [DenseTerm(t.source, mixings[t.operator], tensor(t.weight)) for t in b.terms], tensor(b.bias), b.relu
            )
            for b in near.blocks
        ]
        return cls(tensor(near.graph.features.toarray()), near.graph.row_normalised, blocks)

    def inputs(self, bits: Tensor) -> Tensor:
        return bits / bits.sum(-1, keepdim=True).clamp(min=1) if self.normalised else bits

    def values(self, bits: Tensor) -> list[Tensor]:
        """Every block's, before its ReLU."""
        outputs = [self.inputs(bits)]
        values = []
        for block in self.blocks:
            values.append(sum((t.mixing @ (outputs[t.source + 1] @ t.weight) for t in block.terms), block.bias))
            outputs.append(values[-1].relu() if block.relu else values[-1])
        return values

    def directions(self, budget: Budget) -> Tensor:
        """The paper's P: +1 where a flip adds, -1 where it deletes, and 0 where it is not allowed."""
        if budget.flips == "add":
            return 1 - self.features
        if budget.flips == "delete":
            return -self.features
        return 1 - 2 * self.features

    def moves(self, gradient: Tensor, budget: Budget) -> Tensor:
        """What each flip adds to <gradient, inputs> [..., node, feature], before a normalised row's division."""
        mean = (gradient * self.inputs(self.features)).sum(-1, keepdim=True) if self.normalised else 0
        return (gradient - mean) * self.directions(budget)

    def local(self, budget: Budget) -> int:
        return self.features.shape[1] if budget.local is None else min(budget.local, self.features.shape[1])


def greedy(net: Dense, scores: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """The least total of `scores` [..., node, feature] for plain features, and the flips that attain it."""
    per_node, feature = (-scores).relu().topk(net.local(budget))
    harm, position = per_node.flatten(-2).topk(min(budget.total, per_node.shape[-2] * per_node.shape[-1]))
    index = feature + scores.shape[-1] * torch.arange(scores.shape[-2], device=feature.device)[:, None]
    picks = index.flatten(-2).gather(-1, position)
    flips = scores.new_zeros(scores.flatten(-2).shape).scatter(-1, picks, (harm > 0).to(scores))
    return -harm.sum(-1), flips.view(scores.shape)


def _best_of_row(
    scores: list[float], signs: list[float], emptied: float, ones: int, room: int
) -> dict[int, tuple[float, list[int]]]:
    """For each number of flips in one normalised row: their least total, and their features."""
    by_score = sorted(range(len(scores)), key=scores.__getitem__)
    additions = [j for j in by_score if signs[j] > 0]
    deletions = [j for j in by_score if signs[j] < 0]
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for a in range(min(room, len(additions)) + 1):
        for d in range(min(room - a, len(deletions)) + 1):
            flips = additions[:a] + deletions[:d]
            left = ones + a - d
            total = sum(scores[j] for j in flips) / left if left else emptied
            best[a + d] = min(best.get(a + d, (total, flips)), (total, flips))
    return best


def knapsack(net: Dense, scores: Tensor, emptied: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """`greedy` for normalised rows: a row's total is divided by its new count, or is `emptied` [..., node]."""
    if scores.dim() > 2:
        found = [knapsack(net, *pair, budget) for pair in zip(scores, emptied, strict=True)]
        return torch.stack([total for total, _ in found]), torch.stack([flips for _, flips in found])
    room = min(net.local(budget), budget.total)
    best: dict[int, tuple[float, list[tuple[int, int]]]] = {0: (0.0, [])}  # by the number of flips
    for node, (row, signs) in enumerate(zip(scores.tolist(), net.directions(budget).tolist(), strict=True)):
        own = _best_of_row(row, signs, float(emptied[node]), int(net.features[node].sum()), room)
        for spent, (total, flips) in list(best.items()):
            for count, (more, features) in own.items():
                if spent + count <= budget.total:
                    joined = total + more, flips + [(node, j) for j in features]
                    best[spent + count] = min(best.get(spent + count, joined), joined)
    total, flips = min(best.values())
    chosen = torch.zeros_like(scores)
    for flip in flips:
        chosen[flip] = 1
    return scores.new_tensor(total), chosen


def minimise(net: Dense, gradient: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """The least change of <gradient, inputs> within the budget, and the flips that attain it."""
    if not net.normalised:
        return greedy(net, net.moves(gradient, budget), budget)
    return knapsack(net, net.moves(gradient, budget), -(gradient * net.inputs(net.features)).sum(-1), budget)


def _extreme(net: Dense, term: DenseTerm, sign: float, budget: Budget, topk: bool) -> Tensor:
    """How far the flips can raise `sign` times a term on the features [node, neuron]."""
    if net.normalised:
        return -minimise(net, -sign * term.mixing[:, None, :, None] * term.weight.T[:, None, :], budget)[0]
    per_node = net.local(budget) if topk else min(1, net.local(budget))
    gain = (sign * net.directions(budget) * term.weight.T[:, None, :]).relu().topk(per_node).values
    reaching = (term.mixing[:, None, :, None] * gain).flatten(2)
    largest = reaching.topk(min(budget.total if topk else 1, reaching.shape[-1])).values.sum(-1)
    return largest if topk else budget.total * largest


def intervals(net: Dense, budget: Budget, topk: bool) -> list[Box]:
    """Lower and upper bounds [nodes, neurons] on every block, before its ReLU."""
    boxes: list[Box] = []
    for block in net.blocks:
        lower = upper = block.bias
        for term in block.terms:
            if term.source < 0:
                clean = term.mixing @ (net.inputs(net.features) @ term.weight)
                lower = lower + clean - _extreme(net, term, -1, budget, topk)
                upper = upper + clean + _extreme(net, term, 1, budget, topk)
            else:
                low, high = boxes[term.source]
                if net.blocks[term.source].relu:
                    low = low.relu()
                    high = high.relu()
                low = term.mixing @ low
                high = term.mixing @ high
                positive = term.weight.clamp(min=0)
                negative = term.weight.clamp(max=0)
                lower = lower + low @ positive + high @ negative
                upper = upper + high @ positive + low @ negative
        boxes.append((lower, upper))
    return boxes


def _lines(lower: Tensor, upper: Tensor, method: str, lower_slope: float) -> tuple[Tensor, Tensor, Tensor]:
    """Lower slope, upper slope and upper intercept of each ReLU."""
    unstable = (lower < 0) & (upper > 0)
    active = (lower >= 0).to(lower)
    chord = upper / torch.where(unstable, upper - lower, 1)
    slope = torch.where(upper >= -lower, torch.ones_like(upper), lower_slope) if method.startswith("poly") else chord
    return torch.where(unstable, slope, active), torch.where(unstable, chord, active), unstable * -chord * lower


def shares(net: Dense, budget: Budget) -> list[Tensor]:
    """Per block, [u, k]: the part of u's clean value that each flip at k carries in Jensen's bound."""
    paths = [torch.eye(len(net.features)).to(net.features)]
    found = []
    for block in net.blocks:
        paths.append(torch.stack([term.mixing @ paths[term.source + 1] for term in block.terms]).sum(0))
        repeated = paths[-1].repeat_interleave(net.local(budget), dim=1)
        heaviest = repeated.topk(min(budget.total, repeated.shape[1])).values
        if heaviest.numel() == 0:
            found.append(torch.zeros_like(paths[-1]))
            continue
        floor = torch.where(heaviest > 0, heaviest, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
        found.append((paths[-1] > 0) * torch.maximum(paths[-1], floor) / heaviest.sum(1, keepdim=True).clamp(min=1e-30))
    return found


def _jensen_terms(net: Dense, budget: Budget, clean: Tensor) -> Tensor:
    """[u, k, feature, neuron]: `relu(λ z + e) - relu(λ z)` for each flip, where z is the first block's `clean`."""
    own_z = shares(net, budget)[0][:, :, None, None] * clean[:, None, None, :]
    signs = net.directions(budget)[:, :, None]
    effect = sum(term.mixing[:, :, None, None] * signs * term.weight for term in net.blocks[0].terms)
    return (own_z + effect).relu() - own_z.relu()


def bounds(net: Dense, label: int, budget: Budget, method: str, lower_slope: float = 0.0) -> tuple[Tensor, Tensor]:
    """For node 0: a lower bound on `label`'s lead over each class, and the flips [class, node, feature] behind it.

    `method` is interval, poly-max, poly-topk, dual, or jensen: for plain features, Jensen's bound in the first block,
    with Dual's lower slope.
    """
    boxes = intervals(net, budget, topk=method != "poly-max")
    clean = net.values(net.features)
    classes = clean[-1].shape[1]
    if method == "interval":
        lower, upper = boxes[-1]
        return lower[0, label] - upper[0], net.features.new_zeros(classes, *net.features.shape)

    # The margin is at least constant + the sum over the blocks still to do of <weights, their output>.
    weights = [net.features.new_zeros(classes, *values.shape) for values in [net.features, *clean]]
    identity = torch.eye(classes).to(net.features)
    weights[-1][:, 0] = identity[label] - identity
    constant = net.features.new_zeros(classes)
    charges = net.features.new_zeros(())
    for index, block in reversed(list(enumerate(net.blocks))):
        weight = weights[index + 1]
        if block.relu:
            low, up, shift = _lines(*boxes[index], method, lower_slope)
            if method == "jensen" and index == 0:
                on_jensen = weight * ((weight < 0) & (shift > 0))
                weight = weight - on_jensen
                constant = constant + (on_jensen * clean[0].relu()).sum((1, 2))
                charges = torch.einsum("cuh,ukjh->ckj", on_jensen, _jensen_terms(net, budget, clean[0]))
            constant = constant + (weight.clamp(max=0) * shift).sum((1, 2))
            weight = weight.clamp(min=0) * low + weight.clamp(max=0) * up
        constant = constant + (weight * block.bias).sum((1, 2))
        for term in block.terms:
            weights[term.source + 1] = weights[term.source + 1] + term.mixing.T @ weight @ term.weight.T
    if method == "jensen":
        change, flips = greedy(net, net.moves(weights[0], budget) + charges, budget)
    else:
        change, flips = minimise(net, weights[0], budget)
    return constant + (weights[0] * net.inputs(net.features)).sum((1, 2)) + change, flips


def verdict(net: Dense, label: int, budget: Budget, method: str) -> str:
    """The paper's procedure for node 0: certify, or try the minimising flips of each class that is not excluded."""
    lower, flips = bounds(net, label, budget, method)
    rivals = [rival for rival in range(len(lower)) if rival != label]
    remaining = [rival for rival in rivals if lower[rival] <= 0]
    if not remaining:
        return "unsat"
    if method != "interval":
        for rival in remaining:
            scores = net.values((net.features - flips[rival]).abs())[-1][0]
            if scores[rivals].max() >= scores[label]:
                return "sat"
    return "unknown"
