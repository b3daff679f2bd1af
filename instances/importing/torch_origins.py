"""Which tensors from outside a call reach its scores. They are constants to gcnbench, and may not be to the user."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from gcnbench.instances.importing.torch_edges import is_edge_list


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def has_plain_memory(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and type(tensor) in (Tensor, torch.nn.Parameter)


def memory_of(tensor: Tensor) -> int:
    """The same for all views of a tensor."""
    return tensor.untyped_storage()._cdata if has_plain_memory(tensor) else id(tensor)


class Origins:
    """A tensor's origins are those that it was computed from, and that no operation of the call made."""

    def __init__(self, features: Tensor) -> None:
        self._origins: dict[int, dict[int, Tensor]] = {memory_of(features): {}}
        self._alive = [features]  # so that no other tensor gets their memory

    def of(self, tensor: Tensor) -> dict[int, Tensor]:
        """By their memory."""
        return self._origins.get(memory_of(tensor), {memory_of(tensor): tensor})

    def record(self, inputs: Iterable[Tensor], outputs: Iterable[Tensor]) -> None:
        origins = {memory: origin for tensor in inputs for memory, origin in self.of(tensor).items()}
        for output in outputs:
            self._origins[memory_of(output)] = origins
            self._alive.append(output)


def _names_in(model: torch.nn.Module) -> dict[int, str]:
    names: dict[int, str] = {}
    for prefix, module in model.named_modules(prefix="model"):
        own = [*vars(module).items(), *module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        names |= {memory_of(tensor): f"{prefix}.{key}" for key, value in own for tensor in tensors_in(value)}
    return names


def held_fixed(
    origins: Mapping[int, Tensor], model: torch.nn.Module, given: Mapping[str, Any], nodes: int, bias_by_node: bool
) -> list[str]:
    """The names of the origins that may have been computed from the features or the edges.

    Those are the tensors that the user has `given` beside the graph, and any others that have a row for each node.
    """
    given_names = {memory_of(tensor): name for name, value in given.items() for tensor in tensors_in(value)}
    names = _names_in(model) | given_names
    held = []
    for memory, tensor in origins.items():
        is_all_ones = has_plain_memory(tensor) and bool((tensor == 1).all())
        by_node = nodes in tensor.shape and not is_edge_list(tensor)
        # A weight can have that size by chance, and an adjacency has it. They count only if the network has a bias
        # by node, which is what a learnt embedding of each node turns into.
        if isinstance(tensor, torch.nn.Parameter) or tensor.shape[-2:] == (nodes, nodes):
            by_node = by_node and bias_by_node
        if (memory in given_names or by_node) and not is_all_ones:
            held.append(names.get(memory, f"a tensor of shape {list(tensor.shape)}"))
    return list(dict.fromkeys(held))
