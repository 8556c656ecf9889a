"""The distinct rows of a table, with their values and weighted elements, in the form that kernels take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.compiled.types import Array, Matrix
from lshindex.hashing.tables import drop_repeats, table_length
from lshindex.ingest.frequencies import rarity_weights
from lshindex.ingest.texts import Texts, from_starts
from lshindex.jobs.link.elements import Vocabulary, hash_words_and_grams
from lshindex.jobs.resolve.columns import MISSING, Column
from lshindex.threads import in_order

UNSEEN_ROWS = 30
"""A table is treated as if it had this many more rows, all unlike the others. Else a tiny one has no rare value."""
_TASK_BYTES = 1 << 20


class Profiles(NamedTuple):
    """The values of all the fields are numbered together, field after field."""

    values: Matrix[np.int32]
    """For each profile and field, the number of its value, or `MISSING`."""
    groups: Array[np.int64]
    """Each profile's group under `same`. Profiles are sorted by it. One in the group `MISSING` matches nothing."""
    letter_starts: Array[np.int64]
    letters: Array[np.uint32]
    element_starts: Array[np.int64]
    elements: Array[np.uint32]
    """The letters and the distinct elements of each value. An element has the same number in every field."""
    weights: Array[np.float64]
    """The weight of each element, by how few profiles have it."""


def distinct_rows(columns: Sequence[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by some columns of numbers. Return one row of each distinct kind, and the kind of each row."""
    order = np.lexsort([np.zeros(rows), *reversed(columns)])
    opens = np.arange(rows) == 0
    for column in columns:
        opens[1:] |= np.diff(column[order]) != 0
    kinds = np.empty(rows, np.int64)
    kinds[order] = opens.cumsum() - 1
    return order[opens], kinds


def make_profiles(columns: Sequence[Column], rows: np.ndarray, groups: np.ndarray, workers: int) -> Profiles:
    """Make a profile of each of some rows."""
    values, first = np.empty((len(rows), len(columns)), np.int32), 0
    for field, column in enumerate(columns):
        values[:, field] = np.where(column.codes[rows] == MISSING, MISSING, column.codes[rows] + first)
        first += column.size

    tasks = (
        Texts(column.texts.data, column.texts.spans[start:stop])
        for column in columns
        for start, stop in ragged.cuts(np.append(0, column.texts.spans[:, 1]), _TASK_BYTES, _TASK_BYTES)
    )
    vocabulary, starts, elements = Vocabulary(), [], [np.zeros(0, np.uint32)]
    with in_order(_distinct_elements, tasks, workers) as parts:
        for own_starts, hashes in parts:
            starts.append(own_starts)
            elements.append(vocabulary.number(hashes))
    element_starts, numbers = ragged.join_starts(starts), np.concatenate(elements)
    holders = np.bincount(values[values != MISSING], minlength=first).repeat(np.diff(element_starts))
    frequencies = np.clip(np.bincount(numbers, holders, vocabulary.size), 1, max(len(rows), 1))
    return Profiles(
        values=values,
        groups=groups[rows],
        letter_starts=ragged.join_starts([column.letter_starts for column in columns]),
        letters=np.concatenate([np.zeros(0, np.uint32), *(column.letters for column in columns)]),
        element_starts=element_starts,
        elements=numbers,
        weights=rarity_weights(frequencies, len(rows) + UNSEEN_ROWS),
    )


def _distinct_elements(texts: Texts) -> tuple[np.ndarray, np.ndarray]:
    starts, data = ragged.pack(texts.data, *texts.spans.T)
    hashes, starts = hash_words_and_grams(from_starts(data, starts))
    count, table = len(starts) - 1, np.empty(table_length(int(np.diff(starts).max())), np.uint64)
    drop_repeats(hashes, starts, np.empty(count), np.empty(count, np.uint64), table)
    return starts, hashes[: starts[-1]].copy()
