"""What Python callers give by mistake gets a warning or an error of ours."""

import warnings
from collections import Counter

import pandas as pd
import pytest

import lshindex

pytestmark = pytest.mark.kernels

COUNTS = Counter(red=2, fox=1)


@pytest.mark.parametrize("pairs", [COUNTS.items(), COUNTS.most_common(), {7: 2}.items()])
def test_pairs_on_a_weighted_index_are_warned_of(pairs):
    with lshindex.Index(weighted=True) as index:
        for use in (lambda: index.add("a", pairs), lambda: index.add_many(["b"], [pairs])):
            with pytest.warns(UserWarning, match=r"dict\(pairs\)") as caught:
                use()
            assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"dict\(pairs\)"):
        lshindex.sketches.ExpSketch().update(pairs)


@pytest.mark.parametrize(
    ("weighted", "item"),
    [(True, COUNTS), (True, [("red", "fox")]), (True, [(1, 2)]), (True, []), (False, COUNTS.items())],
)
def test_other_items_are_not(weighted, item):
    with lshindex.Index(weighted=weighted) as index, warnings.catch_warnings(action="error"):
        index.add("a", item)
        assert "a" in index


@pytest.mark.parametrize("values", [["red fox", 7], ["red fox", 2.5, None]])
def test_a_mixed_categorical_column_is_refused_as_its_objects_are(values):
    errors = []
    for kind in ("category", object):
        with lshindex.Index() as index, pytest.raises(lshindex.LshIndexError, match="cannot be used") as caught:
            index.add_many(range(len(values)), pd.Series(values, dtype=kind))
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


def test_a_categorical_column_of_texts_and_sets_is_read():
    with lshindex.Index() as index:
        index.add_many(["a", "b", "c"], pd.Series(["red fox", (1, 2), None], dtype="category"))
        assert list(index) == ["a", "b", "c"]
