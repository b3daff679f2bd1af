"""The search's bound, worked out again from its duals: densely, over all flips, with no scan and no working set.

Arrays over flips are [flip, node, neuron], and a flip is `node * features + feature`. With normalised rows, each node's
pseudo-flip EMPTY comes after all of those.
"""

from collections import defaultdict

import numpy as np

from gcnbench.core.layers import FEATURES


def mixing(model, term):
    return np.eye(model.graph.node_count) if term.operator is None else model.graph.operators[term.operator].toarray()


def network_input(model, bits):
    return bits / np.maximum(bits.sum(-1, keepdims=True), 1) if model.graph.row_normalised else bits


def inputs_of_blocks(model, bits):
    """Every block's values before its ReLU, for bits [..., node, feature]."""
    outputs = {FEATURES: network_input(model, bits)}
    values = []
    for index, block in enumerate(model.blocks):
        values.append(sum(mixing(model, t) @ (outputs[t.source] @ t.weight) for t in block.terms) + block.bias)
        outputs[index] = values[-1].clip(0) if block.relu else values[-1]
    return values


class Recomputation:
    """For plain features."""

    def __init__(self, instance, subproblem, rival):
        self.instance = instance
        self.subproblem = subproblem
        self.rival = rival
        self.model = instance.model
        self.centre = instance.centre(subproblem.fixed_to_one)
        self.bits = self.model.graph.features.toarray().astype(float)
        fixed_to_one = self.flips(subproblem.fixed_to_one)
        self.bits.flat[fixed_to_one] = 1 - self.bits.flat[fixed_to_one]
        self.clean = inputs_of_blocks(self.model, self.bits)
        self.node_of = np.repeat(np.arange(len(self.bits)), self.bits.shape[1])  # [flip]
        self.share_factor = np.ones(self.bits.size)

    def flips(self, codes):
        """By the numbers used here."""
        source, feature = np.divmod(codes, self.instance.features + 1)
        node = self.instance.nodes[source]
        return np.where(
            feature == self.instance.features, self.bits.size + node, node * self.instance.features + feature
        )

    def by_node(self, values, block):
        """One of the search's [row, neuron] arrays, as [node, neuron] for a block."""
        start, end = self.instance.field.base[block : block + 2]
        whole = np.zeros(self.clean[block].shape)
        whole[self.instance.nodes[: end - start]] = values[start:end, : whole.shape[1]]
        return whole

    def place(self, neuron):
        """Its block, its node, and its number there."""
        row, h = divmod(neuron, self.centre.hinges.on.shape[1])
        block = np.searchsorted(self.instance.field.base, row, "right") - 1
        return block, self.instance.nodes[row - self.instance.field.base[block]], h

    def moves(self):
        """[flip, node, feature], of the network's input."""
        return np.diag(1 - 2 * self.bits.ravel()).reshape(-1, *self.bits.shape)

    def least(self, scores):
        """The least total of the subproblem's sets of flips."""
        direction = self.instance.property.budget.flips
        free = {"both": self.bits >= 0, "add": self.bits == 0, "delete": self.bits == 1}[direction].ravel()
        free[self.flips(np.append(self.subproblem.fixed_to_one, self.subproblem.fixed_to_zero))] = False
        room = np.zeros(len(self.bits), int)
        room[self.instance.nodes] = self.centre.limits.local - self.centre.spent
        rows = np.where(free, scores, 0).reshape(self.bits.shape)
        best = [np.sort(row)[:left] for row, left in zip(rows, room, strict=True)]
        return np.sort(np.concatenate(best))[: self.centre.limits.total].clip(max=0).sum()

    def shares(self, path):
        """[flip, node, 1], from the path weights [node, source]. They sum to at most 1 on any allowed set."""
        total = self.centre.limits.total
        local = self.centre.limits.local
        share = np.full(path.shape, 1 / total)
        if local < total:
            heaviest = -np.sort(-np.repeat(path, local, axis=1))[:, :total]
            floor = np.where(heaviest > 0, heaviest, np.inf).min(axis=1, keepdims=True, initial=1e30)
            share = (path > 0) * np.maximum(path, floor) / heaviest.sum(axis=1, keepdims=True).clip(1e-30)
        return (share.T[self.node_of] * self.share_factor[:, None])[:, :, None]

    def unstable(self, block):
        return self.by_node(self.instance.chords.shift, block) > 0

    def on(self, block):
        return np.where(self.unstable(block), self.clean[block] > 0, self.by_node(self.instance.chords.up, block))

    def effects(self, moves):
        """Per block: what each flip adds to its inputs at least and at most, and its excess."""
        outputs = {FEATURES: (moves, moves)}
        paths = {FEATURES: np.eye(len(self.bits))}
        found = []
        for index, block in enumerate(self.model.blocks):
            low = high = paths[index] = excess = 0
            for term in block.terms:
                below, above = outputs[term.source]
                operator = mixing(self.model, term)
                low = low + operator @ (below @ term.weight.clip(0) + above @ term.weight.clip(max=0))
                high = high + operator @ (above @ term.weight.clip(0) + below @ term.weight.clip(max=0))
                paths[index] = paths[index] + operator @ paths[term.source]
            outputs[index] = low, high
            if block.relu:
                unstable = self.unstable(index)
                on = self.on(index)
                own_z = self.shares(paths[index]) * self.clean[index]
                outputs[index] = on * low, np.where(unstable, (own_z + high).clip(0) - own_z.clip(0), on * high)
                excess = unstable * (np.where(on, -low, high) - np.abs(own_z)).clip(0)
            found.append((low, high, excess))
        return found

    def prices(self, number, low, high, duals, free_gain):
        """A column's own, and for any other flip the least that keeps it within the neuron's two free gains."""
        slots = np.full(len(self.bits), len(self.subproblem.sources))
        slots[self.instance.nodes[self.subproblem.sources]] = np.arange(len(self.subproblem.sources))
        off, on = free_gain[number][:, slots[self.node_of]] * self.share_factor
        tilt = duals.tilt[number]
        price = np.maximum((1 - tilt) * high - on, -tilt * low - off)
        price[self.flips(self.subproblem.columns)] = duals.price[number]
        return price

    def through_relus(self, block, weight, effects, duals, free_gain):
        """From the `weight` on a block's outputs: the slopes on its inputs, and its part of the constant and scores."""
        low, high, excess = effects
        on = self.on(block)
        mix = self.by_node(duals.mix, block)
        lower = np.where(self.unstable(block), self.by_node(duals.slope, block), on)
        upper = np.where(self.unstable(block), mix * on + (1 - mix) * self.by_node(self.instance.chords.up, block), on)
        intercept = (1 - mix) * self.by_node(self.instance.chords.shift, block)
        charge = mix * excess
        multiplier = np.zeros(on.shape)
        for number, (at, u, h) in enumerate(map(self.place, self.subproblem.priced)):
            if at == block:
                tilt = upper[u, h] = duals.tilt[number]
                z = self.clean[block][u, h]
                price = charge[:, u, h] = self.prices(number, low[:, u, h], high[:, u, h], duals, free_gain)
                sides = (-tilt, low[:, u, h]), (1 - tilt, high[:, u, h])
                intercept[u, h] = max(slope * z - self.least(price - slope * effect) for slope, effect in sides)
        for number, (at, u, h) in enumerate(map(self.place, self.subproblem.split)):
            if at == block:
                lower[u, h] = upper[u, h] = self.subproblem.side[number] > 0
                intercept[u, h] = charge[:, u, h] = 0
                multiplier[u, h] = duals.multiplier[number] * self.subproblem.side[number]
        falling = weight.clip(max=0)
        slope = weight.clip(0) * lower + falling * upper - multiplier
        return slope, (falling * intercept).sum(), (falling * charge).sum(axis=(1, 2))

    def inequality(self, duals, free_gain):
        """The constant and the flips' scores, with exact intercepts and without the rounding error."""
        blocks = self.model.blocks
        item = self.instance.property
        moves = self.moves()
        effects = self.effects(moves)
        weights = defaultdict(float, {len(blocks) - 1: np.zeros(self.clean[-1].shape)})
        weights[len(blocks) - 1][item.node, [item.label, self.rival]] = 1, -1
        constant = 0.0
        scores = np.zeros(len(moves))
        for index, block in reversed(list(enumerate(blocks))):
            slope = weights[index]
            if block.relu:
                slope, intercepts, charges = self.through_relus(index, slope, effects[index], duals, free_gain)
                constant += intercepts
                scores += charges
            constant += (slope * block.bias).sum()
            for term in block.terms:
                weights[term.source] = weights[term.source] + mixing(self.model, term).T @ slope @ term.weight.T
        constant += (weights[FEATURES] * network_input(self.model, self.bits)).sum()
        return constant, scores + (weights[FEATURES] * moves).sum(axis=(1, 2))


class NormalisedRecomputation(Recomputation):
    """For normalised rows. There is no knapsack either: each total is worked out for every set of flips.

    `sets` are all that the instance allows, padded with -1, and `inside` marks those that agree with the fixed flips.
    """

    def __init__(self, instance, subproblem, rival, sets):
        super().__init__(instance, subproblem, rival)
        nodes = np.arange(len(self.bits))
        self.ones = self.bits.sum(axis=1)
        room = min(self.centre.limits.total, self.centre.limits.local)
        of_deletion = (self.ones - room).clip(0) / (self.ones + 1)
        self.share_factor = np.append(np.where(self.bits == 1, of_deletion[:, None], 1), self.ones)
        self.node_of = np.append(self.node_of, nodes)

        is_fixed_to_one = np.isin(sets, self.flips(subproblem.fixed_to_one))
        self.inside = is_fixed_to_one.sum(axis=1) == len(subproblem.fixed_to_one)
        self.inside &= ~np.isin(sets, self.flips(subproblem.fixed_to_zero)).any(axis=1)
        further = np.where(is_fixed_to_one, -1, sets)[self.inside]
        node = self.node_of[further]
        sign = np.where(further >= 0, 1 - 2 * self.bits.flat[further], 0)
        ones = self.ones[node]
        left = ones + (sign[:, None, :] * (node[:, None, :] == node[:, :, None])).sum(axis=2)
        # The deletions that empty a row each stand for an equal part of EMPTY.
        self.members = np.where(left > 0, further, self.bits.size + node)
        extents = np.where(left > 0, (ones + 1) / left.clip(1), 1 / ones.clip(1))
        self.extents = np.where(further >= 0, extents, 0)

    def moves(self):
        rows = network_input(self.model, self.bits)
        count, features = self.bits.shape
        moves = np.zeros((self.bits.size + count, count, features))
        for node, row in enumerate(rows):
            signs = 1 - 2 * self.bits[node, :, None]
            moves[node * features : (node + 1) * features, node] = (
                signs * (np.eye(features) - row) / (self.ones[node] + 1)
            )
            moves[self.bits.size + node, node] = -row
        return moves

    def totals(self, scores):
        """Of each set that is `inside`."""
        return (self.extents * scores[self.members]).sum(axis=1)

    def least(self, scores):
        return self.totals(scores).min()
