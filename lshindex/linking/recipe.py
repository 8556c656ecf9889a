"""The elements that `link` takes from a text, which is folded as under `+plain`.

- Each whole word. These reward an exact model number or surname.
- In a word that mixes the digits 0 to 9 with other characters, each run of either kind, as a word: "ts108" also gives
  "ts" and "108".
- The grams of each line's words, run together. These forgive a typing error, and they ignore spaces because tables
  disagree on those: "KX-TS108" and "kxts 108" have the same grams. Each text field is a line, so no gram spans two.

A word is never the same element as a gram. A text that has symbols but no words is taken as one word.
"""

import numpy as np
from numpy import int32, uint8

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import BLOCK, address_of, int64, pointer
from lshindex.compiled.records import Address
from lshindex.compiled.scratch import Scratch
from lshindex.hashing.functions import hash_bytes
from lshindex.ingest import unicode
from lshindex.ingest.shingling import find_characters, hash_units, space_length, split_units
from lshindex.ingest.texts import Texts, prepared
from lshindex.ingest.unicode import KIND, WORD, decode
from lshindex.settings import Shingler

GRAM = 3
"""The characters in a gram. A shorter line has none."""

_PLAIN_WORDS = Shingler(characters=False, width=1, plain=True)
_SPACE, _NEWLINE, _DIGIT_0, _DIGIT_9 = b" \n09"
_ELEMENTS_PER_BYTE = 3
"""A byte starts at most one word, one run and one gram."""

_space = Scratch(np.uint8)
_unspaced = Scratch(np.uint8)
_hashes = Scratch(np.uint64)


def hash_words_and_grams(texts: Texts) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of the elements, with repeats, and where each text's start. The thread's next call overwrites them."""
    (data, spans), longest = prepared(texts, _PLAIN_WORDS)
    hashes = _hashes.get(_ELEMENTS_PER_BYTE * len(data))
    starts = np.zeros(len(spans) + 1, np.int64)
    space, unspaced = _space.get(space_length(longest, True, False)), _unspaced.get(longest + BLOCK)
    _hash_each(data, spans, unicode.table().properties, space, unspaced, hashes, starts)
    return hashes[: starts[-1]], starts


@kernel
def _hash_each(
    data: np.ndarray,
    spans: np.ndarray,
    properties: np.ndarray,
    space: np.ndarray,
    unspaced: np.ndarray,
    hashes: np.ndarray,
    starts: np.ndarray,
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
        if end == starts[row]:
            words, joined = split_units(address_of(data) + start, stop - start, False, properties, None, units)
            if words:
                end = _hash_line(units, words, joined, unspaced, hashes, end)
        starts[row + 1] = end


@subkernel
def _hash_line(units: Address, words: int, joined: Address, unspaced: np.ndarray, hashes: np.ndarray, end: int) -> int:
    """Write the hashes of a line that `split_units` has split, from `end` on, and return where they end."""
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
    """Write the hashes of a word and of its runs. They are inverted, so that the word "fox" is not the gram "fox"."""
    data, run = pointer(word, uint8), 0
    for at in range(1, length):
        if (_DIGIT_0 <= data[at] <= _DIGIT_9) != (_DIGIT_0 <= data[at - 1] <= _DIGIT_9):
            hashes[end] = ~hash_bytes(word + run, at - run)
            end, run = end + 1, at
    if run:
        hashes[end] = ~hash_bytes(word + run, length - run)
        end += 1
    hashes[end] = ~hash_bytes(word, length)
    return end + 1
