"""Scores under IDF weights, by brute force."""

import collections
import itertools
import math
from fractions import Fraction

import pytest


class Weights:
    """The weights that some sets give. Sums are exact fractions, so that equal scores are equal."""

    def __init__(self, learnt_from=()):
        filled = [each for each in learnt_from if each]
        self.records, self.counts = len(filled), collections.Counter(itertools.chain(*filled))

    def total(self, elements):
        if not self.records:
            return Fraction(len(elements))
        return sum(Fraction(math.log((self.records + 1) / self.counts.get(each, 1)) ** 2) for each in elements)

    def squared_score(self, measure, a, b):
        common, left, right, union = map(self.total, (a & b, a, b, a | b))
        wholes = {"jaccard": union**2, "cosine": left * right, "containment": left**2, "coverage": right**2}
        return common**2 / wholes[measure] if common else 0

    def best(self, measure, query, stored, k=None):
        squares = {key: self.squared_score(measure, query, each) for key, each in stored.items()}
        keys = sorted((key for key in stored if squares[key]), key=lambda key: (-squares[key], type(key) is str, key))[
            :k
        ]
        return [(key, pytest.approx(math.sqrt(squares[key]), rel=1e-12), 0.0) for key in keys]
