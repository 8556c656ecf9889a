"""Opening an index's data file, and writing a new one."""

import contextlib
import os
import stat
from collections.abc import Callable
from typing import Any

import lmdb

from lshindex import system
from lshindex.errors import IndexNotFoundError, StorageError
from lshindex.guard import finally_call
from lshindex.settings import Settings
from lshindex.store import encoding
from lshindex.store.folder import DATA, NEW, READERS, WRITER, Folder
from lshindex.store.manifest import FORMAT, DamageError, Manifest

_MOST_READERS = 2048
_LEAST_MAP = 32 << 30
"""A map costs only address space, and to enlarge it stops every reader, so it starts far larger than most indexes."""


def open_lmdb(path: str, needed: int, **options: Any) -> lmdb.Environment:
    """Open with a map of more than `needed` bytes: a far larger one, unless the address space is capped."""
    name: Any = os.fsencode(path)  # as a str, it would have to be UTF-8
    options |= {"lib_version": 0, "max_readers": _MOST_READERS, "mode": 0o666, "create": False}
    if not system.address_space_is_capped():
        with contextlib.suppress(lmdb.MemoryError):
            return lmdb.open(name, map_size=_whole_megabytes(max(4 * needed, _LEAST_MAP)), **options)
    return lmdb.open(name, map_size=_whole_megabytes(needed + needed // 8 + (16 << 20)), **options)


def _whole_megabytes(size: int) -> int:
    """A map's size must be a multiple of the page size, whatever that is."""
    return size >> 20 << 20


def ensure_index(path: str, name: str, settings: Settings | None, durable: bool) -> None:
    """Make sure that a folder holds a data file. With `settings`, create it where there is nothing yet."""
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
                write_new(folder, settings, lambda put: Manifest(FORMAT), durable)
                folder.install_new(durable)


Put = Callable[[dict[bytes, Any]], None]


def write_new(
    folder: Folder,
    settings: Settings,
    fill: Callable[[Put], Manifest],
    durable: bool,
    like: os.stat_result | None = None,
) -> None:
    """Write a whole data file under the name `NEW`. `fill` puts its segments and slices, and returns their manifest.

    It gets the owner and the mode of `like`, before it holds anything.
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
    put({**encoding.header_values(settings, manifest.format), encoding.MANIFEST_KEY: encoding.encode(manifest)})
    if like is not None:
        system.copy_access(like, path)
    if durable:
        system.sync(path)
