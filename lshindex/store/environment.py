"""An open index. LMDB lets a process map a file only once, so all `Index` objects on one folder share an `Environment`.

An LMDB transaction never outlives a call to `read` or `write`, and a fork waits for those calls to end. The one
exception is the pin of a snapshot: see `pinned.py`.
"""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import lmdb
import numpy as np

from lshindex import system
from lshindex.errors import InvalidValueError
from lshindex.guard import Guard, finally_call
from lshindex.settings import Settings
from lshindex.store import errors
from lshindex.store.database import MappedFile, StaleLockFileError
from lshindex.store.folder import DATA, READERS, Folder, leads_to, replaced_error
from lshindex.store.manifest import Manifest
from lshindex.store.snapshot import Snapshot
from lshindex.store.writer import Writer
from lshindex.system import FileLock

Lock = Any
"""A `threading.RLock`. Its method `_is_owned` tells whether this thread holds it, but has no declared type."""

Result = TypeVar("Result")

_environments: "weakref.WeakSet[Environment]" = weakref.WeakSet()
_registry_lock = threading.RLock()
"""Held while an environment gains or loses a user. A user is a `Handle`."""


class Environment:
    """Reads and writes one index, and reopens its map when that is needed.

    `name` is the path as the user gave it, for messages. A temporary index is not `durable`: it never syncs.
    """

    def __init__(self, path: str, name: str, durable: bool) -> None:
        self.folder, self.name, self.durable = Folder(path), name, durable
        self.writable = all(
            os.access(file if os.path.exists(file) else path, os.W_OK)
            for file in map(self.folder.file, (DATA, READERS))
        )
        self.gate = _Gate()
        self.writer: Writer | None = None
        """The holder of the writer's lock, if that is in this process."""
        self._users: weakref.WeakSet[object] = weakref.WeakSet()
        self._file = MappedFile(self.folder, name, self.writable)
        self._presence: FileLock | None = None
        self._settings: Settings | None = None
        self._close_wanted = False

    @property
    def settings(self) -> Settings:
        assert self._settings is not None, "the first use of the map reads them"
        return self._settings

    def read(self, action: Callable[[Snapshot], Result], draft: Manifest | None = None) -> Result:
        """Run an action on a snapshot of the last commit, or of the caller's open transaction.

        The action must not return a view of the map. A worker thread sees its caller's transaction by passing the
        caller's `own_draft()` as `draft`.
        """
        if draft is None and self.writer is not None:
            draft = self.own_draft()
        return self.use(lambda file: file.read(action, draft))

    def last_commit(self) -> Manifest:
        """Return the committed manifest, whatever the caller's transaction has changed since."""
        return self.use(lambda file: file.read(lambda snapshot: snapshot.manifest, None))

    def keep_copies(self, values: dict[bytes, np.ndarray]) -> None:
        """Cache some values that were just committed, so that the next read need not look them up."""
        self._file.just_written = values

    def delete(self, txn: lmdb.Transaction, key: bytes) -> None:
        """Delete a segment or a slice. Call this inside the action of a `write`."""
        self._file.delete(txn, key)

    def own_draft(self) -> Manifest | None:
        """Return the manifest of the caller's open transaction, or None if the caller has none."""
        writer = self.writer
        return None if writer is None else writer.visible_manifest()

    def write(self, action: Callable[[lmdb.Transaction], object], size: int = 0) -> None:
        """Run and commit an LMDB transaction that adds about `size` bytes. The caller must hold the writer's lock."""

        def commit(file: MappedFile) -> None:
            file.write(action)
            if not file.is_in_place():  # the commit went to a file that nobody will open again
                raise replaced_error(self.name)

        self.use(commit, size)

    def require_in_place(self) -> None:
        if not self.use(MappedFile.is_in_place):
            raise replaced_error(self.name)

    def use(self, action: Callable[[MappedFile], Result], growth: int = 0) -> Result:
        """Run an action on the mapped file. If the map proves too small, enlarge it and run the action again."""
        turn = self.gate.turn()
        outermost = not turn._is_owned()
        # Every query passes here, so this thread's lock is taken with a plain `with`, which is faster than a `Guard`.
        try:
            return self._use_in_turn(turn, action, growth)
        except BaseException as error:
            if outermost and turn._is_owned():  # Ctrl-C came just as that `with` was ending
                turn.release()
            if isinstance(error, errors.LOW_LEVEL_ERRORS) and (ours := errors.explained(error, self.name)) is not error:
                raise ours from error
            raise
        finally:
            if self._close_wanted and outermost:
                self._close_if_unused()

    def _use_in_turn(self, turn: Lock, action: Callable[[MappedFile], Result], growth: int) -> Result:
        recovered = False
        while True:
            with turn:
                file = self._file
                try:
                    if file.is_open:
                        return action(file) if self.writable else self._without_writers(action, file)
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    growth = 2 * growth + (1 << 20)
                except lmdb.ReadersFullError:
                    if not file.forget_dead_readers():
                        raise
                except (lmdb.PanicError, StaleLockFileError):
                    # LMDB must be opened again after a commit fails at its last step, or if lock.mdb was deleted.
                    if recovered:
                        raise
                    recovered = True
            self._open_map(growth)

    def _without_writers(self, action: Callable[[MappedFile], Result], file: MappedFile) -> Result:
        """Run an action while writers are locked out. This is for a process that cannot register as an LMDB reader."""
        try:
            lock = self.folder.writer_lock(create=False)
        except FileNotFoundError:
            return action(file)
        with finally_call(lock.release):
            lock.take(exclusive=False)
            return action(file)

    def _open_map(self, growth: int) -> None:
        self.require_outside("reopen")
        with self.gate.exclusive():
            if not self._users:
                raise closed_error()
            if not leads_to(self.folder.path, self.folder.identity):
                raise replaced_error(self.name)
            if self._file.is_open and not self._file.is_in_place():
                raise replaced_error(self.name)
            self._file.close()
            if self._presence is None:
                self._presence = self.folder.presence_lock()
            if self.writer is None or not self.writer.is_alone:
                self._presence.take(exclusive=False)
            file = self._file = MappedFile(self.folder, self.name, self.writable)
            file.open(growth, self.durable)
            file.verify_header() if self.writable else self._without_writers(MappedFile.verify_header, file)
            if self._settings not in (None, file.settings) or not leads_to(self.folder.path, self.folder.identity):
                file.close()
                raise replaced_error(self.name)
            self._settings, file.is_open = file.settings, True

    def require_outside(self, verb: str) -> None:
        """Raise an error if an interrupted call on this thread is still using the map."""
        if self.gate.is_inside():
            raise InvalidValueError(
                f"Cannot {verb} {self.name} from a signal handler that has interrupted another call on it. "
                "Set a flag in the handler, and act on it afterwards."
            )

    def replace_data_file(self) -> None:
        """Install the folder's new data file. The caller must hold the writer's lock, and be the only process."""
        with self.gate.exclusive():
            if not self._file.is_open or not self._file.is_in_place():
                raise replaced_error(self.name) if self._users else closed_error()
            self._file.close()
            self.folder.install_new(self.durable)

    def exclude_other_processes(self) -> bool:
        """Keep other processes from opening the index until the writer is done. Return False if one has it open."""
        assert self._presence is not None and self.writer is not None
        self.writer.is_alone = True
        return self._presence.take(exclusive=True, wait=False)

    def admit_other_processes(self) -> None:
        if self._presence is not None:
            self._presence.take(exclusive=False)

    def leave(self, user: object) -> None:
        """Remove a user, and close the files if it was the last."""
        self._users.discard(user)
        self._close_wanted = True
        if not self.gate.is_inside():  # otherwise this is a signal handler, and the interrupted `use` will close
            self._close_if_unused()

    def _close_if_unused(self) -> None:
        with Guard(_Taken(_registry_lock)):
            if not self._users:
                with self.gate.exclusive():
                    self._file.close()
                    if self._presence is not None:
                        self._presence.release()
                    self._presence = None
                _environments.discard(self)
            self._close_wanted = False


def closed_error() -> InvalidValueError:
    return InvalidValueError("This index is closed. Open it again with Index(path).")


def join_environment(user: object, path: str, name: str, durable: bool) -> Environment:
    """Return the environment of a folder that holds a data file. It stays open until every user leaves or is freed."""
    with Guard(_Taken(_registry_lock)):
        environment = _already_open(path) or Environment(path, name, durable)
        _environments.add(environment)
        environment._users.add(user)
    return environment


def _already_open(path: str) -> Environment | None:
    status = os.stat(path)
    for environment in list(_environments):
        if os.path.samestat(environment.folder.identity, status):
            if not leads_to(environment.folder.path, status):
                environment.folder.path = path  # it was renamed, and is now opened by its new name
            if not environment._file.is_open or environment._file.is_in_place():
                return environment
    return None


_forking: list[contextlib.ExitStack] = []


def _before_fork() -> None:
    held = contextlib.ExitStack()
    held.enter_context(_registry_lock)
    _forking.append(held)
    for environment in list(_environments):
        held.enter_context(environment.gate.exclusive())


def _after_fork() -> None:
    if _forking:  # it is empty if another thread imported this module after the fork had begun
        _forking.pop().close()


def _in_child() -> None:
    """Drop LMDB's handles and our locks, which belong to the parent. The child opens its own when it needs them."""
    system.forget_inherited_locks()
    for environment in list(_environments):
        environment._file.close()
        environment._presence = environment.writer = None
    _after_fork()


system.around_fork(_before_fork, _after_fork, _in_child)


# The lock around the map


class _Gate:
    """A readers-writer lock: many threads may use the map, or one thread may close or replace it.

    Each thread has a lock of its own, called its **turn**. So readers never block each other, and there is no shared
    counter that Ctrl-C could corrupt. A thread that changes the map takes every thread's turn.
    """

    def __init__(self) -> None:
        self._local = threading.local()
        self.turns: weakref.WeakSet[Lock] = weakref.WeakSet()
        self.queue: Lock = threading.RLock()
        """Held for as long as the map is being changed."""
        self.changing = False

    def turn(self) -> Lock:
        """Return the lock that this thread holds while it uses the map."""
        turn = getattr(self._local, "turn", None)
        # Readers queue behind a waiting change, so that they cannot starve it. A nested read would deadlock there.
        if turn is None or (self.changing and not turn._is_owned()):
            with Guard(_Taken(self.queue)):
                if turn is None:
                    turn = threading.RLock()
                    self.turns.add(turn)
                    self._local.turn = turn
        return turn

    def is_inside(self) -> bool:
        """Return whether this thread is using or changing the map. A signal handler may find that it is."""
        turn = getattr(self._local, "turn", None)
        return self.queue._is_owned() or (turn is not None and turn._is_owned())

    def exclusive(self) -> Guard[None]:
        return Guard(_Change(self))


class _Taken:
    """Adapts a lock for a `Guard`. If this thread holds the lock already, it is left alone."""

    def __init__(self, lock: Lock) -> None:
        self._lock, self.outermost = lock, not lock._is_owned()

    def acquire(self) -> None:
        if self.outermost:
            self._lock.acquire()

    def release(self) -> None:
        if self.outermost and self._lock._is_owned():
            self._lock.release()


class _Change:
    """Exclusive access to a gate, as the resource of a `Guard`. It takes every thread's turn."""

    def __init__(self, gate: _Gate) -> None:
        self._gate, self._queue = gate, _Taken(gate.queue)
        self._turns: list[_Taken] = []

    def acquire(self) -> None:
        self._queue.acquire()
        self._gate.changing = True
        self._turns = [_Taken(turn) for turn in list(self._gate.turns)]
        for turn in self._turns:
            turn.acquire()

    def release(self) -> None:
        for turn in self._turns:
            turn.release()
        if self._queue.outermost and self._gate.queue._is_owned():
            self._gate.changing = False
        self._queue.release()
