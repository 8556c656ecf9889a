"""Rewriting an index whole, for a backup or a compaction."""

import contextlib
import os
import shutil
import tempfile

from lshindex.disk import sync
from lshindex.errors import InvalidValueError, StorageError
from lshindex.progress import Advance
from lshindex.store import files, segment
from lshindex.store.environment import Environment
from lshindex.store.manifest import Entry
from lshindex.store.snapshot import Snapshot


def _rewrite(environment: Environment, folder: str, name: str, workers: int, advance: Advance) -> None:
    """Write one snapshot's live rows, in full segments, as the new data file of a folder."""
    settings = environment.settings

    def build(group: list) -> Entry:
        entry = segment.build(settings, group, workers)[0]
        advance(entry.rows)
        return entry

    def write(snapshot: Snapshot) -> None:
        entries = map(build, segment.packed(settings, snapshot.live_parts()))
        with files.explaining(name, damaged=environment.name):
            files.write_new(folder, settings, entries, environment.durable or folder != environment.folder)

    environment.read(write)


def _outside_transactions(environment: Environment, verb: str) -> None:
    if environment.writing.draft is not None:
        raise InvalidValueError(f"Cannot {verb} an index inside a transaction. End the transaction first.")


def backup(environment: Environment, name: str, workers: int, advance: Advance) -> None:
    """The copy appears whole or not at all."""
    _outside_transactions(environment, "back up")
    target = os.path.realpath(name)
    with files.explaining(name):
        if os.path.exists(target) and (not os.path.isdir(target) or os.listdir(target)):
            raise StorageError(f"{name} exists already. Back up to a new path, or remove it first.")
        os.makedirs(os.path.dirname(target), exist_ok=True)
        outer = tempfile.mkdtemp(".partial", f".{os.path.basename(target)}.", os.path.dirname(target))
        try:
            folder = os.path.join(outer, "index")  # with the usual permissions, which mkdtemp's lacks
            os.mkdir(folder)
            _rewrite(environment, folder, name, workers, advance)
            files.writer_lock(folder).release()
            files.install_new(folder, durable=True)
            os.replace(folder, target)
            sync(os.path.dirname(target))
        finally:
            shutil.rmtree(outer, ignore_errors=True)


def compact(environment: Environment, workers: int, advance: Advance) -> None:
    _outside_transactions(environment, "compact")
    folder, name = environment.folder, environment.name
    with environment.writer(), environment.alone() as alone, files.explaining(name):
        if not alone:
            raise StorageError(
                f"Cannot compact {name} while another process has it open. Close it there first, "
                "or use backup, which writes a compact copy of a live index."
            )
        try:
            _rewrite(environment, folder, name, workers, advance)
            old = os.stat(os.path.join(folder, files.DATA))
            os.chmod(os.path.join(folder, files.NEW), old.st_mode)
            with contextlib.suppress(PermissionError):
                os.chown(os.path.join(folder, files.NEW), old.st_uid, old.st_gid)
            with environment.gate.exclusive():
                environment.close_map()
                files.install_new(folder, environment.durable)
        finally:
            files.discard_new(folder)
