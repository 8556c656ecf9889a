"""Turning a caller's batch, with its keys and its `fields`, into a `Source`, and sketching a whole source.

An index also remembers which fields its records were read from, so that queries are read from the same ones.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lshindex import lazy
from lshindex.batches.extension_types import readable
from lshindex.batches.keys import Keys, decode_keys, hash_keys, repeated_rows, take_keys
from lshindex.batches.ragged import cuts, starts_from
from lshindex.batches.rows import Rows
from lshindex.batches.spill import Corpus
from lshindex.batches.values import ABSENT, FieldValues, Kind, from_arrow, from_python, shifted
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.files.field_choice import matching_names
from lshindex.files.fields import DEFAULT_ID, Fields
from lshindex.files.records import Records, open_records
from lshindex.ingest.columns import CHUNK_BYTES, fits_arrow
from lshindex.ingest.items import ROWS_BESIDE, Batch, located, part_of
from lshindex.ingest.pipeline import repeated_key, sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.messages import Message, Option
from lshindex.progress import Display
from lshindex.results import Key
from lshindex.source import Chunk, Items, Source

if TYPE_CHECKING:
    from lshindex.files.dataset import Dataset
    from lshindex.store import columns as stored_columns
    from lshindex.store.draft import Draft
    from lshindex.store.environment import Environment
    from lshindex.store.handle import Handle
else:
    stored_columns = lazy.module("lshindex.store.columns")

Locate = Callable[[int], str]
"""Describes the record at a position of a batch, for a message."""
Sketching = Callable[..., contextlib.AbstractContextManager[Iterator[Any]]]
"""`pipeline.sketched`, or a replacement that takes the same arguments."""


def opened(items: Items, keys: Iterable[Key] | None = None) -> Items:
    """Open `Records` as a `Source`. Return any other batch as it is."""
    if not isinstance(items, Records):
        return items
    if keys is not None:
        raise InvalidValueError("Records bring their own keys. Leave out keys, and name the field with read(id=...).")
    return open_records(items)


def as_source(items: Items, keys: Iterable[Key] | None, sketcher: Sketcher, *, name: str = "items") -> Source:
    """Turn any batch into a `Source`. `name` is the name of the batch's argument, for messages."""
    items = opened(items, keys)
    return items if isinstance(items, Source) else Batch(sketcher, items, keys, name=name)


def with_weights(chosen: dict[str, Any], *batches: Items) -> dict[str, Any]:
    """Return the settings that a caller chose, plus `weighted` if an opened batch is known to have weights."""
    return {"weighted": True, **chosen} if any(isinstance(b, Source) and b.weighted for b in batches) else chosen


def gather(
    source: Source,
    sketcher: Sketcher,
    workers: int,
    display: Display,
    *,
    advise: bool = True,
    sketching: Sketching = sketched,
) -> tuple[Rows, Corpus]:
    """Sketch a whole source, and raise an error for a repeated key.

    The corpus holds the rows, on disk if they are many. `advise` allows a warning if the shingles do not suit the
    texts.
    """
    hashes = [np.zeros(0, np.uint64)]
    with (
        contextlib.closing(Corpus(sketcher.settings.registers)) as corpus,
        source.watched(display, sketcher.settings.shingles if advise else None) as advance,
    ):
        with sketching(source, sketcher, workers, advance, lambda rows: (rows, hash_keys(rows.keys))) as batches:
            for batch, key_hashes in batches:
                corpus.append(batch)
                hashes.append(key_hashes)
        rows = corpus.finish()
        refuse_repeats(source.locate, rows.keys, hashes)
    return rows, corpus


def refuse_repeats(locate: Locate, keys: Keys, hashes: list[np.ndarray]) -> None:
    """Raise an error for the first key that occurs twice. `hashes` has the keys' hashes, in parts."""
    for first, second in repeated_rows(keys, np.concatenate(hashes)):
        raise repeated_key(locate, decode_keys(take_keys(keys, np.array([first])))[0], first, second)


# The fields to store


def source_to_add(handle: Handle, sketcher: Sketcher, keys: Any, items: Items, fields: Any) -> Source:
    """Turn the arguments of `add_many` into one source."""
    if isinstance(keys, Records) and items is None:
        source = open_records(keys)
        request_stored(handle, source, fields)
        return source
    if keys is None or isinstance(keys, Records):
        raise InvalidTypeError(f"keys must hold a key for each item, such as range(len(items)), not {keys!r}.")
    if items is None:
        raise InvalidTypeError("add_many takes keys and items, or Records from lshindex.read. Give the items too.")
    if fields is None or isinstance(items, Records):  # `as_source` raises an error for `Records` with `keys`
        return as_source(items, keys, sketcher)
    return _BatchWithFields(sketcher, items, keys, fields)


def _listed_names(fields: Any) -> list[str]:
    names = () if fields is None else [fields] if isinstance(fields, str) else fields
    if not isinstance(names, list | tuple | set | frozenset) or not all(isinstance(name, str) for name in names):
        raise InvalidTypeError(f'With Records, fields is a list of names, such as ["title"], not {brief(fields)}.')
    return list(dict.fromkeys(names))


def request_stored(handle: Handle, source: Source, fields: Any) -> None:
    """Make a source read the named fields too, so that they can be stored."""
    if not (names := _listed_names(fields)):
        return
    store = handle.for_writing()
    manifest = store.read(lambda snapshot: snapshot.manifest)
    stored_columns.require_format(manifest, store.name)
    stored_columns.require_names(dict.fromkeys([*manifest.field_kinds, *names]))
    source.request_fields(names)
    stored = {name: max(kinds) for name, kinds in manifest.field_kinds.items()}
    source.type_cells(
        stay_text=[name for name, kind in stored.items() if kind == Kind.TEXT],
        were_typed=[name for name, kind in stored.items() if Kind.BOOLEAN < kind < Kind.TEXT],
    )


def _from_dicts(records: Sequence[Mapping[str, Any]], locate: Locate) -> FieldValues:
    names = dict.fromkeys(itertools.chain.from_iterable(records))
    stored_columns.require_names(names)
    return {name: from_python([record.get(name, ABSENT) for record in records], name, locate) for name in names}


def fields_of_item(key: Key, fields: Any) -> FieldValues:
    """Return the fields of one item, as columns of one row."""
    return _from_dicts([_as_record(fields)], lambda _: f"key {brief(key)}")


def _as_record(fields: Any) -> dict[str, Any]:
    """Copy one item's fields, since the caller may reuse the dict for the next item."""
    if fields is not None and not isinstance(fields, Mapping):
        raise InvalidTypeError(
            f'The fields of an item are a dict, such as {{"year": 2024}}, not the {type(fields).__name__} '
            f"{brief(fields)}. A list of names goes only with Records, from lshindex.read."
        )
    return {} if fields is None else dict(fields)


class _Dicts:
    """Reads fields from an iterable that has a dict, or None, for each item."""

    def __init__(self, fields: Any, locate: Locate) -> None:
        if isinstance(fields, Mapping | str | bytes) or not isinstance(fields, Iterable):
            raise InvalidTypeError(
                "fields must be a list with a dict for each item, or a table with a row for each, "
                f"not the {type(fields).__name__} {brief(fields)}."
            )
        self._remaining, self._locate = iter(fields), locate
        self._waiting: list[dict[str, Any]] = []
        """The rows that have been read, and not yet taken."""
        self._taken = 0

    def read_ahead(self) -> int:
        """Read a few more rows, and return the approximate size of their texts."""
        waiting, first = self._waiting, len(self._waiting)
        for each in itertools.islice(self._remaining, ROWS_BESIDE):
            try:
                waiting.append(_as_record(each))
            except LshIndexError as error:
                raise located(error, self._locate(self._taken + len(waiting))) from None
        return sum([len(value) for record in waiting[first:] for value in record.values() if isinstance(value, str)])

    def take(self, most: int) -> tuple[int, FieldValues]:
        """Return the number of rows taken, and their fields. It is under `most` for long texts, and 0 at the end."""
        size = 0
        while (had := len(self._waiting)) < most and size < CHUNK_BYTES:
            size += self.read_ahead()
            if len(self._waiting) == had:
                break
        records, first = self._waiting[:most], self._taken
        del self._waiting[:most]
        self._taken += len(records)
        return len(records), _from_dicts(records, shifted(self._locate, first))


class _Table:
    """Reads fields from a table with a row for each item. Each column is an Arrow array or a list."""

    def __init__(self, names: Sequence[Any], columns: Iterable[Any], rows: int, locate: Locate) -> None:
        stored_columns.require_names(names)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InvalidValueError(f"fields has two columns named {repeated[0]!r}. Rename one, or leave it out.")
        self._columns, self._done = dict(zip(names, columns, strict=True)), 0
        self._locate = locate
        self._ends = starts_from(sum(map(_text_lengths, self._columns.values()), np.zeros(rows, np.int64)))
        """For each row, the approximate size of the texts before it."""

    def take(self, most: int) -> tuple[int, FieldValues]:
        """Take the next rows, as `_Dicts.take` does."""
        first, locate = self._done, shifted(self._locate, self._done)
        self._done += next(cuts(self._ends[first:], CHUNK_BYTES, most), (0, 0))[1]
        return self._done - first, {
            name: (from_python if isinstance(column, list) else from_arrow)(column[first : self._done], name, locate)
            for name, column in self._columns.items()
        }


def _text_lengths(column: Any) -> np.ndarray:
    """Return the length of each value that is a text, and 0 for any other."""
    if isinstance(column, list):
        return np.array([len(value) if isinstance(value, str) else 0 for value in column], np.int64)
    from lshindex.files.formats.arrow_columns import is_text, sizes

    chunks = getattr(column, "chunks", [column]) if is_text(column.type) else []
    return np.concatenate(list(map(sizes, chunks))).astype(np.int64) if chunks else np.zeros(len(column), np.int64)


def _rows_of(fields: Any, locate: Locate) -> _Dicts | _Table:
    library, kind = type(fields).__module__.partition(".")[0], type(fields).__name__
    if library == "pyarrow" and hasattr(fields, "column_names"):
        columns = map(readable, fields.columns, fields.column_names, fields.schema)
        return _Table(fields.column_names, columns, fields.num_rows, locate)
    if library == "polars" and kind == "DataFrame":
        return _Table(fields.columns, map(_polars_column, fields.get_columns()), fields.height, locate)
    if hasattr(fields, "iloc") and hasattr(fields, "columns") and not hasattr(fields, "npartitions"):
        converted = (_pandas_column(column) for _, column in fields.items())
        return _Table(list(fields.columns), converted, len(fields), locate)
    return _Dicts(fields, locate)


def _polars_column(series: Any) -> Any:
    import pyarrow as pa

    if not fits_arrow(series):
        return series.to_list()
    table = pa.table(series.to_frame())  # a table, unlike a column, records its extension types
    return readable(table.column(0), series.name, table.field(0))


def _pandas_column(column: Any) -> Any:
    """Convert a column to Arrow, or to a list if it may mix types, which Arrow would refuse."""
    import pyarrow as pa

    try:
        array = None if column.dtype == object else pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError):
        array = None
    return column.tolist() if array is None else readable(array, str(column.name))


class _BatchWithFields(Batch):
    def __init__(self, sketcher: Sketcher, items: Items, keys: Any, fields: Any) -> None:
        super().__init__(sketcher, items, keys)
        self._fields = _rows_of(fields, self.locate)
        if isinstance(self._fields, _Dicts):
            self._read_beside = self._fields.read_ahead

    def chunks_within(self, size: int) -> int:
        return 0  # fields may be of any size

    def scan(self) -> Iterator[Callable[[], Chunk]]:
        done = 0
        for load in super().scan():
            (keys, items, _), start = load(), 0
            while start < len(keys):  # large fields cut a chunk into several
                count, fields = self._fields.take(len(keys) - start)
                if not count:
                    raise InvalidValueError(f"There are more items than the {done} rows of fields. Give one for each.")
                part = items if count == len(keys) else part_of(items, start, start + count)
                yield functools.partial(Chunk, keys[start : start + count], part, fields)
                start, done = start + count, done + count
        if self._fields.take(1)[0]:
            raise InvalidValueError(f"There are more rows of fields than the {done} items. Give one for each.")


# The fields that queries are read from


def remember(draft: Draft, source: Source) -> None:
    """Store the names of the fields that a loaded source was read from. If it has none, keep the earlier names."""
    for fields in source.fields_read()[:1]:
        stored = {"text": fields.text, "set": fields.set, "weight": fields.weight}
        stored |= {} if fields.id in (None, DEFAULT_ID) else {"id": fields.id}
        draft.manifest = draft.manifest._replace(source_fields=json.dumps(stored).encode())


def with_remembered_fields(store: Environment, items: Items) -> Items:
    """Open `Records` of queries so that they prefer the remembered fields. Return any other batch as it is."""
    if not isinstance(items, Records) or not (fields := remembered_fields(store)):
        return items
    return open_records(items, Fields(tuple(fields["text"]), fields["set"], weight=fields["weight"]))


def suggest_remembered_id(store: Environment, queries: Dataset) -> None:
    """Add a note if queries are keyed by file and row, though they have the field that keyed the index's records.

    That field is not used unasked, since programs rely on the keys that they get.
    """
    name = remembered_fields(store).get("id", "")
    for reader in queries.readers if name else ():
        if reader.numbered and not reader.asked.no_id and matching_names(name, reader.field_names([name])):
            advice = Message("To key them as the index's records are, give {}.", Option("id", name))
            return reader.note("The queries are keyed by file and row. " + advice)


def remembered_fields(store: Environment) -> dict[str, Any]:
    return dict(json.loads(store.read(lambda snapshot: snapshot.manifest.source_fields) or b"{}"))
