"""An index with `idf=True`, against brute force."""

import pickle
import random
import threading

import lmdb
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import lshindex
from lshindex import Index
from lshindex.errors import DamagedIndexError, UsageError
from lshindex.index import idf
from lshindex.ingest import frequencies, weight_table
from tests.rarity import Weights
from tests.store.runs import assert_no_garbage, tiny_runs

pytestmark = pytest.mark.kernels

MEASURES = ("jaccard", "cosine", "containment", "coverage")
sets = st.frozensets(st.integers(0, 9), max_size=6)


def skewed(count, seed=0):
    rng = random.Random(seed)
    return {key: frozenset(int(rng.paretovariate(0.4)) for _ in range(rng.randint(1, 12))) for key in range(count)}


def filled(path=None, stored=None, **options):
    index, stored = Index(path, idf=True, **options), skewed(60) if stored is None else stored
    index.add_many(stored, stored.values())
    return index


def state(index):
    info = index.info()
    return info["weights_learnt_from"], info["changed_since_weights"]


@given(st.lists(sets, min_size=1, max_size=10), st.lists(sets, max_size=4), sets, st.sampled_from(MEASURES))
@example([{9}, {0, 2}, {0, 1, 9}, {0, 1, 2, 3, 4, 9}, {1, 3, 9}], [], {0, 1}, "cosine")  # two of these tie on paper
@example([{0, 1, 2, 3, 9}, {3}, {5}, {0, 1}, {0, 1, 3, 5, 8, 9}, {0, 1}, {0, 1, 2, 3}], [], {0, 8}, "coverage")  # 1/2
def test_answers_equal_brute_force_under_the_weights_of_the_first_batch(first, later, query, measure):
    stored, weights = dict(enumerate(first)), Weights(first)
    with filled(stored=stored) as index:
        for key, elements in enumerate(later, len(first) - 1):  # the first replaces a record
            index.add(key, elements)
            stored[key] = elements
        for k in (1, 3, 20):
            assert index.query(query, k=k, measure=measure) == weights.best(measure, query, stored, k)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_large_index_equals_brute_force_with_ties_filters_and_many_runs(measure):
    stored = skewed(1500)
    weights = Weights(stored.values())
    with tiny_runs(rows_a_segment=256), Index(idf=True) as index:
        index.add_many(stored, stored.values(), fields=[{"part": key % 7} for key in stored])
        index.remove_many(range(0, 1500, 5))
        stored = {key: each for key, each in stored.items() if key % 5}
        queries = list(skewed(8, seed=1).values())
        expected = [weights.best(measure, query, stored, 10) for query in queries]
        assert index.query_many(queries, k=10, measure=measure) == expected
        assert [index.query(query, k=10, measure=measure) for query in queries] == expected
        passing = {key: each for key, each in stored.items() if key % 7 == 3}
        found = index.query(queries[0], k=10, measure=measure, where={"part": 3})
        assert found == weights.best(measure, queries[0], passing, 10)
        others = {key: each for key, each in stored.items() if key != 1}
        assert index.similar(1, k=5, measure=measure) == weights.best(measure, stored[1], others, 5)
        index.check()


def test_a_high_threshold_misses_nothing_even_where_the_unweighted_sets_are_unlike():
    stored = {key: frozenset([*range(40), 1000 + key]) for key in range(1200)}
    with filled(stored=stored) as index:
        found = index.query_many([[1000 + key] for key in stored], threshold=0.99, recall=0.5)
        assert [[match.key for match in matches] for matches in found] == [[key] for key in stored]
        result = lshindex.dedup([[1000], [1, 2, 5000], [5000]], keys=["a", "b", "c"], index=index, threshold=0.99)
        assert [(each.key, each.kept) for each in result.duplicates] == [("a", 0), ("c", "b")]
        index.add("a", [1000])
        assert [(pair.a, pair.b) for pair in index.pairs(0.99)] == [(0, "a")]


def test_texts_have_the_weights_of_their_shingles():
    texts = ["Vexa Ltd", "Pomm Ltd", "Vexa GmbH", "Ölund Ltd"]
    with Index(shingles="char:3", idf=True) as index:
        index.add_many(range(4), texts)
        stored = dict(enumerate(map(index.shingle, texts)))
        for text in ("vexa ltd", "ölund", ""):
            expected = Weights(stored.values()).best("cosine", index.shingle(text), stored)
            assert index.query(text, measure="cosine") == expected


def test_the_weights_stay_fixed_until_reweigh_and_info_counts_the_changes():
    with Index(idf=True) as index:
        assert (index.info()["exact"], index.info()["format"], state(index)) == (True, 3, (0, 0))
        index.add("a", {1, 2})
        index.add_many(["b", "c"], [{2, 3}, {2, 4}])  # the index is not empty, so nothing is learnt
        assert (index.compare("a", "b").jaccard, state(index)) == (1 / 3, (0, 3))
        index.reweigh()
        before = index.compare("a", "b")
        assert before.cosine == pytest.approx(
            Weights([{1, 2}, {2, 3}, {2, 4}]).squared_score("cosine", {1, 2}, {2, 3}) ** 0.5
        )
        index.add_many(range(5), [{1}] * 5)
        index.extend("c", {9})
        index.remove(0)
        index.update_fields("a", {"note": "not a change of its set"})
        assert (index.compare("a", "b"), state(index)) == (before, (3, 7))
        index.reweigh()
        assert (index.compare("a", "b") != before, state(index)) == (True, (7, 0))
        assert index.fields("a") == {"note": "not a change of its set"}
        index.remove_many(list(index))
        index.reweigh()
        assert state(index) == (0, 0)
        index.check()


def test_a_reweighed_index_equals_a_fresh_one_and_leaves_no_garbage(tmp_path):
    stored = skewed(90)
    with tiny_runs(), Index(tmp_path, idf=True) as index, filled(stored=stored) as fresh:
        for start in range(0, 90, 9):
            index.add_many(range(start, start + 9), [stored[key] for key in range(start, start + 9)])
        index.reweigh()
        assert list(index.pairs(0.1, measure="cosine")) == list(fresh.pairs(0.1, measure="cosine"))
        assert_no_garbage(index)


def test_a_key_that_a_first_batch_repeats_counts_once():
    with Index(idf=True) as index, filled(stored={"a": {1, 2}, "b": {2, 3}}) as fresh:
        index.add_many(["a", "b", "a"], [{3, 4}, {2, 3}, {1, 2}])
        assert (state(index), index.compare("a", "b")) == ((2, 0), fresh.compare("a", "b"))


def test_a_file_that_repeats_a_key_teaches_nothing(tmp_path):
    (tmp_path / "in.csv").write_text("id,text\n1,red fox\n1,grey owl\n")
    with Index(idf=True) as index:
        with pytest.raises(ValueError, match=r"in.csv line 3: the key .* was used before"):
            index.add_many(lshindex.read(tmp_path / "in.csv"))
        assert (len(index), state(index)) == (0, (0, 0))


def test_records_that_a_generator_adds_to_the_first_batch_stay():
    with Index(idf=True) as index:

        def items():
            yield {1, 2}
            index.add("own", {2, 3})
            yield {2, 4}

        index.add_many(["a", "b"], items())
        assert (list(index), state(index)) == (["a", "b", "own"], (3, 0))


def test_a_failed_transaction_keeps_the_old_weights():
    with filled() as index:
        before = index.query({1, 2, 3}, k=5)
        with pytest.raises(KeyError), index.transaction():
            index.add_many(range(100, 200), [{1, 2}] * 100)
            index.reweigh()
            assert state(index) == (160, 0)
            index.remove("absent")
        assert (index.query({1, 2, 3}, k=5), state(index)) == (before, (60, 0))


def test_a_query_never_mixes_two_sets_of_weights():
    few, many = skewed(40), {key: frozenset({1, 2, key + 1000}) for key in range(100, 300)}
    query, where = frozenset({1, 2, 3, 5}), {"old": True}
    allowed = [Weights(each.values()).best("cosine", query, few, 3) for each in (few, few | many)]
    with Index(idf=True) as index:
        index.add_many(few, few.values(), fields=[where] * 40)

        def write():
            for _ in range(10):
                for change in (lambda: index.add_many(many, many.values()), lambda: index.remove_many(many)):
                    change()
                    index.reweigh()

        writer = threading.Thread(target=write)
        writer.start()
        while writer.is_alive():
            assert index.query(query, k=3, measure="cosine", where=where) in allowed
        writer.join()


def test_merge_keeps_the_weights_of_the_target_unless_it_is_empty():
    ours, theirs = skewed(30), {key + 100: each for key, each in skewed(30, seed=2).items()}
    query = frozenset({1, 2, 4})
    with filled(stored=ours) as index, filled(stored=theirs) as other, Index(idf=True) as empty:
        index.merge(other)
        assert index.query(query) == Weights(ours.values()).best("jaccard", query, ours | theirs, 10)
        assert state(index) == (30, 30)
        empty.merge(index)
        assert empty.query(query) == Weights((ours | theirs).values()).best("jaccard", query, ours | theirs, 10)
        index.check()
        with Index(exact=True) as plain, pytest.raises(ValueError, match="The setting idf differs"):
            index.merge(plain)


def test_the_weights_survive_a_backup_a_compaction_a_recovery_and_a_pickle(tmp_path):
    with filled(tmp_path / "index") as index:
        index.add_many(range(100, 140), [{1, 2}] * 40)
        expected = index.query({1, 2, 3}, k=50), (60, 40)
        index.backup(tmp_path / "backup")
        index.compact()
        with pickle.loads(pickle.dumps(index)) as copy:
            assert copy.query({1, 2, 3}, k=50) == expected[0]
    assert lshindex.recover(tmp_path / "index", tmp_path / "recovered") == (100, 0, ())
    for name in ("index", "backup", "recovered"):
        with Index(tmp_path / name) as index:
            index.check()
            assert (index.query({1, 2, 3}, k=50), state(index)) == expected


def damage_weights(path, change):
    with lmdb.open(str(path)) as env, env.begin(write=True) as txn:
        words = change(np.frombuffer(txn.get(b"weights"), np.uint64).copy())
        txn.delete(b"weights") if words is None else txn.put(b"weights", words.tobytes())


def test_damaged_weights_are_found_by_check_never_copied_and_mended_by_reweigh(tmp_path):
    filled(tmp_path / "index").close()
    damage_weights(
        tmp_path / "index", lambda words: np.concatenate([words[:2], words[2:-1] * np.uint64(0), words[-1:]])
    )
    with Index(tmp_path / "index") as index:
        for call in (index.check, lambda: index.backup(tmp_path / "copy"), lambda: index.query({1})):
            with pytest.raises(DamagedIndexError, match="weight"):
                call()
        index.reweigh()
        index.check()


@pytest.mark.parametrize("change", [lambda words: None, lambda words: words[:-2], lambda words: words[:1]])
def test_lost_weights_are_learnt_again_by_recover(tmp_path, change):
    with filled() as index:
        index.backup(tmp_path / "index")
        expected = index.query({1, 2, 3})
    damage_weights(tmp_path / "index", change)
    with pytest.raises(DamagedIndexError, match="its weights are missing"):
        Index(tmp_path / "index")
    assert lshindex.recover(tmp_path / "index", tmp_path / "new").copied == 60
    with Index(tmp_path / "new") as index:
        assert (index.query({1, 2, 3}), state(index)) == (expected, (60, 0))


@given(st.lists(st.integers(1, 2**64 - 1) | st.integers(2**64 - 9, 2**64 - 1), unique=True), st.integers(1, 4))
@example(np.random.default_rng(0).integers(1, 2**64, 5000, np.uint64).tolist(), 3)  # as hashes are: spread evenly
def test_a_table_gives_each_weight_and_the_usual_one_for_other_elements(numbers, pieces):
    held, others = np.sort(np.array(numbers[::2], np.uint64)), np.array(numbers[1::2], np.uint64)
    weights = np.arange(len(held)) + 2.0
    parts = zip(np.array_split(held, pieces), np.array_split(weights, pieces), strict=True)
    words = weight_table.table_words(weight_table.homes_for(len(held)), 5, 1.5, parts)
    table = weight_table.WeightTable(np.concatenate(list(words)).view(np.uint8))
    assert (table.weights_of(held).tolist(), table.weights_of(others).tolist()) == (
        weights.tolist(),
        [1.5] * len(others),
    )


def test_the_weights_do_not_depend_on_threads_shares_or_spilling(monkeypatch):
    with filled(stored=skewed(300), workers=1) as index:
        monkeypatch.setattr(frequencies, "_SHARE_ELEMENTS", 50)
        for module in (frequencies, idf):
            monkeypatch.setattr(module, "_HELD_BYTES", 100)
        with filled(stored=skewed(300), workers=3) as other:
            assert list(index.pairs(0.3)) == list(other.pairs(0.3))
            other.check()


def test_too_many_elements_are_refused_and_nothing_is_stored(monkeypatch):
    monkeypatch.setattr(weight_table, "MOST_ELEMENTS", 2)
    with Index(idf=True) as index:
        with pytest.raises(ValueError, match="3 different elements are each in several records"):
            index.add_many(["a", "b"], [{1, 2, 3}] * 2)
        assert not len(index)


@pytest.mark.parametrize(
    ("options", "reason"), [({"exact": False}, "always exact"), ({"weighted": True}, "own weights")]
)
def test_settings_that_contradict_idf_are_refused(tmp_path, options, reason):
    with pytest.raises(UsageError, match=reason):
        Index(tmp_path / "new", idf=True, **options)
    assert not list(tmp_path.iterdir())


def test_only_an_index_with_idf_has_weights(tmp_path):
    with Index(tmp_path) as index:
        assert index.info().keys().isdisjoint(["idf", "weights_learnt_from", "changed_since_weights"])
        with pytest.raises(ValueError, match=r"has no weights to learn. .* new index with idf=True"):
            index.reweigh()
    with pytest.raises(ValueError, match="The setting idf differs"):
        Index(tmp_path, idf=True)


# The jobs


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("idf", [False, True])
def test_pairs_uses_the_weights_of_the_first_index(measure, idf):
    stored, batch = skewed(25), skewed(25, seed=3)

    def expected(learnt_from, left, right):
        weights = Weights(learnt_from.values())
        return {(a, b): score for a, query in left.items() for b, score, _ in weights.best(measure, query, right)}

    def found(*sides):
        pairs = lshindex.pairs(*sides, threshold=0, measure=measure, idf=idf)
        return {(pair.a, pair.b): pair.score for pair in pairs}

    with filled(stored=stored) as index, filled(stored=batch) as other:
        assert found(list(batch.values()), index) == expected(stored, batch, stored)
        assert found(index, list(batch.values())) == expected(stored, stored, batch)
        assert found(other, index) == expected(batch, batch, stored)
        assert found(index) == found(list(stored.values())) if idf else found(index) != found(list(stored.values()))
        neighbours = [(key, *match) for key in stored for match in index.similar(key, k=3, measure=measure)]
        assert list(index.pairs(k=3, measure=measure)) == neighbours


@pytest.mark.parametrize("measure", MEASURES)
def test_a_first_dedup_into_an_index_equals_one_without_and_can_be_given_again(measure):
    batch = skewed(200)
    options = {"keys": list(batch), "threshold": 0.6123, "measure": measure, "recall": 1}
    alone = lshindex.dedup(batch.values(), idf=True, **options)
    with Index(idf=True) as index:
        results = [lshindex.dedup(batch.values(), index=index, **options) for _ in range(2)]
        assert results[0].kept == results[1].kept == alone.kept == list(index)
        assert results[0].duplicates == results[1].duplicates
        assert state(index) == (200, 0)
        index.check()


@pytest.mark.parametrize("role", ["index", "against"])
def test_dedup_scores_every_drop_by_the_weights_of_the_index(role, tmp_path):
    stored, batch, protected = skewed(40), skewed(120, seed=5), skewed(10, seed=5)
    protected = {key: each | {1, 2} for key, each in protected.items()}
    weights, sources = Weights(stored.values()), {"input": batch, "index": stored, "against": stored}
    batch = sources["input"] = {key + 1000: each for key, each in batch.items()}
    with filled(stored=stored) as index:
        options = {role: index, "threshold": 0.7123, "recall": 1, "report": tmp_path / "report.html"}
        result = lshindex.dedup(batch.values(), keys=list(batch), **options)
        assert {each.source for each in result.duplicates} == {"input", role}
        for key, kept, score, _, source in result.duplicates:
            assert score == pytest.approx(weights.squared_score("jaccard", batch[key], sources[source][kept]) ** 0.5)
        for key in result.kept:
            assert all(weights.squared_score("jaccard", batch[key], each) < 0.7123**2 for each in stored.values())
        assert "weighted by rarity" in (tmp_path / "report.html").read_text()
        if role == "index":
            result = lshindex.dedup(batch.values(), keys=list(batch), against=list(protected.values()), **options)
            drops = [each for each in result.duplicates if each.source == "against"]
            assert drops
            for key, kept, score, *_ in drops:
                assert score == pytest.approx(weights.squared_score("jaccard", batch[key], protected[kept]) ** 0.5)


def test_dedup_refuses_to_mix_indexes_with_and_without_idf():
    with filled() as index, Index(exact=True) as plain:
        with pytest.raises(ValueError, match="The setting idf differs"):
            lshindex.dedup([{1}], keys=["a"], index=plain, against=index)
        with pytest.raises(UsageError, match="always exact"):
            lshindex.dedup([{1}], against=index, exact=False)
