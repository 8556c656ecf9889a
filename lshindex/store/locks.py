"""Locks between the threads of a process, and between processes."""

import contextlib
import fcntl
import os
import threading
import weakref
from collections.abc import Iterator


class _Turn:
    def __init__(self) -> None:
        self.lock = threading.RLock()


class Gate:
    """Lets many threads use a map, or one thread change it.

    Each thread has its own lock, so a reader contends with nobody, and Ctrl-C cannot leave a count wrong.
    """

    def __init__(self) -> None:
        self._local = threading.local()
        self._turns: weakref.WeakSet[_Turn] = weakref.WeakSet()
        self._queue = threading.RLock()
        self._closing = False

    def shared(self) -> "threading.RLock":
        """The lock that this thread holds while it uses the map."""
        turn = getattr(self._local, "turn", None)
        # Readers queue behind a waiting change, or they could starve it; but not one that is already inside.
        if turn is None or (self._closing and not turn.lock._is_owned()):
            with self._queue:
                if turn is None:
                    turn = self._local.turn = _Turn()
                    self._turns.add(turn)
        return turn.lock

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._queue, contextlib.ExitStack() as held:
            held.callback(setattr, self, "_closing", self._closing)
            self._closing = True
            for turn in list(self._turns):
                held.enter_context(turn.lock)
            yield


_open_locks: "weakref.WeakSet[FileLock]" = weakref.WeakSet()


class FileLock:
    """An advisory lock on a file or a folder, which the system releases if the process dies."""

    def __init__(self, path: str, create: bool = False) -> None:
        self._descriptor = os.open(path, os.O_RDONLY | (os.O_CREAT if create else 0), 0o666)
        # Not __del__, which would run after every write, and swallow a Ctrl-C that came during it.
        self._close = weakref.finalize(self, os.close, self._descriptor)
        self._close.atexit = False
        _open_locks.add(self)

    def take(self, *, exclusive: bool, wait: bool = True) -> bool:
        try:
            fcntl.flock(
                self._descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | (0 if wait else fcntl.LOCK_NB)
            )
        except BlockingIOError:
            return False
        return True

    def release(self) -> None:
        if self._close.alive:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # a child may not have closed its copy yet
        self.forget()

    def forget(self) -> None:
        """Close this process's copy alone."""
        self._close()
        _open_locks.discard(self)

    def __enter__(self) -> "FileLock":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


def forget_inherited_locks() -> None:
    for lock in list(_open_locks):
        lock.forget()
