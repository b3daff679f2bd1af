"""Operations for which Numba does not find the right instructions. Each is plain Python too."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic, overload

from gcnbench.core.arrays import Array

BLOCK = 64  # as many as an integer has bits
RANKED = 16  # keys at once


def trailing_zeros(bits: int) -> int:
    return (int(bits) & -int(bits)).bit_length() - 1


def block_product(vector: Array, block: Array, out: Array) -> None:
    """For a float32 `block` [len(vector), BLOCK], in float64. All three arrays are contiguous."""
    out[:] = vector @ block


def count_below(keys: Array, these: Array, out: Array) -> None:
    """For each of the first RANKED of `these`, how many `keys` are less. All three arrays are contiguous."""
    out[:RANKED] = (keys[:, None] < these[:RANKED]).sum(axis=0)


@overload(trailing_zeros, jit_options={"forceinline": True}, strict=False)
def _as_one_instruction(bits: Any) -> Callable[..., Any]:
    instruction: Any = numbers.trailing_zeros
    return lambda bits: instruction(bits)


def _arrays(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _broadcast(builder: Any, array: Any, index: Any, lanes: int) -> Any:
    """An element of a float64 array, in every lane."""
    zeros, firsts = (ir.Constant(ir.VectorType(kind, lanes), None) for kind in (ir.DoubleType(), ir.IntType(32)))
    first = builder.insert_element(zeros, builder.load(builder.gep(array.data, [index])), ir.IntType(32)(0))
    return builder.shuffle_vector(first, zeros, firsts)


def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The sums stay in registers, where a loop would store them after every row."""
    vector, block, out = _arrays(context, builder, signature, arguments)
    doubles, singles = (ir.VectorType(kind, BLOCK) for kind in (ir.DoubleType(), ir.FloatType()))
    zeros = ir.Constant(doubles, None)
    rows = builder.bitcast(block.data, singles.as_pointer())
    total = cgutils.alloca_once_value(builder, zeros)
    with cgutils.for_range(builder, vector.nitems) as loop:
        row = builder.fpext(builder.load(builder.gep(rows, [loop.index]), align=4), doubles)
        product = builder.fmul(_broadcast(builder, vector, loop.index, BLOCK), row, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    builder.store(builder.load(total), builder.bitcast(out.data, doubles.as_pointer()), align=8)
    return context.get_dummy_value()


@intrinsic
def _in_registers(_: Any, vector: Any, block: Any, out: Any) -> Any:
    return types.none(types.float64[::1], types.float32[:, ::1], types.float64[::1]), _multiply


@overload(block_product, jit_options={"forceinline": True}, strict=False)
def _as_vectors(vector: Any, block: Any, out: Any) -> Callable[..., Any]:
    instructions: Any = _in_registers
    return lambda vector, block, out: instructions(vector, block, out)


def _count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    keys, these, out = _arrays(context, builder, signature, arguments)
    doubles, integers = (ir.VectorType(kind, RANKED) for kind in (ir.DoubleType(), ir.IntType(64)))
    own = builder.load(builder.bitcast(these.data, doubles.as_pointer()), align=8)
    counts = cgutils.alloca_once_value(builder, ir.Constant(integers, None))
    with cgutils.for_range(builder, keys.nitems) as loop:
        below = builder.fcmp_ordered("<", _broadcast(builder, keys, loop.index, RANKED), own)
        builder.store(builder.add(builder.load(counts), builder.zext(below, integers)), counts)
    builder.store(builder.load(counts), builder.bitcast(out.data, integers.as_pointer()), align=8)
    return context.get_dummy_value()


@intrinsic
def _counted_in_registers(_: Any, keys: Any, these: Any, out: Any) -> Any:
    return types.none(types.float64[::1], types.float64[::1], types.int64[::1]), _count


@overload(count_below, jit_options={"forceinline": True}, strict=False)
def _as_comparisons(keys: Any, these: Any, out: Any) -> Callable[..., Any]:
    instructions: Any = _counted_in_registers
    return lambda keys, these, out: instructions(keys, these, out)
