"""Comparing two rows of two-byte registers, a vector at a time."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numpy import float32, int32, uint16

from lshindex.compiled import machine
from lshindex.compiled.jit import inlined, primitive, subkernel
from lshindex.compiled.logarithms import decay
from lshindex.compiled.machine import count_bits, lowest_bit, pointer
from lshindex.search.plan import BANDS, MAX_DEPTH

_LANES = 32
_LOG_BASE = 0.0009995003330834232
_ONE = 1 << 24


def _comparison(operator: str, lanes: int) -> Any:
    """A primitive that compares the registers at two addresses, and gives a bit for each."""
    vector = ir.VectorType(ir.IntType(16), lanes)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        marks = builder.icmp_unsigned(operator, *(machine.load(builder, arg, vector) for arg in args))
        return builder.zext(builder.bitcast(marks, ir.IntType(lanes)), machine.I64)

    return primitive(lambda _, left, right: (types.int64(types.int64, types.int64), build))


_equal = _comparison("==", _LANES)
_greater = _comparison(">", _LANES)


def _counter(compare: Any) -> Callable[[int, int, int], int]:
    """A function that counts the registers that pass a comparison."""

    @inlined
    def count_passing(left: int, right: int, count: int) -> int:
        passing, whole = 0, count & -_LANES
        if count == 256:  # the default is worth a loop that unrolls
            for at in range(0, 512, 2 * _LANES):
                passing += count_bits(compare(left + at, right + at))
            return passing
        for at in range(0, 2 * whole, 2 * _LANES):
            passing += count_bits(compare(left + at, right + at))
        if whole < count:
            last = 2 * (count - _LANES)
            passing += count_bits(compare(left + last, right + last) >> whole + _LANES - count)
        return passing

    return count_passing


count_equal = _counter(_equal)
"""D0 in Ertl, section 3.2."""
count_greater = _counter(_greater)
"""D+: where the left register is greater."""


@inlined
def agree_beyond_leaders(left: int, right: int, count: int) -> bool:
    """Whether any of the first 64 registers is equal, leaving out those that lead a band. It reads two cache lines."""
    width, leaders = count // BANDS, 0
    for lane in range(0, 2 * _LANES, width):
        leaders |= 1 << lane
    return (_equal(left, right) | _equal(left + 2 * _LANES, right + 2 * _LANES) << _LANES) & ~leaders != 0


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


@subkernel
def sum_of_minima(left: int, right: int, count: int) -> float:
    """The sum of b^(1/2 - register) over the union's registers: its minima, at the middle of each step.

    The powers are integers relative to the largest, so that the sum vectorises and still has one value.
    """
    ours, theirs = pointer(left, uint16), pointer(right, uint16)
    lowest = uint16(0xFFFF)
    for i in range(count):
        lowest = min(lowest, max(ours[i], theirs[i]))
    total = 0
    for i in range(count):
        total += int(int32(_negative_power(float32(int32(max(ours[i], theirs[i])) - int32(lowest)))))
    return total * (1.0 / _ONE) * decay((lowest - 0.5) * _LOG_BASE / 2) ** 2


@inlined
def _negative_power(steps: float32) -> float32:
    """b^-steps in units of 1/_ONE, to four digits."""
    y = min(steps * float32(_LOG_BASE / 32), float32(0.5))
    power = float32(1) - y * (float32(1) - y * (float32(1 / 2) - y * (float32(1 / 6) - y * float32(1 / 24))))
    for _ in range(5):
        power *= power
    return power * float32(_ONE)
