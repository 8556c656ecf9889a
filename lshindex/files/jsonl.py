"""JSON Lines: an object a line. A row is a line's number, counted from 1."""

import codecs
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np
import orjson

from lshindex.errors import InvalidValueError
from lshindex.files.compression import decompressed, format_suffix
from lshindex.files.decoding import decode, wide_encoding
from lshindex.files.fields import DEFAULT_ID, Fields, Record, describe
from lshindex.files.reader import BLOCK_BYTES, BadRecordError, Block, Parsed, Reader, Rows
from lshindex.files.stamp import Stamp
from lshindex.source import Chunk

_OWN_SUFFIXES = (".jsonl", ".ndjson")
SUFFIXES = (*_OWN_SUFFIXES, ".json")

_NEWLINE = ord("\n")


class JsonLinesReader(Reader):
    """A file of JSON Lines, plain or compressed."""

    def __init__(self, path: Path, fields: Fields) -> None:
        self.path = path
        self._fields = fields
        self._stamp = Stamp.of(path)
        self.size = self._stamp.size if path.is_file() else None

    def blocks(self) -> Iterator[Block]:
        fields, line = self._fields, 1
        for data, end in self._whole_lines():
            if line == 1:
                self._refuse_other_formats(data)
                # In a file that has ids, a record without one is a fault rather than a numbered row.
                if fields.id is None and _has_ids(data):
                    fields = fields._replace(id=DEFAULT_ID)
            yield Block(partial(parse_block, data, fields, str(self.path), line), end)
            # Several times faster than bytes.count, and it releases the GIL.
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == _NEWLINE))

    def locate(self, row: int) -> str:
        return f"{self.path} line {row}"

    def files(self) -> list[Path]:
        return [self.path]

    def copy(self, rows: Rows, output: IO[bytes]) -> None:
        line = 1
        for data, _ in self._whole_lines():
            if not data.endswith(b"\n"):
                data += b"\n"
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE) + 1
            first, last = np.searchsorted(rows, [line, line + len(ends)])
            wanted = np.zeros(len(ends), np.bool_)
            wanted[rows[first:last] - line] = True
            # Neighbouring lines go out in one write: the edges are where such runs start and stop.
            edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
            view = memoryview(data)
            for start, stop in np.concatenate(([0], ends))[edges].reshape(-1, 2).tolist():
                output.write(view[start:stop])
            line += len(ends)
        self._stamp.verify(self.path)

    def _whole_lines(self) -> Iterator[tuple[bytes, int]]:
        """Yield blocks that end where a line does, each with the bytes of the file read so far."""
        with self.path.open("rb") as file, decompressed(file, self.path) as contents:
            total = 0
            while data := contents.read(BLOCK_BYTES):
                data += contents.readline()
                mark = b"" if total else codecs.BOM_UTF8
                total += len(data)
                yield data.removeprefix(mark), total if self.size is None else file.tell()

    def _refuse_other_formats(self, data: bytes) -> None:
        """Fail for the file as a whole, so that skipping bad lines cannot pass over all of it."""
        if encoding := wide_encoding(data):
            raise InvalidValueError(f"{self.path} is {encoding} text. Save it as UTF-8.")
        if b"\0" in data[:2] and b"{" in data[:2]:
            raise InvalidValueError(f"{self.path} seems to be UTF-16 text. Save it as UTF-8.")
        if format_suffix(self.path) not in _OWN_SUFFIXES and data.lstrip()[:1] not in (b"{", b""):
            raise InvalidValueError(
                f"{self.path} is not JSON Lines. Give a file with one JSON object a line, plain or "
                "gzipped, or a folder of text files."
            )


def parse_block(data: bytes, fields: Fields, file: str, first_line: int) -> Parsed:
    """Parse whole lines, the first of which has the number `first_line` in `file`."""
    return _scan_block(data, fields, file, first_line) or _parse_lines(data, fields, file, first_line)


def _scan_block(data: bytes, fields: Fields, file: str, first_line: int) -> Parsed | None:
    if fields.set is not None or len(fields.text) != 1:
        return None
    from lshindex.files.jsonl_scan import scan

    found = scan(data, fields.text[0], DEFAULT_ID if fields.id is None else fields.id)
    if found is None or (found.keys is None and fields.id is not None):
        return None
    rows = found.lines + first_line
    keys = [fields.key({}, file, row) for row in rows.tolist()] if found.keys is None else found.keys
    return Parsed(Chunk(keys, found.texts), rows, [])


def _parse_lines(data: bytes, fields: Fields, file: str, first_line: int) -> Parsed:
    keys, items, rows, faults = [], [], [], []
    for row, line in enumerate(BytesIO(data), first_line):
        try:
            record = _as_record(orjson.loads(line))
            key, item = fields.key(record, file, row), fields.item(record)
        except (orjson.JSONDecodeError, BadRecordError):
            if line.isspace():
                continue
            try:
                record = _parse_slowly(line)
                key, item = fields.key(record, file, row), fields.item(record)
            except BadRecordError as fault:
                faults.append((row, str(fault)))
                continue
        keys.append(key)
        items.append(item)
        rows.append(row)
    return Parsed(Chunk(keys, items), np.array(rows, np.int64), faults)


def write_rows(output: IO[bytes], columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write each row as an object on a line."""
    for row in rows:
        record = dict(zip(columns, row, strict=True))
        try:
            line = orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)
        except orjson.JSONEncodeError:
            # A lone surrogate, or an integer past 64 bits.
            line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        output.write(line)


def _parse_slowly(line: bytes) -> Record:
    """Parse what orjson refuses (lone surrogates, NaN) or turns into floats (integers past 64 bits)."""
    text = decode(line).rstrip("\r\n")
    try:
        return _as_record(json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at")
        advice = "End lines with LF or CRLF, not CR." if "\r" in text else "Each line must be one object."
        raise BadRecordError(f"is not valid JSON: {reason} at column {error.pos + 1}. {advice}") from None
    except RecursionError:
        raise BadRecordError("is nested too deeply.") from None
    except ValueError:
        raise BadRecordError("has an integer with more digits than Python is set to convert.") from None


def _as_record(value: object) -> Record:
    if type(value) is not dict:
        raise BadRecordError(f'is {describe(value)}, but each line must be an object: {{"text": "..."}}.')
    return value


def _has_ids(data: bytes) -> bool:
    if f'"{DEFAULT_ID}"'.encode() not in data:
        return False
    for line in BytesIO(data):
        with suppress(BadRecordError):
            if DEFAULT_ID in _parse_slowly(line):
                return True
    return False
