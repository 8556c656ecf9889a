"""Batches of sketched sets, with and without their keys. `ingest` makes them, and the store and the join take them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.batches.keys import Keys, take_keys
from lshindex.batches.ragged import cuts, starts_from
from lshindex.batches.values import NO_FIELDS, FieldValues, take_fields
from lshindex.compiled.types import Array, Matrix

NO_ELEMENTS = np.zeros(0, np.uint64)
NO_WEIGHTS = np.zeros(0, np.float64)


_PART_ROWS, _PART_ELEMENTS = 1 << 12, 1 << 20
"""The limits of one part of a batch: 2 MB of registers at the default size, and 8 MB of hashes."""


class Sets(NamedTuple):
    """A batch of sets, with one set in each row."""

    registers: Matrix[np.uint16]
    """uint16: a row for each set, which is its sketch."""
    sizes: Array[np.float64]
    """The count of distinct elements, or the total weight, as a float."""
    fingerprints: Array[np.uint64]
    """A hash of the whole set, or 0 where there is none and the size is only an estimate."""
    starts: Array[np.int64]
    """Where each set's elements start, and the last one's end. All 0 if elements are not kept."""
    elements: Array[np.uint64]
    """Distinct hashes: in no order, or ascending if they have weights."""
    weights: Array[np.float64]
    """One weight for each element, or an empty array if the sets are unweighted."""


def join_sets(parts: Sequence[Sets]) -> Sets:
    if len(parts) == 1:
        return parts[0]
    return Sets._make(
        ragged.join_starts(column) if name == "starts" else np.concatenate(column)
        for name, column in zip(Sets._fields, zip(*parts, strict=True), strict=True)
    )


def take_sets(sets: Sets, rows: np.ndarray) -> Sets:
    starts, elements = ragged.take(sets.starts, sets.elements, rows)
    weights = ragged.take(sets.starts, sets.weights, rows)[1] if len(sets.weights) else NO_WEIGHTS
    return Sets(sets.registers[rows], sets.sizes[rows], sets.fingerprints[rows], starts, elements, weights)


def without_elements(sets: Sets) -> Sets:
    return sets._replace(starts=np.zeros(len(sets.starts), np.int64), elements=NO_ELEMENTS, weights=NO_WEIGHTS)


class Rows(NamedTuple):
    """Sketched sets with their keys, and any extra fields of their records."""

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
