"""The models that have a name: the synthetic demo, the paper's pretrained ones, and those of the challenge."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import scipy.sparse as sp

from gcnbench.baselines import published
from gcnbench.core.errors import InputError, located
from gcnbench.core.model import Model
from gcnbench.core.network import Network
from gcnbench.instances.download import fetch, is_upstream
from gcnbench.instances.graphs.files import read_graph
from gcnbench.instances.importing.state_dicts import read_state_dict
from gcnbench.instances.prepare import Choices, Dataset
from gcnbench.instances.synthetic import synthetic_graph
from gcnbench.instances.weight_files import read_weights

# Nodes, undirected edges, features and ones. They check a copy that is not upstream's, byte for byte.
_COUNTS = {
    "citeseer": (3312, 4536, 3703, 105165),
    "cora_ml": (2995, 8158, 2879, 151171),
    "pubmed": (19717, 44324, 500, 988031),
}
GRAPHS = tuple(_COUNTS)
PRETRAINED = (*GRAPHS, *(f"{graph}-robust" for graph in GRAPHS))
_SHIPPED_FOLDER = Path(__file__).parent / "challenge" / "models"
SHIPPED = tuple(sorted(path.stem for path in _SHIPPED_FOLDER.glob("*.npz")))
NAMES = ("demo", *PRETRAINED, *SHIPPED)
CHALLENGE = "challenge"
PAPER_BUDGETS = published.BUDGETS


def _locate(name: str, data: Path | None) -> Path:
    if data is None:
        return fetch([name]) / name
    if not (data / name).exists():
        raise InputError(f"{data / name}: no such file; `gcnbench fetch --data {data}` downloads it")
    return data / name


def models_in(suites: Iterable[str]) -> list[str]:
    return [name for suite in suites for name in (SHIPPED if suite == CHALLENGE else [suite])]


def graph_of(name: str) -> str:
    return name.partition("-")[0]


def files_of(name: str) -> list[str]:
    """What a built-in model needs of upstream's files: its graph, and then any weights."""
    if name not in NAMES:
        raise InputError(f"{name!r} is not a built-in model ({', '.join(NAMES)})")
    files = [f"datasets/{graph_of(name)}.npz", f"pretrained_weights/{name.replace('-', '_')}_gcn.pkl"]
    return files if name in PRETRAINED else files[:1] if name in SHIPPED else []


def load_dataset(name: str, data: Path | None) -> Dataset:
    if name == "demo":
        return synthetic_graph(nodes=300, features=300, classes=4, degree=4, words=20, seed=0)
    file, name = files_of(name)[0], graph_of(name)
    path = _locate(file, data)
    dataset = read_graph(path, None, Choices())
    graph = dataset.graph
    counts = graph.node_count, sp.triu(graph.adjacency, 1).nnz, graph.feature_count, graph.features.nnz
    if counts != _COUNTS[name] and not is_upstream(path.parents[1], file):
        raise InputError(f"{path}: its nodes, edges, features and ones are {counts}, but {name} has {_COUNTS[name]}")
    return dataset


def load_builtin(name: str, data: Path | None, dataset: Dataset | None = None) -> tuple[Model, Dataset]:
    """`dataset` is its graph, if that is loaded already."""
    if name == "demo":
        return _demo()
    if data is None and dataset is None:  # together, so that an error names every file that is missing
        fetch(files_of(name))
    dataset = dataset or load_dataset(name, data)
    path = _SHIPPED_FOLDER / f"{name}.npz" if name in SHIPPED else _locate(files_of(name)[1], data)
    network = read_weights(path)[0] if name in SHIPPED else read_state_dict(path)
    with located(path):
        return dataset.model_of(network), dataset


@cache
def _demo() -> tuple[Model, Dataset]:
    from gcnbench.instances.training.loop import train
    from gcnbench.instances.training.settings import Settings

    dataset = load_dataset("demo", None)
    model = train(dataset, Settings(method="ce", hidden=(16,), labelled=0.3, steps=1000), progress=False)
    return dataset.model_of(Network(model.blocks)), dataset
