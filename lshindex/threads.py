"""Running kernels on several cores."""

import collections
import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from lshindex import arguments

Task = TypeVar("Task")
Result = TypeVar("Result")


def worker_count(workers: Any) -> int:
    """Check a caller's number of threads. None means one for each core that this process may use."""
    if workers is not None:
        return arguments.whole_number("workers", workers, 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(
    function: Callable[[Task], Result], tasks: Iterable[Task], workers: int
) -> contextlib.closing[Generator[Result, None, None]]:
    """Map on threads, a few tasks ahead of the consumer. On leaving the context, no thread is still at work."""
    return contextlib.closing(_results(function, iter(tasks), workers))


def _results(function: Callable[[Task], Result], tasks: Iterator[Task], workers: int) -> Generator[Result, None, None]:
    if workers == 1:
        yield from map(function, tasks)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    pool = ThreadPoolExecutor(workers, "lshindex")
    try:
        for count in itertools.count():
            try:
                task = next(tasks)
            except StopIteration:
                break
            except Exception:
                # An error in an earlier task comes first.
                yield from (future.result() for future in pending)
                raise
            if count == 0:
                # Most calls have one small task, which is not worth a thread.
                yield function(task)
                continue
            pending.append(pool.submit(function, task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        _wait_for(pool)


def _wait_for(pool: ThreadPoolExecutor) -> None:
    """Outwait even a second Ctrl-C: a thread may be reading memory that the caller is about to release."""
    try:
        pool.shutdown(cancel_futures=True)
    except KeyboardInterrupt:
        _wait_for(pool)
        raise


def all_at_once(function: Callable[[Task], Result], tasks: list[Task], workers: int) -> list[Result]:
    """Map over a few large tasks, all of them on threads."""
    if workers == 1 or len(tasks) <= 1:
        return list(map(function, tasks))
    pool = ThreadPoolExecutor(workers, "lshindex")
    try:
        return list(pool.map(function, tasks))
    finally:
        _wait_for(pool)
