"""The weights that an index with `idf` has learnt: a hash table from element to weight, in one array of uint64.

    | homes | records | the usual weight | slot | slot | ... | checksum |        a slot: | element | weight |

`records` is the number of non-empty records that the weights were learnt from, the N of the IDF formula in
`frequencies.py`. Most elements occur in only one record, so those are not stored. Any element that is not in the table
gets their weight, the **usual weight**. A weight is stored as the bits of a float64.

The table uses linear probing, with its elements in ascending order. An element's **home** is the slot that it hashes
to: its top 32 bits, scaled to lie below the number `homes`. If that slot is taken, the element goes just after the
previous element. So a look-up starts at the home, and stops at the element, a greater one, or an empty slot (0).
"""

from collections.abc import Iterable

import numpy as np
import xxhash
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, bits_float, float_bits, int64, prefetch
from lshindex.compiled.types import Array, Out
from lshindex.errors import DAMAGE_CURE, DamagedIndexError, InvalidValueError
from lshindex.hashing.weights import GREATEST_WEIGHT, LEAST_WEIGHT

_HOMES, _RECORDS, _USUAL_WEIGHT, _FIRST_SLOT = range(4)
_SLOT_BYTES = 16
_HOMES_PER_ELEMENT = 1.25
"""A look-up then reads three slots on average, which are mostly in one cache line."""
MOST_ELEMENTS = 100_000_000
"""The table is one value in LMDB, which must be under 2 GiB."""
_SLOTS_AT_ONCE = 4
"""This many slots are compared without branching. Avoiding mispredicted branches halves the time of a look-up."""
_LOOKED_UP_AHEAD = 16
"""The home of the element this far ahead is prefetched, so that the cache misses overlap."""


class WeightTable:
    """Looks up weights in the table's bytes, which may be a view of LMDB's map, and so may be damaged."""

    def __init__(self, data: np.ndarray) -> None:
        self.data, self._words = data, data.view(np.uint64)

    @staticmethod
    def fits(data: np.ndarray) -> bool:
        """Tell whether some bytes have the length of a table."""
        return len(data) >= 8 * (_FIRST_SLOT + 1) and len(data) % _SLOT_BYTES == 0

    @property
    def records(self) -> int:
        """How many records the weights were learnt from."""
        return int(self._words[_RECORDS])

    @property
    def checksum(self) -> int:
        return int(self._words[-1])

    def weights_of(self, elements: np.ndarray) -> np.ndarray:
        weights = np.empty(len(elements))
        if not _look_up(self._words, elements, weights):  # a weight out of range would make a kernel loop for ever
            raise DamagedIndexError("The index is damaged: it has an impossible weight. " + DAMAGE_CURE)
        return weights


def homes_for(count: int) -> int:
    """Return the number of homes in a table of this many elements."""
    if count > MOST_ELEMENTS:
        raise InvalidValueError(
            f"{count:,} different elements are each in several records, and an index can learn the weights of "
            f"{MOST_ELEMENTS:,}. Use shorter shingles, or learn from a part: add that part first, and then the rest."
        )
    return int(count * _HOMES_PER_ELEMENT)


def table_words(
    homes: int, records: int, usual_weight: float, parts: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Iterable[np.ndarray]:
    """Yield a table's uint64 array in pieces. `parts` yields (elements, weights), in ascending order of element."""
    head = np.array([homes, records, np.float64(usual_weight).view(np.uint64)], np.uint64)
    checksum, slots = xxhash.xxh3_64(head.data), 0
    yield head
    for elements, weights in parts:
        if len(elements):
            last_home = (int(elements[-1]) >> 32) * homes >> 32
            piece = np.zeros(2 * (max(last_home - slots, 0) + len(elements)), np.uint64)
            used = _place(elements, weights, homes, slots, piece)
            checksum.update(piece[: 2 * used].data)
            slots += used
            yield piece[: 2 * used]
    yield np.array([checksum.intdigest()], np.uint64)


EQUAL_WEIGHTS = WeightTable(np.concatenate([*table_words(0, 0, 1.0, ())]).view(np.uint8))
"""The table of an index that has learnt nothing yet. It is not stored."""


@inlined
def _home(element: uint64, homes: int) -> int:
    return int64((element >> uint64(32)) * uint64(homes) >> uint64(32))


@kernel
def _place(
    elements: Array[np.uint64], weights: Array[np.float64], homes: int, first: int, piece: Out[Array[np.uint64]]
) -> int:
    """Fill in a piece of the table that starts at the slot `first`. Return its number of slots."""
    slot = 0
    for i in range(len(elements)):
        slot = max(slot, _home(elements[i], homes) - first)
        piece[2 * slot], piece[2 * slot + 1] = elements[i], float_bits(weights[i])
        slot += 1
    return slot


@inlined
def _weight_of(table: Array[np.uint64], element: uint64) -> float:
    at, end = _FIRST_SLOT + 2 * _home(element, int64(table[_HOMES])), len(table) - 1
    before = element - uint64(1)  # subtracting 1 from both sides makes an empty slot greater than any element
    if at + 2 * _SLOTS_AT_ONCE < end:
        for slot in range(at, at + 2 * _SLOTS_AT_ONCE, 2):
            at += 2 * (table[uint64(slot)] - uint64(1) < before)
    while at < end and table[at] - uint64(1) < before:
        at += 2
    is_there = (at < end) & (table[min(at, end)] == element)
    return bits_float(int64(table[uint64(_USUAL_WEIGHT + is_there * (at + 1 - _USUAL_WEIGHT))]))


@kernel
def _look_up(table: Array[np.uint64], elements: Array[np.uint64], weights: Out[Array[np.float64]]) -> bool:
    """Write the weight of each element. Return whether they are all in range."""
    homes, in_range = int64(table[_HOMES]), True
    for i in range(-_LOOKED_UP_AHEAD, len(elements)):
        if i + _LOOKED_UP_AHEAD < len(elements):
            home = address_of(table) + 8 * (_FIRST_SLOT + 2 * _home(elements[i + _LOOKED_UP_AHEAD], homes))
            prefetch(home)
            prefetch(home + _SLOT_BYTES * _SLOTS_AT_ONCE)
        if i >= 0:
            weights[i] = _weight_of(table, elements[i])
            in_range &= LEAST_WEIGHT <= weights[i] <= GREATEST_WEIGHT
    return in_range
