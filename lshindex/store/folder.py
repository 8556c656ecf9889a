"""An index's folder and its files. The folder is kept open, to detect when another folder replaces it at its path."""

import contextlib
import os

from lshindex import system
from lshindex.addresses import require_local_index
from lshindex.errors import InvalidTypeError, InvalidValueError, StorageError, brief
from lshindex.system import Descriptor, FileLock

DATA = "data.mdb"
"""LMDB's database, which holds everything."""
READERS = "lock.mdb"
"""LMDB's table of readers."""
WRITER = "write.lock"
"""An empty file, which the writer locks."""
NEW = "new.mdb"
"""A data file that is being written, and is renamed once it is whole."""


def path_name(path: object) -> str:
    """Check the path of an index, and return it as messages should show it."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidTypeError(f"The path of an index must be a str or a Path, not {brief(path)}.")
    require_local_index(path)
    name = os.path.expanduser(os.fsdecode(path))
    if not name or not system.can_be_path(name):
        raise InvalidValueError(f"{name!r} is not a path. Give the name of a folder.")
    if name == ":memory:":
        raise InvalidValueError('":memory:" would be the name of a folder. For a temporary index, use Index().')
    return name


def partial_name(middle: str = "") -> str:
    """Make a hidden name for a file or a folder that is not complete yet. By default, the name is random."""
    return f".lshindex-{middle or os.urandom(8).hex()}.partial"


def leads_to(path: str, status: os.stat_result) -> bool:
    """Return whether a path still names the file or folder that has this status."""
    try:
        return os.path.samestat(os.stat(path), status)
    except (FileNotFoundError, NotADirectoryError):
        return False


def replaced_error(name: str) -> StorageError:
    return StorageError(
        f"{name} was replaced, moved or deleted while it was open. Close this Index, and open it again by its path."
    )


class Folder:
    """An open folder. Locks and renames use its descriptor, so they never affect a replacement at the same path."""

    def __init__(self, path: str) -> None:
        self.path = path
        # While the folder is open, the system cannot reuse its inode number for another.
        self._descriptor = Descriptor(path)
        self.identity = self._descriptor.status()

    def file(self, name: str) -> str:
        return f"{self.path}{os.sep}{name}"

    def status(self) -> os.stat_result:
        return self._descriptor.status()

    def open(self, name: str, flags: int = os.O_RDONLY) -> Descriptor:
        return Descriptor(name, flags, self._descriptor)

    def writer_lock(self, create: bool = True) -> FileLock:
        """Return the lock that a writer takes exclusively. A reader that cannot register with LMDB takes it shared."""
        return FileLock(WRITER, self._descriptor, create)

    def presence_lock(self) -> FileLock:
        """Return the lock that every process shares while it has the index open. `compact` takes it exclusively."""
        return FileLock(".", self._descriptor)

    def opening_lock(self) -> FileLock:
        """Return the lock that a process takes exclusively while it opens LMDB's files."""
        return FileLock(DATA, self._descriptor)

    def discard_new(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.remove(NEW, dir_fd=self._descriptor.number)

    def install_new(self, durable: bool) -> None:
        """Replace the data file with the new one, atomically."""
        os.replace(NEW, DATA, src_dir_fd=self._descriptor.number, dst_dir_fd=self._descriptor.number)
        if durable:
            self.sync()

    def sync(self) -> None:
        """Wait until the folder's entries, and its own entry in its parent, are on the disk."""
        system.sync_descriptor(self._descriptor.number)
        with contextlib.suppress(PermissionError):
            system.sync(os.path.dirname(self.path))

    def close(self) -> None:
        self._descriptor.close()
