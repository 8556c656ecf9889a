"""A scheduler that goes away ends the run at once, with an error of ours and nothing half written."""

import contextlib
import json
import logging.handlers
import os
import threading

import dask
import dask.dataframe as dd
import distributed
import pandas as pd
import pytest
from distributed.utils import LoopRunner, sync

import lshindex.distributed
from lshindex import Index, dedup
from lshindex.cli import main
from lshindex.distributed import output, shards
from lshindex.distributed.cluster import LOOPBACK, Cluster
from lshindex.errors import StorageError
from lshindex.files.streams.output import _discard
from lshindex.jobs.dedup import spread

pytestmark = pytest.mark.slow

LOST = "Lost the connection to the Dask scheduler at tcp://127.0.0.1"


class Doomed:
    """A cluster whose worker is a thread of this process, so that it starts at once and sees a test's patches."""

    def __init__(self, loop, abruptly):
        self._loop, self._abruptly = loop, abruptly
        self._stopped, self.run_over = False, threading.Event()

    async def start(self):
        local = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        self._scheduler = await distributed.Scheduler(port=0, **local)
        self.address = self._scheduler.address
        self._worker = await distributed.Worker(self.address, nthreads=1, memory_limit=0, **local)

    async def close(self):
        self.run_over.set()
        await self._worker.close()
        await self._scheduler.close()

    def stop(self):
        async def stop():
            if self._abruptly:  # as when its process is killed: the sockets close, with no last message
                self._scheduler.stop()
                for comm in list(self._scheduler._comms):
                    comm.abort()
            else:
                self._loop.add_callback(self._scheduler.close)

        if not self._stopped:
            self._stopped = True
            sync(self._loop, stop)

    def stop_in(self, monkeypatch, owner, name, on_worker):
        """Stop when a function is called. A worker then holds its task back until the client has given up."""
        original = getattr(owner, name)

        def stopping(*arguments):
            self.stop()
            if on_worker:
                self.run_over.wait()
            return original(*arguments)

        monkeypatch.setattr(owner, name, stopping)


@pytest.fixture(params=["closed", "killed"])
def doomed(request, caplog):
    caplog.set_level(logging.CRITICAL, "distributed")  # a real scheduler and worker would log in other processes
    runner = LoopRunner(asynchronous=False)
    runner.start()
    doomed = Doomed(runner.loop, request.param == "killed")
    sync(runner.loop, doomed.start)
    # With Dask's own patience at an hour, a run that waited for it would not end.
    with dask.config.set({"distributed.comm.timeouts.connect": "1h"}):
        yield doomed
    sync(runner.loop, doomed.close)
    runner.stop()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        (tmp_path / f"{name}.jsonl").write_text(json.dumps({"id": name, "text": "a red fox ran over the hill"}) + "\n")
    return ["a.jsonl", "b.jsonl"]


@pytest.mark.parametrize(
    ("command", "owner", "name"),
    [
        ("dedup -o kept.jsonl --duplicates dropped.csv", shards, "sketch_part"),
        ("dedup -o kept.jsonl --duplicates dropped.csv", spread.OnCluster, "_group"),
        ("dedup -o kept --duplicates dropped.csv", output, "output_file"),
        ("add new.lsh", shards, "sketch_part"),
    ],
    ids=["sketching", "between steps", "writing shards", "adding"],
)
def test_a_command_says_one_line_and_leaves_nothing(doomed, files, command, owner, name, monkeypatch, capsys):
    doomed.stop_in(monkeypatch, owner, name, on_worker=name != "_group")
    logged = logging.handlers.BufferingHandler(capacity=1000)
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [logged])
    assert main([*command.split(), *files, "--scheduler", doomed.address]) == 1
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert (out, line.startswith(f"Error: {LOST}")) == ("", True)
    assert (sorted(os.listdir()), logged.buffer) == (files, [])


def test_python_gets_an_error_of_ours_and_the_index_is_as_it_was(doomed, files, monkeypatch):
    doomed.stop_in(monkeypatch, shards, "sketch_part", on_worker=True)
    frame = dd.from_pandas(pd.DataFrame({"text": ["red fox"]}), 1)
    with Index() as index, contextlib.closing(distributed.Client(doomed.address, set_as_default=False)) as client:
        index.add("old", "tax law")
        with pytest.raises(StorageError, match=LOST):
            lshindex.distributed.add(index, files, scheduler=client)
        with pytest.raises(StorageError, match="scheduler"):
            dedup(frame, scheduler=client)
        index.add("new", "red fox")
        assert sorted(index) == ["new", "old"]


def test_work_that_the_scheduler_cancels_is_an_error_of_ours(client):
    cluster = Cluster(client)
    (future,) = cluster.start([dask.delayed(abs)(-1)])
    client.cancel(future)
    with pytest.raises(StorageError, match="cancelled the work"):
        cluster.result(future)


def test_a_worker_that_goes_on_writing_cannot_keep_the_partial_folder_alive(tmp_path, monkeypatch):
    (partial := tmp_path / ".kept.partial").mkdir()
    remove_folder = os.rmdir

    def write_first(*arguments, **options):
        with contextlib.suppress(FileNotFoundError):
            (partial / "late.jsonl").touch()
        remove_folder(*arguments, **options)

    monkeypatch.setattr(os, "rmdir", write_first)
    _discard(partial)
    assert list(tmp_path.iterdir()) == []
