"""Small random networks under flips of edges."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gcnbench import Block, Budget, Graph, Model, Term
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.layers import MEAN_POOLING, SUM_POOLING
from gcnbench.core.topology import Rule, Topology
from support import random_blocks

RULES = {"gcn": (0.5, 0.5, 1), "sage-mean": (1, 0, 0), "sage-sum": (0, 0, 0), "gin": (0, 0, 0)}
ARCHITECTURES = [*RULES, "any"]


def stacked(name, widths, draw):
    blocks = []
    for inputs, width in itertools.pairwise(widths):
        before, weight = len(blocks) - 1, draw(inputs, width)
        own = [] if name == "gcn" else [Term(before, 1.25 * weight if name == "gin" else draw(inputs, width))]
        blocks.append(Block([Term(before, weight, 0), *own], draw(width) / 2, True))
        if name == "gin":
            blocks.append(Block([Term(before + 1, draw(width, width))], draw(width) / 2, True))
    return [*blocks[:-1], replace(blocks[-1], relu=False)]


def model_on(links, name, layers, random, ties=False):
    nodes = len(links)

    def draw(*shape):
        return random.integers(-2, 3, shape) / 2 if ties else random.normal(size=shape)

    if name == "any":
        powers = random.choice([0, 0.5, 1], (2, 2))
        loops = random.integers(3, size=(2, nodes)) * random.integers(2, size=(2, 1))
        rules = [Rule(*pair, weights) for pair, weights in zip(powers.tolist(), loops, strict=True)]
    else:
        rules = [Rule(*RULES[name][:2], np.full(nodes, RULES[name][2]))]
    bits = sp.csr_array(random.random((nodes, 4)) < 0.5)
    graph = Graph.of(Topology.of(sp.csr_array(links), rules), bits, random.random() < 0.2)
    widths = [4, *random.integers(2, 6, layers - 1).tolist(), 3]
    return Model(
        graph, random_blocks(random, graph, widths[1:], draw) if name == "any" else stacked(name, widths, draw)
    )


def edge_model(seed, name, layers, most=10, ties=False):
    """With leaves, triangles and lone nodes; directed or not; with deletions alone, or with additions too."""
    random = np.random.default_rng([seed, layers, ARCHITECTURES.index(name)])
    nodes, directed = int(random.integers(3, 9)), random.random() < 0.4
    links = (random.random((nodes, nodes)) < random.choice([1.2, 2, 3.5]) / nodes) & ~np.eye(nodes, dtype=bool)
    links[0, 1] = True
    links = links if directed else np.triu(links) | np.triu(links).T
    model = model_on(links, name, layers, random, ties)
    pairs = np.argwhere(~np.eye(nodes, dtype=bool) if random.random() < 0.5 else links.T)
    if not model.graph.topology.directed:
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    return model.with_fragile(random.permutation(pairs)[:most])


def hub_model(seed, name, layers, nodes=12, most=20):
    """Nodes 0 and 1 are hubs that share some neighbours. Most edges are fragile, and every other model can add some."""
    random = np.random.default_rng([seed, layers, ARCHITECTURES.index(name), 1])
    chance = np.full((nodes, nodes), 0.1)
    chance[0], chance[1] = 0.6, 0.45
    links = np.triu(random.random((nodes, nodes)) < chance, 1)
    links[0, 1:3] = True
    links |= links.T & (random.random((nodes, nodes)) < (0.6 if random.random() < 0.3 else 1))
    model = model_on(links, name, layers, random)
    topology = model.graph.topology
    absent = np.argwhere(~links & ~links.T & ~np.eye(nodes, dtype=bool) & (np.arange(nodes) < 4))
    added = random.permutation(absent)[: random.choice([0, 7])]
    present = random.permutation(topology.pairs(topology.edges))[: most - len(added)]
    return model.with_fragile(np.concatenate([present, added]))


def pooled(model, batch, seed, ties=False):
    """Its last layer and its first are pooled. Half of the seeds then get a ReLU and one more layer."""
    random = np.random.default_rng([seed, 4])

    def draw(*shape):
        return random.integers(-2, 3, shape) / 2 if ties else random.normal(size=shape)

    blocks = list(model.blocks)
    terms = [Term(len(blocks) - 1, draw(3, 3), [SUM_POOLING, MEAN_POOLING][random.integers(2)])]
    if random.random() < 0.4:
        terms.append(Term(0, draw(blocks[0].width, 3), [SUM_POOLING, MEAN_POOLING][random.integers(2)]))
    has_head = random.random() < 0.5
    blocks.append(Block(terms, draw(3) / 2, has_head))
    if has_head:
        blocks.append(Block([Term(len(blocks) - 1, draw(3, 3))], draw(3) / 2))
    return Model(replace(model.graph, batch=np.asarray(batch)), blocks)


def graph_model(seed, name, layers, sizes=(1, 4, 2, 3), ties=False):
    """A graph classifier in which all pairs are fragile. A third of them have local budgets by degree."""
    random = np.random.default_rng([seed, layers, ARCHITECTURES.index(name), 2])
    batch = np.repeat(np.arange(len(sizes)), sizes)
    links = np.triu(random.random((len(batch), len(batch))) < 0.5, 1) & (batch[:, None] == batch)
    is_directed = sum(size * (size - 1) for size in sizes) <= 14 and random.random() < 0.4
    model = pooled(model_on(links if is_directed else links | links.T, name, layers, random, ties), batch, seed, ties)
    model = model.with_fragile("all")
    return model.with_budgets_by_degree() if seed % 3 == 0 else model


def edge_budgets(seed):
    random = np.random.default_rng([seed, 2])
    local, flips = [None, 1, 2, 3][random.integers(4)], ["both", "both", "both", "add", "delete"][random.integers(5)]
    return [Budget(total, local, flips, "edges", isolate) for total in (0, 1, 2, 4, 12) for isolate in (False, True)]


def shifted(model, item, margin):
    """With the worst margin of a property at `margin`, up to float32."""
    last, shift = model.blocks[-1], margin - Enumeration(model).worst(item)
    bias = last.bias + shift * (np.arange(model.class_count) == item.label)
    return Model(model.graph, [*model.blocks[:-1], replace(last, bias=bias)])
