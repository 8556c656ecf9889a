"""Rows of unequal length, held as one array of values and the offsets where each row starts."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import VECTOR, address_of, copy_bytes
from lshindex.compiled.types import Address, Array, Out


def join_starts(parts: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
    """Concatenate the offsets of several batches of rows. The offsets of each batch start at 0."""
    if out is None:
        out = np.empty(sum(len(part) - 1 for part in parts) + 1, np.int64)
    out[0] = row = 0
    for part in parts:
        np.add(part, out[row], out=out[row : row + len(part)])
        row += len(part) - 1
    return out


def starts_from(lengths: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def cuts(ends: np.ndarray, budget: int, rows: int) -> Iterator[tuple[int, int]]:
    """Cut the rows into ranges of at most `rows` rows and `budget` values. A longer row has a range of its own.

    `ends` is where each row starts, and where the last one ends.
    """
    start = 0
    while start < len(ends) - 1:
        window = ends[start : start + rows + 1]
        stop = start + max(1, int(np.searchsorted(window - window[0], budget, "right")) - 1)
        yield start, stop
        start = stop


def take(starts: np.ndarray, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copy some rows, and return their offsets and values. The values are followed by padding for vector reads."""
    return pack(values, starts[rows], starts[rows + 1])


def pack(values: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copy some ranges of values end to end, and return them as `take` does."""
    starts = starts_from(ends - begins)
    out = np.empty(starts[-1] + VECTOR, values.dtype)[: starts[-1]]
    _gather(
        cast(Address, values.ctypes.data), values.itemsize, np.ascontiguousarray(begins), starts, out.view(np.uint8)
    )
    return starts, out


def sort_by_bucket(buckets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows stably by their buckets, which are under `count`. Return the order, and where each bucket starts in it.

    This is a counting sort, which is several times as fast as NumPy's.
    """
    order, starts = np.empty(len(buckets), np.int64), starts_from(np.bincount(buckets, minlength=count))
    _place(np.require(buckets, np.int64, ("C", "A")), starts[:-1].copy(), order)
    return order, starts


@kernel
def _place(buckets: Array[np.int64], ends: Out[Array[np.int64]], order: Out[Array[np.int64]]) -> None:
    for row in range(len(buckets)):
        order[ends[buckets[row]]] = row
        ends[buckets[row]] += 1


@kernel
def _gather(
    values: Address, width: int, sources: Array[np.int64], targets: Array[np.int64], out: Out[Array[np.uint8]]
) -> None:
    for i in range(len(sources)):
        length = targets[i + 1] - targets[i]
        copy_bytes(address_of(out) + width * targets[i], values + width * sources[i], width * length)
