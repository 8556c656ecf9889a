"""The JSON Lines scanner's own source, run by Python in place of numba.

Compiled code shows a fuzzer no coverage, and has no bounds checks. This copy has both, since the primitives that
touch memory are replaced. An address is a buffer's number, times 2^32, plus an offset.
"""

import functools
from types import FunctionType
from typing import Any

import numpy as np

from lshindex.compiled.machine import VECTOR
from lshindex.files.formats import json_values, jsonl_scan
from lshindex.ingest import unicode

_MODULES = (json_values.__name__, jsonl_scan.__name__)
_buffers: dict[int, memoryview] = {}


def _memory(address: int, length: int) -> memoryview:
    number, offset = divmod(address, 1 << 32)
    assert offset + length <= len(_buffers[number]), "the scanner left its buffer"
    return _buffers[number][offset : offset + length]


def _address_of(array: np.ndarray) -> int:
    """The scanner's arrays start where their allocations do, and it may use the slack beyond them."""
    whole = array if array.base is None else array.base
    _buffers[id(whole)] = whole.data
    return id(whole) << 32


class _Pointer:
    def __init__(self, address: int, _: Any) -> None:
        self._address = address

    def __getitem__(self, at: int) -> int:
        return _memory(self._address + at, 1)[0]

    def __setitem__(self, at: int, value: int) -> None:
        _memory(self._address + at, 1)[0] = value & 255


class _Scratch:
    """Gives no more than is asked for, and fills it as an earlier use might have."""

    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype

    def get(self, length: int) -> np.ndarray:
        return np.full(length, ord("1"), self._dtype)


@functools.cache
def _digits(first: int, last: int) -> bytes:
    return bytes(b"01"[first <= byte <= last] for byte in range(256))


def _bytes_between(address: int, first: int, last: int) -> int:
    return int(bytes(_memory(address, VECTOR)).translate(_digits(first, last))[::-1], 2)


def _lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1 if bits else VECTOR


def _copy_bytes(target: int, source: int, length: int) -> None:
    _memory(target, length)[:] = _memory(source, length)


_names = {
    **vars(json_values),
    **vars(jsonl_scan),
    "address_of": _address_of,
    "pointer": _Pointer,
    "int64": int,
    "bytes_between": _bytes_between,
    "lowest_bit": _lowest_bit,
    "copy_bytes": _copy_bytes,
    "_keys": _Scratch(np.uint8),
    "_numbers": _Scratch(np.int64),
    "_scan_lines": jsonl_scan._scan_lines.__wrapped__,
    "_scan_nested_lines": jsonl_scan._scan_nested_lines.__wrapped__,
}
_copies = {
    name: FunctionType(value.__code__, _names)
    for name, value in _names.items()
    if isinstance(value, FunctionType) and (value.__module__ in _MODULES or value is unicode.decode)
}
_names |= _copies

FUNCTIONS = list(_copies.values())


def scan(data: bytes, text_field: str, id_field: str | None) -> jsonl_scan.Scanned | None:
    _buffers.clear()
    return _copies["scan"](data, text_field, id_field, (), "\n")
