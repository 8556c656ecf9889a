"""Small open-addressing tables of hashes, which count distinct elements and exact overlaps without a sort."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import bit_length

CACHED_ELEMENTS = 16384


def table_length(elements: int) -> int:
    """Slots enough for the table of any set up to this size."""
    return 4 * CACHED_ELEMENTS if elements < CACHED_ELEMENTS else max(4 * CACHED_ELEMENTS, 3 * elements)


@inlined
def clear_table(table: np.ndarray, elements: int) -> uint64:
    """Empty enough slots for a set, and return their mask. While they fit in the cache, few are filled."""
    slots = 1 << bit_length(4 * elements if elements < CACHED_ELEMENTS else elements + elements // 2)
    for slot in range(slots):
        table[slot] = 0
    return uint64(slots - 1)


@inlined
def find_slot(table: np.ndarray, mask: uint64, element: uint64) -> uint64:
    """The slot that holds an element, or the empty one where it belongs. No stored element is 0."""
    slot = element & mask
    while min(table[slot], table[slot] ^ element) != 0:
        slot = (slot + uint64(1)) & mask
    return slot


@subkernel
def keep_distinct(hashes: np.ndarray, start: int, stop: int, target: int, table: np.ndarray) -> tuple[int, uint64]:
    """Move one set's distinct hashes down to `target`. Return where they end, and their sum."""
    mask = clear_table(table, stop - start)
    fingerprint = uint64(0)
    for i in range(uint64(start), uint64(stop)):
        element = max(hashes[i], uint64(1))
        slot = find_slot(table, mask, element)
        fresh = element ^ table[slot]  # 0 for a repeat
        table[slot] = element
        hashes[uint64(target)] = element
        target += fresh != 0
        fingerprint += fresh
    return target, fingerprint


@kernel
def drop_repeats(
    hashes: np.ndarray, starts: np.ndarray, sizes: np.ndarray, fingerprints: np.ndarray, table: np.ndarray
) -> None:
    """Drop the repeats within each set, in place, closing the gaps and updating `starts`.

    With an empty `table`, the sets are known to have none.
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
