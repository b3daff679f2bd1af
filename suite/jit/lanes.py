"""Sixteen float64 numbers as one value, which a kernel keeps in vector registers.

A loop over a few neurons takes longer to start than to run, and is too short for the compiler to vectorise. With these,
it is one step. They have `+`, a number times them, and the functions below. In plain Python they are NumPy arrays.
Once compiled, `load` and `store` check no bounds, so an array's last axis must be padded to whole lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from gcnbench.core.arrays import Array

LANES = 16
_CACHE_LINE = 64
_intrinsic: Any = intrinsic  # its type does not show that kernels leave out the first argument
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MAY_FUSE = ["contract"]  # the rounding allowance holds for fused operations too


def padded_width(width: int) -> int:
    return math.ceil(width / LANES) * LANES


def zeros_for_lanes(shape: tuple[int, ...]) -> Array:
    """With its last axis padded to whole lanes. It starts on a cache line, or each load would touch one more."""
    shape = (*shape[:-1], padded_width(shape[-1]))
    memory = np.zeros(math.prod(shape) + _CACHE_LINE // 8)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + math.prod(shape)].reshape(shape)


def padded_copy(values: Array) -> Array:
    copy = zeros_for_lanes(values.shape)
    copy[..., : values.shape[-1]] = values
    return copy


def load(array: Array, index: tuple[int, ...]) -> Array:
    """From this index on, along the last axis. The array is contiguous, and no index is negative."""
    return array[index[:-1]][index[-1] : index[-1] + LANES].copy()


def entry(array: Array, index: tuple[int, ...]) -> float:
    """One number. Unlike `array[index]`, it spends no time on looking for a negative index."""
    return array[index]


def store(array: Array, index: tuple[int, ...], lanes: Array) -> None:
    array[index[:-1]][index[-1] : index[-1] + LANES] = lanes


def filled(number: float) -> Array:
    return np.full(LANES, number)


def at_least(lanes: Array, floor: float) -> Array:
    return np.maximum(lanes, floor)


def differ(first: Array, second: Array) -> bool:
    return bool((first != second).any())


# ---- The same in machine code


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    values = cgutils.unpack_tuple(builder, arguments[1])
    index = [context.cast(builder, value, kind, types.intp) for value, kind in zip(values, index_type, strict=True)]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index, wraparound=False)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _in_every_lane(builder: Any, number: Any) -> Any:
    zeros = ir.Constant(_VECTOR, None)
    first = builder.insert_element(zeros, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, zeros, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@_intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, index), generate


@_intrinsic
def _entry(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.DoubleType().as_pointer()))

    return types.float64(array, index), generate


@_intrinsic
def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _LANES), generate


@_intrinsic
def _filled(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_every_lane(builder, arguments[0])

    return _LANES(types.float64), generate


@_intrinsic
def _at_least(_: Any, lanes: Any, floor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floors = _in_every_lane(builder, arguments[1])
        return builder.select(builder.fcmp_ordered(">", floors, arguments[0]), floors, arguments[0])

    return _LANES(_LANES, types.float64), generate


@_intrinsic
def _differ(_: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_LANES, _LANES), generate


@_intrinsic
def _sum(_: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=_MAY_FUSE)

    return _LANES(_LANES, _LANES), generate


@_intrinsic
def _multiple(_: Any, factor: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_in_every_lane(builder, arguments[0]), arguments[1], flags=_MAY_FUSE)

    return _LANES(types.float64, _LANES), generate


def _compile_as(function: Callable[..., Any], implementation: Callable[..., Any]) -> None:
    """Numba calls `implementation` with the types of the arguments, and compiles the function that it returns.

    So below, each outer lambda gets types and ignores them, and each inner one gets values.
    """
    overload(function, jit_options={"forceinline": True}, strict=False)(implementation)


def _on_lanes(instructions: Any) -> Callable[..., Any]:
    """For an operator, which keeps its meaning unless its second argument is lanes."""

    def implementation(first: Any, second: Any) -> Callable[..., Any] | None:
        if second != _LANES:
            return None
        return lambda first, second: instructions(first, second)

    return implementation


_compile_as(load, lambda array, index: lambda array, index: _load(array, index))
_compile_as(entry, lambda array, index: lambda array, index: _entry(array, index))
_compile_as(store, lambda array, index, lanes: lambda array, index, lanes: _store(array, index, lanes))
_compile_as(filled, lambda number: lambda number: _filled(number))
_compile_as(at_least, lambda lanes, floor: lambda lanes, floor: _at_least(lanes, floor))
_compile_as(differ, _on_lanes(_differ))
_compile_as(operator.add, _on_lanes(_sum))
_compile_as(operator.mul, _on_lanes(_multiple))
