"""Which rows share a bucket. An **entry** puts a row in the bucket of one band, and is what a shuffle moves."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, int64, prefetch
from lshindex.search.join.chaining import chain_hash
from lshindex.search.plan import BANDS

_ENTRIES_AHEAD = 16
"""How early a slot of the hash table is fetched. The table is larger than the CPU's cache."""


class Entries(NamedTuple):
    hashes: np.ndarray
    """Of each entry's bucket. The low bits are the number of its band."""
    rows: np.ndarray
    outlines: np.ndarray
    """A line for each entry: see `pruning.py`. Otherwise the lines are empty."""


class Edges(NamedTuple):
    """For each entry that is not the first of its bucket: that first's row and its own, and their band."""

    rows: np.ndarray
    bands: np.ndarray


def row_type(documents: int) -> np.dtype:
    return np.dtype(np.uint32 if documents <= 1 << 32 else np.uint64)


def band_hashes(registers: np.ndarray, rows: np.ndarray, depth: int, labels: np.ndarray | None = None) -> np.ndarray:
    """For some rows and each band, a hash of the band's first registers, and of the row's label if it has one."""
    hashes = np.empty((len(rows), BANDS), np.uint64)
    _hash_bands(registers, rows, np.zeros(len(rows), np.uint64) if labels is None else labels[rows], depth, hashes)
    return hashes


@kernel
def _hash_bands(registers: np.ndarray, rows: np.ndarray, salts: np.ndarray, depth: int, hashes: np.ndarray) -> None:
    m = registers.shape[1]
    for i in range(len(rows)):
        for band in range(BANDS):
            hash_ = chain_hash(address_of(registers) + 2 * m * rows[i], m, band, depth) + salts[i]
            hashes[i, band] = hash_ * uint64(BANDS) + uint64(band)


def output_of(outputs: int, entries: Entries) -> np.ndarray:
    """Spread buckets evenly over the outputs, by the top 32 bits of their hashes read as a fraction of 1."""
    targets = entries.hashes >> uint64(32)
    targets *= uint64(outputs)
    targets >>= uint64(32)
    return targets.view(np.int64)


def take_entries(entries: Entries, chosen: np.ndarray) -> Entries:
    hashes, rows, outlines = entries
    taken = outlines.take(chosen, axis=0) if outlines.size else np.empty((len(chosen), outlines.shape[1]), np.uint64)
    return Entries(hashes.take(chosen), rows.take(chosen), taken)


def join_entries(parts: list[Entries]) -> Entries:
    return Entries._make(map(np.concatenate, zip(*parts, strict=True)))


def later_in_bucket(hashes: np.ndarray) -> np.ndarray:
    """Pairs of positions: the first that has some hash, and a later one. They are in the order of the later."""
    pairs = np.empty((len(hashes), 2), np.int64)
    table = np.zeros(1 << (3 * len(hashes) // 2).bit_length(), row_type(len(hashes) + 1))
    return pairs[: _find_later(hashes, table, pairs)]


@inlined
def _home(hash_: uint64, table: np.ndarray) -> int:
    """The slot at which the search for a hash starts. Its band and its output have used up the bits at each end."""
    return int64(hash_ // uint64(BANDS)) & (len(table) - 1)


@kernel
def _find_later(hashes: np.ndarray, table: np.ndarray, pairs: np.ndarray) -> int:
    """A slot of the table holds a position plus 1, or 0 if it is free."""
    count = 0
    for i in range(len(hashes)):
        prefetch(address_of(table) + table.itemsize * _home(hashes[min(i + _ENTRIES_AHEAD, len(hashes) - 1)], table))
        slot = _home(hashes[i], table)
        while table[slot] != 0 and hashes[int64(table[slot]) - 1] != hashes[i]:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] == 0:
            table[slot] = i + 1
        else:
            pairs[count, 0], pairs[count, 1] = int64(table[slot]) - 1, i
            count += 1
    return count


def bucket_edges(entries: Entries) -> Edges:
    pairs = later_in_bucket(entries.hashes)
    return Edges(entries.rows[pairs], (entries.hashes[pairs[:, 1]] % BANDS).astype(np.uint8))


@kernel
def note_bands(shared: np.ndarray, rows: np.ndarray, bands: np.ndarray) -> None:
    """Set the bit of each edge's band for both its rows. `shared` has 32 bits for each row."""
    for i in range(len(bands)):
        shared[rows[i, 0]] |= 1 << bands[i]
        shared[rows[i, 1]] |= 1 << bands[i]
