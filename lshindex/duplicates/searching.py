"""The two searches of a deduplication: of an index for a batch's rows, and of the batch for its own."""

from typing import NamedTuple

import numpy as np

from lshindex.batches.rows import Rows
from lshindex.batches.sets import take_sets
from lshindex.batches.spill import Corpus
from lshindex.duplicates.originals import Named, Originals
from lshindex.operations.querying import QUERIES_AT_ONCE
from lshindex.progress import Display
from lshindex.results import Key, Match
from lshindex.search.join.driver import Join
from lshindex.search.join.pairs import keys_of
from lshindex.threads import in_order


class SketchedBatch(NamedTuple):
    """The rows to deduplicate, and the means to search for them."""

    rows: Rows
    corpus: Corpus
    """Holds the rows. If they are on disk, `release` hands back the pages that have been read."""
    threads: int
    display: Display

    def keys_at(self, rows: np.ndarray) -> list[Key]:
        return keys_of(self.rows.keys, rows)

    def find_originals(self, label: str, originals: Originals, rows: np.ndarray) -> Named:
        """Search an index for some rows, on all threads. The matches are by position in `rows`."""

        def search(start: int) -> tuple[int, Named]:
            return start, originals.find(take_sets(self.rows.sets, rows[start : start + QUERIES_AT_ONCE]))

        matches: dict[int, Match] = {}
        unresolved = False
        with (
            self.display.step(label, len(rows)) as advance,
            in_order(search, range(0, len(rows), QUERIES_AT_ONCE), self.threads) as results,
        ):
            for start, found in results:
                matches.update((start + offset, match) for offset, match in found.matches.items())
                unresolved |= found.unresolved
                self.corpus.release()
                advance(min(QUERIES_AT_ONCE, len(rows) - start))
        return Named(matches, unresolved)

    def join(self, plan: np.ndarray, order: np.ndarray, *, split: int = 0, drops: bool = False) -> Join:
        """Prepare to match the rows in `order` with each other. `Join` explains the arguments."""
        release = self.corpus.release
        return Join(self.rows.sets, plan, order, workers=self.threads, release=release, split=split, drops=drops)
