"""Finding the **runs** of two texts: the longest sequences of words that are equal in both.

One text is indexed by its windows, and the other's windows are looked up. Two equal windows are a **hit**. The hits of
one run lie on one **diagonal**: their two positions have the same difference. So the hits are sorted by diagonal, and
each one that the last run did not reach is extended in both directions.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import address_of, int64
from lshindex.compiled.types import Array, record_type
from lshindex.hashing.tables import clear_table, find_slot, table_length
from lshindex.ingest.words import hash_windows
from lshindex.search.sorts import merge_sort

FULL = -1
"""In place of a count: the working space is too small."""
LOW_HALF = (1 << 32) - 1
_NONE = -1


class Run:
    start: int
    other_start: int
    words: int


class Occurrences:
    """Where one window occurs in each text. `WindowIndex.later` leads from each position to the next."""

    first: int
    count: int
    other_first: int
    other_count: int


class WindowIndex(NamedTuple):
    """A hash table of one text's windows, as in `hashing/tables.py`."""

    mask: Array[np.uint64]
    """One item: the mask of the slots in use."""
    table: Array[np.uint64]
    numbers: Array[np.int32]
    """For each slot, the position of its window in `windows`."""
    windows: Array[Occurrences]
    later: Array[np.int32]
    """For each position in the text, the next one with the same window, or `_NONE`."""


class RunSpace(NamedTuple):
    """The working space of `find_runs`. The first three arrays have an item for each word of a text."""

    hashes: Array[np.uint64]
    later: Array[np.int32]
    """As `WindowIndex.later`, for the other text."""
    shared: Array[np.int32]
    """The numbers of the windows that both texts have."""
    hits: Array[np.int64]
    """Each hit's diagonal in the high half, and its position in the other text in the low half."""
    spare: Array[np.int64]
    """As long as `hits`, for sorting."""
    runs: Array[Run]


def new_index(words: int) -> WindowIndex:
    """Allocate an index for a text of up to this many words."""
    slots = table_length(words)
    return WindowIndex(
        mask=np.zeros(1, np.uint64),
        table=np.empty(slots, np.uint64),
        numbers=np.empty(slots, np.int32),
        windows=np.empty(words, record_type(Occurrences)),
        later=np.empty(words, np.int32),
    )


def new_run_space(words: int, hits: int) -> RunSpace:
    return RunSpace(
        hashes=np.empty(words, np.uint64),
        later=np.empty(words, np.int32),
        shared=np.empty(words + 1, np.int32),  # a branchless append writes one past the end
        hits=np.empty(hits, np.int64),
        spare=np.empty(hits, np.int64),
        runs=np.empty(hits, record_type(Run)),
    )


@subkernel
def index_windows(words: np.ndarray, length: int, hashes: np.ndarray, index: WindowIndex) -> None:
    """Index the windows of a text. `hashes` is working space."""
    count, distinct = hash_windows(words, length, hashes), 0
    index.mask[0] = mask = clear_table(index.table, count)
    for position in range(count - 1, -1, -1):
        slot = find_slot(index.table, mask, hashes[position])
        if not index.table[slot]:
            index.table[slot], index.numbers[slot] = hashes[position], distinct
            new, distinct = index.windows[distinct], distinct + 1
            new.first, new.count, new.other_first, new.other_count = _NONE, 0, _NONE, 0
        window = index.windows[index.numbers[slot]]
        index.later[position], window.first, window.count = window.first, position, window.count + 1


@inlined
def has_window(index: WindowIndex, window: uint64) -> bool:
    return bool(index.table[find_slot(index.table, index.mask[0], window)] != 0)


@subkernel
def find_runs(
    words: np.ndarray, other: np.ndarray, length: int, index: WindowIndex, most: int, covers: bool, space: RunSpace
) -> int:
    """List in `space.runs` the runs that have a window's `length`, and count them. `index` is that of `words`.

    A window that either text has over `most` times makes no hit, unless the search `covers` both texts. Then it makes
    them all, or, if both texts have it that often, its n-th occurrence in one is paired with its n-th in the other.
    """
    shared = hits = int64(0)
    for position in range(hash_windows(other, length, space.hashes) - 1, -1, -1):
        slot = find_slot(index.table, index.mask[0], space.hashes[position])
        if index.table[slot]:
            window = index.windows[index.numbers[slot]]
            space.shared[shared] = index.numbers[slot]
            shared += window.other_count == 0
            space.later[position], window.other_first = window.other_first, position
            window.other_count += 1
    for i in range(shared):
        window = index.windows[space.shared[i]]
        fewer, more = min(window.count, window.other_count), max(window.count, window.other_count)
        if more <= most or (covers and fewer <= most):
            hits = _add_hits(window, fewer * more, True, index, len(other), space, hits)
        elif covers:
            hits = _add_hits(window, more, False, index, len(other), space, hits)
        window.other_first, window.other_count = _NONE, 0
    return FULL if hits == FULL else _extend(words, other, hits, space)


@inlined
def _add_hits(
    window: Occurrences, count: int, every_pair: bool, index: WindowIndex, offset: int, space: RunSpace, hits: int
) -> int:
    """Append `count` hits of one window, going round each text's positions. `offset` keeps a diagonal positive."""
    if hits == FULL or hits + count > len(space.hits):
        return FULL
    ours, theirs = window.first, window.other_first
    for i in range(hits, hits + count):
        space.hits[i] = (ours - theirs + offset) << 32 | theirs
        ours = int64(index.later[ours])
        if ours == _NONE or not every_pair:
            theirs = int64(space.later[theirs])
        ours, theirs = window.first if ours == _NONE else ours, window.other_first if theirs == _NONE else theirs
    return hits + count


@inlined
def _extend(words: np.ndarray, other: np.ndarray, hits: int, space: RunSpace) -> int:
    merge_sort(address_of(space.hits), hits, address_of(space.spare))
    count, reached = 0, -1
    for i in range(hits):
        if space.hits[i] < reached:
            continue
        shift = (space.hits[i] >> 32) - len(other)
        start = stop = space.hits[i] & LOW_HALF
        while start > max(0, -shift) and other[start - 1] == words[start - 1 + shift]:
            start -= 1
        while stop < min(len(other), len(words) - shift) and other[stop] == words[stop + shift]:
            stop += 1
        run = space.runs[count]
        run.start, run.other_start, run.words = start + shift, start, stop - start
        count, reached = count + (stop > start), (shift + len(other)) << 32 | stop
    return count
