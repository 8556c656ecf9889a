"""The index that remembers survivors from one run to the next."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lshindex.batches.keys import Keys, take_keys
from lshindex.batches.rows import Rows
from lshindex.duplicates.survivors import Survivors
from lshindex.errors import IndexNotFoundError, StorageError
from lshindex.guard import Guard
from lshindex.index import Index
from lshindex.settings import Settings
from lshindex.store.draft import Draft
from lshindex.store.environment import Environment
from lshindex.store.faults import Explaining
from lshindex.store.handle import path_name
from lshindex.store.snapshot import Snapshot
from lshindex.system import sync


@contextlib.contextmanager
def existing(given: Any) -> Iterator[Index | None]:
    """The index that an argument is or names, ready for writing, or None if it is yet to be created."""
    if isinstance(given, Index):
        given._handle.for_writing()
        yield given
        return
    try:
        found = Index(path_name(given), readonly=True)
    except IndexNotFoundError:
        found = None
    if found is None:
        folder = _nearest_folder(Path(os.path.realpath(path_name(given))))
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise StorageError(f"Cannot create {given}: {folder} is not a writable folder. Choose another place.")
        yield None
        return
    with found, Index(given) as index:
        yield index


@contextlib.contextmanager
def created(given: Any, settings: Settings) -> Iterator[Index]:
    """A new index, which takes its name only if the block ends well."""
    name = path_name(given)
    target = Path(os.path.realpath(name))
    if target.exists():
        # A folder that was made for the index may be a mount point, or have permissions of its own.
        with Index(name, **settings.as_dict()) as index:
            yield index
        return
    draft = _nearest_folder(target) / f".lshindex-{os.urandom(8).hex()}.partial"
    try:
        with Index(draft, **settings.as_dict()) as index:
            yield index
        if target.exists():
            raise StorageError(f"Another process created {name} meanwhile, so this batch is not in it. Run it again.")
        with Explaining(name):
            _publish(draft, target)
    except StorageError as error:
        raise StorageError(str(error).replace(str(draft), name)) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _nearest_folder(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if folder.exists())


def _publish(draft: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    draft.rename(target)
    sync(target.parent)


def hidden(draft: Draft, keys: Keys) -> Guard[None]:
    """Keep some keys out of this thread's searches."""
    return Guard(_Hidden(draft, keys))


class _Hidden:
    def __init__(self, draft: Draft, keys: Keys) -> None:
        self._draft, self._keys, self._everything = draft, keys, draft.manifest

    def acquire(self) -> None:
        self._draft.remove(self._keys)

    def release(self) -> None:
        self._draft.manifest = self._everything


def already_stored(snapshot: Snapshot, rows: Rows) -> np.ndarray:
    """Which rows are stored under their own keys, with the same contents."""
    places, fingerprints = snapshot.find(rows.keys), rows.sets.fingerprints
    same = (places >= 0) & (snapshot.fingerprints_at(places) == fingerprints)
    # An item that was given as a sketch has no fingerprint: its registers are all of its contents.
    for row in np.flatnonzero(same & (fingerprints == 0)).tolist():
        same[row] = np.array_equal(snapshot.set_at(int(places[row])).registers[0], rows.sets.registers[row])
    return same


def drop_remembered(survivors: Survivors, rows: Rows, store: Environment, draft: Draft) -> np.ndarray:
    """Drop the copies of other batches' survivors. Return which rows are stored already, under their own keys.

    The batch's own keys are hidden from the search. A set that is about to be replaced must not be named as
    kept, and one that is unchanged takes its part in the pass within the batch, as it did the first time.
    """
    stored = store.read(lambda snapshot: already_stored(snapshot, rows))
    with hidden(draft, rows.keys):
        survivors.drop_stored_copies(store, "index", stored)
    return stored


def drop_copies_of_stored_rows(
    survivors: Survivors, rows: Rows, store: Environment, draft: Draft, stored: np.ndarray
) -> None:
    """Let the batch's `stored` rows drop their copies, for a run that makes no pass within the batch."""
    visible = stored & survivors.mask
    if not visible.any():
        return
    with hidden(draft, take_keys(rows.keys, np.flatnonzero(~visible))):
        # A plan depends on the number of sets. Counting the whole batch gives every run of it the same plan.
        count = store.read(lambda snapshot: snapshot.live_rows) + int((~visible).sum())
        survivors.drop_stored_copies(store, "index", stored, count)
