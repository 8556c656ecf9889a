"""An index's LMDB environment. LMDB allows a process one for each file, so every handle shares it.

An LMDB transaction never outlives a call to `read` or `write`, and a fork waits for those to end.
"""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import lmdb

from lshindex.errors import InvalidValueError, StorageError
from lshindex.settings import Settings
from lshindex.store import files, manifest, pages
from lshindex.store.locks import FileLock, Gate, forget_inherited_locks
from lshindex.store.manifest import DamageError, Entry, Manifest
from lshindex.store.segment import Segment, layout_of
from lshindex.store.snapshot import Snapshot

Result = TypeVar("Result")

_environments: "weakref.WeakValueDictionary[tuple[int, int], Environment]" = weakref.WeakValueDictionary()
_registry = threading.RLock()


class _Writing(threading.local):
    draft: Any = None
    """The transaction that this thread has open."""


class Environment:
    settings: Settings

    def __init__(self, folder: str, name: str, durable: bool) -> None:
        self.folder, self.name, self.durable = folder, name, durable
        self.writable = all(
            os.access(path if os.path.exists(path) else folder, os.W_OK)
            for path in (os.path.join(folder, file) for file in (files.DATA, files.READERS))
        )
        self.writing = _Writing()
        self.gate = Gate()
        self._users: weakref.WeakSet[Any] = weakref.WeakSet()
        self._env: Any = None
        self._presence: FileLock | None = None
        self._forget_map()

    def _forget_map(self) -> None:
        self._latest: tuple[int, Any] = (-1, None)
        self._segments: dict[int, Segment] = {}

    def close_map(self) -> None:
        """Call this holding the gate alone. The next use opens the map again."""
        env, self._env = self._env, None
        self._forget_map()
        if env is not None:
            env.close()

    def _open_map(self, growth: int = 0) -> None:
        with self.gate.exclusive():
            if not self._users:
                raise closed_error()
            self.close_map()
            if self._presence is None:
                self._presence = FileLock(self.folder)
                self._presence.take(exclusive=False)
            if self.file_size() == 0:  # LMDB would make a new database of it
                raise DamageError("its data file is empty")
            options = {"readonly": not self.writable, "lock": self.writable, "sync": self.durable}
            self._env = files.open_lmdb(self.folder, self.file_size() + growth, **options)

    def file_size(self) -> int:
        return os.path.getsize(os.path.join(self.folder, files.DATA))

    def _require_whole(self, env: Any) -> None:
        """To touch a mapped page past the end of the file would kill the process."""
        if self.file_size() < 2 * 4096:
            raise DamageError("its data file is cut short")
        self._page_size = env.stat()["psize"]
        needed = (env.info()["last_pgno"] + 1) * self._page_size
        if (size := self.file_size()) < needed:
            raise DamageError(f"its data file is cut short, at {size:,} bytes of {needed:,}")
        with env.begin():
            pages.require_sound_tree(os.path.join(self.folder, files.DATA), self._page_size)

    def use(self, action: Callable[[Any], Result], growth: int = 0) -> Result:
        """Run an action on the open environment. If the map proves too small, enlarge it and run it again."""
        try:
            while True:
                with self.gate.shared():
                    env = self._env
                    try:
                        if env is not None:
                            return action(env) if self.writable else self._without_writers(action, env)
                    except (lmdb.MapFullError, lmdb.MapResizedError):
                        growth = 2 * growth + (1 << 20)
                    except lmdb.ReadersFullError:
                        if not env.reader_check():
                            raise
                self._open_map(growth)
        except files.FAULTS as error:
            ours = files.explained(error, self.name)
            if ours is error:
                raise
            raise ours from error

    def _without_writers(self, action: Callable[[Any], Result], env: Any) -> Result:
        """A reader that cannot write to LMDB's table of readers keeps writers out instead."""
        try:
            lock = FileLock(os.path.join(self.folder, files.WRITER))
        except FileNotFoundError:
            return action(env)
        with lock:
            lock.take(exclusive=False)
            return action(env)

    def read(self, action: Callable[[Snapshot], Result], draft: Any = None) -> Result:
        """Run an action, which must return no view, on the latest state or on this thread's transaction.

        A worker passes the `draft` of the thread that it works for.
        """
        draft = draft or self.writing.draft

        def in_transaction(env: Any) -> Result:
            with env.begin(buffers=True) as txn:
                if draft is not None:
                    return action(self._snapshot(txn, draft.manifest))
                number, snapshot = self._latest
                if number != txn.id():
                    snapshot = self._snapshot(txn, manifest.decode(txn.get, snapshot.manifest if snapshot else ()))
                    self._segments = {segment.id: segment for _, segment in snapshot.parts}
                    self._latest = (txn.id(), snapshot)
                return action(snapshot)

        return self.use(in_transaction)

    def _snapshot(self, txn: Any, entries: Manifest) -> Snapshot:
        latest = self._latest[1]
        if latest is not None and latest.manifest is entries:
            return latest

        def locate(entry: Entry) -> Segment:
            if entry.held is not None:
                return entry.held
            # A value stays where it is until it is deleted, and no id is used twice.
            if (segment := self._segments.get(entry.id)) is None:
                found = pages.find_value(txn, entry.key(), self._page_size, self.file_size())
                if found is None or len(found) != layout_of(self.settings, entry).size:
                    raise DamageError(f"segment {entry.id:x} is missing or cut short")
                segment = self._segments[entry.id] = Segment(self.settings, entry, found)
            return segment

        return Snapshot(entries, locate)

    def write(self, action: Callable[[Any], None], size: int = 0) -> None:
        """Commit an action on an LMDB transaction, which adds about `size` bytes. Hold the writer's lock."""

        def in_transaction(env: Any) -> None:
            env.reader_check()  # a dead reader would stop pages from being reused
            with env.begin(write=True, buffers=True) as txn:
                action(txn)

        self.use(in_transaction, size)

    @contextlib.contextmanager
    def writer(self) -> Iterator[None]:
        """Wait to be the only writer, among threads and processes."""
        if not self.writable:
            raise StorageError(f"Cannot change {self.name}: its files are read-only. Copy it to a writable folder.")
        with files.explaining(self.name):
            lock = files.writer_lock(self.folder)
        with lock:
            lock.take(exclusive=True)
            yield

    @contextlib.contextmanager
    def alone(self) -> Iterator[bool]:
        """Yield whether no other process has the index open. If none has, none can open it meanwhile."""
        self.use(lambda env: None)
        presence = self._presence
        assert presence is not None
        try:
            yield presence.take(exclusive=True, wait=False)
        finally:
            presence.take(exclusive=False)

    def verify_header(self) -> None:
        def read_settings(env: Any) -> None:
            self._require_whole(env)
            with env.begin(buffers=True) as txn:
                self.settings = manifest.read_settings(txn.get, self.name)

        self.use(read_settings)

    def leave(self, user: Any) -> None:
        with _registry:
            self._users.discard(user)
            if self._users:
                return
            with self.gate.exclusive():
                self.close_map()
                if self._presence is not None:
                    self._presence.release()
                self._presence = None
            for identity in [identity for identity, other in _environments.items() if other is self]:
                del _environments[identity]


def closed_error() -> InvalidValueError:
    return InvalidValueError("This index is closed. Open it again with Index(path).")


def join_environment(user: Any, folder: str, name: str, durable: bool) -> Environment:
    """The environment of a folder that holds a data file. It stays open until each user leaves or is freed."""
    status = os.stat(folder)
    with _registry:
        environment = _environments.get((status.st_dev, status.st_ino))
        if environment is None:
            environment = _environments[status.st_dev, status.st_ino] = Environment(folder, name, durable)
        environment._users.add(user)
    try:
        environment.verify_header()
        environment.read(lambda snapshot: None)
    except BaseException:
        environment.leave(user)
        raise
    return environment


_forking: list[contextlib.ExitStack] = []


def _before_fork() -> None:
    held = contextlib.ExitStack()
    held.enter_context(_registry)
    _forking.append(held)
    for environment in list(_environments.values()):
        held.enter_context(environment.gate.exclusive())


def _in_child() -> None:
    """LMDB's handles and our locks belong to the parent. The child opens its own when it needs them."""
    forget_inherited_locks()
    for environment in list(_environments.values()):
        environment.close_map()
        environment._presence, environment.writing = None, _Writing()
    _forking.pop().close()


os.register_at_fork(before=_before_fork, after_in_parent=lambda: _forking.pop().close(), after_in_child=_in_child)
