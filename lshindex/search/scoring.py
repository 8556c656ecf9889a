"""Re-ranking: from a candidate to its score, by joint ML or, on an exact index, by its elements."""

import math
from typing import Any

import numpy as np
from numpy import float64, uint64

from lshindex.batches.sets import Sets
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import pointer
from lshindex.estimators import joint
from lshindex.hashing.tables import clear_table, find_slot
from lshindex.search.measures import JACCARD, ROUNDING, denominator, needed_intersection, needed_jaccard
from lshindex.search.plan import beyond_chance, least_equal
from lshindex.search.registers import count_equal, count_greater, sum_of_minima
from lshindex.search.ties import weighted_score
from lshindex.search.views import SetView, query_view
from lshindex.settings import BASE

REJECTED = -1.0


@inlined
def sizes_allow(plan: Any, bar: float, query: SetView, size: float, fingerprint: int) -> bool:
    """Whether a stored set of this size can score `bar`. Sizes that are only estimates rule nothing out."""
    if needed_intersection(plan.measure, bar, query.size, size) <= min(query.size, size):
        return size > 0.0
    return size > 0.0 and (fingerprint == 0 or query.fingerprint == 0)


@inlined
def equal_needed(plan: Any, bar: float, query: float, stored: float) -> int:
    """The fewest equal registers of a set that is worth scoring."""
    least = least_equal(plan, needed_jaccard(plan.measure, bar, query, stored))
    return least if plan.exact else max(least, beyond_chance(plan, query, stored))


@inlined
def unresolved(plan: Any, bar: float, query: float, stored: float) -> bool:
    """Whether a set that scores `bar` would have too few equal registers to stand clear of chance."""
    jaccard = needed_jaccard(plan.measure, bar if bar > 0.0 else 1.0, query, stored)
    return not plan.exact and jaccard * plan.registers < 2 * plan.beyond_chance[0]


@inlined
def evidence(plan: Any, query: SetView, stored: SetView) -> joint.Evidence:
    equal = count_equal(query.registers, stored.registers, plan.registers)
    greater = count_greater(query.registers, stored.registers, plan.registers)
    less = plan.registers - equal - greater
    return joint.Evidence(float(greater), float(less), float(equal), query.size, stored.size, BASE, 0.0)


@inlined
def _by_counting(measure: int, seen: joint.Evidence) -> float:
    """Each register is a sample of the union, so the counts stand in for the sizes."""
    return denominator(measure, seen.equal, seen.equal + seen.greater, seen.equal + seen.less)


@subkernel
def rough_score(plan: Any, query: SetView, stored: SetView) -> float:
    """Nearly the estimate, from the closed form (17)."""
    seen = evidence(plan, query, stored)
    common = joint.closed_form(seen)
    return common / denominator(plan.measure, common, query.size, stored.size)


@subkernel
def _estimated_overlap(plan: Any, seen: joint.Evidence, minima: float, needed: float) -> tuple[float, float]:
    """The intersection of two different sets of known size, and its error if it reaches `needed`."""
    if (seen.left, seen.greater) > (seen.right, seen.less):  # the same bits, whichever set is the query
        seen = joint.Evidence(seen.less, seen.greater, seen.equal, seen.right, seen.left, BASE, minima)
    else:
        seen = joint.Evidence(seen.greater, seen.less, seen.equal, seen.left, seen.right, BASE, minima)
    # A real-valued estimate is found only to a tolerance, and one that equals `needed` must pass.
    if joint.peaks_below(seen, 0.999 * needed if plan.weighted else needed - 1.0):
        return 0.0, 0.0
    if plan.weighted:
        ceiling = seen.left * (1.0 - 1e-9 if seen.left > seen.right * (1.0 - 1e-9) else 1.0)
        common, factor = min(joint.most_likely(seen), ceiling), 1.0
    else:
        ceiling = seen.left - (seen.left == seen.right)
        common = joint.most_likely_count(seen, ceiling)
        factor = joint.variance_factor(seen.left + seen.right - common, float(plan.registers))
    if common < needed:
        return common, 0.0
    union = seen.left + seen.right - common
    spread = joint.jaccard_error(seen, common, factor) * union * union / (seen.left + seen.right)
    return common, spread if plan.weighted else joint.count_error(seen, common, ceiling, spread, factor)


@subkernel
def _count_common(query: SetView, stored: SetView, needed: float, table: np.ndarray) -> float:
    """The exact intersection, or any number below `needed` once that is out of reach.

    The last slot of `table` is the mask of the query's elements in it, or 0 until they are there.
    """
    if table[-1] == 0:
        table[-1] = clear_table(table, query.length)
        for i in range(query.length):
            element = pointer(query.elements, uint64)[i]
            table[find_slot(table, table[-1], element)] = element
    mask, possible, theirs = table[-1], stored.length, pointer(stored.elements, uint64)
    for start in range(0, stored.length, 16):
        for i in range(start, min(start + 16, stored.length)):
            possible -= table[find_slot(table, mask, theirs[i])] == 0
        if possible < needed:
            break
    return float(possible)


@subkernel
def _sum_minima(query: SetView, stored: SetView) -> float:
    """The exact weighted intersection. It is summed in the order of the hashes, as the totals are."""
    ours, theirs = pointer(query.elements, uint64), pointer(stored.elements, uint64)
    i, j, total = 0, 0, 0.0
    while i < query.length and j < stored.length:
        if ours[i] == theirs[j]:
            total += min(pointer(query.weights, float64)[i], pointer(stored.weights, float64)[j])
        i, j = i + (ours[i] <= theirs[j]), j + (theirs[j] <= ours[i])
    return total


@subkernel
def overlap_of(plan: Any, query: SetView, stored: SetView, needed: float, table: np.ndarray) -> tuple[float, float]:
    """The intersection of two sets of known size, and its error. It may be 0 if it is under `needed`."""
    if query.fingerprint == stored.fingerprint and query.size == stored.size:
        return query.size, 0.0
    seen = evidence(plan, query, stored)
    rough = joint.closed_form(seen)
    if not plan.exact:
        needed = needed if plan.weighted else np.ceil(needed)
        # The estimate is nearer to the closed form than this, by several of its deviations.
        margin = 0.2 * (query.size + stored.size) / math.sqrt(plan.registers) + (0.0 if plan.weighted else 0.6)
        if rough + margin < needed:
            return 0.0, 0.0
        minima = plan.rate * sum_of_minima(query.registers, stored.registers, plan.registers)
        return _estimated_overlap(plan, seen, minima, needed)
    if rough < needed and plan.surprise < np.inf:
        ratio = joint.log_likelihood(seen, rough) - joint.log_likelihood(seen, needed)
        if ratio > plan.surprise:
            return 0.0, 0.0
    return _sum_minima(query, stored) if plan.weighted else _count_common(query, stored, needed, table), 0.0


@subkernel
def judge(plan: Any, bar: float, query: SetView, stored: SetView, table: np.ndarray) -> tuple[float, float]:
    """A candidate's score and error, or REJECTED if that is 0 or under `bar`."""
    if query.fingerprint == 0 or stored.fingerprint == 0:
        score, error = _counted(plan, evidence(plan, query, stored))
    else:
        needed = needed_intersection(plan.measure, bar, query.size, stored.size)
        common, error = overlap_of(plan, query, stored, needed, table)
        total = denominator(plan.measure, common, query.size, stored.size)
        # Weights can differ by less than their totals round to, but only equal sets have a Jaccard of 1.
        different = query.fingerprint != stored.fingerprint
        ceiling = 1.0 - 2.0**-53 if different and plan.measure == JACCARD else 1.0
        score = min(common / total, ceiling)
        error *= (1.0 + score if plan.measure == JACCARD else 1.0) / total
        if plan.weighted and different and score > bar * (1.0 - ROUNDING):
            score = min(weighted_score(plan, score, query, stored), ceiling)
    return (score, error) if score >= bar and score > 0.0 else (REJECTED, 0.0)


@subkernel
def _counted(plan: Any, seen: joint.Evidence) -> tuple[float, float]:
    """The score and error where a size is an estimate: at high scores, counting then beats joint ML."""
    total = max(_by_counting(plan.measure, seen), 1.0)
    union = (seen.left + seen.right) / (1.0 + seen.equal / plan.registers)
    factor = 1.0 if plan.weighted else joint.variance_factor(union, float(plan.registers))
    return seen.equal / total, joint.share_error(seen.equal, total, factor)


@kernel
def compare_rows(sets: Sets, plans: np.ndarray, table: np.ndarray) -> tuple[float, float, float, float]:
    """For the first two sets, which are not empty: their sizes, their intersection, and the Jaccard's error."""
    plan, left, right = plans[0], query_view(sets, 0), query_view(sets, 1)
    table[-1] = 0
    if left.fingerprint != 0 and right.fingerprint != 0:
        common, error = overlap_of(plan, left, right, 0.0, table)
        return (
            left.size,
            right.size,
            common,
            error * (left.size + right.size) / (left.size + right.size - common) ** 2,
        )
    seen = evidence(plan, left, right)
    unit = (left.size + right.size) / (plan.registers + seen.equal)
    return (
        (seen.equal + seen.greater) * unit,
        (seen.equal + seen.less) * unit,
        seen.equal * unit,
        _counted(plan, seen)[1],
    )
