"""A handle is one `Index` object's reference to a stored index."""

import contextlib
import os
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from lshindex import arguments, lazy
from lshindex.errors import InvalidValueError, StorageError
from lshindex.guard import Guard
from lshindex.settings import Settings
from lshindex.store import database
from lshindex.store.database import MappedFile
from lshindex.store.environment import Environment, closed_error, join_environment
from lshindex.store.errors import Explaining
from lshindex.store.folder import leads_to, path_name, replaced_error

# Only writing and snapshots need these. They are loaded before the writer's lock is taken.
if TYPE_CHECKING:
    import shutil
    import tempfile

    from lshindex.store import pinned
    from lshindex.store import transaction as transactions
    from lshindex.store.draft import Draft
else:
    shutil, tempfile = lazy.module("shutil"), lazy.module("tempfile")
    pinned = lazy.module("lshindex.store.pinned")
    transactions = lazy.module("lshindex.store.transaction")


class Handle:
    """Opens or creates an index. Without a path the index is temporary, and is deleted with the handle."""

    def __init__(self, path: str | os.PathLike[str] | None, chosen: dict[str, Any], readonly: bool) -> None:
        self.readonly = readonly
        self._environment: Environment | None = None
        self._had_snapshot = False
        """Until this is set, a query need not spend time on looking for a snapshot."""
        self._remove: Callable[[], object] | None = None
        if path is None:
            if readonly:
                raise InvalidValueError("A temporary index cannot be read-only. Give the path of an index.")
            with Explaining("a temporary index"):
                name = tempfile.mkdtemp(".lsh", "lshindex-")
            self._remove = weakref.finalize(self, _remove_temporary, shutil.rmtree, name, os.getpid())
        else:
            name = path_name(path)
        try:
            with Explaining(name):
                folder = os.path.realpath(name)
                database.ensure_index(folder, name, None if readonly else Settings(**chosen), path is not None)
                self._environment = join_environment(self, folder, name, path is not None)
            self._environment.use(MappedFile.verify_header)
            self._environment.use(MappedFile.catch_up_unless_busy)
            self._environment.read(lambda snapshot: None)  # reports a damaged manifest at once
            self.folder, self.settings = folder, self._environment.settings
            arguments.require_same(self.settings.as_dict(), chosen, name, "this call")
        except BaseException:
            self.close()
            raise

    @property
    def environment(self) -> Environment:
        """What to read from. While the caller has a snapshot open on this handle, reads see that state."""
        if self._environment is None:
            raise closed_error()
        if self._had_snapshot and (state := pinned.pinned_for(self)) is not None:
            return cast(Environment, state)
        return self._environment

    @property
    def latest(self) -> Environment:
        """The environment itself, even inside a snapshot."""
        if self._environment is None:
            raise closed_error()
        return self._environment

    def new_snapshot(self) -> "pinned.Pinned":
        self._had_snapshot = True
        return pinned.Pinned(self.latest, self)

    def open_path(self) -> str:
        """Return the folder's path, or raise an error if the index has been closed."""
        if self._environment is None:
            raise closed_error()
        return self.folder

    def for_writing(self) -> Environment:
        """Return the environment, or raise an error if this handle cannot write to it now."""
        environment = self.latest
        if self.readonly:
            raise StorageError(f"{environment.name} was opened read-only. Open it without readonly=True.")
        if self.environment is not environment:
            raise InvalidValueError(
                f"Cannot change {environment.name} inside a snapshot, whose reads would not see the change. End the "
                "snapshot first. To read and write one state, use transaction() in its place."
            )
        if self.folder != environment.folder.path:  # taking the writer's lock checks the environment's path
            with Explaining(environment.name):
                if not leads_to(self.folder, environment.folder.identity):
                    raise replaced_error(environment.name)
        return environment

    def transaction(self, workers: int) -> "Guard[Draft]":
        """Return a context manager for an atomic change. Inside another transaction, it is a savepoint."""
        resource = transactions.Transaction(self.for_writing(), workers)
        return Guard(resource, resource.finish)

    def leave(self) -> None:
        """Close the files. The folder of a temporary index stays until `close`, and can be opened by its path."""
        environment, self._environment = self._environment, None
        if environment is not None:
            environment.leave(self)

    def close(self) -> None:
        self.leave()
        if self._remove is not None:
            self._remove()


class CallersTransaction(Guard[Any], contextlib.ContextDecorator):
    """What `Index.transaction` returns: a context manager that yields `result`, and that also works as a decorator."""

    def __init__(self, handle: Handle, workers: int, result: object) -> None:
        self._handle, self._workers, self._result = handle, workers, result

    def __enter__(self) -> Any:
        resource = transactions.Transaction(self._handle.for_writing(), self._workers)
        super().__init__(resource, resource.finish)
        super().__enter__().let_caller_write()
        return self._result

    def _recreate_cm(self) -> "CallersTransaction":
        """Return a new context manager. `ContextDecorator` calls this for each call of a decorated function."""
        return CallersTransaction(self._handle, self._workers, self._result)


class CallersSnapshot(Guard[Any]):
    """What `Index.snapshot` returns: a context manager that yields `result`."""

    def __init__(self, handle: Handle, result: object) -> None:
        self._handle, self._result = handle, result

    def __enter__(self) -> Any:
        super().__init__(self._handle.new_snapshot())
        super().__enter__()
        return self._result


def _remove_temporary(remove_tree: Callable[..., None], folder: str, process: int) -> None:
    """Delete a temporary index. A finaliser may run at any moment, so it must not import anything."""
    if os.getpid() == process:  # a forked child must not delete its parent's index
        remove_tree(folder, ignore_errors=True)
