"""The part of the compiled JSON Lines reader that reads further fields.

While it checks a line, the scanner notes where the value of each wanted member starts. This reads on from there.
"""

from typing import cast

import numpy as np
import orjson
from numpy import uint8

from lshindex.batches.values import Kind, Values, with_hashes
from lshindex.compiled.jit import kernel, subkernel
from lshindex.compiled.machine import BLOCK, address_of, pointer
from lshindex.compiled.records import Address
from lshindex.files.formats.json_values import (
    COMMA,
    FAILED,
    MINUS,
    OPEN_OBJECT,
    QUOTE,
    ZERO,
    byte_at,
    is_named,
    read_name,
    read_string,
    skip_digits,
    skip_scalar,
    skip_space,
    skip_value,
)

_ABSENT, _NULL, _BOOLEAN, _INTEGER = map(int, (Kind.ABSENT, Kind.NULL, Kind.BOOLEAN, Kind.INTEGER))
_FLOAT, _TEXT = int(Kind.FLOAT), int(Kind.TEXT)
_OPEN_LIST = ord("[")
_NOWHERE = cast(Address, 0)
_LEAST_INTEGER = -(1 << 63)


def read_values(
    whole: np.ndarray, first: np.ndarray, names: np.ndarray, name_starts: np.ndarray, size: int
) -> Values | None:
    """Read one field of each record in a block of `size` bytes, or return None if any has a list or an object there.

    `whole` has the address of the member that is called as the whole path is, and `first` that of the path's first
    step, or else 0. The further steps lie end to end in `names`.
    """
    count = len(whole)
    kinds, numbers, starts = np.empty(count, np.uint8), np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    texts, floats = np.empty(size + 2 * BLOCK, np.uint8), np.empty(size + 1, np.uint8)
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
    """The address of the last value with a name in the object at `at`, or 0. A null leads to itself."""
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
def _integer(at: Address, end: Address) -> tuple[bool, int]:
    """Whether an integer fits in 64 bits, and if so its value. It is gathered below zero, where there is more room."""
    negative, below = byte_at(at) == MINUS, 0
    for i in range(1 if negative else 0, end - at):
        digit = byte_at(at + i) - ZERO
        if below < (_LEAST_INTEGER + digit + 9) // 10:
            return False, 0
        below = 10 * below - digit
    return negative or below != _LEAST_INTEGER, below if negative else -below


@subkernel
def _copy(at: Address, end: Address, out: Address) -> Address:
    for i in range(end - at):
        pointer(out, uint8)[i] = byte_at(at + i)
    return out + (end - at)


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
    if end != skip_digits(at + (mark == MINUS)):
        pointer(_copy(at, end, floats), uint8)[0] = COMMA
        return _FLOAT, 0, texts, floats + (end - at + 1)
    fits, number = _integer(at, end)
    return (_INTEGER, number, texts, floats) if fits else (_TEXT, 0, _copy(at, end, texts), floats)


@kernel
def _read_values(
    whole: np.ndarray,
    first: np.ndarray,
    names: np.ndarray,
    name_starts: np.ndarray,
    kinds: np.ndarray,
    numbers: np.ndarray,
    starts: np.ndarray,
    texts: np.ndarray,
    floats: np.ndarray,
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
        elif byte_at(at) == OPEN_OBJECT or byte_at(at) == _OPEN_LIST:
            return FAILED
        else:
            kinds[row], numbers[row], out, float_end = _read_scalar(at, out, float_end)
        starts[row + 1] = out - address_of(texts)
    return float_end - address_of(floats)
