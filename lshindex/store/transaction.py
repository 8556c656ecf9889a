"""Beginning and ending transactions, and the lock that allows one writer among all threads and processes."""

import _thread
import logging
import os
import queue
import threading

from lshindex.compiled.library import prepare_kernels
from lshindex.errors import InvalidValueError, StorageError
from lshindex.guard import finally_call, release_abandoned
from lshindex.store.database import MappedFile
from lshindex.store.draft import Draft
from lshindex.store.environment import Environment
from lshindex.store.errors import Explaining
from lshindex.store.upkeep import keep_up
from lshindex.store.writer import Level, Writer, current_task
from lshindex.system import FileLock

_PATIENCE = 5.0
"""How many seconds a writer waits for the lock before it warns, and names the holder. Few writes take as long."""


class Transaction:
    """An atomic change, as the resource of a `Guard`. `release` rolls it back, unless `finish` has succeeded.

    Inside another transaction of the same thread and task it is a savepoint: a failure undoes only its own changes.
    """

    def __init__(self, environment: Environment, workers: int) -> None:
        self._environment, self._workers = environment, workers
        self._lock: WriteLock | None = None
        """None in a nested transaction, because the outermost one holds the lock."""
        self._opened: tuple[Writer, Level] | None = None

    def acquire(self) -> Draft:
        environment = self._environment
        release_abandoned()
        writer = environment.writer
        if writer is not None and writer.is_this_thread():
            writer.require_joinable(environment.name)
            environment.require_outside("change")
        else:
            self._lock = WriteLock(environment)
            writer = self._lock.acquire()
            writer.manifest = environment.last_commit()
        level = Level(writer.manifest, current_task())
        self._opened, self._draft = (writer, level), Draft(environment, writer, self._workers)
        writer.levels.append(level)
        return self._draft

    def finish(self, succeeded: bool) -> None:
        """Keep the changes if the with statement succeeded. The outermost transaction also commits them."""
        assert self._opened is not None
        writer, level = self._opened
        level.joinable = False
        if os.getpid() != writer.process:
            if succeeded:
                raise InvalidValueError("A transaction belongs to the process that began it. Fork outside it.")
            return
        try:
            if succeeded:
                self._keep(writer, level)
        finally:
            if self._lock is not None:
                self._draft.publisher.free_staged()

    def _keep(self, writer: Writer, level: Level) -> None:
        if writer.levels[-1:] != [level]:
            raise InvalidValueError(
                "Two transactions overlapped, and neither lay inside the other, so both are undone. "
                "Do not yield inside a transaction."
            )
        writer.thread = threading.get_ident()  # some frameworks enter and exit on different threads
        self._draft.merge_small_segments()
        if self._lock is not None:
            writer.is_committing = True
            self._draft.publisher.commit(level.savepoint)
            if writer.manifest is not level.savepoint:
                keep_up(self._environment, self._draft, writer.changed_entries, self._workers)
        writer.levels.pop()

    def release(self) -> None:
        if self._opened is not None:
            writer, level = self._opened
            if level in writer.levels:
                writer.manifest = level.savepoint
                del writer.levels[writer.levels.index(level) :]
        if self._lock is not None:
            self._lock.release()


class WriteLock:
    """The writer's lock, as the resource of a `Guard`."""

    def __init__(self, environment: Environment) -> None:
        self._environment, self._writer = environment, Writer()
        self._lock: FileLock | None = None

    def acquire(self) -> Writer:
        environment = self._environment
        if not environment.writable:
            raise StorageError(
                f"Cannot change {environment.name}: its files are read-only. Copy it to a writable folder."
            )
        if (holder := environment.writer) is not None and holder.is_this_thread():
            holder.require_joinable(environment.name)
        environment.require_outside("change")
        environment.require_in_place()
        prepare_kernels()  # or else other writers might wait for the compiler
        with Explaining(environment.name):
            self._lock = environment.folder.writer_lock()
            if not self._lock.take(exclusive=True, wait=False):
                self._wait(self._lock)
        environment.writer = self._writer
        environment.use(MappedFile.catch_up)  # the previous holder may have been killed in its commit
        return self._writer

    def release(self) -> None:
        environment = self._environment
        if os.getpid() != self._writer.process:
            return
        with Explaining(environment.name):
            try:
                if environment.writer is self._writer:
                    environment.writer = None
                if self._writer.is_alone:
                    environment.admit_other_processes()
                    self._writer.is_alone = False
            finally:
                if self._lock is not None:
                    self._lock.release()

    def _wait(self, lock: FileLock) -> None:
        done: queue.SimpleQueue[None] = queue.SimpleQueue()
        with finally_call(lambda: done.put(None)):
            _thread.start_new_thread(self._warn_unless, (done, lock))
            lock.take(exclusive=True)

    def _warn_unless(self, done: "queue.SimpleQueue[None]", lock: FileLock) -> None:
        try:
            done.get(timeout=_PATIENCE)
        except queue.Empty:
            if (writer := self._environment.writer) is not None:
                holder = writer.describe()
            else:
                holder = " and ".join(f"the process {process}" for process in lock.holders()) or "another process"
            _warn(
                f"A write to {self._environment.name} is waiting for {holder}, which holds the writer's lock. "
                "A transaction belongs to the thread that opened it: if that one is waiting for this write, both "
                "will wait for ever. Make the write on that thread, or outside the transaction."
            )


def _warn(message: str) -> None:
    """Log a warning. A hang must not be silent, so it is printed if the program has not set up logging."""
    log = logging.getLogger("lshindex")
    log.warning(message)
    handlers = (*log.handlers, *logging.root.handlers)
    unheard = all(isinstance(handler, logging.NullHandler) for handler in handlers)
    if unheard and log.isEnabledFor(logging.WARNING) and logging.lastResort is not None:
        logging.lastResort.handle(logging.makeLogRecord({"msg": message}))
