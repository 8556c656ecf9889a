"""The kernels that read or skip one JSON value, for `jsonl_scan`.

Each takes `at`, the address of the next byte to read, and returns the address after what it read. It returns `FAILED`
if the JSON is not strictly valid, or is unusual. A kernel that copies also takes `out`, the address to write to, and
returns where its writing ended. None is told where the input ends: the input must end in a line break, which stops
every loop here, followed by padding for vector reads. The output needs one vector of padding too.

`read_values`, in the second half, reads extra fields. It starts from the addresses that the scanner noted.
"""

from typing import cast

import numpy as np
import orjson
from numpy import uint8

from lshindex.batches.values import Kind, Values, with_hashes
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import VECTOR, address_of, bytes_between, copy_bytes, int64, lowest_bit, pointer
from lshindex.compiled.types import Address, Array, Out
from lshindex.ingest.unicode import decode

FAILED = cast(Address, -1)

QUOTE, COMMA, MINUS, ZERO, OPEN_OBJECT, CLOSE_OBJECT = b'",-0{}'
_BACKSLASH, _COLON, _OPEN_ARRAY, _SPACE, _TAB, _RETURN = b"\\:[ \t\r"
_TO_CLOSER = CLOSE_OBJECT - OPEN_OBJECT
"""Both closing brackets come this far after their opening ones in ASCII."""
_LAST_CONTROL = 0x1F
_SMALL_LETTER_BIT = ord("a") - ord("A")
_NULL_WORD, _TRUE_WORD, _FALS_WORD = (int.from_bytes(word, "little") for word in (b"null", b"true", b"fals"))
_ESCAPES = np.zeros(256, np.uint8)
"""For each byte that may follow a backslash, other than u, the byte that the two stand for."""
_ESCAPES[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')

_MAX_DEPTH = 60
"""Each open bracket takes one bit of an int64."""
_LONG_NUMBER = 100
"""A number with a part of this many digits is left to the JSON library, which may have a limit of its own."""
_HIGH_SURROGATES, _LOW_SURROGATES, _AFTER_SURROGATES = 0xD800, 0xDC00, 0xE000
_LEAST_CODES = (0x80, 0x800, 0x10000)
"""The least code point that takes 2, 3 and 4 bytes of UTF-8."""
_BEYOND_UNICODE = 0xF490
"""The first two bytes of what would be the UTF-8 of U+110000."""


@inlined
def byte_at(at: Address) -> int:
    return int64(pointer(at, uint8)[0])


@inlined
def skip_space(at: Address) -> Address:
    while byte_at(at) == _SPACE or byte_at(at) == _TAB or byte_at(at) == _RETURN:
        at += 1
    return at


@inlined
def skip_digits(at: Address) -> Address:
    while 0 <= byte_at(at) - ZERO <= 9:
        at += 1
    return at


@inlined
def is_named(start: Address, stop: Address, name: np.ndarray) -> bool:
    same = stop - start == len(name)
    for i in range(len(name) if same else 0):
        same &= byte_at(start + i) == name[i]
    return same


@subkernel
def _is_utf8(start: Address, stop: Address) -> bool:
    """Tell whether the bytes are strict UTF-8, with no truncated or overlong character and no surrogate."""
    at = start
    while at < stop:
        high = bytes_between(at, 0x80, 0xFF)
        at += lowest_bit(high)  # skips ASCII, up to a whole vector
        while at < stop and byte_at(at) >= 0x80:
            code, size = decode(at)
            for i in range(1, size):
                if byte_at(at + i) & 0xC0 != 0x80:
                    return False
            if size == 1 or code < _LEAST_CODES[size - 2] or _HIGH_SURROGATES <= code < _AFTER_SURROGATES:
                return False
            if byte_at(at) << 8 | byte_at(at + 1) >= _BEYOND_UNICODE:
                return False
            at += size
    return True


@subkernel
def _hex_escape(at: Address) -> int:
    """Return the number in \\uXXXX, or a negative number. A bad digit counts as -1, which sets the sign bit."""
    code = 0 if byte_at(at) == _BACKSLASH and byte_at(at + 1) == ord("u") else -1
    for i in range(2, 6):
        digit, letter = byte_at(at + i) - ZERO, (byte_at(at + i) | _SMALL_LETTER_BIT) - ord("a")
        code = code << 4 | (digit if 0 <= digit <= 9 else letter + 10 if 0 <= letter <= 5 else -1)
    return code


@subkernel
def _unescape_unicode(at: Address, out: Address) -> tuple[Address, Address]:
    """Write the UTF-8 of a \\uXXXX, or of two that are a surrogate pair. A lone surrogate is written as it is."""
    code, length = _hex_escape(at), 6
    if code < 0:
        return FAILED, out
    if _HIGH_SURROGATES <= code < _LOW_SURROGATES and _LOW_SURROGATES <= _hex_escape(at + 6) < _AFTER_SURROGATES:
        # Each half of the pair carries ten bits.
        code, length = 0x10000 + ((code & 1023) << 10 | _hex_escape(at + 6) & 1023), 12
    # The first byte says how many more follow, and each of those carries six bits.
    extra = int64(code >= _LEAST_CODES[0]) + (code >= _LEAST_CODES[1]) + (code >= _LEAST_CODES[2])
    target = pointer(out, uint8)
    target[0] = (0, 0xC0, 0xE0, 0xF0)[extra] | code >> 6 * extra
    for i in range(extra):
        target[extra - i] = 0x80 | code >> 6 * i & 63
    return at + length, out + extra + 1


@subkernel
def read_string(at: Address, out: Address) -> tuple[Address, Address]:
    """Copy out the string whose opening quote is at `at`, without its quotes and escapes.

    `special` has a bit for each quote, backslash and control character of a vector. The plain bytes before each are
    copied as a whole vector, whose surplus is then overwritten. UTF-8 is checked only if some byte was not ASCII.
    """
    if byte_at(at) != QUOTE:
        return FAILED, out
    start = at = at + 1
    high = 0
    while True:
        block = at
        high |= bytes_between(block, 0x80, 0xFF)
        special = bytes_between(block, QUOTE, QUOTE) | bytes_between(block, _BACKSLASH, _BACKSLASH)
        special |= bytes_between(block, 0, _LAST_CONTROL)
        while special:
            found = block + lowest_bit(special)
            copy_bytes(out, at, VECTOR)
            out += found - at
            if byte_at(found) != _BACKSLASH:
                closed = byte_at(found) == QUOTE and (high == 0 or _is_utf8(start, found))
                return found + 1 if closed else FAILED, out
            plain = _ESCAPES[byte_at(found + 1)]
            if plain:
                pointer(out, uint8)[0] = plain
                at, out = found + 2, out + 1
                special &= ~(3 << (found - block))  # clears the escape's two bytes
            else:
                at, out = _unescape_unicode(found, out)
                if at == FAILED:
                    return FAILED, out
                special &= -1 << (at - block) if at - block < VECTOR else 0  # clears all before `at`
        if at < block + VECTOR:
            copy_bytes(out, at, VECTOR)
            out += block + VECTOR - at
            at = block + VECTOR


@subkernel
def skip_scalar(at: Address) -> Address:
    """Return the end of a number, or of true, false or null."""
    word = byte_at(at) | byte_at(at + 1) << 8 | byte_at(at + 2) << 16 | byte_at(at + 3) << 24
    if word in (_NULL_WORD, _TRUE_WORD):
        return at + 4
    if word == _FALS_WORD:
        return at + 5 if byte_at(at + 4) == ord("e") else FAILED
    start = at + (byte_at(at) == MINUS)
    at = start + 1 if byte_at(start) == ZERO else skip_digits(start)
    if at > start and byte_at(at) == ord("."):
        start, at = at + 1, skip_digits(at + 1)
    if at > start and byte_at(at) | _SMALL_LETTER_BIT == ord("e"):
        start = at + 1 + (byte_at(at + 1) == MINUS or byte_at(at + 1) == ord("+"))
        at = skip_digits(start)
    return at if start < at < start + _LONG_NUMBER else FAILED


@subkernel
def read_name(at: Address, out: Address) -> tuple[Address, Address]:
    """Copy out a member's name. Return where its value starts, and the end of the copy."""
    at, out = read_string(skip_space(at), out)
    if at == FAILED or byte_at(skip_space(at)) != _COLON:
        return FAILED, out
    return skip_space(skip_space(at) + 1), out


@subkernel
def skip_value(at: Address, work: Address) -> Address:
    """Return the end of any value. Its strings are checked by copying them to `work`.

    Each pass of the loop opens a bracket, or else reads a simple value, the brackets that close after it, and a comma.
    `objects` is the stack of open brackets: a bit for each, innermost lowest, which is 1 for an object.
    """
    depth = objects = 0
    while at != FAILED and depth < _MAX_DEPTH:
        at = skip_space(at)
        if byte_at(at) == OPEN_OBJECT or byte_at(at) == _OPEN_ARRAY:
            opener, at = byte_at(at), skip_space(at + 1)
            if byte_at(at) != opener + _TO_CLOSER:
                depth, objects = depth + 1, objects << 1 | (opener == OPEN_OBJECT)
                at = read_name(at, work)[0] if objects & 1 else at
                continue
            at += 1
        else:
            at = read_string(at, work)[0] if byte_at(at) == QUOTE else skip_scalar(at)
        while at != FAILED and depth:
            if byte_at(skip_space(at)) != (OPEN_OBJECT if objects & 1 else _OPEN_ARRAY) + _TO_CLOSER:
                break
            at, depth, objects = skip_space(at) + 1, depth - 1, objects >> 1
        if at == FAILED or depth == 0:
            return at
        if byte_at(skip_space(at)) != COMMA:
            break
        at = read_name(skip_space(at) + 1, work)[0] if objects & 1 else skip_space(at) + 1
    return FAILED


_ABSENT, _NULL, _BOOLEAN, _INTEGER = map(int, (Kind.ABSENT, Kind.NULL, Kind.BOOLEAN, Kind.INTEGER))
_FLOAT, _TEXT = int(Kind.FLOAT), int(Kind.TEXT)
_NOWHERE = cast(Address, 0)
_LEAST_INTEGER = -(1 << 63)


def read_values(
    whole: np.ndarray, first: np.ndarray, names: np.ndarray, name_starts: np.ndarray, size: int
) -> Values | None:
    """Read one field of each record in a block of `size` bytes, or return None if any has a list or an object there.

    For each record, `whole` has the address of the member whose name is the whole path, and `first` has the address of
    the path's first step. Each is 0 if there is none. The names of the remaining steps are concatenated in `names`.
    """
    count = len(whole)
    kinds, numbers, starts = np.empty(count, np.uint8), np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    texts, floats = np.empty(size + 2 * VECTOR, np.uint8), np.empty(size + 1, np.uint8)
    length = _read_values(whole, first, names, name_starts, kinds, numbers, starts, texts, floats)
    if length == FAILED:
        return None
    if length:
        try:
            parsed = orjson.loads(b"[%s]" % floats[: length - 1].tobytes())
        except orjson.JSONDecodeError:  # too large for a float
            return None
        numbers[kinds == _FLOAT] = np.array(parsed, np.float64).view(np.int64)
    return with_hashes(kinds, numbers, starts, texts[: starts[-1]].copy())


@subkernel
def _member(at: Address, name: np.ndarray, work: Address) -> Address:
    """Return the address of the last member called `name` in the object at `at`, or 0. For null, return `at`."""
    if byte_at(at) != OPEN_OBJECT:
        return at if byte_at(at) == ord("n") else _NOWHERE
    found, more = _NOWHERE, byte_at(skip_space(at + 1)) == QUOTE
    while more:
        at, end = read_name(at + 1, work)
        found = at if is_named(work, end, name) else found
        at = skip_value(at, work)
        if at == FAILED:
            return FAILED
        at = skip_space(at)
        more = byte_at(at) == COMMA
    return found


@subkernel
def read_integer(at: Address, end: Address) -> tuple[bool, int]:
    """Return whether an integer fits in 64 bits, and its value. It is accumulated as a negative, so -2^63 fits."""
    negative, below = byte_at(at) == MINUS, 0
    for i in range(1 if negative else 0, end - at):
        digit = byte_at(at + i) - ZERO
        if below < (_LEAST_INTEGER + digit + 9) // 10:
            return False, 0
        below = 10 * below - digit
    return negative or below != _LEAST_INTEGER, below if negative else -below


@subkernel
def _follow(at: Address, names: np.ndarray, name_starts: np.ndarray, work: Address) -> Address:
    for step in range(len(name_starts) - 1):
        if at > _NOWHERE:
            at = _member(at, names[name_starts[step] : name_starts[step + 1]], work)
    return at


@subkernel
def _read_scalar(at: Address, texts: Address, floats: Address) -> tuple[int, int, Address, Address]:
    """Return a value's kind and number, and the new ends of the texts and of the floats."""
    mark = byte_at(at)
    if mark == QUOTE:
        return _TEXT, 0, read_string(at, texts)[1], floats
    if mark == ord("n"):
        return _NULL, 0, texts, floats
    if mark == ord("t") or mark == ord("f"):
        return _BOOLEAN, 1 if mark == ord("t") else 0, texts, floats
    end = skip_scalar(at)
    length = end - at
    if end != skip_digits(at + (mark == MINUS)):
        copy_bytes(floats, at, length)
        pointer(floats, uint8)[length] = COMMA
        return _FLOAT, 0, texts, floats + length + 1
    fits, number = read_integer(at, end)
    if fits:
        return _INTEGER, number, texts, floats
    copy_bytes(texts, at, length)
    return _TEXT, 0, texts + length, floats


@kernel
def _read_values(
    whole: Array[np.int64],
    first: Array[np.int64],
    names: Array[np.uint8],
    name_starts: Array[np.int64],
    kinds: Out[Array[np.uint8]],
    numbers: Out[Array[np.int64]],
    starts: Out[Array[np.int64]],
    texts: Out[Array[np.uint8]],
    floats: Out[Array[np.uint8]],
) -> int:
    """Write each record's value, from JSON that is known to be valid. Count the bytes in `floats`, or return `FAILED`.

    Floats are copied there as they are written, each before a comma, for a library to round. An integer past 64 bits
    becomes a text.
    """
    out, float_end = address_of(texts), address_of(floats)
    for row in range(len(kinds)):
        at = whole[row] if whole[row] else _follow(first[row], names, name_starts, out)
        if at == FAILED:
            return FAILED
        if at == _NOWHERE:
            kinds[row] = _ABSENT
        elif byte_at(at) == OPEN_OBJECT or byte_at(at) == _OPEN_ARRAY:
            return FAILED
        else:
            kinds[row], numbers[row], out, float_end = _read_scalar(at, out, float_end)
        starts[row + 1] = out - address_of(texts)
    return float_end - address_of(floats)
