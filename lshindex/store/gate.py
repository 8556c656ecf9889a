"""The lock that keeps one thread from closing LMDB's map while another reads it."""

import threading
import weakref
from typing import Any

from lshindex.guard import Guard

Lock = Any
"""A `threading.RLock`. Its method `_is_owned` tells whether this thread holds it, but has no declared type."""


class Gate:
    """Lets many threads use a map, or one thread change it.

    Each thread has a lock of its own, its turn, so a reader contends with nobody, and there is no count for Ctrl-C to
    leave wrong. A thread that changes the map takes every turn.
    """

    def __init__(self) -> None:
        self._local = threading.local()
        self.turns: weakref.WeakSet[Lock] = weakref.WeakSet()
        self.queue: Lock = threading.RLock()
        """Held for the whole of a change."""
        self.changing = False

    def turn(self) -> Lock:
        """The lock that this thread holds while it uses the map."""
        turn = getattr(self._local, "turn", None)
        # Readers queue behind a waiting change, or they could starve it; but not one that is already inside.
        if turn is None or (self.changing and not turn._is_owned()):
            with Guard(Taken(self.queue)):
                if turn is None:
                    turn = threading.RLock()
                    self.turns.add(turn)
                    self._local.turn = turn
        return turn

    def is_inside(self) -> bool:
        """Whether this thread is using or changing the map, as a signal's handler may find it."""
        turn = getattr(self._local, "turn", None)
        return self.queue._is_owned() or (turn is not None and turn._is_owned())

    def exclusive(self) -> Guard[None]:
        return Guard(_Change(self))


class Taken:
    """A lock as the resource of a `Guard`. If this thread holds it already, it is left alone."""

    def __init__(self, lock: Lock) -> None:
        self._lock, self.outermost = lock, not lock._is_owned()

    def acquire(self) -> None:
        if self.outermost:
            self._lock.acquire()

    def release(self) -> None:
        if self.outermost and self._lock._is_owned():
            self._lock.release()


class _Change:
    def __init__(self, gate: Gate) -> None:
        self._gate, self._queue = gate, Taken(gate.queue)
        self._turns: list[Taken] = []

    def acquire(self) -> None:
        self._queue.acquire()
        self._gate.changing = True
        self._turns = [Taken(turn) for turn in list(self._gate.turns)]
        for turn in self._turns:
            turn.acquire()

    def release(self) -> None:
        for turn in self._turns:
            turn.release()
        if self._queue.outermost and self._gate.queue._is_owned():
            self._gate.changing = False
        self._queue.release()
