"""Law 6: after any history, an index answers as a dict of its sets does, and as a fresh build of them."""

import contextlib
import itertools
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from lshindex import Index
from lshindex.sketches import SetSketch
from lshindex.store import database, publisher
from tests.rarity import Weights
from tests.store.runs import assert_no_garbage, manifest_of, tiny_runs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The filter on")]

keys = st.sampled_from([*range(10), "0", "a", "é", 2**70])
sets = st.frozensets(st.integers(0, 15), max_size=8)
records = st.dictionaries(st.sampled_from("abc"), st.sampled_from([None, 2, -1.5, "", "x", "é"]), max_size=2)
NEW_KEYS = 100
"""Keys from this one up are added only once, so that runs can grow."""
PROBE = frozenset(range(3, 12))


def everything_in(index):
    return [(key, index.fields(key)) for key in index], index.query(PROBE, k=3), list(index.pairs(0.3))


class UpdatedIndex(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.resources = contextlib.ExitStack()
        self.path = Path(self.resources.enter_context(tempfile.TemporaryDirectory()), "index")
        self.model, self.estimated, self.open_transactions = {}, set(), []
        self.fields, self.names = {}, set()
        """The fields that each key was last given, and every name that has been stored."""
        self.weights, self.snapshot = Weights(), None

    @initialize(exact=st.booleans())
    def create(self, exact):
        self.exact = exact
        self.index = self.first_index(exact)

    def first_index(self, exact):
        return Index(self.path, exact=exact)

    def storable(self, fields):
        return fields if self.index.info()["format"] > 1 else {}

    def stored(self, batch, fields):
        """`fields` are pairs of a key and its fields, in the order in which they were added."""
        self.fields = self.fields | dict(fields)
        self.names = self.names.union(*(record for _, record in fields))
        self.model |= batch
        self.estimated -= set(batch)

    def stored_batch(self, batch, fields):
        if batch and not self.model:
            self.weights = Weights(batch.values())
        self.stored(batch, fields)

    @rule(key=keys, elements=sets, fields=records)
    def add(self, key, elements, fields):
        self.index.add(key, elements, fields=self.storable(fields))
        self.stored({key: elements}, [(key, self.storable(fields))])

    @rule(batch=st.lists(st.tuples(keys, sets), max_size=12), some=st.lists(records, min_size=1, max_size=3))
    def add_many(self, batch, some=({"a": 1}, {}, {"b": "x"})):
        added, fields = [key for key, _ in batch], [self.storable(some[i % len(some)]) for i in range(len(batch))]
        self.index.add_many(added, [elements for _, elements in batch], fields=fields)
        self.stored_batch(dict(batch), list(zip(added, fields, strict=True)))

    @rule(batch=st.lists(st.tuples(keys, sets), max_size=4), kept=st.sets(keys))
    def mirror(self, batch, kept):
        unchanged = [key for key in self.model if key in kept and key not in self.estimated]
        fields = [(key, self.fields[key]) for key in unchanged] + [(key, {}) for key, _ in batch]
        batch = [(key, self.model[key]) for key in unchanged] + batch
        keys, items = [key for key, _ in batch], [elements for _, elements in batch]
        self.index.add_many(keys, items, fields=[record for _, record in fields], mirror=True)
        if batch:
            self.model, self.estimated = {key: self.model[key] for key in self.model if key in keys}, set()
            self.stored_batch(dict(batch), fields)

    @rule(key=keys, fields=records)
    def update_fields(self, key, fields):
        with contextlib.nullcontext() if key in self.model else pytest.raises(KeyError):
            self.index.update_fields(key, self.storable(fields))
            self.stored({}, [(key, self.fields[key] | self.storable(fields))])

    @rule(key=keys, elements=sets)
    def extend(self, key, elements):
        self.index.extend(key, elements)
        if key not in self.model:
            self.stored({}, [(key, {})])
        if elements and self.model.get(key) and not self.exact:
            self.estimated.add(key)
        self.model[key] = self.model.get(key, frozenset()) | elements

    @rule(doomed=st.lists(keys, max_size=4))
    def remove(self, doomed):
        assert self.index.remove_many(doomed) == len(set(doomed) & set(self.model))
        self.model = {key: elements for key, elements in self.model.items() if key not in doomed}
        self.estimated -= set(doomed)

    def some_filter(self, number):
        """The fields of one stored record, if any has some, and the keys of all the records that have the same."""
        candidates = [self.fields[key] for key in self.model if self.fields[key]] or [{}]
        where = candidates[number % len(candidates)]
        return where, {key for key in self.model if where.items() <= self.fields[key].items()}

    @rule(number=st.integers(0, 20))
    def remove_where(self, number):
        where, doomed = self.some_filter(number)
        if where:
            assert self.index.remove_where(where) == len(doomed)
            self.model = {key: elements for key, elements in self.model.items() if key not in doomed}
            self.estimated -= doomed

    @rule(batch=st.dictionaries(keys, sets, max_size=5), fields=records)
    def merge(self, batch, fields):
        fields = self.storable(fields)
        with Index(exact=self.exact, idf="idf" in self.index.info()) as other:
            other.add_many(batch, batch.values(), fields=[fields] * len(batch))
            self.index.merge(other)
        self.stored_batch(batch, [(key, fields) for key in batch])

    @precondition(lambda self: len(self.open_transactions) < 2)
    @rule()
    def begin(self):
        transaction = self.index.transaction()
        transaction.__enter__()
        state = dict(self.model), set(self.estimated), self.fields, self.names, self.weights
        self.open_transactions.append((transaction, *state))

    @precondition(lambda self: self.open_transactions)
    @rule()
    def commit(self):
        self.open_transactions.pop()[0].__exit__(None, None, None)

    @precondition(lambda self: self.open_transactions)
    @rule()
    def roll_back(self):
        transaction, self.model, self.estimated, self.fields, self.names, self.weights = self.open_transactions.pop()
        assert not transaction.__exit__(RuntimeError, RuntimeError(), None)

    @precondition(lambda self: not self.open_transactions)
    @rule()
    def take_snapshot(self):
        """It is open on a second handle, and must go on giving the answers of this moment."""
        self.end_snapshot()
        stack = contextlib.ExitStack()
        reader = stack.enter_context(stack.enter_context(Index(self.path)).snapshot())
        self.snapshot = stack, reader, everything_in(self.index)

    def end_snapshot(self):
        if self.snapshot is not None:
            self.snapshot[0].close()
        self.snapshot = None

    @invariant()
    def a_snapshot_never_changes(self):
        assert self.snapshot is None or everything_in(self.snapshot[1]) == self.snapshot[2]

    @precondition(lambda self: not self.open_transactions)
    @rule()
    def compact(self):
        self.end_snapshot()
        self.index.compact()

    @precondition(lambda self: not self.open_transactions)
    @rule()
    def reopen(self):
        self.index.close()
        self.index = Index(self.path)
        self.index.check()
        assert_no_garbage(self.index)

    @invariant()
    def answers_as_its_contents_do(self):
        assert len(self.index) == len(self.model)
        assert set(self.index) == set(self.model)
        assert all(self.index.fields(key) == self.fields[key] for key in self.model)
        assert set(self.index.info()["fields"]) == self.names
        self.check_searches()

    def check_searches(self):
        if self.exact:
            scores = {key: len(each & PROBE) / len(each | PROBE) for key, each in self.model.items() if each & PROBE}
            assert {match.key: match.score for match in self.index.query(PROBE, threshold=0)} == scores
        with Index(exact=self.exact) as fresh:
            items = [SetSketch(each) if key in self.estimated else each for key, each in self.model.items()]
            fresh.add_many(self.model, items)
            assert self.index.query(PROBE, k=3) == fresh.query(PROBE, k=3)
            assert list(self.index.pairs(0.3)) == list(fresh.pairs(0.3))
            where, passing = self.some_filter(len(self.model))
            fresh.remove_many(self.model.keys() - passing)
            assert self.index.query(PROBE, k=3, where=where) == fresh.query(PROBE, k=3)

    def teardown(self):
        while self.open_transactions:
            self.roll_back()
        self.end_snapshot()
        with contextlib.suppress(AttributeError):
            self.index.close()
        self.resources.close()


class UpdatedRuns(UpdatedIndex):
    """Two sets make a run, and each write takes one step of upkeep. The history starts in the middle of a merge."""

    def first_index(self, exact):
        self.resources.enter_context(tiny_runs(rows_a_segment=8, slice_bucket_bits=4))
        self.resources.enter_context(mock.patch.multiple(publisher, _HELD_RUNS=3, _HELD_BYTES=10_000))
        self.index, self.new_keys = Index(self.path, exact=exact), itertools.count(NEW_KEYS)
        for first in range(4):
            self.add_many([(key, frozenset(range(key, key + 4))) for key in range(first, 12, 4)])
        assert manifest_of(self.index).merge
        return self.index

    @rule(batches=st.lists(st.lists(sets, min_size=2, max_size=3), min_size=1, max_size=4))
    def add_runs(self, batches):
        for batch in batches:
            self.add_many([(next(self.new_keys), elements) for elements in batch])

    @rule(start=st.integers(0, 20), count=st.integers(1, 6))
    def remove_neighbours(self, start, count):
        self.remove(list(self.model)[start : start + count])

    @invariant()
    def is_sound(self):
        self.index.check()


class UpdatedWithIdf(UpdatedIndex):
    """It answers as brute force does under the weights that it last learnt. A few sets make a run."""

    def first_index(self, exact):
        self.resources.enter_context(tiny_runs(rows_a_segment=32, slice_bucket_bits=4))
        self.exact = True
        return Index(self.path, idf=True)

    @rule()
    def reweigh(self):
        self.index.reweigh()
        self.weights = Weights(self.model.values())

    def check_searches(self):
        assert self.index.info()["weights_learnt_from"] == self.weights.records
        where, passing = self.some_filter(len(self.model))
        for measure in ("jaccard", "cosine", "containment", "coverage"):
            assert self.index.query(PROBE, k=3, measure=measure) == self.weights.best(measure, PROBE, self.model, 3)
        expected = self.weights.best("jaccard", PROBE, {key: self.model[key] for key in passing})
        assert self.index.query(PROBE, threshold=0, where=where) == expected


class UpdatedFormat1(UpdatedIndex):
    """It has format 1 until it is compacted."""

    def first_index(self, exact):
        with mock.patch.object(database, "format_for", return_value=1):
            index = Index(self.path, exact=exact)
        assert index.info()["format"] == 1
        return index


TestUpdatedIndex = UpdatedIndex.TestCase
TestUpdatedIndex.settings = settings(max_examples=40, stateful_step_count=40)
TestUpdatedRuns = UpdatedRuns.TestCase
TestUpdatedRuns.settings = settings(max_examples=8, stateful_step_count=40)
TestUpdatedWithIdf = UpdatedWithIdf.TestCase
TestUpdatedWithIdf.settings = settings(max_examples=25, stateful_step_count=40)
TestUpdatedFormat1 = UpdatedFormat1.TestCase
TestUpdatedFormat1.settings = settings(max_examples=8, stateful_step_count=30)
