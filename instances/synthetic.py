"""Seeded synthetic citation-like graphs: classes with their own vocabulary, mostly linked among themselves."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.instances.prepare import Choices, Dataset, prepare

_HOMOPHILY = 0.85  # the chance that an edge is made to stay within its class
_TOPICAL_SHARE = 0.3  # the chance that a word is taken from the vocabulary of the node's class


def _draw_edges(random: np.random.Generator, labels: Array, classes: int, degree: float, tail: float) -> sp.coo_array:
    """Each edge gets a source, then a class for its target, and then a target in that class, by popularity."""
    nodes = len(labels)
    count = int(nodes * degree / 2)
    popularity = 1 + random.pareto(tail, nodes)
    sources = random.integers(nodes, size=count)
    stays_in_class = random.random(count) < _HOMOPHILY
    target_labels = np.where(stays_in_class, labels[sources], random.integers(classes, size=count))
    targets = np.empty_like(sources)
    for label in range(classes):
        members = np.flatnonzero(labels == label)
        chances = popularity[members] / popularity[members].sum()
        into_class = target_labels == label
        targets[into_class] = random.choice(members, np.count_nonzero(into_class), p=chances)
    return sp.coo_array((np.ones(count), (targets, sources)), shape=(nodes, nodes))


def _draw_features(random: np.random.Generator, labels: Array, classes: int, features: int, words: int) -> sp.csr_array:
    """The vocabulary of class c is the features whose number is c modulo the number of classes."""
    nodes = len(labels)
    uniform = random.integers(features, size=(nodes, words), dtype=np.int32)
    topical = np.minimum(uniform - uniform % classes + labels[:, None].astype(np.int32), features - 1)
    drawn = np.where(random.random(uniform.shape, np.float32) < _TOPICAL_SHARE, topical, uniform)
    row_starts = np.arange(nodes + 1) * words
    return sp.csr_array((np.ones(drawn.size, bool), drawn.ravel(), row_starts), shape=(nodes, features))


def synthetic_graph(
    nodes: int, features: int, classes: int, degree: float, words: int, seed: int, tail: float = 3.0
) -> Dataset:
    """`degree` and `words` are averages per node. Popularity is Pareto with index `tail`: lower gives larger hubs."""
    random = np.random.default_rng(seed)
    labels = np.arange(nodes) % classes
    edges = _draw_edges(random, labels, classes, degree, tail)
    bits = _draw_features(random, labels, classes, features, words)
    return replace(prepare(edges, bits, Choices()), labels=labels, notes=[])
