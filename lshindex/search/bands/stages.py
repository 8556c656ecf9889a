"""One query's search by bands, for a threshold, the k best, or both. `search/plan.py` defines the terms.

The search has one stage for each depth, which lists the rows that collide at that depth and scores them. A top-k search
starts at the greatest depth, and descends until the score to beat is within the stage's reach. Depth 0 is a scan of the
rows that no depth reaches.

A stage narrows its rows in three steps. The rows that it lists are its **hits**. Those that pass the cheap tests of
`scores.py` become candidates. A candidate is **admitted**, and then scored, at the stage of its deepest collision.

The score to beat changes only after a whole batch of candidates is scored, so the order of the rows never changes an
answer. With a filter, a row is tested before its whole sketch is compared, and a scan reads only the rows that pass.
"""

import numpy as np

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, lowest_bit, prefetch
from lshindex.compiled.types import Address
from lshindex.search.bands.hashes import band_hash, prefix_bits
from lshindex.search.candidates import (
    ACCEPTED,
    ADMITTED,
    BEYOND_REACH,
    DAMAGED,
    DISCARDED,
    FULL,
    UNRESOLVED,
    WAITING,
    Space,
    kth_best,
)
from lshindex.search.filters.selection import list_passing, passes, prefetch_row, selection_at
from lshindex.search.measures import JACCARD, least_jaccard
from lshindex.search.plan import BANDS, Plan, collision_depth, covers, depth_for
from lshindex.search.registers import (
    CACHE_LINE,
    ROWS_AHEAD,
    agree_beyond_first,
    agreement,
    count_equal,
    prefetch_registers,
)
from lshindex.search.scores import (
    REJECTED,
    equal_needed,
    equal_needed_at_any_size,
    rough_score,
    score_pair,
    sizes_allow,
    unresolved,
)
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import TableView
from lshindex.search.views import (
    SegmentView,
    SetView,
    fingerprint_at,
    is_deleted,
    live_row,
    pack_row,
    packed_registers,
    segment_of,
    size_at,
    stored_view,
    unpack_row,
)

_PREFILTER_LEAD = 16
"""How many rows ahead the prefilter prefetches. It is enough to hide the latency of a cache miss."""
_LAST_STAMP = 255
"""A stamp is one byte, so `Space.seen` must be cleared after this many queries."""
_ROW_COST = 16
"""Reading a row's registers takes about as long as listing and testing this many collisions."""
_MOST_ROWS_INSTEAD = 1 << 14
"""If more rows than this may pass a filter, a probe is nearly always faster, so its cost is not estimated."""


@subkernel
def search_bands(
    segments: np.ndarray,
    tables: np.ndarray,
    plan: Plan,
    query: SetView,
    own: int,
    selection: Address | None,
    space: Space,
) -> float:
    """Fill in the space's candidates, and return the final score to beat. `own` is a place to exclude, or -1."""
    progress = space.progress[0]
    if progress.stamp == _LAST_STAMP:
        for i in range(len(space.seen)):
            space.seen[i] = 0
    progress.stamp = progress.stamp % _LAST_STAMP + 1
    for band in range(BANDS):
        space.band_hashes[band] = band_hash(query.registers, plan.registers, band) ^ progress.salt
    score_to_beat = plan.threshold
    for depth in range(depth_for(plan, 1.0) if plan.k else collision_depth(plan), -1, -1):
        if depth > 0:
            if selection is not None and _few_pass(tables, depth, selection, space):
                listed = _unseen_passing(segments, selection, space)
            else:
                listed = _probe(tables, depth, space)
            progress.work += _ROW_COST * listed
            count = _live_hits(segments, listed, own, space)
        elif plan.may_scan:
            count = _scan(segments, plan, score_to_beat, query, own, selection, space)
        else:
            progress.flags |= BEYOND_REACH
            break
        if depth == 1 and plan.prefilters:
            count = _prefilter(segments, plan, query.registers, space.hits, count)
        if selection is not None and depth > 0:  # after the prefilter, which rules out more rows at the same cost
            count = _keep_passing(selection, space.hits, count)
        _add_candidates(segments, plan, score_to_beat, query, depth, count, space)
        if progress.flags & FULL:
            break
        _admit(segments, plan, score_to_beat, query, depth, space)
        score_to_beat = _score_admitted(segments, plan, score_to_beat, query, space)
        if depth_for(plan, least_jaccard(plan.measure, score_to_beat)) >= depth:
            break
    return score_to_beat


@subkernel
def _probe(tables: np.ndarray, depth: int, space: Space) -> int:
    """List the places of the unseen rows that collide at a depth in `space.hits`, mark them as seen, and count them.

    If nearly every row of a table collides, all of its rows are listed. That is safe because the caller checks each
    collision anyway: the tables hold only part of each register.
    """
    bits, hashes, count = prefix_bits(depth), space.band_hashes, 0
    # Buckets are fetched a table ahead, and entries long before they are read, so that the cache misses overlap.
    for t in range(-1, len(tables)):
        for band in range(BANDS if t + 1 < len(tables) else 0):
            if lookup.serves(tables[t + 1], hashes[band]):
                prefetch(lookup.bucket_at(tables[t + 1], hashes[band] & ~lookup.below(bits)))
        if t >= 0:
            space.likely_bands[t] = _likely_bands(tables[t], hashes, bits)
    for t in range(len(tables)):
        if space.likely_bands[t]:
            count = _list_collisions(tables[t], space.likely_bands[t], bits, space, count)
    return count


@subkernel
def _most_collisions(tables: np.ndarray, depth: int, hashes: np.ndarray) -> int:
    """Return an upper bound on the entries that a probe would visit. Only the directories are read."""
    free, count = lookup.below(prefix_bits(depth)), 0
    for t in range(len(tables)):
        for band in range(BANDS):
            if lookup.serves(tables[t], hashes[band]):
                first = lookup.bucket_of(tables[t], hashes[band] & ~free)
                count += lookup.entries_of(tables[t], first, lookup.bucket_of(tables[t], hashes[band] | free))[1]
    return count


@inlined
def _likely_bands(table: TableView, hashes: np.ndarray, bits: int) -> int:
    """Return a bit for each band that passes the table's Bloom filter, and prefetch the entries of those bands."""
    prefix, likely = ~lookup.below(bits), 0
    for band in range(BANDS):
        if lookup.serves(table, hashes[band]):
            likely |= lookup.may_hold(table, hashes[band] & prefix, bits) << band
    rest = likely
    while rest:
        lookup.prefetch_entries(table, hashes[lowest_bit(rest)] & prefix)
        rest &= rest - 1  # clears the lowest bit
    return likely


@inlined
def _scan_is_cheaper(steps: int, band: int, rows: int) -> bool:
    """Predict, from the `steps` taken so far, whether reading all bands will be slower than listing every row.

    A step is one collision listed. At this rate, the 32 bands take 32 * steps / (band + 1) steps, and listing a row
    costs about one step. The margins of 4 bands and 64 steps keep one large bucket from triggering a scan.
    """
    return steps > (band + 1 + 4) * rows // BANDS + 64


@subkernel
def _list_collisions(table: TableView, likely: int, bits: int, space: Space, listed: int) -> int:
    """Append one table's collisions to the `listed` hits so far, and return the new count."""
    seen, hits, stamp = space.seen, space.hits, space.progress[0].stamp
    count, steps = listed, 0
    while likely:
        band = lowest_bit(likely)
        likely &= likely - 1
        found = lookup.find(table, space.band_hashes[band], bits, 0)
        for position in range(found.length):
            entry = lookup.entry_at(table, found.address, position)
            if lookup.matches(found, entry):
                place = np.uint64(lookup.place_in(table, entry))
                hits[count] = place  # a branchless append: it is always written, and counted only if it is new
                count += seen[place] != stamp
                seen[place] = stamp
                steps += 1
        if _scan_is_cheaper(steps, band, table.rows):
            for i in range(listed, count):  # start over, because rows are read faster in order
                seen[hits[i]] = 0
            count = listed
            for other in range(table.first_row, table.first_row + table.rows):
                hits[count] = other
                count += seen[other] != stamp
                seen[other] = stamp
            break
    return count


@inlined
def _prefilter(segments: np.ndarray, plan: Plan, registers: Address, hits: np.ndarray, count: int) -> int:
    """Keep only the hits that have a second equal register among the first 64, and count them.

    In a large index, most rows that share one register do so by coincidence. This test reads two cache lines of a row
    instead of eight. It loses about 1 in 5,000 of the sets that are just within the reach of depth 1.
    """
    kept = 0
    for i in range(-_PREFILTER_LEAD, count):
        if i + _PREFILTER_LEAD < count:
            ahead = packed_registers(segments, hits[i + _PREFILTER_LEAD], plan)
            prefetch(ahead)
            prefetch(ahead + CACHE_LINE)
        if i >= 0:
            hits[kept] = hits[i]
            kept += agree_beyond_first(registers, packed_registers(segments, hits[i], plan), plan.registers)
    return kept


@inlined
def _few_pass(tables: np.ndarray, depth: int, selection: Address, space: Space) -> bool:
    """Tell whether taking every row that passes the filter, whether it collides or not, is cheaper than a probe."""
    rows = selection_at(selection).rows
    return rows <= _MOST_ROWS_INSTEAD and _ROW_COST * rows <= _most_collisions(tables, depth, space.band_hashes)


@subkernel
def _unseen_passing(segments: np.ndarray, selection: Address, space: Space) -> int:
    """Like `_probe`, but list the unseen rows that pass the filter, whether or not they collide."""
    progress, hits, count = space.progress[0], space.hits, 0
    for i in range(list_passing(segments, selection, hits)):
        hits[count] = place = hits[i]
        count += space.seen[place] != progress.stamp
        space.seen[place] = progress.stamp
    return count


@subkernel
def _keep_passing(selection: Address, hits: np.ndarray, count: int) -> int:
    """Keep only the hits that pass the filter, and count them."""
    kept = 0
    for i in range(-ROWS_AHEAD, count):
        if i + ROWS_AHEAD < count:
            s, row = unpack_row(hits[i + ROWS_AHEAD])
            prefetch_row(selection, s, row)
        if i >= 0:
            s, row = unpack_row(hits[i])
            hits[kept] = hits[i]
            kept += passes(selection, s, row)
    return kept


@subkernel
def _live_hits(segments: np.ndarray, count: int, own: int, space: Space) -> int:
    """Convert the places in `space.hits` to packed rows, drop the deleted rows and `own`, and count the rest."""
    hits, kept, s = space.hits, 0, 0
    for i in range(count):
        place = hits[i]
        s, row = live_row(segments, place, s)
        hits[kept] = pack_row(s, row)  # a branchless append: it is always written, and counted only if it is wanted
        kept += (row >= 0) & (place != own)
    return kept


@subkernel
def _scan(
    segments: np.ndarray,
    plan: Plan,
    score_to_beat: float,
    query: SetView,
    own: int,
    selection: Address | None,
    space: Space,
) -> int:
    """List in `space.hits` the unseen live rows whose sizes the bands do not cover, and count them."""
    hits, count, s = space.hits, 0, 0
    if selection is not None:
        for i in range(list_passing(segments, selection, hits)):
            s, row = segment_of(segments, hits[i], s)
            if _is_scanned(segments[s], row, plan, score_to_beat, query, own, space):
                hits[count] = pack_row(s, row)
                count += 1
        return count
    for s in range(len(segments)):
        segment = segments[s]
        for row in range(segment.rows):
            if _is_scanned(segment, row, plan, score_to_beat, query, own, space):
                hits[count] = pack_row(s, row)
                count += 1
    return count


@inlined
def _is_scanned(
    segment: SegmentView, row: int, plan: Plan, score_to_beat: float, query: SetView, own: int, space: Space
) -> bool:
    progress, size, place = space.progress[0], size_at(segment, row), segment.first_row + row
    allowed = sizes_allow(plan, score_to_beat, query, size, fingerprint_at(segment, row))
    if not allowed or covers(plan, score_to_beat, query.size, size) or is_deleted(segment, row):
        return False
    # For Jaccard, UNRESOLVED does not depend on the sizes, and was set in advance from `Plan.within_chance`.
    if plan.measure != JACCARD and unresolved(plan, score_to_beat, query.size, size):
        progress.flags |= UNRESOLVED
    return bool((space.seen[place] != progress.stamp) & (place != own))


@subkernel
def _add_candidates(
    segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, depth: int, count: int, space: Space
) -> None:
    """Add the hits that pass the cheap tests to the candidates, in the state WAITING."""
    progress, hits, least = space.progress[0], space.hits, equal_needed_at_any_size(plan, score_to_beat)
    for i in range(-ROWS_AHEAD, count):
        if i + ROWS_AHEAD < count:
            prefetch_registers(packed_registers(segments, hits[i + ROWS_AHEAD], plan), plan.registers)
        if i < 0:
            continue
        registers = packed_registers(segments, hits[i], plan)
        equal = count_equal(query.registers, registers, plan.registers)
        if equal < least:
            continue
        s, row = unpack_row(hits[i])
        size = size_at(segments[s], row)
        if plan.measure != JACCARD and equal < equal_needed(plan, score_to_beat, query.size, size):
            continue
        if not sizes_allow(plan, score_to_beat, query, size, fingerprint_at(segments[s], row)):
            continue
        if progress.candidates == len(space.candidates):
            progress.flags |= FULL
            return
        candidate = space.candidates[progress.candidates]
        candidate.segment, candidate.row, candidate.equal, candidate.state = s, row, equal, WAITING
        candidate.depth = agreement(query.registers, registers, plan.registers, depth) if depth else 0
        if plan.prefilters and candidate.depth == 1:  # a deeper stage may have listed it, without the prefilter
            candidate.depth = agree_beyond_first(query.registers, registers, plan.registers)
        progress.candidates += 1


@subkernel
def _may_pass(plan: Plan, score_to_beat: float, query: SetView, stored: SetView, equal: int) -> bool:
    allowed = sizes_allow(plan, score_to_beat, query, stored.size, stored.fingerprint)
    return allowed and equal >= equal_needed(plan, score_to_beat, query.size, stored.size)


@subkernel
def _admit(segments: np.ndarray, plan: Plan, score_to_beat: float, query: SetView, depth: int, space: Space) -> None:
    """Admit or discard each waiting candidate that collides at this depth. At depth 0, take those that need a scan."""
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

    Top-k takes two steps. The first scores the k candidates with the best rough scores. That raises the score to beat,
    so that the cheap tests can discard most of the others in the second.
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
