"""Small open-addressing tables of hashes, which count distinct elements and exact overlaps without a sort.

A table is the first 2^k items of a uint64 array. An empty slot holds 0, so a hash of 0 is always replaced with 1. The
search for a hash starts at the slot that its low k bits name, and goes on to the next until it meets that hash or a 0.

A set's fingerprint is the sum of its distinct hashes. It is never 0, which stands for a missing fingerprint.
"""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import bit_length
from lshindex.compiled.types import Array, Out

CACHED_ELEMENTS = 16384
"""The table of a smaller set takes at most 512 KB, so it fits in a level-2 cache."""


def table_length(elements: int) -> int:
    """Return slots enough for the table of any set up to this size."""
    return 4 * CACHED_ELEMENTS if elements < CACHED_ELEMENTS else max(4 * CACHED_ELEMENTS, 3 * elements)


@inlined
def clear_table(table: np.ndarray, elements: int) -> uint64:
    """Empty enough slots for a set, and return their mask.

    A small set gets 4 to 8 slots an element, so that nearly every search ends at once. A large one gets 1.5 to 3,
    since misses of the cache then cost more than collisions.
    """
    slots = 1 << bit_length(4 * elements if elements < CACHED_ELEMENTS else elements + elements // 2)
    for slot in range(slots):
        table[slot] = 0
    return uint64(slots - 1)


@inlined
def find_slot(table: np.ndarray, mask: uint64, element: uint64) -> uint64:
    """Return the slot that holds an element, or the empty one where it belongs. No stored element is 0."""
    slot = element & mask
    # One comparison for two: the minimum is 0 if the slot is empty, or if it holds the element.
    while min(table[slot], table[slot] ^ element) != 0:
        slot = (slot + uint64(1)) & mask
    return slot


@subkernel
def keep_distinct(hashes: np.ndarray, start: int, stop: int, target: int, table: np.ndarray) -> tuple[int, uint64]:
    """Move one set's distinct hashes down to `target`. Return where they end, and their sum."""
    mask = clear_table(table, stop - start)
    fingerprint = uint64(0)
    # Unsigned indices avoid numba's check for negative ones.
    for i in range(uint64(start), uint64(stop)):
        element = max(hashes[i], uint64(1))
        slot = find_slot(table, mask, element)
        # Branchless: every element is written, but `target` moves past it only if it is new.
        fresh = element ^ table[slot]  # the element, or 0 for a repeat
        table[slot] = element
        hashes[uint64(target)] = element
        target += fresh != 0
        fingerprint += fresh
    return target, fingerprint


@kernel
def drop_repeats(
    hashes: Out[Array[np.uint64]],
    starts: Out[Array[np.int64]],
    sizes: Out[Array[np.float64]],
    fingerprints: Out[Array[np.uint64]],
    table: Out[Array[np.uint64]],
) -> None:
    """Drop the repeats within each set, in place, closing the gaps and updating `starts`.

    Write each set's size and fingerprint. `table` has `table_length` slots for the largest set. If the sets are known
    to have no repeats, it may have none, and the search for them is skipped.
    """
    start = starts[0]
    for row in range(len(fingerprints)):
        stop = starts[row + 1]
        if len(table):
            starts[row + 1], fingerprint = keep_distinct(hashes, start, stop, starts[row], table)
        else:
            fingerprint = uint64(0)
            for i in range(uint64(start), uint64(stop)):
                hashes[i] = max(hashes[i], uint64(1))
                fingerprint += hashes[i]
        start, sizes[row], fingerprints[row] = stop, starts[row + 1] - starts[row], max(fingerprint, uint64(1))
