"""Shorthands for writing LLVM's own code. The definition of a primitive is given this module as `llvm`."""

from typing import Any

from llvmlite import ir as ir
from numba import types as types
from numba.core import cgutils as cgutils

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
POINTER = I8.as_pointer()


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call a function of LLVM or of Python's C API."""
    declared = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), args)


def vector(bits: int, lanes: int) -> Any:
    """Return the type of a vector of integers."""
    return ir.VectorType(ir.IntType(bits), lanes)


def splat(builder: Any, kind: Any, value: Any) -> Any:
    """Fill a vector with a constant or a computed value."""
    if isinstance(value, int):
        return kind([value] * kind.count)
    first = builder.insert_element(kind(None), value, I32(0))
    return builder.shuffle_vector(first, first, vector(32, kind.count)(None))


def load(builder: Any, address: Any, kind: Any) -> Any:
    """Load a value from an address of any alignment."""
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def store(builder: Any, address: Any, value: Any) -> None:
    """Store a value at an address of any alignment."""
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def in_range(builder: Any, data: Any, first: int, last: int) -> Any:
    """Mark the bytes of a vector that lie from `first` to `last`."""
    shifted = builder.sub(data, splat(builder, data.type, first))
    return builder.icmp_unsigned("<=", shifted, splat(builder, data.type, last - first))
