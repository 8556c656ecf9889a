"""Files with a record on each line that is not blank: texts, or sets of items between spaces."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

from lshindex.errors import BadRecordError
from lshindex.files.extra_fields import with_own_fields
from lshindex.files.fields import Record
from lshindex.files.formats import table
from lshindex.files.reader import (
    Block,
    FileReader,
    Format,
    Layout,
    Parsed,
    Reader,
    RowNumbers,
    Wrap,
    batched,
    parse_each,
    selected,
)
from lshindex.files.streams import decoding
from lshindex.source import Chunk


class LinesReader(FileReader):
    """Plain text. A row is a line's number."""

    format = Format.TEXT_LINES
    _item_name = "text"

    def blocks(self) -> Iterator[Block]:
        for batch in batched(self._lines(), lambda entry: len(entry[1])):
            yield Block(partial(self._parse, batch), self.file.tell())

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        return Layout(["id", self._item_name], rewrite=self._rewrite)

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        for row, line in selected(((entry[0], entry) for entry in self._lines()), rows):
            yield self._record(f"{self.path}:{row}", line.rstrip("\r\n"))
        self.file.verify()

    def _rewrite(self, rows: RowNumbers, output: IO[bytes], wrap: Wrap) -> None:
        lines = wrap(output)
        for line in selected(self._lines(), rows):
            lines.write((line if line.endswith(("\n", "\r")) else line + "\n").encode())
        self.file.verify()

    def _lines(self) -> Iterator[tuple[int, str]]:
        # Ctrl-Z is how some Windows programs end a file.
        return (entry for entry in enumerate(self.file.lines(), 1) if entry[1].strip() not in ("", "\x1a"))

    def _record(self, key: str, line: str) -> Record:
        return {"id": key, "text": line}

    def _parse(self, batch: list[tuple[int, str]]) -> Parsed:
        return with_own_fields(parse_each(batch, self._parse_line), self.extra, "text")

    def _parse_line(self, row: int, line: str) -> tuple[str, str]:
        if decoding.MARK in line:
            raise BadRecordError(decoding.undecodable(self.file.encoding))
        return f"{self.path}:{row}", line.rstrip("\r\n")


class SetLinesReader(LinesReader):
    """The .dat files of itemset mining."""

    format = Format.SET_LINES
    _item_name = "set"

    def _record(self, key: str, line: str) -> Record:
        return {"id": key, "set": _elements(line)}

    def _parse(self, batch: list[tuple[int, str]]) -> Parsed:
        (keys, lines, _), rows, faults = parse_each(batch, self._parse_line)
        return with_own_fields(Parsed(Chunk(keys, _sets(lines)), rows, faults), self.extra, "set")


def _elements(line: str) -> list[int | str]:
    return list(map(table.element, line.split()))


def _sets(lines: list[str]) -> Any:
    """Split lines into sets: quickly in Arrow if every item is a plain integer, and otherwise in Python."""
    import pyarrow as pa
    import pyarrow.compute as pc

    lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(pa.array(lines, pa.large_string())))
    with suppress(pa.ArrowInvalid):
        numbers = lists.values.cast(pa.int64())
        if lines and numbers.cast(pa.large_string()).equals(lists.values):
            return pa.ListArray.from_arrays(lists.offsets, numbers)
    return list(map(_elements, lines))
