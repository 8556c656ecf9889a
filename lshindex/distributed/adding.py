"""Adding a corpus that workers sketch."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshindex.distributed.cluster import Cluster, connected
from lshindex.distributed.shards import Shards, owned
from lshindex.errors import InvalidTypeError, InvalidValueError
from lshindex.index import Index
from lshindex.settings import Settings
from lshindex.source import Chunk, Source


class _Parts(Source):
    """The workers' parts of an index, in order. Of files, only a few are built ahead of the merge."""

    def __init__(self, cluster: Cluster, shards: Shards, settings: Settings) -> None:
        self._cluster, self._shards, self._settings = cluster, shards, settings

    def loaders(self) -> Iterator[Callable[[], Chunk]]:
        cluster, work = self._cluster, self._shards.sketches(self._cluster, self._settings)
        ahead = len(work) if self._shards.inputs is None else 2 * max(1, cluster.threads())
        building = collections.deque(cluster.start(work[:ahead]))
        for following in range(ahead, ahead + len(work)):
            if following < len(work):
                building += cluster.start([work[following]])
            rows, reading = cluster.result(building.popleft())
            rows = owned(rows)
            self._shards.count(rows.length, reading)
            yield from (functools.partial(Chunk, *part) for part in rows.parts(np.arange(rows.length)))

    def locate(self, position: int) -> str:
        return self._shards.locate(position)


def add(
    index: Index,
    items: Any,
    *,
    keys: Any = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> int:
    """Add a Dask DataFrame or column, or a list of files, to an index: all of it, or none. Return how many.

    Workers sketch a shard each, and this process merges their parts. `scheduler` is as for `dedup`.
    """
    if not isinstance(index, Index):
        raise InvalidTypeError(f"add takes an open Index, not a {type(index).__name__}.")
    settings, shards = index._handle.for_writing().settings, Shards(items, keys)
    if shards.numbered:
        raise InvalidValueError('An index needs keys. Give a frame with a column "id", or keys=frame["column"].')
    with connected(scheduler, workers) as cluster:
        return index._add_source(_Parts(cluster, shards, settings), progress)
