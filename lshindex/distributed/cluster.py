"""The connection to a Dask scheduler, and a shuffle of arrays between its workers."""

import asyncio
import concurrent.futures
import contextlib
import logging
import os
import signal
import tempfile
from collections.abc import Callable, Iterator, Sequence
from multiprocessing import resource_tracker
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lshindex.batches.ragged import sort_by_bucket
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, MissingExtraError, StorageError, brief
from lshindex.messages import Message
from lshindex.progress import SILENT, Display
from lshindex.threads import worker_count

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future, LocalCluster

Task: TypeAlias = "Delayed | Future"
"""Work for the cluster, which is either planned (`Delayed`) or already started (`Future`)."""

LOOPBACK = "127.0.0.1"

TASK_BYTES = 24 << 20
"""The target size of the input to one task of a shuffle."""

_WATCH_SECONDS = 0.2
"""How often a wait checks that the scheduler is still connected."""


def require_dask() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise MissingExtraError(
            'A scheduler needs Dask, which is the extra "dask". In a clone of lshindex, run: pip install ".[dask]"'
        ) from None
    return distributed


def local_cluster(workers: int, **options: Any) -> "LocalCluster":
    """Start a cluster of processes on this machine, which listen on loopback only."""
    # Dask serves its health checks over HTTP even without a dashboard, by default on every interface.
    serving = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    return require_dask().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs=serving,
        silence_logs=logging.CRITICAL,
        preload=[f"{__package__}.worker_setup"],
        **options,
    )


class Cluster:
    """A Dask client in which every wait raises a `StorageError` as soon as the scheduler is lost.

    Dask itself tries to reconnect for half a minute, although the work is gone, and some of its waits never end.
    """

    def __init__(self, client: "Client") -> None:
        self._client, self._stream = client, client.scheduler_comm
        if client.status != "running":
            raise StorageError(f"The Dask client is {client.status}. Give one that is connected to a scheduler.")
        self._address = client.scheduler.address

    def plan(self, build: Callable[[], list[Task]]) -> list[Task]:
        """Build tasks with this client as Dask's current one.

        Otherwise Dask plans a frame for one machine: it shuffles through a local folder, which workers may not share.
        """
        with self._explaining(), self._client.as_current():
            return build()

    def start(self, work: Sequence[Task]) -> "list[Future]":
        """Start some tasks as one graph, so that what they share is computed once. Return their futures."""
        with self._explaining():
            return list(self._client.compute(list(work)))

    def result(self, future: "Future") -> Any:
        return self._wait(future.result)

    def results(self, work: Sequence[Task], display: Display = SILENT, title: str = "") -> Iterator[Any]:
        """Run tasks, and yield their results in order. The client holds one at a time, and the cluster frees each."""
        with display.step(title, len(work)) as advance:
            waiting = self.start(work)[::-1]
            del work
            while waiting:
                yield self.result(waiting.pop())
                advance(1)

    def threads(self) -> int:
        """Return how many tasks can run at once."""
        return sum(self._wait(self._client.nthreads).values())

    def _lost(self) -> bool:
        # A client that has reconnected has a new stream, and none of its old work.
        return (
            self._client.status != "running" or self._client.scheduler_comm is not self._stream or self._stream.closed()
        )

    def _wait(self, call: Callable[[], Any]) -> Any:
        """Make a blocking Dask call, and raise an error as soon as the connection is lost.

        `call` runs on the client's event loop, where Dask's blocking methods return awaitables.
        """

        async def watch() -> Any:
            waiting = asyncio.ensure_future(call())
            try:
                while not (await asyncio.wait([waiting], timeout=_WATCH_SECONDS))[0]:
                    if self._lost():
                        raise ConnectionError
                return waiting.result()
            except asyncio.CancelledError:
                raise concurrent.futures.CancelledError from None  # Dask would treat asyncio's error as a None result
            finally:
                waiting.cancel()

        with self._explaining():
            return self._client.sync(watch)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn the loss of a worker or of the scheduler into a `StorageError` that says what to do."""
        dask = require_dask()
        try:
            if self._lost():
                raise ConnectionError
            yield
        except LshIndexError:
            raise
        except dask.KilledWorker as error:
            raise StorageError(
                f"Dask's workers died several times in the task {error.task}. They may need more memory, or "
                "smaller input files."
            ) from error
        except Exception as error:
            if self._lost() or isinstance(error, dask.comm.CommClosedError):
                cause = f"Lost the connection to the Dask scheduler at {self._address}"
            elif isinstance(error, concurrent.futures.CancelledError):
                cause = f"The Dask scheduler at {self._address} cancelled the work, as it does when it is restarted"
            else:
                raise
            raise StorageError(f"{cause}. Nothing was changed. Check that it is running, and try again.") from error


@contextlib.contextmanager
def connected(scheduler: object, workers: int | None) -> Iterator[Cluster]:
    """Connect to "local", an address or a `Client`. None is the current client if there is one, or "local"."""
    dask = require_dask()
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            with contextlib.suppress(ValueError):
                scheduler = dask.Client.current()
        if scheduler is None or scheduler == "local":
            folder = stack.enter_context(_scratch_folder())
            scheduler = stack.enter_context(_started(worker_count(workers), folder)).scheduler_address
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(contextlib.closing(_client_at(dask, scheduler)))
        if not isinstance(scheduler, dask.Client):
            raise InvalidTypeError(f'scheduler must be "local", an address or a Dask Client, not {brief(scheduler)}.')
        yield Cluster(scheduler)


def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Make the folder in which a local cluster spills. A killed worker would not remove its own files."""
    import dask

    chosen = dask.config.get("temporary-directory", None)
    if chosen:
        os.makedirs(chosen, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix="lshindex-", dir=chosen or None, ignore_cleanup_errors=True)


def _start_resource_tracker() -> None:
    """Start multiprocessing's resource tracker, the process that frees its semaphores, with SIGHUP blocked.

    That process already ignores SIGINT and SIGTERM. If a closing terminal killed it, the cluster would end in
    tracebacks.
    """
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})  # a child inherits the mask
    try:
        resource_tracker.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def _started(workers: int, folder: str) -> "LocalCluster":
    import dask

    _start_resource_tracker()
    try:
        with dask.config.set({"temporary-directory": folder, "distributed.worker.profile.enabled": False}):
            return local_cluster(workers)
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is not None:  # Dask fails to close a cluster that Ctrl-C has left half started
            raise cause from None
        if isinstance(error, RuntimeError):
            raise StorageError(
                f"Cannot start a local cluster ({error}). Its processes import the running script, so put "
                'the call under if __name__ == "__main__":.'
            ) from error
        raise


def _client_at(dask: ModuleType, address: str) -> "Client":
    cure = 'Give "local", or the address of a running scheduler, such as tcp://127.0.0.1:8786.'
    if not address.rpartition(":")[2].isdigit() and not address.startswith("inproc://"):
        raise InvalidValueError(f"The scheduler {address!r} has no port. " + cure)
    try:
        return dask.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StorageError(Message("Cannot reach a Dask scheduler at {} ({}). {}", address, error, cure)) from error


_FAN = 32
"""The most pieces into which one stage of a shuffle splits a part."""

Split = Callable[[Any, np.ndarray], Any]


def shuffle(
    parts: list[Any], outputs: int, target: Callable[[Any], np.ndarray], take: Split, join: Callable[[list[Any]], Any]
) -> list[Any]:
    """Send each row of some tasks' results to the output that `target` names. Rows keep their order.

    This works like a radix sort: each stage splits the rows by one base-32 digit of their output's number. So the
    number of tasks grows linearly with the parts, not quadratically. They are plain Dask tasks, which Dask can spill,
    and can run again if a worker dies. `take` selects rows of a part, and `join` concatenates parts.
    """
    import dask

    def route(parts: list[Any], count: int) -> list[Any]:
        if count == 1:
            return [dask.delayed(join)(parts)]
        step = 1
        while step * _FAN < count:
            step *= _FAN
        fan = -(-count // step)
        pieces = [dask.delayed(_split, nout=fan)(part, target, take, step, fan) for part in parts]
        routed = []
        for digit in range(fan):
            column = [piece[digit] for piece in pieces]
            rest = min(step, count - digit * step)
            if rest > 1:
                column = [dask.delayed(join)(column[i : i + fan]) for i in range(0, len(column), fan)]
            routed += route(column, rest)
        return routed

    return route(parts, outputs)


def _split(part: Any, target: Callable[[Any], np.ndarray], take: Split, step: int, fan: int) -> list[Any]:
    order, starts = sort_by_bucket(target(part).astype(np.int64) // step % _FAN, _FAN)
    return [take(part, rows) for rows in np.split(order, starts[1:fan])]
