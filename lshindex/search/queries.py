"""Running the search kernel: its working space, and its output as matches."""

import threading
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import decode_key
from lshindex.batches.sets import Sets
from lshindex.errors import DamagedIndexError
from lshindex.hashing.tables import table_length
from lshindex.results import Match, collection_paused
from lshindex.search.bands import probing
from lshindex.search.bands.tables import ROW_BITS
from lshindex.search.plan import BANDS
from lshindex.search.ranking import CANDIDATE

_KEPT_RESULTS = 1 << 18


class Found(NamedTuple):
    """The results of a batch of queries, copied out of the snapshot."""

    ends: list[int]
    records: np.ndarray
    keys: bytes
    unresolved: bool

    def matches(self) -> list[list[Match]]:
        matches, start, keys, new = [], 0, self.keys, tuple.__new__
        try:
            for score, error, end in self.records.tolist():
                matches.append(new(Match, (decode_key(keys[start:end]), score, error)))
                start = end
        except UnicodeDecodeError:
            raise _damaged() from None
        if len(self.ends) == 1:
            return [matches]
        return [matches[first:stop] for first, stop in zip([0, *self.ends], self.ends, strict=False)]


def _damaged() -> DamagedIndexError:
    return DamagedIndexError("The index is damaged: a stored row cannot be read. Restore it from a backup.")


def all_matches(batches: list[Found]) -> list[list[Match]]:
    with collection_paused():
        return [matches for found in batches for matches in found.matches()]


class _Spaces(threading.local):
    """Each thread's space. It is never written before it is needed, so most of it is only address space."""

    space: probing.Space | None = None

    def get(self, rows: int, slots: int, results: int) -> probing.Space:
        space = self.space
        if space is None or len(space.seen) < rows or len(space.table) < slots or len(space.found) < results:
            if space is not None:
                rows, slots = max(rows, len(space.seen) // 2), max(slots, min(len(space.table), 1 << 20))
                results = max(results, len(space.found))
            space = probing.Space(
                state=np.zeros(1, probing.STATE),
                seen=np.zeros(2 * rows, np.uint8),
                hits=np.empty(min(2 * rows, 1 << ROW_BITS) + 1, np.int32),
                bands=np.empty(BANDS, np.uint64),
                likely=np.empty(results, np.int64),
                table=np.empty(slots, np.uint64),
                candidates=np.empty(results, CANDIDATE),
                heap=np.empty(results, np.float64),
                order=np.empty(results, np.int64),
                found=np.empty(results, probing.FOUND),
                keys=np.empty(64 * results, np.uint8),
            )
            if results <= _KEPT_RESULTS and slots <= 1 << 22:
                self.space = space
        return space


_spaces = _Spaces()


def search(segments: np.ndarray, rows: int, plan: np.ndarray, sets: Sets, own: int = -1) -> Found:
    """Search segments that have `rows` rows in all, dead ones included, for each of `sets`."""
    ends, results = np.empty(len(sets.sizes), np.int64), max(1 << 15, len(segments))
    slots = table_length(len(sets.elements)) + 1
    while True:
        space = _spaces.get(rows, slots, results)
        flags = probing.search_rows(segments, plan, sets, own, ends, space)
        if not flags & probing.FULL:
            break
        results = 8 * len(space.found)
    if flags & probing.DAMAGED:
        raise _damaged()
    stops = ends.tolist()
    records = np.frombuffer(space.found[: stops[-1]].tobytes(), probing.FOUND)
    keys = space.keys[: records.item(-1)[2]].tobytes() if len(records) else b""
    return Found(stops, records, keys, bool(flags & probing.UNRESOLVED))
