"""A source's records, sketched or read as texts on all cores, and delivered in order."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from lshindex.batches.keys import Keys, encode_key, encode_keys
from lshindex.batches.rows import Rows
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.ingest import columns
from lshindex.ingest.items import located, part_of
from lshindex.ingest.sketcher import Sketcher
from lshindex.ingest.texts import Texts, from_starts, from_strings
from lshindex.messages import Message
from lshindex.progress import Advance, unreported
from lshindex.results import Key
from lshindex.settings import Settings
from lshindex.source import Chunk, Separated, Source
from lshindex.threads import in_order

_NOTHING = object()


class _BadRecord(NamedTuple):
    offset: int
    error: LshIndexError


def sketched(
    source: Source,
    sketcher: Sketcher,
    workers: int,
    advance: Advance = unreported,
    then: Callable[[Rows], Any] = lambda rows: rows,
    ahead: int = 0,
) -> contextlib.AbstractContextManager[Iterator[Any]]:
    """Sketch a source on threads, and yield an iterator of its batches of rows, in order. No batch is empty.

    The threads apply `then` to each batch, and the iterator gives its results. The error for a bad record includes the
    record's location. `ahead` is as for `in_order`, and counts chunks.
    """
    counts = source.text_counts

    def finish(chunk: Chunk) -> tuple[int, Any]:
        rows = Rows(*chunk)
        return rows.length, then(rows) if rows.length else _NOTHING

    return _converted(source, lambda items: sketcher.sketch(items, counts), finish, workers, advance, ahead)


def read_texts(
    source: Source, then: Callable[[Chunk], Any], workers: int, advance: Advance = unreported
) -> contextlib.AbstractContextManager[Iterator[Any]]:
    """Do as `sketched` does, but give `then` every chunk, with its `Keys` and with its items as `Texts`.

    Items that are `Separated` stay wrapped.
    """

    def convert(items: Any) -> Texts | Separated:
        return Separated(as_texts(items)) if isinstance(items, Separated) else as_texts(items)

    return _converted(source, convert, lambda chunk: (len(chunk.keys.starts) - 1, then(chunk)), workers, advance, 0)


@contextlib.contextmanager
def _converted(
    source: Source,
    convert: Callable[[Any], Any],
    finish: Callable[[Chunk], tuple[int, Any]],
    workers: int,
    advance: Advance,
    ahead: int,
) -> Iterator[Iterator[Any]]:
    """Convert each chunk's items. `finish` returns the chunk's number of records, and its result or `_NOTHING`."""

    def work(load: Callable[[], Chunk]) -> tuple[int, Any] | _BadRecord:
        keys, items, fields = load()
        try:
            chunk = Chunk(_encoded(keys), convert(items), fields)
        except LshIndexError:
            if bad := _first_bad(keys, items, convert):
                return bad
            raise
        return finish(chunk)

    def checked(results: Iterator[tuple[int, Any] | _BadRecord]) -> Iterator[Any]:
        position = 0
        for result in results:
            if isinstance(result, _BadRecord):
                raise located(result.error, source.locate(position + result.offset))
            position += result[0]
            advance(result[0])
            if result[1] is not _NOTHING:
                yield result[1]
        source.check_extra_fields()

    with in_order(work, source.scan(), workers, ahead) as results:
        yield checked(results)


def as_texts(items: Any) -> Texts:
    """Pack the items of a chunk, which must all be texts."""
    items = items.items if isinstance(items, Separated) else items
    if isinstance(items, Texts):
        return items
    if columns.is_arrow(items):
        if columns.holds_text(array := columns.plain(items)):
            return from_starts(*columns.packed_strings(array))
    elif not columns.is_sparse(items) and all(isinstance(item, str) for item in items):
        return from_strings(items)
    raise _not_text()


class TextsOnly(Sketcher):
    """Takes the place of a sketcher in a batch that must hold only texts."""

    def __init__(self) -> None:
        super().__init__(Settings())

    def collect(self, item: Any) -> str:
        if not isinstance(item, str):
            raise _not_text(item)
        return item


def _not_text(item: object = ()) -> InvalidTypeError:
    if isinstance(item, bytes) or not isinstance(item, Iterable):
        return InvalidTypeError(f"An item must be a str, not the {type(item).__name__} {brief(item)}.")
    return InvalidTypeError(
        Message(
            "Passages are words in order, so an item must be a text, not a set. Give the texts, or name their field "
            "with `text=`. To compare sets, use `pairs()` or `dedup()`."
        )
    )


def _encoded(keys: Any) -> Keys:
    if columns.is_arrow(keys):
        return columns.encoded_keys(keys)
    return keys if isinstance(keys, Keys) else encode_keys(keys)


def _first_bad(keys: Any, items: Any, convert: Callable[[Any], Any]) -> _BadRecord | None:
    """Find the record that made a chunk fail, by retrying its records one at a time."""
    if isinstance(keys, Keys) or isinstance(items, Texts | Separated):
        return None
    for offset, key in enumerate(keys.to_pylist() if columns.is_arrow(keys) else keys):
        try:
            encode_key(key)
            convert(part_of(items, offset, offset + 1))
        except LshIndexError as error:
            return _BadRecord(offset, error)
    return None


def repeated_key(locate: Callable[[int], str], key: Key, first: int, second: int) -> InvalidValueError:
    return InvalidValueError(
        Message(
            "{}: the key {} was used before, at {}. Give each record a key of its own, or key the records of "
            "files by their lines, with `id=False`.",
            locate(second),
            brief(key),
            locate(first),
        )
    )
