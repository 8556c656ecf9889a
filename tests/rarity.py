"""Scores under IDF weights, by brute force."""

import collections
import functools
import itertools
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from lshindex.ingest.frequencies import rarity_weights


@functools.cache
def _weight(frequency, records):
    """The stored weight itself. Its last bit decides between scores that an identity of logarithms makes equal."""
    (weight,) = rarity_weights(np.array([frequency]), records).tolist()
    assert math.isclose(weight, math.log((records + 1) / frequency) ** 2, rel_tol=1e-12)
    return Fraction(weight)


def _score(square):
    """Take the root. A score that the weights' own rounding has left just under a simple fraction is that fraction."""
    score = float((Decimal(square.numerator) / Decimal(square.denominator)).sqrt())
    simple = float(Fraction(score).limit_denominator(2**19))
    return simple if score < simple < 1 and simple - score <= score * 2**-50 else score


class Weights:
    """The weights that some sets give. Sums are exact fractions, so that equal scores are equal."""

    def __init__(self, learnt_from=()):
        filled = [each for each in learnt_from if each]
        self.records, self.counts = len(filled), collections.Counter(itertools.chain(*filled))

    def total(self, elements):
        if not self.records:
            return Fraction(len(elements))
        return sum(_weight(self.counts.get(each, 1), self.records) for each in elements)

    def squared_score(self, measure, a, b):
        common, left, right, union = map(self.total, (a & b, a, b, a | b))
        wholes = {"jaccard": union**2, "cosine": left * right, "containment": left**2, "coverage": right**2}
        return common**2 / wholes[measure] if common else 0

    def best(self, measure, query, stored, k=None):
        scores = {key: _score(self.squared_score(measure, query, each)) for key, each in stored.items()}
        keys = sorted((key for key in stored if scores[key]), key=lambda key: (-scores[key], type(key) is str, key))[:k]
        return [(key, pytest.approx(scores[key], rel=1e-12), 0.0) for key in keys]
