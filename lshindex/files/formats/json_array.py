"""JSON that is not JSON Lines: an array of objects or of strings, or objects that each take several lines.

The array may be inside a *wrapper*: one object around the records, as in `{"data": [...]}`. A row is a record's
position, counted from 1. The functions at the end tell these layouts apart.
"""

import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import islice
from typing import IO, Any, NamedTuple, cast

from lshindex.errors import BadRecordError, InvalidValueError
from lshindex.files import limits
from lshindex.files.extra_fields import with_fields
from lshindex.files.field_choice import (
    CHAT_NAMES,
    TEXT_NAMES,
    WRAPPER_NAMES,
    choose_json_fields,
    json_names,
    simplified,
)
from lshindex.files.fields import DEFAULT_TEXT, Fields, Record, describe, parse_path, value_at
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.reader import (
    SAMPLE_RECORDS,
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
from lshindex.files.streams.stored import StoredFile
from lshindex.messages import Message, Origin
from lshindex.results import Key

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
# JSON has line breaks only between tokens, where they can be dropped.
_LINE_BREAK = re.compile(r"[\r\n]\s*")
_LONGEST_TOKEN = len("-Infinity") + len(r"\u0000")
"""A parse error this near the end of the buffer may only mean that a token is cut short."""
_ONE_OF_SEVERAL = re.compile(r"\}[ \t\r]*\n\s*\{")
"""Matches between two top-level objects. Inside a single JSON value there would be a comma."""
_DECODER = json.JSONDecoder()


_MOST_MEMBERS = 1000
"""An object with more members than this is not a wrapper."""
_OBJECT = re.compile(r'\s*\{\s*["}]')
_SPREAD_OBJECT = re.compile(r"\s*\{[ \t]*[\r\n]")
_ARRAY_OF_OBJECTS = re.compile(r"\s*\[\s*(\{|\]\s*$)")
_ARRAY_OF_TEXTS = re.compile(r'\s*\[\s*"(?:[^"\\\n]|\\.)*+(?:"\s*(?:,|\]\s*$|$)|\\?$)')
"""Allows for a first text that is longer than the start of the file that is examined."""


class _Element(NamedTuple):
    value: Any
    source: str


def _are_strings(values: list[Any]) -> bool:
    """Tell from its first values whether an array holds texts. Among objects, a string is a bad record."""
    kinds = set(map(type, values))
    return str in kinds and dict not in kinds


class JsonArrayReader(FileReader):
    """A syntax error cannot be skipped, because nothing shows where the next record starts."""

    unit = "record"
    format = Format.JSON

    @cached_property
    def fields(self) -> Fields:
        """The fields that are read. A string in an array of strings is the field "text"."""
        if self.wrapped is not None:
            self.note(f'The records of {self.path} are taken from its list "{self.wrapped}".')
        # The sample is parsed once for both uses, and is not kept.
        first = self._first_values
        self._of_strings = _are_strings(first)
        if self._of_strings:
            return choose_json_fields(self.asked, [{DEFAULT_TEXT: ""}], self.path, self.notes, alone=False)
        sample = [value for value in first if type(value) is dict]
        alone = self.wrapped is None and self._starts_with_object
        return choose_json_fields(self.asked, sample, self.path, self.notes, alone=alone)

    @cached_property
    def wrapped(self) -> str | None:
        """The name of the list of records, if the file is a wrapper. Finding out takes a pass over the object."""
        if not self._starts_with_object or _ONE_OF_SEVERAL.search(self.file.opening):
            return None
        # A syntax error is reported later, by whichever reader is chosen for the file.
        with self.file.text(self._encoding) as text, suppress(BadRecordError):
            return _wrapped_list(_Window(text), self.asked)
        return None

    def field_names(self, asked: Sequence[str]) -> list[str]:
        return json_names([each for each in map(self._as_record, self._first_values) if type(each) is dict])

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        return Layout(copy=self._copy, rewrite=self._rewrite)

    def blocks(self) -> Iterator[Block]:
        fields = self.fields
        for batch in batched(self._elements(), lambda entry: len(entry[1].source)):
            yield Block(partial(self._parse_block, fields, batch), self.file.tell())

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        values = (self._as_record(value) for value, _ in selected(self._elements(), rows))
        yield from (value for value in values if type(value) is dict)
        self.file.verify()

    def _copy(self, rows: RowNumbers, output: IO[bytes]) -> None:
        for element in selected(self._elements(), rows):
            line = _on_one_line(element)
            output.write(b'{"%s":%s}\n' % (DEFAULT_TEXT.encode(), line) if self._of_strings else line + b"\n")
        self.file.verify()

    def _rewrite(self, rows: RowNumbers, output: IO[bytes], wrap: Wrap) -> None:
        """Write the file again with only some of its records. Strings stay strings, and a wrapper is kept."""

        def write_list(elements: Iterator[_Element]) -> None:
            with as_array(output) as array:
                lines = wrap(array)
                for element in selected(enumerate(elements, 1), rows):
                    lines.write(_on_one_line(element) + b"\n")
            for _ in elements:  # move past the rest of the list, since a wrapper goes on after it
                pass

        with self._window() as window:
            if self.wrapped is None:
                write_list(window.elements())
            else:
                for index, name in enumerate(window.names()):
                    output.write((b"," if index else b"{") + _on_one_line(self._decoded(name)) + b":")
                    if name.value == self.wrapped:
                        write_list(window.list_elements())
                    else:
                        output.write(_on_one_line(self._decoded(window.value())))
                output.write(b"}\n")
        self.file.verify()

    def _decoded(self, element: _Element) -> _Element:
        """Return an element, or raise an error if some of its bytes could not be decoded."""
        if decoding.MARK in element.source:
            raise BadRecordError(decoding.undecodable(self._encoding))
        return element

    @cached_property
    def _encoding(self) -> str:
        return self.file.known_encoding or "utf-8"

    @property
    def _first_values(self) -> list[Any]:
        first = next(batched(islice(self._elements(), SAMPLE_RECORDS), lambda entry: len(entry[1].source)), [])
        return [element.value for _, element in first]

    @property
    def _starts_with_object(self) -> bool:
        return self.file.opening.lstrip().startswith("{")

    @cached_property
    def _of_strings(self) -> bool:
        return _are_strings(self._first_values)

    def _as_record(self, value: Any) -> Any:
        return {DEFAULT_TEXT: value} if self._of_strings else value

    def _parse_block(self, fields: Fields, batch: list[tuple[int, _Element]]) -> Parsed:
        parsed = parse_each(batch, partial(self._parse, fields))

        def values_of(name: str) -> list[Any]:
            return [value_at(self._as_record(value), name) for value, _ in selected(batch, parsed.rows)]

        return with_fields(parsed, self.extra, values_of)

    def _parse(self, fields: Fields, row: int, element: _Element) -> tuple[Key, Any]:
        value = self._decoded(element).value
        if self._of_strings and type(value) in (list, dict, bool):
            raise BadRecordError(f"is {describe(value)}, but the array is one of texts. Make it a text.")
        record = self._as_record(value)
        if type(record) is not dict:
            raise BadRecordError(f'is {describe(record)}, but each must be an object: {{"text": "..."}}.')
        return fields.key(record, str(self.path), row), fields.item(record, self.separator)

    def _elements(self) -> Iterator[tuple[int, _Element]]:
        wrapped = self.wrapped
        with self._window() as window:
            yield from enumerate(window.elements() if wrapped is None else window.elements_of(wrapped), 1)

    @contextmanager
    def _window(self) -> Iterator["_Window"]:
        with self.file.text(self._encoding) as text:
            window = _Window(text)
            try:
                yield window
            except BadRecordError as error:
                raise InvalidValueError(
                    Message("{} {}", Origin(str(self.path), "line", window.line()), error)
                ) from None


class _Window:
    """A sliding buffer over a text, from which the json module parses one value at a time."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._text, self._at, self._lines_before = file, "", 0, 0

    def line(self) -> int:
        return self._lines_before + self._text.count("\n", 0, self._at) + 1

    def elements(self) -> Iterator[_Element]:
        """Yield every top-level value of the text, or its elements if it is an array."""
        while self.peek():
            yield from self.list_elements() if self.peek() == "[" else [self.value()]

    def list_elements(self) -> Iterator[_Element]:
        self._take("[")
        while not self._take("]"):
            yield self.value()
            if not self._take(",") and self.peek() != "]":
                cause = "a comma or ] is missing" if self.peek() else "the file ends inside the array"
                raise BadRecordError(f"is not valid JSON: {cause}.")

    def names(self) -> Iterator[_Element]:
        """Yield the name of each member of the object that starts here. The caller moves past its value."""
        self._take("{")
        while not self._take("}"):
            name = self.value()
            if type(name.value) is not str or not self._take(":"):
                raise BadRecordError("is not valid JSON: a name or a colon is missing.")
            yield name
            if not self._take(",") and self.peek() != "}":
                raise BadRecordError("is not valid JSON: a comma or } is missing.")

    def elements_of(self, wanted: str) -> Iterator[_Element]:
        """Yield the elements of one list in the object that starts here."""
        for name in self.names():
            if name.value == wanted:
                yield from self.list_elements()
                return
            self.skip()

    def skip(self) -> list[Any]:
        """Move past a value. If it is a list, return its first element in a list, without holding the rest."""
        if self.peek() != "[":
            self.value()
            return []
        elements = self.list_elements()
        first = [element.value for element in islice(elements, 1)]
        for _ in elements:
            pass
        return first

    def _extend(self) -> bool:
        """Read more text. A long value is parsed again after each read, so doubling keeps the total work linear."""
        held = len(self._text) - self._at
        if held > limits.MAX_RECORD_BYTES:
            raise BadRecordError(limits.TOO_LARGE)
        more = self._file.read(min(max(BLOCK_BYTES, held), limits.MAX_RECORD_BYTES + 1 - held))
        if more:
            self._lines_before, self._text, self._at = self.line() - 1, self._text[self._at :] + more, 0
        return bool(more)

    def peek(self) -> str:
        while True:
            if space := _SPACE.match(self._text, self._at):
                self._at = space.end()
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def _take(self, mark: str) -> bool:
        found = self.peek() == mark
        self._at += found
        return found

    def value(self) -> _Element:
        self.peek()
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
                raise BadRecordError(limits.TOO_MANY_DIGITS) from None
            # A number may go on in the part that is still to be read.
            if type(value) not in (int, float) or end < len(self._text) - _LONGEST_TOKEN or not self._extend():
                start, self._at = self._at, end
                return _Element(value, self._text[start:end])


def _on_one_line(element: _Element) -> bytes:
    return _LINE_BREAK.sub("", element.source).encode()


@contextmanager
def as_array(output: IO[bytes]) -> Iterator[IO[bytes]]:
    """Yield a file that turns JSON Lines into one array. After an exception, the array is left unclosed."""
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


def _wrapped_list(window: _Window, asked: Fields) -> str | None:
    """Return the name of the list of records in the object at the window, or None if it is not a wrapper."""
    names: set[str] = set()
    lists = {}
    for name, _ in window.names():
        is_list = window.peek() == "["
        if name in names or len(names) == _MOST_MEMBERS or _marks_record(name, is_list, asked):
            return None
        names.add(name)
        first = window.skip()
        if is_list:
            lists[name] = first
    return None if window.peek() else _list_of_records(lists, len(names) == 1, asked)


def _marks_record(name: str, is_list: bool, asked: Fields) -> bool:
    """Tell whether an object with this member has its own text or set, and so is a record and not a wrapper."""
    named = asked.as_preferred()
    wanted = named.text if named.set is None else (named.set,)
    if simplified(name) in {simplified(str(form)) for each in wanted for form in (each, parse_path(each)[0])}:
        return True
    return not asked.names_item and not is_list and simplified(name) in {DEFAULT_TEXT, *TEXT_NAMES}


def _list_of_records(lists: Mapping[str, list[Any]], alone: bool, asked: Fields) -> str | None:
    """Choose among an object's lists, given the first element of each. `alone` means that it has one member."""
    named = asked.as_preferred()

    def holds_records(name: str, first: Any) -> bool:
        if not isinstance(first, dict):
            return alone and isinstance(first, str)
        # Messages are the parts of one chat, unless a field of theirs is asked for.
        return simplified(name) not in CHAT_NAMES or (
            bool(named.text) and any(_marks_record(inner, False, named) for inner in first)
        )

    found = [
        name
        for name, first in lists.items()
        if simplified(name) in WRAPPER_NAMES and all(isinstance(each, dict | str) for each in first)
    ]
    found = found or [name for name, first in lists.items() if first and holds_records(name, first[0])]
    return found[0] if len(found) == 1 else None


def starts_object(file: StoredFile) -> bool:
    return bool(_OBJECT.match(file.opening))


def starts_array_of_objects(file: StoredFile) -> bool:
    return bool(_ARRAY_OF_OBJECTS.match(file.opening))


def is_array_of_texts(file: StoredFile) -> bool:
    """Tell one array of texts from a list on each line, whose elements are not records."""
    return bool(_ARRAY_OF_TEXTS.match(file.opening)) and not has_list_lines(file)


def has_list_lines(file: StoredFile) -> bool:
    """Tell whether the first line is a whole list of texts, and other lines follow."""
    return bool(_ARRAY_OF_TEXTS.match(file.opening)) and _line_break(file).startswith("]")


def is_spread(file: StoredFile) -> bool:
    """Tell whether a file starts with an array or an indented object."""
    return file.opening.lstrip().startswith("[") or bool(_SPREAD_OBJECT.match(file.opening))


def has_object_lines(file: StoredFile) -> bool:
    """Tell whether an object on the first line is followed by another."""
    return starts_object(file) and _line_break(file) == "}{"


def _line_break(file: StoredFile) -> str:
    """Return the non-blank characters on either side of the first line break, or "" if there is no second line."""
    last, ended = "", False
    with file.text(file.known_encoding or "utf-8") as text:
        for _ in range(limits.MAX_RECORD_BYTES // limits.BLOCK_BYTES + 1):
            if not (part := text.readline(limits.BLOCK_BYTES)):
                break
            marks = part.strip(" \t\r\n\ufeff")
            if ended and marks:
                return last + marks[0]
            last = marks[-1:] or last
            ended = bool(last) and (ended or part[-1] in "\r\n")
    return ""
