import numpy as np
import pytest

from lshindex import Index, dedup
from lshindex.lsh import join


def drifting(count):
    """Runs of sets that each match their near neighbours alone, so that order decides who survives."""
    rng = np.random.default_rng(0)
    starts = np.cumsum(rng.choice([1, 2, 4, 500], count))
    starts[count // 2 :] = rng.permutation(starts[count // 2 :])
    return starts, [range(start, start + 100) for start in starts.tolist()]


@pytest.mark.parametrize("workers", [1, 2, 8])
@pytest.mark.parametrize("links_at_once", [20, 1 << 19])
def test_runs_searched_ahead_of_their_turn_give_the_survivors_of_one_pass(workers, links_at_once, monkeypatch):
    monkeypatch.setattr(join, "_FOLLOWED", 7)
    monkeypatch.setattr(join, "_LINKS_AT_ONCE", links_at_once)
    starts, sets = drifting(3000)
    near = np.abs(starts[:, None] - starts) <= 5  # 95/105 reaches 0.9, and 94/106 does not
    kept_for = {}
    for row in range(len(sets)):
        if row not in kept_for:
            for other in np.flatnonzero(near[row, row + 1 :]) + row + 1:
                kept_for.setdefault(other, row)
    found = dedup(sets, threshold=0.9, recall=0.999999, workers=workers)
    assert {each.key: each.kept for each in found.duplicates} == kept_for
    with Index(exact=True, workers=workers) as index:
        index.add_many(range(len(sets)), sets)
        pairs = [[a, b] for a, b, _, _ in index.pairs(0.9, recall=0.999999)]
    assert sorted(pairs) == np.argwhere(np.triu(near, 1)).tolist()
    assert [a for a, _ in pairs] == sorted(a for a, _ in pairs)
