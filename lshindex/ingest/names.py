"""The tokenizer for `shingles="name"`, `link` and `resolve`. Changing its output would break stored indexes.

A text is first normalised as by `+loose`. Its elements are then:

- Each whole word. These reward an exact model number or surname.
- The **pieces** of a word that mixes the digits 0 to 9 with other characters: "ts108" also gives "ts" and "108".
- The trigrams of each line, without its spaces. These tolerate typing errors. Spaces are ignored because tables
  disagree on them: "KX-TS108" and "kxts 108" have the same trigrams. Each text field is a line of its own.

A word or a piece gets the prefix "word:", so that the word "fox" differs from the trigram "fox" in "foxes". A text with
symbols but no words is treated as one word.

To **spell** a text is to write the bytes of its elements into a buffer. One kernel, `_spell`, does that for both
`hash_names` and `spell_name`, so the hashes always agree with the strings.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32, uint8

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import VECTOR, address_of, int64, pointer
from lshindex.compiled.scratch import Scratch
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.hashing.functions import hash_bytes
from lshindex.ingest import unicode
from lshindex.ingest.shingles import STRIDE, copy_lowered, find_characters, space_length, split_units
from lshindex.ingest.unicode import KIND, WORD, decode

_GRAM = 3
"""The characters in a trigram. A shorter line has none."""
_PREFIX = np.frombuffer(b"word:", np.uint8)
_SPACE, _NEWLINE, _DIGIT_0, _DIGIT_9 = b" \n09"
_ELEMENTS_PER_BYTE = 3
"""A byte starts at most one word, one piece and one trigram."""
_SPELLED_PER_BYTE = 3 + 2 * len(_PREFIX)
"""A byte is copied at most 3 times: into a word, a piece, and the line without spaces. The first two have prefixes."""

_units = Scratch(np.uint8)
_spelled = Scratch(np.uint8)
_bounds = Scratch(np.int64)
_hashes = Scratch(np.uint64)


class Spelling(NamedTuple):
    """The working space for one text. For "Fox 1", `spelled` is "word:foxword:1fox1", whose two trigrams overlap."""

    units: Array[np.uint8]
    """The scratch buffer of `split_units`, which is given one line at a time."""
    spelled: Array[np.uint8]
    bounds: Array[np.int64]
    """The start and the end of each element in `spelled`."""


def _spelling(text_bytes: int) -> Spelling:
    return Spelling(
        _units.get(space_length(text_bytes, True, False)),
        _spelled.get(_SPELLED_PER_BYTE * text_bytes + VECTOR),
        _bounds.get(2 * _ELEMENTS_PER_BYTE * text_bytes),
    )


def hash_names(data: np.ndarray, spans: np.ndarray, longest: int, symbols: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the element hashes of normalised texts, with repeats, and the offset at which each text's hashes start.

    Each row of `spans` is a text's start and end in `data`, and `longest` is the most bytes in one text. Without
    `symbols`, a text that has no words has no elements. The hashes are valid only until this thread's next call.
    """
    hashes, starts = _hashes.get(_ELEMENTS_PER_BYTE * len(data)), np.zeros(len(spans) + 1, np.int64)
    _hash_each(data, spans, symbols, unicode.table().properties, _spelling(longest), hashes, starts)
    return hashes[: starts[-1]], starts


def spell_name(data: np.ndarray, start: int, stop: int) -> set[str]:
    """Return the elements of one normalised text."""
    space = _spelling(stop - start)
    count = _spell(data, start, stop, True, unicode.table().properties, space)
    spelled, bounds = space.spelled.data, space.bounds[: 2 * count].reshape(count, 2).tolist()
    return {str(spelled[first:end], "utf-8", "surrogatepass") for first, end in bounds}


@kernel
def _hash_each(
    data: Array[np.uint8],
    spans: Matrix[np.int64],
    symbols: bool,
    properties: Array[np.uint32],
    space: Out[Spelling],
    hashes: Out[Array[np.uint64]],
    starts: Out[Array[np.int64]],
) -> None:
    spelled, bounds = address_of(space.spelled), space.bounds
    for row in range(len(spans)):
        first, count = starts[row], _spell(data, spans[row, 0], spans[row, 1], symbols, properties, space)
        for i in range(count):
            hashes[first + i] = hash_bytes(spelled + bounds[2 * i], bounds[2 * i + 1] - bounds[2 * i])
        starts[row + 1] = first + count


@kernel
def _spell(
    data: Array[np.uint8], start: int, stop: int, symbols: bool, properties: Array[np.uint32], space: Out[Spelling]
) -> int:
    """Write the elements of one text into `space`, with repeats, and count them."""
    units, line, count = address_of(space.units), start, 0
    for at in range(start, stop + 1):
        if at == stop or data[at] == _NEWLINE:
            words, joined = split_units(address_of(data) + line, at - line, False, properties, None, units)
            if words and properties[decode(joined)[0]] & KIND >= WORD:
                count = _spell_line(words, joined, space, count)
            line = at + 1
    if symbols and count == 0:
        words, joined = split_units(address_of(data) + start, stop - start, False, properties, None, units)
        if words:
            count = _spell_line(words, joined, space, count)
    return count


@subkernel
def _spell_line(words: int, joined: Address, space: Spelling, count: int) -> int:
    """Append a line's elements after the `count` already in `space`, and return the new count.

    `words` and `joined` are what `split_units` returned for the line.
    """
    units, spelled, bounds = address_of(space.units), space.spelled, space.bounds
    edges, text = pointer(units, int32), pointer(joined, uint8)
    for word in range(words):
        start, stop = int64(edges[2 * word]), int64(edges[2 * word + 1])
        piece = start
        for at in range(start + 1, stop):
            if (_DIGIT_0 <= text[at] <= _DIGIT_9) != (_DIGIT_0 <= text[at - 1] <= _DIGIT_9):
                count = _spell_word(joined + piece, at - piece, spelled, bounds, count)
                piece = at
        if piece > start:
            count = _spell_word(joined + piece, stop - piece, spelled, bounds, count)
        count = _spell_word(joined + start, stop - start, spelled, bounds, count)

    first = end = bounds[2 * count - 1]
    for at in range(edges[2 * words - 1]):
        spelled[end] = text[at]
        end += text[at] != _SPACE
    characters = find_characters(address_of(spelled) + first, end - first, end - first, units)
    for i in range(characters - _GRAM + 1):
        bounds[2 * count], bounds[2 * count + 1] = first + edges[2 * i], first + edges[2 * (i + _GRAM) - 1]
        count += 1
    return count


@inlined
def _spell_word(word: Address, length: int, spelled: np.ndarray, bounds: np.ndarray, count: int) -> int:
    start = bounds[2 * count - 1] if count else 0
    for i in range(len(_PREFIX)):
        spelled[start + i] = _PREFIX[i]
    for done in range(0, length, STRIDE):
        copy_lowered(address_of(spelled) + start + len(_PREFIX) + done, word + done)
    bounds[2 * count], bounds[2 * count + 1] = start, start + len(_PREFIX) + length
    return count + 1
