"""Beginning and ending a transaction, which may lie inside another."""

import os
import threading

from lshindex.errors import InvalidValueError
from lshindex.guard import Guard, release_abandoned
from lshindex.store.draft import Draft
from lshindex.store.environment import Environment
from lshindex.store.upkeep import keep_up
from lshindex.store.write_lock import WriteLock
from lshindex.store.writer import Level, Writer, current_task


def transaction(environment: Environment, workers: int) -> Guard[Draft]:
    """All or nothing. Inside another transaction of the same owner, a failure undoes only this one's changes."""
    resource = Transaction(environment, workers)
    return Guard(resource, resource.finish)


class Transaction:
    """A resource for a `Guard`. To release one that has not finished well undoes it."""

    def __init__(self, environment: Environment, workers: int) -> None:
        self._environment, self._workers = environment, workers
        self._lock: WriteLock | None = None
        """None inside another transaction, which holds it."""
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

    def finish(self, ended_well: bool) -> None:
        assert self._opened is not None
        writer, level = self._opened
        level.joinable = False
        if os.getpid() != writer.process:
            if ended_well:
                raise InvalidValueError("A transaction belongs to the process that began it. Fork outside it.")
            return
        try:
            if ended_well:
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
        writer.thread = threading.get_ident()  # some frameworks end a block on another thread than it began on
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
