"""The models that have a name: the synthetic demo, the paper's pretrained ones, the shipped ones, and SCIP-MPNN's."""

import os
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import scipy.sparse as sp

from gcnbench.baselines import published
from gcnbench.core.errors import InputError, located
from gcnbench.core.model import Model
from gcnbench.core.network import Network
from gcnbench.instances.challenge import listing
from gcnbench.instances.download import fetch, is_upstream
from gcnbench.instances.graphs.files import read_graph
from gcnbench.instances.importing.state_dicts import read_state_dict
from gcnbench.instances.prepare import Choices, Dataset
from gcnbench.instances.scip_mpnn import models as scip_mpnn
from gcnbench.instances.scip_mpnn.archive import ARCHIVE, fetch_archive, read_archive
from gcnbench.instances.synthetic import synthetic_graph
from gcnbench.instances.weight_files import read_weights

# Nodes, undirected edges, features and ones, to check a file that is not upstream's byte for byte.
_COUNTS = {
    "citeseer": (3312, 4536, 3703, 105165),
    "cora_ml": (2995, 8158, 2879, 151171),
    "pubmed": (19717, 44324, 500, 988031),
}
GRAPHS = tuple(_COUNTS)
PRETRAINED = (*GRAPHS, *(f"{graph}-robust" for graph in GRAPHS))
_SHIPPED_FOLDER = Path(__file__).parent / "challenge" / "models"
SHIPPED = tuple(sorted(path.stem for path in _SHIPPED_FOLDER.glob("*.npz")))
_ON_REAL_VALUES = ("cora_ml-tfidf",)  # these are shipped too, but are no part of the first challenge
_WEIGHT_FILES = {name: _SHIPPED_FOLDER / f"{name}.npz" for name in SHIPPED} | {
    name: Path(__file__).parent / "models" / f"{name}.npz" for name in _ON_REAL_VALUES
}
NAMES = ("demo", *PRETRAINED, *_WEIGHT_FILES, *scip_mpnn.NAMES)
SCIP_MPNN = "scip-mpnn"
LATER_NAMES = (*_WEIGHT_FILES, *scip_mpnn.NAMES, *listing.FOLDERS, SCIP_MPNN)  # the first release lacked these
PAPER_BUDGETS = published.BUDGETS


def _locate(name: str, data: Path | None) -> Path:
    if data is None:
        return fetch([name]) / name
    if not (data / name).exists():
        raise InputError(f"{data / name}: no such file; `gcnbench fetch --data {data}` downloads it")
    return data / name


def models_in(suites: Iterable[str]) -> list[str]:
    """The names, with each suite of fixed instances replaced by its models."""
    names: list[str] = []
    for suite in suites:
        if suite in listing.FOLDERS:
            listed = listing.read_listing(listing.FOLDERS[suite])
            names.extend(dict.fromkeys(item.network.model for item in listed))
        elif suite == SCIP_MPNN:
            names.extend(scip_mpnn.NAMES)
        else:
            names.append(suite)
    return names


def graph_of(name: str) -> str:
    return name.partition("-")[0]


def dataset_name(name: str) -> str:
    """A name that gives the same in `load_dataset`, and that other models share."""
    return name if name in _ON_REAL_VALUES else graph_of(name)


def _check_name(name: str) -> None:
    if name not in NAMES:
        raise InputError(f"{name!r} is not a built-in model ({', '.join(NAMES)})")


def graph_file(name: str) -> str:
    return f"datasets/{graph_of(name)}.npz"


def _weights_file(name: str) -> str:
    return f"pretrained_weights/{name.replace('-', '_')}_gcn.pkl"


def files_of(name: str) -> list[str]:
    """What a built-in model needs of the files that come with the paper's."""
    _check_name(name)
    if name in PRETRAINED:
        return [graph_file(name), _weights_file(name)]
    if name in _WEIGHT_FILES:
        return [graph_file(name)]
    return []


def fetch_models(names: Sequence[str], folder: Path | None) -> Path:
    """Make sure that `folder`, or the cache, has their files. Returns the folder."""
    folder = fetch(dict.fromkeys(file for name in names for file in files_of(name)), folder)
    if any(name in scip_mpnn.NAMES for name in names):
        fetch_archive(folder)
    return folder


def _scip_mpnn_files(data: Path | None) -> dict[str, bytes]:
    if data is not None and not (data / ARCHIVE).exists():
        raise InputError(f"{data / ARCHIVE}: no such file; `gcnbench fetch {SCIP_MPNN} --data {data}` downloads it")
    return read_archive((data or fetch_archive()) / ARCHIVE)


def load_dataset(name: str, data: Path | None) -> Dataset:
    """The graph of a built-in model, from the folder `data` or else from the cache of downloads."""
    if name == "demo":
        return synthetic_graph(nodes=300, features=300, classes=4, degree=4, words=20, seed=0)
    if name in scip_mpnn.NAMES:
        return scip_mpnn.dataset_of(_scip_mpnn_files(data), name)
    _check_name(name)
    file = graph_file(name)
    path = _locate(file, data)
    dataset = read_graph(path, None, Choices(keep_values=name in _ON_REAL_VALUES))
    graph = dataset.graph
    counts = graph.node_count, sp.triu(graph.adjacency, 1).nnz, graph.feature_count, graph.features.nnz
    expected = _COUNTS[graph_of(name)]
    if counts != expected and not is_upstream(path.parents[1], file):
        raise InputError(
            f"{path}: its nodes, edges, features and ones are {counts}, but {graph_of(name)} has {expected}"
        )
    return dataset


def load_builtin(name: str, data: Path | None, dataset: Dataset | None = None) -> tuple[Model, Dataset]:
    """`dataset` is its graph, if that is loaded already."""
    if name == "demo":
        return _demo()
    if name in scip_mpnn.NAMES:
        files = _scip_mpnn_files(data)
        dataset = dataset or scip_mpnn.dataset_of(files, name)
        return dataset.model_of(scip_mpnn.network_of(files, name)), dataset
    if data is None and dataset is None:  # together, so that an error names every file that is missing
        fetch(files_of(name))
    dataset = dataset or load_dataset(name, data)
    if name in _WEIGHT_FILES:
        path = _WEIGHT_FILES[name]
        network, _ = read_weights(path)
    else:
        _check_name(name)
        path = _locate(_weights_file(name), data)
        network = read_state_dict(path)
    with located(path):
        return dataset.model_of(network), dataset


def builtin_model(name: str, data: str | os.PathLike[str] | None = None) -> Model:
    """A built-in model by its name. Its files are in the folder `data` or `GCNBENCH_DATA`, or else are downloaded."""
    _check_name(name)
    folder = data or os.environ.get("GCNBENCH_DATA")
    model, _ = load_builtin(name, Path(folder) if folder else None)
    return model


@cache
def _demo() -> tuple[Model, Dataset]:
    # Imported here, since no other built-in model needs torch.
    from gcnbench.instances.training.loop import train
    from gcnbench.instances.training.settings import Settings

    dataset = load_dataset("demo", None)
    model = train(dataset, Settings(method="ce", hidden=(16,), labelled=0.3, steps=1000), progress=False)
    return dataset.model_of(Network(model.blocks)), dataset
