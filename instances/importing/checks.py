"""Holds an imported network against the user's own model, on changed features and on changed edges."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.threat import Perturb
from gcnbench.core.topology import Topology
from gcnbench.instances.importing.agreement import disagreement
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.prepare import is_row_normalised

_PERTURBED_SHARES = (0.001, 0.02, 0.3)
_running = threading.Lock()  # a run puts the user's model in evaluation mode, and other edges in their data


def cannot_represent(cause: Unrepresentable | str) -> InputError:
    return InputError(
        f"cannot represent this model: it {cause}. gcnbench verifies fixed aggregations, linear maps and ReLUs"
    )


def as_input(bits: Array, row_normalised: bool) -> Array:
    if not row_normalised:
        return bits.astype(np.float32)
    return bits / np.maximum(bits.sum(axis=1, keepdims=True, dtype=np.float32), 1)


def bits_of(features: sp.csr_array, row_normalised: bool | None) -> tuple[sp.csr_array, bool]:
    """The bits behind a model's input, and whether it is given them row-normalised."""
    binary = bool((features.data == 1).all())
    if not binary and not is_row_normalised(features):
        raise InputError("the features are not binary, nor bits divided by their number, so flips have no meaning")
    if not binary and row_normalised is False:
        raise InputError("the features are row-normalised, but row_normalised=False says that they are not")
    return features > 0, bool(row_normalised) or not binary


@dataclass(frozen=True)
class FeatureComparison:
    model: Model
    functions: Sequence[str]  # those that the user's model applies to its scores, such as softmax
    run: Callable[[Array], Array]  # the user's model, on a dense array of bits

    def disagreement_after(self, flips: Array) -> str:
        bits = self.model.graph.features.toarray() > 0
        bits.flat[flips] ^= True
        ours = self.model.scores(np.stack(np.divmod(flips, bits.shape[1]), axis=1))
        return disagreement(ours, self.functions, self.run(bits))

    def check_on_random_flips(self) -> None:
        """Each trial also empties a row, where a row-normalised model may divide by zero."""
        random = np.random.default_rng(0)
        clean = self.model.graph.features.toarray() > 0
        for share in _PERTURBED_SHARES:
            flips = random.random(clean.shape, np.float32) < share
            emptied = random.integers(len(clean))
            flips[emptied] = clean[emptied]
            if fault := self.disagreement_after(np.flatnonzero(flips)):
                raise cannot_represent(
                    f"differs from the network that was read off it with {share:.1%} of the features flipped: {fault}"
                )


@dataclass(frozen=True)
class EdgeComparison:
    model: Model  # on the clean graph; only its blocks and its way of reading the features are used
    topology: Topology
    functions: Sequence[str]
    run: Callable[[Array], Array]  # the user's model, on the graph with these edges, each as `s * nodes + t`

    def edges_after(self, flips: Array) -> Array:
        """Where the user's model needs every node to have an edge, the flips that would isolate one are left out."""
        topology = self.topology
        edges = np.setxor1d(topology.edges, flips)
        if topology.may_isolate:
            return edges
        isolated = topology.count_at_ends(edges) == 0
        source, target = topology.ends(topology.edges)
        return np.union1d(edges, topology.edges[isolated[source] | isolated[target]])

    def scores_on(self, edges: Array) -> Array:
        graph = Graph.of(
            replace(self.topology, edges=edges), self.model.graph.features, self.model.graph.row_normalised
        )
        return Model(graph, self.model.blocks).scores()

    def disagreement_after(self, flips: Array) -> str:
        edges = self.edges_after(flips)
        return disagreement(self.scores_on(edges), self.functions, self.run(edges))


@dataclass(frozen=True)
class UsersModel:
    """What an imported model keeps as its `original`, to check further flips on."""

    features: FeatureComparison
    edges: EdgeComparison | None

    def _disagreement_after(self, perturb: Perturb, flips: Array) -> str:
        comparison = self.edges if perturb == "edges" and self.edges else self.features
        try:
            with _running:
                return comparison.disagreement_after(flips)
        except InputError as error:
            return str(error)

    def check(self, perturb: Perturb, flips: Array) -> None:
        fault = self._disagreement_after(perturb, flips) if len(flips) else ""
        # A model that differs even without flips was trained on, or changed, after its import. It is no guide then.
        if fault and not self._disagreement_after(perturb, flips[:0]):
            raise InputError(
                f"your model differs from the network that was imported from it, after {len(flips):,} flips of "
                f"{perturb}: {fault}. It has a step, such as a cap or a branch, that the import's trials did not reach"
            )
