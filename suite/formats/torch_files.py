"""Reads what `torch.save` wrote, in its zip format or the older one, without torch and without running anything."""

import io
import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.files import DAMAGED_ZIP, check_array_shape, check_file, check_unpacked
from gcnbench.formats.kinds import TORCH, kind_of_file
from gcnbench.formats.pickles import Call, Outside, read_pickle

_MAGIC = 0x1950A86A20F9469CFC6C  # the first pickle of the older format
_BFLOAT16 = "u2"  # NumPy has no such type, so its bits are read
_TYPES = {
    "torch.DoubleStorage": "f8",
    "torch.FloatStorage": "f4",
    "torch.HalfStorage": "f2",
    "torch.BFloat16Storage": _BFLOAT16,
    "torch.ComplexFloatStorage": "c8",
    "torch.ComplexDoubleStorage": "c16",
    "torch.LongStorage": "i8",
    "torch.IntStorage": "i4",
    "torch.ShortStorage": "i2",
    "torch.CharStorage": "i1",
    "torch.ByteStorage": "u1",
    "torch.BoolStorage": "?",
}
_DAMAGE = (*DAMAGED_ZIP, LookupError, TypeError, AttributeError, OverflowError, MemoryError)
_MOST_REPEATED = 2**20  # entries of a tensor that repeats its stored values, as `expand` makes one


class _Storage(NamedTuple):
    """What a pickle says of the bytes behind a tensor."""

    name: str
    dtype: str
    is_view: bool  # of a part of another storage

    @classmethod
    def of(cls, reference: Outside) -> "_Storage":
        """The key is ("storage", its class, its name, its device, its size), and in the older format a view's place."""
        storage_class = reference.key[1]
        name = reference.key[2]
        return cls(name, _TYPES[storage_class.path], is_view=any(reference.key[5:]))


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
            if value.path != "torch._utils._rebuild_tensor_v2":
                return None
            # Then come requires_grad, the hooks, and flags that would negate or conjugate the values.
            reference, offset, shape, strides = value.arguments[:4]
            has_flags = any(value.arguments[6:])
            storage = _Storage.of(reference)
            if has_flags or storage.is_view or np.dtype(storage.dtype).kind == "c":
                return None
            values = np.frombuffer(self.storages[storage.name], self.byte_order + storage.dtype)
            array = _view(values, offset, shape, strides)
        except _DAMAGE:
            return None
        if storage.dtype == _BFLOAT16:  # the upper half of a float32
            return (array.astype(np.uint32) << 16).view(np.float32)
        return array


def _view(values: Array, offset: int, shape: Sequence[int], strides: Sequence[int]) -> Array:
    """Raises ValueError unless the tensor lies within `values`, which `as_strided` does not check."""
    if len(shape) > 32 or not all(type(number) is int and 0 <= number < 2**62 for number in (offset, *shape, *strides)):
        raise ValueError
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    entries = math.prod(shape)
    if (entries > 0 and last >= len(values)) or entries > max(len(values), _MOST_REPEATED):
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
    storages = {
        name.removeprefix("data/"): archive.read(item) for name, item in members.items() if name.startswith("data/")
    }
    is_big_endian = "byteorder" in members and archive.read(members["byteorder"]) == b"big"
    content = read_pickle(io.BytesIO(archive.read(members["data.pkl"])), outside=[])
    return TorchFile(content, storages, byte_order=">" if is_big_endian else "<")


def _read_legacy(stream: io.BytesIO) -> TorchFile:
    if read_pickle(stream) != _MAGIC:
        raise InputError("it is a plain pickle, and pickled objects are never loaded; save it with torch.save")
    read_pickle(stream)  # the version
    read_pickle(stream)  # facts about the machine that wrote it
    references: list[Outside] = []
    content = read_pickle(stream, references)
    described = [_Storage.of(reference) for reference in references if reference.key[0] == "storage"]
    dtypes = {storage.name: storage.dtype for storage in described}
    storages = {}
    for name in read_pickle(stream):  # the storages follow in this order, each after its count of entries
        entries = int(np.frombuffer(stream.read(8), "<i8")[0])
        size = entries * np.dtype(dtypes[name]).itemsize
        storages[name] = stream.read(size)
        if len(storages[name]) != size:
            raise ValueError("it is cut short")
    return TorchFile(content, storages, byte_order="<")


def read_torch_file(path: Path) -> TorchFile:
    check_file(path)
    content = path.read_bytes()
    kind = kind_of_file(path)
    if kind not in ("", TORCH) and "pickle" not in kind:
        raise InputError(f"{path}: it is {kind}; weights are read from an .npz, a torch state dict or an ONNX file")
    with located(path):
        return torch_file_of(content)


def torch_file_of(content: bytes) -> TorchFile:
    try:
        if not content.startswith(b"PK"):
            return _read_legacy(io.BytesIO(content))
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _read_zip(archive)
    except InputError:
        raise
    except _DAMAGE as error:
        cause = one_line(error, 100) if isinstance(error, ValueError | zipfile.BadZipFile) else "a part is missing"
        raise InputError(f"not a file from torch.save, or a damaged one ({cause})") from None


def describe_entry(value: Any) -> str:
    """What an entry is, for a message."""
    if isinstance(value, Call) and not value.path.startswith("torch._"):
        return f"a pickled object ({one_line(value.path, 80)}), which is never loaded"
    return "not a dense tensor of real numbers that the file holds in full"
