"""The training loop, with checkpoints."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import Block, Term
from gcnbench.core.model import Model
from gcnbench.core.network import Network
from gcnbench.formats.files import read_npz
from gcnbench.instances.prepare import Dataset
from gcnbench.instances.training.checkpoints import restore_checkpoint, save_checkpoint
from gcnbench.instances.training.losses import bce_loss, hinge_loss
from gcnbench.instances.training.settings import Settings
from gcnbench.instances.weight_files import read_weights, write_weights
from gcnbench.jit.readiness import compile_notice
from gcnbench.threats.features.field import joint_field_of
from gcnbench.threats.features.forward import scores_at
from gcnbench.threats.features.torch_field import TorchField
from gcnbench.threats.flat_network import flatten

# Differentiable lower bounds on a batch's margins, with the signature of `gcnbench.margin_bounds`.
MarginBounds = Callable[..., Tensor]


class _Architecture(NamedTuple):
    aggregation: str
    operators: list[int | None]  # of a layer's terms; None reads the node itself


_ARCHITECTURES = {"gcn": _Architecture("symmetric", [0]), "sage": _Architecture("mean", [0, None])}
_CHECKPOINT_SECONDS = 5.0
_UNLABELLED_WEIGHT = {"hinge": 1.0, "bce": 0.3}  # not in the paper's text, but in its code


def labels_of(dataset: Dataset) -> Array:
    if dataset.labels is None or dataset.labels.max() < 1:
        raise InputError("training needs node labels of at least two classes")
    return dataset.labels


def split(dataset: Dataset, settings: Settings) -> tuple[Array, Array]:
    """The nodes whose labels training may see, and all the others."""
    labelled = np.flatnonzero(labels_of(dataset) >= 0)
    if settings.pyg_split:
        order = torch.randperm(len(labelled), generator=torch.Generator().manual_seed(settings.seed)).numpy()
        shuffled = labelled[order[::-1]]  # PyG draws the test nodes first
        count = len(labelled) - round((1 - settings.labelled) * len(labelled))
    else:
        shuffled = np.random.default_rng([settings.seed, 0]).permutation(labelled)
        count = round(settings.labelled * len(labelled))
    seen = np.sort(shuffled[: max(1, count)])
    return seen, np.setdiff1d(np.arange(dataset.graph.node_count), seen)


def accuracy_on_test(model: Model, dataset: Dataset, settings: Settings) -> float:
    """On the nodes that have a label which training did not see. NaN if there are none."""
    labels = labels_of(dataset)
    _, unseen = split(dataset, settings)
    tested = unseen[labels[unseen] >= 0]
    if not len(tested):
        return float("nan")
    return float(np.mean(model.predictions[tested] == labels[tested]))


def _identity(dataset: Dataset, settings: Settings) -> str:
    """The settings and a hash of the data. Only a run with the same may resume a checkpoint, or reuse a result."""
    graph = dataset.graph
    digest = hashlib.sha256()
    for array in (graph.ones, graph.adjacency.indices.astype(np.int64), graph.adjacency.data, labels_of(dataset)):
        digest.update(array.tobytes())
    return json.dumps(settings.stored() | {"data": digest.hexdigest()})


def _as_parameters(arrays: list[Array], device: str) -> list[Tensor]:
    try:
        return [torch.tensor(array, dtype=torch.float32, device=device, requires_grad=True) for array in arrays]
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"the torch device {device!r} cannot be used: {one_line(error, 150)}") from None


class _Trainer:
    def __init__(self, dataset: Dataset, settings: Settings, device: str, bound: MarginBounds | None) -> None:
        architecture = _ARCHITECTURES[settings.architecture]
        self.settings = settings
        self.bound = bound
        self.operators = architecture.operators
        self.graph = dataset.graph_for([architecture.aggregation], settings.row_normalise)
        self.labels = labels_of(dataset)
        self.seen, self.unseen = split(dataset, settings)
        self.budget = settings.budget_on(self.graph)
        weights, biases = self._initial_values()
        self.weights = _as_parameters(weights, device)
        self.biases = _as_parameters(biases, device)
        self.parameters = self.weights + self.biases
        self.adam = torch.optim.Adam(self.parameters, settings.learning_rate, weight_decay=settings.weight_decay)

    def _initial_values(self) -> tuple[list[Array], list[Array]]:
        """Glorot's normal weights for each term, and a bias for each layer."""
        random = np.random.default_rng([self.settings.seed, 1])
        widths = [self.graph.feature_count, *self.settings.hidden, self.labels.max() + 1]
        weights = []
        for inputs, outputs in pairwise(widths):
            for _ in self.operators:
                weights.append(random.normal(0, np.sqrt(2 / (inputs + outputs)), (inputs, outputs)))
        # The paper's random biases would drown the small inputs of a normalised row.
        bias_scale = 1.0 if self.settings.is_plain else 0.0
        biases = [bias_scale * random.normal(size=outputs) for outputs in widths[1:]]
        return weights, biases

    def model(self) -> Model:
        """With the weights as they are now."""
        weights = iter(self.weights)
        blocks = []
        for index, bias in enumerate(self.biases):
            is_hidden = index < len(self.biases) - 1
            with located(f"layer {index}"):
                terms = [Term(index - 1, plain_array(next(weights)), operator) for operator in self.operators]
                blocks.append(Block(terms, plain_array(bias), relu=is_hidden))
        return Model(self.graph, blocks)

    def loss(self, update: int) -> Tensor:
        """The batches of one update share their weights, so they are evaluated as one."""
        settings = self.settings
        random = np.random.default_rng([settings.seed, 2, update])  # so that a resumed run draws the same nodes
        size = settings.batch_size * settings.accumulate
        unlabelled_count = 0
        if settings.unlabelled and len(self.unseen) and update * settings.accumulate >= settings.warm_up:
            unlabelled_count = round(size * settings.unlabelled_share)
        labelled_count = size - unlabelled_count
        nodes = random.choice(self.seen, labelled_count)
        labels = self.labels[nodes]
        if settings.method == "ce":
            return self._cross_entropy(nodes, labels)
        if unlabelled_count:
            unlabelled = random.choice(self.unseen, unlabelled_count)
            predictions = scores_at(self.model(), unlabelled).argmax(axis=1)
            nodes = np.append(nodes, unlabelled)
            labels = np.append(labels, predictions)
        return self._robust_loss(nodes, labels, labelled_count)

    def _cross_entropy(self, nodes: Array, labels: Array) -> Tensor:
        model = self.model()
        net, operators = flatten(model)
        field = TorchField(model.graph, net, joint_field_of(net, operators, nodes).field, self.weights[0])
        return torch.nn.functional.cross_entropy(field.scores(self.weights, self.biases, nodes), field.indices(labels))

    def _robust_loss(self, nodes: Array, labels: Array, labelled_count: int) -> Tensor:
        """The first `labelled_count` labels are true ones, and the rest are the model's own predictions."""
        settings = self.settings
        if self.bound is None:
            raise TypeError(f"training with the method {settings.method} needs a bound")
        bounds = self.bound(
            self.graph,
            self.weights,
            self.biases,
            nodes,
            labels,
            self.budget,
            method=settings.method,
            slope=settings.slope,
            fixed_lines=settings.method == "poly",  # as in the authors' code, whose Dual has that gradient
        )
        labelled_loss = hinge_loss if settings.loss == "hinge" else bce_loss
        on_labelled = labelled_loss(bounds[:labelled_count])
        on_unlabelled = hinge_loss(bounds[labelled_count:], settings.unlabelled_margin)
        return (on_labelled.sum() + _UNLABELLED_WEIGHT[settings.loss] * on_unlabelled.sum()) / len(nodes)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The tensors are small, and one thread sums them in the same order on every machine."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # dying neurons would slow every update down
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


def train_to_file(
    dataset: Dataset,
    settings: Settings,
    path: Path,
    device: str = "cpu",
    progress: bool = True,
    *,
    bound: MarginBounds | None = None,
) -> Model:
    """Train into `path`, with a checkpoint beside it meanwhile. A finished run with the same settings is reused."""
    identity = _identity(dataset, settings)
    if path.exists():
        if str(read_npz(path, ["training"]).get("training")) != identity:
            raise InputError(f"{path} exists, and was not trained with these settings; remove it or change --out")
        network, _ = read_weights(path)
        return dataset.model_of(network)
    checkpoint = path.with_name(path.name + ".checkpoint")
    model = train(dataset, settings, device=device, checkpoint=checkpoint, progress=progress, bound=bound)
    aggregation = _ARCHITECTURES[settings.architecture].aggregation
    write_weights(path, Network(model.blocks, [aggregation], settings.row_normalise), identity)
    checkpoint.unlink(missing_ok=True)
    return model


def train(
    dataset: Dataset,
    settings: Settings,
    device: str = "cpu",
    checkpoint: Path | None = None,
    progress: bool = True,
    *,
    bound: MarginBounds | None = None,
) -> Model:
    """Resumes from `checkpoint` if it exists, and ends with the same model as an unbroken run.

    Every method but cross-entropy needs a `bound`.
    """
    trainer = _Trainer(dataset, settings, device, bound)
    identity = _identity(dataset, settings)
    done = 0
    if checkpoint and checkpoint.exists():
        done = restore_checkpoint(checkpoint, identity, trainer.parameters, trainer.adam)
    saved_at = time.monotonic()
    with _one_thread(), compile_notice():
        updates = tqdm(
            range(done, settings.updates),
            desc="training",
            total=settings.updates,
            initial=done,
            leave=False,
            disable=None if progress else True,
        )
        for update in updates:
            trainer.adam.zero_grad()
            trainer.loss(update).backward()
            trainer.adam.step()
            if checkpoint and time.monotonic() - saved_at >= _CHECKPOINT_SECONDS:
                save_checkpoint(checkpoint, identity, trainer.parameters, trainer.adam, done=update + 1)
                saved_at = time.monotonic()
    return trainer.model()
