"""What CSV files and worksheets share: a header, perhaps below a title, and then rows of untyped cells.

The functions here convert cells and find the header. `TableReader` turns the rows into records.
"""

import re
from abc import abstractmethod
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import dropwhile, islice
from typing import Any, NamedTuple, cast

import numpy as np

from lshindex.batches.values import Values
from lshindex.errors import BadRecordError, brief
from lshindex.files.extra_fields import column_from, with_fields
from lshindex.files.field_choice import USUAL_NAMES, choose_fields, matching_names, simplified
from lshindex.files.fields import DEFAULT_ID, MISSING, Fields, Record, checked_weight
from lshindex.files.formats.long_table import LongTable, TabularReader, require_id
from lshindex.files.reader import (
    SAMPLE_RECORDS,
    Block,
    FileReader,
    Layout,
    Parsed,
    Reader,
    RowNumbers,
    batched,
    parse_each,
    selected,
)
from lshindex.messages import Message, as_message

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,3999}")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
SEARCHED_ROWS = 30
"""The header must be among this many first rows, which leaves room for a title and a block of comments."""
MOSTLY_REGULAR = 0.5
"""Rows are taken for a table if the header's `regularity` is above this."""
_LONGEST_NAME = 200
"""Only this many characters of a cell are compared with column names, since a longer cell cannot be a name."""
Cells = list[Any] | BadRecordError
"""The cells of a row, or the error that says why it cannot be split into cells."""


class BlankRow(list[Any]):
    """A row whose cells are all empty. It is a record only in a table that is read whole, and has no ids."""


def cell_text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def filled(cells: Sequence[Any]) -> int:
    """Count the cells that are not blank."""
    return sum(1 for cell in cells if cell_text(cell).strip())


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def element(text: str) -> int | str:
    """Read "7" as an integer, but not "007" or "+7", which would lose a character."""
    return int(text) if _PLAIN_INTEGER.fullmatch(text) else text


def weight(text: str, name: str) -> float:
    if not is_number(text):
        found = brief(text) if text else "nothing"
        raise BadRecordError(f'has {found} in "{name}", not a number. Write a weight as 1234.5, with no commas.')
    return checked_weight(float(text), name)


class Header(NamedTuple):
    """A candidate for the header row. Its first three fields compare as a score: the greater, the more likely."""

    known: int
    """How many of its names the user asked for, or are common ones such as "id" and "text"."""
    regularity: float
    """The fraction of the rows, from the header down, that have its width. It is 0 for a single column."""
    width: int
    position: int


def find_header(rows: Sequence[Sequence[Any]], asked: Fields) -> Header:
    """Choose the header among non-blank rows. Each row above it must be a comment, or have fewer filled cells."""
    wanted = USUAL_NAMES | {simplified(name) for name in asked.as_preferred().names()}
    best = most = fullest_above = 0
    for position, row in enumerate(rows):
        known = len(wanted & {simplified(cell_text(cell)[:_LONGEST_NAME]) for cell in row})
        if known > most and filled(row) > fullest_above:
            best, most = position, known
        if not cell_text(row[0]).startswith("#"):
            fullest_above = max(fullest_above, filled(row))
    if not most:
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        best = next((position for position, row in enumerate(rows) if not _is_title(row, width)), 0)
    width = len(rows[best])
    regularity = sum(len(row) == width for row in rows[best:]) / len(rows[best:])
    return Header(most, regularity if width > 1 else 0, width, best)


def _is_title(row: Sequence[Any], width: int) -> bool:
    """Tell whether only the first cell is filled, in a table of several columns."""
    return width > 1 and not filled(row[1:])


class Heading(NamedTuple):
    """The header that was chosen: its row number and its column names."""

    row: int
    names: list[str]
    """As in the file, where some may be blank or repeated."""
    unique: list[str]
    """The names, with a suffix added to each repeat."""


class TableReader(TabularReader, FileReader):
    """Reads a record from each row. With `set=`, it reads a long table instead (see long_table.py)."""

    ragged = False
    """Whether the format leaves out the empty cells at the end of a row."""

    @abstractmethod
    def rows(self) -> Iterator[tuple[int, Cells]]:
        """Yield each row that is not blank, with its number."""

    def tell(self) -> int:
        """Count the bytes that `rows` has read."""
        return self.file.tell()

    @cached_property
    def heading(self) -> Heading:
        first = list(islice((each for each in self.rows() if not isinstance(each[1], BlankRow)), SEARCHED_ROWS))
        good = [(row, found) for row, found in first if isinstance(found, list)]
        if first and not isinstance(first[0][1], list):
            raise self._refusal(first[0][0], str(first[0][1]))
        if not good:
            return Heading(0, [], [])
        position = find_header([found for _, found in good], self.asked).position
        row, names = good[position][0], list(map(cell_text, good[position][1]))
        if position:
            self.notes.append(f"The header of {self.path} is taken to be {self.unit} {row}. What is above is not read.")
        unique: dict[str, None] = {}
        for number, name in enumerate(names, 1):
            while name in unique:
                name = f"{name}_{number}"
            unique[name] = None
        return Heading(row, names, list(unique))

    @property
    def is_long(self) -> bool:
        return bool(self.heading.names) and self.fields.set is not None

    def field_names(self, asked: Sequence[str]) -> list[str]:
        return self.heading.names

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        return Layout(self.heading.unique, header=self.heading.names, suits_excel=True)

    def blocks(self) -> Iterator[Block]:
        if not self.heading.names:
            return
        yield from self._long_blocks() if self.is_long else self._body_blocks()

    def _body_blocks(self, after: int = 0) -> Iterator[Block]:
        """Yield blocks of the records below the header, from the first row number above `after`."""
        for batch in batched(dropwhile(lambda entry: entry[0] <= after, self._body()), _length):
            yield Block(partial(self._parse_block, batch), self.tell())

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        yield from self._records(self._every_row(rows))
        self.file.verify()

    def _records(self, rows: RowNumbers | None) -> Iterator[Record]:
        for found in selected(self._body(), rows):
            if isinstance(found, list):
                yield dict(zip(self.heading.unique, found, strict=True))

    @cached_property
    def fields(self) -> Fields:
        """The fields that are read, as the header spells them."""
        first = batched(islice(self._records(None), SAMPLE_RECORDS), lambda record: len(str(record)))
        return choose_fields(self.asked, self.heading.names, next(first, []), self.path, self.notes)

    @cached_property
    def _positions(self) -> dict[str | None, int]:
        return {name: position for position, name in enumerate(self.heading.names)}

    def _body(self) -> Iterator[tuple[int, Cells]]:
        """Yield the rows below the header, padded or trimmed to its width, or an error if cells do not fit."""
        top, names, _ = self.heading
        width, has_ids = len(names), not self.asked.no_id and matching_names(self.asked.id or DEFAULT_ID, names)
        for row, found in self.rows():
            if row <= top or (type(found) is BlankRow and (has_ids or len(found) != width)):
                continue
            if width > 1 and found == names:
                self.note(f"{self.path} repeats its header further down. The repeats are not read as records.")
            elif isinstance(found, BadRecordError) or len(found) == width:
                yield row, found
            elif filled(found[width:]) or (not self.ragged and filled(names[len(found) :])):
                advice = "Name every column." if self.ragged else "Look for a missing quote or separator."
                count = f"{len(found)} cell{'s' * (len(found) > 1)}"
                yield row, BadRecordError(f"has {count}, but the header has {width}. " + advice)
            else:
                yield row, (found + [None if self.ragged else ""] * width)[:width]

    def _cell(self, found: Cells, name: str | None) -> str:
        if isinstance(found, BadRecordError):
            raise found
        return cell_text(found[self._positions[name]])

    def _key(self, row: int, found: Cells) -> str:
        if self.fields.id is None:
            return f"{self.path}:{row}"
        if key := self._cell(found, self.fields.id).strip():
            return key
        raise BadRecordError(
            f'has nothing in "{self.fields.id}". ' + Message("Fill it in, or choose another column with `id=`.")
        )

    def _parse_block(self, batch: list[tuple[int, Cells]]) -> Parsed:
        parsed = parse_each(batch, self._parse)
        if not self.extra:
            return parsed
        good = list(selected(batch, parsed.rows)) if parsed.faults else [found for _, found in batch]
        return with_fields(parsed, self.extra, partial(self._column, good))

    def _column(self, good: Sequence[Any], name: str) -> list[Any] | None:
        position = self._positions.get(name)
        return None if position is None else [found[position] for found in good]

    def _parse(self, row: int, found: Cells) -> tuple[str, str]:
        return self._key(row, found), self.separator.join([self._cell(found, name) for name in self.fields.text])

    def _gather(self) -> tuple[LongTable, list[Values]]:
        fields = self.fields
        require_id(fields, self.heading.names, self.path)
        keys: dict[str, int] = {}
        words: dict[str, int] = {}
        rows, owners, elements, weights = array("q"), array("i"), array("i"), array("d")
        problems: list[tuple[int, str]] = []
        extra_cells: list[tuple[int | None, list[Any]]] = [
            (self._positions.get(each.spelled), []) for each in self.extra
        ]
        for row, found in self._body():
            try:
                key, word = self._key(row, found), self._cell(found, fields.set).strip()
                if fields.weight is not None:
                    weights.append(weight(self._cell(found, fields.weight).strip(), fields.weight) if word else 0)
            except BadRecordError as error:
                problems.append((row, as_message(error)))
                continue
            rows.append(row)
            owners.append(keys.setdefault(key, len(keys)))
            elements.append(words.setdefault(word, len(words)) if word else -1)
            for position, column in extra_cells:
                column.append(MISSING if position is None else cast(list[Any], found)[position])
        table = LongTable(
            list(keys),
            list(map(element, words)),
            np.asarray(rows),
            np.asarray(owners),
            np.asarray(elements),
            None if fields.weight is None else np.asarray(weights),
            problems,
        )
        return table, [
            column_from(cells, each).values for each, (_, cells) in zip(self.extra, extra_cells, strict=True)
        ]


def _length(entry: tuple[int, Cells]) -> int:
    found = entry[1]
    return sum([len(cell) for cell in found if type(cell) is str]) if isinstance(found, list) else 0
