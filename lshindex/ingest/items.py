"""A caller's batch, cut into chunks that fit in the cache."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from lshindex.addresses import as_address
from lshindex.batches.extension_types import readable
from lshindex.batches.ragged import cuts
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.hashing.elements import starts_of
from lshindex.hashing.weights import Weighted
from lshindex.ingest import columns
from lshindex.ingest.sketcher import Collected, Sketcher
from lshindex.messages import Message
from lshindex.source import Chunk, Source

_ROW_OVERHEAD = 64
"""The bytes of a sketched row besides its registers and elements: its size, fingerprint, offsets and a usual key."""
_TEXTS_AT_ONCE = 2 * columns.CHUNK_ROWS
"""The items of a list whose types and lengths are checked together. They make several chunks."""
_FIRST_ROWS = 64
"""The rows in the first chunk under `start_small`. Answering 64 queries takes far longer than starting a thread."""
ROWS_BESIDE = 16
"""The items' fields are read for this many rows at a time: few enough that even large fields fit in memory."""


class Batch(Source):
    """Items from Python, with their keys, or numbered from 0. `rows` limits a chunk.

    The first chunk runs alone, before any thread starts. With `start_small` it is short, and the next ones grow, so
    that threads share even a batch of a few hundred.
    """

    _read_beside: Callable[[], int] | None = None
    """If the items have fields, a function that reads them for `ROWS_BESIDE` more items and returns their size.

    Those bytes count towards a chunk's size, since a generator of items may hold them until the chunk ends.
    """

    def __init__(
        self,
        sketcher: Sketcher,
        items: Any,
        keys: Any = None,
        rows: int = columns.CHUNK_ROWS,
        name: str = "items",
        start_small: bool = False,
    ) -> None:
        _refuse_indicators(name, items)
        self._sketcher, self._rows, self._start_small = sketcher, rows, start_small
        self._items = columns.as_column(_plural(name, items))
        self._keys = itertools.count() if keys is None else iterate_keys(keys)
        self._numbered = keys is None
        self.total = _length(items) if columns.is_sparse(items) or isinstance(items, Sized) else None

    def chunks_within(self, size: int) -> int:
        if not columns.is_sparse(self._items):
            return 0
        settings, chunks = self._sketcher.settings, self._sparse_chunks
        row_bytes = 2 * settings.registers + _ROW_OVERHEAD
        element_bytes = (16 if settings.weighted else 8) if settings.exact else 0
        return size // (chunks.most_rows * row_bytes + chunks.most_elements * element_bytes)

    @functools.cached_property
    def _sparse_chunks(self) -> columns.SparseChunks:
        return columns.SparseChunks(self._items, self._rows)

    def scan(self) -> Iterator[Callable[[], Chunk]]:
        done = 0
        for items in _growing(self._chunks()) if self._start_small else self._chunks():
            count = _length(items)
            keys = list(itertools.islice(self._keys, count))
            if len(keys) < count:
                raise InvalidValueError(f"There are more items than the {done + len(keys)} keys. Give one for each.")
            done += count
            yield functools.partial(Chunk, keys, items)
        if not self._numbered and list(itertools.islice(self._keys, 1)):
            raise InvalidValueError(f"There are more keys than the {done} items. Give one for each.")

    def _chunks(self) -> Iterator[Any]:
        if columns.is_sparse(self._items):
            return iter(self._sparse_chunks)
        if columns.is_arrow(self._items):
            return columns.arrow_chunks(self._items, self._rows)
        return self._list_chunks() if type(self._items) is list else self._collected_chunks(0)

    def _list_chunks(self) -> Iterator[Collected]:
        """Slice a list of texts, which need no copying. That makes a batch of queries about 5% faster."""
        done = 0
        while set(map(type, part := self._items[done : done + _TEXTS_AT_ONCE])) == {str}:
            for start, stop in cuts(starts_of(part), columns.CHUNK_BYTES, self._rows):
                yield Collected(part[start:stop])
            done += len(part)
        if part:
            yield from self._collected_chunks(done)

    def _collected_chunks(self, first: int) -> Iterator[Collected]:
        chunk, size = Collected(), 0
        beside = None if isinstance(self._items, Sized) else self._read_beside
        for position, item in enumerate(itertools.islice(self._items, first, None), first):
            if type(item) is str:
                size += len(item)
            else:
                try:
                    item = self._sketcher.collect(item)
                except LshIndexError as error:
                    raise located(error, self.locate(position)) from None
                size += 8 * len(item.weights if isinstance(item, Weighted) else item)
            chunk.append(item)
            if beside and not (position + 1) % ROWS_BESIDE:
                size += beside()
            if size >= columns.CHUNK_BYTES or len(chunk) == self._rows:
                yield chunk
                chunk, size = Collected(), 0
        if chunk:
            yield chunk


def _length(items: Any) -> int:
    return int(items.shape[0]) if columns.is_sparse(items) else len(items)


def part_of(items: Any, start: int, stop: int) -> Any:
    """Return some consecutive items of a chunk, as a chunk of the same kind."""
    return Collected(items[start:stop]) if isinstance(items, Collected) else items[start:stop]


def _growing(chunks: Iterator[Any]) -> Iterator[Any]:
    """Cut the early chunks up, so that each has at most `_FIRST_ROWS`, or as many rows as all those before it."""
    done = 0
    for items in chunks:
        start, length = 0, _length(items)
        while start < length:
            stop = min(start + max(done, _FIRST_ROWS), length)
            yield items if stop - start == length else part_of(items, start, stop)
            start, done = stop, done + stop - start


def located(error: LshIndexError, location: str) -> LshIndexError:
    """Return the same error, with the record's location in front of its message."""
    return type(error)(Message("{}: {}", location, error))


def iterate_keys(keys: Any) -> Iterator[Any]:
    if columns.is_arrow(_plural("keys", keys, mapping=True)):
        keys, step = readable(keys, "keys"), columns.CHUNK_ROWS
        return itertools.chain.from_iterable(keys.slice(i, step).to_pylist() for i in range(0, len(keys), step))
    return iter(keys)


def _refuse_indicators(name: str, items: Any) -> None:
    """Refuse a dense matrix of 0 and 1. Every row would be the set {0, 1}, and so a copy of the first."""
    matrix = isinstance(items, np.ndarray) and items.ndim == 2 and items.dtype.kind in "iu" and items.size > 0
    if matrix and items.shape[1] > 2 and items.min() == 0 and items.max() == 1:
        raise InvalidValueError(
            f"{name} is a dense matrix of 0 and 1, whose values would be taken as the elements. "
            "Give scipy.sparse.csr_array(matrix), in which a row is the set of its non-zero columns."
        )


def _plural(name: str, value: Any, mapping: bool = False) -> Any:
    """Check that a value is a batch. Refuse a table, a mapping or a text, since iterating gives no items from those."""
    if columns.is_sparse(value):
        return value
    if hasattr(value, "npartitions"):
        raise InvalidTypeError(
            f"{name} is a Dask collection, which only the items of dedup and of lshindex.distributed.add may be. "
            "Compute it first."
        )
    if columns.is_table(value):
        raise InvalidTypeError(
            f'{name} is a whole table. Give one column of it, such as table["text"], or take it all with lshindex.read.'
        )
    if isinstance(value, Mapping) and not mapping:
        raise InvalidTypeError(f"{name} is a mapping. Give its .values() as the items, and its .keys() as keys.")
    if isinstance(value, str) and (address := as_address(value)):
        raise InvalidTypeError(f"{name} must be a batch, not the address {address}. Give that to lshindex.read.")
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise InvalidTypeError(
            f"{name} must be a list, a column or another iterable, not the {type(value).__name__} {brief(value)}."
        )
    return value
