"""A radix sort. NumPy's own sort of 64-bit integers is five times slower on CPUs for which it has no vector code."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, copy_bytes, pointer

_DIGIT_BITS = 11
_DIGITS = 1 << _DIGIT_BITS
_WORTH_IT = 512


def sort_entries(entries: np.ndarray, low_bits: int) -> None:
    """Sort each row in place. Its `low_bits` are in order already."""
    if entries.shape[1] < _WORTH_IT:
        entries.sort()
    else:
        _radix_sort(entries, low_bits, np.empty(entries.shape[1], np.uint64), np.empty(_DIGITS, np.uint32))


@kernel
def _radix_sort(entries: np.ndarray, low_bits: int, spare: np.ndarray, places: np.ndarray) -> None:
    count, mask = entries.shape[1], uint64(_DIGITS - 1)
    for row in range(len(entries)):
        home = here = address_of(entries) + 8 * count * row
        there = address_of(spare)
        for shift in range(low_bits, 64, _DIGIT_BITS):
            source, target = pointer(here, uint64), pointer(there, uint64)
            for digit in range(_DIGITS):
                places[digit] = 0
            for i in range(count):
                places[source[i] >> uint64(shift) & mask] += 1
            total = 0
            for digit in range(_DIGITS):
                total, places[digit] = total + places[digit], total
            for i in range(count):
                entry = source[i]
                place = places[entry >> uint64(shift) & mask]
                target[place], places[entry >> uint64(shift) & mask] = entry, place + 1
            here, there = there, here
        copy_bytes(home, here, 8 * count * (here != home))
