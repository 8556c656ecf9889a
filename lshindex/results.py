"""What questions return."""

import gc
from typing import NamedTuple

from lshindex.guard import Guard

Key = str | int


class Match(NamedTuple):
    """A stored set that is like the query. `error` is the standard error of `score`: 0 if it is exact."""

    key: Key
    score: float
    error: float


class Pair(NamedTuple):
    """Two stored sets that are alike."""

    a: Key
    b: Key
    score: float
    error: float


class Duplicate(NamedTuple):
    """A dropped item, and the kept one that it copies. `source` is "input", "index" or "against"."""

    key: Key
    kept: Key
    score: float
    error: float
    source: str


class Overlap(NamedTuple):
    """How two sets relate. `error` is the standard error of `jaccard`.

    `containment` is the share of the left set that lies in the right one, and `coverage` the reverse.
    """

    jaccard: float
    error: float
    intersection: float
    union: float
    only_left: float
    only_right: float
    cosine: float
    containment: float
    coverage: float


def collection_paused() -> Guard[None]:
    """Results hold no cycles, but making many would set off full collections, which cost more than the search."""
    return Guard(_Pause())


class _Pause:
    def __init__(self) -> None:
        self._was_collecting = gc.isenabled()

    def acquire(self) -> None:
        gc.disable()

    def release(self) -> None:
        if self._was_collecting:
            gc.enable()
