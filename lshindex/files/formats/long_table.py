"""Long tables, in which each row holds an id and one element of that id's set.

The rows of an id may be anywhere in the file, so both columns are kept in memory.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lshindex import lazy
from lshindex.batches.ragged import cuts
from lshindex.batches.values import NO_FIELDS, FieldValues, Values, take_fields, take_values, to_python
from lshindex.errors import InvalidValueError, brief
from lshindex.files.fields import Fields, heaviest, listed
from lshindex.files.limits import BLOCK_BYTES, BLOCK_ROWS
from lshindex.files.reader import Block, ExtraField, Parsed, Reader, RowNumbers
from lshindex.messages import Message
from lshindex.source import Chunk

if TYPE_CHECKING:
    import pyarrow as pa
else:
    pa = lazy.module("pyarrow")

_BLOCK_ELEMENTS = BLOCK_BYTES // 8
"""As many 8-byte hashes as fill a block."""


class LongTable(NamedTuple):
    """The good rows of a long table, dictionary-encoded. `keys` lists the ids in order of first appearance."""

    keys: list[Any]
    vocabulary: list[Any]
    rows: RowNumbers
    owners: np.ndarray
    """For each row, the position of its id in `keys`."""
    elements: np.ndarray
    """For each row, the position of its element in `vocabulary`, or -1 where the cell is empty."""
    weights: np.ndarray | None
    problems: list[tuple[int, str]]
    fields: FieldValues = NO_FIELDS
    """The extra fields, with a value for each id."""

    def with_fields(
        self, extra: Sequence[ExtraField], columns: Sequence[Values], locate: Callable[[int], str]
    ) -> "LongTable":
        """Add extra fields, from `columns` that have a value for each good row. All rows of an id must agree."""
        if not extra:
            return self
        firsts, fields = self._firsts(), {}
        own_first = firsts[self.owners]
        for field, values in zip(extra, columns, strict=True):
            differs = (values.kinds != values.kinds[own_first]) | (values.numbers != values.numbers[own_first])
            for position in np.flatnonzero(differs)[:1].tolist():
                here, there = to_python(take_values(values, np.array([position, own_first[position]])))
                raise InvalidValueError(
                    Message(
                        '{} has {} in "{}", but the same id, {}, has {} at {}. A set has one value for {}, so '
                        "give all of its rows the same, or choose another field.",
                        locate(int(self.rows[position])),
                        _shown(here),
                        field.spelled,
                        brief(self.keys[self.owners[position]]),
                        _shown(there),
                        locate(int(self.rows[own_first[position]])),
                        field.option,
                    )
                )
            fields[field.name] = take_values(values, firsts)
        return self._replace(fields=fields)

    def blocks(self, size: int) -> Iterator[Block]:
        """Yield blocks of sets. A set's row number is that of its first row."""
        if self.problems:
            yield Block(partial(Parsed, Chunk([], []), self.rows[:0], self.problems), 0)
        present = np.flatnonzero(self.elements >= 0)
        order = present[np.argsort(self.owners[present], kind="stable")]
        starts = np.searchsorted(self.owners[order], np.arange(len(self.keys) + 1))
        first_rows, vocabulary = self.first_rows(), self._vocabulary_column()
        for first, stop in cuts(starts, _BLOCK_ELEMENTS, BLOCK_ROWS):
            own_starts = starts[first : stop + 1]
            items = self._items(vocabulary, order[own_starts[0] : own_starts[-1]], own_starts - own_starts[0])
            chunk = Chunk(self.keys[first:stop], items, take_fields(self.fields, np.arange(first, stop)))
            yield Block(partial(Parsed, chunk, first_rows[first:stop], []), size * stop // len(self.keys))

    def first_rows(self) -> RowNumbers:
        return self.rows[self._firsts()]

    def _firsts(self) -> np.ndarray:
        """Return the position of each id's first row among the good rows."""
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.owners), prepend=-1))

    def _vocabulary_column(self) -> Any:
        """Return the vocabulary as an Arrow array, or None if it has mixed types or the sets are weighted."""
        if self.weights is not None or set(map(type, self.vocabulary)) not in ({int}, {str}):
            return None
        try:
            return pa.array(self.vocabulary, pa.int64() if type(self.vocabulary[0]) is int else pa.large_string())
        except OverflowError:
            return None

    def _items(self, vocabulary: Any, positions: np.ndarray, starts: np.ndarray) -> Any:
        if vocabulary is not None:
            return pa.LargeListArray.from_arrays(starts, vocabulary.take(self.elements[positions]))
        elements = [self.vocabulary[code] for code in self.elements[positions].tolist()]
        ranges = list(map(slice, starts[:-1].tolist(), starts[1:].tolist()))
        if self.weights is None:
            return [elements[each] for each in ranges]
        weights = self.weights[positions].tolist()
        return [heaviest(elements[each], weights[each]) for each in ranges]


def _shown(value: object) -> str:
    return "nothing" if value in (None, "") else brief(value) if isinstance(value, str) else str(value)


def require_id(fields: Fields, names: Sequence[str], path: object) -> str:
    """Return the column that gathers rows into sets."""
    if fields.no_id:
        raise InvalidValueError(
            f'{path} has one element of "{fields.set}" a row, so it needs ids to group its rows into sets. '
            + Message("Leave out `id=False`.")
        )
    if fields.id is None:
        raise InvalidValueError(
            f'{path} has one element of "{fields.set}" a row, and no column "id" to group them by; it has '
            f"{listed(names)}. " + Message("Choose one with `id=`.")
        )
    return fields.id


class TabularReader(Reader):
    """An input with named columns, which is a long table if `set` names a column that does not hold lists."""

    @property
    @abstractmethod
    def is_long(self) -> bool: ...

    @abstractmethod
    def _gather(self) -> tuple[LongTable, list[Values]]:
        """Read the whole input as a long table. Also return each extra field's value in each good row."""

    @cached_property
    def _long(self) -> LongTable:
        table, columns = self._gather()
        if self.fields is not None and len(table.keys) == len(table.rows) > 1:  # the cells may hold whole lists
            self.note(
                f"Each id in {self.path} has one row, so each set has one element: the whole cell of "
                f'"{self.fields.set}". '
                + Message("To compare the words of the cells, use `text=` with `shingles=word:1`.")
            )
        return table.with_fields(self.extra, columns, self.locate)

    def _long_blocks(self) -> Iterator[Block]:
        if self.extra or self._long.fields:
            vars(self).pop("_long", None)  # an earlier pass may have gathered other fields
        return self._long.blocks(self.size)

    def _every_row(self, rows: RowNumbers | None) -> RowNumbers | None:
        """List all the rows of the records that start at some rows."""
        if rows is None or not self.is_long:
            return rows
        return self._long.rows[np.isin(self._long.first_rows(), rows)[self._long.owners]]

    def owners(self, rows: RowNumbers) -> np.ndarray | None:
        if not self.is_long:
            return None
        firsts = self._long.first_rows()[self._long.owners]
        return np.searchsorted(rows, firsts[np.isin(firsts, rows)])
