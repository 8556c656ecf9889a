"""The state of one deduplication: which rows of a batch are still kept, and the searches that drop the others.

A row that is still kept is a **survivor**. `SketchedBatch` holds the rows and runs two kinds of search: of an index,
and of the batch itself. `Survivors` records the drops. `SurvivorIndex` is the index that remembers survivors from one
batch to the next. `local.py` and `tasks.py` decide the order of these steps.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lshindex import lazy
from lshindex.batches.keys import Keys, take_keys
from lshindex.batches.ragged import cuts, starts_from
from lshindex.batches.rows import Rows, Sets, take_sets, without_elements
from lshindex.batches.spill import Corpus
from lshindex.batches.values import take_fields
from lshindex.guard import Guard
from lshindex.index.mirror import holds_sets
from lshindex.index.same_fields import stored_group_ids
from lshindex.index.writes import in_parts
from lshindex.progress import Display
from lshindex.results import Duplicate, Key, Match, collection_paused
from lshindex.search import resolution
from lshindex.search.join.driver import Join
from lshindex.search.join.pairs import keys_of
from lshindex.search.join.state import EDGE, NO_GROUP
from lshindex.search.measures import MIRRORED
from lshindex.search.plan import Question, make_plan
from lshindex.settings import Settings
from lshindex.threads import in_order

if TYPE_CHECKING:
    from lshindex.jobs.dedup import originals as stored_search
    from lshindex.store.draft import Draft
    from lshindex.store.environment import Environment
    from lshindex.store.snapshot import Snapshot
else:
    stored_search = lazy.module("lshindex.jobs.dedup.originals")

_ROWS_AT_ONCE = 512
"""The rows in one thread's task: enough to outweigh its Python calls, and few enough to divide a small batch."""
_TEXT_AT_ONCE = 1 << 20
"""The most bytes that a task has in the fields of `same`. Its filters hold several copies of them."""


class Colliders(NamedTuple):
    """The sets of some rows of a batch, which include every row that shares a bucket with another."""

    sets: Sets
    rows: np.ndarray
    """The row of each set."""


class SketchedBatch(NamedTuple):
    """The rows to deduplicate, and the means to search for them."""

    rows: Rows
    corpus: Corpus
    """The owner of the rows. If they are on disk, its `release` frees the pages that have been read."""
    threads: int
    display: Display
    same: tuple[str, ...] = ()
    """The fields in which two records must be equal to match."""
    group_ids: np.ndarray | None = None
    """If there are such fields, each row's group id: a hash of its values in them."""
    colliders: Colliders | None = None
    """If this is given, `rows` has no registers and no elements. Only `join` can be used, and only on these rows."""

    def may_match(self) -> np.ndarray:
        """Return, for each row, whether it has elements, and a value in each field of `same`."""
        filled = self.rows.sets.sizes > 0
        return filled if self.group_ids is None else filled & (self.group_ids != NO_GROUP)

    def keys_at(self, rows: np.ndarray) -> list[Key]:
        return keys_of(self.rows.keys, rows)

    def find_originals(
        self, title: str, originals: stored_search.Originals, rows: np.ndarray
    ) -> stored_search.FoundOriginals:
        """Search an index for some rows, on all threads. The matches are by position in `rows`."""
        fields = {name: values for name, values in self.rows.fields.items() if name in self.same}
        text_bytes = np.zeros(len(rows), np.int64)
        for values in fields.values():
            text_bytes += values.starts[rows + 1] - values.starts[rows]

        def search(bounds: tuple[int, int]) -> tuple[tuple[int, int], stored_search.FoundOriginals]:
            queries, same_fields = rows[slice(*bounds)], None
            if self.group_ids is not None:
                same_fields = stored_search.SameFields(self.same, take_fields(fields, queries), self.group_ids[queries])
            return bounds, originals.find(take_sets(self.rows.sets, queries), same_fields)

        matches: dict[int, Match] = {}
        unresolved = False
        with (
            self.display.step(title, len(rows)) as advance,
            in_order(search, cuts(starts_from(text_bytes), _TEXT_AT_ONCE, _ROWS_AT_ONCE), self.threads) as results,
        ):
            for (start, stop), found in results:
                matches.update((start + offset, match) for offset, match in found.matches.items())
                unresolved |= found.unresolved
                self.corpus.release()
                advance(stop - start)
        return stored_search.FoundOriginals(matches, unresolved)

    def join(self, plan: np.ndarray, order: np.ndarray, *, split: int = 0, drops: bool = False) -> Join:
        """Prepare to match the rows in `order` with each other. `Join` explains the arguments."""
        sets, release, group_ids = self.rows.sets, self.corpus.release, self.group_ids
        if self.colliders is not None:
            sets, rows = self.colliders
            set_of_row = np.empty(self.rows.length, np.int64)
            set_of_row[rows] = np.arange(len(rows))
            order, group_ids = set_of_row[order], None if group_ids is None else group_ids[rows]
        return Join(
            sets, plan, order, workers=self.threads, release=release, split=split, drops=drops, group_ids=group_ids
        )


class Survivors:
    """The rows of a batch that are still kept, and a `Duplicate` for each row that has been dropped.

    A drop always names a row or a stored set that is kept. Rows that can match nothing always survive. Of two copies,
    the one with the higher of the `priorities` is kept, or else the earlier. Some methods take `already_stored`, a bool
    for each row. Those rows are preferred to all others, and are never dropped.
    """

    def __init__(self, batch: SketchedBatch, question: Question, priorities: np.ndarray | None = None) -> None:
        self._batch, self._question, self._priorities = batch, question, priorities
        self._dropped: list[int] = []
        self._duplicates: list[Duplicate] = []
        self.mask = np.ones(batch.rows.length, bool)
        """True for each row that has not been dropped."""
        self.unresolved = False
        """Whether sketches could not tell some matches from chance, of which the caller must be warned."""

    @property
    def drop_count(self) -> int:
        return len(self._dropped)

    def duplicates(self) -> list[Duplicate]:
        """Return the drops, in the order of the input."""
        return [self._duplicates[i] for i in np.argsort(self._dropped).tolist()]

    def undo_drops(self, count: int) -> None:
        """Undo every drop except the first `count`."""
        self.mask[self._dropped[count:]] = True
        del self._dropped[count:], self._duplicates[count:]

    def ranked(self, already_stored: np.ndarray | None = None) -> np.ndarray:
        """Return the rows that are not dropped and may match, in order of preference."""
        rows = np.flatnonzero(self.mask & self._batch.may_match())
        if self._priorities is not None:
            rows = rows[np.argsort(-self._priorities[rows], kind="stable")]  # NaN sorts last
        if already_stored is not None:
            rows = np.concatenate([rows[already_stored[rows]], rows[~already_stored[rows]]])
        return rows

    def drop_stored_copies(
        self, store: Environment, source: str, already_stored: np.ndarray | None = None, planned_sets: int | None = None
    ) -> None:
        """Drop each row that matches a set in an index. `source` is that index's name in a `Duplicate`.

        The search is planned for `planned_sets`, by default as many as are stored.
        """
        droppable = self.mask & self._batch.may_match()
        rows = np.flatnonzero(droppable if already_stored is None else droppable & ~already_stored)
        found = self._batch.find_originals(
            "Searching", stored_search.Originals(store, self._question, planned_sets), rows
        )
        self.unresolved |= found.unresolved
        if found.matches:
            kept, scores, errors = map(list, zip(*found.matches.values(), strict=True))
            self._drop(rows[list(found.matches)], kept, scores, errors, source)

    def drop_inner_copies(
        self, settings: Settings, planned_sets: int, already_stored: np.ndarray | None = None
    ) -> None:
        """Go through the survivors in order of preference, and let each drop its later matches.

        The search is planned for `planned_sets`: the whole corpus, of which a worker's batch is only a part.
        """
        batch, order = self._batch, self.ranked(already_stored)
        sizes = batch.rows.sets.sizes[order]
        # The join searches from the kept row, but the dropped row is the measure's query, so mirror the measure.
        measure = self._question.measure
        plan = make_plan(settings, self._question._replace(measure=MIRRORED.get(measure, measure)), planned_sets)
        self.unresolved |= resolution.sizes_unresolved(plan, sizes, sizes)
        if batch.colliders is not None:
            order = order[np.isin(order, batch.colliders.rows, kind="table")]
        undroppable = 0 if already_stored is None else int(already_stored[order].sum())
        with batch.display.step("Matching", len(order)) as advance:
            join = batch.join(plan, order, split=undroppable, drops=True)
            edges = np.concatenate([np.zeros(0, EDGE), *join.edges(len(order), advance)])
        del join, sizes  # free the join's tables before the results are made
        # Objects that are made in the input's order lie in that order in memory, where they are faster to go through.
        edges = edges[np.argsort(order[edges["second"]])]
        kept = batch.keys_at(order[edges["first"]])
        self._drop(order[edges["second"]], kept, edges["score"].tolist(), edges["error"].tolist(), "input")

    def _drop(self, rows: np.ndarray, kept: list[Key], scores: list[float], errors: list[float], source: str) -> None:
        self.mask[rows] = False
        self._dropped += rows.tolist()
        with collection_paused():
            fields = zip(self._batch.keys_at(rows), kept, scores, errors, itertools.repeat(source))
            self._duplicates += map(tuple.__new__, itertools.repeat(Duplicate), fields)  # twice as fast as `Duplicate`


class SurvivorIndex:
    """The index of earlier batches' survivors, as one batch sees it inside the transaction of `draft`."""

    def __init__(self, store: Environment, draft: Draft, batch: SketchedBatch) -> None:
        self.store, self._draft, self._batch = store, draft, batch

    def already_stored(self) -> np.ndarray:
        """Return, for each row, whether the index holds it under its own key, with the same contents and group id."""
        keys, sets = self._batch.rows.keys, self._batch.rows.sets

        def compare(snapshot: Snapshot) -> np.ndarray:
            places = snapshot.find(keys)
            same = holds_sets(snapshot, places, sets)
            if self._batch.group_ids is not None:
                same &= (
                    stored_group_ids(snapshot, np.where(same, places, -1), self._batch.same) == self._batch.group_ids
                )
            return same

        return self.store.read(compare)

    def drop_copies_of_other_batches(self, survivors: Survivors, already_stored: np.ndarray) -> None:
        """Drop the rows that match a stored set, ignoring the sets that are stored under the batch's own keys.

        Such a set must not be named as kept if it is about to be replaced. If it is unchanged, it takes part in the
        pass within the batch instead, as it did the first time.
        """
        with self.hiding(self._batch.rows.keys):
            survivors.drop_stored_copies(self.store, "index", already_stored)

    def drop_copies_of_stored_rows(self, survivors: Survivors, already_stored: np.ndarray) -> None:
        """Let the rows that are already stored drop their copies, where there is no pass within the batch."""
        visible = already_stored & survivors.mask
        if not visible.any():
            return
        with self.hiding(take_keys(self._batch.rows.keys, np.flatnonzero(~visible))):
            # A plan depends on the number of sets. Counting the whole batch gives the same plan each time it is given.
            planned_sets = self.store.read(lambda snapshot: snapshot.live_rows) + int((~visible).sum())
            survivors.drop_stored_copies(self.store, "index", already_stored, planned_sets)

    def add(self, chosen: np.ndarray) -> None:
        """Store some rows of the batch, with the fields of `same` and no others."""
        rows = self._batch.rows
        rows = rows._replace(fields={name: values for name, values in rows.fields.items() if name in self._batch.same})
        if not self.store.settings.exact:
            rows = rows._replace(sets=without_elements(rows.sets))
        with self._batch.display.step("Storing", len(chosen)) as advance:
            self._draft.add(in_parts(rows, chosen, self._batch.corpus, advance), are_weighed=True)

    def remove(self, chosen: np.ndarray) -> None:
        """Remove whatever is stored under the keys of some rows of the batch."""
        self._draft.remove(take_keys(self._batch.rows.keys, chosen))

    def hiding(self, keys: Keys) -> Guard[None]:
        """Hide some keys from this transaction's searches, until the with statement ends."""
        return Guard(_Hidden(self._draft, keys))


class _Hidden:
    """Removes keys from a draft, and restores them on release."""

    def __init__(self, draft: Draft, keys: Keys) -> None:
        self._draft, self._keys, self._everything = draft, keys, draft.manifest

    def acquire(self) -> None:
        self._draft.remove(self._keys)

    def release(self) -> None:
        self._draft.manifest = self._everything
