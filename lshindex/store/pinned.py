"""`Index.snapshot`: reading one state of an index for as long as the caller likes.

Segments never change, so a snapshot stays valid for as long as their pages are not reused. An open LMDB read
transaction, the **pin**, ensures that. It blocks no writer, but the file grows by all that is written meanwhile.

A snapshot has no pin in three cases: the process may not write to the index's files, it inherited the snapshot through
a fork, or it has had to reopen LMDB with a larger memory map. The snapshot can then be read only until a writer deletes
one of its segments or tables. After that, reads raise an error. They never return data from another state.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

from lshindex.errors import StorageError
from lshindex.store.database import MappedFile
from lshindex.store.environment import Environment
from lshindex.store.manifest import DamageError, Manifest
from lshindex.store.snapshot import Snapshot

Result = TypeVar("Result")

_open: contextvars.ContextVar[tuple["Pinned", ...]] = contextvars.ContextVar("lshindex snapshots", default=())
"""The snapshots of this thread or async task, the newest first. Some may have ended."""


class Pinned:
    """A read-only proxy for an `Environment`, whose reads all see one state. A `Guard` calls `acquire` and `release`.

    `owner` is the `Handle` on which the snapshot was opened. Reads through other handles are not affected.
    """

    def __init__(self, environment: Environment, owner: object) -> None:
        self._environment, self._owner = environment, owner
        self._file: MappedFile | None = None
        self._is_open = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._environment, name)

    def acquire(self) -> None:
        outer = pinned_for(self._owner)

        def pin(file: MappedFile) -> Snapshot:
            self._file = file
            if outer is not None:  # an inner snapshot shares the state and the pin, and may outlive the outer one
                if (shared := file.pins.get(outer)) is not None:
                    file.pins[self] = shared
                return outer._snapshot
            if self._environment.writable:
                file.pin(self)
            return file.read(lambda snapshot: snapshot, self._environment.own_draft())

        self._snapshot: Snapshot = self._environment.use(pin)
        _open.set((self, *(each for each in _open.get() if each._is_open)))
        self._is_open = True

    def release(self) -> None:
        self._is_open, self._owner = False, None
        if self._file is not None:
            self._file.pins.pop(self, None)

    def read(self, action: Callable[[Snapshot], Result], draft: Manifest | None = None) -> Result:
        """Run an action on the pinned snapshot, from any thread. `draft` is ignored: the state is already fixed."""
        return self._environment.use(lambda file: self._read(file, action))

    def _read(self, file: MappedFile, action: Callable[[Snapshot], Result]) -> Result:
        pin = file.pins.get(self)  # this reference keeps the pin alive, even if another thread ends the snapshot
        if pin is not None:
            try:
                return action(self._snapshot)
            finally:
                del pin  # otherwise an exception's traceback would keep the LMDB transaction open
        return file.read(lambda latest: self._read_without_pin(file, latest, action), None)

    def _read_without_pin(self, file: MappedFile, latest: Snapshot, action: Callable[[Snapshot], Result]) -> Result:
        """Run an action on our manifest, if its segments and tables still exist in `latest`, the last commit."""
        manifest = self._snapshot.manifest
        if latest.manifest == manifest:
            return action(latest)
        were_found = False

        def with_them(snapshot: Snapshot) -> Result:
            nonlocal were_found
            were_found = True
            return action(snapshot)

        try:
            return file.read_afresh(with_them, manifest)
        except DamageError:
            if were_found:  # every segment and table still exists, so this is real damage
                raise
            raise self._lost() from None

    def _lost(self) -> StorageError:
        return StorageError(
            f"The snapshot of {self._environment.name} has ended, since a writer has freed a part of it. This process "
            "could not prevent that: it may not write to the index's files, or was forked, or had to map the growing "
            "file again. Take a new snapshot, or work on a backup."
        )


def pinned_for(owner: object) -> Pinned | None:
    """Return the snapshot that the caller has open on a handle, if any."""
    for each in _open.get():
        if each._is_open and each._owner is owner:
            return each
    return None
