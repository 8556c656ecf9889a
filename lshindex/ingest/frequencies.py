"""Document frequencies, counted exactly in bounded memory, and the IDF weights that follow from them.

An element's document frequency is the number of sets that contain it. A set contains an element only once, so that is
the number of times that its hash occurs. One hash table of all the elements would be as large as the input. So the
hashes are split by their top bits into partitions, called **shares**, and each share is counted separately in a small
table. The sets arrive in batches, called **parts**, which are stored end to end in one temporary file:

    | part 0: share 0, share 1, ... | part 1: share 0, share 1, ... | ...

1. Deal: each part is stably sorted by share, and appended to the file.
2. Count: one share's hashes from all the parts are counted in one table. Each is overwritten in the file by its count.
3. Pick up: the caller passes the same part again. The sort was stable, so the part's n-th element of a share is at
   offset n of that share's range in the part. Its count is read from there, so no hash table has to be kept.

An index must also weigh sets that are added or searched for later. For that, step 2 keeps the elements that occur more
than once, and they become a `WeightTable`.
"""

import contextlib
import math
from collections.abc import Iterable

import numpy as np
from numpy import uint64

from lshindex.batches.spill import Spill
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.logarithms import log1p
from lshindex.compiled.machine import int64
from lshindex.compiled.scratch import Scratch
from lshindex.compiled.types import Array, Out
from lshindex.hashing.tables import clear_table, find_slot, table_length
from lshindex.hashing.weights import GREATEST_WEIGHT, LEAST_WEIGHT
from lshindex.ingest.weight_table import EQUAL_WEIGHTS, WeightTable, homes_for, table_words
from lshindex.threads import in_order

_SHARE_ELEMENTS = 15_000
"""The table of a share of this size is a quarter full and takes 768 kB, so it stays in the CPU's level-2 cache."""
_MOST_SHARES = 1 << 10
"""With more shares, each would have less than a page of each part. Beyond 15 million elements, shares get larger."""
_HELD_BYTES = 32 << 20
"""Hashes that take no more than this stay in memory, where counting them is twice as fast as in a mapped file."""

_table, _counts, _slots = Scratch(np.uint64), Scratch(np.uint32), Scratch(np.int64)


class Frequencies:
    """The document frequencies in some parts, and the weights that follow from them.

    A part is an array of the element hashes of some whole sets. `total` is the number of hashes in all the parts, and
    `records` is the number of non-empty sets. `keep_repeats` keeps the elements that occur more than once, for `table`.
    """

    def __init__(
        self, parts: Iterable[np.ndarray], total: int, records: int, workers: int, *, keep_repeats: bool = False
    ) -> None:
        self._records, self._keeps_repeats = records, keep_repeats
        self._shares = min(total // _SHARE_ELEMENTS + 1, _MOST_SHARES)
        bounds, held_bytes = [], _HELD_BYTES if 8 * total <= _HELD_BYTES else 0
        with (
            contextlib.closing(Spill(np.uint64, held_bytes=held_bytes)) as spill,
            in_order(self._dealt, parts, workers) as dealt,
        ):
            for hashes, own_bounds in dealt:
                bounds.append(own_bounds + spill.length)
                spill.append(hashes)
            self._spill, self._values = spill, spill.finish()
        self._bounds = np.array(bounds, np.int64).reshape(-1, self._shares + 1)
        """For each part, where each of its shares starts in the spill, and where the last one ends."""
        highest, lengths = 0, []
        with (
            contextlib.closing(Spill(np.uint64)) as repeats,
            in_order(self._count, range(self._shares), workers) as counted,
        ):
            for share_highest, share_repeats in counted:
                highest = max(highest, share_highest)
                lengths.append(share_repeats.size)
                repeats.append(share_repeats)
            self._repeats = repeats.finish_in_parts(lengths)
            """For each share, the elements that repeat, in ascending order, and then their counts."""
        self._weights = storable_weights(highest, records)

    def table(self) -> WeightTable:
        """Return the weights of all the elements. This needs `keep_repeats`."""
        if not self._records:
            return EQUAL_WEIGHTS
        homes = homes_for(sum(map(len, self._repeats)) // 2)
        halves = (each.reshape(2, -1) for each in self._repeats)
        parts = ((elements, self._weights[counts - 1]) for elements, counts in halves)
        with contextlib.closing(Spill(np.uint64)) as table:
            for words in table_words(homes, self._records, self._weights[0], parts):
                table.append(words)
            return WeightTable(table.finish().view(np.uint8))

    def weights_of_part(self, number: int, elements: np.ndarray) -> np.ndarray:
        """Return the weight of each element of part `number`. `elements` must equal what the constructor was given."""
        counts = np.empty(len(elements), np.int64)
        _pick_up(elements, self._bounds[number, :-1].copy(), self._values, counts)
        self._spill.release()
        return self._weights[counts - 1]

    def _dealt(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hashes, bounds = np.empty_like(elements), np.zeros(self._shares + 1, np.int64)
        _deal(elements, bounds, hashes)
        return hashes, bounds

    def _count(self, share: int) -> tuple[int, np.ndarray]:
        """Count a share. Return its highest count and, with `keep_repeats`, its repeated elements and their counts."""
        starts, stops = self._bounds[:, share].copy(), self._bounds[:, share + 1].copy()
        length = int((stops - starts).sum())
        table, counts, repeated = (
            _table.get(table_length(length)),
            _counts.get(table_length(length)),
            _slots.get(length),
        )
        highest, found = _count_share(self._values, starts, stops, table, counts, repeated)
        self._spill.release()
        slots = repeated[: found * self._keeps_repeats]
        slots = slots[np.argsort(table[slots])]
        return highest, np.concatenate([table[slots], counts[slots]])


@inlined
def _share_of(element: uint64, shares: int) -> uint64:
    """Scale the top 32 bits to a share's number. A table's slot comes from the low bits."""
    return (element >> uint64(32)) * uint64(shares) >> uint64(32)


@kernel
def _deal(elements: Array[np.uint64], bounds: Out[Array[np.int64]], hashes: Out[Array[np.uint64]]) -> None:
    """Do a stable counting sort by share, into `hashes`. `bounds` must be zeros, and receives the shares' bounds."""
    shares, start = len(bounds) - 1, 0
    next_offsets = bounds[1:]  # each moves from its share's start to its end
    for element in elements:
        next_offsets[_share_of(element, shares)] += 1
    for share in range(shares):
        next_offsets[share], start = start, start + next_offsets[share]
    for element in elements:
        hashes[next_offsets[_share_of(element, shares)]] = element
        next_offsets[_share_of(element, shares)] += 1


@kernel
def _count_share(
    values: Out[Array[np.uint64]],
    starts: Array[np.int64],
    stops: Array[np.int64],
    table: Out[Array[np.uint64]],
    counts: Out[Array[np.uint32]],
    repeated: Out[Array[np.int64]],
) -> tuple[int, int]:
    """Replace each hash in the ranges `values[starts[i] : stops[i]]` with its total count over all those ranges.

    Return the highest count, and how many elements occur more than once. Their slots in `table` go into `repeated`.
    """
    highest = found = length = 0
    for part in range(len(starts)):
        length += stops[part] - starts[part]
    mask = clear_table(table, length)
    for slot in range(int64(mask) + 1):
        counts[slot] = 0
    for part in range(len(starts)):
        for i in range(uint64(starts[part]), uint64(stops[part])):
            at = find_slot(table, mask, values[i])
            table[at], values[i] = values[i], at  # the second pass then needs no search
            counts[at] += 1
            repeated[uint64(found)] = at  # branchless: the next write overwrites this unless `found` increases
            found += counts[at] == 2
    for part in range(len(starts)):
        for i in range(starts[part], stops[part]):
            values[i] = counts[values[i]]
            highest = max(highest, int64(values[i]))
    return highest, found


@kernel
def _pick_up(
    elements: Array[np.uint64],
    next_offsets: Out[Array[np.int64]],
    values: Array[np.uint64],
    counts: Out[Array[np.int64]],
) -> None:
    """Read each element's count from where `_deal` put it. `next_offsets` must hold each share's start in this part."""
    for i in range(len(elements)):
        share = _share_of(elements[i], len(next_offsets))
        counts[i] = values[next_offsets[share]]
        next_offsets[share] += 1


def storable_weights(highest: int, records: int) -> np.ndarray:
    """Return the weight for each frequency from 1 to `highest`, within the range that weighted sets allow.

    An element that is in all N records weighs about 1 / N², which may be under that range. All weights are then
    multiplied by a power of two, which changes no score. Beyond two million records the range can still be too narrow.
    An element that is in nearly every record then gets the lowest allowed weight.
    """
    weights = rarity_weights(np.arange(1, highest + 1), records)
    if highest and weights[-1] < LEAST_WEIGHT:
        wanted, room = math.frexp(LEAST_WEIGHT / weights[-1])[1], math.frexp(GREATEST_WEIGHT / weights[0])[1] - 1
        weights *= 2.0 ** min(wanted, room)
    return np.maximum(weights, LEAST_WEIGHT)


def rarity_weights(frequencies: np.ndarray, records: int) -> np.ndarray:
    """Return the weight ln((N + 1) / df)² for each of some frequencies df, from 1 to N, the same on every machine.

    N is `records`, the number of non-empty records in all the inputs. An element's df is how many of those records
    contain it. Every weight is above 0, although an element that is in every record weighs only about 1 / N².

    The logarithm is the element's entry in a binary TF-IDF vector. So the total weight of two sets' common elements is
    the dot product of their vectors, and a set's own total is the square of its vector's length.
    """
    weights = np.array(frequencies, np.float64, order="C")
    _weigh(weights.reshape(-1), float(records))
    return weights


@kernel
def _weigh(values: Out[Array[np.float64]], records: float) -> None:
    """Replace each frequency with its weight. `log1p` keeps the precision when df is near N."""
    for i in range(len(values)):
        logarithm = log1p((records + 1.0 - values[i]) / values[i])
        values[i] = logarithm * logarithm
