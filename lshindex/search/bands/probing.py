"""The search of a snapshot's segments for each query of a batch, by threshold, by k, or both.

It works in stages, from deep prefixes to shallow ones and then a scan, and stops once the score to beat is
within the stage's reach. That score changes only between whole steps, so the order of rows never matters.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import int32, uint8, uint64

from lshindex.batches.sets import Sets
from lshindex.compiled.jit import inlined, kernel, of_fixed_types, subkernel
from lshindex.compiled.machine import address_of, copy_bytes, int64, lowest_bit, pointer, prefetch
from lshindex.search.bands import tables
from lshindex.search.measures import JACCARD, least_jaccard, needed_jaccard
from lshindex.search.plan import BANDS, depth_for
from lshindex.search.ranking import ACCEPTED, DISCARDED, DUE, WAITING, kth_best, sift_down
from lshindex.search.registers import agree_beyond_leaders, agreement, count_equal
from lshindex.search.scoring import REJECTED, equal_needed, judge, rough_score, sizes_allow, unresolved
from lshindex.search.views import (
    SetView,
    fingerprint_at,
    is_dead,
    key_at,
    query_view,
    registers_at,
    size_at,
    stored_view,
)

FOUND = np.dtype([("score", np.float64), ("error", np.float64), ("key_end", np.int64)], align=True)

STATE = np.dtype(
    [
        ("stamp", np.int64),  # marks the rows that this query has seen
        ("candidates", np.int64),
        ("found", np.int64),
        ("key_end", np.int64),
        ("flags", np.int64),
    ],
    align=True,
)
FULL, DAMAGED, UNRESOLVED = 1, 2, 4


class Space(NamedTuple):
    """One thread's working space and output."""

    state: np.ndarray
    seen: np.ndarray
    """A byte for each stored row."""
    hits: np.ndarray
    """An int32 for each row of the largest segment."""
    bands: np.ndarray
    """The query's key in each band."""
    likely: np.ndarray
    """An int64 for each segment."""
    table: np.ndarray
    candidates: np.ndarray
    heap: np.ndarray
    order: np.ndarray
    """Like `heap`, one for each candidate."""
    found: np.ndarray
    keys: np.ndarray


@inlined
def _uncovered(plan: Any, bar: float, query: float, stored: float) -> bool:
    return needed_jaccard(plan.measure, bar, query, stored) < plan.reach[1]


@subkernel
def _likely_bands(segments: np.ndarray, depth: int, bands: int, likely: np.ndarray) -> None:
    """For each segment, set a bit for each table whose filter lets the query's prefix pass.

    Buckets are fetched a segment ahead, and entries long before they are read, so that the cache misses overlap.
    """
    keys, rest = pointer(bands, uint64), tables.below_prefix(depth)
    for s in range(-1, len(segments)):
        for band in range(BANDS if s + 1 < len(segments) else 0):
            prefetch(tables.bucket_at(segments[s + 1], band, keys[band] & ~rest))
        if s >= 0:
            passing = 0
            for band in range(BANDS):
                passing |= tables.may_hold(segments[s], band, keys[band] & ~rest, depth) << band
            likely[s] = passing
            while passing:
                tables.prefetch_run(segments[s], lowest_bit(passing), keys[lowest_bit(passing)] & ~rest)
                passing &= passing - 1


@subkernel
def _probe(segment: Any, depth: int, bands: int, likely: int, stamp: int, seen: int, out: int) -> int:
    """List the unseen rows whose entry shares the query's prefix in one of the `likely` tables, and count them."""
    keys, marks, hits = pointer(bands, uint64), pointer(seen, uint8), pointer(out, int32)
    rest, rows = tables.below_prefix(depth), segment.rows
    count, steps = 0, 0
    while likely:
        band = lowest_bit(likely)
        likely &= likely - 1
        entries = pointer(tables.entries_at(segment, band), uint64)
        at = tables.lower_bound(segment, band, keys[band] & ~rest)
        while at < rows and entries[at] <= keys[band] | rest:
            row = min(int64(entries[at] & tables.ROW_MASK), rows - 1)
            hits[count] = row
            count += marks[row] != stamp
            marks[row] = stamp
            at += 1
            steps += 1
        if 8 * steps > (band + 5) * rows // 4 + 512:
            # Nearly everything collides: to take every row in order is quicker, and gives the same answer.
            for i in range(count):
                marks[hits[i]] = 0
            count = 0
            for row in range(rows):
                hits[count] = row
                count += marks[row] != stamp
                marks[row] = stamp
            break
    return count


@subkernel
def _scan(segment: Any, plan: Any, bar: float, query: SetView, state: Any, seen: int, out: int) -> int:
    """List the unseen rows whose size the tables do not cover, and count them."""
    marks, hits, count = pointer(seen, uint8), pointer(out, int32), 0
    for row in range(segment.rows):
        size = size_at(segment, row)
        if sizes_allow(plan, bar, query, size, fingerprint_at(segment, row)) and _uncovered(
            plan, bar, query.size, size
        ):
            hits[count] = row
            count += marks[row] != state.stamp
            if plan.measure != JACCARD and unresolved(plan, bar, query.size, size) and not is_dead(segment, row):
                state.flags |= UNRESOLVED
    return count


@inlined
def _glimpse(segment: Any, plan: Any, registers: int, listed: int, count: int) -> int:
    """Keep the hits that show a second equal register at a glance, and count them.

    In a large index most rows that share one register share it by chance. A set that the tables promise to
    find fails this about once in 5,000.
    """
    hits, kept = pointer(listed, int32), 0
    for i in range(-16, count):
        if i + 16 < count:
            prefetch(registers_at(segment, hits[i + 16], plan))
            prefetch(registers_at(segment, hits[i + 16], plan) + 64)
        if i >= 0:
            hits[kept] = hits[i]
            kept += agree_beyond_leaders(registers, registers_at(segment, hits[i], plan), plan.registers)
    return kept


@subkernel
def _gather(segments: np.ndarray, plan: Any, bar: float, query: SetView, depth: int, own: int, space: Space) -> None:
    """Add the stage's rows that pass the quick filters to the candidates. Depth 0 is the scan."""
    state, seen, hits = space.state[0], address_of(space.seen), pointer(address_of(space.hits), int32)
    least = equal_needed(plan, bar, 1.0, 1.0) if plan.measure == JACCARD else 0
    bands = address_of(space.bands)
    if depth > 0:
        _likely_bands(segments, depth, bands, space.likely)
    for s in range(len(segments)):
        segment = segments[s]
        if depth > 0:
            count = _probe(segment, depth, bands, space.likely[s], state.stamp, seen, address_of(space.hits))
        else:
            count = _scan(segment, plan, bar, query, state, seen, address_of(space.hits))
        seen += segment.rows
        if depth == 1 and plan.glimpses:
            count = _glimpse(segment, plan, query.registers, address_of(space.hits), count)
        for i in range(-4, count):
            if i + 4 < count:
                for line in range(0, min(2 * plan.registers, 512), 64):
                    prefetch(registers_at(segment, hits[i + 4], plan) + line)
            if i < 0:
                continue
            row = int64(hits[i])
            registers = registers_at(segment, row, plan)
            equal = count_equal(query.registers, registers, plan.registers)
            if equal < least:
                continue
            size = size_at(segment, row)
            if plan.measure != JACCARD and equal < equal_needed(plan, bar, query.size, size):
                continue
            if is_dead(segment, row) or s << tables.ROW_BITS | row == own:
                continue
            if not sizes_allow(plan, bar, query, size, fingerprint_at(segment, row)):
                continue
            if state.candidates == len(space.candidates):
                state.flags |= FULL
                return
            candidate = space.candidates[state.candidates]
            candidate.segment, candidate.row, candidate.equal, candidate.state = s, row, equal, WAITING
            candidate.agreement = agreement(query.registers, registers, plan.registers, depth) if depth else 0
            if plan.glimpses and candidate.agreement == 1:
                candidate.agreement = agree_beyond_leaders(query.registers, registers, plan.registers)
            state.candidates += 1


@subkernel
def _settle(segments: np.ndarray, plan: Any, bar: float, query: SetView, depth: int, space: Space) -> float:
    """Score the candidates that this stage admits, the most promising k first. Return the new score to beat."""
    state, candidates = space.state[0], space.candidates
    for c in range(state.candidates):
        candidate = candidates[c]
        if candidate.state == WAITING and candidate.agreement >= depth:
            stored = stored_view(segments[candidate.segment], int64(candidate.row), plan)
            if depth > 0 or _uncovered(plan, bar, query.size, stored.size):
                hopeful = _passes(plan, bar, query, stored, int64(candidate.equal))
                candidate.state = DUE if hopeful else DISCARDED
                candidate.score = rough_score(plan, query, stored) if hopeful and plan.k else 0.0
    cut = kth_best(candidates, state.candidates, DUE, plan.k, space.heap) if plan.k else 0.0
    for step in range(2 if plan.k else 1):
        for c in range(state.candidates):
            candidate = candidates[c]
            if candidate.state == DUE and (step == 1 or candidate.score >= cut):
                stored = stored_view(segments[candidate.segment], int64(candidate.row), plan)
                candidate.state = DISCARDED
                if stored.length < 0:
                    state.flags |= DAMAGED
                elif step == 0 or _passes(plan, bar, query, stored, int64(candidate.equal)):
                    candidate.score, candidate.error = judge(plan, bar, query, stored, space.table)
                    candidate.state = DISCARDED if candidate.score == REJECTED else ACCEPTED
        if plan.k:
            bar = max(bar, kth_best(candidates, state.candidates, ACCEPTED, plan.k, space.heap))
    return bar


@subkernel
def _passes(plan: Any, bar: float, query: SetView, stored: SetView, equal: int) -> bool:
    allowed = sizes_allow(plan, bar, query, stored.size, stored.fingerprint)
    return allowed and equal >= equal_needed(plan, bar, query.size, stored.size)


@subkernel
def _deliver(segments: np.ndarray, k: int, bar: float, space: Space) -> None:
    """Append the best accepted candidates to the output, in order."""
    state, candidates, order, count = space.state[0], space.candidates, space.order, 0
    for c in range(state.candidates):
        order[count] = c
        count += candidates[c].state == ACCEPTED and candidates[c].score >= bar
    for at in range(count // 2 - 1, -1, -1):
        sift_down(segments, candidates, order, at, count)
    for taken in range(min(count, k) if k else count):
        best = candidates[order[0]]
        key, length = key_at(segments[best.segment], best.row)
        if length < 1 or state.found == len(space.found) or state.key_end + length > len(space.keys):
            state.flags |= DAMAGED if length < 1 else FULL
            return
        copy_bytes(address_of(space.keys) + state.key_end, key, length)
        state.key_end += length
        found = space.found[state.found]
        found.score, found.error, found.key_end = best.score, best.error, state.key_end
        state.found += 1
        order[0] = order[count - taken - 1]
        sift_down(segments, candidates, order, 0, count - taken - 1)


@subkernel
def search_one(segments: np.ndarray, plan: Any, query: SetView, own: int, space: Space) -> None:
    """Append one query's results to the output. `own` is the place of a row to leave out, or -1."""
    if not query.size > 0.0:
        return
    state = space.state[0]
    if state.stamp == 255:
        for i in range(len(space.seen)):
            space.seen[i] = 0
    state.stamp, state.candidates, space.table[-1] = state.stamp % 255 + 1, 0, 0
    for band in range(BANDS):
        space.bands[band] = tables.band_key(query.registers, plan.registers, band)
    bar = plan.threshold
    depth = depth_for(plan, 1.0 if plan.k else least_jaccard(plan.measure, bar))
    if depth == 0 and plan.measure != JACCARD:
        depth = int(plan.reach[1] <= 1.0)
    while depth > 0 or (depth == 0 and plan.may_scan):
        _gather(segments, plan, bar, query, depth, own, space)
        if state.flags & FULL:
            return
        bar = _settle(segments, plan, bar, query, depth, space)
        if depth_for(plan, least_jaccard(plan.measure, bar)) >= depth:
            break
        depth -= 1
    _deliver(segments, plan.k, bar, space)


@of_fixed_types
@kernel
def search_rows(segments: np.ndarray, plans: np.ndarray, sets: Sets, own: int, ends: np.ndarray, space: Space) -> int:
    """Search for each set, and write where its results end. Return the flags: if FULL, give it more space."""
    state = space.state[0]
    state.found, state.key_end, state.flags = 0, 0, UNRESOLVED * plans[0].within_chance
    for row in range(len(ends)):
        search_one(segments, plans[0], query_view(sets, row), own, space)
        ends[row] = state.found
        if state.flags & FULL:
            break
    return state.flags
