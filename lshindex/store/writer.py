"""The thread that holds the writer's lock in this process, and the rules for who may see or join its transaction."""

import dataclasses
import os
import sys
import threading

from lshindex.errors import InvalidValueError
from lshindex.store.manifest import FORMAT, Manifest


def current_task() -> object | None:
    """Return the asyncio or Trio task that is running on this thread, if there is one."""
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
    """One of the nested transactions that a writer has open."""

    savepoint: Manifest
    """The manifest when this transaction began. A failure restores it."""
    task: object | None
    """The async task that opened it. If there was none, every task on the thread belongs to it."""
    joinable: bool = False
    """Whether user code is running, whose writes may join. If not, a write on this thread is from a signal handler."""


class Writer:
    """The holder of the writer's lock: a thread, and the nested transactions that it has open."""

    def __init__(self) -> None:
        self.process, self.thread = os.getpid(), threading.get_ident()
        self.levels: list[Level] = []
        """Outermost first. It is empty while the lock is held to compact or check the index."""
        self.manifest = Manifest(FORMAT)
        """The index with the changes so far. Manifests are immutable, so any earlier one serves as a savepoint."""
        self.changed_entries = 0
        """About how many table entries were added or removed. `upkeep.py` merges in proportion to this."""
        self.has_staged = False
        """Whether segments or slices have been written that no committed manifest lists."""
        self.is_committing = False
        """Once this is set, `manifest` may list unwritten values, so a signal handler must read the last commit."""
        self.is_alone = False
        """Whether other processes are being kept from opening the index."""

    def is_this_thread(self) -> bool:
        return self.thread == threading.get_ident()

    def visible_manifest(self) -> Manifest | None:
        """Return the uncommitted state that the caller may read, if any. It excludes another task's changes."""
        if not self.levels or self.is_committing or not self.is_this_thread():
            return None
        for depth, level in enumerate(self.levels):
            if level.task is not None and level.task is not current_task():
                return level.savepoint if depth else None
        return self.manifest

    def require_joinable(self, name: str) -> None:
        """Raise an error for a write on this thread that cannot join the open transaction. Waiting would deadlock."""
        if any(level.task is not None and level.task is not current_task() for level in self.levels):
            raise InvalidValueError(
                f"Another async task on this thread has a transaction open on {name}, and waiting for it would "
                "deadlock. Do not await inside a transaction, or guard the writes with an asyncio.Lock."
            )
        if not self.levels or not self.levels[-1].joinable:
            raise InvalidValueError(
                f"Cannot change {name} from a signal handler that has interrupted another write. "
                "Set a flag in the handler, and act on it afterwards."
            )

    def describe(self) -> str:
        names = [thread.name for thread in threading.enumerate() if thread.ident == self.thread]
        return f"the thread {names[0] if names else self.thread} of this process ({self.process})"
