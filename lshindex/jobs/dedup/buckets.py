"""Finds the rows that could affect each other in a deduplication on a cluster.

A survivor drops only rows with which it shares a bucket in some band. Draw an **edge** between such rows. Then each
connected component can be deduplicated separately, with the same result as on one machine.

**Finding the components.** An **entry** says that a row is in a bucket, which is known only by its hash.

1. A worker makes an entry for each of its rows in each band, with `band_hashes`.
2. A shuffle sends each entry to one of its output tasks. `output_of` chooses by the hash, so all the entries of a
   bucket arrive together.
3. `bucket_edges` makes an edge from each row of a bucket to the first, so n rows need only n - 1 edges.
4. The client merges the edges by union-find, in `unite`.

If two buckets have the same hash, two components merge, which changes no result. The hash's bits are used so:

    | top 32: choose the output | ... | lowest of the rest: choose a slot in that output's table | low 5: the band |

**Pruning large components.** At a low threshold, one common phrase is enough to share a bucket, so chance can connect a
whole corpus. But the join skips any pair that has too few equal registers. A row's **outline** is the low four bits of
each register. Outlines differ only where registers do, so a pair whose outlines differ in too many registers is sure to
be skipped, and needs no edge. Any other pair in a bucket is **near**, and `near_edges` connects it.

To avoid comparing all pairs in a bucket of copies, each row either **follows** an earlier row that it is near, or is a
**leader**. The count of differences is a distance, so a leader that is far enough away rules out all its followers.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, count_bits, int64, prefetch
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.search.join.chains import chain_hash
from lshindex.search.join.state import NO_GROUP
from lshindex.search.measures import JACCARD, least_jaccard
from lshindex.search.plan import BANDS, Plan, least_equal
from lshindex.search.scores import equal_needed_at_any_size

_ENTRIES_AHEAD = 16
"""How many entries ahead a slot of the hash table is prefetched. The table is larger than the CPU's cache."""


class Entries(NamedTuple):
    hashes: np.ndarray
    """The hash of each entry's bucket. The low bits are the number of its band."""
    rows: np.ndarray
    outlines: np.ndarray
    """Shape (entries, words): a few bits of each of the row's registers. It has no words except in pruning."""


class Edges(NamedTuple):
    """An edge from the first row of each bucket to each of its other rows, with the band of that bucket."""

    rows: np.ndarray
    """Shape (edges, 2)."""
    bands: np.ndarray


def row_type(rows: int) -> np.dtype:
    """Return the type for row numbers. Four bytes in place of eight make the shuffle a quarter smaller."""
    return np.dtype(np.uint32 if rows <= 1 << 32 else np.uint64)


def band_hashes(registers: np.ndarray, rows: np.ndarray, depth: int, group_ids: np.ndarray | None = None) -> np.ndarray:
    """For some rows and each band, a hash of the band's first registers, and of the row's group id if it has one."""
    hashes = np.empty((len(rows), BANDS), np.uint64)
    _hash_bands(
        registers, rows, np.zeros(len(rows), np.uint64) if group_ids is None else group_ids[rows], depth, hashes
    )
    return hashes


@kernel
def _hash_bands(
    registers: Matrix[np.uint16],
    rows: Array[np.int64],
    salts: Array[np.uint64],
    depth: int,
    hashes: Out[Matrix[np.uint64]],
) -> None:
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
    """Return a pair for each repeat of a hash: the position of its first occurrence, and that of the repeat.

    So the hashes [7, 9, 7, 7] give [[0, 2], [0, 3]]. The hash table that finds them is at most two thirds full.
    """
    pairs = np.empty((len(hashes), 2), np.int64)
    table = np.zeros(1 << (3 * len(hashes) // 2).bit_length(), row_type(len(hashes) + 1))
    return pairs[: _find_later(hashes, table, pairs)]


@inlined
def _home(hash_: uint64, table: np.ndarray) -> int:
    """Return the slot at which the search for a hash starts.

    Its band and its output have used up the bits at each end.
    """
    return int64(hash_ // uint64(BANDS)) & (len(table) - 1)


@kernel
def _find_later(hashes: Array[np.uint64], table: Out[Array[np.uint32]], pairs: Out[Matrix[np.int64]]) -> int:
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
def note_bands(shared: Out[Array[np.uint32]], rows: Matrix[np.int64], bands: Array[np.int64]) -> None:
    """Set the bit of each edge's band for both its rows. `shared` has 32 bits for each row.

    A row whose bit stays 0 is alone in its bucket of that band, so pruning need not shuffle that entry again.
    """
    for i in range(len(bands)):
        shared[rows[i, 0]] |= 1 << bands[i]
        shared[rows[i, 1]] |= 1 << bands[i]


def parents_by_group_id(group_ids: np.ndarray, included: np.ndarray) -> np.ndarray:
    """Return union-find parents in which the included rows with the same group id form one component."""
    parents, rows = np.arange(len(group_ids)), np.flatnonzero(included & (group_ids != NO_GROUP))
    _, firsts, numbers = np.unique(group_ids[rows], return_index=True, return_inverse=True)
    parents[rows] = rows[firsts[numbers]]
    return parents


@inlined
def root(parents: np.ndarray, row: int) -> int:
    """Return the root of a row's component, and halve the path to it."""
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def unite(parents: Out[Array[np.int64]], edges: Matrix[np.int64]) -> None:
    """Merge the components at the two ends of each edge, by union-find. A component's root is its first row."""
    for i in range(len(edges)):
        left, right = root(parents, edges[i, 0]), root(parents, edges[i, 1])
        parents[max(left, right)] = min(left, right)


@kernel
def _flatten(parents: Out[Array[np.int64]]) -> None:
    """Make each row's parent its root. A parent comes before its row, so it is done by then."""
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]


def dissolve_larger(parents: np.ndarray, size: int) -> np.ndarray:
    """Split the components of more than `size` rows into single rows. Return a mask of those rows."""
    _flatten(parents)
    dissolved = (np.bincount(parents) > size)[parents]
    parents[dissolved] = np.flatnonzero(dissolved)
    return dissolved


@kernel
def assign_groups(parents: Array[np.int64], groups: Out[Array[np.int32]], size: int) -> tuple[int, int]:
    """Pack whole components into work groups of about `size` rows. A row that is alone gets -1.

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


_REGISTERS_A_WORD = 16
"""A word of an outline has four bits of each register. Unequal registers look equal one time in 16."""
_LOWEST_BITS = 0x1111111111111111
_END = 0
"""Ends a list of entries. Entry 0 is the first of its bucket, so it comes after no other."""


class _Lists(NamedTuple):
    """The linked lists of leaders and followers. Each array has an item for each entry."""

    next_leader: Array[np.int64]
    """A bucket's list of leaders starts at its first entry."""
    next_follower: Array[np.int64]
    """A list of followers starts at their leader."""
    radii: Array[np.int64]
    """A leader's distance from its farthest follower."""
    parents: Array[np.int64]
    """The entries that have been connected, in the form that `unite` uses."""


def greatest_distance(plan: Plan, sizes_are_known: bool) -> int:
    """Return the most registers in which a pair can differ, and still be scored by the join."""
    if plan.measure == JACCARD:
        return int(plan.registers - equal_needed_at_any_size(plan, plan.threshold))
    # With known sizes, the join needs at least this many equal registers. The 1 allows for its rounding.
    least = least_equal(plan, least_jaccard(plan.measure, plan.threshold)) - 1 if sizes_are_known else 0
    return int(plan.registers - least)


def outline_bytes(registers: int) -> int:
    return 8 * -(-registers // _REGISTERS_A_WORD)


def outlines_of(registers: np.ndarray) -> np.ndarray:
    """Return a row of 64-bit words for each row of registers."""
    half = outline_bytes(registers.shape[1])
    low = np.zeros((len(registers), 2 * half), np.uint8)
    low[:, : registers.shape[1]] = registers
    return (low[:, :half] & 0xF | low[:, half:] << 4).view(np.uint64)


def near_edges(entries: Entries, distance: int) -> np.ndarray:
    """Return edges that connect every two rows which share a bucket, and whose outlines are within a distance."""
    count = len(entries.rows)
    lists = _Lists._make([*np.zeros((3, count), np.int64), np.arange(count)])
    _connect_near(later_in_bucket(entries.hashes), entries.outlines, distance, lists)
    connected = np.flatnonzero(lists.parents != np.arange(count))
    return entries.rows[np.column_stack([lists.parents[connected], connected])]


@inlined
def _distance(outlines: np.ndarray, left: int, right: int) -> int:
    count = 0
    for word in range(outlines.shape[1]):
        differing = outlines[left, word] ^ outlines[right, word]
        differing |= differing >> uint64(2)
        count += count_bits(int64((differing | differing >> uint64(1)) & uint64(_LOWEST_BITS)))
    return count


@kernel
def _connect_near(pairs: Matrix[np.int64], outlines: Matrix[np.uint64], allowed: int, lists: Out[_Lists]) -> None:
    """Compare each entry with its bucket's leaders. `pairs` is the result of `later_in_bucket`."""
    for i in range(len(pairs)):
        leader, entry, follows = pairs[i, 0], pairs[i, 1], False
        while True:
            distance = _distance(outlines, entry, leader)
            if distance - lists.radii[leader] <= allowed:
                _connect_if_near(entry, leader, outlines, allowed, lists)
            if distance <= allowed and not follows:
                lists.next_follower[entry], lists.next_follower[leader] = lists.next_follower[leader], entry
                lists.radii[leader], follows = max(lists.radii[leader], distance), True
            if lists.next_leader[leader] == _END:
                lists.next_leader[leader] = _END if follows else entry
                break
            leader = lists.next_leader[leader]


@subkernel
def _connect_if_near(entry: int, leader: int, outlines: np.ndarray, allowed: int, lists: _Lists) -> None:
    """Connect an entry to a leader if it is near that leader, or near one of its followers."""
    ours, theirs, other = root(lists.parents, entry), root(lists.parents, leader), leader
    while ours != theirs:
        if _distance(outlines, entry, other) <= allowed:
            lists.parents[max(ours, theirs)] = min(ours, theirs)
            return
        other = lists.next_follower[other]
        if other == _END:
            return
