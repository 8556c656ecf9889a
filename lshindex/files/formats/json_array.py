"""A JSON array of objects, or objects that each span lines. A row is a record's position, counted from 1."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import islice
from typing import IO, Any, NamedTuple, cast

from lshindex.errors import BadRecordError, InvalidValueError
from lshindex.files import limits
from lshindex.files.choosing import SAMPLE_RECORDS, choose_json_fields
from lshindex.files.fields import Fields, Record, describe
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.reader import Block, FileReader, RowNumbers, batched, parse_each, selected
from lshindex.files.streams import decoding

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
# JSON has line breaks only between tokens, where they can be dropped.
_LINE_BREAK = re.compile(r"[\r\n]\s*")
_LONGEST_TOKEN = len("-Infinity") + len(r"\u0000")
_DECODER = json.JSONDecoder()


class _Element(NamedTuple):
    value: Any
    source: str


class JsonArrayReader(FileReader):
    """Past a fault in the syntax nothing marks the next record, so that fault cannot be skipped."""

    unit = "record"

    @property
    def numbered(self) -> bool:
        return self._fields.id is None

    def blocks(self) -> Iterator[Block]:
        parse = partial(self._parse, self._fields)
        for batch in batched(self._elements(), lambda entry: len(entry[1].source)):
            yield Block(partial(parse_each, batch, parse), self.file.tell())

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        yield from (value for value, _ in selected(self._elements(), rows) if type(value) is dict)
        self.file.verify()

    def copy(self, rows: RowNumbers, output: IO[bytes]) -> None:
        for element in selected(self._elements(), rows):
            output.write(_LINE_BREAK.sub("", element.source).encode() + b"\n")
        self.file.verify()

    @cached_property
    def _encoding(self) -> str:
        return self.file.known_encoding or "utf-8"

    @cached_property
    def _fields(self) -> Fields:
        first = next(batched(islice(self._elements(), SAMPLE_RECORDS), lambda entry: len(entry[1].source)), [])
        sample = [element.value for _, element in first if type(element.value) is dict]
        return choose_json_fields(self.asked, sample, self.path, self.notes)

    def _parse(self, fields: Fields, row: int, element: _Element) -> tuple[Any, Any]:
        if decoding.MARK in element.source:
            raise BadRecordError(decoding.undecodable(self._encoding))
        if type(element.value) is not dict:
            raise BadRecordError(f'is {describe(element.value)}, but each must be an object: {{"text": "..."}}.')
        return fields.key(element.value, str(self.path), row), fields.item(element.value)

    def _elements(self) -> Iterator[tuple[int, _Element]]:
        with self.file.text(self._encoding) as text:
            window = _Window(text)
            try:
                yield from enumerate(window.elements(), 1)
            except BadRecordError as fault:
                raise InvalidValueError(f"{self.path} line {window.line()} {fault}") from None


class _Window:
    """Moves along a text, and has the json module parse one value at a time."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._text, self._at, self._lines_before = file, "", 0, 0

    def line(self) -> int:
        return self._lines_before + self._text.count("\n", 0, self._at) + 1

    def elements(self) -> Iterator[_Element]:
        while self._peek():
            if not self._take("["):
                yield self._value()
                continue
            while not self._take("]"):
                yield self._value()
                if not self._take(",") and self._peek() != "]":
                    cause = "a comma or ] is missing" if self._peek() else "the file ends inside the array"
                    raise BadRecordError(f"is not valid JSON: {cause}.")

    def _extend(self) -> bool:
        """Read on. Doubling keeps the work linear, though a long value is parsed anew each time."""
        held = len(self._text) - self._at
        if held > limits.MAX_RECORD_BYTES:
            raise BadRecordError(limits.TOO_LARGE)
        more = self._file.read(min(max(BLOCK_BYTES, held), limits.MAX_RECORD_BYTES + 1 - held))
        if more:
            self._lines_before, self._text, self._at = self.line() - 1, self._text[self._at :] + more, 0
        return bool(more)

    def _peek(self) -> str:
        while True:
            if space := _SPACE.match(self._text, self._at):
                self._at = space.end()
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def _take(self, mark: str) -> bool:
        found = self._peek() == mark
        self._at += found
        return found

    def _value(self) -> _Element:
        self._peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut = error.msg.startswith("Unterminated") or error.pos >= len(self._text) - _LONGEST_TOKEN
                if cut and self._extend():
                    continue
                self._at = error.pos
                raise BadRecordError(f"is not valid JSON: {re.sub('( starting)? at$', '', error.msg)}.") from None
            except RecursionError:
                raise BadRecordError(limits.TOO_DEEP) from None
            except ValueError:
                raise BadRecordError("has an integer with more digits than Python is set to convert.") from None
            # A number may go on in the part that is still to be read.
            if type(value) not in (int, float) or end < len(self._text) - _LONGEST_TOKEN or not self._extend():
                start, self._at = self._at, end
                return _Element(value, self._text[start:end])


@contextmanager
def as_array(output: IO[bytes]) -> Iterator[IO[bytes]]:
    """Yield a file whose JSON Lines become one array, which is closed only if the block ends well."""
    array = _ArrayOfLines(output)
    yield cast(IO[bytes], array)
    array.finish()


class _ArrayOfLines(io.RawIOBase):
    """Writes JSON Lines as the elements of an array. `finish` closes the bracket."""

    def __init__(self, output: IO[bytes]) -> None:
        self._output, self._started = output, False

    def write(self, lines: Any) -> int:
        for line in bytes(lines).split(b"\n")[:-1]:
            self._output.write((b",\n" if self._started else b"[\n") + line.removeprefix(b"\xef\xbb\xbf").rstrip())
            self._started = True
        return len(lines)

    def finish(self) -> None:
        self._output.write(b"\n]\n" if self._started else b"[]\n")
