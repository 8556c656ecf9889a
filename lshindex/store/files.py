"""The files in an index's folder."""

import contextlib
import errno
import os
import resource
from collections.abc import Iterable, Iterator
from typing import Any

import lmdb

from lshindex.disk import sync
from lshindex.errors import DamagedIndexError, IndexNotFoundError, LshIndexError, StorageError
from lshindex.settings import Settings
from lshindex.store import manifest
from lshindex.store.locks import FileLock
from lshindex.store.manifest import DamageError, Entry

DATA, READERS, WRITER, NEW = "data.mdb", "lock.mdb", "write.lock", "new.mdb"

_DAMAGE = (
    DamageError,
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.InvalidError,
    lmdb.VersionMismatchError,
    lmdb.BadTxnError,
    lmdb.PanicError,
    lmdb.IncompatibleError,
    lmdb.CursorFullError,
    lmdb.PageFullError,
    lmdb.BadValsizeError,
)
FAULTS = (DamageError, lmdb.Error, OSError)
"""What `explained` takes."""


def explained(error: Exception, name: str) -> Exception:
    """A fault of LMDB or of the system as an error of ours, which names the index."""
    if isinstance(error, LshIndexError):
        return error
    if isinstance(error, _DAMAGE):
        return DamagedIndexError(f"{name} is damaged: {error}. Restore it from a backup, or build it again.")
    code = getattr(error, "errno", None) or getattr(error, "code", None)
    reason = getattr(error, "strerror", None) or str(error)
    full = code in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO) or isinstance(error, lmdb.DiskError)
    cure = " The disk may be full: free some space, and try again. The index is unchanged." if full else ""
    return StorageError(f"Cannot use {name}: {reason}.{cure}")


@contextlib.contextmanager
def explaining(name: str, damaged: str | None = None) -> Iterator[None]:
    """`damaged` names the index that is being read, if that is another."""
    try:
        yield
    except FAULTS as error:
        if isinstance(error, LshIndexError):
            raise
        raise explained(error, damaged if damaged and isinstance(error, DamageError) else name) from error


def open_lmdb(path: str, needed: int, **options: Any) -> Any:
    """Open with a map of more than `needed` bytes: a far larger one, unless the address space is capped."""
    capped = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    options |= {"lib_version": 0, "max_readers": 2048, "mode": 0o666, "create": False}
    if not capped:
        with contextlib.suppress(lmdb.MemoryError):
            return lmdb.open(path, map_size=max(4 * needed, 32 << 30) >> 20 << 20, **options)
    return lmdb.open(path, map_size=(needed + needed // 8 + (16 << 20)) >> 20 << 20, **options)


def writer_lock(folder: str) -> FileLock:
    return FileLock(os.path.join(folder, WRITER), create=True)


def ensure_index(folder: str, name: str, settings: Settings | None, durable: bool) -> None:
    """Make sure that a folder holds a data file. With `settings`, create it where there is nothing yet."""
    if os.path.isfile(os.path.join(folder, DATA)):
        return
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise StorageError(f"{name} is a file, not an index, which is a folder. Choose another path.")
    found = set(os.listdir(folder)) if os.path.isdir(folder) else set()
    if DATA in found and os.path.isfile(os.path.join(folder, DATA)):
        return  # another process has just made it
    if found - {WRITER, NEW, READERS}:
        raise StorageError(f"{name} is not an index: it is a folder of other files. Choose a new or empty folder.")
    if READERS in found:
        raise DamageError(f"its file {DATA} is missing")
    if settings is None:
        raise IndexNotFoundError(f"There is no index at {name}. Check the path, or create one by adding to it.")
    os.makedirs(folder, exist_ok=True)
    with writer_lock(folder) as lock:
        lock.take(exclusive=True)
        if not os.path.exists(os.path.join(folder, DATA)):
            write_new(folder, settings, (), durable)
            install_new(folder, durable)


def write_new(folder: str, settings: Settings, entries: Iterable[Entry], durable: bool) -> None:
    """Write a whole data file under a name of its own, from held segments without removed rows."""
    path = os.path.join(folder, NEW)

    def put(values: dict[bytes, Any]) -> None:
        needed = os.path.getsize(path) + sum(map(len, values.values()))
        with open_lmdb(path, needed, subdir=False, lock=False, sync=False) as env, env.begin(write=True) as txn:
            for key, value in values.items():
                txn.put(key, value)

    try:
        open(path, "wb").close()
        written = []
        for entry in entries:
            put({entry.key(): entry.held.data})
            written.append(entry._replace(held=None))
        put({**manifest.header_values(settings), manifest.MANIFEST_KEY: manifest.encode(tuple(written))})
        if durable:
            sync(path)
    except BaseException:
        discard_new(folder)
        raise


def discard_new(folder: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.remove(os.path.join(folder, NEW))


def install_new(folder: str, durable: bool) -> None:
    """Make the new data file the index's, in one step."""
    os.replace(os.path.join(folder, NEW), os.path.join(folder, DATA))
    if durable:
        sync(folder)
        with contextlib.suppress(PermissionError):
            sync(os.path.dirname(folder))
