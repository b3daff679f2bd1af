"""Shows the owner of a model which network was read off it, and what the verdicts will not cover."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.description import in_words
from gcnbench.core.errors import one_line, say
from gcnbench.core.model import Model
from gcnbench.core.rounding import check_range
from gcnbench.core.topology import Topology
from gcnbench.instances.labels import accuracy, fitted


def held_fixed_notes(names: Sequence[str]) -> list[str]:
    """For tensors that reach the scores, and may have been computed from what the attacker changes."""
    if not names:
        return []
    return [
        f"WARNING: held fixed, and not recomputed after a flip: {one_line(', '.join(names))}. What was computed from "
        "the features or the edges must be computed inside the model, or inside call=. Otherwise a verdict is about "
        "an attacker who cannot change it"
    ]


def normalising_notes(normalises_itself: bool) -> list[str]:
    if not normalises_itself:
        return []
    return ["it divides its features by their sum, so under changes of values it is those quotients that move"]


def sigmoid_notes(model: Model, functions: Sequence[str]) -> list[str]:
    if model.class_count == 1 or tuple(functions[:1]) != ("sigmoid",) or any("softmax" in name for name in functions):
        return []
    return [
        "WARNING: it ends in a sigmoid for each class, as a multi-label model does. A verdict is only about which "
        "label has the highest score, and not about any label's threshold"
    ]


def _has_one_hot_degrees(bits: sp.csr_array, topology: Topology) -> bool:
    """Whether some run of the features has a one just at each node's degree, as PyG's OneHotDegree adds."""
    nodes = np.arange(topology.node_count)
    for ends in topology.ends(topology.arcs_of(topology.edges)):
        degree = np.bincount(ends, minlength=topology.node_count)
        for first in bits[[0]].indices - degree[0]:  # the columns at which node 0 allows the run to start
            run = bits[:, max(first, 0) : first + degree.max() + 1]
            fits = run.shape[1] > degree.max() > degree.min() and run.nnz == len(nodes)
            if fits and run[nodes, degree].all():
                return True
    return False


def _edge_notes(model: Model) -> list[str]:
    if model.provenance.on_edges is None:
        return [f"not for flips of edges: {model.provenance.why_not_on_edges}"]
    topology = model.provenance.on_edges.graph.topology
    if topology is None:
        return []
    notes = []
    if topology.reversed_flow:
        notes.append("along an edge (s, t), node s reads node t")
    if not topology.may_isolate:
        notes.append("it gives NaN for a node without edges, so flips of edges may not isolate one")
    if _has_one_hot_degrees(model.graph.features, topology):
        notes += held_fixed_notes(["the features that give each node's degree"])
    return notes


def _accuracy_notes(model: Model, labels: Array, masks: Mapping[str, Array]) -> list[str]:
    labels, remarks = fitted(labels, model.class_count)
    shares = []
    for name, mask in {"labelled": labels >= 0, **masks}.items():
        nodes = mask & (labels >= 0)
        if nodes.any():
            shares.append(f"{accuracy(model, labels, nodes):.2%} on the {nodes.sum():,} {name} {model.target_noun}s")
    return [*remarks, f"accuracy: {', '.join(shares)}"]


def present(
    model: Model, labels: Array | None = None, notes: Sequence[str] = (), masks: Mapping[str, Array] | None = None
) -> Model:
    """Print the network, and return it as it is verified."""
    check_range(model)
    lines = list(notes)
    if model.class_count == 1:
        lines.append("its one logit z is read as two classes, with the scores 0 and z")
    model = model.with_two_classes()
    lines += _edge_notes(model)
    if model.provenance.why_not_on_values:
        lines.append(f"not for changes of values: {model.provenance.why_not_on_values}")
    if labels is not None and (labels >= 0).any():
        lines += _accuracy_notes(model, labels, masks or {})
    say("\n".join(["The network to verify:", in_words(model), *(f"  {line}" for line in lines)]))
    return model
