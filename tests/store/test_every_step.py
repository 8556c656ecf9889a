"""A fault at every step of every write. Afterwards the state is the old or the new one, and the next write commits.

The exception is kept alive meanwhile, as a Python prompt or an `except` block keeps it, so nothing may wait for a
finaliser. By default a seeded sample of the steps is tried; `make faults` tries them all.
"""

import contextlib
import fcntl
import itertools
import os
import random
import shutil
import threading
from functools import partial
from unittest import mock

import pytest

from lshindex import Index, dedup
from lshindex.index import queries
from lshindex.ingest import items
from lshindex.store import publisher
from tests.golden.inputs import unpack
from tests.store.faults import Interrupts, StorageErrors, watch_lmdb
from tests.store.runs import assert_no_garbage, manifest_of, tiny_runs
from tests.store.sample import block, fill

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),  # interrupted finalisers
]

SAMPLE = 25
PROBE = "probe"


def fill_with_fields(index, keys):
    index.add_many(keys, map(block, keys), fields=[{"title": str(key)} for key in keys])


def nested(index, place):
    with index.transaction():
        index.add(30, block(30), fields={"kept": 1})
        with contextlib.suppress(KeyError), index.transaction():
            index.add(31, block(31), fields={"undone": 1})
            index.remove(1)
            index.remove("absent")
        with index.transaction():
            index.remove(2)


def undone(index, place):
    with contextlib.suppress(KeyError), index.transaction():
        fill_with_fields(index, range(30, 60))
        index.remove("absent")


def deduplicate(index, place):
    dedup([block(1), block(40), block(40), block(41)], keys=[39, 40, 41, 3], index=index)


def read_in_a_snapshot(index, place):
    with index.snapshot():
        index.similar(3)


OPERATIONS = {
    # A line here adds a kind of write to this test and to `test_kills.py`.
    "add a new key": lambda index, place: index.add(30, block(30)),
    "add": lambda index, place: index.add(3, block(30)),
    "add with fields": lambda index, place: index.add(3, block(30), fields={"title": 3, "new": 0.5}),
    "add_many": lambda index, place: index.add_many(
        range(15, 45), map(block, range(115, 145)), fields=[{"new": "x"}] * 30
    ),
    "mirror": lambda index, place: index.add_many(range(18, 22), map(block, [18, 30, 31, 32]), mirror=True),
    "update_fields": lambda index, place: index.update_fields(3, {"title": "other", "new": 0.5}),
    "extend": lambda index, place: index.extend(3, block(30)),
    "remove": lambda index, place: index.remove(3),
    "remove_many": lambda index, place: index.remove_many(range(10)),
    "remove_where": lambda index, place: index.remove_where({"title": ["1", "2", "16"]}),
    "merge": lambda index, place: index.merge(place / "other"),
    "nested": nested,
    "undone": undone,
    "compact": lambda index, place: index.compact(),
    "backup": lambda index, place: index.backup(place / "copy"),
    "dedup": deduplicate,
    "dedup in a transaction": deduplicate,  # which catches the fault and goes on, so the inner call alone is undone
    "dedup by path": lambda index, place: deduplicate(place / "index", place),
    "dedup with mirror": lambda index, place: dedup(map(block, [1, 1, 40]), keys=[2, 3, 4], index=index, mirror=True),
    "snapshot": read_in_a_snapshot,
    "query_many": lambda index, place: index.query_many(map(block, range(7)), k=1),
    "similar": lambda index, place: index.similar(3),
}


def small_segments(path):
    with Index(path, exact=True) as index:
        fill_with_fields(index, range(17))
        for key in range(17, 20):  # so that one more add makes segments merge
            index.add(key, block(key))


def runs(path, count, steps=0):
    """Runs of five sets. The fourth starts a merge of `MERGE_STEPS` steps, of which this takes some more."""
    with Index(path, exact=True) as index:
        for start in range(0, 5 * count, 5):
            fill_with_fields(index, range(start, start + 5))
        for _ in range(steps):
            fill(index, [20])
        assert count < 4 or manifest_of(index).merge.done == 1 + steps


def format_1(path):
    with Index(unpack("format1-exact", path)) as index:
        index.remove_many(list(index))
        fill(index, range(20))


def in_three_segments(index, place):
    with mock.patch.object(publisher, "_HELD_RUNS", 2), index.transaction():
        for start in (8, 23, 38):
            fill(index, range(start, start + 15))


def add_one(index, place):
    index.add(30, block(30))


MERGE_STEPS = 7
WITH_RUNS = {
    # What makes the index, the operation, and the slices that a merge has written afterwards, if one is under way.
    "begin a merge": (partial(runs, count=3), lambda index, place: fill(index, range(15, 20)), 1),
    "go on with a merge": (partial(runs, count=4, steps=2), add_one, 4),
    "end a merge": (partial(runs, count=4, steps=MERGE_STEPS - 2), add_one, None),
    "give up a merge": (partial(runs, count=4, steps=2), lambda index, place: index.remove_many(range(20)), None),
    "move decayed rows": (partial(runs, count=2), lambda index, place: index.remove_many([1, 2]), None),
    "combine tables": (partial(runs, count=2), in_three_segments, None),
    "compact runs": (partial(runs, count=4, steps=2), OPERATIONS["compact"], None),
    "upgrade": (format_1, OPERATIONS["compact"], None),
}


def with_idf(path, batches):
    """Only the first batch has given weights."""
    with Index(path, idf=True) as index:
        for start in range(0, 5 * batches, 5):
            index.add_many(range(start, start + 5), ([-2, *block(key)] for key in range(start, start + 5)))


WITH_IDF = {
    "learn from a first batch": (partial(with_idf, batches=0), lambda index, place: fill(index, range(20)), None),
    "learn in dedup": (partial(with_idf, batches=0), deduplicate, None),
    "add with weights": (partial(with_idf, batches=1), add_one, None),
    "reweigh": (partial(with_idf, batches=4), lambda index, place: index.reweigh(), None),
    "compact with weights": (partial(with_idf, batches=2), OPERATIONS["compact"], None),
}
WITH_RUNS |= WITH_IDF
OPERATIONS |= {name: operation for name, (_, operation, _) in WITH_RUNS.items()}
STAGED = ("add_many", "undone", "reweigh")


@contextlib.contextmanager
def limits_for(name):
    """Shrink the store's limits, so that a small operation takes the path of a large one."""
    staged = mock.patch.multiple(publisher, _HELD_BYTES=10_000, _LARGE_WRITE=10_000)
    with (
        tiny_runs(rows_a_segment=16, slice_bucket_bits=4) if name in WITH_RUNS else contextlib.nullcontext(),
        staged if name in STAGED else contextlib.nullcontext(),
    ):
        yield


def make_start(name, place):
    """Make the index that an operation starts from, and another for it to merge."""
    place.mkdir()
    (WITH_RUNS[name][0] if name in WITH_RUNS else small_segments)(place / "index")
    with Index(place / "other", exact=True) as other:
        other.add_many([5, 30], [block(31), block(30)], fields=[{"theirs": True}, {}])


def contents(index):
    """Each key, with the numbers of the blocks that its set holds and then its fields, and the names of all fields.

    With `idf`, also the number of records that the weights were learnt from.
    """
    numbers = [*range(60), *range(115, 145)]
    with (
        mock.patch.object(queries, "QUERIES_AT_ONCE", len(numbers)),
        mock.patch.object(items, "_FIRST_ROWS", len(numbers)),
    ):
        found = index.query_many(map(block, numbers), threshold=1.0, measure="containment")
    held = {key: [] for key in index}
    for number, matches in zip(numbers, found, strict=True):
        for match in matches:
            held[match.key].append(number)
    info = index.info()
    facts = {None: info["fields"]} | ({"learnt from": info["weights_learnt_from"]} if "idf" in info else {})
    return {key: (blocks, index.fields(key)) for key, blocks in held.items()} | facts


def is_unlocked(path):
    with open(path / "write.lock") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def close_on_another_thread(index):
    """That needs every lock which this thread took to read."""
    closer = threading.Thread(target=index.close, daemon=True)
    closer.start()
    closer.join(30)
    assert not closer.is_alive(), "a reader's lock was left held"


@pytest.fixture
def limits(name):
    with limits_for(name):
        yield


class Trial:
    """Runs an operation again and again on a fresh copy of one index."""

    def __init__(self, folder, name):
        self.folder, self.name, self._numbers = folder, name, itertools.count()
        self._merged = WITH_RUNS[name][2] if name in WITH_RUNS else None
        make_start(name, folder / "start")
        with Index(folder / "start" / "index") as index:
            self.old = contents(index)
        self.new = None

    def run(self, faults):
        place = self.folder / str(next(self._numbers))
        shutil.copytree(self.folder / "start", place)
        index, kept_alive = Index(place / "index", workers=2), None
        with index.transaction() if "in a transaction" in self.name else contextlib.nullcontext():
            try:
                faults.run(lambda: OPERATIONS[self.name](index, place))
            except (KeyboardInterrupt, OSError) as error:
                kept_alive = error
        found = contents(index)
        if self.new is None:
            self.new, merge = found, manifest_of(index).merge
            assert (merge and merge.done) == self._merged
        assert found == self.new or (kept_alive and found == self.old)
        assert is_unlocked(place / "index"), "the writer's lock was left held"
        index.add(PROBE, [-1])
        assert_no_garbage(index)
        # A copy of the file shows what a later process would find, whatever this one believes.
        (place / "later").mkdir()
        shutil.copy(place / "index" / "data.mdb", place / "later")
        with Index(place / "later") as later:
            assert contents(later) == {**found, PROBE: ([], {})}
            later.check()
        if self.name == "backup" and (os.path.exists(place / "copy") or not kept_alive):
            with Index(place / "copy", readonly=True) as copy:
                assert contents(copy) == self.old
        index.compact()
        close_on_another_thread(index)
        shutil.rmtree(place)
        return kept_alive


@pytest.mark.parametrize("kind", [Interrupts, StorageErrors])
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_fault_leaves_the_old_state_or_the_new_and_the_next_write_commits(
    tmp_path, monkeypatch, request, caplog, limits, name, kind
):
    caplog.set_level("WARNING", "lshindex")  # a Dask cluster that earlier tests left running raises the level
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    if kind is StorageErrors:
        watch_lmdb(monkeypatch)
    if name == "query_many":
        monkeypatch.setattr(queries, "QUERIES_AT_ONCE", 1)  # so that threads take part
    trial = Trial(tmp_path, name)
    trial.run(kind())  # this loads the kernels and fills the caches, which takes steps that never come again
    trial.run(counted := kind(also=[__file__]))
    steps = range(len(counted.steps))
    if not request.config.getoption("--every-step"):
        # A loop would fill a plain sample, so each place in the code is as likely as any other.
        rng = random.Random(name)
        by_place = {counted.steps[step]: step for step in rng.sample(steps, len(steps))}
        steps = rng.sample(sorted(by_place.values()), min(SAMPLE if kind is Interrupts else 8, len(by_place)))
    raised = 0
    for step in steps:
        try:
            raised += trial.run(kind(step, also=[__file__])) is not None
        except BaseException as error:
            error.add_note(f"The fault was at step {step}, {counted.steps[step]}.")
            raise
    # An error in the upkeep is only logged, since the write is stored by then.
    assert raised + caplog.text.count("The write is stored") > len(steps) // 2
    print(f"{name}: {len(steps):,} faults")
