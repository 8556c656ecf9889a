"""The steps of `link`: read two sources, weigh their elements, build posting lists, and choose the matches."""

import dataclasses

import numpy as np

from lshindex import system
from lshindex.batches.keys import Keys
from lshindex.index.same_fields import OPTION, note_disjoint, note_lookalikes, note_unknown
from lshindex.jobs.link.elements import Vocabulary, read_elements
from lshindex.jobs.link.lists import NO_ROW, Lists, Weighed, build_lists, weigh
from lshindex.jobs.link.partners import Matches, find_top, pair_off
from lshindex.progress import Display, unreported
from lshindex.source import Source
from lshindex.threads import all_at_once


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """The validated arguments of `lshindex.link`, which documents them."""

    k: int | None
    threshold: float
    same: tuple[str, ...] = ()
    runners_up: bool = False
    """Whether to find `Links.runners_up`, which takes a second search."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Links:
    """The matches, sorted by left row, descending score and right row. A row is a record's position in its source."""

    left_rows: np.ndarray
    right_rows: np.ndarray
    scores: np.ndarray
    left_keys: Keys
    right_keys: Keys
    runners_up: tuple[np.ndarray, np.ndarray] | None
    """If requested, each left row's best right row other than its first match, and the score of that pair.

    The threshold and the other links are ignored. So a runner-up may score higher than the match, and a row without a
    match gets its best candidate. If there is no runner-up, the row is `NO_ROW` and the score is 0.
    """

    def best_matches(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the right row and the score of each left row's best match, or `NO_ROW` and 0."""
        return _first_of_each(Matches(self.left_rows, self.right_rows, self.scores), self.left_count)

    @property
    def left_count(self) -> int:
        return len(self.left_keys.starts) - 1

    @property
    def right_count(self) -> int:
        return len(self.right_keys.starts) - 1


def find_links(left: Source, right: Source, options: LinkOptions, workers: int, display: Display) -> Links:
    """Read both sources, and match them. A source for a batch in memory must be made with an `elements.Splitter`."""
    for source in (left, right):
        source.request_fields(options.same, OPTION)
    vocabulary = Vocabulary()
    left_keys, ours, our_texts = read_elements(left, options.same, vocabulary, workers, display)
    right_keys, theirs, their_texts = read_elements(right, options.same, vocabulary, workers, display)
    note_unknown(np.concatenate([ours.group_ids, theirs.group_ids]), options.same)
    note_disjoint(ours.group_ids, theirs.group_ids, options.same)
    note_lookalikes([*our_texts, *their_texts])
    with display.waiting("Indexing"):
        sides = weigh([ours, theirs], vocabulary.size, workers)
        del vocabulary
        system.trim_heap()  # reading leaves a lot of freed memory in the heap
        lists = all_at_once(build_lists, sides if options.k is None else sides[1:], workers)
    if options.k is None:
        matches = pair_off(sides, lists, options.threshold, workers, display)
    else:
        rows = np.arange(len(ours.group_ids))
        with display.step("Matching", len(rows)) as advance:
            matches = find_top(sides[0], rows, lists[-1], options.k, options.threshold, workers, advance)
    return Links(
        left_rows=matches.queries,
        right_rows=matches.rows,
        scores=matches.scores,
        left_keys=left_keys,
        right_keys=right_keys,
        runners_up=_runners_up(sides[0], lists[-1], matches, workers) if options.runners_up else None,
    )


def _runners_up(left: Weighed, lists: Lists, matches: Matches, workers: int) -> tuple[np.ndarray, np.ndarray]:
    count = len(left.totals)
    first_matches, _ = _first_of_each(matches, count)
    two_best = find_top(left, np.arange(count), lists, 2, 0.0, workers, unreported)
    others = two_best.rows != first_matches[two_best.queries]
    return _first_of_each(Matches(*(column[others] for column in two_best)), count)


def _first_of_each(matches: Matches, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the score of each query's first match."""
    rows, scores = np.full(count, NO_ROW, np.int64), np.zeros(count)
    queries, firsts = np.unique(matches.queries, return_index=True)
    rows[queries], scores[queries] = matches.rows[firsts], matches.scores[firsts]
    return rows, scores
