import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex.compiled.jit import kernel
from lshindex.compiled.logarithms import decay, log, log1p
from lshindex.estimators import joint
from tests import oracle

pytestmark = pytest.mark.kernels

counts = st.tuples(*[st.integers(0, 3) | st.integers(0, 2000)] * 3).filter(any)
sizes = st.floats(1, 100) | st.floats(1, 1e6)


@settings(max_examples=400)
@given(counts, sizes, sizes, st.sampled_from([1.001, 1.2, 2.0]))
def test_the_estimate_is_the_maximum_that_scipy_finds(counts, left, right, base):
    common, _ = joint.estimate_joint(joint.Evidence(*map(float, counts), left, right, base), False)
    top = min(left, right) / max(left, right)
    resolution = 1e-5 * top + 1e-15 / top  # the oracle's cost has a slope as small as `top`, and 16 digits
    expected = oracle.joint_ml(counts, left, right, base)
    assert common / (left + right - common) == pytest.approx(expected, abs=resolution)


@given(counts, sizes, sizes)
def test_the_closed_form_is_equation_17(counts, left, right):
    greater, less, equal = counts
    u, v = left / (left + right), right / (left + right)
    a, b = u * u * (equal + less), v * v * (equal + greater)
    expected = (a + b - math.sqrt((a - b) ** 2 + 4 * less * greater * u * u * v * v)) / (2 * sum(counts) * u * v)
    common = joint.closed_form(joint.Evidence(*counts, left, right, 1.0))
    assert common / (left + right - common) == pytest.approx(expected, abs=1e-7)


@kernel
def fisher_error(evidence: joint.Evidence, common: float):
    return joint.jaccard_error(evidence, common, 1.0)


@pytest.mark.parametrize("base", [1.001, 1.2, 2.0])
@pytest.mark.parametrize(("jaccard", "right"), [(0.1, 1000.0), (0.8, 1000.0), (0.3, 2000.0)])
def test_the_error_is_that_of_the_fisher_information(base, jaccard, right):
    m, left, h = 1e8, 1000.0, 1e-6
    below, at, above = (np.array(oracle.order_probabilities(jaccard + d, left, right, base)) for d in (-h, 0, h))
    information = m * (((above - below) / (2 * h)) ** 2 / at).sum()
    error = fisher_error(joint.Evidence(*(m * at), left, right, base), joint.intersection_at(jaccard, left, right))
    assert error == pytest.approx(information**-0.5, rel=1e-5)


@given(st.floats(0, 1), st.floats(0.01, 1), st.sampled_from([1.001, 1.2, 2.0]))
def test_the_bounds_enclose_the_jaccard(share, ratio, base):
    jaccard = share * ratio
    low, high = joint.jaccard_bounds(oracle.order_probabilities(jaccard, ratio, 1.0, base)[2], base)
    assert low - 1e-9 <= jaccard <= high + 1e-9


@kernel
def functions_of(x: float):
    return log(x), log1p(x), log1p(-min(x, 0.999)), decay(x)


@given(st.floats(1e-300, 1e300) | st.floats(1e-9, 50))
def test_our_logarithms_agree_with_libm(x):
    *logarithms, falling = functions_of(x)
    assert logarithms == pytest.approx([math.log(x), math.log1p(x), math.log1p(-min(x, 0.999))], rel=1e-13, abs=0)
    assert falling == pytest.approx(math.exp(-x), rel=1e-6, abs=1e-17)


@kernel
def peak_and_verdict(evidence: joint.Evidence, common: float):
    return joint.most_likely(evidence), joint.peaks_below(evidence, common)


@given(st.tuples(*[st.integers(1, 200)] * 3), sizes, sizes, st.floats(0.01, 0.99), st.floats(0, 2))
def test_the_quick_test_tells_which_side_the_estimate_is_on(counts, left, right, share, minima):
    evidence = joint.Evidence(*map(float, counts), left, right, 1.001, minima * sum(counts) / (left + right))
    common = share * min(left, right)
    peak, below = peak_and_verdict(evidence, common)
    assert below == (peak < common) or peak == pytest.approx(common, rel=1e-6)
