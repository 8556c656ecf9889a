"""Rewriting a whole index, for a backup or a compaction."""

import contextlib
import functools
import glob
import itertools
import os
import shutil
import stat
from collections.abc import Iterator

import numpy as np

from lshindex import system
from lshindex.batches.rows import Rows
from lshindex.batches.spill import spilled
from lshindex.errors import InvalidValueError, StorageError
from lshindex.guard import Guard, finally_call, release_abandoned
from lshindex.progress import Advance
from lshindex.search.tables.layout import MAX_ROWS, Shape
from lshindex.settings import Settings
from lshindex.store import builder, database, segment
from lshindex.store.database import MappedFile
from lshindex.store.encoding import WEIGHTS_KEY, segment_key
from lshindex.store.environment import Environment
from lshindex.store.errors import Explaining
from lshindex.store.folder import WRITER, Folder, partial_name
from lshindex.store.manifest import Entry, Manifest, Run, Tables, format_for
from lshindex.store.snapshot import Snapshot
from lshindex.store.transaction import WriteLock

_HELD_BYTES = 64 << 20
"""Tables beyond this many bytes wait in a temporary file, beside the new data file, until they are merged."""


class _Rewriter:
    """Writes a snapshot's live rows to a new data file, in full segments and in as few runs as possible."""

    def __init__(self, settings: Settings, format: int, folder: Folder, workers: int, advance: Advance) -> None:
        self._settings, self._format, self._folder = settings, format, folder
        self._workers, self._advance = workers, advance
        self._runs: list[Run] = []

    def write(self, snapshot: Snapshot, put: database.Put) -> Manifest:
        if snapshot.manifest.learnt.checksum:
            put({WEIGHTS_KEY: snapshot.verified_weights().data})
        groups = segment.packed(self._settings, snapshot.live_parts())
        while self._write_run(itertools.islice(groups, MAX_ROWS // segment.MAX_ROWS), put):
            pass
        return snapshot.manifest._replace(format=self._format, runs=tuple(self._runs), merge=None)

    def _write_run(self, groups: Iterator[list[Rows]], put: database.Put) -> bool:
        """Write some segments, and then the tables that cover them. Return whether there were any."""
        members: list[tuple[Entry, tuple[Shape, ...]]] = []
        before = len(self._runs)

        def own_slices() -> Iterator[np.ndarray]:
            for group in groups:
                new = builder.build_segment(self._settings, self._format, group, self._workers)
                group.clear()
                put({segment_key(new.entry): new.entry.held.data})
                entry = new.entry._replace(held=None)
                if entry.tables == Tables.IN_RUN:
                    shapes, slices = builder.tables_for(self._settings, new, self._workers)
                    members.append((entry, shapes))
                    yield from slices
                else:
                    self._runs.append(Run(entry.id, (entry,)))
                self._advance(entry.rows)

        waiting = iter(spilled(own_slices(), _HELD_BYTES, self._folder.path))
        if members:
            run, batches = builder.combine_held(
                [builder.run_with_tables(*each, waiting) for each in members], self._workers
            )
            for batch in batches:
                put(batch)
            self._runs.insert(0, run)
        return len(self._runs) > before


def _rewrite(
    environment: Environment, folder: Folder, name: str, upgrade: bool, workers: int, advance: Advance
) -> None:
    """Write the live rows as a folder's new data file, in the index's format or, with `upgrade`, a new index's."""
    settings, original = environment.settings, environment.use(MappedFile.status)
    durable = environment.durable or folder is not environment.folder

    def write(snapshot: Snapshot) -> None:
        format = format_for(settings) if upgrade else snapshot.manifest.format
        rewriter = _Rewriter(settings, format, folder, workers, advance)
        with Explaining(name, damaged=environment.name):
            database.write_new(folder, settings, functools.partial(rewriter.write, snapshot), durable, original)

    environment.read(write)


def _require_no_transaction(environment: Environment, verb: str) -> None:
    release_abandoned()
    if environment.own_draft() is not None:
        raise InvalidValueError(f"Cannot {verb} an index inside a transaction. End the transaction first.")


def backup(environment: Environment, name: str, workers: int, advance: Advance) -> None:
    """Write a compact copy, which appears whole or not at all. It has the original's format and permissions."""
    _require_no_transaction(environment, "back up")
    target = os.path.realpath(name)
    parent = os.path.dirname(target)
    partial = os.path.join(parent, partial_name(f"backup-{os.urandom(8).hex()}"))
    with Explaining(name), finally_call(lambda: shutil.rmtree(partial, ignore_errors=True)):
        if os.path.exists(target) and (not os.path.isdir(target) or os.listdir(target)):
            raise StorageError(f"{name} exists already. Back up to a new path, or remove it first.")
        os.makedirs(parent, exist_ok=True)
        _remove_killed_backups(parent)
        os.mkdir(partial, stat.S_IRWXU)
        folder = Folder(partial)
        with finally_call(folder.close), finally_call((lock := folder.writer_lock()).release):
            with contextlib.suppress(OSError):  # where there are no locks, no other backup can take this one either
                lock.take(exclusive=False)
            _rewrite(environment, folder, name, False, workers, advance)
            system.copy_access(environment.use(MappedFile.status), folder.file(WRITER))
            folder.install_new(durable=True)
            original = environment.folder.status()
            system.copy_access(original, partial, also_allow=stat.S_IRWXU)  # macOS renames only a writable folder
            os.replace(partial, target)
        system.copy_access(original, target)
        system.sync(parent)


def _remove_killed_backups(parent: str) -> None:
    """Delete the partial backups in a folder whose processes have died, as far as this user may.

    A running backup holds its writer's lock from before it writes any data until its folder has been renamed.
    """
    for name in glob.glob(partial_name("backup-*"), root_dir=parent):
        with (
            contextlib.suppress(OSError),
            contextlib.closing(Folder(os.path.join(parent, name))) as folder,
            finally_call((lock := folder.writer_lock(create=False)).release),
        ):
            if lock.take(exclusive=True, wait=False) and os.listdir(folder.path) != [WRITER]:
                shutil.rmtree(folder.path)


def compact(environment: Environment, workers: int, advance: Advance) -> None:
    """Replace the data file with a compact copy in the newest format."""
    _require_no_transaction(environment, "compact")
    folder, name = environment.folder, environment.name
    with Guard(WriteLock(environment)), Explaining(name), finally_call(folder.discard_new):
        if not environment.exclude_other_processes():
            raise StorageError(
                f"Cannot compact {name} while another process has it open. Close it there first, "
                "or use backup, which writes a compact copy of a live index."
            )
        if environment.use(lambda file: bool(file.pins)):
            raise StorageError(
                f"Cannot compact {name} while a snapshot of it is open. End the snapshot first, or use backup, "
                "which writes a compact copy of a live index."
            )
        try:
            _rewrite(environment, folder, name, True, workers, advance)
        except StorageError:
            environment.require_in_place()  # if the folder has moved, report that instead
            raise
        environment.replace_data_file()
        environment.require_in_place()  # this maps the new file, before any other process can change it
