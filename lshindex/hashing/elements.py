"""Hashes Python values as the elements of a set, so that equal elements have equal hashes."""

import array
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lshindex.compiled.machine import VECTOR
from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.hashing.functions import hash_integers, hash_strings

SLACK = bytes(VECTOR)
"""The padding that must follow the bytes that a kernel reads, since it reads whole vectors."""
MAX_NESTING = 100
"""How deep an element's tuples may nest. It is well within Python's limit on recursion."""
_STREAMED_AT_ONCE = 1 << 16
"""The elements of an iterator that are held at one time. Their hashes take 512 KB."""

Elements = np.ndarray | list[Any]
"""A copy of one set's elements. It is an integer array if they all fit in one."""


def collect(elements: Any) -> Elements:
    """Copy an iterable's elements, since it may be lazy, or be changed by its owner."""
    if not isinstance(elements, list | set | frozenset | tuple):
        if isinstance(elements, str | bytes | bytearray | memoryview | Mapping):
            raise _not_a_set(elements)
        if hasattr(elements, "__array__"):
            return _collect_array(elements)
        if not isinstance(elements, Iterable):
            raise _not_a_set(elements)
    listed = list(elements)
    try:
        return np.frombuffer(array.array("q", listed), np.int64)
    except (TypeError, OverflowError):
        return listed


def _collect_array(elements: Any) -> Elements:
    if type(elements) is not np.ndarray and np.ma.isMaskedArray(elements):  # `np.ma` is imported at its first use
        elements = elements.compressed()
    if hasattr(elements, "isna") and np.any(elements.isna()):
        raise InvalidValueError("A null cannot be an element of a set. Leave the nulls out with dropna().")
    values = np.asarray(elements)
    if values.ndim != 1:
        raise InvalidTypeError(
            f"A set must be a flat array of its elements, but this one has the shape {values.shape}."
        )
    if values.dtype.kind in "iu" or not len(values):
        return values.astype(np.uint64 if values.dtype.kind == "u" else np.int64)
    if values.dtype.kind in "OUST":
        return collect(values.tolist())
    raise InvalidTypeError(
        f"An array of {values.dtype} is not a set of elements. Give integers; "
        "for the positions of a vector's non-zero values, use numpy.flatnonzero."
    )


def _not_a_set(value: Any) -> InvalidTypeError:
    if isinstance(value, Mapping):
        cure = "Its weights would be lost here: use weighted=True, or give its keys alone with set(mapping)."
        if any(isinstance(each, str) for each in value.values()):
            cure = 'Its values are not weights. If it is a record, give one field of it, such as record["text"].'
    elif value is None or (isinstance(value, float) and value != value):
        cure = 'For a missing value give "" or [], or give the whole column, in which nulls are empty.'
    elif isinstance(value, str):
        cure = "Give its shingles or words, or [text] for a set of one element."
    elif isinstance(value, bytes | bytearray | memoryview):
        cure = "Decode it if it is text, or give [value] for a set of one element."
    else:
        cure = "Give an iterable of int, str, bytes or tuples of those."
    return InvalidTypeError(f"The {type(value).__name__} {brief(value)} cannot be used as a set. " + cure)


def hash_elements(elements: Elements) -> np.ndarray:
    if isinstance(elements, np.ndarray):
        hashes = np.empty(len(elements), np.uint64)
        kind = elements.dtype if elements.dtype == np.int32 else np.uint64 if elements.dtype.kind == "u" else np.int64
        hash_integers(np.ascontiguousarray(elements, kind), hashes)
        return hashes
    try:
        return hash_packed(*pack_texts(elements))
    except TypeError:
        return _hash_mixed(elements)


def hash_stream(elements: Any) -> Iterator[np.ndarray]:
    """Hash an iterable's elements, a bounded number at a time if it is lazy. No part is empty."""
    if isinstance(elements, Iterator | range):
        remaining = iter(elements)
        while part := list(itertools.islice(remaining, _STREAMED_AT_ONCE)):
            yield hash_elements(collect(part))
    elif len(collected := collect(elements)):
        yield hash_elements(collected)


def hash_packed(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Hash byte strings that lie end to end, followed by padding."""
    hashes = np.empty(len(starts) - 1, np.uint64)
    hash_strings(data, starts, hashes)
    return hashes


def pack_bytes(strings: Sequence[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """Lay byte strings end to end, followed by padding. Also return where each starts and the last ends."""
    return np.frombuffer(bytearray().join([*strings, SLACK]), np.uint8), starts_of(strings)


def pack_texts(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Pack texts as `pack_bytes` does, in UTF-8 that allows lone surrogates. Raise TypeError for a non-str."""
    if all(map(str.isascii, texts)):
        return np.frombuffer(bytearray("".join([*texts, "\0" * VECTOR]), "ascii"), np.uint8), starts_of(texts)
    return pack_bytes(list(map(str.encode, texts, itertools.repeat("utf-8"), itertools.repeat("surrogatepass"))))


def starts_of(parts: Sequence[Any]) -> np.ndarray:
    """Return where each part starts, and the last ends, once they are joined."""
    return np.fromiter(itertools.accumulate(map(len, parts), initial=0), np.int64, len(parts) + 1)


def _hash_mixed(elements: list[Any]) -> np.ndarray:
    signed: list[int] = []
    unsigned: list[int] = []
    others = []
    for position, element in enumerate(elements):
        if isinstance(element, int | np.integer | np.bool_) and -(1 << 63) <= int(element) < 1 << 64:
            (unsigned if int(element) >= 0 else signed).append(position)
        else:
            others.append(position)
    hashes = np.empty(len(elements), np.uint64)
    for positions, kind in ((signed, np.int64), (unsigned, np.uint64)):
        if positions:
            hashes[positions] = hash_elements(np.array([int(elements[i]) for i in positions], kind))
    hashes[others] = hash_packed(*pack_bytes([_encode(elements[i], 0) for i in others]))
    return hashes


def _encode(element: Any, depth: int) -> bytes:
    """Encode an element as bytes. No text starts with 0xFF, so that byte marks the other types."""
    if isinstance(element, str):
        return element.encode("utf-8", "surrogatepass")
    if isinstance(element, bytes | bytearray):
        return b"\xffb" + bytes(element)
    if isinstance(element, int | np.integer | np.bool_):
        number = int(element)
        return b"\xffi" + number.to_bytes(number.bit_length() // 8 + 1, "little", signed=True)
    if isinstance(element, tuple):
        if depth == MAX_NESTING:
            raise InvalidValueError(f"An element nests tuples more than {MAX_NESTING} deep. Flatten it.")
        parts = [_encode(part, depth + 1) for part in element]
        return b"\xfft" + b"".join(len(part).to_bytes(8, "little") + part for part in parts)
    raise InvalidTypeError(
        f"The {type(element).__name__} {brief(element)} cannot be an element. "
        "Convert it to an int, a str, bytes, or a tuple of those."
    )
