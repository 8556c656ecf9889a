"""A compiled reader for the usual JSON Lines: it copies out each line's key and text, and holds no GIL.

It accepts only strictly valid lines that have those two fields, and reads them as a JSON library does. On
anything else it gives up on the block, and the library reads that, and words the errors.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint8

from lshindex.batches.keys import INTEGER_TAG, MAX_KEY_BYTES, TEXT_TAG, Keys
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import BLOCK, address_of, pointer
from lshindex.compiled.records import Address
from lshindex.compiled.scratch import Scratch
from lshindex.files.formats.json_values import (
    CLOSE_OBJECT,
    COMMA,
    FAILED,
    MINUS,
    OPEN_OBJECT,
    QUOTE,
    ZERO,
    byte_at,
    read_name,
    read_string,
    skip_digits,
    skip_scalar,
    skip_space,
    skip_value,
)
from lshindex.ingest.texts import Texts

_NEWLINE = ord("\n")
_SHORTEST_RECORD = len(b'{"":0}')
"""No line with a field has fewer bytes."""
_MOST_DIGITS = 18
"""Any integer of this many digits fits in an int64."""
_COLUMNS = 4
_TEXT_START, _TEXT_END, _KEY_END, _LINE = range(_COLUMNS)
"""The numbers that are written for each record. The first three are offsets into the copied texts and keys."""

_input = Scratch(np.uint8)
_keys = Scratch(np.uint8)
_numbers = Scratch(np.int64)


class Scanned(NamedTuple):
    keys: Keys | None
    """None if no line has the id field."""
    texts: Texts
    lines: np.ndarray
    """The line of each record, counted from 0."""


def scan(data: bytes, text_field: str, id_field: str) -> Scanned | None:
    """Read a block of whole lines. Return None if any line is not of the usual kind, or only some have a key."""
    size, most = len(data), len(data) // _SHORTEST_RECORD + 2
    source = _input.get(size + 1 + 2 * BLOCK)
    source[:size] = np.frombuffer(data, np.uint8)
    source[size] = _NEWLINE
    # A text is never longer than its JSON. An integer key takes 9 bytes, which is less than twice its line.
    texts, keys = np.empty(size + 2 * BLOCK, np.uint8), _keys.get(2 * size + 2 * BLOCK)
    records = _numbers.get(_COLUMNS * most)[: _COLUMNS * most].reshape(most, _COLUMNS)
    text, key = (np.frombuffer(name.encode("utf-8", "surrogatepass"), np.uint8) for name in (text_field, id_field))
    count = _scan_lines(source[: size + 1], text, key, texts, keys, records)
    if count <= 0 or text_field == id_field:
        return None
    records = records[:count]
    starts = np.concatenate([[0], records[:, _KEY_END]])
    lengths = np.diff(starts)
    if starts[-1] and not 0 < lengths.min() <= lengths.max() <= MAX_KEY_BYTES:
        return None
    found = Keys(starts, keys[: starts[-1]].copy()) if starts[-1] else None
    return Scanned(found, Texts(texts, records[:, _TEXT_START : _TEXT_END + 1].copy()), records[:, _LINE].copy())


@subkernel
def _read_key(at: Address, out: Address) -> tuple[Address, Address]:
    """Write a string, or an integer of up to `_MOST_DIGITS` digits, as `encode_key` would."""
    target = pointer(out, uint8)
    if byte_at(at) == QUOTE:
        target[0] = TEXT_TAG
        return read_string(at, out + 1)
    first, value = at + (byte_at(at) == MINUS), 0
    end = skip_digits(first)
    if not first < end <= first + _MOST_DIGITS or skip_scalar(at) != end or (first > at and byte_at(first) == ZERO):
        return FAILED, out
    for i in range(end - first):
        value = 10 * value + byte_at(first + i) - ZERO
    target[0] = INTEGER_TAG
    for i in range(8):
        target[8 - i] = (-value if first > at else value) >> 8 * i & 255
    target[1] ^= 0x80  # to flip the top bit is to add 2^63
    return end, out + 9


@inlined
def _is_named(start: Address, stop: Address, name: np.ndarray) -> bool:
    same = stop - start == len(name)
    for i in range(len(name) if same else 0):
        same &= byte_at(start + i) == name[i]
    return same


@kernel
def _scan_lines(
    source: np.ndarray,
    text_field: np.ndarray,
    id_field: np.ndarray,
    texts: np.ndarray,
    keys: np.ndarray,
    records: np.ndarray,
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
                if _is_named(out, name_end, text_field):
                    text_start = out
                    at, out = (skip_scalar(at), out) if byte_at(at) == ord("n") else read_string(at, out)
                elif _is_named(out, name_end, id_field):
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
