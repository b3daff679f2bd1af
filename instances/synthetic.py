"""Seeded synthetic citation-like graphs: classes with their own vocabulary, mostly linked among themselves."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gcnbench.instances.prepare import Choices, Dataset, prepare


def synthetic_graph(
    nodes: int, features: int, classes: int, degree: float, words: int, seed: int, tail: float = 3.0
) -> Dataset:
    """`degree` and `words` are averages per node. Popularity is Pareto with index `tail`: lower gives larger hubs."""
    random = np.random.default_rng(seed)
    labels = np.arange(nodes) % classes
    popularity = 1 + random.pareto(tail, nodes)
    source = random.integers(nodes, size=int(nodes * degree / 2))
    wanted = np.where(random.random(len(source)) < 0.85, labels[source], random.integers(classes, size=len(source)))
    target = np.empty_like(source)
    for label in range(classes):
        members = np.flatnonzero(labels == label)
        chances = popularity[members] / popularity[members].sum()
        target[wanted == label] = random.choice(members, np.count_nonzero(wanted == label), p=chances)
    word = random.integers(features, size=(nodes, words), dtype=np.int32)
    topical = np.minimum(word - word % classes + labels[:, None].astype(np.int32), features - 1)
    word = np.where(random.random(word.shape, np.float32) < 0.3, topical, word)
    entries = np.ones(word.size, bool), word.ravel(), np.arange(nodes + 1) * words
    edges = sp.coo_array((np.ones(len(source)), (target, source)), shape=(nodes, nodes))
    return replace(prepare(edges, sp.csr_array(entries, shape=(nodes, features)), Choices()), labels=labels, notes=[])
