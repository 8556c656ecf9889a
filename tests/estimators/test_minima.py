import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import xlogy

from benchmarks.papers.cohen import cramer_rao
from lshindex.estimators import minima
from lshindex.sketches import MinHash
from tests.sampling import assert_rmse_matches

pytestmark = pytest.mark.kernels


def registers_of(parts, seed):
    only_left, _, common = parts
    sets = np.arange(only_left + common), np.arange(only_left, sum(parts))
    return [MinHash(each, seed=seed).values for each in sets]


def log_likelihood(parts, left, right):
    """Equation (4) of Cohen, Katzir and Yehezkel, whose maxima are 1 minus our minima."""
    alpha, beta, n = parts
    a, b, s, t = alpha + n, beta + n, np.log1p(-(left / 2**64)), np.log1p(-(right / 2**64))
    cases = [
        (left == right, n, (alpha + beta + n - 1) * s),
        (left > right, beta * a, (beta - 1) * t + (a - 1) * s),
        (left < right, alpha * b, (alpha - 1) * s + (b - 1) * t),
    ]
    return sum(xlogy(where.sum(), factor) + powers[where].sum() for where, factor, powers in cases)


@pytest.mark.parametrize("parts", [(30, 50, 20), (0, 50, 50), (0, 0, 9), (40, 40, 0), (1, 3000, 2), (3000, 1, 0)])
def test_no_parts_are_likelier_than_the_estimate(parts):
    left, right = registers_of(parts, 0)
    found = minima.most_likely(minima.summarise(left, right))
    best = minimize(lambda x: -log_likelihood(np.exp(x), left, right), np.log(np.add(parts, 0.5)))
    assert log_likelihood(found, left, right) == pytest.approx(-best.fun, abs=1e-3)
    assert log_likelihood(found, left, right) >= -best.fun - 1e-6


def test_the_bound_is_a_corner_of_the_inverse_information():
    alpha, beta, n = parts = minima.Parts(3.0, 11.0, 5.0)
    information = [
        [beta / (alpha + n) ** 2 + 1 / alpha, 0, -1 / alpha],
        [0, alpha / (beta + n) ** 2 + 1 / beta, -1 / beta],
        [-1 / alpha, -1 / beta, 1 / n + 1 / alpha + 1 / beta],
    ]
    assert cramer_rao(parts, 64) == pytest.approx(np.linalg.inv(information)[2, 2] * sum(parts) / 64)


@pytest.mark.parametrize("parts", [(50, 50, 50), (10, 410, 90)])
def test_the_estimate_reaches_the_bound(parts):
    found = [minima.most_likely(minima.summarise(*registers_of(parts, seed))).common for seed in range(1000)]
    assert_rmse_matches(np.subtract(found, parts[2]), cramer_rao(minima.Parts(*parts), 256) ** 0.5)


def test_the_schemes_are_as_published():
    a, b = MinHash(range(60)), MinHash(range(30, 100))
    sizes, union, jaccard = a.cardinality() + b.cardinality(), (a | b).cardinality(), np.mean(a.values == b.values)
    expected = sizes - union, jaccard * union, jaccard / (1 + jaccard) * sizes
    assert minima.schemes(minima.summarise(a.values, b.values)) == pytest.approx(expected)
    methods = "inclusion-exclusion", "count", "count-and-sizes"
    assert [a.compare(b, method).intersection for method in methods] == pytest.approx(expected)
