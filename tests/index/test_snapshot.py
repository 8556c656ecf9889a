"""`Index.snapshot`: its reads see one state, and it blocks no writer."""

import asyncio
import os
import threading

import pytest

import lshindex
from lshindex import Index
from lshindex.index import internals
from tests.store.runs import tiny_runs
from tests.store.sample import assert_holds, block, fill, in_child

KEYS = range(200)


@pytest.fixture(params=[{}, {"idf": True}], ids=["sketches", "idf"])
def index(request, tmp_path):
    with Index(tmp_path / "index", **request.param) as index:
        index.add_many(KEYS, map(block, KEYS), fields=[{"n": key} for key in KEYS])
        yield index


def churn(path):
    """Replace everything several times, so that LMDB reuses every page that it may."""
    with Index(path) as other:
        for turn in range(1, 7):
            other.remove_many(list(other))
            fill(other, range(1000 * turn, 1000 * turn + 150 + turn))


def on_thread(action):
    results = []
    thread = threading.Thread(target=lambda: results.append(action()))
    thread.start()
    thread.join(60)
    (result,) = results
    return result


def every_read(index):
    return (
        len(index),
        list(index),
        7 in index,
        index.fields(7),
        index.count({"n": {"<": 9}}),
        index.query(block(7), where={"n": 7}),
        index.query_many(map(block, range(3000)), k=1),
        index.similar(7),
        index.compare(7, 8),
        list(index.pairs(0, other=index)),
        {name: value for name, value in index.info().items() if name != "bytes"},
        lshindex.dedup([block(7)], against=index, exact=index.info()["exact"]).duplicates,
    )


@pytest.mark.parametrize("run", [lambda f, path: f(path), lambda f, path: on_thread(lambda: f(path)), in_child])
def test_every_read_sees_one_state_while_others_write(index, tmp_path, run):
    before = every_read(index)
    with index.snapshot() as same:
        run(churn, tmp_path / "index")
        assert (same, every_read(index)) == (index, before)
        index.backup(tmp_path / "backup")
        index.check()
    assert_holds(index, range(6000, 6156))
    with Index(tmp_path / "backup") as backup:
        assert_holds(backup, KEYS)


def test_a_snapshot_outlives_the_merges_of_its_runs(tmp_path):
    with tiny_runs(), Index(tmp_path, exact=True) as index, Index(tmp_path) as other:
        for start in range(0, 100, 5):
            with index.snapshot():
                for _ in range(4):
                    fill(other, range(start, start + 5))
                assert_holds(index, range(start))


def test_another_thread_is_outside_it_and_may_write_through_the_same_object(index):
    with index.snapshot():
        on_thread(lambda: index.remove(7))
        assert (7 in index, on_thread(lambda: 7 in index)) == (True, False)
        with index.snapshot():  # an inner one sees the same state, and does not end the outer one
            assert 7 in index
        assert 7 in index
    assert 7 not in index


def test_an_inner_snapshot_may_outlive_the_outer_one(index, tmp_path):
    outer, inner = index.snapshot(), index.snapshot()
    outer.__enter__()
    with inner:
        outer.__exit__(None, None, None)
        churn(tmp_path / "index")
        assert_holds(index, KEYS)
    assert len(index) == 156


def test_another_async_task_is_outside_it_and_a_started_one_is_inside(index):
    async def read(opened, removed):
        with index.snapshot():
            opened.set()
            await removed.wait()
            return 7 in index, await asyncio.to_thread(index.__contains__, 7)

    async def write(opened, removed):
        await opened.wait()
        index.remove(7)
        removed.set()

    async def both():
        events = asyncio.Event(), asyncio.Event()
        return await asyncio.gather(read(*events), write(*events))

    assert asyncio.run(both()) == [(True, True), None]


@pytest.mark.parametrize(
    "write",
    [
        lambda index: index.add(1, {1}),
        lambda index: index.add_many([1], [{1}], mirror=True),
        lambda index: index.extend(1, {1}),
        lambda index: index.update_fields(1, {"n": 0}),
        lambda index: index.remove(1),
        lambda index: index.remove_many([1]),
        lambda index: index.remove_where({"n": 1}),
        lambda index: index.merge(index),
        lambda index: index.reweigh(),
        lambda index: index.compact(),
        lambda index: index.transaction().__enter__(),
        lambda index: lshindex.dedup([{1}], keys=["a"], index=index),
    ],
)
def test_a_write_inside_it_is_refused(index, write):
    with index.snapshot(), pytest.raises(ValueError, match=r"inside a snapshot.* End the snapshot first"):
        write(index)
    index.remove(0)
    assert_holds(index, KEYS[1:])


def test_inside_a_transaction_it_sees_the_changes_so_far(index):
    with index.transaction():
        fill(index, [200])
        with index.snapshot():
            assert index.query_many(map(block, [0, 200]), k=1) == [[(0, 1.0, 0.0)], [(200, 1.0, 0.0)]]
        fill(index, [201])
    assert_holds(index, range(202))


def test_it_keeps_space_only_while_it_is_open_however_it_ends(index, tmp_path):
    def growth():
        before = index.info()["bytes"]
        churn(tmp_path / "index")
        return index.info()["bytes"] - before

    growth()
    with pytest.raises(KeyError), index.snapshot():
        assert growth() > 0
        index.fields("absent")
    assert growth() == 0


def test_compact_refuses_to_end_the_snapshot_of_another_thread(index):
    def compact():
        with pytest.raises(OSError, match="while a snapshot of it is open"):
            index.compact()

    with index.snapshot():
        on_thread(compact)
    index.compact()


def test_a_forked_child_does_not_end_the_snapshot_of_its_parent(index, tmp_path):
    with index.snapshot():
        assert in_child(lambda: len(index)) == len(KEYS)
        churn(tmp_path / "index")
        assert_holds(index, KEYS)


def test_a_forked_child_may_take_a_snapshot_of_its_own(index, tmp_path):
    def read():
        with index.snapshot():
            churn(tmp_path / "index")
            assert_holds(index, KEYS)

    in_child(read)


def remove_seven(path):
    with Index(path) as index:
        index.remove(7)


@pytest.mark.slow
def test_a_process_that_may_not_write_gets_the_same_state_or_an_error(tmp_path, monkeypatch):
    with Index(tmp_path) as index:
        fill(index, KEYS)
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)  # permissions would also stop the writers below
        reader = Index(tmp_path, readonly=True)
    with reader:
        with reader.snapshot():
            in_child(remove_seven, tmp_path, method="spawn")
            assert_holds(reader, KEYS)
            in_child(churn, tmp_path, method="spawn")
            with pytest.raises(OSError, match=r"The snapshot of .* has ended"):
                reader.query(block(7))
        assert len(reader) == 156


def test_without_its_pin_it_gives_the_same_state_or_an_error(index, tmp_path):
    with index.snapshot(), Index(tmp_path / "index") as other:
        internals(index).handle.latest._open_map(1 << 20)  # as a write does that outgrows the map
        other.remove(7)
        assert index.query(block(7), k=1) == [(7, 1.0, 0.0)]
        churn(tmp_path / "index")
        with pytest.raises(OSError, match=r"The snapshot of .* has ended"):
            index.query(block(7))
    assert len(index) == 156


def test_closing_the_index_ends_it(index):
    with index.snapshot():
        index.close()
        with pytest.raises(ValueError, match="closed"):
            len(index)
    with pytest.raises(ValueError, match="closed"), index.snapshot():
        pass
