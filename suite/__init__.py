"""Prove that a graph network's prediction for a node or a graph survives any allowed perturbation.

The names in `__all__` are the public API; everything else may change. They load on first use, which keeps the
command line quick to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gcnbench.adapter import BatchVerifier, Instance, Verifier
    from gcnbench.core.budget import Budget
    from gcnbench.core.errors import InputError, SoundnessError, Unsupported
    from gcnbench.core.graph import Graph
    from gcnbench.core.layers import Block, Layer, Term
    from gcnbench.core.model import Model
    from gcnbench.core.outcome import Outcome, Verdict
    from gcnbench.core.property import Property
    from gcnbench.formats.onnx_read import load_model
    from gcnbench.harness.api import verify
    from gcnbench.harness.results import load_witnesses
    from gcnbench.instances.arrays import from_arrays
    from gcnbench.instances.builtin import builtin_model
    from gcnbench.instances.importing.pyg import from_pyg
    from gcnbench.instances.importing.torch_models import from_torch
    from gcnbench.instances.training.losses import bce_loss, hinge_loss
    from gcnbench.registry import register
    from gcnbench.threats.torch_module import to_torch
    from gcnbench.verifiers.features.training.bound import margin_bounds

_HOMES = {
    "adapter": ["BatchVerifier", "Instance", "Verifier"],
    "core.errors": ["InputError", "SoundnessError", "Unsupported"],
    "core.graph": ["Graph"],
    "core.layers": ["Block", "Layer", "Term"],
    "core.model": ["Model"],
    "core.outcome": ["Outcome", "Verdict"],
    "core.budget": ["Budget"],
    "core.property": ["Property"],
    "formats.onnx_read": ["load_model"],
    "threats.torch_module": ["to_torch"],
    "harness.api": ["verify"],
    "harness.results": ["load_witnesses"],
    "instances.arrays": ["from_arrays"],
    "instances.builtin": ["builtin_model"],
    "instances.importing.pyg": ["from_pyg"],
    "instances.importing.torch_models": ["from_torch"],
    "verifiers.features.training.bound": ["margin_bounds"],
    "instances.training.losses": ["bce_loss", "hinge_loss"],
    "registry": ["register"],
}

__all__ = [
    "BatchVerifier",
    "Block",
    "Budget",
    "Graph",
    "InputError",
    "Instance",
    "Layer",
    "Model",
    "Outcome",
    "Property",
    "SoundnessError",
    "Term",
    "Unsupported",
    "Verdict",
    "Verifier",
    "bce_loss",
    "builtin_model",
    "from_arrays",
    "from_pyg",
    "from_torch",
    "hinge_loss",
    "load_model",
    "load_witnesses",
    "margin_bounds",
    "register",
    "to_torch",
    "verify",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
