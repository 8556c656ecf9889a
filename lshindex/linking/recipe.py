"""The elements that `link` takes from a text: its whole words, and the grams of the text without its spaces.

Words reward an exact model number or surname. Grams forgive a typing error, and they ignore spaces because tables
disagree on those: "KX-TS108" and "kxts 108" have the same grams. Both are folded as under `+plain`.
"""

import numpy as np
from numpy import int32, uint8

from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import BLOCK, address_of, pointer
from lshindex.compiled.scratch import Scratch
from lshindex.ingest import unicode
from lshindex.ingest.shingling import find_characters, hash_units, most_units, space_length, split_units
from lshindex.ingest.texts import Texts, prepared
from lshindex.settings import Shingler

GRAM = 3
"""The characters in a gram. A shorter text is one gram."""

_PLAIN_WORDS = Shingler(characters=False, width=1, plain=True)
_SPACE = ord(" ")

_space = Scratch(np.uint8)
_unspaced = Scratch(np.uint8)
_hashes = Scratch(np.uint64)


def hash_words_and_grams(texts: Texts) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of the elements, with repeats, and where each text's start. The thread's next call overwrites them."""
    (data, spans), longest = prepared(texts, _PLAIN_WORDS)
    hashes = _hashes.get(most_units(len(data), False, False) + most_units(len(data), True, False) + 2 * len(spans))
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
        text, length = address_of(data) + spans[row, 0], spans[row, 1] - spans[row, 0]
        words, joined = split_units(text, length, False, properties, None, units)
        if words:
            hash_units(units, words, joined, 1, address_of(hashes) + 8 * end)
            for i in range(end, end + words):
                hashes[i] = ~hashes[i]  # so that the word "fox" is not the gram "fox"
            end += words
            size = 0
            for i in range(pointer(units, int32)[2 * words - 1]):
                unspaced[size] = pointer(joined, uint8)[i]
                size += unspaced[size] != _SPACE
            characters = find_characters(address_of(unspaced), size, size, units)
            end += hash_units(units, characters, address_of(unspaced), GRAM, address_of(hashes) + 8 * end)
        starts[row + 1] = end
