"""An index's LMDB database: creating its file, mapping it into memory, reading from it and committing to it.

LMDB shares three things between processes in lock.mdb, and resets them only when the first process opens the index. So
while any process has the index open, lock.mdb keeps whatever a killed process left there:

- The number of the last commit, from which every transaction starts. A commit writes the data file's header first and
  this number second, so a writer that dies in between leaves this number stale. See `catch_up`.
- A mutex for writers, and one for the table of readers. Linux frees those of a dead process. For macOS, see
  `WriteSemaphore`.
- The table of readers, in which a dead process keeps its slots. See `forget_dead_readers`.
"""

import contextlib
import os
import stat
import struct
from collections.abc import Callable
from typing import Any, TypeVar

import lmdb
import numpy as np

from lshindex import system
from lshindex.errors import IndexNotFoundError, StorageError
from lshindex.guard import finally_call
from lshindex.settings import Settings
from lshindex.store import encoding, pages
from lshindex.store.folder import DATA, NEW, READERS, WRITER, Folder, leads_to
from lshindex.store.manifest import DamageError, Manifest, format_for
from lshindex.store.snapshot import Find, Located, Snapshot
from lshindex.system import Descriptor, Semaphore

Result = TypeVar("Result")

_LEAST_PAGE = 4096
_MOST_READERS = 2048
_LEAST_MAP = 32 << 30
"""A map costs only address space, and enlarging it pauses every reader, so it starts far larger than most indexes."""


def open_lmdb(path: str, needed: int, **options: Any) -> lmdb.Environment:
    """Open LMDB with a map of more than `needed` bytes. The map is far larger, unless the address space is capped."""
    name: Any = os.fsencode(path)  # as a str, it would have to be UTF-8
    options |= {"lib_version": 0, "max_readers": _MOST_READERS, "mode": 0o666, "create": False}
    if not system.address_space_is_capped():
        with contextlib.suppress(lmdb.MemoryError):
            return lmdb.open(name, map_size=_whole_megabytes(max(4 * needed, _LEAST_MAP)), **options)
    return lmdb.open(name, map_size=_whole_megabytes(needed + needed // 8 + (16 << 20)), **options)


def _whole_megabytes(size: int) -> int:
    """Round a size down to a multiple of every page size, as the size of a map must be."""
    return size >> 20 << 20


def ensure_index(path: str, name: str, settings: Settings | None, durable: bool) -> None:
    """Check that a folder holds a data file. If it is absent or empty and `settings` are given, create an index."""
    if os.path.isfile(os.path.join(path, DATA)):
        return
    if os.path.exists(path) and not os.path.isdir(path):
        raise StorageError(f"{name} is a file, not an index, which is a folder. Choose another path.")
    found = set(os.listdir(path)) if os.path.isdir(path) else set()
    if DATA in found and os.path.isfile(os.path.join(path, DATA)):
        return  # another process has just made it
    if found - {WRITER, NEW, READERS}:
        raise StorageError(f"{name} is not an index: it is a folder of other files. Choose a new or empty folder.")
    if READERS in found:
        raise DamageError(f"its file {DATA} is missing")
    if settings is None:
        raise IndexNotFoundError(f"There is no index at {name}. Check the path, or create one by adding to it.")
    os.makedirs(path, exist_ok=True)
    folder = Folder(path)
    lock = folder.writer_lock()
    with finally_call(folder.close), finally_call(lock.release):
        lock.take(exclusive=True)
        if not os.path.exists(folder.file(DATA)):
            with finally_call(folder.discard_new):
                write_new(folder, settings, lambda put: Manifest(format_for(settings)), durable)
                folder.install_new(durable)


Put = Callable[[dict[bytes, Any]], None]
"""Stores some values, by key, in a new data file."""


def write_new(
    folder: Folder,
    settings: Settings,
    fill: Callable[[Put], Manifest],
    durable: bool,
    like: os.stat_result | None = None,
) -> None:
    """Write a whole data file under the name `NEW`. `fill` stores its segments and slices, and returns their manifest.

    The file gets the owner and the mode of `like` before any data is written to it.
    """
    path = folder.file(NEW)

    def put(values: dict[bytes, Any]) -> None:
        needed = os.path.getsize(path) + sum(map(len, values.values()))
        env = open_lmdb(path, needed, subdir=False, lock=False, sync=False)
        with finally_call(env.close), env.begin(write=True) as txn:
            for key, value in values.items():
                txn.put(key, value)

    folder.discard_new()
    folder.open(NEW, os.O_WRONLY | os.O_CREAT | os.O_EXCL).close()
    if like is not None:
        system.copy_access(like, path, also_allow=stat.S_IRUSR | stat.S_IWUSR)
    manifest = fill(put)
    if manifest.source_fields:
        put({encoding.SOURCE_KEY: encoding.seal(manifest.source_fields)})
    if manifest.field_kinds:
        put({encoding.FIELDS_KEY: encoding.encode_field_kinds(manifest.field_kinds)})
    if settings.idf:
        put({encoding.LEARNT_KEY: encoding.encode_learnt(manifest.learnt)})
    put({**encoding.header_values(settings, manifest.format), encoding.MANIFEST_KEY: encoding.encode(manifest)})
    if like is not None:
        system.copy_access(like, path)
    if durable:
        system.sync(path)


class StaleLockFileError(StorageError):
    """The lock.mdb that this process has open does not record the last commit, and LMDB has not corrected it."""


class MappedFile:
    """The data file while LMDB has it mapped, with a cache of the last snapshot.

    The constructor opens nothing, so that `close` can undo an `open` that was interrupted at any point.
    """

    settings: Settings

    def __init__(self, folder: Folder, name: str, writable: bool) -> None:
        self._folder, self._name, self._writable = folder, name, writable
        self._undo: list[Callable[[], None]] = []
        self._page_size = _LEAST_PAGE
        self._latest: tuple[int, Snapshot | None] = (-1, None)
        """The number of the last commit that was read, and its snapshot."""
        self._located = Located({}, {})
        self.just_written: dict[bytes, np.ndarray] = {}
        """Copies of the values of the last small write. Reading these, not the map, makes a single add 5% faster."""
        self.pins: dict[object, lmdb.Transaction] = {}
        """A read transaction for each owner of a pin (see `pinned.py`). Nothing else may refer to one."""
        self.is_open = False

    def open(self, growth: int, durable: bool) -> None:
        """Map the file, with room for `growth` more bytes."""
        self._data = self._folder.open(DATA)
        self._undo.append(self._data.close)
        self._identity = self.status()
        if self._identity.st_size == 0:  # LMDB would silently start a new database
            raise DamageError("its data file is empty")
        options = {"readonly": not self._writable, "lock": self._writable, "sync": durable}
        # A query makes small random reads. With read-ahead, each would fetch megabytes from the disk.
        options["readahead"] = False
        # If the first process died while it was resetting lock.mdb, LMDB would let one that was waiting for it use
        # the half-reset file. So processes open one at a time, and the next one redoes the reset.
        opening = self._folder.opening_lock()
        with finally_call(opening.release):
            if self._writable:
                opening.take(exclusive=True)
            self._env = open_lmdb(self._folder.path, self._identity.st_size + growth, **options)
        if self._writable:
            self._table: Descriptor = self._folder.open(READERS, os.O_RDWR)
            self._undo.append(self._table.close)
            self._semaphore = WriteSemaphore(self._env, self._table)
            self.forget_dead_readers()  # they may have filled the reader table

    def close(self) -> None:
        self.is_open = False
        self._latest, self._located = (-1, None), Located({}, {})
        # Freeing a transaction ends it, except in a forked child. There, closing LMDB would end the parent's.
        self.pins.clear()
        if hasattr(self, "_env"):
            self._env.close()
        for undo in self._undo:
            undo()

    def status(self) -> os.stat_result:
        return self._data.status()

    def delete(self, txn: lmdb.Transaction, key: bytes) -> None:
        pages.delete_checked(txn, key, self._data.number, self._page_size)

    def is_in_place(self) -> bool:
        """Return whether the folder's path still leads to this file."""
        return leads_to(self._folder.file(DATA), self._identity)

    def verify_header(self) -> None:
        """Check the LMDB pages that a query relies on, and read the settings."""
        self._require_header_pages()
        self._page_size = self._env.stat()["psize"]
        with self._env.begin(buffers=True) as txn:
            pages.require_sound_tree(self._folder.file(DATA), self._page_size, encoding.BULK_PREFIXES)
            self.settings = encoding.read_settings(txn.get, self._name)

    def _require_header_pages(self) -> None:
        """Check the file's size, because reading the map past the end of the file would kill the process."""
        if self.status().st_size < pages.HEADER_PAGES * self._page_size:
            raise DamageError("its data file is cut short")

    def catch_up(self) -> None:
        """Make the data file's last commit the one that all processes read. The caller must hold the writer's lock.

        LMDB corrects the number in lock.mdb when a write transaction finds that the previous writer died. A writer that
        read the manifest before then would build on an outdated commit, so this runs an empty transaction first.
        """
        if self._is_behind():
            self.write(lambda txn: None)

    def catch_up_unless_busy(self) -> None:
        """Call `catch_up` for a reader, which must not wait. If a writer holds the lock, that writer catches up."""
        if self._writable and self._is_behind():  # without write access, LMDB always reads the newest header
            lock = self._folder.writer_lock()
            with finally_call(lock.release):
                if lock.take(exclusive=True, wait=False):
                    self.catch_up()

    def _is_behind(self) -> bool:
        self._require_header_pages()
        with self._env.begin() as txn:
            return txn.id() != self._last_commit_number()

    def _last_commit_number(self) -> int:
        """Return the last commit's number from the data file's header, whatever lock.mdb says."""
        return self._env.info()["last_txnid"]

    def pin(self, owner: object) -> None:
        """Keep all processes from reusing the pages of the last commit, and of later ones, until the pin is removed."""
        self.pins[owner] = self._env.begin()

    def read_afresh(self, action: Callable[[Snapshot], Result], draft: Manifest | None) -> Result:
        """Run an action as `read` does, but from the file alone, bypassing every cache."""
        with self._env.begin(buffers=True) as txn:
            committed = encoding.decode(txn.get)
            return action(Snapshot(self.settings, draft or committed, self._finder(txn, {}), Located({}, {})))

    def read(self, action: Callable[[Snapshot], Result], draft: Manifest | None) -> Result:
        """Run an action on the last commit, or on the manifest of an open transaction."""
        with self._env.begin(buffers=True) as txn:
            if draft is not None:
                return action(self._snapshot(txn, draft))
            number, snapshot = self._latest
            if snapshot is None or number != txn.id():
                snapshot = self._snapshot(txn, encoding.decode(txn.get, snapshot.manifest if snapshot else None))
                self._located = snapshot.located()
                self._latest = (txn.id(), snapshot)
            return action(snapshot)

    def _snapshot(self, txn: lmdb.Transaction, manifest: Manifest) -> Snapshot:
        latest = self._latest[1]
        if latest is not None and latest.manifest == manifest:
            return latest
        return Snapshot(self.settings, manifest, self._finder(txn, self.just_written), self._located)

    def _finder(self, txn: lmdb.Transaction, copies: dict[bytes, np.ndarray]) -> Find:
        values = pages.ValueFinder(txn, self._page_size, lambda: self.status().st_size, encoding.SLICE_PREFIX)
        return lambda key: copies[key] if key in copies else values.find(key)

    def write(self, action: Callable[[lmdb.Transaction], object]) -> None:
        """Run an action in an LMDB write transaction, and commit it."""
        self._semaphore.free_if_abandoned()
        self.forget_dead_readers()
        begun: list[lmdb.Transaction] = []
        with finally_call(lambda: begun[0].abort() if begun else None):  # a no-op after a commit
            begun.append(self._env.begin(write=True, buffers=True))
            if begun[0].id() != self._last_commit_number() + 1:  # LMDB would overwrite live pages
                raise StaleLockFileError(
                    f"Cannot change {self._name}: its file {READERS} does not name the last commit. Nothing was "
                    "changed. Close the index in every process, and try again."
                )
            action(begun[0])
            begun[0].commit()

    def forget_dead_readers(self) -> int:
        """Clear and count the reader slots that killed processes left. Each keeps LMDB from reusing pages."""
        return self._env.reader_check()


# The start of lock.mdb, in a build of LMDB 0.9 that uses semaphores:
#   byte 8: the name of the readers' semaphore   byte 40: the last commit's number   byte 64: the name of the writer's
_HEADER = struct.Struct("=8x32s24x32s")
_LAST_COMMIT_AT = 40


class WriteSemaphore:
    """Frees LMDB's write lock on macOS after its holder was killed.

    On Linux that lock is a robust mutex, which the system frees. On macOS it is a named semaphore, which stays taken
    for as long as any process has the index open. But whoever takes it also holds our writer's lock, which the system
    does free. So a writer that holds our lock and finds the semaphore taken knows that its holder is dead.

    `table` is lock.mdb. Closing it would drop LMDB's own locks on that file, so it must outlive `env`.
    """

    def __init__(self, env: lmdb.Environment, table: Descriptor) -> None:
        self._env, self._table = env, table
        readers, writer = _HEADER.unpack(os.pread(table.number, _HEADER.size, 0))
        named = readers.startswith(b"/MDBr") and writer.startswith(b"/MDBw")
        self._semaphore = Semaphore(writer.partition(b"\0")[0]) if named else None

    def free_if_abandoned(self) -> None:
        """Free the semaphore if it is taken. Call this under the writer's lock, before each write transaction."""
        if self._semaphore is not None:
            self._semaphore.unlock_if_held(self._announce_last_commit)

    def _announce_last_commit(self) -> None:
        """Update lock.mdb, as the writer may have died after its commit but before it told the other processes."""
        os.pwrite(self._table.number, struct.pack("=Q", self._env.info()["last_txnid"]), _LAST_COMMIT_AT)
