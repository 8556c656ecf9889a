"""Deduplication on a Dask cluster, with the same result as on one machine. The client holds no sketches.

1. Each worker sketches a shard. The client gathers the keys, and from then on identifies a row by its position.
2. Each worker drops the rows of its shard that match a protected set (one from `against`).
3. Rows that share a bucket in some band are connected. Only rows in one connected component can affect each other.
   With `same`, a bucket holds rows of one group id. If the bands could miss matches, each group is one component.
4. Large components are pruned: they are rebuilt, connecting only rows whose sketches are close enough to match.
5. Whole components are packed into **work groups**. One task deduplicates each, as one machine would.

`tasks.py` has the functions that workers run, and `buckets.py` explains steps 3 and 4.
"""

import contextlib
import functools
import logging
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from lshindex.batches.keys import Keys, encode_integers, hash_keys
from lshindex.batches.spill import Corpus, key_columns
from lshindex.batches.values import NO_FIELDS, join_fields
from lshindex.compiled.types import record_in
from lshindex.distributed.cluster import TASK_BYTES, Cluster, Task, shuffle
from lshindex.distributed.shards import Shards, owned_fields
from lshindex.errors import InvalidValueError
from lshindex.index.same_fields import note_lookalikes, note_unknown
from lshindex.index.scans import copy_rows
from lshindex.index.sources import refuse_repeats
from lshindex.jobs.dedup import buckets, tasks
from lshindex.jobs.dedup.job import Job, Outcome
from lshindex.jobs.dedup.result import DedupResult
from lshindex.results import Duplicate
from lshindex.search import resolution
from lshindex.search.join.pairs import keys_of
from lshindex.search.plan import BANDS, collision_depth, covers_every_size, make_plan
from lshindex.store.environment import Environment

_TASKS_WORTH_PRUNING = 2
"""A component is pruned if it would fill more tasks than this. A smaller one is no larger than a shard."""

_BANDS_AT_ONCE = 8
"""Bands per shuffle in pruning. A row's outlines (`buckets.py`) then take at most twice its registers' bytes."""

ATTEMPTS = 3
"""The most attempts at a job. It restarts when a dead worker's partition is recomputed in a different row order."""

MANY_FOR_ONE_WORKER = 100_000
"""The caller is warned if a single worker must match more records than this."""

_log = logging.getLogger("lshindex")


class OnCluster:
    """One attempt at the passes of a job on a cluster. It is the counterpart of `local.Passes`."""

    def __init__(self, cluster: Cluster, job: Job, shards: Shards, sketches: list[Task]) -> None:
        self._cluster, self._job, self._shards, self._sketches = cluster, job, shards, sketches
        self._digests: list[int] = []
        self._found: list[Duplicate] = []
        self._unresolved, self._sizes_are_known = False, True
        self._empty = self._bytes = 0
        self._group_ids: np.ndarray | None = None
        self._priorities: np.ndarray | None = None

    def make_passes(self) -> Outcome:
        job = self._job
        with self._shards.watched(job.settings.shingles):
            keys = self._gather_keys()
        self._mask = np.ones(len(keys.starts) - 1, bool)
        self._gather_deciding_values()
        protected_drops = []
        for protected in job.against:
            before = self._mask.copy()
            with protected.opened() as store:
                self._drop_protected_copies(store)
            protected_drops.append(np.flatnonzero(before & ~self._mask))
        if job.options.within and len(self._mask):
            self._match_groups(*self._group())
        if self._unresolved:
            resolution.warn_unresolved()
        # The workers have named the rows of the corpus by position. Replace the positions with the keys.
        found = sorted(self._found, key=operator.itemgetter(0))
        dropped = keys_of(keys, np.array([each.key for each in found], np.int64))
        kept = iter(keys_of(keys, np.array([each.kept for each in found if each.source == "input"], np.int64)))
        duplicates = [
            each._replace(key=key, kept=next(kept) if each.source == "input" else each.kept)
            for key, each in zip(dropped, found, strict=True)
        ]
        return Outcome(DedupResult(keys, self._mask, duplicates, self._empty, protected_drops))

    def _results(self, title: str, work: list[Task]) -> Iterator[Any]:
        return self._cluster.results(work, self._job.display, title)

    def _each_shard(
        self, function: Callable[..., object], sliced: Sequence[np.ndarray | None], *arguments: Any
    ) -> list[Task]:
        """Return a task for each shard. `function` gets the shard, its `ShardStart`, and its part of `sliced`."""
        import dask

        starts = self._shards.starts
        return [
            dask.delayed(function)(
                shard,
                tasks.ShardStart(start, digest),
                *(None if array is None else array[start:stop] for array in sliced),
                *arguments,
            )
            for shard, digest, start, stop in zip(self._sketches, self._digests, starts[:-1], starts[1:], strict=True)
        ]

    def _gather_keys(self) -> Keys:
        import dask

        shards, hashes = self._shards, [np.zeros(0, np.uint64)]
        with contextlib.closing(key_columns()) as spill:
            for summary in self._results("Sketching", list(map(dask.delayed(tasks.summary), self._sketches))):
                shards.count(len(summary.keys.starts) - 1, summary.reading)
                positions = np.arange(*shards.starts[-2:])
                keys = encode_integers(positions) if shards.numbered else Keys(*map(np.array, summary.keys))
                spill.append(*keys)
                self._digests.append(summary.digest)
                hashes.append(hash_keys(keys))
                self._empty, self._bytes = self._empty + summary.empty_sets, self._bytes + summary.nbytes
                self._sizes_are_known &= summary.sizes_are_known
            keys = Keys(*spill.finish())
        refuse_repeats(shards.locate, keys, hashes)
        return keys

    def _gather_deciding_values(self) -> None:
        """Gather the rows' group ids and priorities.

        The client computes the priorities, since whether a field can be sorted depends on all of its values.
        """
        same, keep, fields = self._job.options.same, self._job.keep, NO_FIELDS
        if (same or keep.field) and len(self._mask):
            work = self._each_shard(tasks.deciding_values, [], same, keep.field)
            group_ids, texts, parts = zip(*self._cluster.results(work), strict=True)
            note_lookalikes([*texts, *self._job.stored_texts()])
            self._group_ids = np.concatenate(group_ids) if same else None
            fields = join_fields(parts, np.diff(self._shards.starts).tolist())
        self._priorities = keep.priorities(len(self._mask), owned_fields(fields), self._shards.locate)
        note_unknown(self._group_ids, same)

    def _apply(self, title: str, work: list[Task]) -> None:
        """Run some tasks, and record the drops that they return."""
        for duplicates, unresolved in self._results(title, work):
            self._mask[[each.key for each in duplicates]] = False
            self._found += duplicates
            self._unresolved |= unresolved

    def _drop_protected_copies(self, store: Environment) -> None:
        """Send the protected sets to every worker, and drop the rows that match one."""
        import dask

        same = self._job.options.same
        with contextlib.closing(Corpus(store.settings.registers)) as corpus:
            copy_rows(store, corpus, store.settings.exact, same)
            protected = dask.delayed(corpus.finish(), traverse=False)
        self._apply(
            "Searching",
            self._each_shard(
                tasks.drop_protected_copies, [self._mask.copy()], protected, store.settings, self._job.question, same
            ),
        )

    def _group(self) -> tuple[np.ndarray, int]:
        """Return each row's work group, or -1 if the row is connected to no other, and the number of work groups."""
        count = len(self._mask)
        planned = make_plan(self._job.settings, self._job.question, count)
        plan = record_in(planned)
        if not covers_every_size(plan):  # always true of a complete plan, which uses no bands
            parents = None if self._group_ids is None else buckets.parents_by_group_id(self._group_ids, self._mask)
            most = count if parents is None else int(np.bincount(parents).max())
            if most > MANY_FOR_ONE_WORKER:
                _log.warning(
                    "A cluster divides its work by LSH bands, and this search cannot use them. So one worker "
                    "must hold all %s records%s, and match them on one thread. Leave out the scheduler to use every "
                    "core of this machine, or ask for a high Jaccard or cosine threshold, with a recall under 1.",
                    f"{most:,}",
                    "" if parents is None else " of the largest group",
                )
            return (self._mask.astype(np.int32) - 1, 1) if parents is None else self._pack(parents)
        # Under this plan the warning does not depend on set sizes. Check it here, since there may be no matching task.
        self._unresolved |= resolution.sizes_unresolved(planned, np.ones(1), np.ones(1))
        banding = tasks.Banding(collision_depth(plan), buckets.row_type(count), self._job.options.same)
        parents, shared = self._connect_buckets(banding)
        shared[~buckets.dissolve_larger(parents, _TASKS_WORTH_PRUNING * self._rows_a_task)] = 0
        if shared.any():
            self._connect_near_rows(parents, shared, banding, buckets.greatest_distance(plan, self._sizes_are_known))
        return self._pack(parents)

    @property
    def _rows_a_task(self) -> int:
        return max(2, TASK_BYTES * len(self._mask) // self._bytes)

    def _connect_buckets(self, banding: tasks.Banding) -> tuple[np.ndarray, np.ndarray]:
        """Connect each bucket's rows. Return each row's parent, and a bit for each band where it shares a bucket."""
        count = len(self._mask)
        entries = self._each_shard(tasks.bands, [self._mask], banding)
        work = _by_bucket(entries, count * BANDS * banding.entry_bytes, buckets.bucket_edges)
        parents, shared = np.arange(count), np.zeros(count, np.uint32)
        for edges in self._results("Linking", work):
            rows = edges.rows.astype(np.int64)
            buckets.unite(parents, rows)
            buckets.note_bands(shared, rows, edges.bands.astype(np.int64))
        return parents, shared

    def _connect_near_rows(
        self, parents: np.ndarray, shared: np.ndarray, banding: tasks.Banding, distance: int
    ) -> None:
        """Connect the rows whose outlines are within `distance`, in the buckets that the bits of `shared` select."""
        entry_bytes = banding.entry_bytes + buckets.outline_bytes(self._job.settings.registers)
        for first in range(0, BANDS, _BANDS_AT_ONCE):
            chosen = shared & np.uint32((1 << _BANDS_AT_ONCE) - 1 << first)
            count = sum(int(np.count_nonzero(chosen >> band & 1)) for band in range(first, first + _BANDS_AT_ONCE))
            entries = self._each_shard(tasks.outlined_bands, [chosen], banding)
            work = _by_bucket(entries, count * entry_bytes, functools.partial(buckets.near_edges, distance=distance))
            for edges in self._results("Pruning", work):
                buckets.unite(parents, edges.astype(np.int64))

    def _pack(self, parents: np.ndarray) -> tuple[np.ndarray, int]:
        count = len(parents)
        groups: np.ndarray = np.empty(count, np.int32 if count < 1 << 31 else np.int64)
        outputs, largest = buckets.assign_groups(parents, groups, self._rows_a_task)
        _log.debug("%d of %d rows are linked; the largest component has %d.", (groups >= 0).sum(), count, largest)
        return groups, outputs

    def _match_groups(self, groups: np.ndarray, outputs: int) -> None:
        import dask

        if outputs:
            job, members = self._job, self._each_shard(tasks.members, [groups, self._priorities])
            parts = shuffle(members, outputs, tasks.groups_of, tasks.take_members, tasks.join_members)
            asked = (job.settings, job.question, job.keep.name == "longest", job.options.same, len(groups))
            self._apply("Matching", [dask.delayed(tasks.match_group)(part, *asked) for part in parts])


def _by_bucket(entries: list[Task], size: int, function: Callable[[buckets.Entries], object]) -> list[Task]:
    """Shuffle `entries`, `size` bytes in all, so that each bucket is in one output. Apply `function` to each output."""
    import dask

    outputs = 1 + size // TASK_BYTES
    target = functools.partial(buckets.output_of, outputs)
    shares = shuffle(entries, outputs, target, buckets.take_entries, buckets.join_entries)
    return list(map(dask.delayed(function), shares))


def match_on_cluster(cluster: Cluster, job: Job, shards: Shards) -> Outcome:
    """Deduplicate the shards. Restart if a lost partition of a Dask frame is recomputed in a different row order."""
    sketches = cluster.start(shards.sketches(cluster, job.sketcher.settings))
    for _ in range(ATTEMPTS):
        try:
            return OnCluster(cluster, job, shards, sketches).make_passes()
        except tasks.ShardChangedError:
            if shards.inputs is not None:
                raise
        if shards.numbered:
            raise InvalidValueError(
                "A partition was lost with its worker, and came back with its rows in another order, so positions "
                'cannot name the rows of this frame. Give it a column "id", or give keys=frame["column"].'
            )
        _log.info("A partition was lost with its worker, and came back in another order, so the matching starts again.")
        shards.recount()
    raise InvalidValueError(
        f"Partitions were lost with their workers {ATTEMPTS} times, and came back with their rows in another order. "
        "Give the workers more memory, or save the frame with to_parquet and deduplicate the files."
    )
