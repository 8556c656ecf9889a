"""Keys as bytes that sort as the keys do: integers first, by value, and then texts, by code point.

A key starts with a tag. Numbers are big-endian, so that their bytes sort as they do.

    the key                     tag           then
    an integer under -2^63      BELOW_TAG     4 bytes of 2^32 - 1 - n, so that longer ones come first; n signed bytes
    any other of 64 bits        INTEGER_TAG   8 bytes of the integer plus 2^63
    an integer from 2^63 up     ABOVE_TAG     4 bytes of n; n signed bytes
    a text                      TEXT_TAG      its UTF-8
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.compiled.types import Array
from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.hashing.elements import SLACK, hash_packed, pack_bytes, pack_texts
from lshindex.results import Key

MAX_KEY_BYTES = 1 << 20
"""Far above any name or URL. A longer key is likely to be a document passed as a key by mistake."""

BELOW_TAG, INTEGER_TAG, ABOVE_TAG, TEXT_TAG = 1, 2, 3, 4
_INTEGER_PREFIX, _TEXT_PREFIX = bytes([INTEGER_TAG]), bytes([TEXT_TAG])
_BIAS = 1 << 63
_SLACK = np.frombuffer(SLACK, np.uint8)
_WORTH_IMPORTING_ARROW = 100_000
"""Python sorts fewer keys than this in about the time that Arrow takes to import."""


class Keys(NamedTuple):
    """A batch of encoded keys."""

    starts: Array[np.int64]
    """Where each key starts in `data`, and where the last one ends."""
    data: Array[np.uint8]


def encode_key(key: Any) -> bytes:
    if isinstance(key, str):
        data = _TEXT_PREFIX + key.encode("utf-8", "surrogatepass")
    elif isinstance(key, bool) or not isinstance(key, int | np.integer):
        raise InvalidTypeError(f"A key must be a str or an int, not the {type(key).__name__} {brief(key)}.")
    elif -_BIAS <= (number := int(key)) < _BIAS:
        data = _INTEGER_PREFIX + (number + _BIAS).to_bytes(8, "big")
    else:
        length = number.bit_length() // 8 + 1
        sortable_length = length if number > 0 else 0xFFFFFFFF - length
        data = bytes([ABOVE_TAG if number > 0 else BELOW_TAG]) + sortable_length.to_bytes(4, "big")
        data += number.to_bytes(length, "big", signed=True)
    if len(data) > MAX_KEY_BYTES + 1:
        raise InvalidValueError(f"The key {brief(key)} is over the limit of 1 MiB. Use a shorter one, or its hash.")
    return data


def decode_key(data: bytes) -> Key:
    if data[0] == TEXT_TAG:
        return data[1:].decode("utf-8", "surrogatepass")
    if data[0] == INTEGER_TAG:
        return int.from_bytes(data[1:], "big") - _BIAS
    return int.from_bytes(data[5:], "big", signed=True)


def encode_integers(keys: np.ndarray) -> Keys:
    table = np.full((len(keys), 9), INTEGER_TAG, np.uint8)
    table[:, 1:] = (keys.view(np.uint64) ^ np.uint64(_BIAS)).astype(">u8").view(np.uint8).reshape(-1, 8)
    return Keys(np.arange(0, table.size + 1, 9), table.ravel())


def encode_packed_texts(data: np.ndarray, starts: np.ndarray) -> Keys:
    """Encode texts whose UTF-8 lies end to end."""
    return Keys(starts + np.arange(len(starts)), np.insert(data, starts[:-1], TEXT_TAG))


def encode_keys(keys: Sequence[Any]) -> Keys:
    """Encode a batch. More than eight keys of one type are encoded together, with no Python call for each."""
    if len(keys) == 1:
        only = bytearray(encode_key(keys[0]))
        return Keys(np.array((0, len(only))), np.frombuffer(only, np.uint8))
    kinds = set(map(type, keys)) if len(keys) > 8 else None
    if kinds == {int} and min(keys) >= -_BIAS and max(keys) < _BIAS:
        return encode_integers(np.array(keys, np.int64))
    if kinds == {str} and max(map(len, keys)) <= MAX_KEY_BYTES // 4:  # a character takes up to 4 bytes
        data, starts = pack_texts(list(map(chr(TEXT_TAG).__add__, keys)))
    else:
        data, starts = pack_bytes(list(map(encode_key, keys)))
    return Keys(starts, data[: starts[-1]])


def decode_keys(keys: Keys) -> list[Key]:
    if np.array_equal(keys.starts, np.arange(0, len(keys.data) + 1, 9)) and (keys.data[::9] == INTEGER_TAG).all():
        biased = np.ascontiguousarray(keys.data[: keys.starts[-1]].reshape(-1, 9)[:, 1:]).view(">u8").ravel()
        return list((biased ^ np.uint64(_BIAS)).view(np.int64).tolist())
    data = keys.data.tobytes()
    # Texts are cut apart at their tags, several times as fast as one by one, unless that byte is also inside one.
    own = data[keys.starts[0] : keys.starts[-1]]
    if own.count(_TEXT_PREFIX) == len(keys.starts) - 1 and (keys.data[keys.starts[:-1]] == TEXT_TAG).all():
        return list(own.decode("utf-8", "surrogatepass").split(chr(TEXT_TAG))[1:])
    return [decode_key(data[start:end]) for start, end in itertools.pairwise(keys.starts.tolist())]


def hash_keys(keys: Keys) -> np.ndarray:
    return hash_packed(np.concatenate([keys.data, _SLACK]), keys.starts)


def join_keys(parts: Sequence[Keys]) -> Keys:
    return Keys(ragged.join_starts([part.starts for part in parts]), np.concatenate([part.data for part in parts]))


def take_keys(keys: Keys, rows: np.ndarray) -> Keys:
    return Keys(*ragged.take(keys.starts, keys.data, rows))


def key_order(keys: Keys) -> np.ndarray:
    if len(keys.starts) < _WORTH_IMPORTING_ARROW:
        data = keys.data.tobytes()
        listed = [data[start:end] for start, end in itertools.pairwise(keys.starts.tolist())]
        return np.array(sorted(range(len(listed)), key=listed.__getitem__), np.int64)
    import pyarrow as pa
    import pyarrow.compute as pc

    buffers = [None, pa.py_buffer(keys.starts), pa.py_buffer(keys.data)]
    column = pa.Array.from_buffers(pa.large_binary(), len(keys.starts) - 1, buffers)
    return np.frombuffer(pc.call_function("sort_indices", [column]).buffers()[1], np.int64, len(column)).copy()


def repeated_rows(keys: Keys, hashes: np.ndarray) -> list[tuple[int, int]]:
    """Return pairs of rows with equal keys: a row and the key's next occurrence, ordered by the latter."""
    ordered = np.sort(hashes)
    suspects = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(suspects):
        return []
    rows = np.flatnonzero(np.isin(hashes, suspects))
    latest: dict[Key, int] = {}
    repeats = []
    for row, key in zip(rows.tolist(), decode_keys(take_keys(keys, rows)), strict=True):
        if key in latest:
            repeats.append((latest[key], row))
        latest[key] = row
    return repeats
