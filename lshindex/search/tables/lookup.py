"""Looking up hashes in a table, and finding rows by their keys. `layout.py` describes the format.

A look-up has three steps, each of which can miss the cache: `bucket_at`, then `may_hold` and `prefetch_entries`, and
then `find`. Callers take each step for many hashes before the next step, so that the misses overlap.

`bits` is how many of the hash's top bits must match. Stored values are checked, because the file may be damaged.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from lshindex.batches.keys import Keys
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import VECTOR, address_of, int64, load_word, pointer, prefetch
from lshindex.compiled.types import Address, Array, Matrix, Out
from lshindex.hashing.elements import SLACK
from lshindex.hashing.functions import hash_bytes
from lshindex.search.registers import CACHE_LINE
from lshindex.search.tables.layout import KEY_TABLE, SLICE_RECORD_BYTES, SMALL_BUCKET, TableView
from lshindex.search.views import SegmentView, compare_keys, key_at, live_row, segment_of

_ALL_ONES = uint64(0xFFFF_FFFF_FFFF_FFFF)
FILTER_FIELD_BITS = 5
"""Enough to name one of the filter's 32 bits."""
ALL_BITS = 64
_KEYS_AHEAD = 16
"""How many keys ahead buckets are prefetched. It is enough to hide the latency of a cache miss."""


class Entries(NamedTuple):
    """Consecutive entries, of which those from `low` to `high` match. If `length` is over SMALL_BUCKET, all match.

    `low` is at most `high + 1`, which `matches` relies on.
    """

    address: Address
    length: int
    low: uint64
    high: uint64


@inlined
def below(bits: int) -> uint64:
    """Return a mask of all but the top `bits` bits, where `bits` is from 1 to 64."""
    return _ALL_ONES >> uint64(bits - 1) >> uint64(1)


@inlined
def serves(table: TableView, hash_: uint64) -> bool:
    """Tell whether a hash is in the table's range. If not, no other function here may be called with it."""
    return table.first_hash <= int64(hash_ >> uint64(32)) < table.stop_hash


@inlined
def bucket_of(table: TableView, hash_: uint64) -> int:
    return int64(hash_ >> uint64(64 - table.bucket_bits))


@inlined
def slice_of(table: TableView, bucket: int) -> tuple[Address, Address, int]:
    """Return the address of a bucket's directory word, the address of its slice's entries, and their count."""
    inner_bits = table.bucket_bits - table.slice_bits
    addresses = pointer(table.slices + SLICE_RECORD_BYTES * (bucket >> inner_bits), int64)
    return addresses[0] + 8 * (bucket & (1 << inner_bits) - 1), addresses[1], addresses[2]


@inlined
def bucket_at(table: TableView, hash_: uint64) -> Address:
    return slice_of(table, bucket_of(table, hash_))[0]


@inlined
def filter_bits(after_bucket: uint64, known: int) -> uint64:
    """Return a hash's Bloom filter bits, given its check bits shifted to the top, of which `known` are valid."""
    first = after_bucket >> uint64(64 - FILTER_FIELD_BITS)
    second = after_bucket >> uint64(64 - 2 * FILTER_FIELD_BITS) & uint64(31)
    marks = uint64(known >= FILTER_FIELD_BITS) << first | uint64(known >= 2 * FILTER_FIELD_BITS) << second
    return marks << uint64(32)


@inlined
def may_hold(table: TableView, hash_: uint64, bits: int) -> bool:
    """Test the bucket's Bloom filter. False means that no entry matches."""
    wanted = filter_bits(hash_ << uint64(table.bucket_bits), min(bits, table.known_bits) - table.bucket_bits)
    return pointer(bucket_at(table, hash_), uint64)[0] & wanted == wanted


@inlined
def prefetch_entries(table: TableView, hash_: uint64) -> None:
    item, entries, _ = slice_of(table, bucket_of(table, hash_))
    start = entries + table.entry_bytes * int64(pointer(item, uint32)[0])
    prefetch(start)
    prefetch(start + CACHE_LINE)


@inlined
def entry_at(table: TableView, entries: Address, position: int) -> uint64:
    return load_word(entries + table.entry_bytes * position) & _ALL_ONES >> uint64(64 - 8 * table.entry_bytes)


@inlined
def place_in(table: TableView, entry: uint64) -> int:
    """Return the place of an entry's row."""
    return table.first_row + min(int64(entry) & (1 << table.row_bits) - 1, table.rows - 1)


@inlined
def entries_of(table: TableView, first_bucket: int, last_bucket: int) -> tuple[Address, int]:
    """Return the address and count of the entries in a range of buckets, which must be in one slice."""
    item, entries, count = slice_of(table, first_bucket)
    starts = pointer(item, uint32)  # starts and Bloom filters alternate
    stop = min(int64(starts[2 * (last_bucket - first_bucket + 1)]), count)
    start = min(int64(starts[0]), stop)
    return entries + table.entry_bytes * start, stop - start


@subkernel
def _count_under(table: TableView, entries: Address, length: int, bound: uint64) -> int:
    """Count the sorted entries that are less than a bound, by binary search."""
    start = 0
    while length > 0:
        half = length >> 1
        start += (length - half) * int(entry_at(table, entries, start + half) < bound)  # branchless
        length = half
    return start


@inlined
def find(table: TableView, hash_: uint64, bits: int, least_row: int) -> Entries:
    """Find the entries that match a hash, skipping rows before `least_row`, which must be 0 to match a prefix."""
    free = below(min(bits, table.known_bits))
    least, greatest = hash_ & ~free, hash_ | free
    address, length = entries_of(table, bucket_of(table, least), bucket_of(table, greatest))
    implied, unused = uint64(table.implied_bits), uint64(64 - 8 * table.entry_bytes)
    low = (least << implied >> unused) + uint64(least_row)
    high = greatest << implied >> unused | uint64((1 << table.row_bits) - 1)
    if length > SMALL_BUCKET:
        # A large bucket often holds a single hash, so checking its ends usually avoids the binary searches.
        if entry_at(table, address, length - 1) > high:
            length = _count_under(table, address, length, high + uint64(1))
        if entry_at(table, address, 0) < low:
            skipped = _count_under(table, address, length, low)
            address, length = address + table.entry_bytes * skipped, length - skipped
    return Entries(address, length, low, high)


@inlined
def matches(found: Entries, entry: uint64) -> bool:
    # An entry under `low` wraps around, so one comparison is enough. A second would often be mispredicted.
    return bool(entry - found.low < found.high + uint64(1) - found.low)


@inlined
def _place_of_key(segments: np.ndarray, table: TableView, key: tuple[Address, int], hashed: np.uint64) -> int:
    """Return the place of a key's live row in one table, or -1."""
    result = -1
    if serves(table, hashed) and may_hold(table, hashed, ALL_BITS):
        found = find(table, hashed, ALL_BITS, 0)
        for position in range(found.length):
            entry = entry_at(table, found.address, position)
            if matches(found, entry):
                place = place_in(table, entry)
                s, row = live_row(segments, place, 0)
                if row >= 0 and compare_keys(key_at(segments[s], row), key) == 0:
                    result = place
    return result


@kernel
def _find_keys(
    segments: Array[SegmentView],
    tables: Array[TableView],
    keys: Keys,
    hashes: Array[np.uint64],
    places: Out[Array[np.int64]],
) -> None:
    for t in range(len(tables)):
        table = tables[t]
        for i in range(len(hashes)):
            if i + _KEYS_AHEAD < len(hashes) and serves(table, hashes[i + _KEYS_AHEAD]):
                prefetch(bucket_at(table, hashes[i + _KEYS_AHEAD]))
            key = (address_of(keys.data) + keys.starts[i], keys.starts[i + 1] - keys.starts[i])
            place = _place_of_key(segments, table, key, hashes[i])
            if place >= 0:
                places[i] = place


@kernel
def _find_key(segments: Array[SegmentView], tables: Matrix[TableView], padded: Array[np.uint8]) -> tuple[int, int]:
    key = (address_of(padded), len(padded) - VECTOR)
    hashed = hash_bytes(key[0], key[1])
    for t in range(tables.shape[1]):
        place = _place_of_key(segments, tables[KEY_TABLE, t], key, hashed)
        if place >= 0:
            return segment_of(segments, place, 0)
    return 0, -1


def find_key(segments: np.ndarray, tables: np.ndarray, key: bytes) -> tuple[int, int]:
    """Return the segment index and the row of a key, or the row -1. `tables` has one row for each kind of table."""
    return _find_key(segments, tables, np.frombuffer(bytearray(key + SLACK), np.uint8)) if len(segments) else (0, -1)


def find_keys(segments: np.ndarray, tables: np.ndarray, keys: Keys, hashes: np.ndarray) -> np.ndarray:
    """Return the place of each key's live row, or -1."""
    places = np.full(len(hashes), -1, np.int64)
    if len(segments):
        _find_keys(segments, tables, keys, hashes, places)
    return places
