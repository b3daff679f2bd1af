"""Reads what `torch.save` wrote, in its zip format or the older one, without torch and without running anything."""

import io
import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.files import DAMAGED_ZIP, check_array_shape, check_file, check_unpacked
from gcnbench.formats.kinds import TORCH, kind_of_file
from gcnbench.formats.pickles import Call, Outside, read_pickle

_MAGIC = 0x1950A86A20F9469CFC6C  # the first pickle of the older format
_BFLOAT16 = "u2"
_TYPES = {
    f"torch.{name}Storage": code
    for name, code in {
        **{"Double": "f8", "Float": "f4", "Half": "f2", "BFloat16": _BFLOAT16, "ComplexFloat": "c8"},
        **{"ComplexDouble": "c16", "Long": "i8", "Int": "i4", "Short": "i2", "Char": "i1", "Byte": "u1", "Bool": "?"},
    }.items()
}
_DAMAGE = (*DAMAGED_ZIP, LookupError, TypeError, AttributeError, OverflowError, MemoryError)
_MOST_REPEATED = 2**20  # entries of a tensor that repeats its stored values, as `expand` makes one


@dataclass(frozen=True)
class TorchFile:
    """`content` is made of dicts, lists and plain values, with a `Call` for each tensor and any other object."""

    content: Any
    storages: dict[str, bytes]
    byte_order: str

    def array(self, value: Any) -> Array | None:
        """A dense tensor of real numbers as an array, and None for anything else."""
        try:
            if value.path == "torch._utils._rebuild_parameter":
                value = value.arguments[0]
            reference, offset, shape, strides = value.arguments[:4]
            code, storage = _TYPES[reference.key[1].path], self.storages[reference.key[2]]
            # Further arguments and keys would negate the values, or shift them within the storage.
            altered = any([*value.arguments[6:], *reference.key[5:]])
            if value.path != "torch._utils._rebuild_tensor_v2" or altered or code.startswith("c"):
                return None
            array = _view(np.frombuffer(storage, self.byte_order + code), offset, shape, strides)
        except _DAMAGE:
            return None
        return (array.astype(np.uint32) << 16).view(np.float32) if code == _BFLOAT16 else array


def _view(values: Array, offset: int, shape: Sequence[int], strides: Sequence[int]) -> Array:
    if len(shape) > 32 or not all(type(number) is int and 0 <= number < 2**62 for number in (offset, *shape, *strides)):
        raise ValueError
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if (all(shape) and last >= len(values)) or math.prod(shape) > max(len(values), _MOST_REPEATED):
        raise ValueError
    check_array_shape(tuple(shape))
    return np.lib.stride_tricks.as_strided(values[offset:], shape, [stride * values.itemsize for stride in strides])


def _read_zip(archive: zipfile.ZipFile) -> TorchFile:
    check_unpacked(archive.infolist())
    members = {item.filename.partition("/")[2]: item for item in archive.infolist()}
    if not any(item.CRC for item in members.values()):  # as after torch.serialization.set_crc32_options(False)
        for item in members.values():
            del item.CRC  # zipfile then checks none
    if "constants.pkl" in members:
        raise InputError("it is a TorchScript program; save model.state_dict()")
    storages = {name[5:]: archive.read(item) for name, item in members.items() if name.startswith("data/")}
    big = "byteorder" in members and archive.read(members["byteorder"]) == b"big"
    return TorchFile(read_pickle(io.BytesIO(archive.read(members["data.pkl"])), []), storages, ">" if big else "<")


def _read_legacy(stream: io.BytesIO) -> TorchFile:
    if read_pickle(stream) != _MAGIC:
        raise InputError("it is a plain pickle, and pickled objects are never loaded; save it with torch.save")
    read_pickle(stream), read_pickle(stream)  # the version, and facts about the machine that wrote it
    references: list[Outside] = []
    content = read_pickle(stream, references)
    types = {item.key[2]: _TYPES[item.key[1].path] for item in references if item.key[0] == "storage"}
    storages = {}
    for key in read_pickle(stream):
        size = int(np.frombuffer(stream.read(8), "<i8")[0]) * np.dtype(types[key]).itemsize
        storages[key] = stream.read(size)
        if len(storages[key]) != size:
            raise ValueError("it is cut short")
    return TorchFile(content, storages, "<")


def read_torch_file(path: Path) -> TorchFile:
    check_file(path)
    content, kind = path.read_bytes(), kind_of_file(path)
    if kind not in ("", TORCH) and "pickle" not in kind:
        raise InputError(f"{path}: it is {kind}; weights are read from an .npz, a torch state dict or an ONNX file")
    try:
        if not content.startswith(b"PK"):
            return _read_legacy(io.BytesIO(content))
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _read_zip(archive)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE as error:
        cause = one_line(error, 100) if isinstance(error, ValueError | zipfile.BadZipFile) else "a part is missing"
        raise InputError(f"{path}: not a file from torch.save, or a damaged one ({cause})") from None


def kind_of(value: Any) -> str:
    """What an entry is, for a message."""
    if isinstance(value, Call) and not value.path.startswith("torch._"):
        return f"a pickled object ({one_line(value.path, 80)}), which is never loaded"
    return "not a dense tensor of real numbers that the file holds in full"
