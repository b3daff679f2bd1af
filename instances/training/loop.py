"""The training loop, with checkpoints."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import Block, Term
from gcnbench.core.model import Model
from gcnbench.core.network import Network
from gcnbench.formats.files import check_version, read_npz, write_npz
from gcnbench.instances.prepare import Dataset
from gcnbench.instances.training.losses import bce_loss, hinge_loss
from gcnbench.instances.training.settings import Settings
from gcnbench.instances.weight_files import read_weights, write_weights
from gcnbench.jit.readiness import compile_notice
from gcnbench.threats.features.field import region_of
from gcnbench.threats.features.forward import scores_at
from gcnbench.threats.flat_network import flatten
from gcnbench.verifiers.features.training.bound import margin_bounds
from gcnbench.verifiers.features.training.patch import Patch

# The aggregation, and the operators of a layer's terms.
_ARCHITECTURES: dict[str, tuple[str, list[int | None]]] = {"gcn": ("symmetric", [0]), "sage": ("mean", [0, None])}
_CHECKPOINT_SECONDS = 5.0
_LARGEST_STORED = 2.0**60  # in a checkpoint; the square of anything larger would overflow float32
_ADAM_STATE = ("step", "exp_avg", "exp_avg_sq")
_UNLABELLED_WEIGHT = {"hinge": 1.0, "bce": 0.3}  # not in the paper's text, but in its code


def labels_of(dataset: Dataset) -> Array:
    if dataset.labels is None or dataset.labels.max() < 1:
        raise InputError("training needs node labels of at least two classes")
    return dataset.labels


def split(dataset: Dataset, settings: Settings) -> tuple[Array, Array]:
    """The nodes whose labels training may see, and all the others."""
    known = np.flatnonzero(labels_of(dataset) >= 0)
    if settings.pyg_split:  # it draws the test nodes first
        order = torch.randperm(len(known), generator=torch.Generator().manual_seed(settings.seed)).numpy()[::-1]
        known, count = known[order], len(known) - round((1 - settings.labelled) * len(known))
    else:
        known, count = (
            np.random.default_rng([settings.seed, 0]).permutation(known),
            round(settings.labelled * len(known)),
        )
    seen = np.sort(known[: max(1, count)])
    return seen, np.setdiff1d(np.arange(dataset.graph.node_count), seen)


def accuracy_on_test(model: Model, dataset: Dataset, settings: Settings) -> float:
    labels, unseen = labels_of(dataset), split(dataset, settings)[1]
    unseen = unseen[labels[unseen] >= 0]
    return float(np.mean(model.predictions[unseen] == labels[unseen])) if len(unseen) else float("nan")


def _identity(dataset: Dataset, settings: Settings) -> str:
    graph = dataset.graph
    arrays = graph.ones, graph.adjacency.indices.astype(np.int64), graph.adjacency.data, labels_of(dataset)
    return json.dumps(settings.stored() | {"data": hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()})


class _Trainer:
    def __init__(self, dataset: Dataset, settings: Settings, device: str) -> None:
        aggregation, self.operators = _ARCHITECTURES[settings.architecture]
        self.graph = dataset.graph_for([aggregation], settings.row_normalise)
        self.labels, self.settings = labels_of(dataset), settings
        self.seen, self.unseen = split(dataset, settings)
        self.budget = settings.budget_on(self.graph)
        random = np.random.default_rng([settings.seed, 1])
        shapes = list(pairwise([self.graph.feature_count, *settings.hidden, self.labels.max() + 1]))
        starts = [random.normal(0, np.sqrt(2 / sum(shape)), shape) for shape in shapes for _ in self.operators]
        # The paper's random biases would drown the small inputs of a normalised row.
        starts += [random.normal(size=shape[1]) * settings.is_plain for shape in shapes]
        try:
            self.parameters = [torch.tensor(s, dtype=torch.float32, device=device, requires_grad=True) for s in starts]
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"the torch device {device!r} cannot be used: {one_line(error, 150)}") from None
        self.weights, self.biases = self.parameters[: -len(shapes)], self.parameters[-len(shapes) :]
        self.adam = torch.optim.Adam(self.parameters, settings.learning_rate, weight_decay=settings.weight_decay)
        self.identity = _identity(dataset, settings)

    def model(self) -> Model:
        weights, blocks = iter(self.weights), []
        for index, bias in enumerate(self.biases):
            with located(f"layer {index}"):
                terms = [Term(index - 1, plain_array(next(weights)), operator) for operator in self.operators]
                blocks.append(Block(terms, plain_array(bias), index < len(self.biases) - 1))
        return Model(self.graph, blocks)

    def loss(self, update: int) -> Tensor:
        """The batches of one update share their weights, so they are evaluated as one."""
        settings, random = self.settings, np.random.default_rng([self.settings.seed, 2, update])
        size = settings.batch_size * settings.accumulate
        guessing = settings.unlabelled and len(self.unseen) and update * settings.accumulate >= settings.warm_up
        guessed = round(size * settings.unlabelled_share) if guessing else 0
        nodes = random.choice(self.seen, size - guessed)
        labels = self.labels[nodes]
        if settings.method == "ce":
            net, edges = flatten(self.model())
            patch = Patch(self.graph, net, region_of(net, edges, nodes).field, self.weights[0])
            return torch.nn.functional.cross_entropy(
                patch.scores(self.weights, self.biases, nodes), patch.whole(labels)
            )
        if guessed:
            extra = random.choice(self.unseen, guessed)
            nodes, labels = np.append(nodes, extra), np.append(labels, scores_at(self.model(), extra).argmax(axis=1))
        bounds = margin_bounds(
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
        known = (hinge_loss if settings.loss == "hinge" else bce_loss)(bounds[: size - guessed])
        unknown = hinge_loss(bounds[size - guessed :], settings.unlabelled_margin)
        return (known.sum() + _UNLABELLED_WEIGHT[settings.loss] * unknown.sum()) / size

    def save(self, path: Path, done: int) -> None:
        arrays = {}
        for index, parameter in enumerate(self.parameters):
            for key, value in {"value": parameter, **self.adam.state[parameter]}.items():
                arrays[f"{key}{index}"] = value.detach().cpu().numpy()
        write_npz(path, {"format": 1, "identity": self.identity, "done": done, **arrays})

    def restore(self, path: Path) -> int:
        arrays = read_npz(path)
        check_version(path, arrays.get("format", np.array(None)).tolist(), 1)
        if str(arrays.get("identity")) != self.identity:
            raise InputError(f"{path} is the checkpoint of a run with different settings; remove it or change --out")

        def stored(key: str, shape: tuple[int, ...]) -> Tensor:
            values = arrays.get(key, np.array(np.nan))
            if values.shape != shape or values.dtype.kind not in "if" or not (abs(values) <= _LARGEST_STORED).all():
                raise InputError(f"{path}: its array {key!r} is missing or damaged; remove the file to start again")
            return torch.as_tensor(values.astype(float))

        state = {}
        for index, parameter in enumerate(self.parameters):
            parameter.detach().copy_(stored(f"value{index}", parameter.shape))
            shapes = {key: () if key == "step" else parameter.shape for key in _ADAM_STATE}
            state[index] = {key: stored(f"{key}{index}", shape).float() for key, shape in shapes.items()}
            if state[index]["step"] < 0 or (state[index]["exp_avg_sq"] < 0).any():
                raise InputError(f"{path}: a count or a mean square in it is negative; remove the file to start again")
        self.adam.load_state_dict(self.adam.state_dict() | {"state": state})
        return int(stored("done", ()))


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
    dataset: Dataset, settings: Settings, path: Path, device: str = "cpu", progress: bool = True
) -> Model:
    """Train into `path`, with a checkpoint beside it meanwhile. A finished run with the same settings is reused."""
    identity = _identity(dataset, settings)
    if path.exists():
        if str(read_npz(path, ["training"]).get("training")) != identity:
            raise InputError(f"{path} exists, and was not trained with these settings; remove it or change --out")
        return dataset.model_of(read_weights(path)[0])
    checkpoint = path.with_name(path.name + ".checkpoint")
    model = train(dataset, settings, device, checkpoint, progress)
    aggregation = _ARCHITECTURES[settings.architecture][0]
    write_weights(path, Network(model.blocks, [aggregation], settings.row_normalise), identity)
    checkpoint.unlink(missing_ok=True)
    return model


def train(
    dataset: Dataset, settings: Settings, device: str = "cpu", checkpoint: Path | None = None, progress: bool = True
) -> Model:
    """Resumes from `checkpoint` if it exists, and ends with the same model as an unbroken run."""
    trainer = _Trainer(dataset, settings, device)
    done = trainer.restore(checkpoint) if checkpoint and checkpoint.exists() else 0
    saved = time.monotonic()
    updates = range(done, settings.updates)
    with _one_thread(), compile_notice():
        for update in tqdm(
            updates, "training", settings.updates, False, initial=done, disable=None if progress else True
        ):
            trainer.adam.zero_grad()
            trainer.loss(update).backward()
            trainer.adam.step()
            if checkpoint and time.monotonic() - saved >= _CHECKPOINT_SECONDS:
                trainer.save(checkpoint, update + 1)
                saved = time.monotonic()
    return trainer.model()
