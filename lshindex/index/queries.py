"""Searching an index for one item or for each of a batch, and comparing two stored sets."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from lshindex import lazy
from lshindex.batches.keys import Keys
from lshindex.batches.rows import Rows, Sets, join_sets
from lshindex.estimators.overlap import overlap
from lshindex.ingest.sketcher import Sketcher
from lshindex.progress import Display
from lshindex.results import Key, Match, Overlap
from lshindex.search.measures import MEASURES
from lshindex.search.plan import Question, make_plan
from lshindex.search.resolution import warn_beyond_reach, warn_unresolved
from lshindex.search.scores import compare_rows, new_query_table, score_rows
from lshindex.source import Items, Source

if TYPE_CHECKING:
    from lshindex.files import advice
    from lshindex.index import filters, sources
    from lshindex.ingest import items as batch_items
    from lshindex.ingest import pipeline
    from lshindex.search.filters.ranges import Filters, Where
    from lshindex.search.queries import Found
    from lshindex.store.environment import Environment
    from lshindex.store.snapshot import Snapshot
else:  # only filters and batches need these
    advice = lazy.module("lshindex.files.advice")
    filters = lazy.module("lshindex.index.filters")
    sources = lazy.module("lshindex.index.sources")
    pipeline = lazy.module("lshindex.ingest.pipeline")
    batch_items = lazy.module("lshindex.ingest.items")

QUERIES_AT_ONCE = 1024
"""The most queries in a thread's task. With half as many, threads wait for the GIL, and take a tenth longer."""


def as_queries(items: Items, sketcher: Sketcher) -> Source:
    """Turn any batch into a source whose chunks are of a good size for queries."""
    items = sources.opened(items)
    if isinstance(items, Source):
        return items
    return batch_items.Batch(sketcher, items, rows=QUERIES_AT_ONCE, start_small=True)


def _warn(store: Environment, unresolved: bool) -> None:
    """Warn that an answer may be incomplete. The cause is the sketches if it is `unresolved`, and else the bands."""
    if unresolved:
        warn_unresolved()
    else:
        warn_beyond_reach(store.settings.exact)


def _only(store: Environment, found: Found) -> list[Match]:
    """Return the matches of a single query, and warn if some may be missing."""
    if found.unresolved or found.beyond_reach:
        _warn(store, found.unresolved)
    return found.matches()[0]


@functools.cache
def _checker() -> Callable[[Environment, Snapshot, Where], Filters | None]:
    """Look up `filters.checked` once. Going through the lazy module each time adds 3% to a query."""
    return filters.checked


def _checked(store: Environment, snapshot: Snapshot, where: Where | None) -> Filters | None:
    return None if where is None else _checker()(store, snapshot, where)


def query(store: Environment, sketcher: Sketcher, item: Any, question: Question, where: Where | None) -> list[Match]:
    def ask(sets: Sets) -> Found:
        return store.read(lambda snapshot: snapshot.search(question, sets, -1, _checked(store, snapshot, where)))

    return _only(store, sketcher.with_sketch(item, ask))


def similar(store: Environment, key: Key, question: Question, where: Where | None) -> list[Match]:
    def ask(snapshot: Snapshot) -> Found:
        place = snapshot.place_of(key)
        return snapshot.search(question, snapshot.set_at(place), place, _checked(store, snapshot, where))

    return _only(store, store.read(ask))


def answers(
    store: Environment,
    sketcher: Sketcher,
    source: Source,
    question: Question,
    workers: int,
    display: Display,
    where: Where | None = None,
) -> Iterator[tuple[Keys, Found]]:
    """Yield the keys and the results of a source's records, a chunk at a time."""
    draft, unresolved, beyond_reach = store.own_draft(), False, False
    if where is not None:
        store.read(lambda snapshot: filters.checked(store, snapshot, where))

    def ask(rows: Rows) -> tuple[Keys, Found]:
        def search(snapshot: Snapshot) -> Found:
            return snapshot.search(question, rows.sets, -1, where and filters.fitted(snapshot, where))

        return rows.keys, store.read(search, draft)

    with (
        source.watched(display) as advance,
        pipeline.sketched(source, sketcher, workers, advance, ask) as results,
    ):
        for keys, found in results:
            unresolved |= found.unresolved
            beyond_reach |= found.beyond_reach
            yield keys, found
    advice.advise_on_queries(source.text_counts, store.settings.shingles)
    if unresolved or beyond_reach:
        _warn(store, unresolved)


def compare(store: Environment, key_a: Key, key_b: Key) -> Overlap:
    sets = store.read(lambda snapshot: join_sets([snapshot.set_at(snapshot.place_of(k)) for k in (key_a, key_b)]))
    if not sets.sizes.all():
        return overlap(float(sets.sizes[0]), float(sets.sizes[1]), 0.0, 0.0)
    plans = {measure: make_plan(store.settings, Question(0.0, None, measure, 1.0), 2) for measure in MEASURES}
    table = new_query_table(len(sets.elements))
    found = overlap(*compare_rows(sets, plans["jaccard"], table))
    if not store.settings.has_weights and sets.fingerprints.all():
        return found
    # These sizes are not whole numbers, so their ratios can differ in the last bit from the scores of a search.
    return found._replace(**{measure: score_rows(sets, plan, table) for measure, plan in plans.items()})
