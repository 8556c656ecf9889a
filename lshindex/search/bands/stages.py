"""One query's search by bands, for a threshold, the k best, or both. `plan.py` defines the terms.

It works in stages. Each lists the rows that collide at one depth, and scores them. A top-k search starts at the
greatest depth, and goes on to shallower ones until the score to beat is within the stage's reach. Depth 0 is a
scan of the rows that no depth reaches.

The score to beat changes only between whole steps, so the order of the rows never changes an answer.
"""

import numpy as np
from numpy import int32, uint8

from lshindex.compiled.jit import subkernel
from lshindex.compiled.machine import address_of, int64, pointer
from lshindex.compiled.records import Address
from lshindex.search.bands import tables
from lshindex.search.bands.probing import find_likely_bands, prefilter, probe
from lshindex.search.candidates import kth_best
from lshindex.search.estimating import rough_score
from lshindex.search.measures import JACCARD, least_jaccard
from lshindex.search.plan import BANDS, Plan, collision_depth, covers, depth_for
from lshindex.search.registers import ROWS_AHEAD, agree_beyond_first, agreement, count_equal, prefetch_registers
from lshindex.search.scoring import (
    REJECTED,
    equal_needed,
    equal_needed_at_any_size,
    score_pair,
    sizes_allow,
    unresolved,
)
from lshindex.search.space import ACCEPTED, ADMITTED, DAMAGED, DISCARDED, FULL, UNRESOLVED, WAITING, Progress, Space
from lshindex.search.views import SegmentView, SetView, fingerprint_at, is_dead, registers_at, size_at, stored_view

_LAST_STAMP = 255


@subkernel
def search_bands(segments: np.ndarray, plan: Plan, query: SetView, own: int, space: Space) -> float:
    """Fill the space's candidates, and return the final score to beat. `own` is a place to leave out, or -1."""
    progress = space.progress[0]
    if progress.stamp == _LAST_STAMP:
        for i in range(len(space.seen)):
            space.seen[i] = 0
    progress.stamp = progress.stamp % _LAST_STAMP + 1
    for band in range(BANDS):
        space.band_keys[band] = tables.band_key(query.registers, plan.registers, band)
    score_to_beat = plan.threshold
    depth = depth_for(plan, 1.0) if plan.k else collision_depth(plan)
    while depth > 0 or (depth == 0 and plan.may_scan):
        _gather(segments, plan, score_to_beat, query, depth, own, space)
        if progress.flags & FULL:
            break
        _admit(segments, plan, score_to_beat, query, depth, space)
        score_to_beat = _score_admitted(segments, plan, score_to_beat, query, space)
        if depth_for(plan, least_jaccard(plan.measure, score_to_beat)) >= depth:
            break
        depth -= 1
    return score_to_beat


@subkernel
def _scan(
    segment: SegmentView,
    plan: Plan,
    score_to_beat: float,
    query: SetView,
    progress: Progress,
    seen: Address,
    out: Address,
) -> int:
    """List, at `out`, the unseen rows whose size the tables do not cover, and count them."""
    marks, hits, count = pointer(seen, uint8), pointer(out, int32), 0
    for row in range(segment.rows):
        size = size_at(segment, row)
        allowed = sizes_allow(plan, score_to_beat, query, size, fingerprint_at(segment, row))
        if allowed and not covers(plan, score_to_beat, query.size, size):
            hits[count] = row  # a branchless append
            count += marks[row] != progress.stamp
            by_size = plan.measure != JACCARD  # for Jaccard, the plan knows already
            if by_size and unresolved(plan, score_to_beat, query.size, size) and not is_dead(segment, row):
                progress.flags |= UNRESOLVED
    return count


@subkernel
def _gather(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, depth: int, own: int, space: Space
) -> None:
    """Add the stage's rows that pass the cheap filters to the candidates, where they wait."""
    progress, seen, listed = space.progress[0], address_of(space.seen), address_of(space.hits)
    least, band_keys = equal_needed_at_any_size(plan, score_to_beat), address_of(space.band_keys)
    hits = pointer(listed, int32)
    if depth > 0:
        find_likely_bands(segments, depth, band_keys, space.likely_bands)
    for s in range(len(segments)):
        segment = segments[s]
        if depth > 0:
            count = probe(segment, depth, band_keys, space.likely_bands[s], progress.stamp, seen, listed)
        else:
            count = _scan(segment, plan, score_to_beat, query, progress, seen, listed)
        seen += segment.rows
        if depth == 1 and plan.prefilters:
            count = prefilter(segment, plan, query.registers, listed, count)
        for i in range(-ROWS_AHEAD, count):
            if i + ROWS_AHEAD < count:
                prefetch_registers(registers_at(segment, hits[i + ROWS_AHEAD], plan), plan.registers)
            if i < 0:
                continue
            row = int64(hits[i])
            registers = registers_at(segment, row, plan)
            equal = count_equal(query.registers, registers, plan.registers)
            if equal < least:
                continue
            size = size_at(segment, row)
            if plan.measure != JACCARD and equal < equal_needed(plan, score_to_beat, query.size, size):
                continue
            if is_dead(segment, row) or s << tables.ROW_BITS | row == own:
                continue
            if not sizes_allow(plan, score_to_beat, query, size, fingerprint_at(segment, row)):
                continue
            if progress.candidates == len(space.candidates):
                progress.flags |= FULL
                return
            candidate = space.candidates[progress.candidates]
            candidate.segment, candidate.row, candidate.equal, candidate.state = s, row, equal, WAITING
            candidate.depth = agreement(query.registers, registers, plan.registers, depth) if depth else 0
            if plan.prefilters and candidate.depth == 1:  # a deeper stage listed it, so it has skipped the prefilter
                candidate.depth = agree_beyond_first(query.registers, registers, plan.registers)
            progress.candidates += 1


@subkernel
def _may_pass(plan: Plan, score_to_beat: float, query: SetView, stored: SetView, equal: int) -> bool:
    allowed = sizes_allow(plan, score_to_beat, query, stored.size, stored.fingerprint)
    return allowed and equal >= equal_needed(plan, score_to_beat, query.size, stored.size)


@subkernel
def _admit(segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, depth: int, space: Space) -> None:
    """Admit or discard each waiting candidate that belongs to this stage."""
    for c in range(space.progress[0].candidates):
        candidate = space.candidates[c]
        if candidate.state == WAITING and candidate.depth >= depth:
            stored = stored_view(segments[candidate.segment], int64(candidate.row), plan)
            if depth > 0 or not covers(plan, score_to_beat, query.size, stored.size):
                may_pass = _may_pass(plan, score_to_beat, query, stored, int64(candidate.equal))
                candidate.state = ADMITTED if may_pass else DISCARDED
                candidate.score = rough_score(plan, query, stored) if may_pass and plan.k else 0.0


@subkernel
def _score_admitted(segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, space: Space) -> float:
    """Accept or discard each admitted candidate, and return the new score to beat.

    For top-k there are two steps. The first scores the k with the best rough scores, which raises the score to beat,
    so that the filters can discard most of the others in the second.
    """
    progress = space.progress[0]
    promising = kth_best(space, ADMITTED, plan.k) if plan.k else 0.0
    for step in range(2 if plan.k else 1):
        for c in range(progress.candidates):
            candidate = space.candidates[c]
            if candidate.state == ADMITTED and (step == 1 or candidate.score >= promising):
                stored = stored_view(segments[candidate.segment], int64(candidate.row), plan)
                candidate.state = DISCARDED
                if stored.length < 0:
                    progress.flags |= DAMAGED
                elif step == 0 or _may_pass(plan, score_to_beat, query, stored, int64(candidate.equal)):
                    candidate.score, candidate.error = score_pair(plan, score_to_beat, query, stored, space.table)
                    candidate.state = DISCARDED if candidate.score == REJECTED else ACCEPTED
        if plan.k:
            score_to_beat = max(score_to_beat, kth_best(space, ACCEPTED, plan.k))
    return score_to_beat
