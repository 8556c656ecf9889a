"""A compiled reader for the usual JSON Lines: it copies out each line's key and text, and holds no GIL.

It accepts only strictly valid lines that have those two fields, and reads them as a JSON library does. On
anything else it gives up on the block, and the library reads that, and words the errors.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy import uint8

from lshindex.batches.keys import INTEGER_TAG, MAX_KEY_BYTES, TEXT_TAG, Keys
from lshindex.compiled import machine
from lshindex.compiled.jit import inlined, kernel, primitive, subkernel
from lshindex.compiled.machine import BLOCK, address_of, bytes_between, int64, lowest_bit, pointer
from lshindex.compiled.scratch import Scratch
from lshindex.ingest.texts import Texts
from lshindex.ingest.unicode import decode

_FAILED = -1
_MAX_DEPTH = 60
_QUOTE, _BACKSLASH, _NEWLINE, _COMMA, _COLON, _MINUS, _ZERO = b'"\\\n,:-0'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY = b"{}["
_NULL, _TRUE, _FALS = (int.from_bytes(word, "little") for word in (b"null", b"true", b"fals"))
_ESCAPES = np.zeros(256, np.uint8)
_ESCAPES[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')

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
    """Read whole lines, or return None."""
    size, most = len(data), len(data) // 6 + 2
    source = _input.get(size + 1 + 2 * BLOCK)
    source[:size] = np.frombuffer(data, np.uint8)
    source[size] = _NEWLINE
    texts, keys = np.empty(size + 2 * BLOCK, np.uint8), _keys.get(2 * size + 2 * BLOCK)
    records = _numbers.get(4 * most)[: 4 * most].reshape(most, 4)
    text, key = (np.frombuffer(name.encode("utf-8", "surrogatepass"), np.uint8) for name in (text_field, id_field))
    count = _scan_lines(source[: size + 1], text, key, texts, keys, records)
    if count <= 0 or text_field == id_field:
        return None
    records = records[:count]
    starts = np.concatenate([[0], records[:, 2]])
    lengths = np.diff(starts)
    if starts[-1] and not 0 < lengths.min() <= lengths.max() <= MAX_KEY_BYTES:
        return None
    found = Keys(starts, keys[: starts[-1]].copy()) if starts[-1] else None
    return Scanned(found, Texts(texts, records[:, :2].copy()), records[:, 3].copy())


@primitive
def _copy_block(_: Any, target: Any, source: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        machine.store(builder, args[0], machine.load(builder, args[1]))
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), build


@inlined
def _byte(at: int) -> int:
    return int64(pointer(at, uint8)[0])


@inlined
def _skip_space(at: int) -> int:
    while _byte(at) == 32 or _byte(at) == 9 or _byte(at) == 13:
        at += 1
    return at


@inlined
def _skip_digits(at: int) -> int:
    while 0 <= _byte(at) - _ZERO <= 9:
        at += 1
    return at


@subkernel
def _is_utf8(start: int, stop: int) -> bool:
    at = start
    while at < stop:
        high = bytes_between(at, 0x80, 0xFF)
        at += lowest_bit(high)
        while at < stop and _byte(at) >= 0x80:
            code, size = decode(at)
            for i in range(1, size):
                if _byte(at + i) & 0xC0 != 0x80:
                    return False
            if size == 1 or code < (0x80, 0x800, 0x10000)[size - 2] or 0xD800 <= code < 0xE000:
                return False
            if _byte(at) << 8 | _byte(at + 1) >= 0xF490:
                return False
            at += size
    return True


@subkernel
def _hex_escape(at: int) -> int:
    """The number in \\uXXXX, or a negative one."""
    code = 0 if _byte(at) == _BACKSLASH and _byte(at + 1) == ord("u") else _FAILED
    for i in range(2, 6):
        digit, letter = _byte(at + i) - _ZERO, (_byte(at + i) | 32) - ord("a")
        code = code << 4 | (digit if 0 <= digit <= 9 else letter + 10 if 0 <= letter <= 5 else _FAILED)
    return code


@subkernel
def _unescape_unicode(at: int, out: int) -> tuple[int, int]:
    code, length = _hex_escape(at), 6
    if code < 0:
        return _FAILED, out
    if 0xD800 <= code < 0xDC00 and 0xDC00 <= _hex_escape(at + 6) < 0xE000:
        code, length = 0x10000 + ((code & 1023) << 10 | _hex_escape(at + 6) & 1023), 12
    extra = int64(code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    target = pointer(out, uint8)
    target[0] = (0, 0xC0, 0xE0, 0xF0)[extra] | code >> 6 * extra
    for i in range(extra):
        target[extra - i] = 0x80 | code >> 6 * i & 63
    return at + length, out + extra + 1


@subkernel
def _read_string(at: int, out: int) -> tuple[int, int]:
    """Copy out the string whose opening quote is at `at`. Return the ends of both."""
    if _byte(at) != _QUOTE:
        return _FAILED, out
    start = at = at + 1
    high = 0
    while True:
        block = at
        high |= bytes_between(block, 0x80, 0xFF)
        special = bytes_between(block, 0, 31) | bytes_between(block, 34, 34) | bytes_between(block, 92, 92)
        while special:
            found = block + lowest_bit(special)
            _copy_block(out, at)
            out += found - at
            if _byte(found) != _BACKSLASH:
                closed = _byte(found) == _QUOTE and (high == 0 or _is_utf8(start, found))
                return found + 1 if closed else _FAILED, out
            plain = _ESCAPES[_byte(found + 1)]
            if plain:
                pointer(out, uint8)[0] = plain
                at, out = found + 2, out + 1
                special &= ~(3 << (found - block))
            else:
                at, out = _unescape_unicode(found, out)
                if at == _FAILED:
                    return _FAILED, out
                special &= -1 << (at - block) if at - block < BLOCK else 0
        if at < block + BLOCK:
            _copy_block(out, at)
            out += block + BLOCK - at
            at = block + BLOCK


@subkernel
def _skip_scalar(at: int) -> int:
    """The end of a number, or of true, false or null."""
    word = _byte(at) | _byte(at + 1) << 8 | _byte(at + 2) << 16 | _byte(at + 3) << 24
    if word in (_NULL, _TRUE):
        return at + 4
    if word == _FALS:
        return at + 5 if _byte(at + 4) == ord("e") else _FAILED
    start = at + (_byte(at) == _MINUS)
    at = start + 1 if _byte(start) == _ZERO else _skip_digits(start)
    if at > start and _byte(at) == ord("."):
        start, at = at + 1, _skip_digits(at + 1)
    if at > start and _byte(at) | 32 == ord("e"):
        start = at + 1 + (_byte(at + 1) == _MINUS or _byte(at + 1) == ord("+"))
        at = _skip_digits(start)
    return at if start < at < start + 100 else _FAILED


@subkernel
def _read_name(at: int, out: int) -> tuple[int, int]:
    """Copy out a member's name. Return where its value starts, and the end of the copy."""
    at, out = _read_string(_skip_space(at), out)
    if at == _FAILED or _byte(_skip_space(at)) != _COLON:
        return _FAILED, out
    return _skip_space(_skip_space(at) + 1), out


@subkernel
def _skip_value(at: int, spare: int) -> int:
    """The end of any value. `objects` has a bit for each level that is open, set for an object."""
    depth = objects = 0
    while at != _FAILED and depth < _MAX_DEPTH:
        at = _skip_space(at)
        if _byte(at) == _OPEN_OBJECT or _byte(at) == _OPEN_ARRAY:
            opener, at = _byte(at), _skip_space(at + 1)
            if _byte(at) != opener + 2:
                depth, objects = depth + 1, objects << 1 | (opener == _OPEN_OBJECT)
                at = _read_name(at, spare)[0] if objects & 1 else at
                continue
            at += 1
        else:
            at = _read_string(at, spare)[0] if _byte(at) == _QUOTE else _skip_scalar(at)
        while at != _FAILED and depth and _byte(_skip_space(at)) == (_OPEN_OBJECT if objects & 1 else _OPEN_ARRAY) + 2:
            at, depth, objects = _skip_space(at) + 1, depth - 1, objects >> 1
        if at == _FAILED or depth == 0:
            return at
        if _byte(_skip_space(at)) != _COMMA:
            break
        at = _read_name(_skip_space(at) + 1, spare)[0] if objects & 1 else _skip_space(at) + 1
    return _FAILED


@subkernel
def _read_key(at: int, out: int) -> tuple[int, int]:
    """Write a string, or an integer of up to 18 digits, as `encode_key` would."""
    target = pointer(out, uint8)
    if _byte(at) == _QUOTE:
        target[0] = TEXT_TAG
        return _read_string(at, out + 1)
    first, value = at + (_byte(at) == _MINUS), 0
    end = _skip_digits(first)
    if not first < end <= first + 18 or _skip_scalar(at) != end or (first > at and _byte(first) == _ZERO):
        return _FAILED, out
    for digit in range(first, end):
        value = 10 * value + _byte(digit) - _ZERO
    target[0] = INTEGER_TAG
    for i in range(8):
        target[8 - i] = (-value if first > at else value) >> 8 * i & 255
    target[1] ^= 0x80
    return end, out + 9


@inlined
def _is_named(start: int, stop: int, name: np.ndarray) -> bool:
    same = stop - start == len(name)
    for i in range(len(name) if same else 0):
        same &= _byte(start + i) == name[i]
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
    """Write each record's text span, the end of its key, and its line. Every loop stops at a line break."""
    at, out, key_end, count, line = address_of(source), address_of(texts), address_of(keys), 0, 0
    while at < address_of(source) + len(source):
        at = _skip_space(at)
        if _byte(at) != _NEWLINE:
            text_start, key_start, separator = _FAILED, key_end, _OPEN_OBJECT
            while _byte(at) == separator:
                at, name_end = _read_name(at + 1, out)
                if at == _FAILED:
                    return _FAILED
                if _is_named(out, name_end, text_field):
                    text_start = out
                    at, out = (_skip_scalar(at), out) if _byte(at) == ord("n") else _read_string(at, out)
                elif _is_named(out, name_end, id_field):
                    at, key_end = _read_key(at, key_start)
                else:
                    at = _skip_value(at, out)
                if at == _FAILED:
                    return _FAILED
                at, separator = _skip_space(at), _COMMA
            if text_start == _FAILED or _byte(at) != _CLOSE_OBJECT or _byte(_skip_space(at + 1)) != _NEWLINE:
                return _FAILED
            records[count, 0], records[count, 1] = text_start - address_of(texts), out - address_of(texts)
            records[count, 2], records[count, 3] = key_end - address_of(keys), line
            at, count = _skip_space(at + 1), count + 1
        at, line = at + 1, line + 1
    return count
