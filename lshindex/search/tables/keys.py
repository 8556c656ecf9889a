"""Finding the rows of keys."""

import numpy as np

from lshindex.batches.keys import Keys
from lshindex.compiled.jit import inlined, kernel, of_fixed_types
from lshindex.compiled.machine import BLOCK, address_of, prefetch
from lshindex.compiled.records import Address
from lshindex.hashing.elements import SLACK
from lshindex.hashing.functions import hash_bytes
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import KEY_TABLE, TableView
from lshindex.search.views import compare_keys, key_at, live_row, segment_of

_ALL_BITS = 64
_KEYS_AHEAD = 16
"""Enough to hide a trip to memory."""


@inlined
def _place_in(segments: np.ndarray, table: TableView, key: tuple[Address, int], hashed: np.uint64) -> int:
    """The place of a key's live row among those that one table covers, or -1."""
    result = -1
    if lookup.serves(table, hashed) and lookup.may_hold(table, hashed, _ALL_BITS):
        found = lookup.find(table, hashed, _ALL_BITS, 0)
        for position in range(found.length):
            entry = lookup.entry_at(table, found.address, position)
            if lookup.matches(found, entry):
                place = lookup.place_in(table, entry)
                s, row = live_row(segments, place, 0)
                if row >= 0 and compare_keys(key_at(segments[s], row), key) == 0:
                    result = place
    return result


@kernel
def _find_keys(segments: np.ndarray, tables: np.ndarray, keys: Keys, hashes: np.ndarray, places: np.ndarray) -> None:
    for t in range(len(tables)):
        table = tables[t]
        for i in range(len(hashes)):
            if i + _KEYS_AHEAD < len(hashes) and lookup.serves(table, hashes[i + _KEYS_AHEAD]):
                prefetch(lookup.bucket_at(table, hashes[i + _KEYS_AHEAD]))
            key = (address_of(keys.data) + keys.starts[i], keys.starts[i + 1] - keys.starts[i])
            place = _place_in(segments, table, key, hashes[i])
            if place >= 0:
                places[i] = place


@of_fixed_types
@kernel
def _find_key(segments: np.ndarray, tables: np.ndarray, padded: np.ndarray) -> tuple[int, int]:
    key = (address_of(padded), len(padded) - BLOCK)
    hashed = hash_bytes(key[0], key[1])
    for t in range(tables.shape[1]):
        place = _place_in(segments, tables[KEY_TABLE, t], key, hashed)
        if place >= 0:
            return segment_of(segments, place, 0)
    return 0, -1


def find_key(segments: np.ndarray, tables: np.ndarray, key: bytes) -> tuple[int, int]:
    """The position of a key's segment, and its row there or -1, in one call. `tables` has a row for each kind."""
    return _find_key(segments, tables, np.frombuffer(bytearray(key + SLACK), np.uint8)) if len(segments) else (0, -1)


def find_keys(segments: np.ndarray, tables: np.ndarray, keys: Keys, hashes: np.ndarray) -> np.ndarray:
    """The place of each key's live row, or -1."""
    places = np.full(len(hashes), -1, np.int64)
    if len(segments):
        _find_keys(segments, tables, keys, hashes, places)
    return places
