"""Checkpoints: the parameters and Adam's state, as plain arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.optim import Adam

from gcnbench.core.errors import InputError
from gcnbench.formats.files import check_version, read_npz, write_npz

_LARGEST_STORED = 2.0**60  # the square of anything larger would overflow float32


def save_checkpoint(path: Path, identity: str, parameters: Sequence[Tensor], adam: Adam, done: int) -> None:
    """`identity` tells this run from any other, and `done` counts its updates."""
    arrays = {}
    for index, parameter in enumerate(parameters):
        for key, value in {"value": parameter, **adam.state[parameter]}.items():
            arrays[f"{key}{index}"] = value.detach().cpu().numpy()
    write_npz(path, {"format": 1, "identity": identity, "done": done, **arrays})


def restore_checkpoint(path: Path, identity: str, parameters: Sequence[Tensor], adam: Adam) -> int:
    """Set the parameters and Adam's state. Returns how many updates are done."""
    arrays = read_npz(path)
    check_version(path, arrays.get("format", np.array(None)).tolist(), 1)
    if str(arrays.get("identity")) != identity:
        raise InputError(f"{path} is the checkpoint of a run with different settings; remove it or change --out")

    def stored(key: str, shape: tuple[int, ...]) -> Tensor:
        values = arrays.get(key, np.array(np.nan))
        if values.shape != shape or values.dtype.kind not in "if" or not (abs(values) <= _LARGEST_STORED).all():
            raise InputError(f"{path}: its array {key!r} is missing or damaged; remove the file to start again")
        return torch.as_tensor(values.astype(float))

    state = {}
    for index, parameter in enumerate(parameters):
        parameter.detach().copy_(stored(f"value{index}", parameter.shape))
        step = stored(f"step{index}", ()).float()
        mean = stored(f"exp_avg{index}", parameter.shape).float()
        mean_square = stored(f"exp_avg_sq{index}", parameter.shape).float()
        if step < 0 or (mean_square < 0).any():
            raise InputError(f"{path}: a count or a mean square in it is negative; remove the file to start again")
        state[index] = {"step": step, "exp_avg": mean, "exp_avg_sq": mean_square}
    adam.load_state_dict(adam.state_dict() | {"state": state})
    return int(stored("done", ()))
