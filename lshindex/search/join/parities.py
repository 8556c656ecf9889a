"""A sure bound on an intersection, from the parity of each set's elements in each of 1,024 classes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from lshindex.compiled import machine
from lshindex.compiled.jit import inlined, primitive
from lshindex.compiled.machine import int64, pointer

WORDS = 16


@inlined
def fill(elements: int, count: int, parity: np.ndarray) -> None:
    for word in range(WORDS):
        parity[word] = 0
    for i in range(count):
        element = pointer(elements, int64)[i]
        parity[element >> 6 & WORDS - 1] ^= 1 << (element & 63)


@primitive
def _count_different(_: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(machine.I64, WORDS)
        counts = builder.xor(*(machine.load(builder, arg, words) for arg in args))
        counts = machine.call(builder, f"llvm.ctpop.v{WORDS}i64", words, counts)
        return machine.call(builder, f"llvm.vector.reduce.add.v{WORDS}i64", machine.I64, counts)

    return types.int64(types.int64, types.int64), build


@inlined
def most_common(rows: int, left: int, right: int, total: float) -> float:
    """For two of the rows at an address, and the sum of their sizes.

    Each class whose parities differ holds an element of one set alone.
    """
    return 0.5 * (total - _count_different(rows + 8 * WORDS * left, rows + 8 * WORDS * right))
