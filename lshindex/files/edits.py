"""Cutting parts out of the texts of records while they are copied.

An `EditedReader` stands in for a reader, and gives the same records with shorter texts. So the writers in `copies.py`
need not know about edits.

A record's item may be several texts: several fields, or the elements of a list. Each is a **piece**, and they are
numbered in the order in which a scan joins them. A field with no text in it counts as one empty piece.
"""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from lshindex import lazy
from lshindex.errors import UsageError
from lshindex.files.fields import DEFAULT_ID, DEFAULT_TEXT, Fields, Record, Steps, parse_path
from lshindex.files.reader import Block, Format, Layout, Parsed, Reader, RowNumbers, Wrap, items_at, keys_of, selected
from lshindex.messages import Message
from lshindex.source import SEPARATOR

if TYPE_CHECKING:
    import pyarrow as pa
else:
    pa = lazy.module("pyarrow")

Cuts = Sequence[Sequence[int]]
"""For each cut of one record, in order: the number of its piece, and its start and end in that piece."""

_ONE_TEXT = Fields((DEFAULT_TEXT,))
_DECODER = json.JSONDecoder(strict=False)
_COLON = re.compile(r"\s*:")


class Edits(NamedTuple):
    """Which of some records to write, and what to cut from them."""

    kept: np.ndarray
    records: np.ndarray
    """The position of each cut's record, ascending."""
    cuts: np.ndarray
    """A row for each cut, as in `Cuts`."""

    def part(self, start: int, stop: int) -> "Edits":
        own = slice(*np.searchsorted(self.records, [start, stop]))
        return Edits(self.kept[start:stop], self.records[own] - start, self.cuts[own])

    def assign(self, inputs: Iterable[tuple["EditedReader", RowNumbers]]) -> Iterator[tuple[Reader, RowNumbers]]:
        """Take each input with the rows of all its records. Give it its cuts, and yield it with the rows to write."""
        first = 0
        for reader, rows in inputs:
            own, first = self.part(first, first + len(rows)), first + len(rows)
            reader.cut_rows, reader.cuts = rows[own.records], own.cuts
            yield reader, rows[own.kept]


def without(text: str, ranges: Iterable[Sequence[int]]) -> str:
    """Return a text without some ranges, which are in order."""
    parts, reached = [], 0
    for start, end in ranges:
        parts.append(text[reached:start])
        reached = end
    return "".join([*parts, text[reached:]])


class _Cutter:
    """Applies the cuts of one record to its pieces, which it must be given in order."""

    def __init__(self, fields: Fields, cuts: Cuts) -> None:
        self._fields, self._piece = fields, 0
        self._ranges: dict[int, list[Sequence[int]]] = {}
        for piece, *bounds in cuts:
            self._ranges.setdefault(piece, []).append(bounds)

    def cut(self, value: Any) -> Any:
        """Return the next text without its cuts. A value of another type, such as a number, is left as it is."""
        if not isinstance(value, str):
            self._piece += 1
            return value
        pieces = value.split(SEPARATOR) if self._fields.joins_texts else [value]  # as the scan's text was split
        first, self._piece = self._piece, self._piece + len(pieces)
        return SEPARATOR.join([without(piece, self._ranges.get(at, ())) for at, piece in enumerate(pieces, first)])

    def record(self, record: Record, change: Callable[[Any], Any] | None = None) -> Record:
        """Copy a record, passing each piece through `cut`, or through a `change` that calls it."""
        edited = record
        for name in self._fields.text:
            first, steps = self._piece, (name,) if name in record else parse_path(name)
            edited = _changed_at(edited, steps, change or self.cut)
            self._piece = max(self._piece, first + 1)
        return edited


def _changed_at(value: Any, steps: Steps, change: Callable[[Any], Any]) -> Any:
    """Return a copy of a value, with whatever `fields.value_at` would find along a path changed."""
    if steps and isinstance(value, list):
        return [_changed_at(each, steps[1:], change) for each in value]
    if steps and isinstance(value, dict):
        return value | {steps[0]: _changed_at(value[steps[0]], steps[1:], change)} if steps[0] in value else value
    return None if value is None else change(value)


def _edited_json(fields: Fields, line: bytes, cuts: Cuts) -> bytes:
    """Cut the texts in a line of JSON, and leave every other byte as it is.

    To find the strings that are pieces, each string value is replaced by its position, and the result is parsed.
    """
    source, at, numbered = line.decode("utf-8", "surrogatepass"), 0, list[str]()
    parts: list[str] = []  # the line, cut so that its strings are at the odd positions
    texts: dict[str, str] = {}
    while (start := source.find('"', at)) >= 0:
        text, end = _DECODER.raw_decode(source, start)
        parts += source[at:start], source[start:end]
        texts[position := str(len(parts) - 1)], at = text, end
        numbered += parts[-2], parts[-1] if _COLON.match(source, end) else f'"{position}"'
    parts.append(source[at:])
    skeleton, cutter = _DECODER.decode("".join([*numbered, parts[-1]]).lstrip("\ufeff")), _Cutter(fields, cuts)

    def change(value: Any) -> Any:
        if not isinstance(value, str):
            return cutter.cut(value)
        if (edited := cutter.cut(texts[value])) != texts[value]:
            parts[int(value)] = json.dumps(edited, ensure_ascii=parts[int(value)].isascii())
        return value

    cutter.record(skeleton if isinstance(skeleton, dict) else {DEFAULT_TEXT: skeleton}, change)
    # UTF-8 cannot encode a lone surrogate. Python's backslash escape for it is valid JSON too.
    return "".join(parts).encode("utf-8", "backslashreplace")


class _EditedLines(io.RawIOBase):
    """Wraps a file to which the records at some rows are written: whole lines of JSON, or single lines of text."""

    def __init__(self, reader: "EditedReader", rows: RowNumbers, output: IO[bytes]) -> None:
        self._reader, self._rows, self._output = reader, rows, output

    def write(self, data: Any) -> int:
        is_text = self._reader.format is Format.TEXT_LINES
        lines = [bytes(data)] if is_text else io.BytesIO(data).readlines()
        rows, self._rows = self._rows[: len(lines)], self._rows[len(lines) :]
        for at, cuts in self._reader.cuts_among(rows):
            if is_text:
                text = lines[at].rstrip(b"\r\n")
                lines[at] = _Cutter(_ONE_TEXT, cuts).cut(text.decode()).encode() + lines[at][len(text) :]
            else:
                lines[at] = _edited_json(self._reader.fields, lines[at], cuts)
        self._output.write(b"".join(lines))
        return len(data)


class EditedReader(Reader):
    """Gives the records of another reader, with cuts made in their text fields."""

    def __init__(self, reader: Reader) -> None:
        if len(set(reader.asked.text)) < len(reader.asked.text):
            raise UsageError(
                Message("`text=` names a field twice, so it would be cut as a copy of itself. Name it once.")
            )
        self.original = reader
        self.format, self.path, self.storage = reader.format, reader.path, reader.storage
        self.cut_rows, self.cuts = np.zeros(0, np.int64), np.zeros((0, 3), np.int64)
        """The row of each cut's record, and the cut. `Edits.assign` sets them."""

    def cuts_among(self, rows: RowNumbers) -> Iterator[tuple[int, Cuts]]:
        """Yield the position in `rows` of each record that has cuts, with those cuts."""
        firsts, stops = np.searchsorted(self.cut_rows, rows), np.searchsorted(self.cut_rows, rows, "right")
        for at in np.flatnonzero(stops > firsts):
            yield int(at), self.cuts[firsts[at] : stops[at]].tolist()

    @property
    def fields(self) -> Fields:
        return self.original.fields or _ONE_TEXT

    def blocks(self) -> Iterator[Block]:
        return self.original.blocks()

    def locate(self, row: int) -> str:
        return self.original.locate(row)

    def _unedited(self, rows: RowNumbers | None) -> Iterator[Record]:
        return self.original.records(rows)

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        waiting = self.cuts_among(
            self.cut_rows[:0] if rows is None else rows
        )  # all records are read only to check them
        position, cuts = next(waiting, (-1, ()))
        for at, record in enumerate(self._unedited(rows)):
            if at == position:
                record = _Cutter(self.fields, cuts).record(record)
                position, cuts = next(waiting, (-1, ()))
            yield record

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        own = self.original.layout([cast(EditedReader, each).original for each in among])

        def copy(rows: RowNumbers, output: IO[bytes]) -> None:
            assert own.copy is not None
            own.copy(rows, self._editing(rows, output))

        def rewrite(rows: RowNumbers, output: IO[bytes], wrap: Wrap) -> None:
            assert own.rewrite is not None
            own.rewrite(rows, output, lambda lines: self._editing(rows, wrap(lines)))

        return own._replace(
            copy=own.copy and copy,
            rewrite=own.rewrite and rewrite,
            batches=own.batches and partial(self._edited_batches, own.batches),
            has_fixed_dictionaries=False,
        )

    def _editing(self, rows: RowNumbers, output: IO[bytes]) -> IO[bytes]:
        return cast(IO[bytes], _EditedLines(self, rows, output))

    def _edited_batches(
        self, read: Callable[[RowNumbers], Iterator["pa.RecordBatch"]], rows: RowNumbers
    ) -> Iterator["pa.RecordBatch"]:
        """Convert to Python only the columns that hold texts, and only in the batches that have cuts."""
        from lshindex.files.formats.arrow_columns import column_of

        for batch in read(rows):
            own, rows = rows[: len(batch)], rows[len(batch) :]
            if edited := list(self.cuts_among(own)):
                columns = {
                    name: batch[name].to_pylist() for name in map(partial(column_of, batch.schema), self.fields.text)
                }
                changed: set[str] = set()
                for at, cuts in edited:
                    record = _Cutter(self.fields, cuts).record({name: values[at] for name, values in columns.items()})
                    changed.update(name for name, value in record.items() if value != columns[name][at])
                    for name, value in record.items():
                        columns[name][at] = value
                for name in changed:
                    field = batch.schema.field(name)
                    batch = batch.set_column(batch.schema.names.index(name), field, pa.array(columns[name], field.type))
            yield batch


class ExtractedTexts(EditedReader):
    """Gives each record's key and extracted text. A cut in that text cannot be made in the markup that it came from."""

    def __init__(self, reader: Reader, extract: Callable[[Callable[[], Parsed]], Parsed]) -> None:
        super().__init__(reader)
        self.format, self._extract = Format.IN_MEMORY, extract

    @property
    def fields(self) -> Fields:
        return _ONE_TEXT

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        return Layout()

    def _unedited(self, rows: RowNumbers | None) -> Iterator[Record]:
        def numbered() -> Iterator[tuple[int, Record]]:
            for chunk, own, _ in (self._extract(parse) for parse, _ in self.blocks()):
                for row, key, text in zip(own.tolist(), keys_of(chunk), items_at(chunk, range(len(own))), strict=True):
                    yield row, {DEFAULT_ID: key, DEFAULT_TEXT: text}

        yield from selected(numbered(), rows)
        self.storage.verify()
