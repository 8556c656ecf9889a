"""Kinds of fault that users of similarity tools have met."""

import pytest

from lshindex import Index, LshIndexError, dedup
from lshindex.sketches import SetSketch
from tests.laws import oracle
from tests.laws.inputs import PADDING, padded
from tests.laws.kinds import every_kind

small_and_large = pytest.mark.parametrize("padding", [0, PADDING], ids=["scanned", "probed"])


def span(first, last):
    return set(range(first, last + 1))


def assert_found(kind, matches, expected):
    assert [match.key for match in matches] == list(expected)
    assert all(kind.agrees(match, expected[match.key]) for match in matches), matches


@every_kind
@small_and_large
def test_a_set_just_below_the_threshold_is_not_returned(kind, padding):
    with padded(kind.index(), padding) as index:
        index.add_many(["A", "B", "C"], [span(1, 58), span(1, 60), span(1, 90)])
        assert_found(kind, index.query(span(1, 100), threshold=0.6), {"C": 0.9, "B": 0.6})


@every_kind
@pytest.mark.parametrize("seed", [*range(10), 2**63, 2**64 - 1])
def test_a_threshold_of_one_finds_only_the_equal_set(kind, seed):
    with padded(kind.index(seed=seed), 1100 * (seed % 2)) as index:
        index.add_many(["A", "B", "C"], [span(1, 1000), span(1, 999), span(2, 1001)])
        assert_found(kind, index.query(span(1, 1000), threshold=1.0), {"A": 1.0})


@every_kind
@small_and_large
def test_top_k_is_ordered_and_is_not_filled_with_strangers(kind, padding):
    with padded(kind.index(), padding) as index:
        index.add_many(["B", "C", "E"], [span(1, 38), span(1, 20), span(500, 600)])
        assert_found(kind, index.query(span(1, 100), k=10), {"B": 0.38, "C": 0.2})


@every_kind
def test_keys_come_back_whole_and_with_their_types(kind, tmp_path):
    keys = [7, "7", "clé", "k" * 4999 + "a", "k" * 4999 + "b"]
    with kind.index(tmp_path / "index") as index:
        for element, key in enumerate(keys):
            index.add(key, {element})
    with kind.index(tmp_path / "index") as index:
        assert [(key, type(key)) for key in index] == [(key, type(key)) for key in keys]
        assert [index.query({element})[0].key for element in range(5)] == keys


@every_kind
@pytest.mark.parametrize("setting", [{"seed": 1}, {"registers": 128}, {"shingles": "char:3"}], ids=str)
def test_indexes_with_other_settings_are_refused_by_name(kind, setting, tmp_path):
    (name,) = setting
    with kind.index(tmp_path / "target") as target, kind.index(**setting) as other:
        target.add("a", span(1, 10))
        other.add("b", span(1, 10))
        for attempt in (
            lambda: target.merge(other),
            lambda: list(target.pairs(0.5, other=other)),
            lambda: kind.index(tmp_path / "target", **setting),
        ):
            with pytest.raises(LshIndexError, match=name):
                attempt()
        assert [match[:2] for match in target.query(span(1, 10))] == [("a", 1.0)]


@pytest.mark.parametrize("setting", [{"seed": 1}, {"registers": 128}, {"base": 2}, {"variant": 1}], ids=str)
def test_sketches_with_other_settings_are_refused_by_name(setting):
    (name,) = setting
    ours, theirs = SetSketch(span(1, 10)), SetSketch(span(1, 10), **setting)
    with Index() as index:
        for attempt in (ours.compare, ours.__or__, index.query, lambda sketch: index.add("a", sketch)):
            with pytest.raises(LshIndexError, match=name):
                attempt(theirs)
        assert len(index) == 0


@every_kind
def test_short_and_empty_texts_are_not_copies_of_each_other(kind):
    result = dedup(["red fox", "tax law", "red fox", "", "", "!!!", "???"], exact=kind.exact)
    assert (result.groups, result.kept, result.empty_count) == ({0: [2]}, [0, 1, 3, 4, 5, 6], 2)


@every_kind
def test_every_duplicate_is_listed(kind):
    result = dedup(["the same seven words, six times over"] * 6, exact=kind.exact)
    assert result.kept == [0]
    assert [duplicate[:3] for duplicate in result.duplicates] == [(key, 0, 1.0) for key in range(1, 6)]


@every_kind
@pytest.mark.parametrize("links", [30, 1500])
def test_a_chain_of_near_copies_does_not_collapse(kind, links):
    sets = [span(1 + 5 * link, 100 + 5 * link) for link in range(links)]
    result = dedup(sets, threshold=0.8, exact=kind.exact)
    assert len(result.kept) >= links / (3 if kind.exact else 4)
    assert len(result.duplicates) >= links / 2
    for duplicate in result.duplicates:
        assert result.mask[duplicate.kept] and duplicate.score >= 0.8
        assert kind.agrees(duplicate, oracle.jaccard(sets[duplicate.key], sets[duplicate.kept]))


def test_shared_boilerplate_drops_nothing():
    sets = [span(1, 173) | span(1000 + 27 * row, 1026 + 27 * row) for row in range(1500)]
    assert dedup(sets, threshold=0.8).duplicates == []


@every_kind
def test_chinese_is_matched_with_the_default_settings(kind):
    walk = "今天上午我们一起去公园散步看花然后回家吃饭"
    texts = [walk, walk + "了", "银行宣布下调贷款利率"]
    assert dedup(texts, exact=kind.exact).groups == {0: [1]}
    with kind.index() as index:
        index.add_many(range(3), texts)
        assert_found(kind, index.similar(0), {1: 17 / 18})
        assert index.similar(2) == []
