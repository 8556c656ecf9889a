"""Sketched sets with their keys: what the ingest makes, the store keeps and a join takes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, take_keys
from lshindex.batches.ragged import cuts, starts_from
from lshindex.batches.sets import Sets, take_sets
from lshindex.batches.values import NO_FIELDS, FieldValues, take_fields

_PART_ROWS, _PART_ELEMENTS = 1 << 12, 1 << 20
"""The most in a part: 2 MB of registers at the default size, and 8 MB of hashes."""


class Rows(NamedTuple):
    """Sketched sets with their keys, and any further fields of their records."""

    keys: Keys
    sets: Sets
    fields: FieldValues = NO_FIELDS

    @property
    def length(self) -> int:
        return len(self.sets.sizes)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for arrays in (self.keys, self.sets, *self.fields.values()) for array in arrays)

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(take_keys(self.keys, rows), take_sets(self.sets, rows), take_fields(self.fields, rows))

    def parts(self, rows: np.ndarray) -> Iterator["Rows"]:
        """Copy some rows, a few megabytes at a time."""
        words = self.sets.starts[rows + 1] - self.sets.starts[rows]
        for values in self.fields.values():  # eight bytes of text count as an element
            words += (values.starts[rows + 1] - values.starts[rows]) >> 3
        ends = starts_from(words)
        return (self.take(rows[start:stop]) for start, stop in cuts(ends, _PART_ELEMENTS, _PART_ROWS))
