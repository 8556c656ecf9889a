"""A compiled scanner for ordinary JSON Lines. It copies out each line's key and text, without holding the GIL.

It accepts only strictly valid lines that have those fields, and gives the same values as a JSON library. On anything
else it gives up on the whole block. The library then parses that block, and reports any errors.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import uint8

from lshindex.batches.keys import INTEGER_TAG, MAX_KEY_BYTES, TEXT_TAG, Keys
from lshindex.batches.values import Values
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import VECTOR, address_of, bytes_between, count_bits, inside, lowest_bit, pointer
from lshindex.compiled.scratch import Scratch
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.files.fields import Steps, parse_path
from lshindex.files.formats.json_values import (
    CLOSE_OBJECT,
    COMMA,
    FAILED,
    MINUS,
    OPEN_OBJECT,
    QUOTE,
    byte_at,
    is_named,
    read_integer,
    read_name,
    read_string,
    read_values,
    skip_digits,
    skip_scalar,
    skip_space,
    skip_value,
)
from lshindex.ingest.texts import Texts

_NEWLINE, _OPEN_LIST, _CLOSE_LIST = b"\n[]"
_SHORTEST_RECORD = len(b'{"":0}')
"""No line with a field has fewer bytes."""
_MOST_STEPS = 60
"""Each step of a path takes one bit of an int64."""
_NO_NAME = b"\xff"
"""No field has this name, since it is not UTF-8."""
_COLUMNS = 4
_TEXT_START, _TEXT_END, _KEY_END, _LINE = range(_COLUMNS)
"""The columns of `records`. The first three are offsets into the copied texts and keys.

Each extra field adds two columns: the addresses that `read_values` starts from.
"""

ENDING = b"\n" + b" " * (2 * VECTOR)
"""The kernels need this after a block: a line break, and padding for vector reads. To other parsers it is blank."""

_keys = Scratch(np.uint8)
_numbers = Scratch(np.int64)


class Scanned(NamedTuple):
    keys: Keys | None
    """None if no line has the id field."""
    texts: Texts
    lines: np.ndarray
    """The line of each record, counted from 0."""
    extra: list[Values]
    """The extra fields, in the order in which they were named."""


class _Path(NamedTuple):
    """A path in the form that a kernel takes."""

    names: Array[np.uint8]
    """The UTF-8 of each step, and then of the whole path, end to end."""
    starts: Array[np.int64]
    """Where each of those starts, and where the last ends."""
    steps: int
    lists: int
    """A bit for each step, the first lowest, which is 1 for `[]`."""
    separator: int = _NEWLINE
    """The byte that joins the texts at this path."""


def scan(
    data: bytes | bytearray, text_field: str, id_field: str | None, extra: Sequence[str] = (), separator: str = "\n"
) -> Scanned | None:
    """Scan a block of whole lines. Return None if any line is unusual, or if only some lines have a key.

    A bytearray that ends in `ENDING` is read in place. Any other block is copied first.
    """
    text_steps, id_steps = _steps(text_field, data), _steps(id_field, data)
    if text_field == id_field or None in id_steps or max(len(text_steps), len(id_steps)) > _MOST_STEPS:
        return None
    paths = list(map(parse_path, extra))
    if not isinstance(data, bytearray) or not data.endswith(ENDING):
        data = bytearray().join([data, ENDING])
    source, size = np.frombuffer(data, np.uint8), len(data) - len(ENDING)
    most = size // _SHORTEST_RECORD + 2
    if extra:  # a closer bound, since each record now takes more room
        most = count_newlines(source) + 1
    members = [each for name, steps in zip(extra, paths, strict=True) for each in (name, _first_step(steps))]
    wanted, width = _names(tuple(members)), _COLUMNS + len(members)
    # A text is never longer than its JSON. An integer key takes 9 bytes, which is less than twice its line.
    texts, keys = np.empty(size + 2 * VECTOR, np.uint8), _keys.get(2 * size + 2 * VECTOR)
    records = _numbers.get(width * most)[: width * most].reshape(most, width)
    records[:, _COLUMNS:] = 0
    if len(text_steps) == len(id_steps) == 1:  # the kernel for paths would take 1.2 to 2 times as long
        text, key = (np.frombuffer(_encoded(name), np.uint8) for name in (text_field, id_field))
        count = _scan_lines(source[: size + 1], text, key, wanted, texts, keys, records)
    else:
        text_path, id_path = _path(text_field, text_steps)._replace(separator=ord(separator)), _path(id_field, id_steps)
        count = _scan_nested_lines(source[: size + 1], text_path, id_path, wanted, texts, keys, records)
    if count <= 0:
        return None
    records = records[:count]
    starts = np.concatenate([[0], records[:, _KEY_END]])
    lengths = np.diff(starts)
    if starts[-1] and not 0 < lengths.min() <= lengths.max() <= MAX_KEY_BYTES:
        return None
    found = Keys(starts, keys[: starts[-1]].copy()) if starts[-1] else None
    columns = []
    for index, steps in enumerate(paths):
        whole, first = (records[:, _COLUMNS + 2 * index + each].copy() for each in (0, 1))
        inner = _names(steps[1:])
        # A path into a list gives a list, which is an error that the slow parser reports.
        if (None in steps and first[whole == 0].any()) or not (
            values := read_values(whole, first, inner.names, inner.starts, size)
        ):
            return None
        columns.append(values)
    spans = records[:, _TEXT_START : _TEXT_END + 1].copy()
    return Scanned(found, Texts(texts, spans), records[:, _LINE].copy(), columns)


@kernel
def count_newlines(data: Array[np.uint8]) -> int:
    """Count line breaks, several times as fast as NumPy or `bytes.count`. `data` needs no padding."""
    count, whole = 0, len(data) & -VECTOR
    for start in range(0, whole, VECTOR):
        count += count_bits(bytes_between(address_of(data) + start, _NEWLINE, _NEWLINE))
    for at in range(whole, len(data)):
        count += data[at] == _NEWLINE
    return count


def line_ends(data: np.ndarray) -> np.ndarray:
    """Return the offset after each line break. `data` must be followed by padding."""
    ends = np.empty(len(data) // VECTOR, np.int64)  # enough unless the lines are very short
    if (count := _find_line_ends(data, ends)) > len(ends):
        _find_line_ends(data, ends := np.empty(count, np.int64))
    return ends[:count]


@kernel
def _find_line_ends(data: Array[np.uint8], ends: Out[Array[np.int64]]) -> int:
    """Count the line breaks, and write the offset after each one for which `ends` has room."""
    count = 0
    for start in range(0, len(data), VECTOR):
        found = bytes_between(address_of(data) + start, _NEWLINE, _NEWLINE) & inside(len(data) - start)
        while found:
            if count < len(ends):
                ends[count] = start + lowest_bit(found) + 1
            found &= found - 1  # clears the lowest bit
            count += 1
    return count


def _first_step(steps: Steps) -> str | None:
    return steps[0] if len(steps) > 1 else None


@lru_cache(maxsize=256)
def _names(names: Steps) -> _Path:
    """Pack some names as if they were the steps of a path."""
    encoded = list(map(_encoded, names))
    return _Path(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)]), len(names), 0)


def _encoded(name: str | None) -> bytes:
    return _NO_NAME if name is None else name.encode("utf-8", "surrogatepass")


def _steps(name: str | None, data: bytes | bytearray) -> Steps:
    """Split a path, unless the first line has a field of that exact name. A wrong guess only makes the scan give up."""
    if name is None:
        return ("",)
    steps = parse_path(name)
    return (name,) if len(steps) > 1 and b'"%s"' % _encoded(name) in data[: data.find(b"\n") + 1 or None] else steps


def _path(name: str | None, steps: Steps) -> _Path:
    # A field whose name is the whole path takes precedence, so the kernel watches for that name too.
    names = [*map(_encoded, steps), _encoded(name)] if len(steps) > 1 else [_encoded(name), _NO_NAME]
    lists = sum(1 << index for index, step in enumerate(steps) if step is None)
    return _Path(np.frombuffer(b"".join(names), np.uint8), np.cumsum([0, *map(len, names)]), len(steps), lists)


@subkernel
def _read_key(at: Address, out: Address) -> tuple[Address, Address]:
    """Write a string, or an integer that fits in 64 bits, as `encode_key` would."""
    target = pointer(out, uint8)
    if byte_at(at) == QUOTE:
        target[0] = TEXT_TAG
        return read_string(at, out + 1)
    end = skip_scalar(at)
    if end != skip_digits(at + (byte_at(at) == MINUS)):  # a float, or not a number at all
        return FAILED, out
    fits, value = read_integer(at, end)
    if not fits:
        return FAILED, out
    target[0] = INTEGER_TAG
    for i in range(8):
        target[8 - i] = value >> 8 * i & 255
    target[1] ^= 0x80  # flipping the top bit adds 2^63
    return end, out + 9


@inlined
def _is_step(start: Address, stop: Address, path: _Path, step: int) -> bool:
    return is_named(start, stop, path.names[path.starts[step] : path.starts[step + 1]])


@inlined
def _note_member(start: Address, stop: Address, at: Address, wanted: _Path, record: np.ndarray) -> None:
    """If the name from `start` to `stop` is one of the `wanted`, write the address of its value into `record`."""
    for index in range(wanted.steps):
        if _is_step(start, stop, wanted, index):
            record[_COLUMNS + index] = at


@kernel
def _scan_lines(
    source: Array[np.uint8],
    text_field: Array[np.uint8],
    id_field: Array[np.uint8],
    wanted: _Path,
    texts: Out[Array[np.uint8]],
    keys: Out[Array[np.uint8]],
    records: Out[Matrix[np.int64]],
) -> int:
    """Copy out each line's text and key, and write its row of `records`. Count the records, or return `FAILED`.

    Field names and skipped strings are also copied to the end of `texts`, where the next copy overwrites them. A text
    of null is empty, and blank lines are skipped.
    """
    at, out, key_end, count, line = address_of(source), address_of(texts), address_of(keys), 0, 0
    while at < address_of(source) + len(source):
        at = skip_space(at)
        if byte_at(at) != _NEWLINE:
            text_start, key_start, separator = FAILED, key_end, OPEN_OBJECT
            while byte_at(at) == separator:
                at, name_end = read_name(at + 1, out)
                if at == FAILED:
                    return FAILED
                _note_member(out, name_end, at, wanted, records[count])
                if is_named(out, name_end, text_field):
                    text_start = out
                    at, out = (skip_scalar(at), out) if byte_at(at) == ord("n") else read_string(at, out)
                elif is_named(out, name_end, id_field):
                    at, key_end = _read_key(at, key_start)
                else:
                    at = skip_value(at, out)
                if at == FAILED:
                    return FAILED
                at, separator = skip_space(at), COMMA
            if text_start == FAILED or byte_at(at) != CLOSE_OBJECT or byte_at(skip_space(at + 1)) != _NEWLINE:
                return FAILED
            records[count, _TEXT_START] = text_start - address_of(texts)
            records[count, _TEXT_END] = out - address_of(texts)
            records[count, _KEY_END], records[count, _LINE] = key_end - address_of(keys), line
            at, count = skip_space(at + 1), count + 1
        at, line = at + 1, line + 1
    return count


@inlined
def _read_nested(
    at: Address, out: Address, key_start: Address, text: _Path, key: _Path, wanted: _Path, record: np.ndarray
) -> tuple[Address, Address, Address]:
    """Copy out one record's texts, joined, and its key, as `fields.value_at` finds them. Return the three ends.

    Only lists and objects that lie on one of the paths are entered. The value at `at` is nested `depth` steps deep. The
    first `text_depth` of those steps follow the text's path, and the first `key_depth` follow the key's path.

    The other variables have a bit for each depth. `entered` marks the depths at which an object on the text's path was
    opened, and `found` those at which some object had the path's next name. If they differ, the text is missing.
    `text_seen` and `key_seen` mark the open objects that have had that name, so that the scan fails if it is repeated.
    """
    failure = FAILED, out, key_start
    key_end, pieces = key_start, 0
    depth = text_depth = key_depth = entered = found = text_seen = key_seen = 0
    while True:
        first, bit = byte_at(at), 1 << depth
        for_text, for_key = text_depth == depth, key_depth == depth
        in_place_of_list = first == QUOTE and text.lists & bit != 0 and text.lists & (bit - 1) != 0
        opened = False
        if for_text and not for_key and first == ord("n"):
            at = skip_scalar(at)
        elif for_text and (depth == text.steps or in_place_of_list):
            if for_key:
                return failure
            pointer(out, uint8)[0] = text.separator
            at, out = read_string(at, out + (pieces > 0))
            pieces += 1
        elif for_key and depth == key.steps:
            if for_text:
                return failure
            at, key_end = _read_key(at, key_start)
        elif for_text or for_key:
            is_list = for_text and text.lists & bit != 0
            if first != (_OPEN_LIST if is_list else OPEN_OBJECT) or (is_list and for_key):
                return failure
            entered |= bit if for_text and not is_list else 0
            text_seen, key_seen = text_seen & ~bit, key_seen & ~bit
            at = skip_space(at + 1)
            opened = byte_at(at) != (_CLOSE_LIST if is_list else CLOSE_OBJECT)
            at += 0 if opened else 1
        else:
            at = skip_value(at, out)
        if at == FAILED:
            return failure

        # After a value, leave each list or object that ends here, up to a comma.
        while not opened:
            if depth == 0:
                return (at, out, key_end) if entered == found else failure
            depth -= 1
            text_depth, key_depth = min(text_depth, depth), min(key_depth, depth)
            at = skip_space(at)
            opened = byte_at(at) == COMMA
            is_list = text_depth == depth and text.lists >> depth & 1 != 0
            if not opened and byte_at(at) != (_CLOSE_LIST if is_list else CLOSE_OBJECT):
                return failure
            at += 1

        # Step into the next element or member.
        bit = 1 << depth
        if text_depth == depth and text.lists & bit != 0:
            at, text_depth = skip_space(at), depth + 1
        else:
            at, end = read_name(at, out)
            if at == FAILED:
                return failure
            if depth == 0:
                _note_member(out, end, at, wanted, record)
            if depth == 0 and (_is_step(out, end, text, text.steps) or _is_step(out, end, key, key.steps)):
                return failure
            if text_depth == depth and _is_step(out, end, text, depth):
                if text_seen & bit:
                    return failure
                text_depth, text_seen, found = depth + 1, text_seen | bit, found | bit
            if key_depth == depth and _is_step(out, end, key, depth):
                if key_seen & bit:
                    return failure
                key_depth, key_seen = depth + 1, key_seen | bit
        depth += 1


@kernel
def _scan_nested_lines(
    source: Array[np.uint8],
    text: _Path,
    key: _Path,
    wanted: _Path,
    texts: Out[Array[np.uint8]],
    keys: Out[Array[np.uint8]],
    records: Out[Matrix[np.int64]],
) -> int:
    """Scan as `_scan_lines` does, but take the text and the key from paths into nested objects."""
    at, out, key_end, count, line = address_of(source), address_of(texts), address_of(keys), 0, 0
    while at < address_of(source) + len(source):
        at = skip_space(at)
        if byte_at(at) != _NEWLINE:
            text_start = out
            at, out, key_end = _read_nested(at, out, key_end, text, key, wanted, records[count])
            if at == FAILED or byte_at(skip_space(at)) != _NEWLINE:
                return FAILED
            records[count, _TEXT_START] = text_start - address_of(texts)
            records[count, _TEXT_END] = out - address_of(texts)
            records[count, _KEY_END], records[count, _LINE] = key_end - address_of(keys), line
            at, count = skip_space(at), count + 1
        at, line = at + 1, line + 1
    return count
