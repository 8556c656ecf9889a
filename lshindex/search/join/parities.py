"""A sure bound on an intersection, which is far cheaper than counting it.

The low ten bits of an element's hash put it in one of 1,024 classes. A set's **parities** are a bit for each class,
set if the set has an odd number of elements there. Where two sets' parities differ, some element is in only one.
"""

from typing import Any

from llvmlite import ir
from numba import types

from lshindex.compiled import machine
from lshindex.compiled.jit import inlined, kernel, primitive
from lshindex.compiled.machine import int64, pointer
from lshindex.compiled.records import Address
from lshindex.search.join.state import JoinState
from lshindex.search.views import stored_view

WORDS = 16
"""Of 64 bits."""


@kernel
def fill_parities(join: JoinState, first: int, stop: int) -> None:
    for rank in range(first, stop):
        stored, parity = stored_view(join.segments[0], join.order[rank], join.plans[0]), join.parities[rank]
        for word in range(WORDS):
            parity[word] = 0
        for i in range(stored.length):
            element = pointer(stored.elements, int64)[i]
            parity[(element >> 6) % WORDS] ^= 1 << (element & 63)


@primitive
def _count_different(_: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(machine.I64, WORDS)
        counts = builder.xor(*(machine.load(builder, arg, words) for arg in args))
        counts = machine.call(builder, f"llvm.ctpop.v{WORDS}i64", words, counts)
        return machine.call(builder, f"llvm.vector.reduce.add.v{WORDS}i64", machine.I64, counts)

    return types.int64(types.int64, types.int64), build


@inlined
def greatest_overlap(rows: Address, left: int, right: int, total: float) -> float:
    """The most elements that two ranks can share, given the address of all parities and the sum of the two sizes."""
    return 0.5 * (total - _count_different(rows + 8 * WORDS * left, rows + 8 * WORDS * right))
