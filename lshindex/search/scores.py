"""Scoring a candidate: from its elements on an exact index, and otherwise by joint maximum likelihood.

The **score to beat** is the threshold, or the k-th best score so far if that is higher. A candidate that equals it
passes. A search applies the cheap tests first: `sizes_allow`, then `equal_needed`, and only then `score_pair`.

A fingerprint of 0 means that the set's size is only an estimate, because it was given as a sketch or was extended.
"""

import numpy as np
from numpy import float64, uint64

from lshindex.batches.rows import Sets
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import int64, pointer
from lshindex.compiled.types import Array, Out
from lshindex.estimators import joint
from lshindex.estimators.overlap import add, cosine, ratio, wide_cosine
from lshindex.hashing.tables import clear_table, find_slot, table_length
from lshindex.search.measures import (
    COSINE,
    COVERAGE,
    JACCARD,
    ROUNDING,
    denominator,
    needed_intersection,
    needed_jaccard,
)
from lshindex.search.plan import Plan, beyond_chance, least_equal
from lshindex.search.registers import count_equal, count_greater, sum_of_minima
from lshindex.search.views import SetView, query_view
from lshindex.settings import BASE

REJECTED = -1.0
"""Returned in place of a score when a candidate does not pass."""
_JUST_UNDER_ONE = 1.0 - 2.0**-53
_CLEAR_OF_CHANCE = 2
"""To be detected reliably, a match must expect this many times as many equal registers as chance can give."""


# Cheap tests, which reject a candidate before it is scored.


@inlined
def sizes_allow(plan: Plan, score_to_beat: float, query: SetView, size: float, fingerprint: int) -> bool:
    """Tell whether a stored set of this size can pass. Sizes that are only estimates rule nothing out."""
    if needed_intersection(plan.measure, score_to_beat, query.size, size) <= min(query.size, size):
        return size > 0.0
    return size > 0.0 and (fingerprint == 0 or query.fingerprint == 0)


@inlined
def equal_needed(plan: Plan, score_to_beat: float, query: float, stored: float) -> int:
    """Return the fewest equal registers that make sets of these sizes worth scoring."""
    least = least_equal(plan, needed_jaccard(plan.measure, score_to_beat, query, stored))
    return least if plan.exact else max(least, beyond_chance(plan, query, stored))


@inlined
def equal_needed_at_any_size(plan: Plan, score_to_beat: float) -> int:
    """Return a lower bound on `equal_needed` without reading the sizes. Only Jaccard has one above 0."""
    return equal_needed(plan, score_to_beat, 1.0, 1.0) if plan.measure == JACCARD else 0


@inlined
def unresolved(plan: Plan, score_to_beat: float, query: float, stored: float) -> bool:
    """Tell whether a match of these sizes would have too few equal registers to be told from a coincidence."""
    jaccard = needed_jaccard(plan.measure, score_to_beat if score_to_beat > 0.0 else 1.0, query, stored)
    return not plan.exact and jaccard * plan.registers < _CLEAR_OF_CHANCE * plan.beyond_chance[0]


# Exact intersections, from the elements.

_MASK, _FINGERPRINT = -2, -1
_ELEMENTS_BETWEEN_CHECKS = 16
"""Checking for an early exit after every element would cost more than the few look-ups that it saves."""


def new_query_table(elements: int) -> np.ndarray:
    """Allocate the hash table that `count_common` uses, for queries of up to this many elements.

        | a hash table of one query's elements ... | the mask of its slots | that query's fingerprint |

    The table is refilled when the query's fingerprint differs. It starts at 0, which no exact set has.
    """
    table = np.empty(table_length(elements) + 2, np.uint64)
    table[_FINGERPRINT] = 0
    return table


@subkernel
def count_common(query: SetView, stored: SetView, needed: float, table: np.ndarray) -> float:
    """Return the exact intersection, or stop early with a number below `needed` once that cannot be reached."""
    if table[_FINGERPRINT] != uint64(query.fingerprint):
        table[_FINGERPRINT], table[_MASK] = query.fingerprint, clear_table(table, query.length)
        for i in range(query.length):
            element = pointer(query.elements, uint64)[i]
            table[find_slot(table, table[_MASK], element)] = element
    mask, possible, theirs = table[_MASK], stored.length, pointer(stored.elements, uint64)
    for start in range(0, stored.length, _ELEMENTS_BETWEEN_CHECKS):
        for i in range(start, min(start + _ELEMENTS_BETWEEN_CHECKS, stored.length)):
            possible -= table[find_slot(table, mask, theirs[i])] == 0
        if possible < needed:
            break
    return float(possible)


@subkernel
def sum_common_weights(query: SetView, stored: SetView) -> float:
    """Return the weighted intersection. It is summed in hash order, so that it rounds as the sets' totals did."""
    ours, theirs = pointer(query.elements, uint64), pointer(stored.elements, uint64)
    i, j, total = 0, 0, 0.0
    while i < query.length and j < stored.length:
        if ours[i] == theirs[j]:
            total += min(pointer(query.weights, float64)[i], pointer(stored.weights, float64)[j])
        i, j = i + (ours[i] <= theirs[j]), j + (theirs[j] <= ours[i])  # branchless: the lesser side moves on, or both
    return total


# Estimated intersections, from the registers. `estimators/joint.py` has the mathematics.

_UNLIKELY, _NEVER_SEEN = 5.0, 10.0
"""Margins in standard deviations: the usual one, and that for a recall of 1.

A sum of 256 minima has a gamma distribution, and exceeds them with the probabilities 2e-6 and 1e-17.
"""
_ROUNDING_MARGIN = 0.6
"""The most that rounding an estimate to the likelier whole number adds to it."""
_SOLVER_TOLERANCE = 0.999
"""The solver finds a weighted estimate only approximately, but an estimate that equals `needed` must pass."""
_NEARLY_ALL = 1.0 - 1e-9
"""The largest share that two different weighted sets of equal size are reported to have in common."""


@inlined
def evidence(plan: Plan, query: SetView, stored: SetView) -> joint.Evidence:
    """Count the query's registers that are greater than, less than and equal to the stored set's."""
    equal = count_equal(query.registers, stored.registers, plan.registers)
    greater = count_greater(query.registers, stored.registers, plan.registers)
    less = plan.registers - equal - greater
    return joint.Evidence(float(greater), float(less), float(equal), query.size, stored.size, BASE, 0.0)


@subkernel
def rough_score(plan: Plan, query: SetView, stored: SetView) -> float:
    """Approximate the estimated score with the closed form (Ertl, equation 17)."""
    common = joint.closed_form(evidence(plan, query, stored))
    return common / denominator(plan.measure, common, query.size, stored.size)


@subkernel
def is_implausible(plan: Plan, query: SetView, stored: SetView, needed: float) -> bool:
    """Tell whether a likelihood ratio test on the registers rules out an intersection of `needed`."""
    counts = evidence(plan, query, stored)
    rough = joint.closed_form(counts)
    if rough >= needed:
        return False
    return joint.log_likelihood(counts, rough) - joint.log_likelihood(counts, needed) > plan.log_miss_bound


@subkernel
def estimated_overlap(plan: Plan, query: SetView, stored: SetView, needed: float) -> tuple[float, float]:
    """Estimate the intersection of two unequal sets of known size, and its error.

    If the intersection is under `needed`, this may stop early and return 0 for both.
    """
    counts = evidence(plan, query, stored)
    needed = needed if plan.weighted else np.ceil(needed)
    # This shortcut makes a scan of dense data up to nine times as fast. It is left out where a count could be raised
    # to that of a subset (see `joint.most_likely_count`).
    if plan.weighted or min(counts.greater, counts.less) > 0.0:
        deviations = _UNLIKELY if plan.log_miss_bound < np.inf else _NEVER_SEEN
        if joint.peaks_far_below(counts, needed if plan.weighted else needed - _ROUNDING_MARGIN, deviations):
            return 0.0, 0.0
    minima = plan.rate * sum_of_minima(query.registers, stored.registers, plan.registers)
    # The smaller set goes on the left, so that the result has the same bits whichever set is the query.
    if (counts.left, counts.greater) > (counts.right, counts.less):
        counts = joint.Evidence(counts.less, counts.greater, counts.equal, counts.right, counts.left, BASE, minima)
    else:
        counts = joint.Evidence(counts.greater, counts.less, counts.equal, counts.left, counts.right, BASE, minima)
    return _most_likely_overlap(plan, counts, needed)


@subkernel
def _most_likely_overlap(plan: Plan, counts: joint.Evidence, needed: float) -> tuple[float, float]:
    if joint.peaks_below(counts, _SOLVER_TOLERANCE * needed if plan.weighted else needed - 1.0):
        return 0.0, 0.0
    # The sets are known to differ, so if their sizes are equal they do not share everything.
    if plan.weighted:
        ceiling = counts.left * (_NEARLY_ALL if counts.left > counts.right * _NEARLY_ALL else 1.0)
        common, factor = min(joint.most_likely(counts), ceiling), 1.0
    else:
        ceiling = counts.left - (counts.left == counts.right)
        common = joint.most_likely_count(counts, ceiling)
        factor = joint.variance_factor(counts.left + counts.right - common, float(plan.registers))
    if common < needed:
        return common, 0.0
    union = counts.left + counts.right - common
    spread = joint.jaccard_error(counts, common, factor) * union * union / (counts.left + counts.right)
    return common, spread if plan.weighted else joint.count_error(counts, common, ceiling, spread, factor)


@subkernel
def score_by_counting(plan: Plan, counts: joint.Evidence) -> tuple[float, float]:
    """Estimate the score and its error when a size is only an estimate.

    Each register is a sample of the union, so counts of registers stand in for the sizes. At high scores, that is more
    accurate than maximum likelihood with an estimated size.
    """
    left, right = counts.equal + counts.greater, counts.equal + counts.less
    total = max(denominator(plan.measure, counts.equal, left, right), 1.0)
    score = cosine(counts.equal, left, right) if plan.measure == COSINE and counts.equal else counts.equal / total
    union = (counts.left + counts.right) / (1.0 + counts.equal / plan.registers)
    factor = 1.0 if plan.weighted else joint.variance_factor(union, float(plan.registers))
    return score, joint.share_error(counts.equal, total, factor)


# Corrections for weighted scores. Sums of fractional weights are rounded many times, which could take a score just
# below a threshold that it equals on paper. The corrections ignore the threshold, so a pair always has the same score.
# Unweighted scores need none: they are rounded once, as the threshold was (see `estimators/overlap.py`).

_INPUT_ROUNDING = 2.0**-50
"""The relative error of a ratio of two exact sums of weights, compared with the same ratio on paper.

Weights are rounded on input: 0.1 + 0.7 is less than 0.8. That gives 2^-53 for each of the two sums, and as much again
for each of the two ratios. This constant is twice the total.
"""
_TOTAL_ROUNDING = 2.0**-32
"""The same error for an estimated score, which uses the sets' stored total weights, of up to a million terms each."""
_COINCIDENCE = 2.0**-12
"""The accepted probability that an arbitrary score is mistaken for a simple fraction. It limits the denominator."""


@subkernel
def _accurate_score(measure: int, query: SetView, stored: SetView) -> float:
    """Compute the score from compensated sums, which lose nothing to rounding."""
    ours, theirs = pointer(query.elements, uint64), pointer(stored.elements, uint64)
    i, j, common, whole, stored_whole = 0, 0, (0.0, 0.0), (0.0, 0.0), (0.0, 0.0)
    while i < query.length or j < stored.length:
        in_query = j == stored.length or (i < query.length and ours[i] <= theirs[j])
        in_stored = i == query.length or (j < stored.length and theirs[j] <= ours[i])
        left = pointer(query.weights, float64)[i] if in_query else 0.0
        right = pointer(stored.weights, float64)[j] if in_stored else 0.0
        common = add(common, min(left, right))
        whole = add(whole, max(left, right) if measure == JACCARD else right if measure == COVERAGE else left)
        if measure == COSINE:
            stored_whole = add(stored_whole, right)
        i, j = i + in_query, j + in_stored
    return wide_cosine(common, whole, stored_whole) if measure == COSINE else ratio(common, whole)


@subkernel
def _raised_to_fraction(score: float, doubt: float) -> float:
    """Round a score up to a simple fraction below 1, if one is within the relative error `doubt`.

    Any such fraction is a convergent of the score's continued fraction.
    """
    top, bottom, last_top, last_bottom, rest = 0.0, 1.0, 1.0, 0.0, score
    while rest * rest * _COINCIDENCE > doubt:
        term = float(int64(1.0 / rest))
        top, last_top, bottom, last_bottom = term * top + last_top, top, term * bottom + last_bottom, bottom
        if bottom * bottom * doubt > _COINCIDENCE:
            break
        if top < bottom and abs(top / bottom - score) <= doubt * score:
            return max(score, top / bottom)
        rest = 1.0 / rest - term
    return score


@subkernel
def weighted_score(plan: Plan, rounded: float, query: SetView, stored: SetView) -> float:
    """Correct the score that ordinary float sums gave for two different sets."""
    if not plan.exact:
        return _raised_to_fraction(rounded, _TOTAL_ROUNDING)
    return _raised_to_fraction(_accurate_score(plan.measure, query, stored), _INPUT_ROUNDING)


# The score of a pair.


@subkernel
def _overlap(plan: Plan, query: SetView, stored: SetView, needed: float, table: np.ndarray) -> tuple[float, float]:
    """Return the intersection of two sets of known size, and its error. If under `needed`, it may be understated."""
    if query.fingerprint == stored.fingerprint and query.size == stored.size:
        return query.size, 0.0
    if not plan.exact:
        return estimated_overlap(plan, query, stored, needed)
    if plan.log_miss_bound < np.inf and is_implausible(plan, query, stored, needed):
        return 0.0, 0.0
    return sum_common_weights(query, stored) if plan.weighted else count_common(query, stored, needed, table), 0.0


@subkernel
def score_pair(
    plan: Plan, score_to_beat: float, query: SetView, stored: SetView, table: np.ndarray
) -> tuple[float, float]:
    """Return a candidate's score and error, or REJECTED if it is 0 or too low. `table` is from `new_query_table`."""
    if query.fingerprint == 0 or stored.fingerprint == 0:
        score, error = score_by_counting(plan, evidence(plan, query, stored))
    else:
        needed = needed_intersection(plan.measure, score_to_beat, query.size, stored.size)
        common, error = _overlap(plan, query, stored, needed, table)
        total = denominator(plan.measure, common, query.size, stored.size)
        # A tiny difference in weights can be lost in rounding, but only equal sets may have a Jaccard of 1.
        different = query.fingerprint != stored.fingerprint
        ceiling = _JUST_UNDER_ONE if different and plan.measure == JACCARD else 1.0
        score = min(common / total, ceiling)
        error *= (1.0 + score if plan.measure == JACCARD else 1.0) / total  # the score's slope in the intersection
        if different and score > score_to_beat * (1.0 - ROUNDING):  # it may pass, so its last bit matters
            if plan.measure == COSINE:
                score = min(cosine(common, query.size, stored.size), ceiling)
            if plan.weighted:
                score = min(weighted_score(plan, score, query, stored), ceiling)
    return (score, error) if score >= score_to_beat and score > 0.0 else (REJECTED, 0.0)


@kernel
def score_rows(sets: Sets, plans: Array[Plan], table: Out[Array[np.uint64]]) -> float:
    """Return the score that a search for the first set would give the second. Neither may be empty."""
    return max(score_pair(plans[0], 0.0, query_view(sets, 0), query_view(sets, 1), table)[0], 0.0)


@kernel
def compare_rows(sets: Sets, plans: Array[Plan], table: Out[Array[np.uint64]]) -> tuple[float, float, float, float]:
    """Return the sizes of two nonempty sets, their intersection, and the standard error of their Jaccard."""
    plan, left, right = plans[0], query_view(sets, 0), query_view(sets, 1)
    both = left.size + right.size
    if left.fingerprint != 0 and right.fingerprint != 0:
        common, error = _overlap(plan, left, right, 0.0, table)
        return left.size, right.size, common, error * both / (both - common) ** 2
    counts = evidence(plan, left, right)
    elements_a_register = both / (plan.registers + counts.equal)
    return (
        (counts.equal + counts.greater) * elements_a_register,
        (counts.equal + counts.less) * elements_a_register,
        counts.equal * elements_a_register,
        score_by_counting(plan, counts)[1],
    )
