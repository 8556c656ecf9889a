"""Learning what each level of agreement is worth, with no labelled pairs (Fellegi and Sunter, 1969).

A level's **weight** is the logarithm of how much likelier it is in a match than in a pair of different entities. The
log odds of a match are the sum of a pair's weights and of the **prior**, the log odds for any two rows. A few rounds of
expectation maximisation (EM) alternate between scoring pairs, and estimating those rates from the scores.

Plain EM finds "matches" even in a table that has none: neighbours, relatives, or branches of one firm. So:

- Only pairs that plainly resemble each other, the **examples**, teach it what matches are like, and how common.
- The rates among matches start from those of a usual table, and move only as far as there are examples.
- Equal values weigh by how many other entities have that value, so a rare surname counts for more than a common one.
- Fields may depend on each other, as a town and a postcode do. So a field's agreement is judged by how often different
  entities agree in it, given that they agree in a weightier field.
"""

from typing import NamedTuple

import numpy as np

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.hashing.functions import hash_integers
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.levels import ABSENT, CLOSE, DIFFERENT, EQUAL, LEVELS, Compared, Comparer
from lshindex.jobs.resolve.profiles import UNSEEN_ROWS, Profiles

_ROUNDS = 4
"""The examples hardly change after this many."""
_EXAMPLE_COSINE, _EXAMPLE_FIELDS = 0.5, 3
"""An example shares half of its elements by weight. Since one long field can outweigh the rest, it is also enough to be
close in this many fields, if they are two thirds of those that both rows have."""

# The rate of each level, from `ABSENT` to `EQUAL`, before anything is learnt.
_USUAL_MATCH = np.array([0, 0.04, 0.04, 0.05, 0.07, 0.1, 0.1, 0.6])
_USUAL_OTHER = np.array([0, 0.8, 0.17, 0.02, 0.006, 0.003, 0.001, 1e-6])
_USUAL_ACROSS = np.array([0, 0.9, 0.06, 0.025, 0.01, 0.004, 0.001, 1e-6])
_MATCH_TRUST, _OTHER_TRUST, _GIVEN_TRUST = 100, 30, 10
"""Starting rates count as this many pairs: among matches, among random pairs, and given another field."""
_RANDOM_PAIRS, _AGREEING_PAIRS = 100_000, 20_000
"""The samples of all pairs, and of the pairs that are equal in each field."""
_NEVER = -700.0
"""Stands for the logarithm of 0."""
_FEWEST_EXAMPLES, _LEAST_AGREEMENT = 30, 0.02
"""A field is noise, such as a random id, if at least this many examples have it, and under this share agree in it."""
_SCORED_AT_ONCE = 1 << 16
_NO_PAIRS = np.zeros((0, 2), np.int64)


class Model(NamedTuple):
    """Rates are logarithms. A row is a field, or last the level across fields, and a column is a level."""

    prior: float
    matching: Matrix[np.float64]
    other: Matrix[np.float64]
    """The rates among matches, and among pairs of different entities."""
    given: Matrix[np.float64]
    """In the row `field * fields + known`: the rates of different entities, if they are equal in the field `known`."""
    rarities: Array[np.float64]
    """For each value, the rate at which another entity has it."""
    counts: Array[np.bool_]
    """Whether each field counts."""
    examples: float
    """How many matches it was learnt from."""
    rejected: Array[np.int64]
    """For each field, how many pairs would have been examples, had they not differed in it and in others."""

    def evidence(self, profiles: Profiles, compared: Compared) -> np.ndarray:
        """Return the weight of each of some pairs' levels."""
        weights = np.zeros(compared.levels.shape)
        _weigh_each(self, profiles.values, compared, weights, np.empty(compared.levels.shape[1]))
        return weights

    def probabilities(self, profiles: Profiles, compared: Compared) -> np.ndarray:
        """Return each pair's probability of a match. It is 0 if the two agree in nothing."""
        parts = [np.zeros(0)]
        for first in range(0, len(compared.pairs), _SCORED_AT_ONCE):
            part = Compared(*(each[first : first + _SCORED_AT_ONCE] for each in compared))
            weights = self.evidence(profiles, part)
            parts.append(_chance(weights.sum(axis=1) + self.prior) * (part.cosines > 0))
        return np.concatenate(parts)


def _chance(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.maximum(log_odds, _NEVER)))


def _logs(rates: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(rates, np.exp(_NEVER)))


def learn(profiles: Profiles, comparer: Comparer, candidates: Compared) -> Model:
    """Learn from the candidates. A profile of several rows is among them as a pair with itself."""
    count, fields = profiles.values.shape
    examples, rejected = _examples(candidates)
    is_distinct, sizes = examples.pairs[:, 0] != examples.pairs[:, 1], np.bincount(profiles.groups - MISSING)[1:]
    shuffles = range(min(1 + _RANDOM_PAIRS // max(count, 1), count))
    random = comparer.compare(
        np.concatenate([_NO_PAIRS, *(_sample(profiles.groups, seed, _RANDOM_PAIRS) for seed in shuffles)])
    )
    agreeing = [
        comparer.compare(_sample(np.where(own == MISSING, MISSING, profiles.groups << 32 | own), 0, _AGREEING_PAIRS))
        for own in profiles.values.T
    ]

    chances, random_chances = np.ones(len(examples.pairs)), random.cosines >= _EXAMPLE_COSINE
    given = np.full(((fields + 1) * fields, LEVELS), _NEVER)
    for round_ in range(_ROUNDS):
        seen = _tally(examples.levels, chances)
        matching = _rates(seen, np.array([*[_USUAL_MATCH] * fields, _USUAL_ACROSS]), _MATCH_TRUST)
        other = _rates(
            _tally(random.levels, 1.0 - random_chances),
            np.array([*[_USUAL_OTHER] * fields, _USUAL_ACROSS]),
            _OTHER_TRUST,
        )
        is_noise = (seen.sum(axis=1) >= _FEWEST_EXAMPLES) & (
            seen[:, CLOSE:].sum(axis=1) < _LEAST_AGREEMENT * seen.sum(axis=1)
        )
        entity_sizes = 1 + np.bincount(examples.pairs.ravel(), (chances * is_distinct).repeat(2), count)
        others = (sizes * (sizes - 1) // 2).sum() - chances[is_distinct].sum()
        prior = min(float(np.log((chances.sum() + 1) / (max(others, 0) + UNSEEN_ROWS))), 0.0)
        model = Model(
            prior,
            _logs(matching),
            _logs(other),
            given,
            _rarities(profiles, 1 / entity_sizes),
            ~is_noise[:fields],
            float(chances.sum()),
            rejected,
        )
        if round_ > 0:
            model = model._replace(given=_dependence(model, profiles, agreeing, other))
        chances, random_chances = model.probabilities(profiles, examples), model.probabilities(profiles, random)
    return model._replace(examples=float(chances.sum()))


def _examples(candidates: Compared) -> tuple[Compared, np.ndarray]:
    """Return the examples. Also count, for each field, the pairs that resemble each other but were rejected for it.

    Errors strike fields one at a time, whereas relatives differ outright in several, such as a first name and a date of
    birth. So a pair is rejected if it differs in two fields or more, and they are a third of those that both rows
    have. A quarter is enough, if other pairs show that matches agree in those fields.

    Where most pairs have only two fields, differing in one is enough. Otherwise a table of first names and surnames
    would teach that equal surnames make a match.
    """
    levels = candidates.levels[:, :-1]
    close, present = ((levels >= least).sum(axis=1, dtype=np.int32) for least in (CLOSE, ABSENT + 1))
    resembles = (candidates.cosines >= _EXAMPLE_COSINE) | ((close >= _EXAMPLE_FIELDS) & (3 * close >= 2 * present))
    levels, present = levels[resembles], present[resembles]
    differs = (levels != ABSENT) & (levels <= DIFFERENT)
    is_telling = (levels >= CLOSE).sum(axis=0) >= _LEAST_AGREEMENT * (levels != ABSENT).sum(axis=0)
    every, telling = differs.sum(axis=1), differs[:, is_telling].sum(axis=1)
    is_rejected = ((every > 1) & (3 * every >= present)) | ((telling > 1) & (4 * telling >= present))
    if 2 * (present == 2).sum() > len(present):
        is_rejected |= (telling == 1) & (present == 2)
    return candidates.take(np.flatnonzero(resembles)[~is_rejected]), differs[is_rejected].sum(axis=0)


def _sample(keys: np.ndarray, seed: int, most: int) -> np.ndarray:
    """Shuffle the profiles, and pair each with the next that has the same key. Return at most some number of pairs."""
    hashes = np.empty(len(keys), np.uint64)
    hash_integers(np.arange(len(keys)) + (seed << 32), hashes)
    order = np.lexsort((hashes, keys))
    steps = np.flatnonzero((np.diff(keys[order]) == 0) & (keys[order[1:]] >= 0))
    if len(steps) > most:
        steps = steps[np.linspace(0, len(steps) - 1, most).astype(np.int64)]
    return np.column_stack([order[steps], order[steps + 1]])


def _tally(levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Add up the weights of the pairs at each field's levels, except `ABSENT`. A weight may depend on the field."""
    columns = np.broadcast_to(weights.T, levels.T.shape)
    counts = np.array([np.bincount(own, each, LEVELS) for own, each in zip(levels.T, columns, strict=True)], float)
    counts[:, ABSENT] = 0
    return counts


def _rates(counts: np.ndarray, usual: np.ndarray, trust: float) -> np.ndarray:
    counts = counts + trust * usual
    return counts / counts.sum(axis=1, keepdims=True)


def _rarities(profiles: Profiles, shares: np.ndarray) -> np.ndarray:
    """Estimate how often an entity other than a pair's own has each value. A profile is a share of an entity.

    For a value that no other entity has, the estimate is Good and Turing's, from how many values occur once and twice.
    It is tiny in a field of email addresses, and large in one of surnames.
    """
    rarities = np.zeros(len(profiles.letter_starts) - 1)
    for column in profiles.values.T:
        present = column != MISSING
        holders = np.bincount(column[present], shares[present])
        values = np.flatnonzero(holders)
        once, twice = (holders[values] < 1.5).sum(), (np.abs(holders[values] - 2) < 0.5).sum()
        unseen = min((2 * twice + 1) / (once + UNSEEN_ROWS), 1)
        rarities[values] = np.log((np.maximum(holders[values] - 2, 0) + unseen) / (holders.sum() + UNSEEN_ROWS))
    return rarities


def _dependence(model: Model, profiles: Profiles, agreeing: list[Compared], other: np.ndarray) -> np.ndarray:
    """Estimate `Model.given`, from pairs that are equal in each field, and a model that takes fields as independent.

    Whether a pair is of different entities is judged without the field whose rates are wanted.
    """
    given = np.zeros((len(other), len(agreeing), LEVELS))
    for known, sample in enumerate(agreeing):
        weights = model.evidence(profiles, sample)
        different = 1 - _chance(weights.sum(axis=1, keepdims=True) - weights + model.prior)
        given[:, known] = _rates(_tally(sample.levels, different), other, _GIVEN_TRUST)
    given[:, :, EQUAL] -= other[:, None, EQUAL]  # `rarities` accounts for the values that are equal by chance
    return _logs(given).reshape(-1, LEVELS)


@kernel
def _weigh_each(
    model: Model,
    values: Matrix[np.int32],
    compared: Compared,
    weights: Out[Matrix[np.float64]],
    alone: Out[Array[np.float64]],
) -> None:
    """Write the weights. `alone` is working space, for a pair's weights if its fields were independent."""
    fields = values.shape[1]
    for pair in range(len(compared.pairs)):
        a, b, levels = compared.pairs[pair, 0], compared.pairs[pair, 1], compared.levels[pair]
        for field in range(fields):
            level, alone[field] = levels[field], 0.0
            if level != ABSENT and model.counts[field]:
                equal = model.matching[field, EQUAL] - max(
                    model.rarities[values[a, field]], model.rarities[values[b, field]]
                )
                similar = model.matching[field, level] - model.other[field, level]
                alone[field] = (
                    equal if level == EQUAL else min(similar, max(equal, 0.0))
                )  # "Londn" is no rarer than "London"
        for field in range(fields):
            weights[pair, field] = (
                _discounted(model, levels, alone, field, fields) if alone[field] > 0 else alone[field]
            )
        weights[pair, fields] = model.matching[fields, levels[fields]] - model.other[fields, levels[fields]]


@inlined
def _discounted(model: Model, levels: np.ndarray, alone: np.ndarray, field: int, fields: int) -> float:
    """Return what is left of a field's weight, given the weightier field that best explains its agreement."""
    weight = float(alone[field])
    for other in range(fields):
        if alone[other] > alone[field] or (alone[other] == alone[field] and other < field):
            if levels[other] >= CLOSE:
                weight = min(
                    weight, model.matching[field, levels[field]] - model.given[field * fields + other, levels[field]]
                )
            elif (
                levels[field] >= CLOSE
            ):  # this field explains part of the other's weight, so that part is taken from this one
                explained = model.given[other * fields + field, levels[other]] - model.other[other, levels[other]]
                weight = min(weight, alone[field] - explained)
    return max(weight, 0.0)
