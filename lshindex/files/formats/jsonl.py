"""JSON Lines, which has one object on each line. A row is a line's number, counted from 1."""

import codecs
import ctypes
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from io import BytesIO
from itertools import filterfalse, islice, pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
import orjson

from lshindex.batches.ragged import cuts, starts_from, take
from lshindex.errors import BadRecordError
from lshindex.files import limits
from lshindex.files.extra_fields import with_fields
from lshindex.files.field_choice import choose_json_fields, json_names
from lshindex.files.fields import DEFAULT_ID, Fields, Record, describe, value_at
from lshindex.files.formats.jsonl_scan import ENDING, count_newlines, line_ends, scan
from lshindex.files.reader import (
    SAMPLE_RECORDS,
    Block,
    Extent,
    ExtraField,
    FileReader,
    Format,
    Layout,
    Parsed,
    Reader,
    RowNumbers,
    batched,
)
from lshindex.files.streams.compression import format_suffix
from lshindex.files.streams.decoding import decode
from lshindex.files.streams.stored import changed
from lshindex.messages import as_message
from lshindex.source import Chunk

SUFFIXES = (".jsonl", ".ndjson")

BLOCK_BYTES = 2 * limits.BLOCK_BYTES
"""The scanner is so fast that the overhead of each block matters. Twice the usual size saves 4% of the time."""

_ROOM_BYTES = 128 << 10
"""How much a block can grow without being copied, to finish its last line. Few lines are longer."""
_unfilled_bytearray = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)
"""`bytearray(size)` would write zeros, which takes as long as reading a cached file, and holds the GIL."""
_NEWLINE = ord("\n")
_LEAST_ROUNDED = 2.0**63
"""orjson turns an integer that does not fit in 64 bits into a float, of at least this size."""
_DIGITS_TO_ZEROS, _MANY_ZEROS = bytes.maketrans(b"123456789", b"0" * 9), b"0" * 19
"""Every integer that does not fit in 64 bits has 19 digits. These find them much faster than a pattern does."""


class JsonLinesReader(FileReader):
    """The file is assumed to be UTF-8, unless a byte-order mark or the user says otherwise."""

    format = Format.JSON_LINES

    def field_names(self, asked: Sequence[str]) -> list[str]:
        return json_names(list(_good_records(next(batched(self._first_lines(), len), []))))

    def blocks(self) -> Iterator[Block]:
        fields = self.fields
        self._line_starts: list[np.ndarray] = []
        starts = self._line_starts if self.remembers_offsets else None
        for line, data in self._whole_lines(self.extent, ENDING, starts):
            parse = partial(parse_block, data, fields, str(self.path), line, self.extra, self.separator)
            yield Block(parse, self.file.tell())

    @property
    def is_seekable(self) -> bool:
        is_local_file = isinstance(self.path, Path) and bool(self.file.files())
        return is_local_file and self.file.known_encoding in (None, "utf-8") and not self.file.compressed

    def seek(self, rows: RowNumbers) -> Iterator[Callable[[], Chunk]]:
        offsets = np.concatenate([*self._line_starts, [self.size]])
        starts, stops = offsets[rows - 1], offsets[rows]
        with self.file.raw() as file:
            read = partial(os.pread, file.fileno())
            for first, last in cuts(starts_from(stops - starts), BLOCK_BYTES, limits.BLOCK_ROWS):
                gaps = starts[first + 1 : last] != stops[first : last - 1]  # neighbouring lines take one read
                begins, ends = starts[first:last][np.append(True, gaps)], stops[first:last][np.append(gaps, True)]
                lines = map(read, (ends - begins).tolist(), begins.tolist())
                yield partial(self._parse_again, bytearray().join([*lines, ENDING]), last - first)
        self.file.verify()

    def _parse_again(self, data: bytearray, count: int) -> Chunk:
        chunk, rows, _ = parse_block(data, self.fields, str(self.path), 1)
        if len(rows) != count:
            raise changed(self.path)
        return chunk

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        return Layout(copy=self._copy)

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        for lines in self._lines_at(rows):
            yield from _good_records(BytesIO(lines))

    def _copy(self, rows: RowNumbers, output: IO[bytes]) -> None:
        for lines in self._lines_at(rows):
            output.write(lines)

    def _lines_at(self, rows: RowNumbers | None) -> Iterator[memoryview]:
        """Yield the lines at some rows, or all, in blocks. Every line ends in a line break."""
        for line, data in self._whole_lines(self.extent, ENDING) if rows is None or len(rows) else ():
            size = len(data) - len(ENDING)
            whole = np.frombuffer(data, np.uint8)[: size + (data[size - 1] != _NEWLINE)]  # `ENDING` has a line break
            if rows is None:
                yield whole.data
                continue
            starts = np.append(0, line_ends(whole))
            first, stop = np.searchsorted(rows, [line, line + len(starts) - 1])
            yield take(starts, whole, rows[first:stop] - line)[1].data
            if stop == len(rows):
                break
        self.file.verify()

    def extents(self, size: int) -> list[Extent]:
        """Cut the file at line breaks. Rows are line numbers, so this reads the file once to count the lines."""
        if self.size <= size or self.file.known_encoding not in (None, "utf-8") or self.file.compressed:
            return []
        cuts = [(0, 1)]
        buffer = np.empty(BLOCK_BYTES, np.uint8)  # reusing one buffer is several times as fast
        contents: Any
        with self.file.contents() as contents:
            while self.size - cuts[-1][0] > size:
                blocks = (buffer[: contents.readinto(buffer[: size - at].data)] for at in range(0, size, len(buffer)))
                line = cuts[-1][1] + sum(map(count_newlines, blocks))
                if not contents.readline(limits.MAX_RECORD_BYTES + 1).endswith(b"\n") or contents.tell() >= self.size:
                    break  # the last line, or one that is too long, which the reader of its extent will refuse
                cuts.append((contents.tell(), line + 1))
        return [Extent(start, stop, line) for (start, line), (stop, _) in pairwise([*cuts, (self.size, 0)])]

    @cached_property
    def fields(self) -> Fields:
        """The fields that are read. If one of the first records has an id, every record must have one."""
        lines = self._first_lines()
        first = next(batched(lines, len), [])
        alone = len(first) == 1 and format_suffix(self.path) not in SUFFIXES and next(lines, None) is None
        return choose_json_fields(self.asked, list(_good_records(first)), self.path, self.notes, alone=alone)

    def _first_lines(self) -> Iterator[bytes]:
        lines = (line for _, data in self._whole_lines(None) for line in BytesIO(data))
        return islice(filterfalse(bytes.isspace, lines), SAMPLE_RECORDS)

    def _whole_lines(
        self, extent: Extent | None, ending: bytes = b"", starts: list[np.ndarray] | None = None
    ) -> Iterator[tuple[int, bytearray]]:
        """Yield blocks of whole lines in UTF-8, each with the number of its first line.

        `ending` is appended to each block, and is not counted among the lines. The offsets in the file at which
        the lines start are appended to `starts`, which needs a seekable file and `ENDING`.
        """
        encoding = self.file.known_encoding or "utf-8"
        contents: Any
        with self.file.contents() if encoding == "utf-8" else self.file.text(encoding) as contents:
            line, is_large = 1, encoding == "utf-8" and self.size > BLOCK_BYTES
            read: Callable[[int], Any] = partial(_read_with_room, contents) if is_large else contents.read
            if extent:
                line = extent.first_row
                contents.seek(extent.start)
            while data := read(min(BLOCK_BYTES, max(extent.stop - contents.tell(), 0)) if extent else BLOCK_BYTES):
                rest = (
                    b"" if extent and contents.tell() == extent.stop else contents.readline(limits.MAX_RECORD_BYTES + 1)
                )
                newline = "\n" if isinstance(data, str) else b"\n"
                if len(data) - data.rfind(newline) - 1 + len(rest) > limits.MAX_RECORD_BYTES:
                    raise self.file.too_large(line + data.count(newline))
                data += rest
                del rest
                if not is_large:
                    data = bytearray(data.encode("utf-8", "surrogateescape") if isinstance(data, str) else data)
                if line == 1 and data.startswith(codecs.BOM_UTF8):
                    del data[: len(codecs.BOM_UTF8)]
                size = len(data)
                data += ending
                first = line
                if starts is None:
                    line += count_newlines(np.frombuffer(data, np.uint8, size))
                else:
                    # The block's last byte starts no line, even if it is a line break.
                    within = line_ends(np.frombuffer(data, np.uint8)[: max(size - 1, 0)])
                    starts.append(np.concatenate([[0], within]) + (contents.tell() - size))
                    line += len(starts[-1])
                yield first, data


def _read_with_room(contents: Any, size: int) -> bytearray:
    """Read into a buffer with spare capacity, so that appending the rest of the last line seldom copies the block.

    A bytearray that is shortened a little keeps its memory.
    """
    data: bytearray = _unfilled_bytearray(None, size + _ROOM_BYTES)
    del data[contents.readinto(memoryview(data)[:size]) :]
    return data


def parse_block(
    data: bytearray, fields: Fields, file: str, first_line: int, extra: Sequence[ExtraField] = (), separator: str = "\n"
) -> Parsed:
    """Parse whole lines, the first of which has the number `first_line` in `file`."""
    arguments = data, fields, file, first_line, extra, separator
    return _scan_block(*arguments) or _parse_lines(*arguments)


def _scan_block(
    data: bytearray, fields: Fields, file: str, first_line: int, extra: Sequence[ExtraField], separator: str
) -> Parsed | None:
    """Parse a block with the compiled scanner, or return None if the JSON library has to do it."""
    if fields.set is not None or len(fields.text) != 1:
        return None
    id_field = None if fields.no_id else DEFAULT_ID if fields.id is None else fields.id
    found = scan(data, fields.text[0], id_field, [each.spelled for each in extra], separator)
    if found is None or (found.keys is None and fields.id is not None):
        return None
    rows = found.lines + first_line
    keys = [fields.key({}, file, row) for row in rows.tolist()] if found.keys is None else found.keys
    columns = {each.name: values for each, values in zip(extra, found.extra, strict=True)}
    return Parsed(Chunk(keys, found.texts, columns), rows, [])


def _parse_lines(
    data: bytearray, fields: Fields, file: str, first_line: int, extra: Sequence[ExtraField], separator: str
) -> Parsed:
    keys, items, rows, faults, records = [], [], [], [], []
    for row, line in enumerate(BytesIO(data), first_line):
        try:
            record = _as_record(orjson.loads(line))
            key, item = fields.key(record, file, row), fields.item(record, separator)
        except (orjson.JSONDecodeError, BadRecordError):
            if line.isspace():
                continue
            try:
                record = _parse_slowly(line)
                key, item = fields.key(record, file, row), fields.item(record, separator)
            except BadRecordError as error:
                faults.append((row, as_message(error)))
                continue
        keys.append(key)
        items.append(item)
        rows.append(row)
        if extra:
            records.append((record, line))
    parsed = Parsed(Chunk(keys, items), np.array(rows, np.int64), faults)
    return with_fields(parsed, extra, lambda name: [_exact_value(record, line, name) for record, line in records])


def _exact_value(record: Record, line: bytes, name: str) -> Any:
    value = value_at(record, name)
    if type(value) is float and abs(value) >= _LEAST_ROUNDED:
        with suppress(BadRecordError):
            return value_at(_parse_slowly(line), name)
    return value


def _parse_exactly(line: bytes) -> Record:
    """Parse a line with orjson, unless that would refuse it or could round an integer."""
    try:
        return (
            _parse_slowly(line) if _MANY_ZEROS in line.translate(_DIGITS_TO_ZEROS) else _as_record(orjson.loads(line))
        )
    except orjson.JSONDecodeError:
        return _parse_slowly(line)


def _parse_slowly(line: bytes) -> Record:
    """Parse what orjson refuses (lone surrogates, NaN) or turns into floats (integers past 64 bits)."""
    text = decode(line).rstrip("\r\n")
    try:
        return _as_record(json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("```"):
            raise BadRecordError("is a Markdown fence, not JSON. Delete the lines that start with ```.") from None
        reason = error.msg.removesuffix(" at")
        advice = "End lines with LF or CRLF, not CR." if "\r" in text else "Each line must be one object."
        raise BadRecordError(f"is not valid JSON: {reason} at column {error.pos + 1}. " + advice) from None
    except RecursionError:
        raise BadRecordError(limits.TOO_DEEP) from None
    except ValueError:
        raise BadRecordError(limits.TOO_MANY_DIGITS) from None


def _as_record(value: object) -> Record:
    if type(value) is not dict:
        raise BadRecordError(f'is {describe(value)}, but each line must be an object: {{"text": "..."}}.')
    return value


def _good_records(lines: Iterable[bytes]) -> Iterator[Record]:
    for line in lines:
        try:  # noqa: SIM105 (`suppress` would add a third to the time for a short line)
            yield _parse_exactly(line)
        except BadRecordError:
            pass
