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


def as_input(features: Array, row_normalised: bool) -> Array:
    if not row_normalised:
        return features.astype(np.float32)
    return features / np.maximum(features.sum(axis=1, keepdims=True, dtype=np.float32), 1)


def features_of(given: sp.csr_array, row_normalised: bool | None) -> tuple[sp.csr_array, bool]:
    """The bits or the real values behind a model's input, and whether it is given them row-normalised."""
    if (given.data == 1).all():
        return given > 0, bool(row_normalised)
    if is_row_normalised(given) and row_normalised is not False:
        return given > 0, True
    if row_normalised:
        raise InputError("row_normalised=True, but the features are not bits, nor bits divided by their number")
    return Graph(sp.csr_array((given.shape[0],) * 2), given).features, False


@dataclass(frozen=True)
class FeatureComparison:
    model: Model
    functions: Sequence[str]  # those that the user's model applies to its scores, such as softmax
    run: Callable[[Array], Array]  # the user's model, on a dense input
    is_given_normalised: bool

    @property
    def normalises_itself(self) -> bool:
        """Then it has no input for the values that it reads."""
        return self.model.graph.row_normalised and not self.is_given_normalised

    def disagreement_after(self, flips: Array) -> str:
        bits = self.model.graph.features.toarray() > 0
        bits.flat[flips] ^= True
        ours = self.model.scores(np.stack(np.divmod(flips, bits.shape[1]), axis=1))
        return disagreement(ours, self.functions, self.run(as_input(bits, self.is_given_normalised)))

    def disagreement_on(self, values: Array) -> str:
        """With these real values as the features that the network reads."""
        if self.normalises_itself:
            return ""
        model = self.model.under("values")
        ours = model.scores_on(model.threat.perturbed_by(())._replace(features=values.astype(float)))
        return disagreement(ours, self.functions, self.run(values))

    def disagreement_after_moves(self, codes: Array) -> str:
        features = self.model.under("values").threat.perturbed(codes).features
        return self.disagreement_on(features.toarray().astype(np.float32))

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

    def fault_on_random_values(self) -> str:
        """Empty if there is none. They have both signs, and are up to twice as large as the clean ones."""
        clean = self.model.graph.inputs().astype(np.float32).toarray()
        size = np.abs(clean).max() or np.float32(1)
        values = clean + size * (2 * np.random.default_rng(0).random(clean.shape, np.float32) - 1)
        try:
            return self.disagreement_on(values)
        except InputError as error:
            return str(error)

    def check(self) -> str:
        """Raises InputError if the import is wrong. Returns why it is for bits only, if it is."""
        is_binary = self.model.graph.is_binary
        if is_binary:
            self.check_on_random_flips()
        fault = self.fault_on_random_values()
        if fault and not is_binary:
            raise cannot_represent(f"differs from the network that was read off it on other values: {fault}")
        if not fault:
            return ""
        return (
            "it has a step that leaves bits as they are, but not other values, such as a ReLU or a threshold on the "
            "features; take that step beforehand, and import the rest"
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
        graph = self.model.graph.with_topology(replace(self.topology, edges=edges))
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
        try:
            with _running:
                if perturb == "values":
                    return self.features.disagreement_after_moves(flips)
                if perturb == "edges" and self.edges:
                    return self.edges.disagreement_after(flips)
                return self.features.disagreement_after(flips)
        except InputError as error:
            return str(error)

    def check(self, perturb: Perturb, flips: Array) -> None:
        fault = self._disagreement_after(perturb, flips) if len(flips) else ""
        # A model that differs even without flips was trained on, or changed, after its import. It is no guide then.
        if fault and not self._disagreement_after(perturb, flips[:0]):
            change = "a change of values" if perturb == "values" else f"{len(flips):,} flips of {perturb}"
            raise InputError(
                f"your model differs from the network that was imported from it, after {change}: "
                f"{fault}. It has a step, such as a cap or a branch, that the import's trials did not reach"
            )
