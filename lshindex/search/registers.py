"""Comparing the 16-bit registers of two sketches with SIMD instructions. `count` is the number in each sketch."""

from collections.abc import Callable
from typing import Any

from numpy import float32, int32, uint16

from lshindex.compiled.jit import inlined, primitive, subkernel
from lshindex.compiled.logarithms import decay
from lshindex.compiled.machine import LANES, count_bits, lowest_bit, pointer, prefetch
from lshindex.compiled.types import Address
from lshindex.search.plan import BANDS, MAX_DEPTH

CACHE_LINE = 64
ROWS_AHEAD = 4
"""How many rows ahead a loop prefetches registers. It is enough to hide the latency of a cache miss."""

_USUAL_COUNT = 256
_LOG_BASE = 0.0009995003330834232
"""ln(1.001), written out so that it has the same bits everywhere."""
_ONE = 1 << 24
"""The unit of fixed-point sums, which is all the precision that a float32 has."""


def _comparison(operator: str) -> Any:
    """Make a primitive that compares the vectors of registers at two addresses, and returns a bit for each."""

    @primitive
    def compare(llvm: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            marks = builder.icmp_unsigned(operator, *(llvm.load(builder, arg, llvm.vector(16, LANES)) for arg in args))
            return builder.zext(builder.bitcast(marks, llvm.ir.IntType(LANES)), llvm.I64)

        return llvm.types.int64(llvm.types.int64, llvm.types.int64), build

    return compare


_equal = _comparison("==")
_greater = _comparison(">")


def _counter(compare: Any) -> Callable[[Address, Address, int], int]:
    """Make a function that counts the registers that pass a comparison."""

    @inlined
    def count_passing(left: Address, right: Address, count: int) -> int:
        passing, whole = 0, count & -LANES
        if count == _USUAL_COUNT:  # a constant length lets the compiler unroll the loop
            for at in range(0, 2 * _USUAL_COUNT, 2 * LANES):
                passing += count_bits(compare(left + at, right + at))
            return passing
        for at in range(0, 2 * whole, 2 * LANES):
            passing += count_bits(compare(left + at, right + at))
        if whole < count:  # the last vector overlaps the one before, and the shift drops what was counted there
            last = 2 * (count - LANES)
            passing += count_bits(compare(left + last, right + last) >> whole + LANES - count)
        return passing

    return count_passing


count_equal = _counter(_equal)
"""The number of equal registers: D0 in Ertl, section 3.2."""
count_greater = _counter(_greater)
"""The number of registers in which the left sketch is greater: D+."""


@inlined
def prefetch_registers(registers: Address, count: int) -> None:
    """Prefetch the start of a sketch. The CPU's own prefetcher continues a longer one."""
    for line in range(0, 2 * min(count, _USUAL_COUNT), CACHE_LINE):
        prefetch(registers + line)


@inlined
def agree_beyond_first(left: Address, right: Address, count: int) -> bool:
    """Tell whether any of the first 64 registers is equal, ignoring the first register of each band."""
    width, firsts = count // BANDS, 0
    for lane in range(0, 2 * LANES, width):
        firsts |= 1 << lane
    return (_equal(left, right) | _equal(left + 2 * LANES, right + 2 * LANES) << LANES) & ~firsts != 0


@subkernel
def agreement(left: Address, right: Address, count: int, enough: int) -> int:
    """Return the depth of two sets' deepest collision, or 0 if they have none. Stop once it is `enough`."""
    width, best = count // BANDS, 0
    ours, theirs = pointer(left, uint16), pointer(right, uint16)
    for start in range(0, BANDS * width, width):
        unequal = 1 << min(width, MAX_DEPTH)  # a bit for each register that differs, and one to mark the end
        for i in range(min(width, MAX_DEPTH)):
            unequal |= (ours[start + i] != theirs[start + i]) << i
        best = max(best, lowest_bit(unequal))
        if best >= enough:
            break
    return best


@subkernel
def sum_of_minima(left: Address, right: Address, count: int) -> float:
    """Sum b^(1/2 - register) over the union's registers, where b is the sketch's base.

    A register is the rounded logarithm of a minimum (see `sketches/draws.py`), and each term estimates that minimum.
    The terms are fixed-point integers, relative to the largest, so that vectorising the sum cannot change its value.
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
    """Compute b^-steps in units of 1/_ONE, to four digits: the Taylor series of its 32nd root, squared five times."""
    y = min(steps * float32(_LOG_BASE / 32), float32(0.5))
    power = float32(1) - y * (float32(1) - y * (float32(1 / 2) - y * (float32(1 / 6) - y * float32(1 / 24))))
    for _ in range(5):
        power *= power
    return power * float32(_ONE)
