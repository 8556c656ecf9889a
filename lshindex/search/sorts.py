"""Sorting 64-bit words. NumPy's sort cannot be called from a kernel, and is five times slower on some CPUs."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, copy_bytes, pointer
from lshindex.compiled.types import Address, Array, Matrix, Out

_DIGIT_BITS = 11
_DIGITS = 1 << _DIGIT_BITS
_WORTH_IT = 512
"""With fewer words than this, clearing the radix sort's counters costs more than NumPy's whole sort."""


def sort_entries(entries: np.ndarray, low_bits: int) -> None:
    """Sort each row of a 2-D array in place. The words must already be in the order of their lowest `low_bits`."""
    if entries.shape[1] < _WORTH_IT:
        entries.sort()
    else:
        _radix_sort(entries, low_bits, np.empty(entries.shape[1], np.uint64), np.empty(_DIGITS, np.uint32))


@kernel
def _radix_sort(
    entries: Out[Matrix[np.uint64]], low_bits: int, spare: Out[Array[np.uint64]], offsets: Out[Array[np.uint32]]
) -> None:
    count, mask = entries.shape[1], uint64(_DIGITS - 1)
    for row in range(len(entries)):
        home = here = address_of(entries) + 8 * count * row
        there = address_of(spare)
        for shift in range(low_bits, 64, _DIGIT_BITS):
            source, target = pointer(here, uint64), pointer(there, uint64)
            for digit in range(_DIGITS):
                offsets[digit] = 0
            for i in range(count):
                offsets[source[i] >> uint64(shift) & mask] += 1
            total = 0
            for digit in range(_DIGITS):
                total, offsets[digit] = total + offsets[digit], total
            for i in range(count):
                entry = source[i]
                offset = offsets[entry >> uint64(shift) & mask]
                target[offset], offsets[entry >> uint64(shift) & mask] = entry, offset + 1
            here, there = there, here
        copy_bytes(home, here, 8 * count * (here != home))


@inlined
def _end_of_ascent(address: Address, start: int, count: int) -> int:
    words, end = pointer(address, uint64), min(start + 1, count)
    while end < count and words[end - 1] <= words[end]:
        end += 1
    return end


@subkernel
def merge_sort(home: Address, count: int, spare: Address) -> bool:
    """Sort `count` words in place, and tell whether any moved. `spare` must have room for as many.

    This is a natural merge sort, so words that are nearly in order take few passes.
    """
    here, there, moved = home, spare, False
    while _end_of_ascent(here, 0, count) < count:
        source, target, start = pointer(here, uint64), pointer(there, uint64), 0
        while start < count:
            middle = _end_of_ascent(here, start, count)
            stop = _end_of_ascent(here, middle, count)
            left, right = start, middle
            while left < middle and right < stop:
                takes_left = source[left] <= source[right]
                target[left + right - middle] = min(source[left], source[right])
                left, right = left + takes_left, right + 1 - takes_left  # branchless
            copy_bytes(there + 8 * (left + right - middle), here + 8 * left, 8 * (middle - left))
            copy_bytes(there + 8 * right, here + 8 * right, 8 * (stop - right))
            start = stop
        here, there, moved = there, here, True
    copy_bytes(home, here, 8 * count * (here != home))
    return moved
