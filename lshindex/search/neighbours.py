"""The k nearest neighbours of each of many sets: a top-k query for each, against a temporary hash table.

The sets that can be neighbours are first copied into one segment, the **pool**, sorted by group and then by key. A
**group** is the records that are equal in the fields of `same`. A set's **place** is its row number in the pool. The
pool has three benefits:

- The place serves as the set's key. So ties go to the lowest real key, and a result needs no look-up to find its row.
- A group is a range of places. A query sees only its own group's range, as if that were the whole segment.
- Among identical sets, only the first few can ever be among the k best. The others are left out of the pool, so that
  many copies of one set do not take quadratic time.

If there is only one input, a query can match itself. So it asks for k + 1 matches, and then drops itself or, if it is
not among them, the last match.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from lshindex.batches.keys import key_order
from lshindex.batches.ragged import cuts, starts_from
from lshindex.batches.rows import Rows, Sets, take_sets
from lshindex.batches.spill import SetColumns
from lshindex.hashing.elements import SLACK, hash_packed
from lshindex.hashing.functions import GOLDEN
from lshindex.progress import Advance
from lshindex.search import resolution
from lshindex.search.candidates import RESULT
from lshindex.search.join.pairs import PairRows
from lshindex.search.join.state import NO_GROUP, by_first_rank
from lshindex.search.plan import Question, is_complete, make_plan
from lshindex.search.queries import FIRST_RESULTS, NO_SALTS, Found, Searchable, search
from lshindex.search.tables.layout import BAND_TABLE, LIST_TABLE, table_views
from lshindex.search.temporary import Part, can_thin, part_ranges, table_from_parts, thinned_lists
from lshindex.search.views import describe
from lshindex.settings import Settings
from lshindex.threads import in_order

_QUERIES_AT_ONCE, _ELEMENTS_AT_ONCE = 1 << 10, 1 << 18
"""The limits of a thread's task. A thousand short queries take some milliseconds, and the elements take 2 MB."""
_PLACE = np.dtype(">u4")
"""A place as a key. It is big-endian, so that the bytes sort as the numbers do."""
_HELD_BYTES = 64 << 20
"""A larger pool releases its mapped pages after each task. In a smaller one, the page faults would cost too much."""


class NeighbourSearch:
    """Each row's `question.k` nearest other rows. The arguments and `batches` are as for `join.pairs.PairJoin`."""

    def __init__(
        self,
        rows: Rows,
        left_rows: int | None,
        settings: Settings,
        question: Question,
        group_ids: np.ndarray | None = None,
    ) -> None:
        assert question.k is not None
        order = key_order(rows.keys)
        if group_ids is not None:
            order = order[group_ids[order] != NO_GROUP]
            group_ids = by_first_rank(group_ids, order)
            order = order[np.argsort(group_ids[order], kind="stable")]
        left, right = (order, order) if left_rows is None else (order[order < left_rows], order[order >= left_rows])
        # As with a filter, the plan depends on how many sets a query can see.
        visible = len(right) if group_ids is None else np.unique_counts(group_ids[right]).counts.max(initial=0)
        self._k, self._asked = question.k, question.k + (left_rows is None)
        self._plan = make_plan(settings, question._replace(k=self._asked), int(visible))
        self._left, self._right = (side[rows.sets.sizes[side] > 0] for side in (left, right))
        # A complete search never reads the registers, so they are not copied.
        self._sets = rows.sets._replace(registers=rows.sets.registers[:, :0]) if settings.exact else rows.sets
        self._group_ids = group_ids
        self.searches = len(self._left) if len(self._right) else 0
        """The number of searches, which is what `advance` counts."""

    def batches(self, workers: int, release: Callable[[], None], advance: Advance) -> Iterator[PairRows]:
        """Yield the pairs in batches, in the order of the groups, then of the keys of `a`, and then best first."""
        sets, left, group_ids = self._sets, self._left, self._group_ids
        rows = _without_spare_copies(sets, self._right, group_ids, self._asked, release)
        pool = _Pool(sets, rows, group_ids, self._plan, workers, release)

        def task(bounds: tuple[int, int]) -> tuple[int, Found, PairRows]:
            own = left[slice(*bounds)]
            queries = take_sets(sets, own)
            release()
            found = pool.search(queries, None if group_ids is None else group_ids[own])
            return len(own), found, self._pairs(own, found, rows)

        # A task's results must fit in the initial result buffer, or its search would start over with a larger one.
        most_queries = max(1, min(_QUERIES_AT_ONCE, FIRST_RESULTS // min(self._asked, len(rows))))
        tasks = cuts(starts_from(np.diff(sets.starts)[left]), _ELEMENTS_AT_ONCE, most_queries)
        has_warned = False
        with in_order(task, tasks, workers) as answers:
            for count, found, pairs in answers:
                if not has_warned and (found.unresolved or found.beyond_reach):
                    has_warned = True
                    if found.unresolved:
                        resolution.warn_unresolved()
                    else:
                        resolution.warn_beyond_reach(exact=False)
                advance(count)
                yield pairs

    def _pairs(self, queries: np.ndarray, found: Found, pool_rows: np.ndarray) -> PairRows:
        """Keep the first k matches of each query, apart from itself."""
        results, numbers = np.frombuffer(found.records, RESULT), np.arange(len(queries))
        owners = np.repeat(numbers, np.diff(found.ends, prepend=0))
        matches = pool_rows[np.frombuffer(found.keys, _PLACE)]
        kept = np.flatnonzero(matches != queries[owners])
        firsts = owners[kept].searchsorted(numbers)
        kept = kept[np.arange(len(kept)) - firsts[owners[kept]] < self._k]
        return PairRows(queries[owners[kept]], matches[kept], results["score"][kept], results["error"][kept])


def _without_spare_copies(
    sets: Sets, rows: np.ndarray, group_ids: np.ndarray | None, most: int, release: Callable[[], None]
) -> np.ndarray:
    """Of the `rows` that have identical sets and are in one group, keep only the first `most`."""
    identities = sets.fingerprints[rows]
    unknown = np.flatnonzero(identities == 0)  # these sets have no fingerprint, so hash their registers instead
    for part in part_ranges(np.zeros(len(unknown), np.int64)):
        registers = sets.registers[rows[unknown[part]]]
        data = np.frombuffer(bytearray(registers.tobytes() + SLACK), np.uint8)
        identities[unknown[part]] = hash_packed(data, np.arange(len(registers) + 1) * registers[0].nbytes)
        release()
    if group_ids is not None:
        identities += _salts(group_ids[rows])
    order = np.argsort(identities, kind="stable")
    ordered = identities[order]
    return np.delete(rows, order[most:][ordered[most:] == ordered[:-most]])


def _salts(group_ids: np.ndarray) -> np.ndarray:
    """Spread group ids, which are small numbers, over all 64 bits."""
    return group_ids * GOLDEN


class _Pool:
    """A copy of some rows of `sets`, with the band table or posting lists that `plan` needs. It is thread-safe."""

    def __init__(
        self,
        sets: Sets,
        rows: np.ndarray,
        group_ids: np.ndarray | None,
        plan: np.ndarray,
        workers: int,
        release: Callable[[], None],
    ) -> None:
        self._plan, self._group_ids = plan, None if group_ids is None else group_ids[rows]
        with contextlib.closing(SetColumns(sets.registers.shape[1])) as self._columns:
            for part in part_ranges(np.diff(sets.starts)[rows]):
                self._columns.extend(take_sets(sets, rows[part]))
                release()
            self._sets = self._columns.sets()
        self._is_large = sum(array.nbytes for array in self._sets) > _HELD_BYTES

        self._keys, self._key_starts = np.arange(len(rows), dtype=_PLACE), np.arange(len(rows) + 1) * _PLACE.itemsize
        self._segment = describe(self._sets)
        self._segment["key_data"], self._segment["key_bytes"] = self._keys.ctypes.data, self._keys.nbytes
        self._segment["key_starts"] = self._key_starts.ctypes.data

        kind = LIST_TABLE if is_complete(plan) else BAND_TABLE
        self._table, self._listed_sizes = table_from_parts(kind, len(rows), self._parts(), workers)
        if can_thin(plan):
            whole, threshold = table_views([self._table.record(0)]), float(plan["threshold"][0])
            self._table, self._listed_sizes = thinned_lists(whole, len(rows), self._parts(), threshold, workers)
        tables = table_views([self._table.record(0)])
        self._whole = Searchable(self._segment, tables, tables, len(rows), self._as_listed(self._segment))

    def _parts(self) -> Iterator[Part]:
        for part in part_ranges(np.diff(self._sets.starts)):
            places = np.arange(part.start, part.stop)
            salts = None if self._group_ids is None else _salts(self._group_ids[part])
            yield Part(places, take_sets(self._sets, places), salts)
            self._release()

    def _release(self) -> None:
        if self._is_large:
            self._columns.release()

    def search(self, queries: Sets, group_ids: np.ndarray | None) -> Found:
        """Search for each query, among the sets of its own group if there are groups."""
        stored, salts = self._whole, NO_SALTS
        if group_ids is not None:
            segments = self._segments_of(group_ids)
            stored, salts = stored.with_segment_per_query(segments, self._as_listed(segments)), _salts(group_ids)
        found = search(stored, self._plan, queries, salts=salts)
        self._release()
        return found

    def _segments_of(self, group_ids: np.ndarray) -> np.ndarray:
        """Describe each group's range of places as a segment of its own."""
        assert self._group_ids is not None
        first, stop = (self._group_ids.searchsorted(group_ids, side) for side in ("left", "right"))
        segments = self._segment.repeat(len(group_ids))
        segments["first_row"], segments["rows"] = first, stop - first
        segments["registers"] += first * self._sets.registers[0].nbytes
        for name in ("sizes", "fingerprints", "starts", "key_starts"):
            segments[name] += 8 * first
        return segments

    def _as_listed(self, segments: np.ndarray) -> np.ndarray:
        """Copy some segments, with the reduced sizes that thinned posting lists need (see `temporary.py`)."""
        listed = segments.copy()
        listed["sizes"] = self._listed_sizes.ctypes.data + 8 * segments["first_row"]
        return listed
