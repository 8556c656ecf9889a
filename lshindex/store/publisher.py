"""Writing a draft to LMDB.

LMDB keeps a transaction's pages in memory, so a large draft is **staged**: its segments and slices are written in LMDB
transactions of their own. No reader sees them until one last commit writes the manifest.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import lmdb
import numpy as np

from lshindex.errors import LshIndexError, StorageError
from lshindex.store import encoding
from lshindex.store.builder import combine_held
from lshindex.store.encoding import (
    BULK_PREFIXES,
    FORMAT_KEY,
    MANIFEST_KEY,
    STAGED_KEY,
    TOMBSTONE_PREFIX,
    segment_key,
    slice_keys,
)
from lshindex.store.environment import Environment
from lshindex.store.manifest import Entry, Manifest, Run
from lshindex.store.merge_policy import live_fill
from lshindex.store.writer import Writer
from lshindex.threads import meanwhile

_HELD_BYTES = 32 << 20
"""The most memory that a draft's segments may take, besides the one that is being built."""
_HELD_RUNS = 32
"""Up to this many segments' tables are merged before they are written, so a large batch writes its tables once."""
_OVERLAPPED_FILL = 2 / 3
"""A segment up to this share of a full one has its tables built while it is being written.

That takes up to 1.4 times the memory, which is still less than a full segment needs. It saves most of the time for the
tables of a batch's last segment.
"""
_LARGE_WRITE = 1 << 18
"""A write of more bytes than this is worth an extra commit, which lets it reuse the pages that the last one freed."""
_SMALL_WRITE = 1 << 14
"""A write of up to this many bytes, a row or two, is also cached in memory: see `MappedFile.just_written`."""

Values = dict[bytes, np.ndarray]
"""Segments and slices, under their keys in LMDB."""


class Publisher:
    """Stages and commits the manifest of one writer."""

    def __init__(self, environment: Environment, writer: Writer, workers: int) -> None:
        self._environment, self._writer, self._workers = environment, writer, workers

    def staged_if_large(self, entry: Entry, make_run: Callable[[], Run]) -> Run:
        """Make a new segment's run with its tables, and stage the segment if it is too large to keep in memory.

        Staging starts before the tables are built, so that the disk's sync overlaps the sketching of the next rows.
        """
        if len(entry.held.data) <= _HELD_BYTES:
            return make_run()
        stage = functools.partial(self._stage, {segment_key(entry): entry.held.data})
        if live_fill(self._environment.settings, entry) <= _OVERLAPPED_FILL:
            return _without_held_segments(meanwhile(make_run, stage, self._workers))
        stage()
        return _without_held_segments(make_run())

    def limit_memory(self) -> None:
        """Stage the draft's held segments and tables, if they are over their limits."""
        runs = self._writer.manifest.runs
        holding = [run for run in runs if run.held_bytes or run.held]
        if sum([run.held_bytes for run in holding]) > _HELD_BYTES:
            self._stage(self._held_segments())
            self._writer.manifest = self._writer.manifest._replace(runs=tuple(map(_without_held_segments, runs)))
        if sum([bool(run.held) for run in holding]) >= _HELD_RUNS:
            combined, slices = self._combine_held_tables()
            self._stage(slices)
            self._writer.manifest = combined

    def commit(self, committed: Manifest, slices: Values | None = None) -> None:
        """Commit the draft, and any further `slices`. `committed` is the manifest that it replaces."""
        writer = self._writer
        if writer.manifest is not committed or writer.has_staged:
            writer.manifest, combined_slices = self._combine_held_tables()
            values = combined_slices | self._held_segments() | (slices or {})
            weights = writer.manifest.learnt.held
            more = 0 if weights is None else len(weights.data)
            self._write(values, lambda txn: self._publish(txn, committed, writer.manifest), more)
            writer.has_staged = False

    def free_staged(self) -> None:
        """Free what was staged and not committed. If that fails too, the next commit does it."""
        if self._writer.has_staged:
            with contextlib.suppress(LshIndexError):
                self._free_uncommitted()

    def _free_uncommitted(self) -> None:
        # Ctrl-C may have come just after the commit, so read the stored manifest rather than trust the writer's.
        self._environment.write(lambda txn: self._sweep(txn, encoding.decode(txn.get)))

    def _held_segments(self) -> Values:
        held = [entry for run in self._writer.manifest.runs if run.held_bytes for entry in run.members if entry.held]
        return {segment_key(entry): entry.held.data for entry in held}

    def _combine_held_tables(self) -> tuple[Manifest, Values]:
        """Merge the runs whose tables are held. Return the new manifest, and the slices that are not yet written."""
        manifest = self._writer.manifest
        last: Values = {}
        if held := [run for run in manifest.runs if run.held]:
            combined, batches = combine_held(held, self._workers)
            for batch in batches:
                last |= batch
                if _size(last) > _HELD_BYTES:
                    self._stage(last)
                    last = {}
            manifest = manifest.replacing(held, combined)
        return manifest, last

    def _stage(self, values: Values) -> None:
        if not self._writer.has_staged:
            # Free whatever a killed writer staged. Otherwise each retry of a batch would grow the file.
            self._free_uncommitted()
        self._writer.has_staged = True
        self._write(values, _mark_staged)

    def _write(self, values: Values, action: Callable[[lmdb.Transaction], Any], more: int = 0) -> None:
        """Commit some segments and slices along with an action, which may write about `more` bytes."""

        def put(txn: lmdb.Transaction) -> None:
            for key, value in values.items():
                # After a rollback to a savepoint, a value may be staged already, and its address must not change.
                txn.put(key, value.data, overwrite=False)
            action(txn)

        size = _size(values) + more
        if size > _LARGE_WRITE:
            # LMDB reuses freed pages only two commits later. This empty commit lets the write below reuse them, so the
            # file need not grow.
            self._environment.write(_change_nothing)
        self._environment.write(put, size)
        self._environment.keep_copies(values if size <= _SMALL_WRITE else {})

    def _publish(self, txn: lmdb.Transaction, before: Manifest, after: Manifest) -> None:
        """Store a manifest with its tombstones, and delete the values that only the previous manifest needed.

        The writer's lock should ensure that `before` is still the stored manifest. Checking that is a second defence.
        """
        if bytes(txn.get(MANIFEST_KEY, b"")) != encoding.encode(before):
            raise StorageError(
                f"Another writer changed {self._environment.name} after this write began. "
                "This write changed nothing: try it again."
            )
        unchanged = set(before.runs).intersection(after.runs)
        old_runs = [run for run in before.runs if run not in unchanged]
        old = {entry.id: entry for run in old_runs for entry in run.members if entry.live_rows}
        for run in after.runs:
            for entry in () if run in unchanged else run.members:
                if entry.live_rows:
                    was = old.pop(entry.id, None)
                    if entry.deleted_rows != (was.deleted_rows if was else 0):
                        txn.put(segment_key(entry, TOMBSTONE_PREFIX), encoding.encode_tombstones(entry))
        for entry in old.values():
            self._environment.delete(txn, segment_key(entry))
            txn.delete(segment_key(entry, TOMBSTONE_PREFIX))
        for key in _obsolete_slices(before, after, old_runs):
            self._environment.delete(txn, key)
        if after.source_fields != before.source_fields:
            txn.put(encoding.SOURCE_KEY, encoding.seal(after.source_fields))
        if after.field_kinds != before.field_kinds:
            txn.put(encoding.FIELDS_KEY, encoding.encode_field_kinds(after.field_kinds))
        if after.learnt != before.learnt:
            txn.put(encoding.LEARNT_KEY, encoding.encode_learnt(after.learnt))
            if after.learnt.held is not None:
                txn.put(encoding.WEIGHTS_KEY, after.learnt.held.data.data)
            elif not after.learnt.checksum:
                txn.delete(encoding.WEIGHTS_KEY)
        txn.put(MANIFEST_KEY, encoding.encode(after))
        self._sweep(txn, after)

    def _sweep(self, txn: lmdb.Transaction, live: Manifest) -> None:
        """Delete the values that this writer or a killed one staged, and that the manifest does not need."""
        if txn.delete(STAGED_KEY):
            stored = {bytes(key) for key in txn.cursor().iternext(values=False) if key[:1] in BULK_PREFIXES}
            for key in stored.difference(map(segment_key, live.entries()), slice_keys(live)):
                self._environment.delete(txn, key)


def _size(values: Values) -> int:
    return sum(map(len, values.values()))


def _change_nothing(txn: lmdb.Transaction) -> None:
    """Rewrite one value as it is, because LMDB does not count a commit that has written nothing."""
    txn.put(FORMAT_KEY, bytes(txn.get(FORMAT_KEY, b"")))


def _mark_staged(txn: lmdb.Transaction) -> None:
    txn.put(STAGED_KEY, b"")


def _without_held_segments(run: Run) -> Run:
    return run.with_members(tuple(entry._replace(held=None) for entry in run.members)) if run.held_bytes else run


def _obsolete_slices(before: Manifest, after: Manifest, changed: list[Run]) -> set[bytes]:
    """Return the slices of removed runs, of an abandoned merge, and those that a merge has replaced."""
    ids = {run.id for run in changed if run.shapes}
    if ids:
        ids -= {run.id for run in after.runs}
    if after.merge is not None and after.merge != before.merge:
        ids |= {run.id for run in after.runs[: after.merge.inputs]}
    if before.merge is not None and after.merge is None:
        ids.add(before.merge.id)
    return set(slice_keys(before, ids)).difference(slice_keys(after, ids)) if ids else set()
