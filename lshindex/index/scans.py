"""Reading a whole index: copying its rows, finding its pairs, and counting or listing its keys.

Data is copied out of one snapshot before anything is yielded, so no LMDB transaction stays open while the caller runs.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lshindex import lazy
from lshindex.batches.keys import Keys, decode_keys, key_order, take_keys
from lshindex.batches.rows import Rows, without_elements
from lshindex.batches.spill import Corpus, key_columns
from lshindex.errors import UsageError
from lshindex.index.found_pairs import FoundPairs, SideRows
from lshindex.index.idf import Gathered, Weighing, collected, first_pass, weighted
from lshindex.index.same_fields import OPTION, group_ids_of, note_lookalikes, note_unknown, require_stored, tally_texts
from lshindex.index.sources import gather
from lshindex.ingest.sketcher import Hasher, Sketcher
from lshindex.messages import Message
from lshindex.progress import Display
from lshindex.results import Key
from lshindex.search.filters.ranges import Where
from lshindex.search.join.pairs import PairJoin, PairRows
from lshindex.search.measures import MIRRORED
from lshindex.search.neighbours import NeighbourSearch
from lshindex.search.plan import Question
from lshindex.search.resolution import warn
from lshindex.settings import Settings
from lshindex.source import Source

if TYPE_CHECKING:
    from lshindex.index import filters as filtering
    from lshindex.store.environment import Environment
    from lshindex.store.snapshot import Snapshot
else:
    filtering = lazy.module("lshindex.index.filters")

_DECODED_AT_ONCE = 1 << 14
"""How many keys are converted to Python objects at a time. They take about a megabyte, however large the index is."""


def copy_rows(
    store: Environment, corpus: Corpus, elements: bool, names: Collection[str] | None = (), where: Where | None = None
) -> None:
    """Append an index's live rows to a corpus, optionally with elements, and with the named fields (None: all)."""

    def copy(snapshot: Snapshot) -> None:
        for rows in _passing_parts(store, snapshot, names, where):
            corpus.append(rows if elements else rows._replace(sets=without_elements(rows.sets)))

    store.read(copy)


def _passing_parts(
    store: Environment, snapshot: Snapshot, names: Collection[str] | None, where: Where | None
) -> Iterator[Rows]:
    if (filters := filtering.checked(store, snapshot, where)) is None:
        return snapshot.live_parts(names)
    passing = filtering.rows_by_segment(snapshot, filters)
    return (part for position, rows in passing for part in snapshot.parts[position][1].parts(rows, names))


def common_settings(stores: Sequence[Environment]) -> Settings:
    """Return the settings under which the sets of one or two indexes can be compared."""
    first, last = stores[0], stores[-1]
    first.settings.require_comparable(last.settings, first.name, last.name)
    if first.settings.exact == last.settings.exact:
        return first.settings
    warn("Only one of the two indexes is exact, so the scores are estimates.")
    return dataclasses.replace(first.settings, exact=False)


def pairs(
    sides: Sequence[Environment | Source],
    settings: Settings,
    question: Question,
    workers: int,
    display: Display,
    where: Where | None = None,
    same: Sequence[str] = (),
    idf: bool = False,
) -> FoundPairs:
    """Find the pairs within one input, or between two. Each input, or **side**, is an index or a source of records.

    The sides are read now, but the join runs only when the result is used. If the question has a `k`, the pairs are
    each row's k nearest neighbours.
    """
    sources = [side for side in sides if isinstance(side, Source)]
    if sources and where is not None:
        raise UsageError(
            Message(
                "`where=` filters the stored fields of an index, so each input must be one. Add the records to an "
                "index with their fields (`fields=`), or leave the filter out."
            )
        )
    for side in sides:
        if isinstance(side, Source):
            side.request_fields(same, OPTION)
        else:
            require_stored(side, same)
    if idf or settings.idf:
        rows, corpus, first_rows = _weigh_sides(sides, settings, workers, display, where, same)
        settings = weighted(settings)
    else:
        # An exact search for neighbours reads no registers, so records need only be hashed.
        only_hashes = question.k is not None and settings.exact and not settings.weighted and len(sources) == len(sides)
        sketcher = Hasher(settings) if only_hashes else Sketcher(settings)
        rows, corpus, first_rows = _gather_sides(sides, sketcher, workers, display, where, same)
    group_ids = group_ids_of(rows, same)
    note_unknown(group_ids, same)
    note_lookalikes([tally_texts(rows.fields, same)])
    finder = PairJoin if question.k is None else NeighbourSearch
    join = finder(rows, first_rows if len(sides) == 2 else None, settings, question, group_ids)

    def find() -> Iterator[PairRows]:
        if join.searches:
            with display.step("Joining", join.searches) as advance:
                yield from join.batches(workers, corpus.release, advance)

    ranges = zip(sides, (0, first_rows), (first_rows, rows.length - first_rows), strict=False)
    side_rows = [SideRows(first, length, not isinstance(side, Source)) for side, first, length in ranges]
    is_mutual = len(sides) == 1 and question.k is None and question.measure not in MIRRORED
    return FoundPairs(find, rows.keys, side_rows, is_mutual)


def _weigh_sides(
    sides: Sequence[Environment | Source],
    settings: Settings,
    workers: int,
    display: Display,
    where: Where | None,
    same: Sequence[str],
) -> tuple[Rows, Corpus, int]:
    """Return the same as `_gather_sides`, but with IDF weights.

    If any side is an index, all rows get the first index's weights. Otherwise the weights are learnt from all sides.
    """
    stores = [side for side in sides if not isinstance(side, Source)]
    if len(sides) == len(stores) == 1:  # a single index, whose stored rows already have its weights
        return _gather_sides(sides, Sketcher(settings), workers, display, where, same)
    sources = first_pass([side for side in sides if isinstance(side, Source)], settings, workers, display)

    def copied(store: Environment) -> Gathered:
        return store.read(lambda snapshot: collected(_passing_parts(store, snapshot, same, where), settings))

    gathered = (next(sources) if isinstance(side, Source) else copied(side) for side in sides)
    weighing = Weighing(gathered, settings, workers, display)
    if stores:
        weighing.use(stores[0])
    else:
        weighing.learn()
    return *weighing.gather(range(len(sides))), weighing.lengths[0]


def _gather_sides(
    sides: Sequence[Environment | Source],
    sketcher: Sketcher,
    workers: int,
    display: Display,
    where: Where | None,
    same: Sequence[str],
) -> tuple[Rows, Corpus, int]:
    """Return the sides' rows concatenated, the corpus that owns them, and the number of rows in the first side."""
    sources = [side for side in sides if isinstance(side, Source)]
    if len(sides) == len(sources) == 1:
        rows, corpus = gather(sources[0], sketcher, workers, display)
        return rows, corpus, rows.length
    with contextlib.closing(Corpus(sketcher.settings.registers)) as corpus:
        ends = []
        for side in sides:
            if isinstance(side, Source):
                sketches, held = gather(side, sketcher, workers, display, advise=side is sources[0])
                for part in sketches.parts(np.arange(sketches.length)):
                    corpus.append(part)
                    held.release()
            else:
                copy_rows(side, corpus, sketcher.settings.exact, same, where)
            ends.append(len(corpus))
        return corpus.finish(), corpus, ends[0]


def count(store: Environment, where: Where | None) -> int:
    return store.read(lambda snapshot: filtering.count_passing(snapshot, filtering.checked(store, snapshot, where)))


def keys(store: Environment, where: Where | None = None) -> Iterator[Key]:
    """Iterate in order over the keys that pass a filter."""

    def copy(snapshot: Snapshot) -> Keys:
        parts = (segment.live_keys(entry) for entry, segment in snapshot.parts)
        if (filters := filtering.checked(store, snapshot, where)) is not None:
            parts = (
                snapshot.parts[position][1].keys_at(rows)
                for position, rows in filtering.rows_by_segment(snapshot, filters)
            )
        with contextlib.closing(key_columns()) as spill:
            for part in parts:
                spill.append(*part)
            return Keys(*spill.finish())

    copied = store.read(copy)
    order = key_order(copied)
    parts = (order[start : start + _DECODED_AT_ONCE] for start in range(0, len(order), _DECODED_AT_ONCE))
    return (key for rows in parts for key in decode_keys(take_keys(copied, rows)))
