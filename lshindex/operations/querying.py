"""Questions about one item, or about each of a batch."""

from collections.abc import Iterator
from typing import Any

from lshindex.batches.keys import Keys
from lshindex.batches.rows import Rows
from lshindex.batches.sets import Sets, join_sets
from lshindex.estimators.overlap import overlap
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.progress import Display
from lshindex.results import Key, Match, Overlap
from lshindex.search.plan import Question, make_plan
from lshindex.search.queries import Found, search
from lshindex.search.resolution import warn_unresolved
from lshindex.search.scoring import compare_rows
from lshindex.search.verifying import new_query_table
from lshindex.settings import Settings
from lshindex.source import Source
from lshindex.store.environment import Environment
from lshindex.store.snapshot import Snapshot

QUERIES_AT_ONCE = 512
"""The queries in one thread's task: enough to repay its Python calls, and few enough to share a small batch out."""


def search_in(snapshot: Snapshot, settings: Settings, question: Question, sets: Sets, own: int = -1) -> Found:
    return search(snapshot.segments, snapshot.rows, make_plan(settings, question, snapshot.live_rows), sets, own)


def _only(found: Found) -> list[Match]:
    if found.unresolved:
        warn_unresolved()
    return found.matches()[0]


def query(store: Environment, sketcher: Sketcher, item: Any, question: Question) -> list[Match]:
    sets = sketcher.sketch_one(item)
    return _only(store.read(lambda snapshot: search_in(snapshot, store.settings, question, sets)))


def similar(store: Environment, key: Key, question: Question) -> list[Match]:
    def ask(snapshot: Snapshot) -> Found:
        place = snapshot.place_of(key)
        return search_in(snapshot, store.settings, question, snapshot.set_at(place), place)

    return _only(store.read(ask))


def answers(
    store: Environment, sketcher: Sketcher, source: Source, question: Question, workers: int, display: Display
) -> Iterator[tuple[Keys, Found]]:
    """Yield the keys and the results of a source's records, a chunk at a time."""
    draft, unresolved = store.own_draft(), False

    def ask(rows: Rows) -> tuple[Keys, Found]:
        return rows.keys, store.read(lambda snapshot: search_in(snapshot, store.settings, question, rows.sets), draft)

    with (
        source.watched(display, store.settings.shingles) as advance,
        sketched(source, sketcher, workers, advance, ask) as results,
    ):
        for keys, found in results:
            unresolved |= found.unresolved
            yield keys, found
    if unresolved:
        warn_unresolved()


def compare(store: Environment, key_a: Key, key_b: Key) -> Overlap:
    sets = store.read(lambda snapshot: join_sets([snapshot.set_at(snapshot.place_of(k)) for k in (key_a, key_b)]))
    if not sets.sizes.all():
        return overlap(float(sets.sizes[0]), float(sets.sizes[1]), 0.0, 0.0)
    plan = make_plan(store.settings, Question(0.0, None, "jaccard", 1.0), 2)
    return overlap(*compare_rows(sets, plan, new_query_table(len(sets.elements))))
