"""Walks over a whole index. Each copies one snapshot first, so that it holds no transaction as it yields."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, key_order, take_keys
from lshindex.batches.sets import without_elements
from lshindex.batches.spill import Corpus, key_columns
from lshindex.results import Key, Pair
from lshindex.search.join.pairs import find_pairs
from lshindex.search.plan import Question
from lshindex.search.resolution import warn
from lshindex.store.environment import Environment
from lshindex.store.snapshot import Snapshot

_DECODED_AT_ONCE = 1 << 14


def copy_rows(store: Environment, corpus: Corpus, elements: bool) -> None:
    def copy(snapshot: Snapshot) -> None:
        for rows in snapshot.live_parts():
            corpus.append(rows if elements else rows._replace(sets=without_elements(rows.sets)))

    store.read(copy)


def pairs(
    store: Environment, other: Environment | None, question: Question, workers: int, progress: bool
) -> Iterator[Pair]:
    settings, first_part = store.settings, None
    if other is not None:
        settings.require_comparable(other.settings, store.name, other.name)
        if settings.exact != other.settings.exact:
            warn("Only one of the two indexes is exact, so the scores are estimates.")
            settings = dataclasses.replace(settings, exact=False)
    with contextlib.closing(Corpus(settings.registers)) as corpus:
        copy_rows(store, corpus, settings.exact)
        if other is not None:
            first_part = len(corpus)
            copy_rows(other, corpus, settings.exact)
        rows = corpus.finish()
    return find_pairs(rows, first_part, settings, question, workers=workers, release=corpus.release, progress=progress)


def keys(store: Environment) -> Iterator[Key]:
    def copy(snapshot: Snapshot) -> Keys:
        with contextlib.closing(key_columns()) as spill:
            for entry, segment in snapshot.parts:
                spill.append(*segment.keys_at(np.flatnonzero(~entry.dead_mask())))
            return Keys(*spill.finish())

    copied = store.read(copy)
    order = key_order(copied)
    parts = (order[start : start + _DECODED_AT_ONCE] for start in range(0, len(order), _DECODED_AT_ONCE))
    return (key for rows in parts for key in decode_keys(take_keys(copied, rows)))
