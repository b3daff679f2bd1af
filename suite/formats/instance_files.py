"""One instance as an ONNX and a VNN-LIB file, for a verifier that reads them."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array
from gcnbench.core.errors import BadWitness, InputError
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness
from gcnbench.formats.box import BoxInstance
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.properties import property_text

FORMS = ("native", "box", "box-1.0", "box-2.0", "portable-1.0", "portable-2.0")  # `box` is `box-1.0`
_written: WeakKeyDictionary[Model, tempfile.TemporaryDirectory[str]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Files:
    onnx: Path
    vnnlib: Path
    inputs: int  # how many values the network's input has
    _witness_at: Callable[[Array], Witness]
    tie_width: float = 0.0  # a counterexample for these files may leave the model itself a margin up to this
    input_name: str = "X"
    # Each input's lowest and highest value; the native form has none. Arrays cannot take part in `==`.
    intervals: tuple[Array, Array] | None = field(default=None, compare=False)

    def witness(self, values: ArrayLike) -> Witness:
        """The change that an assignment to the network's input stands for."""
        flat = np.ravel(values)
        if len(flat) != self.inputs:
            raise BadWitness(f"it has {len(flat):,} values for {self.inputs:,} inputs")
        return self._witness_at(flat)


def native_network(model: Model) -> Path:
    """Written once, as it is the same file for every instance."""
    if model not in _written:
        content = to_onnx(model)
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        Path(folder.name, "gcn.onnx").write_bytes(content)
        _written[model] = folder
    return Path(_written[model].name, "gcn.onnx")


def write_files(model: Model, item: Property, form: str, scratch: Path, max_inputs: int = 10_000_000) -> Files:
    """Raises Unsupported if the instance has no such form, or over `max_inputs` inputs in the box or portable form."""
    if form not in FORMS:
        raise InputError(f"the form must be one of {', '.join(FORMS)}, not {form!r}")
    folder = Path(tempfile.mkdtemp(prefix=f"{form}-", dir=scratch))
    query = folder / "query.vnnlib"
    threat = model.threat
    if form == "native":
        query.write_text(property_text(model, item))
        return Files(
            native_network(model), query, math.prod(threat.input_shape), threat.witness_at, input_name=threat.input_name
        )
    network_file = folder / "gcn.onnx"
    family, _, version = form.partition("-")
    if family == "box":
        box = BoxInstance(model, item)
        box.check_size(max_inputs)
        network_file.write_bytes(box.onnx())
        query.write_text(box.text(version or "1.0"))
        return Files(network_file, query, box.inputs, box.witness, box.tie_width, intervals=box.intervals())
    network = threat.portable(item.node)
    network.check_size(max_inputs)
    network_file.write_bytes(network.onnx())
    free = network.free_inputs(item)
    query.write_text(network.text(item, version, free))
    return Files(network_file, query, network.inputs, network.witness, intervals=network.intervals(free))
