"""The terms of a join, the state that its kernels share, and the test of whether a pair matches.

A join puts its rows in an order. A row's **rank** is its position in that order. Each rank looks only for matches of a
later rank, so each pair is considered once. The ranks that it may match are its **partners**: all later ranks from the
join's **split** on. An **edge** is a pair of ranks that match.

A join can be limited to rows that are equal in some fields. A row's **group id** is a 64-bit hash of those fields, and
the rows with one id form a **group**. On each side of the split, the join makes each group's ranks consecutive, keeping
their order. A rank's partners are then still a single range, which bounds every search.

`search/plan.py` defines bands, collisions and candidates, and `batches/rows.py` describes what is known of each set.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.batches.ragged import starts_from
from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.types import Array, Matrix, Out, record_type
from lshindex.hashing.functions import GOLDEN
from lshindex.search.measures import JACCARD
from lshindex.search.plan import Plan, collision_depth, covers
from lshindex.search.registers import agreement
from lshindex.search.scores import REJECTED, equal_needed, score_pair, sizes_allow
from lshindex.search.views import SegmentView, SetView, stored_view

NO_GROUP = 0
"""The group id of a row that lacks a value. It matches nothing, so like an empty set it must be left out of a join."""


class Groups(NamedTuple):
    """The order of a join's ranks after each group has been made consecutive."""

    given: np.ndarray
    """For each new rank, the rank in the caller's order."""
    numbers: np.ndarray
    """For each new rank, its group. Groups are numbered from 0, in the order of their ids."""
    starts: np.ndarray
    """Where each group starts among the ranks from the split on, and where the last one ends."""

    def mean_partners(self) -> float:
        after = np.maximum(self.starts[self.numbers], np.arange(1, len(self.numbers) + 1))
        return float((self.starts[self.numbers + 1] - after).sum()) / max(len(self.numbers), 1)


def arrange(group_ids: np.ndarray, split: int) -> Groups:
    """Make each group consecutive on both sides of the split, given the group id of each rank."""
    distinct, numbers = np.unique(group_ids, return_inverse=True)
    before, after = (np.argsort(part, kind="stable") for part in (numbers[:split], numbers[split:]))
    given = np.concatenate([before, after + split])
    return Groups(given, numbers[given], split + starts_from(np.bincount(numbers[split:], minlength=len(distinct))))


def by_first_rank(group_ids: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Replace the group ids of the rows in `order` with ids that ascend by each group's first appearance."""
    _, firsts, numbers = np.unique(group_ids[order], return_index=True, return_inverse=True)
    renumbered = np.full(len(group_ids), NO_GROUP, np.uint64)
    renumbered[order] = firsts[numbers] + 1
    return renumbered


class Edge:
    first: int
    second: int
    score: float
    error: float
    """The standard error of the score, or 0 if that is exact."""


EDGE = record_type(Edge)


class JoinState(NamedTuple):
    """The state that all threads share. A thread writes only to its own range of ranks, or its own band."""

    segments: Array[SegmentView]
    """One `SegmentView`, which holds every set."""
    plans: Array[Plan]
    """One `Plan`."""
    order: Array[np.int64]
    """The row of each rank."""
    chains: Out[Matrix[np.uint32]]
    """For each band and rank, the next rank that collides with it, or 0. Rank 0 is never a next rank."""
    dropped: Out[Array[np.uint8]]
    """For each rank, whether it has been dropped."""
    parities: Out[Matrix[np.int64]]
    """The parities of each rank (see `scan.py`). It is empty until a scan needs them."""
    groups: Array[np.int64]
    group_starts: Array[np.int64]
    """The `numbers` and `starts` of `Groups`. Both are empty if any rank may match any other."""
    split: int
    """Only the ranks from this one on can be partners."""
    drops: bool
    """Whether a matched partner is dropped, so that it is neither found again nor searched from."""


class JoinSpace(NamedTuple):
    """One thread's working space."""

    seen: Array[np.uint8]
    """Marks the ranks to skip: those already in `hits`, and those that this call has dropped. 0 between calls."""
    hits: Array[np.int64]
    """The candidates of the current rank. A scan uses this memory for its inner tile instead."""
    heads: Matrix[np.int64]
    """For each chain that is being followed, its band and its next rank."""
    table: Array[np.uint64]
    """Space for a hash table of one set's elements: see `new_query_table`."""
    edges: Array[Edge]
    """The output."""


@inlined
def partners(join: JoinState, rank: int) -> tuple[int, int]:
    """Return the range of ranks that a rank may match."""
    if len(join.groups):
        group = join.groups[rank]
        return max(rank + 1, join.group_starts[group]), join.group_starts[group + 1]
    return max(rank + 1, join.split), len(join.order)


@inlined
def salt(join: JoinState, rank: int) -> uint64:
    """Return the value that is mixed into a rank's hashes, to keep other groups out of its chains and lists.

    This only saves time. Hashes can still collide, so every edge is checked against `partners`.
    """
    return uint64(join.groups[rank]) * GOLDEN if len(join.groups) else uint64(0)


@inlined
def write_edge(edge: Edge, first: int, second: int, score: float, error: float) -> None:
    edge.first, edge.second, edge.score, edge.error = first, second, score, error


@subkernel
def match_row(
    segment: SegmentView, plan: Plan, query: SetView, row: int, equal: int, table: np.ndarray
) -> tuple[float, float]:
    """Return the score and error of a row with `equal` equal registers, or REJECTED if it is not a match."""
    stored = stored_view(segment, row, plan)
    if not sizes_allow(plan, plan.threshold, query, stored.size, stored.fingerprint):
        return REJECTED, 0.0
    if plan.measure != JACCARD and equal < equal_needed(plan, plan.threshold, query.size, stored.size):
        return REJECTED, 0.0
    score, error = score_pair(plan, plan.threshold, query, stored, table)
    # A scan also finds matches that the bands miss. They are rejected, or the answer would depend on the method.
    # This test comes last because it is slow, and few rows get this far.
    if score != REJECTED and covers(plan, plan.threshold, query.size, stored.size):
        depth = collision_depth(plan)
        if agreement(query.registers, stored.registers, plan.registers, depth) < depth:
            return REJECTED, 0.0
    return score, error
