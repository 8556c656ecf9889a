"""The joint maximum-likelihood estimator of two sets' overlap (Ertl, section 3.2), and its error."""

import math
from typing import NamedTuple

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import decay, log, log1p

_SUBSET_LOG_ODDS = 1.5
"""The prior odds that one set is a subset of the other, against any one smaller intersection: e^1.5 = 4.5."""
_SERIES_LIMIT = 0.002
"""Under this, five terms of the series for -log(1 - x)/x leave an error of x^5/6, within a double's precision."""
_LEAST_CHANCE = 1e-100
"""Replaces a probability of 0 as a divisor. The square of its reciprocal is still finite."""
_TOLERANCE = 1e-9
"""Newton's method stops within this share of the Jaccard's range, which is far less than any estimate's error."""
_MOST_STEPS = 100
"""Bisection alone would reach that tolerance in 30 steps."""
_NEIGHBOURS = 3
"""How many intersections `count_error` considers on each side of the estimate. That is over three standard errors."""
_REAL_DOUBT = 1.2
"""If their likelihoods, with the estimate's own as 1, total more than this, it is wrong over one time in six."""
_OVER_HALF = 0.51
"""Just over a half, so that two standard errors reach the next whole count in spite of rounding."""


class Evidence(NamedTuple):
    """What two sketches say about their sets."""

    greater: float
    """D+: the registers where the left sketch is greater."""
    less: float
    equal: float
    left: float
    """The size of the left set."""
    right: float
    base: float
    """The sketches' base. A base of 1 means MinHash, which is the limit of SetSketch."""
    minima: float = 0.0
    """The sum of the exponential minima behind the union's registers, or 0 if unused. It tells the union's size."""


@inlined
def intersection_at(jaccard: float, left: float, right: float) -> float:
    """Return the intersection that gives this Jaccard, within what the sizes allow."""
    return min(jaccard * (left + right) / (1.0 + jaccard), left, right)


@inlined
def _log_ratio(x: float) -> float:
    """-log(1 - x)/x. For a base as near to 1 as an index's, the series is as accurate, and far quicker."""
    return 1.0 + x * (1 / 2 + x * (1 / 3 + x * (1 / 4 + x * (1 / 5)))) if x < _SERIES_LIMIT else -log1p(-x) / x


@inlined
def _order_probability(share: float, base: float) -> float:
    """Return p_b of (14): the chance that a register is the greater, if `share` of the union is in its set alone."""
    step = (base - 1.0) / base
    return share * _log_ratio(share * step) / _log_ratio(step)


@subkernel
def _probabilities(evidence: Evidence, common: float) -> tuple[float, float, float]:
    union = evidence.left + evidence.right - common
    greater = _order_probability((evidence.left - common) / union, evidence.base)
    less = _order_probability((evidence.right - common) / union, evidence.base)
    return greater, less, max(1.0 - greater - less, 0.0)


@subkernel
def log_likelihood(evidence: Evidence, common: float) -> float:
    """Return the log-likelihood of an intersection of size `common`. It is finite, since `log` gives -709 for 0."""
    greater, less, equal = _probabilities(evidence, common)
    total = evidence.greater * log(greater) + evidence.less * log(less) + evidence.equal * log(equal)
    if evidence.minima:
        # The minima are independent of the registers' order, and exponential with the union as their rate.
        union = evidence.left + evidence.right - common
        total += (evidence.greater + evidence.less + evidence.equal) * log(union) - union * evidence.minima
    return total


@inlined
def closed_form(evidence: Evidence) -> float:
    """Return the intersection by (17), which is the ML estimate in the limit of a base of 1."""
    ratio = evidence.left / evidence.right
    first, second = ratio * (evidence.equal + evidence.less), (evidence.equal + evidence.greater) / ratio
    root = math.sqrt((first - second) ** 2 + 4.0 * evidence.less * evidence.greater)
    # (17) with its numerator rationalised, since the difference there cancels for sets of unlike size.
    return intersection_at(2.0 * evidence.equal / (first + second + root), evidence.left, evidence.right)


@subkernel
def _slopes(evidence: Evidence, common: float) -> tuple[float, float]:
    """Return how fast the chances of "greater" and of "less" fall as the Jaccard grows."""
    total, step = evidence.left + evidence.right, (evidence.base - 1.0) / evidence.base
    scale = 1.0 / _log_ratio(step)
    union = total - common
    return (
        scale * evidence.right / total / (1.0 - step * (evidence.left - common) / union),
        scale * evidence.left / total / (1.0 - step * (evidence.right - common) / union),
    )


@subkernel
def _derivatives(evidence: Evidence, jaccard: float) -> tuple[float, float]:
    """Return the log-likelihood's derivative in the Jaccard, and an approximation of minus its second derivative."""
    common = intersection_at(jaccard, evidence.left, evidence.right)
    greater, less, equal = _probabilities(evidence, common)
    falls_greater, falls_less = _slopes(evidence, common)
    a, b = falls_greater / max(greater, _LEAST_CHANCE), falls_less / max(less, _LEAST_CHANCE)
    c = (falls_greater + falls_less) / max(equal, _LEAST_CHANCE)
    gradient = evidence.equal * c - evidence.greater * a - evidence.less * b
    curvature = evidence.equal * c * c + evidence.greater * a * a + evidence.less * b * b
    if evidence.minima:
        registers = evidence.greater + evidence.less + evidence.equal
        gradient += ((evidence.left + evidence.right - common) * evidence.minima - registers) / (1.0 + jaccard)
        curvature += registers / (1.0 + jaccard) ** 2
    return gradient, curvature


@inlined
def peaks_below(evidence: Evidence, common: float) -> bool:
    """Tell whether the ML intersection is certainly at most `common`. This is far faster than computing it."""
    inside = 0.0 < common < min(evidence.left, evidence.right) and min(evidence.greater, evidence.less) > 0.0
    return inside and _derivatives(evidence, common / (evidence.left + evidence.right - common))[0] < 0.0


@inlined
def peaks_far_below(evidence: Evidence, common: float, deviations: float) -> bool:
    """Tell whether the ML intersection is under `common`, unless the minima are some standard `deviations` too high.

    This does not need `evidence.minima`, which is slow to compute.

    The minima move the estimate away from the closed form. With m registers, the Fisher information on the Jaccard J
    is at least m / (J (1 - J)) from their order, and m / (1 + J)² from the minima. So that move has a standard
    deviation of at most J (1 - J) / ((1 + J) sqrt(m)). `deviation` is the same, converted to an intersection.
    """
    share = common / (evidence.left + evidence.right)  # J / (1 + J)
    registers = evidence.greater + evidence.less + evidence.equal
    deviation = common * (1.0 - share) * (1.0 - 2.0 * share) / math.sqrt(registers)
    return closed_form(evidence) + deviations * deviation < common


@subkernel
def most_likely(evidence: Evidence) -> float:
    """Return the intersection that maximises the likelihood, which is concave in the Jaccard (Lemma 14)."""
    low, high = 0.0, min(evidence.left, evidence.right) / max(evidence.left, evidence.right)
    tolerance = _TOLERANCE * high
    start = closed_form(evidence)
    jaccard = min(start / (evidence.left + evidence.right - start), high - tolerance)
    for _ in range(_MOST_STEPS):
        gradient, curvature = _derivatives(evidence, jaccard)
        if gradient > 0.0:
            low = jaccard
        else:
            high = jaccard
        if high - low <= 2.0 * tolerance:
            jaccard = high if gradient > 0.0 else low
            break
        step = gradient / curvature
        # Next to a pole of the gradient, Newton's step is tiny too, but far from the root.
        if abs(step) <= tolerance and abs(step * gradient) < _TOLERANCE:
            break
        jaccard = jaccard + step if low < jaccard + step < high else 0.5 * (low + high)
    return intersection_at(jaccard, evidence.left, evidence.right)


@subkernel
def variance_factor(union: float, registers: float) -> float:
    """SetSketch2's variance over that of independent registers: 1/2 for small sets, and 1 for large ones.

    It is SuperMinHash's factor in the limit of many registers, 1 - tanh(r/2)/r with r = union/registers.
    """
    ratio = union / registers
    falling = decay(ratio)
    return 0.5 if ratio < 0.01 else 1.0 - (1.0 - falling) / (1.0 + falling) / ratio


@subkernel
def jaccard_error(evidence: Evidence, common: float, factor: float) -> float:
    """Return the standard error of the Jaccard, from the Fisher information (Lemma 15) and a variance factor.

    At either end of the Jaccard's range, one outcome (greater, less or equal) has a probability of 0, so the
    information is infinite and the error 0. But a difference of under one register's share may be there unseen. So a
    pseudocount of about one register is added to "equal", and another mostly to the rarer of "greater" and "less".
    """
    registers = evidence.greater + evidence.less + evidence.equal
    greater, less, equal = _probabilities(evidence, common)
    falls_greater, falls_less = _slopes(evidence, common)
    one = factor / registers
    share = less / (greater + less) if greater + less > 0.0 else 0.5
    information = (
        falls_greater**2 / (greater + one * share)
        + falls_less**2 / (less + one * (1.0 - share))
        + (falls_greater + falls_less) ** 2 / (equal + one)
    )
    if evidence.minima:
        information += ((evidence.left + evidence.right - common) / (evidence.left + evidence.right)) ** 2
    return math.sqrt(factor / (registers * information))


@inlined
def share_error(count: float, total: float, factor: float) -> float:
    """Return the standard error of the proportion count / total, with pseudocounts as in `jaccard_error`."""
    share = (count + factor) / (total + 2.0 * factor)
    return math.sqrt(factor * share * (1.0 - share) / max(total, 1.0))


@subkernel
def most_likely_count(evidence: Evidence, ceiling: float) -> float:
    """Return the likeliest integer intersection up to `ceiling`. With exact sizes, it is often exactly right."""
    below = min(float(int(most_likely(evidence))), ceiling)
    above = min(below + 1.0, ceiling)
    at_below, at_above = log_likelihood(evidence, below), log_likelihood(evidence, above)
    # In real data, subsets are more common than near-subsets, so prefer a subset unless the registers contradict it.
    subset = (
        ceiling == min(evidence.left, evidence.right)
        and (evidence.greater if evidence.left < evidence.right else evidence.less) == 0.0
    )
    if subset and log_likelihood(evidence, ceiling) + _SUBSET_LOG_ODDS > max(at_below, at_above):
        return ceiling
    return above if at_above > at_below else below


@subkernel
def count_error(evidence: Evidence, common: float, ceiling: float, spread: float, factor: float) -> float:
    """Return the standard error of an integer intersection. `spread` is the error of the unrounded estimate.

    If `spread` is under one element, the error comes from the likelihoods of the neighbouring integers instead. If they
    are plausible, it is at least a half, so that two standard errors include them.
    """
    if spread >= 1.0:
        return spread
    best = log_likelihood(evidence, common)
    total, squares = 1.0, 0.0
    for offset in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
        if offset != 0 and 0.0 <= common + offset <= ceiling:
            odds = decay(max(best - log_likelihood(evidence, common + offset), 0.0) / factor)
            total += odds
            squares += odds * offset * offset
    error = math.sqrt(squares / total)
    return max(error, _OVER_HALF) if total > _REAL_DOUBT else error


@subkernel
def _jaccard_if_scaled(evidence: Evidence, scale: float) -> float:
    left = evidence.left * scale
    common = most_likely(
        Evidence(evidence.greater, evidence.less, evidence.equal, left, evidence.right, evidence.base, 0.0)
    )
    return common / (left + evidence.right - common)


@kernel
def estimate_joint(evidence: Evidence, stratified: bool) -> tuple[float, float]:
    """Return the ML intersection from estimated sizes, and its Jaccard's error. `stratified` is for SetSketch2."""
    common = most_likely(evidence)
    registers, union = evidence.greater + evidence.less + evidence.equal, evidence.left + evidence.right - common
    factor = variance_factor(union, registers) if stratified else 1.0
    # The ratio of the sizes has an error of its own, which matters where one set nearly contains the other.
    scale = 1.0 + math.sqrt(2.0 * factor * (1.0 - common / union) / registers)
    from_sizes = 0.5 * (_jaccard_if_scaled(evidence, scale) - _jaccard_if_scaled(evidence, 1.0 / scale))
    return common, math.sqrt(jaccard_error(evidence, common, factor) ** 2 + from_sizes**2)


def jaccard_bounds(equal_share: float, base: float) -> tuple[float, float]:
    """Return the lower and upper estimates of (15), from the share of equal registers alone."""
    low = 2.0 * (base ** ((equal_share + 1.0) / 2.0) - 1.0) / (base - 1.0) - 1.0
    return max(0.0, low), (base**equal_share - 1.0) / (base - 1.0)


def sum_rule_error(left: float, right: float, common: float, registers: int) -> float:
    """Return the standard error of the Jaccard by inclusion-exclusion (13), by the delta method.

    The relative errors of two size estimates have their sets' Jaccard as their correlation.
    """
    union = left + right - common
    a, b = left / union, right / union
    variance = a * a + b * b + (a + b) ** 2 + 2 * a * b * common / union - 2 * (a + b) * (a * a + b * b)
    return math.sqrt(max(variance, 1.0 / registers) / registers)
