"""A **draft** is an open transaction's view of the index: a manifest with changes that are not yet committed."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, repeated_rows, take_keys
from lshindex.batches.rows import Rows
from lshindex.batches.spill import spilled
from lshindex.ingest.weight_table import WeightTable
from lshindex.results import Key
from lshindex.store import builder, segment
from lshindex.store.columns import admit_fields
from lshindex.store.environment import Environment
from lshindex.store.errors import Explaining
from lshindex.store.manifest import Learnt, Manifest, Run, Tables
from lshindex.store.merge_policy import live_fill, segments_to_merge
from lshindex.store.publisher import Publisher
from lshindex.store.snapshot import Snapshot
from lshindex.store.writer import Writer
from lshindex.threads import all_at_once

Item = TypeVar("Item")

Repeat = Callable[[Key, int, int], Exception]
"""Builds the error for a key that occurs at two positions of one input."""


class _Input:
    """Tracks the rows of one call of `Draft.add`, to detect a key that occurs twice among them."""

    def __init__(self, repeat: Repeat) -> None:
        self._repeat, self._count = repeat, 0
        self._starts: dict[int, int] = {}
        """For each segment id of this input, the position in the input of the segment's first row."""

    def admit(self, snapshot: Snapshot, new: builder.Built, repeats: list[tuple[int, int]], places: np.ndarray) -> None:
        """Record a new segment, or raise an error if one of its keys has occurred before in this input.

        `repeats` are the pairs of equal keys within the segment. `places` has each key's stored row, or -1.
        """
        found = [(later, self._count + earlier) for earlier, later in repeats[:1]]
        for position, chosen, rows in snapshot.by_segment(places):
            if (first := self._starts.get(snapshot.parts[position][0].id)) is not None:
                found.append((int(chosen[0]), first + int(rows[0])))
        if found:
            row, earlier = min(found)
            raise self._repeat(decode_keys(take_keys(new.keys, np.array([row])))[0], earlier, self._count + row)
        self._starts[new.entry.id] = self._count
        self._count += new.entry.rows


class Draft:
    """Adds, deletes and merges rows in an open transaction, by replacing its writer's manifest."""

    def __init__(self, environment: Environment, writer: Writer, workers: int) -> None:
        self._environment, self._settings = environment, environment.settings
        self._writer, self._workers = writer, workers
        self.publisher = Publisher(environment, writer, workers)

    @property
    def manifest(self) -> Manifest:
        return self._writer.manifest

    @manifest.setter
    def manifest(self, changed: Manifest) -> None:
        self._writer.manifest = changed

    def let_caller_write(self, allowed: bool = True) -> None:
        """Record whether user code runs next. If so, any writes that it makes join this transaction."""
        self._writer.levels[-1].joinable = allowed

    def pull(self, items: Iterable[Item]) -> Iterator[Item]:
        """Iterate over a user's generator, and let it write to the index while it produces each item."""
        self.let_caller_write()
        for item in items:
            self.let_caller_write(False)
            yield item
            self.let_caller_write()
        self.let_caller_write(False)

    def add(self, batches: Iterable[Rows], repeat: Repeat | None = None, *, are_weighed: bool = False) -> int:
        """Add rows, and return their number. If a key occurs twice the later row wins, unless `repeat` is given.

        With `idf` the rows first get the index's weights, unless they `are_weighed` by those already.
        """
        source, groups = None if repeat is None else _Input(repeat), segment.packed(self._settings, self.pull(batches))
        return sum(self.add_group(group, source, are_weighed) for group in groups)

    def add_group(self, parts: list[Rows], source: _Input | None = None, are_weighed: bool = False) -> int:
        """Do as `add` does, for rows that fit in one segment. `parts` is emptied, to save memory."""
        if self._settings.idf:
            if not are_weighed:
                parts[:] = self._environment.read(lambda snapshot: self._weighed(snapshot, parts), self.manifest)
            self.set_changes(self.manifest.learnt.changes + sum(part.length for part in parts))
        return self.add_segment(parts, source)

    def _weighed(self, snapshot: Snapshot, parts: list[Rows]) -> list[Rows]:
        return all_at_once(lambda part: part._replace(sets=snapshot.weighed(part.sets)), parts, self._workers)

    def restart(self, weights: WeightTable) -> None:
        """Delete every row of an index with `idf`, and give it other weights."""
        learnt = Learnt(weights.checksum, 0, weights) if weights.records else Learnt()
        self.manifest = self.manifest._replace(runs=(), merge=None, learnt=learnt)

    def set_changes(self, records: int) -> None:
        """Record how many records have changed since the weights were learnt."""
        self.manifest = self.manifest._replace(learnt=self.manifest.learnt._replace(changes=records))

    def add_segment(self, parts: list[Rows], source: _Input | None = None) -> int:
        """Store rows as they are, in one segment, and return their number. `parts` is emptied, to save memory."""
        if any(part.fields for part in parts):
            known = admit_fields(self.manifest, parts, self._environment.name)
            if known != self.manifest.field_kinds:
                self.manifest = self.manifest._replace(field_kinds=known)
        new = builder.build_segment(self._settings, self.manifest.format, parts, self._workers)
        parts.clear()
        repeats = repeated_rows(new.keys, new.key_hashes) if new.entry.rows > 1 else []

        def without_replaced(snapshot: Snapshot) -> Manifest:
            places = snapshot.find(new.keys, new.key_hashes)
            if source is not None:
                source.admit(snapshot, new, repeats, places)
            return snapshot.without(places) if _any_found(places) else self.manifest

        manifest, run = self._environment.read(without_replaced, self.manifest), self._run_of(new)
        if repeats:
            run = run.with_members((run.members[0].without([earlier for earlier, _ in repeats]),))
        self.manifest = manifest.with_runs((*manifest.runs, run))
        self._writer.changed_entries += run.table_entries
        self.publisher.limit_memory()
        return run.rows

    def _run_of(self, new: builder.Built) -> Run:
        if new.entry.tables != Tables.IN_RUN:
            return Run(new.entry.id, (new.entry,))
        return self.publisher.staged_if_large(new.entry, lambda: self._with_tables(new))

    def _with_tables(self, new: builder.Built) -> Run:
        shapes, slices = builder.tables_for(self._settings, new, self._workers)
        if any(run.held for run in self.manifest.runs):  # only the first segment's tables stay in memory
            with Explaining(self._environment.name):
                slices = iter(spilled(slices, 0, self._environment.folder.path))
        return builder.run_with_tables(new.entry, shapes, slices)

    def remove(self, keys: Keys) -> int:
        """Delete the rows that have these keys, and return how many there were."""
        return self.remove_found(lambda snapshot: snapshot.find(keys))

    def remove_found(self, find: Callable[[Snapshot], np.ndarray]) -> int:
        """Delete the rows at the places that `find` returns, and return their number. A place of -1 is skipped."""

        def without(snapshot: Snapshot) -> int:
            places = find(snapshot)
            if not _any_found(places):
                return 0
            self.manifest = snapshot.without(places)
            removed = snapshot.live_rows - sum(run.live_rows for run in self.manifest.runs)
            entries = sum(run.table_entries for run in snapshot.manifest.runs)
            self._writer.changed_entries += removed * entries // snapshot.rows
            if self._settings.idf:
                self.set_changes(self.manifest.learnt.changes + removed)
            return removed

        return self._environment.read(without, self.manifest)

    def merge_small_segments(self) -> None:
        """Rewrite the small segments that the merge policy chooses, until it chooses none."""
        rewritten = 0.0
        while chosen := segments_to_merge(self._settings, self.manifest, rewritten):
            # Segments that are still in memory need no snapshot. Leaving them out often makes the manifest equal to
            # the last commit's, whose snapshot is cached.
            written = self.manifest.with_runs(tuple(run for run in self.manifest.runs if not run.held_bytes))
            merged = self._environment.read(lambda snapshot: self._merged(snapshot, chosen), written)
            self.manifest = self.manifest.replacing(chosen, self._run_of(merged))
            rewritten += live_fill(self._settings, merged.entry)
            del merged
            self.publisher.limit_memory()

    def _merged(self, snapshot: Snapshot, chosen: list[Run]) -> builder.Built:
        written = {entry.id: stored for entry, stored in snapshot.parts}
        entries = [run.members[0] for run in chosen]
        parts = [rows for entry in entries for rows in (entry.held or written[entry.id]).live_views(entry)]
        return builder.build_segment(self._settings, self.manifest.format, parts, self._workers)


def _any_found(places: np.ndarray) -> bool:
    return bool(places[0] >= 0 if len(places) == 1 else (places >= 0).any())  # `any` is slow for one key
