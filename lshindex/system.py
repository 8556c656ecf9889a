"""Everything that depends on the operating system: locks, syncing, pages, reserving space and advice about memory.

The tests run on Linux. The code for macOS follows its manual pages and LMDB's source. This module can be imported on
any system, so that a Windows user gets the message of `require_posix` and not an ImportError.
"""

import contextlib
import ctypes
import errno
import functools
import gc
import math
import mmap
import os
import stat
import sys
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from lshindex.errors import UnsupportedSystemError

try:
    import fcntl
    import resource
except ImportError:
    _POSIX = False
else:
    _POSIX = sys.platform != "win32"

PAGE_SIZE = mmap.PAGESIZE
"""The bytes in a page of memory: 4 KiB on most machines, and 16 KiB on Apple Silicon."""

_ROOT = Path("/")
_NOT_SUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)
"""The error numbers by which a file system says that it does not support a call."""
_OWN_MAPPING_BYTES = 4 << 20
"""An allocation this large goes back to the system when freed. NumPy gives it huge pages, which are cheap to get."""
_KEPT_BYTES = 96 << 20
"""How much freed memory the allocator keeps for smaller allocations: enough for the chunks that are in progress."""
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""At Python's usual 700, collecting garbage takes a fifth of the time of a job whose records Python parses."""


def require_posix() -> None:
    """Refuse a system that lacks the file locks on which an index depends."""
    if not _POSIX:
        raise UnsupportedSystemError(
            "lshindex needs Linux or macOS, so on Windows run it under WSL (https://learn.microsoft.com/windows/wsl)."
        )


# Processes


def usable_cores() -> int:
    """Count the cores that this process may run on, or the fewer that a container's CPU quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota(_ROOT)))


@functools.cache
def _cpu_quota(root: Path) -> float:
    """Return the lowest quota, in cores, of this process's cgroup and its ancestors. Without one, return infinity.

    A container may see its own cgroup at the top of the mount, under a path that names it as the host does. Looking
    through the ancestors finds that quota too.
    """
    quotas = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # cgroup v2
                mount, names = root / "sys/fs/cgroup", ["cpu.max"]
            elif "cpu" in controllers.split(","):
                mount, names = root / "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            else:
                continue
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                # The files give a quota and a period. No limit is "max" in v2, which is not a number, and -1 in v1.
                with contextlib.suppress(OSError, ValueError):
                    quota, period = map(int, " ".join((mount / group / name).read_text() for name in names).split())
                    quotas += [quota / period] if quota > 0 else []
    return min(quotas)


def around_fork(before: Callable[[], None], in_parent: Callable[[], None], in_child: Callable[[], None]) -> None:
    os.register_at_fork(before=before, after_in_parent=in_parent, after_in_child=in_child)


def discard_writes(stream: IO[Any]) -> None:
    """Redirect a stream to the null device, which discards its buffer and all later writes."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


# The disk


def sync_descriptor(descriptor: int) -> None:
    """Wait until an open file's contents, or the names in an open folder, would survive a loss of power."""
    # On macOS, fsync stops at the drive's own cache. LMDB makes this stronger call there too.
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:
                raise
    os.fsync(descriptor)


def sync(path: str | os.PathLike[str]) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def reserve(file: IO[bytes], size: int) -> None:
    """Allocate an empty file's disk space now. Writing through a map to a full disk would kill the process."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), 0, size)
            return
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:
                raise
    zeros = memoryview(bytes(1 << 20))
    for start in range(0, size, len(zeros)):
        file.write(zeros[: size - start])
    file.flush()


def copy_access(original: os.stat_result, path: str, also_allow: int = 0) -> None:
    """Give a file or a folder the owner, the group and the mode of another, as far as this user may."""
    mode = stat.S_IMODE(original.st_mode) | also_allow
    _try_chown(path, original.st_uid, -1)
    if not _try_chown(path, -1, original.st_gid):
        # The file stays in another group, whose members must get no more access than other users.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with contextlib.suppress(PermissionError):  # some file systems, such as FAT, have no modes
        os.chmod(path, mode)


def _try_chown(path: str, user: int, group: int) -> bool:
    """Return False if the change is not allowed. In a rootless container, an id that is not mapped gives EINVAL."""
    try:
        os.chown(path, user, group)
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno not in _NOT_SUPPORTED:
            raise
        return False
    return True


# Memory


def address_space_is_capped() -> bool:
    """Return whether `ulimit -v` is set, under which even a map that is never touched counts."""
    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


def avoid_huge_pages(mapped: mmap.mmap) -> None:
    """Keep Linux from mapping the two megabytes around each row that is read."""
    with contextlib.suppress(AttributeError, OSError):
        mapped.madvise(mmap.MADV_NOHUGEPAGE)


def set_read_ahead(address: int, length: int, *, wanted: bool) -> None:
    """Advise the system whether a page fault in a part of a mapped file should read the pages around it too."""
    start = address - address % PAGE_SIZE
    advice = mmap.MADV_NORMAL if wanted else mmap.MADV_RANDOM
    _c_library().madvise(ctypes.c_void_p(start), ctypes.c_size_t(address + length - start), advice)


def stop_read_ahead(descriptor: int) -> None:
    """Advise the system to read from the disk only what each read of an open file asks for."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def release_pages(mapped: mmap.mmap) -> None:
    """Drop the pages of a mapped file from this process. They stay in the system's cache."""
    mapped.madvise(mmap.MADV_DONTNEED)


def trim_heap() -> None:
    """Make glibc give back the freed buffers that it keeps for each thread. Other allocators need no call."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def tune_own_process() -> None:
    """Set up the allocator, the garbage collector and NumPy. Only a process that runs nothing else may do so.

    glibc would hand each chunk's buffers back to the system, and then fault them in again for the next chunk.
    """
    # OpenBLAS starts a thread for each core as NumPy is imported, and they spin. We multiply only tiny matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # mallopt's names for them, in malloc.h
    with contextlib.suppress(AttributeError, TypeError):  # as on macOS, and on Windows
        # A thread's own arena is unmapped 64 MB at a time, whatever the thresholds. So all share one.
        for option, value in ((mmap_threshold, _OWN_MAPPING_BYTES), (trim_threshold, _KEPT_BYTES), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


# Locks between processes


class Descriptor:
    """An open file or folder, which is closed at the latest when this object is freed.

    `inside` is the open folder in which to look for `path`.
    """

    def __init__(self, path: str, flags: int = os.O_RDONLY, inside: "Descriptor | None" = None) -> None:
        self.number: int = os.open(path, flags, 0o666, dir_fd=None if inside is None else inside.number)
        # Not __del__, which would also run after every close, and swallow a Ctrl-C that came during it.
        self._close = weakref.finalize(self, os.close, self.number)
        self._close.atexit = False

    def status(self) -> os.stat_result:
        return os.fstat(self.number)

    def close(self) -> None:
        self._close()


def take_lock(descriptor: int, *, exclusive: bool = True, wait: bool = False) -> bool:
    """Lock an open file until it is closed. Without `wait`, return False if the lock is taken."""
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    return True


_open_locks: "weakref.WeakSet[FileLock]" = weakref.WeakSet()


class FileLock(Descriptor):
    """An advisory lock on a file or a folder, which the system releases if the process dies.

    It belongs to this object and not to the process, so two threads exclude each other as two processes do.
    """

    def __init__(self, path: str, inside: Descriptor, create: bool = False) -> None:
        super().__init__(path, os.O_RDONLY | (os.O_CREAT if create else 0), inside)
        _open_locks.add(self)

    def take(self, *, exclusive: bool, wait: bool = True) -> bool:
        return take_lock(self.number, exclusive=exclusive, wait=wait)

    def release(self) -> None:
        """Unlock and close. A second call does nothing."""
        try:
            if self._close.alive:
                fcntl.flock(self.number, fcntl.LOCK_UN)  # closing is not enough while a child still has a copy
        finally:
            self.close()
            _open_locks.discard(self)

    def holders(self) -> list[int]:
        """Return the ids of the processes that hold this lock, where the system tells: Linux lists them in /proc."""
        inode = f":{self.status().st_ino}"
        try:
            with open("/proc/locks") as listing:
                rows = [line.split() for line in listing]  # "1: FLOCK ADVISORY WRITE process device:inode 0 EOF"
        except OSError:
            return []
        return [int(row[4]) for row in rows if row[1] == "FLOCK" and row[5].endswith(inode) and int(row[4]) > 0]


def forget_inherited_locks() -> None:
    """Close a forked child's copies of the parent's locks. The parent keeps holding them."""
    for lock in list(_open_locks):
        lock.close()


class Semaphore:
    """A named POSIX semaphore that another library uses as a lock. Unlike a file lock, it outlives its holder."""

    def __init__(self, name: bytes) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._libc.sem_open.restype = ctypes.c_ssize_t
        self._name = name

    def unlock_if_held(self, before_unlocking: Callable[[], None]) -> None:
        """Free the semaphore, which no live process may hold. macOS cannot read its value, so this tries to take it."""
        address = self._libc.sem_open(self._name, 0)
        if address in (0, -1):  # SEM_FAILED is 0 on Linux, and -1 on macOS
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        semaphore = ctypes.c_void_p(address)
        try:
            if self._libc.sem_trywait(semaphore) != 0:
                before_unlocking()
            self._libc.sem_post(semaphore)
        finally:
            self._libc.sem_close(semaphore)


def can_be_path(name: str) -> bool:
    """Return whether the system could have a file of this name. It need not be UTF-8."""
    try:
        return b"\0" not in os.fsencode(name)
    except UnicodeEncodeError:
        return False
