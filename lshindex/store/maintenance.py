"""Rewriting an index whole, for a backup or a compaction."""

import os
import shutil
import stat

from lshindex import system
from lshindex.errors import InvalidValueError, StorageError
from lshindex.guard import Guard, finally_call, release_abandoned
from lshindex.progress import Advance
from lshindex.store import files, segment
from lshindex.store.environment import Environment
from lshindex.store.faults import Explaining
from lshindex.store.folder import WRITER, Folder
from lshindex.store.manifest import Entry
from lshindex.store.mapped import MappedFile
from lshindex.store.snapshot import Snapshot
from lshindex.store.write_lock import WriteLock


def _rewrite(environment: Environment, folder: Folder, name: str, workers: int, advance: Advance) -> None:
    """Write one snapshot's live rows, in full segments, as the new data file of a folder."""
    settings, original = environment.settings, environment.use(MappedFile.status)
    durable = environment.durable or folder is not environment.folder

    def build(group: list) -> Entry:
        entry = segment.build(settings, group, workers)[0]
        advance(entry.rows)
        return entry

    def write(snapshot: Snapshot) -> None:
        entries = map(build, segment.packed(settings, snapshot.live_parts()))
        with Explaining(name, damaged=environment.name):
            files.write_new(folder, settings, entries, durable, like=original)

    environment.read(write)


def _require_no_transaction(environment: Environment, verb: str) -> None:
    release_abandoned()
    if environment.own_draft() is not None:
        raise InvalidValueError(f"Cannot {verb} an index inside a transaction. End the transaction first.")


def backup(environment: Environment, name: str, workers: int, advance: Advance) -> None:
    """The copy appears whole or not at all, and is open to the same users as the original."""
    _require_no_transaction(environment, "back up")
    target = os.path.realpath(name)
    parent = os.path.dirname(target)
    partial = os.path.join(parent, f".lshindex-{os.urandom(8).hex()}.partial")
    with Explaining(name), finally_call(lambda: shutil.rmtree(partial, ignore_errors=True)):
        if os.path.exists(target) and (not os.path.isdir(target) or os.listdir(target)):
            raise StorageError(f"{name} exists already. Back up to a new path, or remove it first.")
        os.makedirs(parent, exist_ok=True)
        os.mkdir(partial, stat.S_IRWXU)
        folder = Folder(partial)
        with finally_call(folder.close):
            _rewrite(environment, folder, name, workers, advance)
            folder.writer_lock().release()
            system.copy_access(environment.use(MappedFile.status), folder.file(WRITER))
            folder.install_new(durable=True)
        original = environment.folder.status()
        system.copy_access(original, partial, also_allow=stat.S_IRWXU)  # macOS renames only a writable folder
        os.replace(partial, target)
        system.copy_access(original, target)
        system.sync(parent)


def compact(environment: Environment, workers: int, advance: Advance) -> None:
    _require_no_transaction(environment, "compact")
    folder, name = environment.folder, environment.name
    with Guard(WriteLock(environment)), Explaining(name), finally_call(folder.discard_new):
        if not environment.exclude_other_processes():
            raise StorageError(
                f"Cannot compact {name} while another process has it open. Close it there first, "
                "or use backup, which writes a compact copy of a live index."
            )
        try:
            _rewrite(environment, folder, name, workers, advance)
        except StorageError:
            environment.require_in_place()  # which is the better explanation, if it fails
            raise
        environment.replace_data_file()
        environment.require_in_place()  # this maps the new file, before any other process can change it
