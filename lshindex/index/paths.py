"""Opening the index that a job names, and creating it so that a failure leaves nothing behind."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from lshindex import lazy
from lshindex.addresses import as_address, remote_index
from lshindex.errors import InvalidValueError, StorageError
from lshindex.files.streams.output import partial_beside
from lshindex.index import Index
from lshindex.messages import Message, as_message
from lshindex.store.folder import path_name
from lshindex.system import sync

if TYPE_CHECKING:
    from lshindex.store import errors as store_errors
else:
    store_errors = lazy.module("lshindex.store.errors")

IndexPath = str | os.PathLike[str]


def open_existing(path: IndexPath, *, readonly: bool = True, workers: int | None = None) -> Index:
    if not readonly:
        Index(path, readonly=True).close()
    return Index(path, readonly=readonly, workers=workers)


def is_index(argument: object) -> TypeGuard[Index | IndexPath]:
    """Return True for an index or the path of one, and False for a batch of items."""
    return isinstance(argument, Index | str | os.PathLike)


def for_reading(argument: Index | IndexPath, name: str) -> contextlib.AbstractContextManager[Index]:
    """Open the index that the argument `name` refers to. An `Index` that the caller passed is left open."""
    if isinstance(argument, Index):
        return contextlib.nullcontext(argument)
    if address := as_address(argument):
        raise InvalidValueError(f"{remote_index(address)} If it holds records, give it as {name} with lshindex.read.")
    if os.path.isfile(argument):
        raise InvalidValueError(f"{argument} is a file, not an index. Give its texts as {name}, with lshindex.read.")
    return open_existing(argument)


def require_creatable(path: IndexPath) -> None:
    """Raise an error if no index can be created at `path`, so that a job fails before it does any work."""
    folder = _nearest_existing(Path(os.path.realpath(path_name(path))))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise StorageError(f"Cannot create {path}: {folder} is not a writable folder. Choose another place.")


@contextlib.contextmanager
def open_or_create(path: IndexPath, options: Mapping[str, Any], *, may_merge: bool) -> Iterator[Index]:
    """Open an index for writing, with the `options` of `Index`. A new index appears only if no error is raised.

    A new index is built under a hidden name, and then renamed. Building it in place and deleting it on failure could
    delete what another process had added meanwhile. If another process creates the index first, ours is merged into
    it. Pass `may_merge=False` to get an error instead, when what was stored depended on the index being empty.
    """
    name = path_name(path)
    target = Path(os.path.realpath(name))
    if target.exists():  # even an empty folder is used in place: it may be a mount point, or have its own permissions
        with Index(name, **options) as index:
            yield index
        return
    require_creatable(path)
    partial = partial_beside(_nearest_existing(target) / target.name)
    try:
        with Index(partial, **options) as index:
            yield index
        with store_errors.Explaining(name):
            renamed = _rename_unless_taken(partial, target)
        if not renamed:
            if not may_merge:
                raise StorageError(
                    f"Another process created {name} meanwhile, so this batch is not in it. Run it again."
                )
            with Index(name) as theirs:
                theirs.merge(partial)
    except StorageError as error:
        parts = (
            part.replace(str(partial), name) if isinstance(part, str) else part for part in as_message(error).parts
        )
        raise StorageError(Message.of_parts(parts)) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())


def _rename_unless_taken(partial: Path, target: Path) -> bool:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.rename(target)
    except OSError:
        if target.exists():
            return False
        raise
    sync(target.parent)
    return True
