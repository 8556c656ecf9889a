"""The joint maximum-likelihood estimator of two sets' overlap (Ertl, section 3.2), and its error."""

import math
from typing import NamedTuple

from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.logarithms import decay, log, log1p

_SUBSET_LOG_ODDS = 1.5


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
    """1 stands for the limit that MinHash is."""
    minima: float = 0.0
    """The sum of the union's exponential minima, if the sizes are exact. It measures the union afresh."""


@inlined
def intersection_at(jaccard: float, left: float, right: float) -> float:
    """The intersection that gives this Jaccard, within what the sizes allow."""
    return min(jaccard * (left + right) / (1.0 + jaccard), left, right)


@inlined
def _log_ratio(x: float) -> float:
    """-log(1 - x)/x. For a base as near to 1 as an index's, the series is as accurate, and far quicker."""
    return 1.0 + x * (1 / 2 + x * (1 / 3 + x * (1 / 4 + x * (1 / 5)))) if x < 0.002 else -log1p(-x) / x


@inlined
def _order_probability(share: float, base: float) -> float:
    """p_b of (14): the chance that one sketch's register is greater, from its set's own share of the union."""
    step = (base - 1.0) / base
    return share * _log_ratio(share * step) / _log_ratio(step)


@subkernel
def _probabilities(seen: Evidence, common: float) -> tuple[float, float, float]:
    union = seen.left + seen.right - common
    greater = _order_probability((seen.left - common) / union, seen.base)
    less = _order_probability((seen.right - common) / union, seen.base)
    return greater, less, max(1.0 - greater - less, 0.0)


@subkernel
def log_likelihood(seen: Evidence, common: float) -> float:
    """The log-likelihood of an intersection of size `common`. What cannot happen costs 709 a register."""
    greater, less, equal = _probabilities(seen, common)
    total = seen.greater * log(greater) + seen.less * log(less) + seen.equal * log(equal)
    if seen.minima:
        # The minima are independent of the registers' order, and exponential with the union as their rate.
        union = seen.left + seen.right - common
        total += (seen.greater + seen.less + seen.equal) * log(union) - union * seen.minima
    return total


@inlined
def closed_form(seen: Evidence) -> float:
    """The intersection by (17), which is the ML estimate in the limit of a base of 1."""
    ratio = seen.left / seen.right
    first, second = ratio * (seen.equal + seen.less), (seen.equal + seen.greater) / ratio
    root = math.sqrt((first - second) ** 2 + 4.0 * seen.less * seen.greater)
    # (17) with its numerator rationalised, since the difference there cancels for sets of unlike size.
    return intersection_at(2.0 * seen.equal / (first + second + root), seen.left, seen.right)


@subkernel
def _slopes(seen: Evidence, common: float) -> tuple[float, float]:
    """How fast the chances of "greater" and of "less" fall as the Jaccard grows."""
    total, step = seen.left + seen.right, (seen.base - 1.0) / seen.base
    scale = 1.0 / _log_ratio(step)
    union = total - common
    return (
        scale * seen.right / total / (1.0 - step * (seen.left - common) / union),
        scale * seen.left / total / (1.0 - step * (seen.right - common) / union),
    )


@subkernel
def _derivatives(seen: Evidence, jaccard: float) -> tuple[float, float]:
    """The log-likelihood's slope in the Jaccard, and nearly how fast that falls."""
    common = intersection_at(jaccard, seen.left, seen.right)
    greater, less, equal = _probabilities(seen, common)
    falls_greater, falls_less = _slopes(seen, common)
    a, b = falls_greater / max(greater, 1e-100), falls_less / max(less, 1e-100)
    c = (falls_greater + falls_less) / max(equal, 1e-100)
    gradient = seen.equal * c - seen.greater * a - seen.less * b
    curvature = seen.equal * c * c + seen.greater * a * a + seen.less * b * b
    if seen.minima:
        registers = seen.greater + seen.less + seen.equal
        gradient += ((seen.left + seen.right - common) * seen.minima - registers) / (1.0 + jaccard)
        curvature += registers / (1.0 + jaccard) ** 2
    return gradient, curvature


@inlined
def peaks_below(seen: Evidence, common: float) -> bool:
    """Whether the estimate is surely no more than `common`, which is far quicker to tell than the estimate."""
    inside = 0.0 < common < min(seen.left, seen.right) and min(seen.greater, seen.less) > 0.0
    return inside and _derivatives(seen, common / (seen.left + seen.right - common))[0] < 0.0


@subkernel
def most_likely(seen: Evidence) -> float:
    """The intersection that maximises the likelihood, which is concave in the Jaccard (Lemma 14)."""
    low, high = 0.0, min(seen.left, seen.right) / max(seen.left, seen.right)
    tolerance = 1e-9 * high
    start = closed_form(seen)
    jaccard = min(start / (seen.left + seen.right - start), high - tolerance)
    for _ in range(100):
        gradient, curvature = _derivatives(seen, jaccard)
        if gradient > 0.0:
            low = jaccard
        else:
            high = jaccard
        if high - low <= 2.0 * tolerance:
            jaccard = high if gradient > 0.0 else low
            break
        step = gradient / curvature
        # Next to a pole of the gradient, Newton's step is tiny too, but far from the root.
        if abs(step) <= tolerance and abs(step * gradient) < 1e-9:
            break
        jaccard = jaccard + step if low < jaccard + step < high else 0.5 * (low + high)
    return intersection_at(jaccard, seen.left, seen.right)


@subkernel
def variance_factor(union: float, registers: float) -> float:
    """SetSketch2's variance over that of independent registers: 1/2 for small sets, and 1 for large ones.

    It is SuperMinHash's factor in the limit of many registers, 1 - tanh(r/2)/r with r = union/registers.
    """
    ratio = union / registers
    falling = decay(ratio)
    return 0.5 if ratio < 0.01 else 1.0 - (1.0 - falling) / (1.0 + falling) / ratio


@subkernel
def jaccard_error(seen: Evidence, common: float, factor: float) -> float:
    """The standard error of the Jaccard, from the Fisher information (Lemma 15) and a variance factor.

    On the edge of the allowed range an outcome has no chance, and the information is infinite, though a
    difference smaller than one register's share would go unseen. So the rarer kind of unequal register gains
    about one, and so do the equal ones.
    """
    registers = seen.greater + seen.less + seen.equal
    greater, less, equal = _probabilities(seen, common)
    falls_greater, falls_less = _slopes(seen, common)
    one = factor / registers
    share = less / (greater + less) if greater + less > 0.0 else 0.5
    information = (
        falls_greater**2 / (greater + one * share)
        + falls_less**2 / (less + one * (1.0 - share))
        + (falls_greater + falls_less) ** 2 / (equal + one)
    )
    if seen.minima:
        information += ((seen.left + seen.right - common) / (seen.left + seen.right)) ** 2
    return math.sqrt(factor / (registers * information))


@inlined
def share_error(count: float, total: float, factor: float) -> float:
    """The standard error of a share of registers, with about one more of each outcome, as in `jaccard_error`."""
    share = (count + factor) / (total + 2.0 * factor)
    return math.sqrt(factor * share * (1.0 - share) / max(total, 1.0))


@subkernel
def most_likely_count(seen: Evidence, ceiling: float) -> float:
    """The likeliest whole intersection up to `ceiling`. With exact sizes, it is often exactly right."""
    below = min(float(int(most_likely(seen))), ceiling)
    above = min(below + 1.0, ceiling)
    at_below, at_above = log_likelihood(seen, below), log_likelihood(seen, above)
    # A true subset is far commoner than any one near miss, so it wins unless the registers tell against it.
    subset = ceiling == min(seen.left, seen.right) and (seen.greater if seen.left < seen.right else seen.less) == 0.0
    if subset and log_likelihood(seen, ceiling) + _SUBSET_LOG_ODDS > max(at_below, at_above):
        return ceiling
    return above if at_above > at_below else below


@subkernel
def count_error(seen: Evidence, common: float, ceiling: float, spread: float, factor: float) -> float:
    """The error of a whole intersection, whose error as a real number is `spread`.

    Under one element, what matters is the chance that a neighbouring count is the true one. Once that chance
    is real, the error is at least a half, so that two errors reach the neighbour.
    """
    if spread >= 1.0:
        return spread
    best = log_likelihood(seen, common)
    total, squares = 1.0, 0.0
    for offset in range(-3, 4):
        if offset != 0 and 0.0 <= common + offset <= ceiling:
            odds = decay(max(best - log_likelihood(seen, common + offset), 0.0) / factor)
            total += odds
            squares += odds * offset * offset
    error = math.sqrt(squares / total)
    return max(error, 0.51) if total > 1.2 else error


@subkernel
def _jaccard_if_scaled(seen: Evidence, scale: float) -> float:
    left = seen.left * scale
    common = most_likely(Evidence(seen.greater, seen.less, seen.equal, left, seen.right, seen.base, 0.0))
    return common / (left + seen.right - common)


@kernel
def estimate_joint(seen: Evidence, stratified: bool) -> tuple[float, float]:
    """The ML intersection from estimated sizes, and its Jaccard's error. `stratified` is for SetSketch2."""
    common = most_likely(seen)
    registers, union = seen.greater + seen.less + seen.equal, seen.left + seen.right - common
    factor = variance_factor(union, registers) if stratified else 1.0
    # The ratio of the sizes has an error of its own, which matters where one set nearly holds the other.
    scale = 1.0 + math.sqrt(2.0 * factor * (1.0 - common / union) / registers)
    from_sizes = 0.5 * (_jaccard_if_scaled(seen, scale) - _jaccard_if_scaled(seen, 1.0 / scale))
    return common, math.sqrt(jaccard_error(seen, common, factor) ** 2 + from_sizes**2)


def jaccard_bounds(equal_share: float, base: float) -> tuple[float, float]:
    """The lower and upper estimates of (15), from the share of equal registers alone."""
    low = 2.0 * (base ** ((equal_share + 1.0) / 2.0) - 1.0) / (base - 1.0) - 1.0
    return max(0.0, low), (base**equal_share - 1.0) / (base - 1.0)


def sum_rule_error(left: float, right: float, common: float, registers: int) -> float:
    """The standard error of the Jaccard by inclusion-exclusion (13), by the delta method.

    The relative errors of two size estimates have their sets' Jaccard as their correlation.
    """
    union = left + right - common
    a, b = left / union, right / union
    variance = a * a + b * b + (a + b) ** 2 + 2 * a * b * common / union - 2 * (a + b) * (a * a + b * b)
    return math.sqrt(max(variance, 1.0 / registers) / registers)
