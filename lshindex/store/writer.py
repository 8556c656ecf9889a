"""Who holds an index's writer's lock in this process, and who may read and join their transaction."""

import dataclasses
import os
import sys
import threading

from lshindex.errors import InvalidValueError
from lshindex.store.manifest import FORMAT, Manifest


def current_task() -> object | None:
    """The task of asyncio or Trio that is running on this thread, if there is one."""
    for module in ("asyncio", "trio.lowlevel"):
        if (find := getattr(sys.modules.get(module), "current_task", None)) is not None:
            try:
                if (task := find()) is not None:
                    return task
            except RuntimeError:  # no event loop is running
                continue
    return None


@dataclasses.dataclass(eq=False)
class Level:
    """One transaction of a nest."""

    savepoint: Manifest
    """The manifest as this level found it, to which a failure returns."""
    task: object | None
    """The task that opened it. A level that was opened outside any task takes in all those of its thread."""
    joinable: bool = False
    """Whether the caller's own code is running. Otherwise a write can come only from a signal's handler."""


class Writer:
    """The holder of the writer's lock: a thread, and the nest of transactions that it has open."""

    def __init__(self) -> None:
        self.process, self.thread = os.getpid(), threading.get_ident()
        self.levels: list[Level] = []
        """Outermost first. It is empty while the lock is held to compact or check the index."""
        self.manifest = Manifest(FORMAT)
        """The index with the changes so far. It is replaced and never changed, so any value of it is a savepoint."""
        self.changed_entries = 0
        """About how many entries of the tables have been added or removed, which sets the pace of the upkeep."""
        self.has_staged = False
        """Whether segments or slices have been written that no committed manifest lists."""
        self.is_committing = False
        """From then on, `manifest` may list what is not yet written, so a signal's handler reads the last commit."""
        self.is_alone = False
        """Whether other processes are being kept from opening the index."""

    def is_this_thread(self) -> bool:
        return self.thread == threading.get_ident()

    def visible_manifest(self) -> Manifest | None:
        """The changes that the caller may read, which end where another task's transaction begins."""
        if not self.levels or self.is_committing or not self.is_this_thread():
            return None
        for depth, level in enumerate(self.levels):
            if level.task is not None and level.task is not current_task():
                return level.savepoint if depth else None
        return self.manifest

    def require_joinable(self, name: str) -> None:
        """Refuse a write from this thread that is not a part of the open transaction. To wait would deadlock."""
        if any(level.task is not None and level.task is not current_task() for level in self.levels):
            raise InvalidValueError(
                f"Another async task on this thread has a transaction open on {name}, and to wait for it would "
                "deadlock. Do not await inside a transaction, or guard the writes with an asyncio.Lock."
            )
        if not self.levels or not self.levels[-1].joinable:
            raise InvalidValueError(
                f"Cannot change {name} from a signal's handler that has interrupted another write. "
                "Set a flag in the handler, and act on it afterwards."
            )

    def describe(self) -> str:
        names = [thread.name for thread in threading.enumerate() if thread.ident == self.thread]
        return f"the thread {names[0] if names else self.thread} of this process ({self.process})"
