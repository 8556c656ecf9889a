"""`add` on a cluster: the workers sketch a corpus, and this process writes the index."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from lshindex import arguments
from lshindex.distributed.cluster import Cluster, connected
from lshindex.distributed.shards import Shards, owned, spreadable
from lshindex.errors import InvalidTypeError, InvalidValueError
from lshindex.index import Index, internals, writes
from lshindex.index.sources import opened, request_stored
from lshindex.progress import Advance, Display, display_for
from lshindex.settings import Settings
from lshindex.source import Chunk, ItemFields, Items, KeyDoubt, Source


class _Parts(Source):
    """The workers' sketched shards, in order, as a source. With files, only a few are sketched ahead of the write."""

    def __init__(self, cluster: Cluster, shards: Shards, settings: Settings) -> None:
        self._cluster, self._shards, self._settings = cluster, shards, settings
        self.weighted = shards.inputs is not None and shards.inputs.weighted

    def scan(self) -> Iterator[Callable[[], Chunk]]:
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

    @property
    def has_ids(self) -> bool:
        return self._shards.inputs is None or self._shards.inputs.has_ids

    def watched(self, display: Display, shingles: str | None = None, then: str = "") -> AbstractContextManager[Advance]:
        inputs = self._shards.inputs
        return super().watched(display) if inputs is None else inputs.watched(display, shingles, then)

    def omission(self) -> str:
        return "" if self._shards.inputs is None else self._shards.inputs.omission()

    def key_doubts(self) -> Iterator[KeyDoubt]:
        return iter(()) if self._shards.inputs is None else self._shards.inputs.key_doubts()

    def fields_read(self) -> Sequence[ItemFields]:
        return [] if self._shards.inputs is None else self._shards.inputs.fields_read()

    def locate(self, position: int) -> str:
        return self._shards.locate(position)


def add(
    index: Index,
    items: Items,
    *,
    keys: Any = None,
    fields: Sequence[str] | None = None,
    mirror: bool = False,
    scheduler: object = None,
    workers: int | None = None,
    progress: bool = False,
) -> int:
    """Add a corpus to an index atomically, using a Dask cluster.

    The workers read and sketch the records, and this process writes them to the index.

    Args:
        index: An open index.
        items: `Records` of files, a list of files, or a Dask DataFrame or column. A frame's items are its column
            "text", or its only column besides "id".
        keys: With a Dask column, another column of the same frame. By default, a frame's column "id".
        fields: With files, the names of the fields to store with each record.
        mirror: As for `Index.add_many`.
        scheduler: "local", an address or a Dask `Client`. By default, the current client, or else "local".
        workers: The number of processes for "local". By default, one for each core.
        progress: Show a progress bar.

    Returns:
        How many records were added.

    Raises:
        ImportError: Dask is not installed.
        TypeError: `index` is not an `Index`, or `items` is a table in memory.
        ValueError: There are no keys, a key is repeated, or a record cannot be read.
        OSError: The scheduler cannot be reached, or is lost.

    Examples:
        >>> import lshindex, pathlib
        >>> _ = pathlib.Path("shard.jsonl").write_text('{"id": 1, "text": "red fox"}')
        >>> with lshindex.Index() as index:  # doctest: +SKIP
        ...     lshindex.distributed.add(index, ["shard.jsonl"], scheduler="local")
        1
    """
    if not isinstance(index, Index):
        raise InvalidTypeError(f"add takes an open Index, not a {type(index).__name__}.")
    items = opened(spreadable(items, keys))
    if fields is not None:
        if not isinstance(items, Source):
            raise InvalidTypeError("Only the fields of files can be stored. Write the frame to Parquet, and give that.")
        request_stored(internals(index).handle, items, fields)
    mirror, display = arguments.flag("mirror", mirror), display_for(progress)
    return add_shards(index, Shards(items, keys), scheduler, workers, display, mirror).records


def add_shards(
    index: Index, shards: Shards, scheduler: object, workers: int | None, display: Display, mirror: bool
) -> writes.Added:
    handle, sketcher, threads = internals(index)
    handle.for_writing()  # refuses a read-only index before a cluster is started
    if shards.numbered:
        raise InvalidValueError('An index needs keys. Give a frame with a column "id", or keys=frame["column"].')
    with connected(scheduler, workers) as cluster:
        parts = _Parts(cluster, shards, handle.settings)
        return writes.add_source(handle, sketcher, parts, threads, display, mirror=mirror)
