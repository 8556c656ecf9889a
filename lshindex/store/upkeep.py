"""Merging runs and emptying decayed segments, a little after each write, so that no write takes long.

Each step is a commit of its own, which changes no answer. So the next step can reuse the space that it frees, and a
step that fails or is interrupted loses nothing.
"""

import logging

import numpy as np

from lshindex.batches.rows import Rows
from lshindex.errors import LshIndexError
from lshindex.search.tables.builder import TableMerge
from lshindex.search.tables.layout import EVERY_HASH
from lshindex.store import builder, merge_policy, segment
from lshindex.store.draft import Draft
from lshindex.store.environment import Environment
from lshindex.store.manifest import Entry, Manifest, Merge, Run
from lshindex.store.publisher import Values
from lshindex.store.snapshot import Snapshot, StoredTable

_PACE = 16
"""How many table entries are merged for each one that a write changed.

An entry is merged once in each tier, and the largest index has six tiers. So a merge ends long before the next one of
its size is due.
"""
_STEPS_A_MERGE = 16
"""A large merge takes at least this many steps, since a step needs disk space for both its old and its new slices."""
_SLICES_A_STEP = 8
"""The most slices that one step writes: about 20 MB."""

_log = logging.getLogger("lshindex")


def keep_up(environment: Environment, draft: Draft, changed_entries: int, workers: int) -> None:
    """Take merge steps in proportion to the size of the last write, and at least one if a merge is due.

    Call this under the writer's lock, after the draft is committed. The allowance and each step's work are counted in
    table entries.
    """
    allowance = _PACE * changed_entries
    try:
        while allowance > 0 and _is_due(draft.manifest):
            allowance -= _step(environment, draft, allowance, workers)
    except LshIndexError as error:
        # The caller's write is committed, so it must not raise an error. The next write retries the merge.
        _log.warning("The write is stored, but the index could not be tidied afterwards. %s", error)


def _is_due(manifest: Manifest) -> bool:
    return bool(manifest.merge or merge_policy.decayed_member(manifest) or merge_policy.runs_to_merge(manifest))


def _step(environment: Environment, draft: Draft, allowance: int, workers: int) -> int:
    """Take one step, and return its work."""
    committed = draft.manifest = environment.last_commit()
    slices: Values = {}
    if (decayed := merge_policy.decayed_member(committed)) is not None:
        work = _move_rows(environment, draft, decayed, allowance)
    else:
        manifest = committed if committed.merge else _begin_merge(committed, merge_policy.runs_to_merge(committed))
        assert manifest.merge is not None
        merge, entries = manifest.merge, sum(run.table_entries for run in manifest.runs[: manifest.merge.inputs])
        entries_a_slice = entries // merge.slices + 1
        count = max(1, min(allowance // entries_a_slice, merge.slices // _STEPS_A_MERGE, _SLICES_A_STEP))
        slices = environment.read(lambda snapshot: _next_slices(snapshot, merge, count, workers), manifest)
        draft.manifest = _advanced(manifest, merge._replace(done=merge.done + len(slices)))
        work = len(slices) * entries_a_slice
    draft.publisher.commit(committed, slices)
    return work


def _move_rows(environment: Environment, draft: Draft, decayed: Entry, allowance: int) -> int:
    """Add some of a segment's live rows again, which deletes them from that segment. Return the work."""
    entries_a_row = decayed.table_entries // decayed.rows
    # Move at least half a small segment. A single add's allowance is too small to be worth a commit.
    least = decayed.live_rows * segment.SMALL / 2 / merge_policy.live_fill(environment.settings, decayed)
    rows = np.flatnonzero(~decayed.deleted_mask())[: max(1, int(least), allowance // entries_a_row)]

    def copy(snapshot: Snapshot) -> list[Rows]:
        return list(next(stored for _, stored in snapshot.parts if stored.id == decayed.id).parts(rows))

    draft.add_segment(environment.read(copy, draft.manifest))
    draft.merge_small_segments()
    return len(rows) * entries_a_row


def _begin_merge(manifest: Manifest, inputs: list[Run]) -> Manifest:
    """Start a merge. Its inputs move to the front, so that their rows' places equal their numbers in the new run."""
    gone = tuple(entry.id for run in inputs for entry in run.members if not entry.live_rows)
    merge = Merge(builder.new_id(), len(inputs), builder.merged_shapes(inputs), gone)
    return manifest._replace(runs=(*inputs, *(run for run in manifest.runs if run not in inputs)), merge=merge)


def _next_slices(snapshot: Snapshot, merge: Merge, count: int, workers: int) -> Values:
    """Build up to `count` slices, all of one table. Their inputs are verified first, so that damage is never copied."""
    kind = next(kind for kind, shape in enumerate(merge.shapes) if merge.slices_done(kind) < shape.slices)
    shape, inputs = merge.shapes[kind], snapshot.runs[: merge.inputs]
    numbers = range(merge.slices_done(kind), min(merge.slices_done(kind) + count, shape.slices))
    width = EVERY_HASH >> shape.slice_bits
    for table in (each.tables[kind] for each in inputs):
        assert isinstance(table, StoredTable)
        table.verify(table.shape.slices_over(numbers.start * width, numbers.stop * width))
    new_rows = builder.new_rows([each.run for each in inputs], merge.dropped)
    recipe = TableMerge(snapshot.tables[kind, : merge.inputs], shape, new_rows)
    return builder.merged_slices(merge.id, kind, recipe, numbers, workers)


def _advanced(manifest: Manifest, merge: Merge) -> Manifest:
    """Return the manifest with the merge's progress, or with its new run if the merge has ended."""
    if merge.done < merge.slices:
        return manifest._replace(merge=merge)
    merged = Run(merge.id, merge.members(manifest.runs), merge.shapes)
    return manifest._replace(runs=(merged, *manifest.runs[merge.inputs :]), merge=None)
