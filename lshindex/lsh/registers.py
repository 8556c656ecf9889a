"""Comparing two rows of two-byte registers, a vector at a time."""

from typing import Any

from llvmlite import ir
from numba import types
from numpy import uint16

from lshindex.compiled import machine
from lshindex.compiled.jit import inlined, primitive, subkernel
from lshindex.compiled.machine import count_bits, lowest_bit, pointer
from lshindex.lsh.plan import BANDS, MAX_DEPTH

_LANES = 32


def _comparison(operator: str, lanes: int) -> Any:
    """A primitive that compares the registers at two addresses, and gives a bit for each."""
    vector = ir.VectorType(ir.IntType(16), lanes)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        marks = builder.icmp_unsigned(operator, *(machine.load(builder, arg, vector) for arg in args))
        return builder.zext(builder.bitcast(marks, ir.IntType(lanes)), machine.I64)

    return primitive(lambda _, left, right: (types.int64(types.int64, types.int64), build))


_equal = _comparison("==", _LANES)
_greater = _comparison(">", _LANES)


@inlined
def count_equal(left: int, right: int, count: int) -> int:
    """Count the registers that are equal (D0 in Ertl, section 3.2)."""
    equal, whole = 0, count & -_LANES
    for at in range(0, 2 * whole, 2 * _LANES):
        equal += count_bits(_equal(left + at, right + at))
    if whole < count:
        last = 2 * (count - _LANES)
        equal += count_bits(_equal(left + last, right + last) >> whole + _LANES - count)
    return equal


@inlined
def count_greater(left: int, right: int, count: int) -> int:
    """Count the registers where `left` is greater (D+)."""
    greater, whole = 0, count & -_LANES
    for at in range(0, 2 * whole, 2 * _LANES):
        greater += count_bits(_greater(left + at, right + at))
    if whole < count:
        last = 2 * (count - _LANES)
        greater += count_bits(_greater(left + last, right + last) >> whole + _LANES - count)
    return greater


@subkernel
def agreement(left: int, right: int, count: int, enough: int) -> int:
    """The most leading registers that are equal in any one band. It stops looking at `enough`."""
    width, best = count // BANDS, 0
    ours, theirs = pointer(left, uint16), pointer(right, uint16)
    for start in range(0, BANDS * width, width):
        unequal = 1 << min(width, MAX_DEPTH)
        for i in range(min(width, MAX_DEPTH)):
            unequal |= (ours[start + i] != theirs[start + i]) << i
        best = max(best, lowest_bit(unequal))
        if best >= enough:
            break
    return best
