"""Sketching the text of one query, in arrays that are made once.

A batch makes its arrays afresh, and numba checks their types in each call. For a single text, that would take longer
than the work itself.
"""

import numpy as np

from lshindex.batches.sets import Sets, without_elements
from lshindex.compiled.jit import of_fixed_types
from lshindex.compiled.machine import BLOCK
from lshindex.hashing.tables import drop_repeats, table_length
from lshindex.ingest import modifiers, shingling, texts, unicode
from lshindex.settings import Settings, Shingler
from lshindex.sketches import setsketch_insert
from lshindex.sketches.levels import Shape

MOST_BYTES = 1 << 14
"""A longer text takes so long to sketch that the arrays do not matter."""

_drop_repeats, _insert_sets = of_fixed_types(drop_repeats), of_fixed_types(setsketch_insert.insert_sets)


class OneText:
    """The arrays for a text of up to `MOST_BYTES`, without weights. They serve one query at a time."""

    def __init__(self, settings: Settings, shingler: Shingler, shape: Shape) -> None:
        characters, width, _, symbols = self._shingler = shingler
        most_hashes = shingling.most_units(MOST_BYTES, characters, symbols) + 1
        hashes, starts = np.empty(most_hashes, np.uint64), np.zeros(2, np.int64)
        registers = np.empty((1, settings.registers), np.uint16)
        sets = Sets(registers, np.empty(1), np.empty(1, np.uint64), starts, hashes, np.zeros(0))
        self._sets = sets if settings.exact else without_elements(sets)

        self._text = texts.Texts(np.zeros(MOST_BYTES + BLOCK, np.uint8), np.zeros((1, 2), np.int64))
        self._bytes, self._span = self._text.data.data, self._text.spans[0].data
        self._hash_shingles = of_fixed_types(shingling.hash_shingles)  # the type of `traits` depends on the settings
        properties, traits = unicode.table().properties, modifiers.traits() if symbols else None
        space = np.empty(shingling.space_length(MOST_BYTES, characters, symbols), np.uint8)
        self._shingling = (characters, width, properties, traits, space, hashes, starts)
        self._counting = (hashes, starts, sets.sizes, sets.fingerprints, np.empty(table_length(most_hashes), np.uint64))
        insert_space = np.empty(setsketch_insert.space_length(settings.registers), np.int64)
        self._inserting = (hashes, starts, shape, registers, insert_space)

    def sketch(self, text: str) -> Sets | None:
        """The text's set, which is valid until the next call. None if the text is too long, before or after folding."""
        if len(text) > MOST_BYTES or (length := len(data := text.encode("utf-8", "surrogatepass"))) > MOST_BYTES:
            return None
        self._bytes[:length], self._span[0], self._span[1] = data, 0, length
        folded = self._text
        if length > len(text):  # ASCII is folded as it is split
            folded, length = texts.prepared(folded, self._shingler)
            if length > MOST_BYTES:
                return None
        self._hash_shingles(*folded, *self._shingling)
        _drop_repeats(*self._counting)
        _insert_sets(*self._inserting)
        return self._sets
