"""The passes that drop a batch's rows. Each drop names a row or a stored set that is kept."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from lshindex.batches.keys import decode_keys, take_keys
from lshindex.batches.rows import Rows
from lshindex.batches.sets import take_sets
from lshindex.batches.spill import Corpus
from lshindex.duplicates.originals import Named, Originals
from lshindex.operations.querying import QUERIES_AT_ONCE
from lshindex.progress import Advance
from lshindex.results import Duplicate, Key, collection_paused
from lshindex.search import resolution
from lshindex.search.join.driver import Join
from lshindex.search.join.pairs import keys_of
from lshindex.search.join.state import LINK
from lshindex.search.measures import MIRRORED
from lshindex.search.plan import Question, make_plan
from lshindex.settings import Settings
from lshindex.store.environment import Environment
from lshindex.threads import in_order

Stage = Callable[[str, int], AbstractContextManager[Advance]]
"""Shows the progress of a step, given its name and how many rows it has."""


class Survivors:
    def __init__(self, corpus: Corpus, rows: Rows, question: Question, workers: int, stage: Stage) -> None:
        self._corpus, self._rows, self._question = corpus, rows, question
        self._workers, self._stage = workers, stage
        self._dropped: list[int] = []
        self._duplicates: list[Duplicate] = []
        self.mask = np.ones(rows.length, bool)
        self.unresolved = False

    def _keys(self, rows: np.ndarray) -> list[Key]:
        return decode_keys(take_keys(self._rows.keys, rows))

    def _drop(self, rows: np.ndarray, kept: list[Key], scores: list[float], errors: list[float], source: str) -> None:
        self.mask[rows] = False
        self._dropped += rows.tolist()
        with collection_paused():
            self._duplicates += map(Duplicate, self._keys(rows), kept, scores, errors, [source] * len(rows))

    @property
    def drop_count(self) -> int:
        return len(self._dropped)

    def undo_drops(self, count: int) -> None:
        """Take back every drop but the first `count`."""
        self.mask[self._dropped[count:]] = True
        del self._dropped[count:], self._duplicates[count:]

    def _contenders(self, spared: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.mask & ~spared & (self._rows.sets.sizes > 0))

    def ranked(self, longest: bool, spared: np.ndarray) -> np.ndarray:
        """The rows that are neither dropped nor empty, in the order of their right to stay."""
        sizes = self._rows.sets.sizes
        parts = [np.flatnonzero(spared & self.mask & (sizes > 0)), self._contenders(spared)]
        if longest:
            parts = [rows[np.argsort(-sizes[rows], kind="stable")] for rows in parts]
        return np.concatenate(parts)

    def drop_stored_copies(self, store: Environment, source: str, spared: np.ndarray, count: int | None = None) -> None:
        """Drop each row that matches a stored set, for the one that `Originals` names.

        The plan is that for `count` sets, by default as many as are stored.
        """
        originals, contenders = Originals(store, self._question, count), self._contenders(spared)

        def ask(start: int) -> tuple[np.ndarray, Named]:
            rows = contenders[start : start + QUERIES_AT_ONCE]
            return rows, originals.find(take_sets(self._rows.sets, rows))

        with (
            self._stage("Searching", len(contenders)) as advance,
            in_order(ask, range(0, len(contenders), QUERIES_AT_ONCE), self._workers) as results,
        ):
            for rows, named in results:
                self.unresolved |= named.unresolved
                if named.matches:
                    kept, scores, errors = map(list, zip(*named.matches.values(), strict=True))
                    self._drop(rows[list(named.matches)], kept, scores, errors, source)
                self._corpus.release()
                advance(len(rows))

    def drop_inner_copies(self, settings: Settings, longest: bool, spared: np.ndarray, corpus_rows: int) -> None:
        """Let each survivor in turn drop its later matches. The spared rows go first, and are never dropped.

        The plan is that for `corpus_rows`, of which these may be a part.
        """
        sizes = self._rows.sets.sizes
        order = self.ranked(longest, spared)
        # The survivor searches, but the measure takes the later row as its query.
        measure = self._question.measure
        plan = make_plan(settings, self._question._replace(measure=MIRRORED.get(measure, measure)), corpus_rows)
        self.unresolved |= resolution.sizes_unresolved(plan, sizes[order], sizes[order])
        with self._stage("Matching", len(order)) as advance:
            join = Join(
                self._rows.sets,
                plan,
                order,
                workers=self._workers,
                release=self._corpus.release,
                split=int(spared[order].sum()),
                drops=True,
            )
            links = np.concatenate([np.zeros(0, LINK), *join.links(len(order), advance)])
        del join
        kept = keys_of(self._rows.keys, order[links["first"]])
        self._drop(order[links["second"]], kept, links["score"].tolist(), links["error"].tolist(), "input")

    def duplicates(self) -> list[Duplicate]:
        """In the order of the input."""
        return [self._duplicates[i] for i in np.argsort(self._dropped).tolist()]
