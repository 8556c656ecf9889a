"""Which documents could affect each other: the connected components of the bands' buckets.

A survivor drops only rows with which it shares a bucket. So the one-machine pass, run inside each component,
gives the one-machine result. Each bucket's rows are linked to its first, so a giant one costs its length.
`pruning.py` takes apart the components that this makes too large.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, int64
from lshindex.hashing.functions import mix
from lshindex.search.join.chaining import chain_hash
from lshindex.search.join.groups import NO_LABEL
from lshindex.search.plan import BANDS


class Edges(NamedTuple):
    """For each entry that is not the first of its bucket: that first's row and its own, and their band."""

    rows: np.ndarray
    bands: np.ndarray


def entry_type(documents: int) -> np.dtype:
    """An **entry** puts a row in a bucket. The low bits of the bucket's hash are the number of its band."""
    return np.dtype([("hash", np.uint64), ("row", np.uint32 if documents <= 1 << 32 else np.uint64)])


def band_entries(
    registers: np.ndarray, rows: np.ndarray, start: int, depth: int, kind: np.dtype, labels: np.ndarray | None = None
) -> np.ndarray:
    """The entries of some rows of a shard, whose first row is `start` in the corpus: a line for each row.

    A bucket's hash is of the band's first `depth` registers, and of the row's label if it has one.
    """
    entries = np.empty((len(rows), BANDS), kind)
    salts = np.zeros(len(rows), np.uint64) if labels is None else labels[rows]
    _fill_entries(registers, rows, salts, start, depth, entries)
    return entries


@kernel
def _fill_entries(
    registers: np.ndarray, rows: np.ndarray, salts: np.ndarray, start: int, depth: int, entries: np.ndarray
) -> None:
    m = registers.shape[1]
    for i in range(len(rows)):
        for band in range(BANDS):
            hash_ = chain_hash(address_of(registers) + 2 * m * rows[i], m, band, depth) + salts[i]
            entries[i, band]["hash"], entries[i, band]["row"] = hash_ * uint64(BANDS) + uint64(band), start + rows[i]


def output_of(outputs: int, entries: np.ndarray) -> np.ndarray:
    """Spread buckets evenly over the outputs, by the top 32 bits of their hashes read as a fraction of 1."""
    return (entries["hash"] >> np.uint64(32)) * np.uint64(outputs) >> np.uint64(32)


def first_in_bucket(entries: np.ndarray) -> np.ndarray:
    """For each entry, the position of the first that has its hash. A hash table takes a fraction of a sort's time."""
    firsts = np.empty(len(entries), np.int64)
    table = np.zeros(2 << len(entries).bit_length(), np.min_scalar_type(max(len(entries), 1 << 16)))
    _find_firsts(entries["hash"].copy(), table, firsts)
    return firsts


@kernel
def _find_firsts(hashes: np.ndarray, table: np.ndarray, firsts: np.ndarray) -> None:
    """A slot of the table holds a position plus 1, or 0 if it is free."""
    mask = len(table) - 1
    for i in range(len(hashes)):
        slot = int64(mix(hashes[i])) & mask
        while table[slot] != 0 and hashes[int64(table[slot]) - 1] != hashes[i]:
            slot = (slot + 1) & mask
        if table[slot] == 0:
            table[slot] = i + 1
        firsts[i] = int64(table[slot]) - 1


def bucket_edges(entries: np.ndarray) -> Edges:
    firsts = first_in_bucket(entries)
    later = np.flatnonzero(firsts != np.arange(len(firsts)))
    rows = entries["row"][np.column_stack([firsts[later], later])]
    return Edges(rows, (entries["hash"][later] % BANDS).astype(np.uint8))


@kernel
def note_bands(shared: np.ndarray, rows: np.ndarray, bands: np.ndarray) -> None:
    """Set the bit of each edge's band for both its rows. `shared` has 32 bits for each row."""
    for i in range(len(bands)):
        shared[rows[i, 0]] |= 1 << bands[i]
        shared[rows[i, 1]] |= 1 << bands[i]


def parents_by_label(labels: np.ndarray, included: np.ndarray) -> np.ndarray:
    """What `unite` would leave, were all the included rows that have one label linked."""
    parents, rows = np.arange(len(labels)), np.flatnonzero(included & (labels != NO_LABEL))
    _, firsts, numbers = np.unique(labels[rows], return_index=True, return_inverse=True)
    parents[rows] = rows[firsts[numbers]]
    return parents


@inlined
def root(parents: np.ndarray, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def unite(parents: np.ndarray, edges: np.ndarray) -> None:
    """Union-find. A component's root is its first row."""
    for i in range(len(edges)):
        left, right = root(parents, edges[i, 0]), root(parents, edges[i, 1])
        parents[max(left, right)] = min(left, right)


@kernel
def _flatten(parents: np.ndarray) -> None:
    """Make each row's parent its root. A parent comes before its row, so it is done by then."""
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]


def dissolve_larger(parents: np.ndarray, size: int) -> np.ndarray:
    """Undo the components of more than `size` rows. Return a mask of those rows."""
    _flatten(parents)
    dissolved = (np.bincount(parents) > size)[parents]
    parents[dissolved] = np.flatnonzero(dissolved)
    return dissolved


@kernel
def assign_groups(parents: np.ndarray, groups: np.ndarray, size: int) -> tuple[int, int]:
    """Pack whole components into groups of about `size` rows. A row that is alone gets -1.

    Return the number of groups, and the rows of the largest component.
    """
    _flatten(parents)
    for row in range(len(parents)):
        groups[row] = 0
        groups[parents[row]] += 1
    count, filled, largest = 0, size, 0
    for row in range(len(parents)):
        members = groups[row]
        if parents[row] != row:
            groups[row] = groups[parents[row]]
        elif members == 1:
            groups[row] = -1
        else:
            if filled + members > size:
                count, filled = count + 1, 0
            groups[row], filled, largest = count - 1, filled + members, max(largest, members)
    return count, largest
