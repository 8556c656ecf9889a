"""Finding the windows that must go, among more than fit in memory.

An **entry** is a row of two integers: a window's hash and its position. A **repeat** is a row of two positions: that of
a window to cut, and that of its first occurrence. Both are shuffled, which brings equal keys together and keeps their
order. `Shuffle` does that through a temporary file, as `distributed.cluster.shuffle` does through a cluster.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import cuts, pack, sort_by_bucket, starts_from
from lshindex.batches.spill import Spill
from lshindex.compiled.jit import kernel
from lshindex.compiled.types import Array, Matrix, Out

SHARD_BITS = 40
"""The bits of a position that number a word in its shard. That is enough for several terabytes of text."""
NO_ROWS = np.zeros((0, 2), np.int64)

BUCKETS = 1 << 10
"""A shuffle reads one bucket at a time, so it holds about a thousandth of the entries."""
_WAITING_ROWS = 1 << 21
"""Rows are written 32 MB at a time. A bucket's part of that is 32 KB, which a disk can still read efficiently."""
_READ_ROWS = 1 << 15
"""Small buckets are read together, up to this many rows, whose hash table fits in the CPU's cache."""


class Rule(NamedTuple):
    """Which windows are cut."""

    input_start: int
    """The position of the input's first word. Any lower one is in `against`."""
    min_copies: int
    within: bool


def bucket_of_hash(buckets: int, entries: np.ndarray) -> np.ndarray:
    """Scale the top 31 bits of each entry's hash to a bucket. A table's slot comes from the low bits."""
    return (entries[:, 0].view(np.uint64) >> np.uint64(33)).view(np.int64) * buckets >> 31


def take_rows(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.take(rows, chosen, axis=0)  # several times as fast as indexing


def repeats_in(rule: Rule, entries: np.ndarray) -> np.ndarray:
    """Return the repeats among some entries, which are in the order of their positions and hold all of each hash."""
    table = np.full(1 << (2 * len(entries)).bit_length(), -1, np.int64 if len(entries) >> 31 else np.int32)
    repeats = np.empty_like(entries)
    return repeats[: _find_repeats(entries, rule, table, np.zeros(len(entries), np.int64), repeats)].copy()


@kernel
def _find_repeats(
    entries: Matrix[np.int64],
    rule: Rule,
    table: Out[Array[np.int32]] | Out[Array[np.int64]],
    firsts: Out[Array[np.int64]],
    repeats: Out[Matrix[np.int64]],
) -> int:
    """Write the repeats, and count them. `table` is an empty hash table of the rows at which hashes first occur.

    `firsts` starts as zeros. For a later occurrence it gets the row of the first, and for a first one minus its count.
    """
    mask, count = len(table) - 1, 0
    for row in range(len(entries)):
        slot = entries[row, 0] & mask
        while table[slot] >= 0 and entries[table[slot], 0] != entries[row, 0]:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = row
        else:
            firsts[row] = table[slot]
        firsts[table[slot]] -= 1
    for row in range(len(entries)):
        first = firsts[row]
        if first >= 0 and entries[row, 1] >= rule.input_start:  # noqa: SIM102
            if entries[first, 1] < rule.input_start or (rule.within and -firsts[first] >= rule.min_copies):
                repeats[count, 0], repeats[count, 1] = entries[row, 1], entries[first, 1]
                count += 1
    return count


class Shuffle:
    """Groups rows of two integers by their buckets, which `target` computes. Call `close` when it is done."""

    def __init__(self, target: Callable[[np.ndarray], np.ndarray]) -> None:
        self._target, self._spill = target, Spill(np.int64, held_bytes=16 * _WAITING_ROWS)
        self._waiting: list[np.ndarray] = []
        self._waiting_starts = [np.zeros(BUCKETS + 1, np.int64)]
        """For each waiting batch, where each of its buckets starts among the waiting rows, and where the last ends."""
        self._bounds: list[np.ndarray] = []
        """The same for each write, among the rows in the spill."""

    def add(self, rows: np.ndarray) -> None:
        """Sort a batch by bucket now, while it is in the CPU's cache. A write then only moves whole ranges."""
        order, starts = sort_by_bucket(self._target(rows), BUCKETS)
        self._waiting.append(take_rows(rows, order))
        self._waiting_starts.append(starts + self._waiting_starts[-1][-1])
        if self._waiting_starts[-1][-1] + BUCKETS * len(self._waiting) >= _WAITING_ROWS:
            self._write()

    def _write(self) -> None:
        rows, starts = np.concatenate([NO_ROWS, *self._waiting]), np.array(self._waiting_starts).T
        del self._waiting[:], self._waiting_starts[1:]
        self._bounds.append(starts_from(np.diff(starts, axis=0).sum(axis=1)) + self._spill.length // 2)
        self._spill.append(pack(rows.ravel(), 2 * starts[:-1].ravel(), 2 * starts[1:].ravel())[1])

    def groups(self) -> Iterator[np.ndarray]:
        """Yield the rows of one or more whole buckets at a time, in the order of the buckets."""
        self._write()
        bounds = np.array(self._bounds)
        for first, stop in cuts(bounds.sum(axis=0), _READ_ROWS, BUCKETS):
            yield self._spill.read((2 * bounds[:, first]).tolist(), (2 * bounds[:, stop]).tolist()).reshape(-1, 2)

    def close(self) -> None:
        self._spill.close()
