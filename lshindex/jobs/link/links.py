"""The steps of `link`: read two sources, weigh their elements, build posting lists, and choose the matches."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import nullcontext

import numpy as np

from lshindex import system
from lshindex.batches.keys import Keys
from lshindex.files.dataset import Dataset
from lshindex.index.same_fields import OPTION, note_disjoint, note_lookalikes, note_unknown
from lshindex.jobs.link.boost import field_splitters, in_layers
from lshindex.jobs.link.elements import ReadTable, Splitter, Vocabulary, read_elements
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
    other_same: tuple[str, ...] = ()
    """The right side's name for each field of `same`. If it is empty, the names are the same."""
    boost: Mapping[str, float] = dataclasses.field(default_factory=dict)
    how: str = "left"
    runners_up: bool = False
    """Whether to find `Links.runners_up`, which takes a second search."""

    @property
    def lists_unmatched_left(self) -> bool:
        return self.how in ("left", "full")

    @property
    def lists_unmatched_right(self) -> bool:
        return self.how in ("right", "full")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Links:
    """The matches, sorted by left row and then best first. A row is a position in `left_keys` or `right_keys`."""

    left_rows: np.ndarray
    right_rows: np.ndarray
    scores: np.ndarray
    shared: np.ndarray
    """The weight that the two records of each match share, in an arbitrary unit."""
    left_keys: Keys
    right_keys: Keys
    """Of an index, only the records that the other fields refer to, unless its unmatched records are to be listed."""
    right_count: int
    runners_up: tuple[np.ndarray, np.ndarray] | None
    """If requested, each left row's best right row other than its first match, and the score of that pair.

    The threshold and the other links are ignored. So a runner-up may score higher than the match, and a row without a
    match gets its best candidate. If there is no runner-up, the row is `NO_ROW` and the score is 0.
    """

    def best_matches(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the right row and the score of each left row's best match, or `NO_ROW` and 0."""
        return _first_of_each(Matches(self.left_rows, self.right_rows, self.scores), self.left_count)

    def unmatched_left(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.left_rows, minlength=self.left_count) == 0)

    def unmatched_right(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.right_rows, minlength=self.right_count) == 0)

    @property
    def left_count(self) -> int:
        return len(self.left_keys.starts) - 1


def find_links(left: Source, right: Source, options: LinkOptions, workers: int, display: Display) -> Links:
    """Read both sources, and match them. A source for a batch in memory must be made with an `elements.Splitter`."""
    sources, same = (left, right), (options.same, options.other_same or options.same)
    splitters = field_splitters(left, right, options.boost) if options.boost else [Splitter(), Splitter()]
    for source, names in zip(sources, same, strict=True):
        source.request_fields(names, OPTION)
    vocabulary, tables = Vocabulary(), []
    for source, splitter, names in zip(sources, splitters, same, strict=True):
        with source.separating() if options.boost and isinstance(source, Dataset) else nullcontext():
            tables.append(read_elements(source, splitter, names, vocabulary, workers, display))
    _note_on_same(tables[0], tables[1], *same)
    left_keys, right_keys = (table.keys for table in tables)
    with display.waiting("Indexing"):
        elements, thicknesses = [table.rows for table in tables], [1.0]
        if options.boost:
            elements, thicknesses = in_layers(elements, [table.factors for table in tables], vocabulary.size)
        del tables
        sides = weigh(elements, vocabulary.size, workers, thicknesses)
        del vocabulary
        system.trim_heap()  # reading leaves a lot of freed memory in the heap
        lists = all_at_once(build_lists, sides if options.k is None else sides[1:], workers)
    if options.k is None:
        matches = pair_off(sides, lists, options.threshold, workers, display)
    else:
        rows = np.arange(len(sides[0].totals))
        with display.step("Matching", len(rows)) as advance:
            matches = find_top(sides[0], rows, lists[-1], options.k, options.threshold, workers, advance)
    return Links(
        left_rows=matches.queries,
        right_rows=matches.rows,
        scores=matches.scores,
        shared=matches.scores * np.sqrt(sides[0].totals[matches.queries]) * np.sqrt(sides[1].totals[matches.rows]),
        left_keys=left_keys,
        right_keys=right_keys,
        right_count=len(right_keys.starts) - 1,
        runners_up=_runners_up(sides[0], lists[-1], matches, workers) if options.runners_up else None,
    )


def _note_on_same(ours: ReadTable, theirs: ReadTable, names: Sequence[str], other_names: Sequence[str]) -> None:
    """Warn of values in the fields of `same` that keep records from matching."""
    if names == other_names:
        note_unknown(np.concatenate([ours.rows.group_ids, theirs.rows.group_ids]), names)
    else:
        note_unknown(ours.rows.group_ids, names)
        note_unknown(theirs.rows.group_ids, other_names)
    pairs = list(zip(names, other_names, strict=True))
    note_disjoint(ours.rows.group_ids, theirs.rows.group_ids, pairs)
    renamed = [{name: part[other] for name, other in pairs if other in part} for part in theirs.tallies]
    note_lookalikes([*ours.tallies, *renamed], dict(pairs))


def _runners_up(left: Weighed, lists: Lists, matches: Matches, workers: int) -> tuple[np.ndarray, np.ndarray]:
    count = len(left.totals)
    return runners_up_among(find_top(left, np.arange(count), lists, 2, 0.0, workers, unreported), matches, count)


def runners_up_among(two_best: Matches, matches: Matches, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `Links.runners_up`, given the two best candidates of each of `count` left rows."""
    first_matches, _ = _first_of_each(matches, count)
    others = two_best.rows != first_matches[two_best.queries]
    return _first_of_each(Matches(*(column[others] for column in two_best)), count)


def _first_of_each(matches: Matches, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the score of each query's first match."""
    rows, scores = np.full(count, NO_ROW, np.int64), np.zeros(count)
    queries, firsts = np.unique(matches.queries, return_index=True)
    rows[queries], scores[queries] = matches.rows[firsts], matches.scores[firsts]
    return rows, scores
