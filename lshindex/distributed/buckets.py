"""Which rows share a bucket, when the rows are spread over many workers.

An **entry** says that a row is in some bucket of one band. A bucket is known only by its hash. The steps are:

1. A worker makes an entry for each of its rows in each band, with `band_hashes`.
2. A shuffle sends each entry to one of its **outputs**, which are tasks. `output_of` chooses by the hash, so all the
   entries of a bucket arrive together.
3. `bucket_edges` joins each row of a bucket to the bucket's first by an **edge**. That connects n rows with n - 1
   edges, which is all that `components.py` needs.

Two buckets with one hash would only join two components, which changes no result. The bits of a hash are used so:

    | top 32: choose the output | ... | lowest of the rest: choose a slot in that output's table | low 5: the band |
"""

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
    """Shape (entries, words): a few bits of each of the row's registers. Only `pruning.py` asks for any words."""


class Edges(NamedTuple):
    """For each entry that is not the first of its bucket: that first's row and its own, and their band."""

    rows: np.ndarray
    """Shape (edges, 2)."""
    bands: np.ndarray


def row_type(documents: int) -> np.dtype:
    """The type for row numbers. Four bytes in place of eight make the shuffle a quarter smaller."""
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
    """For each position whose hash came before, a pair: where that hash first came, and the position itself.

    So the hashes [7, 9, 7, 7] give [[0, 2], [0, 3]]. The hash table that finds them is at most two thirds full.
    """
    pairs = np.empty((len(hashes), 2), np.int64)
    table = np.zeros(1 << (3 * len(hashes) // 2).bit_length(), row_type(len(hashes) + 1))
    return pairs[: _find_later(hashes, table, pairs)]


@inlined
def _home(hash_: uint64, table: np.ndarray) -> int:
    """The slot at which the search for a hash starts. Its band and its output have used up the bits at each end."""
    return int64(hash_ // uint64(BANDS)) & (len(table) - 1)


@kernel
def _find_later(hashes: np.ndarray, table: np.ndarray, pairs: np.ndarray) -> int:
    """Fill `pairs`, and return their number. A slot holds a hash's first position plus 1, or 0 if it is free."""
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
    """Set the bit of each edge's band for both its rows. `shared` has 32 bits for each row.

    A row whose bit stays 0 is alone in its bucket of that band, so pruning need not shuffle that entry again.
    """
    for i in range(len(bands)):
        shared[rows[i, 0]] |= 1 << bands[i]
        shared[rows[i, 1]] |= 1 << bands[i]
