"""Adding a corpus that workers sketch."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshindex.distributed.cluster import connected
from lshindex.distributed.shards import Shards, owned
from lshindex.errors import InvalidTypeError, InvalidValueError
from lshindex.index import Index
from lshindex.settings import Settings
from lshindex.source import Chunk, Source


class _Parts(Source):
    """The workers' parts of an index, in order. Only a few are built ahead of the merge."""

    def __init__(self, client: Any, shards: Shards, settings: Settings) -> None:
        self._client, self._shards, self._settings = client, shards, settings

    def loaders(self) -> Iterator[Callable[[], Chunk]]:
        count, ahead = len(self._shards), 2 * max(1, sum(self._client.nthreads().values()))
        building: collections.deque[Any] = collections.deque()
        for number in range(-ahead, count):
            if number + ahead < count:
                building.append(self._client.compute(self._shards.sketch(number + ahead, self._settings)))
            if number >= 0:
                rows, reading = building.popleft().result()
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
    with connected(scheduler, workers) as client:
        return index._add_source(_Parts(client, shards, settings), progress)
