"""Running the passes on a Dask cluster, with the same result as on one machine.

Each worker makes the passes over its shards of the input, and both shuffles go through the cluster. The client reads
`against` itself, and gathers the keys and the cuts.
"""

import operator
from functools import partial
from typing import Any

import numpy as np

from lshindex.batches.keys import Keys, encode_integers, hash_keys, join_keys
from lshindex.distributed.cluster import TASK_BYTES, Cluster, Task, shuffle
from lshindex.distributed.shards import Shards, open_shard, reading_of
from lshindex.index.sources import refuse_repeats
from lshindex.ingest.pipeline import TextsOnly
from lshindex.jobs.trim import passes
from lshindex.jobs.trim.local import Job, Trimmed, set_kept
from lshindex.jobs.trim.passes import CUT_ROW, Outline
from lshindex.jobs.trim.repeats import NO_ROWS, SHARD_BITS, bucket_of_hash, repeats_in, take_rows
from lshindex.progress import unreported


def trim_on_cluster(cluster: Cluster, job: Job, shards: Shards) -> Trimmed:
    import dask

    def results(title: str, work: list[Task]) -> list[Any]:
        return list(cluster.results(work, job.display, title))

    protected: list[np.ndarray] = []
    outlines = [job.first_pass(side, number, protected.append) for number, side in enumerate(job.against)]
    first, sources = len(outlines), shards.sources(cluster)
    scanned = cluster.start(
        [dask.delayed(_first_pass)(each, number, job.length) for number, each in enumerate(sources, first)]
    )
    with shards.watched():
        for outline, reading in results("Reading", [dask.delayed(operator.itemgetter(1, 2))(each) for each in scanned]):
            shards.count(len(outline.sizes), reading)
            numbers = encode_integers(np.arange(*shards.starts[-2:]))
            outlines.append(outline._replace(keys=numbers if shards.numbered else Keys(*map(np.array, outline.keys))))
        keys = join_keys([outline.keys for outline in outlines[first:]])
        refuse_repeats(shards.locate, keys, [hash_keys(keys)])

    outputs = 1 + sum(int(outline.word_starts[-1]) for outline in outlines) * NO_ROWS.itemsize * 2 // TASK_BYTES
    entries = [dask.delayed(_joined(protected), traverse=False), *map(dask.delayed(operator.itemgetter(0)), scanned)]
    buckets = shuffle(entries, outputs, partial(bucket_of_hash, outputs), take_rows, _joined)
    repeats = [dask.delayed(partial(repeats_in, job.rule))(bucket) for bucket in buckets]
    by_shard = shuffle(repeats, len(sources), partial(_shard_of, first), take_rows, _joined)
    second_pass = dask.delayed(partial(_second_pass, job.length, job.unit))
    parts = results("Cutting", list(map(second_pass, sources, scanned, by_shard)))
    cuts = np.concatenate(parts)
    cuts["record"] += np.repeat(shards.starts[:-1], list(map(len, parts)))

    def third_pass(wanted: list[np.ndarray]) -> list[np.ndarray]:
        found = results("Locating", list(map(dask.delayed(_third_pass), sources, scanned, wanted[first:])))
        ours = [np.add(rows, (start, 0)) for rows, start in zip(found, shards.starts, strict=False)]
        return [*map(job.third_pass, job.against, outlines, wanted), *ours]

    set_kept(cuts, len(outlines), third_pass)
    return Trimmed(outlines, cuts)


_Scanned = tuple[np.ndarray, Outline, object]
"""A shard's entries, its outline, and what `Shards.count` takes."""


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([NO_ROWS, *parts])


def _shard_of(first: int, repeats: np.ndarray) -> np.ndarray:
    return (repeats[:, 0] >> SHARD_BITS) - first


def _first_pass(shard: Any, number: int, length: int) -> _Scanned:
    entries: list[np.ndarray] = []
    source = open_shard(shard, TextsOnly())
    outline = passes.hash_windows(source, number, length, 1, unreported, entries.append)
    return _joined(entries), outline, reading_of(shard, source)


def _second_pass(length: int, unit: str, shard: Any, scanned: _Scanned, repeats: np.ndarray) -> np.ndarray:
    found = passes.find_cuts(open_shard(shard, TextsOnly()), scanned[1], [repeats], length, unit, 1)
    return np.concatenate([np.zeros(0, CUT_ROW), *found])


def _third_pass(shard: Any, scanned: _Scanned, positions: np.ndarray) -> np.ndarray:
    return passes.find_offsets(open_shard(shard, TextsOnly()), scanned[1], positions, 1)
