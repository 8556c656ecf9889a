"""A deduplication on a cluster, with the same result as on one machine. The client directs it, and holds no sketch.

1. Workers sketch a shard each. The client gathers the keys, and from then on names a row by its position.
2. Each worker drops its shard's copies of the protected sets.
3. Rows that share a bucket in some band are linked. Only rows in one connected component can affect each other.
   With `same`, a bucket holds rows of one label. If the bands cannot answer, each label is a component.
4. Whole components are packed into groups, and each group goes to one worker, which makes the pass within it.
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
from lshindex.compiled.records import record_in
from lshindex.distributed import components, tasks
from lshindex.distributed.cluster import Cluster, Task, connected
from lshindex.distributed.shards import Shards, owned_fields
from lshindex.distributed.shuffle import shuffle
from lshindex.duplicates.job import Job, Outcome
from lshindex.duplicates.result import DedupResult
from lshindex.errors import InvalidValueError
from lshindex.operations.listing import copy_rows
from lshindex.operations.same_fields import note_unknown
from lshindex.operations.sources import refuse_repeats
from lshindex.results import Duplicate
from lshindex.search import resolution
from lshindex.search.join.pairs import keys_of
from lshindex.search.plan import BANDS, collision_depth, covers_every_size, make_plan
from lshindex.store.environment import Environment

TASK_BYTES = 12 << 20
"""What one task of a shuffle takes in."""

ATTEMPTS = 3
"""How often the passes may start, if workers keep dying and a frame's partitions come back in another order."""

MANY_FOR_ONE_WORKER = 100_000
"""Above this many records, the caller is warned if their matching cannot be spread."""

_log = logging.getLogger("lshindex")


class OnCluster:
    """Takes the place of the one-machine steps of a job."""

    def __init__(self, cluster: Cluster, job: Job, shards: Shards, sketches: list[Task]) -> None:
        self._cluster, self._job, self._shards, self._sketches = cluster, job, shards, sketches
        self._digests: list[int] = []
        self._found: list[Duplicate] = []
        self._unresolved = False
        self._empty = self._bytes = 0
        self._labels: np.ndarray | None = None
        self._priorities: np.ndarray | None = None

    def make_passes(self) -> Outcome:
        job = self._job
        with self._shards.watched(job.settings.shingles):
            keys = self._gather_keys()
        self._mask = np.ones(len(keys.starts) - 1, bool)
        self._gather_deciding_values()
        protected_drops = []
        for store in job.against:
            self._drop_protected_copies(store)
            protected_drops.append(np.flatnonzero(~self._mask))
        if job.options.within and len(self._mask):
            self._match_groups(*self._group())
        if self._unresolved:
            resolution.warn_unresolved()
        # The workers have named the rows of the corpus by position. Put the keys in their place.
        found = sorted(self._found, key=operator.itemgetter(0))
        dropped = keys_of(keys, np.array([each.key for each in found], np.int64))
        kept = iter(keys_of(keys, np.array([each.kept for each in found if each.source == "input"], np.int64)))
        duplicates = [
            each._replace(key=key, kept=next(kept) if each.source == "input" else each.kept)
            for key, each in zip(dropped, found, strict=True)
        ]
        return Outcome(DedupResult(keys, self._mask, duplicates, self._empty), None, protected_drops)

    def _results(self, label: str, work: list[Task]) -> Iterator[Any]:
        with self._job.display.step(label, len(work)) as advance:
            for result in self._cluster.results(work):
                yield result
                advance(1)

    def _each_shard(
        self, function: Callable[..., object], sliced: Sequence[np.ndarray | None], *arguments: Any
    ) -> list[Task]:
        """A task for each shard, which gets the shard, its place, and its slice of some arrays."""
        import dask

        starts = self._shards.starts
        return [
            dask.delayed(function)(
                shard,
                tasks.Place(start, digest),
                *(None if array is None else array[start:stop] for array in sliced),
                *arguments,
            )
            for shard, digest, start, stop in zip(self._sketches, self._digests, starts[:-1], starts[1:], strict=True)
        ]

    def _gather_keys(self) -> Keys:
        import dask

        shards, hashes = self._shards, [np.zeros(0, np.uint64)]
        with contextlib.closing(key_columns()) as spill:
            for keys, empty, size, digest, reading in self._results(
                "Sketching", list(map(dask.delayed(tasks.summary), self._sketches))
            ):
                shards.count(len(keys.starts) - 1, reading)
                keys = (
                    encode_integers(np.arange(*shards.starts[-2:])) if shards.numbered else Keys(*map(np.array, keys))
                )
                spill.append(*keys)
                self._digests.append(digest)
                hashes.append(hash_keys(keys))
                self._empty, self._bytes = self._empty + empty, self._bytes + size
            keys = Keys(*spill.finish())
        refuse_repeats(shards.locate, keys, hashes)
        return keys

    def _gather_deciding_values(self) -> None:
        """Work out the labels and the priorities. Whether a field can be put in order depends on all of its values."""
        same, keep, fields = self._job.options.same, self._job.keep, NO_FIELDS
        if (same or keep.field) and len(self._mask):
            work = self._each_shard(tasks.deciding_values, [], same, keep.field)
            labels, parts = zip(*self._cluster.results(work), strict=True)
            self._labels = np.concatenate(labels) if same else None
            fields = join_fields(parts, np.diff(self._shards.starts).tolist())
        self._priorities = keep.priorities(len(self._mask), owned_fields(fields), self._shards.locate)
        note_unknown(self._labels, same)

    def _apply(self, label: str, work: list[Task]) -> None:
        """Take note of the drops that some tasks return."""
        for duplicates, unresolved in self._results(label, work):
            self._mask[[each.key for each in duplicates]] = False
            self._found += duplicates
            self._unresolved |= unresolved

    def _drop_protected_copies(self, store: Environment) -> None:
        """The protected sets go to every worker."""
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
        """Give each row that shares a bucket the number of its group, and the others -1. Count the groups."""
        import dask

        count = len(self._mask)
        plan = record_in(make_plan(self._job.settings, self._job.question, count))
        if not covers_every_size(plan):  # as under every complete plan, which uses no band
            parents = None if self._labels is None else components.parents_by_label(self._labels, self._mask)
            most = count if parents is None else int(np.bincount(parents).max())
            if most > MANY_FOR_ONE_WORKER:
                _log.warning(
                    "A cluster divides its matching by the bands, which cannot answer this question. So one worker "
                    "must hold all %s records%s, and match them on one thread. Leave out the scheduler to use every "
                    "core of this machine, or ask for a high Jaccard or cosine threshold, with a recall under 1.",
                    f"{most:,}",
                    "" if parents is None else " of the largest group",
                )
            return (self._mask.astype(np.int32) - 1, 1) if parents is None else self._pack(parents)
        kind = components.entry_type(count)
        outputs = 1 + count * BANDS * kind.itemsize // TASK_BYTES
        entries = self._each_shard(tasks.bands, [self._mask], collision_depth(plan), kind, self._job.options.same)
        buckets = shuffle(entries, outputs, functools.partial(_output_of, outputs), np.take, np.concatenate)
        parents = np.arange(count)
        for edges in self._results("Linking", list(map(dask.delayed(components.bucket_edges), buckets))):
            components.unite(parents, edges.astype(np.int64))
        return self._pack(parents)

    def _pack(self, parents: np.ndarray) -> tuple[np.ndarray, int]:
        count = len(parents)
        groups: np.ndarray = np.empty(count, np.int32 if count < 1 << 31 else np.int64)
        outputs, largest = components.assign_groups(parents, groups, max(2, TASK_BYTES * count // self._bytes))
        _log.debug("%d of %d rows share a bucket; the largest component has %d.", (groups >= 0).sum(), count, largest)
        return groups, outputs

    def _match_groups(self, groups: np.ndarray, outputs: int) -> None:
        import dask

        if outputs:
            job, members = self._job, self._each_shard(tasks.members, [groups, self._priorities])
            parts = shuffle(members, outputs, tasks.groups_of, tasks.take_members, tasks.join_members)
            asked = (job.settings, job.question, job.keep.name == "longest", job.options.same, len(groups))
            self._apply("Matching", [dask.delayed(tasks.match_group)(part, *asked) for part in parts])


def _output_of(outputs: int, entries: np.ndarray) -> np.ndarray:
    """Spread buckets evenly over the outputs, by the top 32 bits of their hashes read as a fraction of 1."""
    return (entries["hash"] >> np.uint64(32)) * np.uint64(outputs) >> np.uint64(32)


def _with_restarts(cluster: Cluster, job: Job, shards: Shards) -> Outcome:
    """If a frame's rows move meanwhile, start again from the sketches as they now are."""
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


def on_cluster(job: Job, shards: Shards, deliver: Callable[[Outcome, Cluster], None]) -> Outcome:
    """Deduplicate some shards. `deliver` gets the cluster too, so that the workers can write the output."""
    with connected(job.options.scheduler, job.options.workers) as cluster:
        outcome = _with_restarts(cluster, job, shards)
        deliver(outcome, cluster)
    return outcome
