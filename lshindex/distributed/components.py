"""Which documents could affect each other: the connected components of the bands' buckets.

A survivor drops only rows with which it shares a bucket. So the one-machine pass, run inside each component,
gives the one-machine result. Each bucket's rows are linked to its first, so a giant one costs its length.
"""

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of
from lshindex.search.join.chaining import chain_hash
from lshindex.search.join.groups import NO_LABEL
from lshindex.search.plan import BANDS


def entry_type(documents: int) -> np.dtype:
    return np.dtype([("hash", np.uint64), ("row", np.uint32 if documents <= 1 << 32 else np.uint64)])


def band_entries(
    registers: np.ndarray, rows: np.ndarray, depth: int, kind: np.dtype, labels: np.ndarray | None = None
) -> np.ndarray:
    """For each set and band, a hash of the band's first whole registers, and of the set's label if it has one."""
    hashes = np.empty((len(registers), BANDS), np.uint64)
    _hash_bands(registers, depth, hashes)
    if labels is not None:
        hashes += labels[:, None]
    entries = np.empty(hashes.shape, kind)
    entries["hash"], entries["row"] = hashes, rows[:, None]
    return entries.ravel()


@kernel
def _hash_bands(registers: np.ndarray, depth: int, hashes: np.ndarray) -> None:
    m = registers.shape[1]
    for row in range(len(registers)):
        for band in range(BANDS):
            hashes[row, band] = chain_hash(address_of(registers) + 2 * m * row, m, band, depth) + uint64(band)


def bucket_edges(entries: np.ndarray) -> np.ndarray:
    """Pairs of rows, each once: the first of a bucket, and another of it."""
    order = np.argsort(entries["hash"], kind="stable")
    hashes, rows = entries["hash"][order], entries["row"][order]
    later = np.flatnonzero(hashes[1:] == hashes[:-1]) + 1
    edges = np.column_stack([rows[np.searchsorted(hashes, hashes[later])], rows[later]])
    edges = edges[np.lexsort(edges.T)]
    return edges[np.diff(edges, axis=0, prepend=edges[:1] + 1).any(axis=1)]


def parents_by_label(labels: np.ndarray, included: np.ndarray) -> np.ndarray:
    """What `unite` would leave, were all the included rows that have one label linked."""
    parents, rows = np.arange(len(labels)), np.flatnonzero(included & (labels != NO_LABEL))
    _, firsts, numbers = np.unique(labels[rows], return_index=True, return_inverse=True)
    parents[rows] = rows[firsts[numbers]]
    return parents


@inlined
def _root(parents: np.ndarray, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def unite(parents: np.ndarray, edges: np.ndarray) -> None:
    """Union-find. A component's root is its first row."""
    for i in range(len(edges)):
        left, right = _root(parents, edges[i, 0]), _root(parents, edges[i, 1])
        parents[max(left, right)] = min(left, right)


@kernel
def assign_groups(parents: np.ndarray, groups: np.ndarray, size: int) -> tuple[int, int]:
    """Pack whole components into groups of about `size` rows. A row that is alone gets -1.

    Return the number of groups, and the rows of the largest component.
    """
    for row in range(len(parents)):
        parents[row], groups[row] = parents[parents[row]], 0  # a parent comes first, so it is done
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
