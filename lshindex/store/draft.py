"""Transactions of any size.

LMDB holds a transaction's pages in memory, so ours is a draft of the manifest instead. Its segments are held,
or staged in LMDB transactions of their own where nothing refers to them; one last commit writes the manifest.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, repeated_rows, take_keys
from lshindex.batches.rows import Rows
from lshindex.errors import LshIndexError
from lshindex.results import Key
from lshindex.store import manifest, segment
from lshindex.store.environment import Environment
from lshindex.store.manifest import DEAD_PREFIX, MANIFEST_KEY, SEGMENT_PREFIX, STAGED_KEY, Entry, Manifest
from lshindex.store.merging import live_fill, next_merge
from lshindex.store.snapshot import Snapshot, by_segment
from lshindex.store.writer import Writer

Item = TypeVar("Item")

_HELD_BYTES = 32 << 20
_LARGE_WRITE = 1 << 18

Repeat = Callable[[Key, int, int], Exception]
"""Makes the error for a key that is at two positions of one input."""


class Draft:
    """The changes that a transaction can make to its writer's manifest."""

    def __init__(self, environment: Environment, writer: Writer, workers: int) -> None:
        self._environment, self._settings = environment, environment.settings
        self._writer, self._workers = writer, workers

    @property
    def manifest(self) -> Manifest:
        return self._writer.manifest

    @manifest.setter
    def manifest(self, changed: Manifest) -> None:
        self._writer.manifest = changed

    def let_caller_write(self, allowed: bool = True) -> None:
        """Say whether the caller's own code runs next. Its writes then become a part of this transaction."""
        self._writer.levels[-1].joinable = allowed

    def pull(self, items: Iterable[Item]) -> Iterator[Item]:
        """Iterate over what a caller's generator makes, which may itself write to the index."""
        self.let_caller_write()
        for item in items:
            self.let_caller_write(False)
            yield item
            self.let_caller_write()
        self.let_caller_write(False)

    def add(self, batches: Iterable[Rows], repeat: Repeat | None = None) -> int:
        """Add rows, and count them. Of two with one key the later wins, unless `repeat` makes that an error."""
        count = 0
        positions: dict[int, int] = {}
        for group in segment.packed(self._settings, self.pull(batches)):
            entry, keys, hashes = segment.build(self._settings, group, self._workers)
            group.clear()
            repeats = repeated_rows(keys, hashes) if entry.rows > 1 else []
            places = self._find(keys, hashes)
            if repeat is not None:
                self._refuse_repeats(repeat, keys, count, repeats, places, positions)
            self._remove_places(places)
            self.manifest += (entry.without([earlier for earlier, _ in repeats]) if repeats else entry,)
            positions[entry.id] = count
            count += entry.rows
            del entry, keys
            self._stage()
        return count

    def _refuse_repeats(
        self,
        repeat: Repeat,
        keys: Keys,
        start: int,
        repeats: list[tuple[int, int]],
        places: np.ndarray,
        positions: dict[int, int],
    ) -> None:
        found = [(later, start + earlier) for earlier, later in repeats[:1]]
        for position, chosen, rows in by_segment(places):
            if (first := positions.get(self.manifest[position].id)) is not None:
                found.append((int(chosen[0]), first + int(rows[0])))
        if found:
            row, earlier = min(found)
            raise repeat(decode_keys(take_keys(keys, np.array([row])))[0], earlier, start + row)

    def _find(self, keys: Keys, hashes: np.ndarray | None = None) -> np.ndarray:
        return self._environment.read(lambda snapshot: snapshot.find(keys, hashes), self.manifest)

    def remove(self, keys: Keys) -> int:
        """Remove the keys that are there, and count them."""
        return self._remove_places(self._find(keys))

    def _remove_places(self, places: np.ndarray) -> int:
        if not len(places) or places.max() < 0:
            return 0
        entries, removed = list(self.manifest), 0
        for position, _, rows in by_segment(places):
            entries[position] = entries[position].without(rows)
            removed += entries[position].dead_rows - self.manifest[position].dead_rows
        self.manifest = tuple(entry for entry in entries if entry.live_rows)
        return removed

    def merge_segments(self) -> None:
        rewritten = 0.0
        while chosen := {entry.id for entry in next_merge(self._settings, self.manifest, rewritten)}:
            merged = self._environment.read(lambda snapshot: self._merged(snapshot, chosen), self.manifest)
            self.manifest = (*(entry for entry in self.manifest if entry.id not in chosen), merged)
            rewritten += live_fill(self._settings, merged)
            del merged
            self._stage()

    def _merged(self, snapshot: Snapshot, chosen: set[int]) -> Entry:
        parts = [rows for entry, part in snapshot.parts if entry.id in chosen for rows in part.live_views(entry)]
        return segment.build(self._settings, parts, self._workers)[0]

    def _held_bytes(self) -> int:
        return sum(len(entry.held.data) for entry in self.manifest if entry.held is not None)

    def _stage(self) -> None:
        if self._held_bytes() > _HELD_BYTES:
            self._writer.has_staged = True
            self._write(lambda txn: txn.put(STAGED_KEY, b""))
            self.manifest = tuple(entry._replace(held=None) for entry in self.manifest)

    def _write(self, action: Callable[[Any], Any]) -> None:
        """Commit the held segments along with an action."""

        def put(txn: Any) -> None:
            for entry in self.manifest:
                if entry.held is not None:
                    # After a return to a savepoint it may be staged already, and it must not move.
                    txn.put(entry.key(), entry.held.data, overwrite=False)
            action(txn)

        size = self._held_bytes()
        if size > _LARGE_WRITE:
            # LMDB reuses what a commit frees only from the second commit after it.
            self._environment.write(lambda txn: txn.put(STAGED_KEY, b""))
        self._environment.write(put, size)

    def commit(self, committed: Manifest) -> None:
        """Make the draft the index's state, in place of the manifest that was `committed` last."""
        if self.manifest is not committed or self._writer.has_staged:
            self._write(lambda txn: self._publish(txn, committed))
            self._writer.has_staged = False

    def _publish(self, txn: Any, committed: Manifest) -> None:
        before = {entry.id: entry for entry in committed}
        for entry in self.manifest:
            old = before.pop(entry.id, None)
            if entry.dead_rows != (old.dead_rows if old else 0):
                txn.put(entry.key(DEAD_PREFIX), manifest.encode_dead(entry))
        for entry in before.values():
            txn.delete(entry.key())
            txn.delete(entry.key(DEAD_PREFIX))
        txn.put(MANIFEST_KEY, manifest.encode(self.manifest))
        _sweep(txn, self.manifest)

    def free_staged(self) -> None:
        """Free what was staged and not committed. If that fails too, the next commit does it."""
        if self._writer.has_staged:
            with contextlib.suppress(LshIndexError):
                # An interrupt may have come just after the commit, so only LMDB knows the manifest.
                self._environment.write(lambda txn: _sweep(txn, manifest.decode(txn.get)))


def _sweep(txn: Any, live: Manifest) -> None:
    """Delete the segments that were staged, by this writer or a dead one, and that nothing refers to."""
    if txn.delete(STAGED_KEY):
        stored = {bytes(key) for key in txn.cursor().iternext(values=False) if key[:1] == SEGMENT_PREFIX}
        for key in stored - {entry.key() for entry in live}:
            txn.delete(key)
