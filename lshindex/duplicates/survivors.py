"""Which rows of a batch are still kept, and the passes that drop the others."""

import numpy as np

from lshindex.duplicates.originals import Originals
from lshindex.duplicates.searching import SketchedBatch
from lshindex.results import Duplicate, Key, collection_paused
from lshindex.search import resolution
from lshindex.search.join.state import LINK
from lshindex.search.measures import MIRRORED
from lshindex.search.plan import Question, make_plan
from lshindex.settings import Settings
from lshindex.store.environment import Environment


class Survivors:
    """Each drop names a row or a stored set that is kept. Rows that can match nothing always survive.

    Of two copies the one with the higher of the `priorities` stays, or else the earlier. Where a method takes
    `already_stored`, a bool for each row, those rows outrank all others and are not dropped.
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
        """The drops, in the order of the input."""
        return [self._duplicates[i] for i in np.argsort(self._dropped).tolist()]

    def undo_drops(self, count: int) -> None:
        """Take back every drop but the first `count`."""
        self.mask[self._dropped[count:]] = True
        del self._dropped[count:], self._duplicates[count:]

    def ranked(self, already_stored: np.ndarray | None = None) -> np.ndarray:
        """The rows that are not dropped and may match, in the order of their right to stay."""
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
        found = self._batch.find_originals("Searching", Originals(store, self._question, planned_sets), rows)
        self.unresolved |= found.unresolved
        if found.matches:
            kept, scores, errors = map(list, zip(*found.matches.values(), strict=True))
            self._drop(rows[list(found.matches)], kept, scores, errors, source)

    def drop_inner_copies(
        self, settings: Settings, planned_sets: int, already_stored: np.ndarray | None = None
    ) -> None:
        """Let each survivor in turn, by rank, drop its matches of lower rank.

        The search is planned for `planned_sets`: the whole corpus, of which a worker's batch is only a part.
        """
        batch, order = self._batch, self.ranked(already_stored)
        sizes = batch.rows.sets.sizes[order]
        # The survivor searches, but a one-way measure takes the row that is dropped as its query.
        measure = self._question.measure
        plan = make_plan(settings, self._question._replace(measure=MIRRORED.get(measure, measure)), planned_sets)
        self.unresolved |= resolution.sizes_unresolved(plan, sizes, sizes)
        undroppable = 0 if already_stored is None else int(already_stored[order].sum())
        with batch.display.step("Matching", len(order)) as advance:
            join = batch.join(plan, order, split=undroppable, drops=True)
            links = np.concatenate([np.zeros(0, LINK), *join.links(len(order), advance)])
        del join, sizes  # free the join's tables before the results are made
        kept = batch.keys_at(order[links["first"]])
        self._drop(order[links["second"]], kept, links["score"].tolist(), links["error"].tolist(), "input")

    def _drop(self, rows: np.ndarray, kept: list[Key], scores: list[float], errors: list[float], source: str) -> None:
        self.mask[rows] = False
        self._dropped += rows.tolist()
        with collection_paused():
            self._duplicates += map(Duplicate, self._batch.keys_at(rows), kept, scores, errors, [source] * len(rows))
