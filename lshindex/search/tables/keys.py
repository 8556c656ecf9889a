"""Finding the rows of keys."""

import numpy as np

from lshindex.batches.keys import Keys
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, prefetch
from lshindex.search.tables import lookup
from lshindex.search.views import compare_keys, key_at, live_row

_ALL_BITS = 64
_KEYS_AHEAD = 16
"""Enough to hide a trip to memory."""


@kernel
def _find_keys(segments: np.ndarray, tables: np.ndarray, keys: Keys, hashes: np.ndarray, places: np.ndarray) -> None:
    for t in range(len(tables)):
        table = tables[t]
        for i in range(len(hashes)):
            if i + _KEYS_AHEAD < len(hashes) and lookup.serves(table, hashes[i + _KEYS_AHEAD]):
                prefetch(lookup.bucket_at(table, hashes[i + _KEYS_AHEAD]))
            if not lookup.serves(table, hashes[i]) or not lookup.may_hold(table, hashes[i], _ALL_BITS):
                continue
            found = lookup.find(table, hashes[i], _ALL_BITS, 0)
            key = (address_of(keys.data) + keys.starts[i], keys.starts[i + 1] - keys.starts[i])
            for position in range(found.length):
                entry = lookup.entry_at(table, found.address, position)
                if lookup.matches(found, entry):
                    place = lookup.place_in(table, entry)
                    s, row = live_row(segments, place, 0)
                    if row >= 0 and compare_keys(key_at(segments[s], row), key) == 0:
                        places[i] = place


def find_keys(segments: np.ndarray, tables: np.ndarray, keys: Keys, hashes: np.ndarray) -> np.ndarray:
    """The place of each key's live row, or -1."""
    places = np.full(len(hashes), -1, np.int64)
    if len(segments):
        _find_keys(segments, tables, keys, hashes, places)
    return places
