"""The kernels of `resolve`, against plain oracles."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import OSA

from lshindex.ingest.texts import from_strings
from lshindex.jobs.resolve import candidates, levels
from lshindex.jobs.resolve.clusters import Rules, cluster
from lshindex.jobs.resolve.columns import MISSING, normalised
from lshindex.jobs.resolve.profiles import make_profiles
from lshindex.progress import unreported

pytestmark = pytest.mark.kernels


def profiles_of(rows, groups=None):
    columns = [normalised(from_strings(column), ()) for column in zip(*rows, strict=True)]
    return make_profiles(columns, np.arange(len(rows)), np.array(groups or [0] * len(rows)), 1)


@given(
    st.lists(st.text("abcж", min_size=1, max_size=64) | st.text("ab", min_size=55, max_size=64), min_size=2, max_size=2)
)
def test_without_elements_a_level_is_the_band_of_the_edit_distance(values):
    profiles = profiles_of([[value] for value in values])
    compared = levels.Comparer(profiles._replace(weights=0 * profiles.weights), 1).compare(np.array([[0, 1], [1, 0]]))
    band = np.searchsorted(levels.BANDS, OSA.normalized_similarity(*values), "right")
    assert compared.levels[:, 0].tolist() == [levels.EQUAL if values[0] == values[1] else band] * 2


def test_reordered_words_and_swapped_fields_are_seen():
    rows = [
        ("Okafor, Margaret Ann", "x"),
        ("margaret ann OKAFOR", ""),
        ("x", "Okafor Margaret Ann"),
        ("Tom Berg", "X!"),
    ]
    found = levels.Comparer(profiles_of(rows), 1).compare(np.array([[0, 1], [0, 2], [0, 3]])).levels.tolist()
    assert found[0][0] >= levels.CLOSE
    assert [found[0][1:], found[1], found[2]] == [
        [levels.ABSENT, 1],
        [1, 1, len(levels.ACROSS_BANDS)],
        [1, levels.EQUAL, 1],
    ]


def test_candidates_stay_in_their_groups_even_if_lists_are_too_long_to_read():
    rows = [(f"acme trading {number}",) for number in range(12_000)]
    pairs = candidates.find_candidates(profiles_of(rows, [MISSING] * 2 + [0] * 3 + [1] * 11_995), 2, unreported)
    assert pairs[:3].tolist() == [[2, 3], [2, 4], [3, 4]]
    assert np.array_equal(np.unique(pairs[3:]), np.arange(5, 12_000))


def plain_average_linkage(chances, copies, vetoes, apart, threshold):
    """Return the clusters, or None if a tie would decide them."""
    clusters = [[each] for each in range(len(copies))]
    while True:
        allowed = [
            (
                sum(chances[a][b] * copies[a] * copies[b] for a in one for b in other)
                / (sum(copies[a] for a in one) * sum(copies[b] for b in other)),
                one,
                other,
            )
            for one, other in itertools.combinations(clusters, 2)
            if len({vetoes[each] for each in one + other} - {MISSING}) < 2
            and not any(set(pair) <= set(one + other) for pair in apart)
        ]
        allowed = sorted(each for each in allowed if each[0] >= threshold)
        if not allowed:
            return sorted(map(sorted, clusters))
        if len(allowed) > 1 and allowed[-1][0] == allowed[-2][0]:
            return None
        _, one, other = allowed[-1]
        clusters = [each for each in clusters if each not in (one, other)] + [one + other]


@pytest.mark.parametrize("seed", range(40))
def test_clusters_are_those_of_plain_average_linkage(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 12))
    numerators = np.triu(rng.integers(1 << 12, 1 << 20, (count, count)) * (rng.random((count, count)) < 0.6), 1)
    chances, pairs = (numerators + numerators.T) / (1 << 20), np.column_stack(np.triu_indices(count, 1))
    copies, vetoes, apart = (
        np.ones(count, int) + (np.arange(count) == 0),
        rng.choice([MISSING] * 4 + [0, 1], count),
        pairs[::9],
    )
    expected = plain_average_linkage(
        [list(map(Fraction, row)) for row in chances], copies.tolist(), vetoes, apart.tolist(), 0.3
    )
    rules = Rules(vetoes[:, None].astype(np.int32), np.arange(count), apart)
    labels = cluster(pairs, chances[tuple(pairs.T)], copies, rules, 0.3, lambda more: chances[tuple(more.T)])
    assert sorted(np.flatnonzero(labels == label).tolist() for label in set(labels)) == expected
