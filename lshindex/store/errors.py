"""Turning the errors of LMDB and of the system into lshindex errors that name the index and say what to do."""

import errno
import os
from types import TracebackType

import lmdb

from lshindex.errors import DAMAGE_CURE, DamagedIndexError, LshIndexError, StorageError
from lshindex.messages import Message
from lshindex.store.manifest import DamageError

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
LOW_LEVEL_ERRORS = (DamageError, lmdb.Error, OSError)
"""The errors that `explained` translates."""


def explained(error: Exception, name: str) -> Exception:
    """Return the lshindex error for a low-level error in the index of this name."""
    if isinstance(error, LshIndexError):
        return error
    if isinstance(error, _DAMAGE):
        return DamagedIndexError(Message("{} is damaged: {}. {}", name, error, DAMAGE_CURE))
    code = getattr(error, "errno", None) or getattr(error, "code", None)
    if isinstance(error, lmdb.Error) and code == errno.EAGAIN:
        # LMDB registers a reader by locking one byte of lock.mdb, whose offset is the reader's process id.
        return StorageError(
            f"Cannot open {name}: a process in another container has it open under the same process id "
            f"({os.getpid()}), and LMDB tells readers apart by that id. Let the containers share their process ids "
            "(Docker's --pid, or shareProcessNamespace in Kubernetes), or mount the index read-only in those that "
            "only read it."
        )
    if isinstance(error, lmdb.Error) and "already open" in str(error):
        return StorageError(f"Cannot open {name}: this process has an older index open at that path. Close it first.")
    reason = getattr(error, "strerror", None) or str(error)
    full = code in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO) or isinstance(error, lmdb.DiskError)
    cure = " The disk may be full: free some space, and try again." if full else ""
    return StorageError(f"Cannot use {name}: {reason}." + cure)


class Explaining:
    """A context manager that translates errors with `explained`. During a copy, `damaged` names the source index."""

    def __init__(self, name: str, damaged: str | None = None) -> None:
        self._name, self._damaged = name, damaged or name

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, LOW_LEVEL_ERRORS) and not isinstance(error, LshIndexError):
            raise explained(error, self._damaged if isinstance(error, DamageError) else self._name) from error
