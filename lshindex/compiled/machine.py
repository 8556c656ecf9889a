"""Machine primitives that numba lacks, as portable LLVM code: each compiles for any CPU.

Kernels often hold one bit for each byte of a vector, lowest first, as `bytes_between` gives them. `& inside(n)` drops
the bits past the data's end. To visit the rest, they take `lowest_bit(bits)`, and clear it with `bits &= bits - 1`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lshindex.compiled.jit import CalledAs, inlined, primitive
from lshindex.compiled.types import Address

VECTOR = 64
"""Bytes that a vector step reads. Every byte buffer that a kernel reads has this much padding at its end."""
LANES = VECTOR // 2
"""The two-byte numbers in a vector."""

int64: Any = np.int64
"""In a kernel, this is Python's int."""


@CalledAs[Callable[[np.ndarray], Address]]()
@primitive
def address_of(llvm: Any, array: Any) -> Any:
    """Return the address of an array's first item."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, llvm.I64)

    return llvm.types.int64(array), build


@CalledAs[Callable[[Address, Any], Any]]()
@primitive
def pointer(llvm: Any, address: Any, kind: Any) -> Any:
    """View an address as an array of `kind`, with no length and no checks."""
    result = llvm.types.CPointer(kind.instance_type)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(llvm.types.int64, kind), build


@CalledAs[Callable[[Address, int, np.dtype[Any]], Any]]()
@primitive
def record_at(llvm: Any, address: Any, position: Any, kind: Any) -> Any:
    """Return one of the records of a NumPy type that lie end to end from an address, with no checks."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.add(args[0], builder.mul(args[1], llvm.I64(kind.dtype.size)))
        return builder.inttoptr(start, context.get_value_type(kind.dtype))

    return kind.dtype(llvm.types.int64, llvm.types.int64, kind), build


@CalledAs[Callable[[Address], np.uint64]]()
@primitive
def load_word(llvm: Any, address: Any) -> Any:
    """Return the eight bytes at an address of any alignment, as a uint64."""
    return llvm.types.uint64(llvm.types.int64), lambda context, builder, signature, args: llvm.load(
        builder, args[0], llvm.I64
    )


@CalledAs[Callable[[Address], None]]()
@primitive
def prefetch(llvm: Any, address: Any) -> Any:
    """Start loading a cache line. A bad address is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line = builder.inttoptr(args[0], llvm.POINTER)
        llvm.call(builder, "llvm.prefetch.p0", llvm.ir.VoidType(), line, llvm.I32(0), llvm.I32(3), llvm.I32(1))
        return context.get_dummy_value()

    return llvm.types.none(llvm.types.int64), build


@CalledAs[Callable[[Address, Address, int], None]]()
@primitive
def copy_bytes(llvm: Any, target: Any, source: Any, length: Any) -> Any:
    """Copy between two addresses. The ranges may overlap."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, start = (builder.inttoptr(arg, llvm.POINTER) for arg in args[:2])
        llvm.cgutils.raw_memmove(builder, to, start, args[2], 1)
        return context.get_dummy_value()

    return llvm.types.none(llvm.types.int64, llvm.types.int64, llvm.types.int64), build


@CalledAs[Callable[[int], int]]()
@primitive
def lowest_bit(llvm: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit, or 64 if there is none."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], llvm.cgutils.false_bit)

    return llvm.types.int64(llvm.types.int64), build


@CalledAs[Callable[[int], int]]()
@primitive
def count_bits(llvm: Any, bits: Any) -> Any:
    """Return the number of set bits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return llvm.types.int64(llvm.types.int64), build


@CalledAs[Callable[[int], int]]()
@primitive
def bit_length(llvm: Any, value: Any) -> Any:
    """Return what `int.bit_length` would, for a value that is not negative."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(llvm.I64(64), builder.ctlz(args[0], llvm.cgutils.false_bit))

    return llvm.types.int64(llvm.types.int64), build


@CalledAs[Callable[[Address, int, int], int]]()
@primitive
def bytes_between(llvm: Any, address: Any, first: Any, last: Any) -> Any:
    """Return a bit for each byte of a vector that lies from `first` to `last`, which are constants."""
    if not isinstance(first, llvm.types.IntegerLiteral) or not isinstance(last, llvm.types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        marks = llvm.in_range(
            builder, llvm.load(builder, args[0], llvm.vector(8, VECTOR)), first.literal_value, last.literal_value
        )
        return builder.bitcast(marks, llvm.I64)

    return llvm.types.int64(llvm.types.int64, first, last), build


@CalledAs[Callable[[Address, Address, int], int]]()
@primitive
def lanes_among(llvm: Any, address: Any, listed: Any, count: Any) -> Any:
    """Return a bit for each of 64 two-byte numbers that is among the `count` at the address `listed`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = llvm.load(builder, args[0], llvm.vector(16, 64))
        nearest = llvm.cgutils.alloca_once_value(builder, llvm.splat(builder, lanes.type, 1))
        with llvm.cgutils.for_range(builder, args[2]) as loop:
            value = builder.load(builder.gep(builder.inttoptr(args[1], llvm.I16.as_pointer()), [loop.index]))
            difference = builder.xor(lanes, llvm.splat(builder, lanes.type, value))
            builder.store(
                llvm.call(builder, "llvm.umin.v64i16", lanes.type, builder.load(nearest), difference), nearest
            )
        return builder.bitcast(
            builder.icmp_unsigned("==", builder.load(nearest), llvm.splat(builder, lanes.type, 0)), llvm.I64
        )

    return llvm.types.int64(llvm.types.int64, llvm.types.int64, llvm.types.int64), build


@inlined
def inside(length: int) -> int:
    """Return a mask with a bit for each byte of a vector that is among the first `length`."""
    return -1 if length >= VECTOR else (1 << length) - 1


@inlined
def flag_bits(flags: Address, start: int, count: int) -> int:
    """Pack the vector of flags at `start` into a bit mask. There are `count` flags, each a byte that is 0 or 1."""
    return bytes_between(flags + start, 1, 1) & inside(count - start)


@CalledAs[Callable[[float], int]]()
@primitive
def float_bits(llvm: Any, value: Any) -> Any:
    """Return the bits of a float."""
    return llvm.types.int64(llvm.types.float64), lambda context, builder, signature, args: builder.bitcast(
        args[0], llvm.I64
    )


@CalledAs[Callable[[int], float]]()
@primitive
def bits_float(llvm: Any, bits: Any) -> Any:
    """Return the float with these bits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], llvm.ir.DoubleType())

    return llvm.types.float64(llvm.types.int64), build
