"""The tables inside a segment of format 1. Such an index keeps its format until it is compacted.

Each band has a table of its own, and a last one is for keys. All are sorted throughout. An entry is a whole word: 44
bits of hash above a 20-bit row. Searches see the bands as the 32 slices of one table (`search/tables/layout.py`).
"""

import numpy as np
from numpy import uint32, uint64

from lshindex.compiled.jit import kernel
from lshindex.compiled.types import Matrix, Out
from lshindex.search.bands.hashes import BAND_BITS, band_hashes
from lshindex.search.plan import BANDS
from lshindex.search.sorts import sort_entries
from lshindex.search.tables.layout import Shape
from lshindex.search.tables.lookup import FILTER_FIELD_BITS, filter_bits
from lshindex.threads import all_at_once

TABLES = BANDS + 1
IMPLIED_BITS = (BAND_BITS, 0)
"""How many top bits of a hash an entry leaves out, in a band table and in the key table."""
_ROW_BITS, _HASH_BITS = 20, 44
_ROWS_WORTH_THREADS = 1 << 13


def bucket_bits(rows: int) -> int:
    """Return the bucket bits that give four to eight entries a bucket, which is one cache line."""
    return max(1, (rows - 1).bit_length() - 3)


def shapes(rows: int) -> tuple[Shape, ...]:
    return tuple(Shape(bits + bucket_bits(rows), bits, bits + _HASH_BITS, _ROW_BITS, 8) for bits in IMPLIED_BITS)


@kernel
def _fill_directories(entries: Matrix[np.uint64], directories: Out[Matrix[np.uint64]], bits: int) -> None:
    for table in range(len(entries)):
        directory = directories[table]
        for bucket in range(len(directory)):
            directory[bucket] = 0
        for i in range(entries.shape[1]):  # each bucket's end is written as the next bucket's start
            entry = entries[table, i]
            directory[entry >> uint64(64 - bits)] |= filter_bits(entry << uint64(bits), 2 * FILTER_FIELD_BITS)
            directory[(entry >> uint64(64 - bits)) + uint64(1)] = i + 1
        start = uint32(0)
        for bucket in range(len(directory)):  # an empty bucket wrote no end, so carry the last one forward
            start = max(start, uint32(directory[bucket]))
            directory[bucket] |= start


def build_tables(
    registers: np.ndarray, key_hashes: np.ndarray, entries: np.ndarray, directories: np.ndarray, workers: int
) -> None:
    """Fill `entries` and `directories`, which have a row for each table."""
    rows = len(registers)
    np.left_shift(band_hashes(registers).T, uint64(BAND_BITS), out=entries[:BANDS])
    entries[BANDS] = key_hashes >> uint64(_ROW_BITS) << uint64(_ROW_BITS)
    entries |= np.arange(rows, dtype=np.uint64)
    parts = min(workers, TABLES) if rows >= _ROWS_WORTH_THREADS else 1

    def order(part: int) -> None:
        tables = slice(TABLES * part // parts, TABLES * (part + 1) // parts)
        sort_entries(entries[tables], _ROW_BITS)
        _fill_directories(entries[tables], directories[tables], bucket_bits(rows))

    all_at_once(order, list(range(parts)), parts)
