"""Small consecutive numbers for 64-bit hashes, so that what is known of each can be kept in plain arrays."""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, int64, prefetch
from lshindex.hashing.tables import find_slot

_AHEAD = 16
"""A slot is fetched this many hashes before its turn, since a large table is not in the cache."""


class Vocabulary:
    """Numbers hashes from 0, in the order of their first coming. No hash may be 0."""

    def __init__(self) -> None:
        self.size = 0
        self._hashes, self._numbers = np.zeros(1, np.uint64), np.zeros(1, np.uint32)
        """A table as in `hashing/tables.py`, and the number in each of its slots."""

    def number(self, hashes: np.ndarray) -> np.ndarray:
        """The number of each hash."""
        needed = 3 * (self.size + len(hashes)) // 2  # at most two thirds full, were every hash new
        if needed >= len(self._hashes):
            old, slots = (self._hashes, self._numbers), 1 << needed.bit_length()
            self._hashes, self._numbers = np.zeros(slots, np.uint64), np.empty(slots, np.uint32)
            _move(*old, self._hashes, self._numbers)
        found = np.empty(len(hashes), np.uint32)
        self.size = _number(hashes, self._hashes, self._numbers, self.size, found)
        return found


@kernel
def _move(old_table: np.ndarray, old_numbers: np.ndarray, table: np.ndarray, numbers: np.ndarray) -> None:
    for i in range(len(old_table)):
        if old_table[i]:
            slot = find_slot(table, uint64(len(table) - 1), old_table[i])
            table[slot], numbers[slot] = old_table[i], old_numbers[i]


@kernel
def _number(hashes: np.ndarray, table: np.ndarray, numbers: np.ndarray, size: int, found: np.ndarray) -> int:
    mask = uint64(len(table) - 1)
    for i in range(len(hashes)):
        coming = int64(hashes[min(i + _AHEAD, len(hashes) - 1)] & mask)
        prefetch(address_of(table) + 8 * coming)
        prefetch(address_of(numbers) + 4 * coming)
        slot = find_slot(table, mask, hashes[i])
        if table[slot] == 0:
            table[slot], numbers[slot] = hashes[i], size
            size += 1
        found[i] = numbers[slot]
    return size
