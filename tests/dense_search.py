"""The search's bound, worked out again from its duals: densely, over all flips, with no scan and no working set.

For plain features. Arrays over flips are [flip, node, neuron], and a flip is `node * features + feature`.
"""

from collections import defaultdict

import numpy as np

from gcnbench.core.layers import FEATURES


def least_total(scores, features, total, room):
    """Of the allowed sets of flips. `room` is what is left of each node's local budget."""
    best = [np.sort(row)[:left] for row, left in zip(scores.reshape(-1, features), room, strict=True)]
    return np.sort(np.concatenate(best))[:total].clip(max=0).sum()


def mixing(model, term):
    return np.eye(model.graph.node_count) if term.operator is None else model.graph.operators[term.operator].toarray()


def inputs_of_blocks(model, bits):
    """Every block's values before its ReLU, for bits [..., node, feature]."""
    divisor = np.maximum(bits.sum(-1, keepdims=True), 1) if model.graph.row_normalised else 1
    outputs, values = {FEATURES: bits / divisor}, []
    for index, block in enumerate(model.blocks):
        values.append(sum(mixing(model, t) @ (outputs[t.source] @ t.weight) for t in block.terms) + block.bias)
        outputs[index] = values[-1].clip(0) if block.relu else values[-1]
    return values


class Recomputation:
    """`spread(values, block)` lays one of the search's [row, neuron] arrays out as [node, neuron]."""

    def __init__(self, instance, subproblem, rival):
        self.instance, self.subproblem, self.rival = instance, subproblem, rival
        self.model, self.centre = instance.model, instance.centre(subproblem.made)
        self.bits = self.model.graph.features.toarray().astype(float)
        self.bits.flat[self.flat(subproblem.made)] = 1 - self.bits.flat[self.flat(subproblem.made)]
        self.clean = inputs_of_blocks(self.model, self.bits)
        self.room = np.zeros(len(self.bits), int)
        self.room[instance.nodes] = self.centre.limits.local - self.centre.spent
        mode = instance.property.budget.flips
        self.free = {"both": self.bits >= 0, "add": self.bits == 0, "delete": self.bits == 1}[mode].ravel()
        self.free[self.flat(np.append(subproblem.made, subproblem.barred))] = False

    def flat(self, codes):
        source, feature = np.divmod(codes, self.instance.features + 1)
        return self.instance.nodes[source] * self.instance.features + feature

    def spread(self, values, block):
        start, end = self.instance.field.base[block : block + 2]
        whole = np.zeros(self.clean[block].shape)
        whole[self.instance.nodes[: end - start]] = values[start:end, : whole.shape[1]]
        return whole

    def place(self, neuron):
        row, h = divmod(neuron, self.centre.hinges.on.shape[1])
        block = np.searchsorted(self.instance.field.base, row, "right") - 1
        return block, self.instance.nodes[row - self.instance.field.base[block]], h

    def least(self, scores):
        return least_total(np.where(self.free, scores, 0), self.bits.shape[1], self.centre.limits.total, self.room)

    def shares(self, path):
        """[flip, node, 1], from the path weights [node, source]. They sum to at most 1 on any allowed set."""
        total, local = self.centre.limits[:2]
        if local >= total:
            return np.full((self.bits.size, len(path), 1), 1 / total)
        heaviest = -np.sort(-np.repeat(path, local, axis=1))[:, :total]
        floor = np.where(heaviest > 0, heaviest, np.inf).min(axis=1, keepdims=True, initial=1e30)
        share = (path > 0) * np.maximum(path, floor) / heaviest.sum(axis=1, keepdims=True).clip(1e-30)
        return np.repeat(share.T, self.bits.shape[1], axis=0)[:, :, None]

    def effects(self):
        """Per block: what each flip adds to its inputs at least and at most, and its excess."""
        nodes, features = self.bits.shape
        moves = np.zeros((self.bits.size, nodes, features))
        moves.reshape(self.bits.size, -1)[np.diag_indices(self.bits.size)] = 1 - 2 * self.bits.ravel()
        outputs, paths, found = {FEATURES: (moves, moves)}, {FEATURES: np.eye(nodes)}, []
        for index, block in enumerate(self.model.blocks):
            low = high = paths[index] = 0
            for term in block.terms:
                (below, above), operator = outputs[term.source], mixing(self.model, term)
                low = low + operator @ (below @ term.weight.clip(0) + above @ term.weight.clip(max=0))
                high = high + operator @ (above @ term.weight.clip(0) + below @ term.weight.clip(max=0))
                paths[index] = paths[index] + operator @ paths[term.source]
            outputs[index], excess = (low, high), 0
            if block.relu:
                unstable, on = self.spread(self.instance.chords.shift, index) > 0, self.on(index)
                knee = self.shares(paths[index]) * self.clean[index]
                top = np.where(unstable, (knee + high).clip(0) - knee.clip(0), on * high)
                outputs[index] = on * low, top
                excess = unstable * (np.where(on, -low, high) - np.abs(knee)).clip(0)
            found.append((low, high, excess))
        return found

    def on(self, block):
        unstable = self.spread(self.instance.chords.shift, block) > 0
        return np.where(unstable, self.clean[block] > 0, self.spread(self.instance.chords.up, block))

    def prices(self, number, low, high, duals, allowed):
        """A column's own, and for any other flip the least that leaves the neuron's two maxima as they are."""
        slots = np.full(len(self.bits), len(self.subproblem.sources))
        slots[self.instance.nodes[self.subproblem.sources]] = np.arange(len(self.subproblem.sources))
        (off, on), tilt = np.repeat(allowed[number][:, slots], self.bits.shape[1], axis=1), duals.tilt[number]
        price = np.maximum((1 - tilt) * high - on, -tilt * low - off)
        price[self.flat(self.subproblem.columns)] = duals.price[number]
        return price

    def bound(self, duals, allowed):
        """Without the allowance for rounding."""
        blocks, subproblem, effects = self.model.blocks, self.subproblem, self.effects()
        weights = defaultdict(float, {len(blocks) - 1: np.zeros(self.clean[-1].shape)})
        weights[len(blocks) - 1][self.instance.property.node, [self.instance.property.label, self.rival]] = 1, -1
        constant, scores = 0.0, np.zeros(self.bits.size)
        for index, block in reversed(list(enumerate(blocks))):
            slope = weight = weights[index]
            if block.relu:
                low, high, excess = effects[index]
                chord, shift, on = (*(self.spread(v, index) for v in self.instance.chords[1:]), self.on(index))
                mix, lower = self.spread(duals.mix, index), np.where(shift > 0, self.spread(duals.slope, index), on)
                upper = np.where(shift > 0, mix * on + (1 - mix) * chord, on)
                intercept, charge, pressure = (1 - mix) * shift, mix * excess, np.zeros(on.shape)
                for number, (at, u, h) in enumerate(map(self.place, subproblem.priced)):
                    if at == index:
                        tilt, z = duals.tilt[number], self.clean[index][u, h]
                        price = charge[:, u, h] = self.prices(number, low[:, u, h], high[:, u, h], duals, allowed)
                        sides = (-tilt, low[:, u, h]), (1 - tilt, high[:, u, h])
                        upper[u, h] = tilt
                        intercept[u, h] = max(f * z - self.least(price - f * effect) for f, effect in sides)
                for number, (at, u, h) in enumerate(map(self.place, subproblem.split)):
                    if at == index:
                        lower[u, h] = upper[u, h] = subproblem.side[number] > 0
                        intercept[u, h] = charge[:, u, h] = 0
                        pressure[u, h] = duals.multiplier[number] * subproblem.side[number]
                slope = weight.clip(0) * lower + weight.clip(max=0) * upper - pressure
                constant += (weight.clip(max=0) * intercept).sum()
                scores += (weight.clip(max=0) * charge).sum(axis=(1, 2))
            constant += (slope * block.bias).sum()
            for term in block.terms:
                weights[term.source] = weights[term.source] + mixing(self.model, term).T @ slope @ term.weight.T
        linear = weights[FEATURES] * (1 - 2 * self.bits)
        return constant + (weights[FEATURES] * self.bits).sum() + self.least(scores + linear.ravel())
