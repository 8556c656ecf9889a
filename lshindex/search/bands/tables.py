"""A segment's tables: one for each band and one for its keys, each a sorted array that is probed by prefix.

An entry is 44 bits of key and a 20-bit row. A band's key is the low bits of its first six registers, so the
entries that agree in the first d of them are consecutive. A bucket is a value of the top bits: it holds where its
entries start, and a filter of their next bits, which spares most probes a second cache miss.
"""

import numpy as np
from numpy import uint16, uint32, uint64

from lshindex.batches.keys import Keys
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, int64, pointer, prefetch
from lshindex.compiled.records import Address
from lshindex.search.plan import BANDS, MAX_DEPTH
from lshindex.search.sorting import sort_entries
from lshindex.search.views import SegmentView, compare_keys, is_dead, key_at
from lshindex.threads import all_at_once

TABLES = BANDS + 1
ROW_BITS = 20
ROW_MASK = uint64((1 << ROW_BITS) - 1)
_SHIFTS = (64, 52, 44, 38, 32, 26, 20)
"""The bits of an entry that lie below its first d registers."""
_HALF = uint64(32)
"""A bucket's low half is its start, and its high half the filter."""
_ROWS_WORTH_THREADS = 1 << 13


def bucket_bits(rows: int) -> int:
    """Four to eight entries a bucket, which is one cache line."""
    return max(1, (rows - 1).bit_length() - 3)


@inlined
def _filter_of(key: uint64, bucket_bits: int, known_bits: int) -> uint64:
    """A bit for each of the two five-bit fields after the bucket's, if it lies in the key's top `known_bits`."""
    first, second = key >> uint64(59 - bucket_bits) & uint64(31), key >> uint64(54 - bucket_bits) & uint64(31)
    return (uint64(bucket_bits + 5 <= known_bits) << first | uint64(bucket_bits + 10 <= known_bits) << second) << _HALF


@inlined
def band_key(registers: Address, count: int, band: int) -> uint64:
    """A band is `count // 32` consecutive registers. The insert's bijection has already scattered them."""
    width = count // BANDS
    values, key = pointer(registers + 2 * width * band, uint16), uint64(0)
    for i in range(MAX_DEPTH):
        if i < width:
            key |= uint64(values[i] & ((1 << _SHIFTS[i] - _SHIFTS[i + 1]) - 1)) << uint64(_SHIFTS[i + 1])
    return key


@inlined
def below_prefix(depth: int) -> uint64:
    return (uint64(1) << uint64(_SHIFTS[depth])) - uint64(1)


@kernel
def _fill_entries(registers: np.ndarray, key_hashes: np.ndarray, entries: np.ndarray, first: int, stop: int) -> None:
    m = registers.shape[1]
    for tile in range(first, stop, 32):
        for band in range(BANDS):
            for row in range(tile, min(tile + 32, stop)):
                entries[band, row] = band_key(address_of(registers) + 2 * m * row, m, band) | uint64(row)
    for row in range(first, stop):
        entries[BANDS, row] = key_hashes[row] & ~ROW_MASK | uint64(row)


@kernel
def _fill_buckets(entries: np.ndarray, buckets: np.ndarray, bits: int) -> None:
    for table in range(len(entries)):
        for bucket in range(buckets.shape[1]):
            buckets[table, bucket] = 0
        for i in range(entries.shape[1]):
            entry = entries[table, i]
            buckets[table, entry >> uint64(64 - bits)] |= _filter_of(entry, bits, 64)
            buckets[table, (entry >> uint64(64 - bits)) + uint64(1)] = i + 1
        start = uint32(0)
        for bucket in range(buckets.shape[1]):
            start = max(start, uint32(buckets[table, bucket]))
            buckets[table, bucket] |= start


def build_tables(
    registers: np.ndarray, key_hashes: np.ndarray, entries: np.ndarray, buckets: np.ndarray, workers: int
) -> None:
    """Fill `entries` and `buckets`, which have a row for each table."""
    rows = len(registers)
    parts = min(workers, TABLES) if rows >= _ROWS_WORTH_THREADS else 1

    def fill(part: int) -> None:
        _fill_entries(registers, key_hashes, entries, rows * part // parts, rows * (part + 1) // parts)

    def order(part: int) -> None:
        tables = slice(TABLES * part // parts, TABLES * (part + 1) // parts)
        sort_entries(entries[tables], ROW_BITS)
        _fill_buckets(entries[tables], buckets[tables], bucket_bits(rows))

    for step in (fill, order):
        all_at_once(step, list(range(parts)), parts)


@inlined
def entries_at(segment: SegmentView, table: int) -> Address:
    return segment.entries + 8 * segment.rows * table


@inlined
def bucket_at(segment: SegmentView, table: int, key: uint64) -> Address:
    bucket = int64(key >> uint64(64 - segment.bucket_bits))
    return segment.buckets + 8 * (((1 << segment.bucket_bits) + 1) * table + bucket)


@inlined
def may_hold(segment: SegmentView, table: int, key: uint64, depth: int) -> bool:
    """False only if no entry shares the key's first `depth` registers."""
    wanted = _filter_of(key, segment.bucket_bits, 64 - _SHIFTS[depth])
    return pointer(bucket_at(segment, table, key), uint64)[0] & wanted == wanted


@inlined
def prefetch_entries(segment: SegmentView, table: int, key: uint64) -> None:
    """Start loading the entries of a key's bucket. Doing so for all tables first overlaps the cache misses."""
    start = entries_at(segment, table) + 8 * int64(pointer(bucket_at(segment, table, key), uint32)[0])
    prefetch(start)
    prefetch(start + 64)


@inlined
def lower_bound(segment: SegmentView, table: int, key: uint64) -> int:
    """The first entry of a table that is not less than `key`."""
    bounds, entries = (pointer(bucket_at(segment, table, key), uint32), pointer(entries_at(segment, table), uint64))
    start = min(int64(bounds[0]), segment.rows)
    length = min(int64(bounds[2]), segment.rows) - start
    while length > 0:
        half = length >> 1
        start += (length - half) * (entries[start + half] < key)
        length = half
    return start


@kernel
def _find_keys(segments: np.ndarray, keys: Keys, hashes: np.ndarray, order: np.ndarray, places: np.ndarray) -> None:
    for s in range(len(segments)):
        segment = segments[s]
        entries = pointer(entries_at(segment, BANDS), uint64)
        for i in range(len(order)):
            if not may_hold(segment, BANDS, hashes[i], MAX_DEPTH):
                continue
            at = lower_bound(segment, BANDS, hashes[i] & ~ROW_MASK)
            while at < segment.rows and entries[at] <= hashes[i] | ROW_MASK:
                row, start = int64(entries[at] & ROW_MASK), keys.starts[order[i]]
                key = (address_of(keys.data) + start, keys.starts[order[i] + 1] - start)
                if row < segment.rows and not is_dead(segment, row) and compare_keys(key_at(segment, row), key) == 0:
                    places[order[i]] = s << ROW_BITS | row
                at += 1


def find_keys(segments: np.ndarray, keys: Keys, hashes: np.ndarray) -> np.ndarray:
    """The place of each key's live row, which is `segment << ROW_BITS | row`, or -1."""
    order = hashes.argsort()  # so that each table is read from start to end
    places = np.full(len(hashes), -1, np.int64)
    _find_keys(segments, keys, hashes[order], order, places)
    return places
