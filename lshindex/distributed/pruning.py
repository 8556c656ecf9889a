"""Linking only those rows of a bucket that could match, so that chance does not join a corpus into one component.

At a low threshold, one common phrase is enough to share a bucket. But the join passes over any pair that has too few
equal registers, whatever else is true of it. A row's **outline** is the low four bits of each register. Outlines
differ only where registers do, so a pair whose outlines differ in too many places is sure to be passed over, and needs
no link. Any other pair of a bucket is **near**, and ends up in one component. The result is therefore unchanged.

To spare comparing all pairs in a bucket of copies, each row **follows** an earlier one that it is near, or else
**leads**. The count of differences is a distance, so a leader that is far enough away rules out all its followers.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import count_bits, int64
from lshindex.distributed.buckets import Entries, later_in_bucket
from lshindex.distributed.components import root
from lshindex.search.measures import JACCARD, least_jaccard
from lshindex.search.plan import Plan, least_equal
from lshindex.search.scoring import equal_needed_at_any_size

_REGISTERS_A_WORD = 16
"""At four bits each. Unequal registers then look equal one time in 16, for a quarter of the bytes."""
_LOWEST_BITS = 0x1111111111111111
_END = 0
"""Ends a list of entries. Entry 0 is the first of its bucket, so it comes after no other."""


class _Lists(NamedTuple):
    """Each has an item for each entry."""

    next_leader: np.ndarray
    """A bucket's list of leaders starts at its first entry."""
    next_follower: np.ndarray
    """A list of followers starts at their leader."""
    radii: np.ndarray
    """A leader's distance from its farthest follower."""
    parents: np.ndarray
    """The entries that have been linked, as `components.unite` keeps them."""


def greatest_distance(plan: Plan, sizes_are_known: bool) -> int:
    """The most registers in which a pair can differ, and still be scored by the join."""
    if plan.measure == JACCARD:
        return int(plan.registers - equal_needed_at_any_size(plan, plan.threshold))
    # The join asks for more where sizes are unlike, unless they are only estimates. The 1 allows for its rounding.
    least = least_equal(plan, least_jaccard(plan.measure, plan.threshold)) - 1 if sizes_are_known else 0
    return int(plan.registers - least)


def outline_bytes(registers: int) -> int:
    return 8 * -(-registers // _REGISTERS_A_WORD)


def outlines_of(registers: np.ndarray) -> np.ndarray:
    """A row of 64-bit words for each row of registers."""
    half = outline_bytes(registers.shape[1])
    low = np.zeros((len(registers), 2 * half), np.uint8)
    low[:, : registers.shape[1]] = registers
    return (low[:, :half] & 0xF | low[:, half:] << 4).view(np.uint64)


def near_edges(entries: Entries, distance: int) -> np.ndarray:
    """Pairs of rows that connect every two which share a bucket, and whose outlines are within a distance."""
    count = len(entries.rows)
    lists = _Lists._make([*np.zeros((3, count), np.int64), np.arange(count)])
    _link_near(later_in_bucket(entries.hashes), entries.outlines, distance, lists)
    linked = np.flatnonzero(lists.parents != np.arange(count))
    return entries.rows[np.column_stack([lists.parents[linked], linked])]


@inlined
def _distance(outlines: np.ndarray, left: int, right: int) -> int:
    count = 0
    for word in range(outlines.shape[1]):
        differing = outlines[left, word] ^ outlines[right, word]
        differing |= differing >> uint64(2)
        count += count_bits(int64((differing | differing >> uint64(1)) & uint64(_LOWEST_BITS)))
    return count


@kernel
def _link_near(pairs: np.ndarray, outlines: np.ndarray, allowed: int, lists: _Lists) -> None:
    """Take each entry along its bucket's leaders. `pairs` are from `later_in_bucket`."""
    for i in range(len(pairs)):
        leader, entry, follows = pairs[i, 0], pairs[i, 1], False
        while True:
            distance = _distance(outlines, entry, leader)
            if distance - lists.radii[leader] <= allowed:
                _link_if_any_is_near(entry, leader, outlines, allowed, lists)
            if distance <= allowed and not follows:
                lists.next_follower[entry], lists.next_follower[leader] = lists.next_follower[leader], entry
                lists.radii[leader], follows = max(lists.radii[leader], distance), True
            if lists.next_leader[leader] == _END:
                lists.next_leader[leader] = _END if follows else entry
                break
            leader = lists.next_leader[leader]


@subkernel
def _link_if_any_is_near(entry: int, leader: int, outlines: np.ndarray, allowed: int, lists: _Lists) -> None:
    """Link an entry to a leader if it is near that, or near one of its followers."""
    ours, theirs, other = root(lists.parents, entry), root(lists.parents, leader), leader
    while ours != theirs:
        if _distance(outlines, entry, other) <= allowed:
            lists.parents[max(ours, theirs)] = min(ours, theirs)
            return
        other = lists.next_follower[other]
        if other == _END:
            return
