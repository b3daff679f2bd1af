"""A model from a weight file and a graph. What the file cannot show is said aloud, and checked if it can be."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import as_blocks, as_layers
from gcnbench.core.model import Model
from gcnbench.core.network import Network
from gcnbench.core.rounding import check_range
from gcnbench.formats.files import check_file, check_shape
from gcnbench.formats.foreign_onnx import load_foreign
from gcnbench.formats.kinds import ONNX, kind_of_file
from gcnbench.formats.onnx_read import load_model
from gcnbench.formats.packed import stored_path, unpacked_name
from gcnbench.formats.text import parse_number
from gcnbench.instances.importing import summary
from gcnbench.instances.importing.assembly import reassembled
from gcnbench.instances.importing.edge_rules import GivenGraph, with_edge_rules
from gcnbench.instances.importing.flow import same_matrix
from gcnbench.instances.importing.onnx_models import Imported, import_onnx
from gcnbench.instances.importing.state_dicts import read_state_dict
from gcnbench.instances.importing.stated_outputs import Outputs
from gcnbench.instances.prepare import Dataset
from gcnbench.instances.weight_files import read_weights

_LEAKS = {"relu": 0.0, "none": 1.0, "identity": 1.0, "leaky-relu": 0.01}


@dataclass(frozen=True)
class Statement:
    """What the user says of a network. None: nothing."""

    layers: list[bool] | None = None
    activation: str | None = None
    aggregation: str | None = None
    row_normalise: bool = False
    output: str | None = None  # of an ONNX file

    def __post_init__(self) -> None:
        if self.aggregation not in (None, *AGGREGATIONS):
            raise InputError(
                f"--aggregation {one_line(self.aggregation)} is not supported; it takes {', '.join(AGGREGATIONS)}"
            )
        self.leak()

    def leak(self) -> float:
        name, _, slope = (self.activation or "relu").lower().replace("_", "-").partition(":")
        leak = None
        if not slope:
            leak = _LEAKS.get(name)
        elif name == "leaky-relu":
            leak = parse_number(slope)
        if leak is None:
            raise InputError(
                f"--activation {one_line(self.activation)} is not supported: gcnbench verifies relu, "
                "leaky-relu[:SLOPE] and none, but no smooth activation"
            )
        return leak


def _as_stated(network: Network, stated: Statement) -> Network:
    aggregations = [stated.aggregation or name for name in network.aggregations]
    return replace(network, aggregations=aggregations, row_normalised=network.row_normalised or stated.row_normalise)


def _stated(network: Network, dataset: Dataset, stated: Statement, with_edges: bool = False) -> Model:
    model = dataset.model_of(_as_stated(network, stated))
    if not stated.leak():
        return model
    traced = reassembled(model, stated.leak())
    if not with_edges:
        return traced.model
    given = GivenGraph(dataset.edges, lambda edges: _stated(network, dataset.with_edges(edges), stated).scores())
    return with_edge_rules(traced, given)


def _assumptions(network: Network, stated: Statement) -> list[str]:
    assumptions = list(network.assumed)
    if not stated.activation and len(network.blocks) > 1:
        assumptions.append("a ReLU follows each layer but the last (--activation)")
    aggregates = any(term.operator is not None for block in network.blocks for term in block.terms)
    if aggregates and not stated.aggregation:
        assumptions.append(f"the aggregation is {' and '.join(network.aggregations)} (--aggregation)")
    assumptions.append("there is no skip connection, and no other step without weights")
    return assumptions


def _remedy(network: Network, dataset: Dataset, stated: Statement, outputs: Outputs) -> str:
    """Options under which the network does give the user's outputs."""
    normalising = (stated.row_normalise, not stated.row_normalise) if dataset.graph.is_binary else (False,)
    choices = itertools.product((None, "none", "leaky-relu"), (None, *AGGREGATIONS), normalising)
    for activation, aggregation, normalise in choices:
        fault, _ = outputs.compare(_stated(network, dataset, Statement(None, activation, aggregation, normalise)))
        if not fault:
            words = []
            if activation:
                words.append(f"--activation {activation}")
            if aggregation:
                words.append(f"--aggregation {aggregation}")
            if normalise:
                words.append("--row-normalise")
            elif dataset.came_normalised:
                words.append("--binarise-above 0")
            return f"; they agree with {' '.join(words) or 'the defaults'}"
    return "; import the model itself, with gcnbench.from_pyg or as an ONNX file"


def _read_network(path: Path, dataset: Dataset, layers: list[bool] | None) -> tuple[Network, bool]:
    if path.suffix.lower() != ".npz":
        return read_state_dict(path, layers, None if dataset.open_width else dataset.graph.feature_count), False
    network, complete = read_weights(path)
    if layers is not None:
        plain = as_layers(network.blocks) or ()
        if len(plain) != len(layers):
            raise InputError(f"{path}: it has {len(plain)} plain layers, but --layers names {len(layers)}")
        network = replace(
            network, blocks=as_blocks([replace(a, convolve=b) for a, b in zip(plain, layers, strict=True)])
        )
    return network, complete


def _from_onnx(path: Path, dataset: Dataset, stated: Statement) -> Imported:
    proto = load_foreign(path)
    with located(path):
        if stated.layers or stated.activation:
            raise InputError("an ONNX file shows its layers and activations, so --layers and --activation do not apply")
        if proto.producer_name != "gcnbench":
            return import_onnx(proto, dataset, stated.row_normalise, stated.aggregation, stated.output)
    model = load_model(path)
    if not same_matrix(model.graph.features, dataset.graph.features):
        raise InputError(f"{path}: this is a gcnbench network, which holds its own graph, and that has other features")
    if stated.aggregation or stated.row_normalise > model.graph.row_normalised:
        raise InputError(f"{path}: this is a gcnbench network, which holds its own aggregation and normalisation")
    return Imported(model.under(dataset.graph.perturb), ["its edges are those in the file"], [])


def import_file(path: Path, dataset: Dataset, graph_name: object, stated: Statement, outputs: Outputs | None) -> Model:
    """`path` is our .npz, a torch state dict or an ONNX file. `outputs` are what the user's own model gives."""
    path = stored_path(path)
    check_file(path)
    network = None
    complete = False
    warnings: list[str] = []
    if kind_of_file(path) != ONNX and unpacked_name(path).suffix.lower() != ".onnx":
        if dataset.graph.is_pooled:
            raise InputError(f"{path}: weights alone cannot show how a network pools its graphs; give an ONNX file")
        network, complete = _read_network(path, dataset, stated.layers)
    stated = replace(stated, row_normalise=stated.row_normalise or (dataset.came_normalised and not complete))
    if network is None:
        model, assumed, warnings = _from_onnx(path, dataset, stated)
    elif stated.output:
        raise InputError(f"{path}: --output chooses among the outputs of an ONNX file, which this is not")
    else:
        with located(f"{path} does not fit {graph_name}"):
            dataset = dataset.widened(len(network.blocks[0].terms[0].weight))
            check_shape(0, 0, [block.width for block in network.blocks])
            model = _stated(network, dataset, stated, with_edges=True)
            assumed = _assumptions(network, stated)
    with located(path):
        check_range(model)
        if model.target_count != dataset.target_count:
            raise InputError(f"it gives scores for {model.target_count:,} {model.target_noun}s, not for each graph")
    if model.graph.is_binary and not model.graph.row_normalised:
        assumed.append("it reads the features raw (--row-normalise)")
    notes = [] if complete else [f"assumed: {line}" for line in assumed]
    if outputs is None:
        if notes:
            notes.append("nothing has checked that; --scores or --predictions would")
        return summary.present(model, dataset.labels, notes + warnings)
    fault, functions = outputs.compare(model)
    if fault:
        summary.present(model, dataset.labels, notes + warnings)
        remedy = (
            _remedy(network, dataset, stated, outputs) if network else "; see --row-normalise and the graph's options"
        )
        raise InputError(f"{outputs.path}: {fault}, so {path} was read as another network than yours{remedy}")
    compared = "predictions" if outputs.are_classes else "scores"
    notes.append(f"its {compared} agree with {outputs.path} at every {model.target_noun}")
    return summary.present(model, dataset.labels, notes + (warnings or summary.sigmoid_notes(model, functions)))
