"""Reading a source's records as sets of numbered elements. Nothing is sketched, because every score is exact.

A text is first normalised as by `+loose`. Its elements are then:

- Each whole word. These reward an exact model number or surname.
- The **pieces** of a word that mixes the digits 0 to 9 with other characters: "ts108" also gives "ts" and "108".
- The character n-grams of each line, without its spaces. These tolerate typing errors. Spaces are ignored because
  tables disagree on them: "KX-TS108" and "kxts 108" have the same n-grams. Each text field is a line of its own.

A piece counts as a word, but a word never equals an n-gram. A text with symbols but no words is treated as one word.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import int32, uint8, uint64

from lshindex.batches.keys import Keys, encode_keys, hash_keys, join_keys
from lshindex.batches.ragged import join_starts
from lshindex.batches.rows import NO_ELEMENTS, NO_WEIGHTS, Rows, Sets
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import VECTOR, address_of, int64, pointer, prefetch
from lshindex.compiled.scratch import Scratch
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.errors import InvalidTypeError, UsageError
from lshindex.hashing.functions import hash_bytes
from lshindex.hashing.tables import find_slot
from lshindex.index.same_fields import TextTally, group_ids_in, tally_texts
from lshindex.index.sources import refuse_repeats
from lshindex.ingest import unicode
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.shingles import find_characters, hash_units, space_length, split_units
from lshindex.ingest.sketcher import CollectedItem, Hasher
from lshindex.ingest.texts import Texts, prepared
from lshindex.ingest.unicode import KIND, WORD, decode
from lshindex.messages import Message
from lshindex.progress import Display
from lshindex.settings import Settings, Shingler
from lshindex.sketches import SetSketch
from lshindex.source import Source, TextCounts

GRAM = 3
"""The number of characters in an n-gram. A shorter line has no n-grams."""

_LOOSE_WORDS = Shingler(characters=False, width=1, loose=True)
_SPACE, _NEWLINE, _DIGIT_0, _DIGIT_9 = b" \n09"
_ELEMENTS_PER_BYTE = 3
"""A byte starts at most one word, one piece and one n-gram."""
_AHEAD = 16
"""How many hashes ahead the vocabulary prefetches its slots, since a large table does not fit in the cache."""

_space = Scratch(np.uint8)
_unspaced = Scratch(np.uint8)
_hashes = Scratch(np.uint64)


def hash_words_and_grams(texts: Texts, symbols: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the element hashes, with repeats, and each text's offset. The thread's next call overwrites the hashes.

    Without `symbols`, a text that has no words has no elements.
    """
    (data, spans), longest = prepared(texts, _LOOSE_WORDS)
    hashes = _hashes.get(_ELEMENTS_PER_BYTE * len(data))
    starts = np.zeros(len(spans) + 1, np.int64)
    space, unspaced = _space.get(space_length(longest, True, False)), _unspaced.get(longest + VECTOR)
    _hash_each(data, spans, symbols, unicode.table().properties, space, unspaced, hashes, starts)
    return hashes[: starts[-1]], starts


@kernel
def _hash_each(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    symbols: bool,
    properties: Array[np.uint32],
    space: Out[Array[np.uint8]],
    unspaced: Out[Array[np.uint8]],
    hashes: Out[Array[np.uint64]],
    starts: Out[Array[np.int64]],
) -> None:
    units, end = address_of(space), 0
    for row in range(len(spans)):
        start, stop = spans[row, 0], spans[row, 1]
        line = start
        for at in range(start, stop + 1):
            if at == stop or data[at] == _NEWLINE:
                words, joined = split_units(address_of(data) + line, at - line, False, properties, None, units)
                if words and properties[decode(joined)[0]] & KIND >= WORD:
                    end = _hash_line(units, words, joined, unspaced, hashes, end)
                line = at + 1
        if symbols and end == starts[row]:
            words, joined = split_units(address_of(data) + start, stop - start, False, properties, None, units)
            if words:
                end = _hash_line(units, words, joined, unspaced, hashes, end)
        starts[row + 1] = end


@subkernel
def _hash_line(units: Address, words: int, joined: Address, unspaced: np.ndarray, hashes: np.ndarray, end: int) -> int:
    """Write the hashes of a line that `split_units` has split, starting at `end`, and return the new end."""
    edges, size = pointer(units, int32), 0
    for word in range(words):
        end = _hash_word(joined + edges[2 * word], int64(edges[2 * word + 1] - edges[2 * word]), hashes, end)
    for i in range(edges[2 * words - 1]):
        unspaced[size] = pointer(joined, uint8)[i]
        size += unspaced[size] != _SPACE
    characters = find_characters(address_of(unspaced), size, size, units)
    if characters < GRAM:
        return end
    return end + hash_units(units, characters, address_of(unspaced), GRAM, address_of(hashes) + 8 * end)


@inlined
def _hash_word(word: Address, length: int, hashes: np.ndarray, end: int) -> int:
    """Write the hashes of a word and its pieces. They are inverted, so that the word "fox" is not the n-gram "fox"."""
    data, piece = pointer(word, uint8), 0
    for at in range(1, length):
        if (_DIGIT_0 <= data[at] <= _DIGIT_9) != (_DIGIT_0 <= data[at - 1] <= _DIGIT_9):
            hashes[end] = ~hash_bytes(word + piece, at - piece)
            end, piece = end + 1, at
    if piece:
        hashes[end] = ~hash_bytes(word + piece, length - piece)
        end += 1
    hashes[end] = ~hash_bytes(word, length)
    return end + 1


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
    """A `Hasher` that splits texts into words, pieces and n-grams."""

    def __init__(self) -> None:
        super().__init__(Settings())

    def collect(self, item: Any) -> CollectedItem:
        if isinstance(item, SetSketch):
            raise InvalidTypeError(
                "A SetSketch cannot be linked, as it does not keep its elements. Give the set itself."
            )
        return super().collect(item)

    def sketch(self, items: Any, counts: list[TextCounts] | None = None) -> Sets:
        return self.from_hashes(*hash_words_and_grams(items)) if isinstance(items, Texts) else super().sketch(items)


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


def read_elements(
    source: Source, splitter: Splitter, same: Sequence[str], vocabulary: Vocabulary, workers: int, display: Display
) -> ReadTable:
    """Read a whole source, which must provide the fields in `same`. Raise an error if a key is repeated."""
    if source.weighted:
        raise UsageError(
            Message("link weighs each element by its rarity, so it takes no weights. Leave out `weight=`.")
        )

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
