"""Extra fields: those that a scan delivers in addition to each record's key and item, as for `same` and `keep`.

Readers attach them to a block with `with_columns` or `with_fields`. `ExtraFields` is a job's request for them. It also
decides which columns of a format without types, such as CSV, become numbers or dates.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.values import ABSENT, Kind, Values, from_python, take_fields
from lshindex.errors import InvalidValueError, brief
from lshindex.files.cell_scan import LOOSE
from lshindex.files.field_choice import find_name
from lshindex.files.fields import MISSING, describe, listed, parse_path, paths_inside
from lshindex.files.reader import Caution, ExtraField, Format, Parsed, Reader, items_at, keys_of
from lshindex.files.values import FAMILIES, interpreted, is_code, read_cells, with_nulls
from lshindex.messages import Message, Option
from lshindex.source import Chunk

_INTEGERS = range(-(1 << 63), 1 << 63)
_UNUSUAL = frozenset({object, int, list, dict, timedelta})
"""The types that `from_python` may refuse. `object` is the type of `MISSING`."""


_LISTED_INPUTS = 10
"""An error lists the fields of this many inputs."""
_TELLING_CELLS = 100
"""This many cells are enough to tell whether a column is mostly numbers or dates."""


class Column(NamedTuple):
    """One field of some records. `faults` has an error, by index, for each record with a list or an object there."""

    values: Values
    faults: dict[int, str]


def column_from(found: Sequence[Any], field: ExtraField) -> Column:
    """Convert values from records or cells. An integer past 64 bits becomes the text of its digits."""
    if _UNUSUAL.isdisjoint(map(type, found)):
        return Column(from_python(found, field.name), {})
    plain, faults = list(found), {}
    for at, value in enumerate(found):
        kind = type(value)
        if kind is int:
            if value not in _INTEGERS:
                plain[at] = str(value)
        elif value is MISSING:
            plain[at] = ABSENT
        elif kind is timedelta:
            plain[at] = str(value)
        elif kind is list or kind is dict:
            plain[at], faults[at] = None, nested_fault(value, field)
    return Column(from_python(plain, field.name), faults)


def nested_fault(value: Any, field: ExtraField) -> str:
    """Make the error message for a record that has a list or an object where one value should be."""
    inner = [path for path in paths_inside(field.spelled, value) if None not in parse_path(path)]
    advice = Message("Give {} a path into it: {}.", field.option, listed(inner)) if inner else "Choose another field."
    return Message(
        'has {} in "{}", but {} takes a single value. {}', describe(value), field.spelled, field.option, advice
    )


def with_columns(parsed: Parsed, extra: Sequence[ExtraField], columns: Iterable[Column]) -> Parsed:
    """Attach extra fields to a block's good records. A record with an error in one of them becomes a bad record."""
    fields, found = {}, dict[int, str]()
    for field, column in zip(extra, columns, strict=True):
        fields[field.name], found = column.values, column.faults | found
    chunk, rows, faults = parsed
    if not found:
        return Parsed(chunk._replace(fields=fields), rows, faults)
    good, keys = np.delete(np.arange(len(rows)), list(found)), keys_of(chunk)
    kept = Chunk([keys[at] for at in good.tolist()], items_at(chunk, good.tolist()), take_fields(fields, good))
    return Parsed(kept, rows[good], sorted([*faults, *((int(rows[at]), fault) for at, fault in found.items())]))


def with_fields(
    parsed: Parsed, extra: Sequence[ExtraField], values_of: Callable[[str], Sequence[Any] | None]
) -> Parsed:
    """Attach extra fields from Python values. `values_of` returns a field's values, or None if the input lacks it."""
    if not extra:
        return parsed
    found = [values_of(field.spelled) for field in extra]
    lacking = [MISSING] * len(parsed.rows)
    return with_columns(parsed, extra, map(column_from, [lacking if each is None else each for each in found], extra))


def with_own_fields(parsed: Parsed, extra: Sequence[ExtraField], item_name: str) -> Parsed:
    """Attach extra fields for an input whose records have only a key, called "id", and an item."""

    def values_of(name: str) -> Sequence[Any] | None:
        if name == item_name:
            return items_at(parsed.chunk, range(len(parsed.rows)))
        return keys_of(parsed.chunk) if name == "id" else None

    return with_fields(parsed, extra, values_of)


class ExtraFields(NamedTuple):
    """The extra fields that a job asks for. It can be pickled and sent to a worker."""

    fields: tuple[ExtraField, ...] = ()
    typed: frozenset[str] | None = None
    """The fields whose untyped cells become numbers or dates. With None, even empty cells stay texts."""

    def adding(self, names: Sequence[str], option: Option) -> "ExtraFields":
        known = {each.name for each in self.fields}
        new = [ExtraField(name, name, option) for name in dict.fromkeys(names) if name not in known]
        return self._replace(fields=(*self.fields, *new))

    def with_types(
        self, readers: Sequence[Reader], stay_text: Collection[str], were_typed: Collection[str]
    ) -> "ExtraFields":
        """Read the untyped cells, to decide which columns are of numbers or of dates."""
        self.require_columns(readers)
        names = [each.name for each in self.fields if each.name not in stay_text]
        inputs = ((each, self.spelled(each)) for each in readers)
        return self._replace(typed=frozenset(_typed_columns(names, inputs, were_typed)))

    def spelled(self, reader: Reader) -> list[ExtraField]:
        """Return the fields with the names that one input gives them."""
        names = reader.field_names([each.name for each in self.fields]) if self.fields else []
        return [each._replace(spelled=find_name(each.name, names, reader.path) or each.name) for each in self.fields]

    def typed_chunk(self, reader: Reader, chunk: Chunk) -> Chunk:
        if self.typed is None or not chunk.fields:
            return chunk
        typed = {
            name: (interpreted if name in self.typed else with_nulls)(chunk.fields[name])
            for name, spelled, _ in reader.extra
            if reader.is_untyped(spelled)
        }
        return chunk._replace(fields={**chunk.fields, **typed})

    def require_columns(self, readers: Sequence[Reader]) -> None:
        """Refuse a field before any work, if the inputs' headers show that none has it."""
        possible = [each.name for each in self.fields if any(_may_have(reader, each.name) for reader in readers)]
        self.require_present(readers, possible)

    def require_present(self, readers: Sequence[Reader], present: Collection[str]) -> None:
        """Raise an error for a requested field that is not among those `present` in some record."""
        for missing in (each for each in self.fields if readers and each.name not in present):
            names = list(dict.fromkeys(name for each in readers[:_LISTED_INPUTS] for name in each.field_names([])))
            where = readers[0].path if len(readers) == 1 else "the inputs"
            raise InvalidValueError(
                Message(
                    'No record of {} has a field "{}"; they have {}. Choose one with {}.',
                    where,
                    missing.name,
                    listed(names),
                    missing.option,
                )
            )


def _may_have(reader: Reader, name: str) -> bool:
    names = [] if reader.format in (Format.JSON, Format.JSON_LINES) else reader.field_names([name])
    return not names or find_name(name, names, reader.path) is not None


class _CellTypes:
    """What has been seen so far of one field's untyped cells, in all the inputs."""

    def __init__(self, was_typed: bool) -> None:
        self._was_typed = was_typed
        self._family: tuple[Kind, ...] = ()
        """The family of the first cell that is a number or a date."""
        self._cells = self._typed_cells = 0
        self.is_typed = True
        self.odd_cell: tuple[Reader, int, str] | None = None
        """The input, row and text of the first cell that forces the column to be text, ignoring codes like 007."""

    def see(self, reader: Reader, rows: Sequence[int], cells: Sequence[str]) -> None:
        kinds, _, forms = read_cells(from_python(cells, "cell"))
        is_plain, is_blank = forms != LOOSE, kinds == Kind.NULL
        for kind in () if self._family else kinds[is_plain & ~is_blank][:1]:
            self._family = next(family for family in FAMILIES.values() if kind in family)
        fits = is_plain & np.isin(kinds, self._family)
        self._cells += int((~is_blank).sum())
        self._typed_cells += int(fits.sum())
        if self.is_typed and (odd := np.flatnonzero(~fits & ~(is_plain & is_blank)).tolist()):
            self.is_typed = False
            self.odd_cell = next(((reader, rows[at], cells[at]) for at in odd if not is_code(cells[at])), None)

    @property
    def is_settled(self) -> bool:
        """Whether the column must be text, and enough cells have been seen to decide on a warning."""
        return not self.is_typed and self._cells >= _TELLING_CELLS

    @property
    def seems_typed(self) -> bool:
        return self._was_typed or 2 * self._typed_cells >= self._cells


def _typed_columns(
    names: Sequence[str], inputs: Iterable[tuple[Reader, Sequence[ExtraField]]], were_typed: Collection[str]
) -> set[str]:
    """Find the fields whose untyped cells, in all inputs, are all numbers or all dates, and lose nothing as such.

    If a field must stay text although most of its cells could be typed, or it is among those that `were_typed` before,
    a warning names the first cell that prevents it.
    """
    columns = {name: _CellTypes(name in were_typed) for name in names}
    for reader, extra in inputs:
        wanted = {
            each.spelled: columns[each.name]
            for each in extra
            if each.name in columns and not columns[each.name].is_settled and reader.is_untyped(each.spelled)
        }
        for rows, cells in reader.untyped_cells(list(wanted)) if wanted else ():
            for spelled, column in wanted.items():
                if spelled in cells and not column.is_settled:
                    column.see(reader, rows, cells[spelled])
            if all(column.is_settled for column in wanted.values()):
                break
    for name, column in columns.items():
        if column.odd_cell is not None and column.seems_typed:
            reader, row, cell = column.odd_cell
            reader.note(
                Caution(
                    reader.locate(row)
                    + f' has {brief(cell)} in "{name}", which is not a plain number or date like the others. '
                    "So that field is stored as text from now on. Filters still compare each text that "
                    "spells a number or a date as one."
                )
            )
    return {name for name, column in columns.items() if column.is_typed}
