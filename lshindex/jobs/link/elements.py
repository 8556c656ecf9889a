"""Reading a source's records as sets of numbered elements. Nothing is sketched, because every score is exact.

A text's elements are its words and trigrams, as `ingest/names.py` defines them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from lshindex.batches.keys import Keys, encode_keys, hash_keys, join_keys
from lshindex.batches.ragged import join_starts
from lshindex.batches.rows import NO_ELEMENTS, NO_WEIGHTS, Rows
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, int64, prefetch
from lshindex.compiled.types import Array, Out
from lshindex.errors import InvalidTypeError, UsageError
from lshindex.hashing.tables import find_slot
from lshindex.index.same_fields import TextTally, group_ids_in, tally_texts
from lshindex.index.sources import refuse_repeats
from lshindex.ingest.names import hash_names
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.sketcher import CollectedItem, Hasher
from lshindex.ingest.texts import Texts, prepared
from lshindex.messages import Message
from lshindex.progress import Display
from lshindex.settings import NAME, Settings
from lshindex.sketches import SetSketch
from lshindex.source import Source

_AHEAD = 16
"""How many hashes ahead the vocabulary prefetches its slots, since a large table does not fit in the cache."""


def hash_words_and_grams(texts: Texts, symbols: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Hash texts as `hash_texts` does for "name". Without `symbols`, a text that has no words has no elements."""
    texts, longest = prepared(texts, NAME)
    return hash_names(*texts, longest, symbols)


class Vocabulary:
    """A map from nonzero 64-bit hashes to consecutive numbers, so that data about them can be kept in plain arrays."""

    def __init__(self) -> None:
        self.size = 0
        self._hashes, self._numbers = np.zeros(1, np.uint64), np.zeros(1, np.uint32)
        """A hash table as in `hashing/tables.py`, and the number for each of its slots."""

    def number(self, hashes: np.ndarray) -> np.ndarray:
        """Return the number of each hash. New hashes are numbered in order of appearance."""
        needed = 3 * (self.size + len(hashes)) // 2  # at most two thirds full, even if every hash is new
        if needed >= len(self._hashes):
            old, slots = (self._hashes, self._numbers), 1 << needed.bit_length()
            self._hashes, self._numbers = np.zeros(slots, np.uint64), np.empty(slots, np.uint32)
            _move(*old, self._hashes, self._numbers)
        found = np.empty(len(hashes), np.uint32)
        self.size = _number(hashes, self._hashes, self._numbers, self.size, found)
        return found


@kernel
def _move(
    old_table: Array[np.uint64],
    old_numbers: Array[np.uint32],
    table: Out[Array[np.uint64]],
    numbers: Out[Array[np.uint32]],
) -> None:
    for i in range(len(old_table)):
        if old_table[i]:
            slot = find_slot(table, uint64(len(table) - 1), old_table[i])
            table[slot], numbers[slot] = old_table[i], old_numbers[i]


@kernel
def _number(
    hashes: Array[np.uint64],
    table: Out[Array[np.uint64]],
    numbers: Out[Array[np.uint32]],
    size: int,
    found: Out[Array[np.uint32]],
) -> int:
    mask = uint64(len(table) - 1)
    for i in range(len(hashes)):
        coming = int64(hashes[min(i + _AHEAD, len(hashes) - 1)] & mask)
        prefetch(address_of(table) + 8 * coming)
        prefetch(address_of(numbers) + 4 * coming)
        slot = find_slot(table, mask, hashes[i])
        if table[slot] == 0:
            table[slot], numbers[slot] = hashes[i], size
            size += 1
        found[i] = numbers[slot]
    return size


class Splitter(Hasher):
    """A `Hasher` that splits texts into words, pieces and trigrams, and refuses sketches."""

    def __init__(self) -> None:
        super().__init__(Settings(shingles="name"))

    def collect(self, item: Any) -> CollectedItem:
        if isinstance(item, SetSketch):
            raise InvalidTypeError(
                "A SetSketch cannot be linked, as it does not keep its elements. Give the set itself."
            )
        return super().collect(item)


class ElementRows(NamedTuple):
    """The records of one table, a row for each."""

    starts: Array[np.int64]
    """Where each row's elements start, and where the last one's end."""
    elements: Array[np.uint32]
    """The uint32 numbers of the elements, from a vocabulary that both sides share."""
    group_ids: Array[np.uint64]
    """Each row's group id (see `search/join/state.py`). Without `same`, all are equal."""


class ReadTable(NamedTuple):
    keys: Keys
    rows: ElementRows
    factors: np.ndarray
    """The factor of each of `rows.elements` (see `boost.py`). Without `boost`, it is empty."""
    tallies: list[dict[str, TextTally]]
    """The texts in the fields of `same`."""


def refuse_weights(source: Source) -> None:
    if source.weighted:
        raise UsageError(
            Message("link weighs each element by its rarity, so it takes no weights. Leave out `weight=`.")
        )


def read_elements(
    source: Source, splitter: Splitter, same: Sequence[str], vocabulary: Vocabulary, workers: int, display: Display
) -> ReadTable:
    """Read a whole source, which must provide the fields in `same`. Raise an error if a key is repeated."""
    refuse_weights(source)

    def with_ids(rows: Rows) -> tuple[Rows, np.ndarray, np.ndarray]:
        return rows, hash_keys(rows.keys), group_ids_in(rows.fields, same, rows.length)

    keys, key_hashes, group_ids = [encode_keys([])], [NO_ELEMENTS], [NO_ELEMENTS]
    starts, elements, factors, texts = [], [np.zeros(0, np.uint32)], [NO_WEIGHTS], []
    with source.watched(display) as advance:
        with sketched(source, splitter, workers, advance, with_ids) as batches:
            for rows, hashes, batch_ids in batches:
                keys.append(rows.keys)
                key_hashes.append(hashes)
                group_ids.append(batch_ids)
                texts.append(tally_texts(rows.fields, same))
                starts.append(rows.sets.starts)
                elements.append(vocabulary.number(rows.sets.elements))
                factors.append(rows.sets.weights)
        all_keys = join_keys(keys)
        refuse_repeats(source.locate, all_keys, key_hashes)
    all_rows = ElementRows(join_starts(starts), np.concatenate(elements), np.concatenate(group_ids))
    return ReadTable(all_keys, all_rows, np.concatenate(factors), texts)
