"""The connection to a Dask scheduler."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from lshindex.errors import InvalidTypeError, InvalidValueError, MissingExtraError, StorageError, brief
from lshindex.threads import worker_count

LOOPBACK = "127.0.0.1"


def require_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise MissingExtraError(
            'A scheduler needs Dask, which is the extra "dask". In a clone of lshindex, run: pip install ".[dask]"'
        ) from None
    return distributed


def local_cluster(workers: int, **options: Any) -> Any:
    """Processes on this machine, which listen on loopback only."""
    # Dask serves its health checks over HTTP even without a dashboard, by default on every interface.
    serving = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    return require_dask().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs=serving,
        silence_logs=logging.CRITICAL,
        **options,
    )


@contextlib.contextmanager
def connected(scheduler: Any, workers: int | None) -> Iterator[Any]:
    """A client for "local", an address or a `Client`. None is the current client if there is one, or "local"."""
    dask = require_dask()
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            with contextlib.suppress(ValueError):
                scheduler = dask.Client.current()
        if scheduler is None or scheduler == "local":
            scheduler = stack.enter_context(_started(worker_count(workers))).scheduler_address
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_client_at(dask, scheduler))
        if not isinstance(scheduler, dask.Client):
            raise InvalidTypeError(f'scheduler must be "local", an address or a Dask Client, not {brief(scheduler)}.')
        try:
            yield scheduler
        except dask.KilledWorker as error:
            raise StorageError(
                f"Dask's workers died several times in the task {error.task}. They may need more memory, or "
                "smaller input files."
            ) from error


def _started(workers: int) -> Any:
    try:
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


def _client_at(dask: Any, address: str) -> Any:
    cure = 'Give "local", or the address of a running scheduler, such as tcp://127.0.0.1:8786.'
    if not address.rpartition(":")[2].isdigit() and not address.startswith("inproc://"):
        raise InvalidValueError(f"The scheduler {address!r} has no port. {cure}")
    try:
        return dask.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StorageError(f"Cannot reach a Dask scheduler at {address} ({error}). {cure}") from error


def one_by_one(futures: Sequence[Any]) -> Iterator[Any]:
    """The results in order. The client holds one at a time, and the cluster lets go of each."""
    waiting = list(reversed(futures))
    del futures
    while waiting:
        yield waiting.pop().result()
