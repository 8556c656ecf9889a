"""What Parquet files, Arrow files and tables in memory share: records that come as batches of Arrow columns."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshindex.errors import BadRecordError, InvalidValueError
from lshindex.files import limits
from lshindex.files.choosing import SAMPLE_RECORDS, choose_fields
from lshindex.files.fields import DEFAULT_TEXT, Fields, Record, checked_weight
from lshindex.files.formats.arrow_sizes import cuts, sizes
from lshindex.files.formats.long_table import LongTable, require_id, single_rows_note
from lshindex.files.reader import Block, Parsed, Reader, RowNumbers, parse_each
from lshindex.results import Key
from lshindex.source import Chunk


class NumberedBatch(NamedTuple):
    first_row: int
    batch: pa.RecordBatch
    end: int
    """The share of the input's bytes that the batch ends at."""


class ArrowReader(Reader):
    """Only the chosen columns are read. If `--set` names one that is not of lists, the table is a long one."""

    asked: Fields
    first_row: int
    """The number of the first row: 1 in a file, as people count, and 0 in memory, as Python does."""

    @property
    @abstractmethod
    def columns(self) -> pa.Schema:
        """The names and types of the columns."""

    @property
    def schema(self) -> pa.Schema:
        """The columns as whole records have them. Unlike `columns`, this may take a look at the values."""
        return self.columns

    def agree_with(self, readers: Sequence[object]) -> None:
        """Give whole records the form that they need to be written along with those of other readers."""

    @abstractmethod
    def read_batches(self, names: Sequence[str] | None, *, whole: bool = False) -> Iterator[NumberedBatch]:
        """Yield some columns, or all, in blocks. `whole` reads past the span that this reader is limited to."""

    @abstractmethod
    def keys_without_ids(self, rows: RowNumbers) -> list[Key]:
        """Make the keys of some rows, for a table that has no field for them."""

    @property
    def numbered(self) -> bool:
        return self.fields.id is None

    def blocks(self) -> Iterator[Block]:
        if self._is_long:
            yield from self._long.blocks(self.size)
            return
        for first, batch, end in self.read_batches(self.fields.names()):
            yield Block(partial(self._parse, first, batch), end)

    def in_blocks(self, first: int, batch: pa.RecordBatch) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Cut a batch by what its values come to, and yield each block with its first row."""
        row_bytes = np.zeros(len(batch))
        for column in batch.columns:
            each = sizes(column)
            if each.max(initial=0) > limits.MAX_RECORD_BYTES:
                raise self.refusal(first + int(each.argmax()), limits.TOO_LARGE)
            row_bytes += each
        for start, stop in cuts(row_bytes):
            yield first + start, batch.slice(start, stop - start)

    def batches(self, rows: RowNumbers | None) -> Iterator[pa.RecordBatch]:
        """Read the input again, and yield every column of the records at some rows."""
        if rows is not None and self._is_long:
            rows = self._long.every_row(rows)
        for first, batch, _ in self.read_batches(None):
            if rows is None:
                yield batch
                continue
            start, stop = np.searchsorted(rows, [first, first + len(batch)])
            yield _take(batch, rows[start:stop] - first)
        self.verify()

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        cure = "Write to a .parquet file."
        for name, count in Counter(self.schema.names).items():
            if count > 1:
                raise InvalidValueError(f'{self.path} has {count} columns called "{name}". {cure}')
        for batch in self.batches(rows):
            yield from self._as_records(batch, _with_times_spelled, cure)

    def _as_records(self, batch: pa.RecordBatch, convert: Callable[[pa.Array], pa.Array], cure: str) -> list[Record]:
        columns = []
        for name, column in zip(batch.schema.names, batch.columns, strict=True):
            try:
                columns.append(convert(column).to_pylist())
            except (ValueError, OverflowError, pa.ArrowNotImplementedError):
                raise InvalidValueError(
                    f'{self.path} has a {column.type} in "{name}" that cannot be converted. {cure}'
                ) from None
        names = batch.schema.names
        return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]

    @cached_property
    def fields(self) -> Fields:
        sample = []
        if not self.asked.text and self.asked.set is None and DEFAULT_TEXT not in self.columns.names:
            # The choice depends on whether there are lists or objects, but not on what they hold.
            nested: Record = {field.name: [] for field in self.columns if pa.types.is_nested(field.type)}
            texts = [field.name for field in self.columns if _is_text(field.type)]
            if first := next(self.read_batches(texts, whole=True), None):
                sample = [record | nested for record in first.batch.slice(0, SAMPLE_RECORDS).to_pylist()]
        return choose_fields(self.asked, self.columns.names, sample, self.path, self.notes)

    @cached_property
    def _is_long(self) -> bool:
        return self.fields.set is not None and not pa.types.is_nested(self.columns.field(self.fields.set).type)

    def _parse(self, first: int, batch: pa.RecordBatch) -> Parsed:
        fields, rows = self.fields, np.arange(first, first + len(batch))
        items = self._item_column(batch)
        ids = None if fields.id is None else _plain(batch[fields.id])
        if items is None or (ids is not None and not _holds_keys(ids)):
            records = self._as_records(batch, _plain, "Choose another field.")
            if fields.id is not None and _is_whole_decimal(batch[fields.id].type):
                # One id past 64 bits leaves them all decimals.
                records = [
                    each if (key := each[fields.id]) is None else each | {fields.id: int(key)} for each in records
                ]
            made_up = self.keys_without_ids(rows) if ids is None else None

            def parse(row: int, record: Record) -> tuple[Key, Any]:
                key = fields.key(record, str(self.path), row) if made_up is None else made_up[row - first]
                return key, fields.item(record)

            return parse_each(enumerate(records, first), parse)
        keys = self.keys_without_ids(rows) if ids is None else ids.to_pylist()
        return Parsed(Chunk(keys, items), rows, [])

    def _item_column(self, batch: pa.RecordBatch) -> pa.Array | None:
        """The items as a column, or None if records need to be looked at one by one."""
        fields = self.fields
        if fields.set is not None:
            lists = batch[fields.set]
            usable = fields.weight is None and hasattr(lists, "value_lengths") and not pa.types.is_map(lists.type)
            return lists if usable and _holds_keys(lists.flatten()) else None
        if not all(_is_text(batch[name].type) for name in fields.text):
            return None
        texts = [_plain(batch[name]).fill_null("") for name in fields.text]
        return texts[0] if len(texts) == 1 else pc.binary_join_element_wise(*texts, pa.scalar("\n", pa.large_string()))

    @cached_property
    def _long(self) -> LongTable:
        fields = self.fields
        key = require_id(fields, self.columns.names, self.path)
        names = list(dict.fromkeys(fields.names()))
        batches = [each.batch.select(names) for each in self.read_batches(names)]
        found = pa.Table.from_batches(batches) if batches else self.columns.empty_table()
        ids, elements = (_plain(found[name]).combine_chunks() for name in (key, fields.set))
        for name, column in ((key, ids), (fields.set, elements)):
            if not (_is_text(column.type) or pa.types.is_integer(column.type)):
                raise InvalidValueError(f'{self.path} has {column.type} in "{name}". Give integers or texts there.')
        no_id = ids.is_null().to_numpy(zero_copy_only=False)
        faults = dict.fromkeys(np.flatnonzero(no_id).tolist(), f'has null in "{key}". Every row needs an id.')
        weights = None
        if fields.weight is not None:
            column = found[fields.weight]
            if not any(test(column.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)):
                raise self.refusal(
                    self.first_row, f'has {column.type} in "{fields.weight}", not a number. Choose another --weight.'
                )
            weights = column.cast(pa.float64(), safe=False).to_numpy()
            present = elements.is_valid().to_numpy(zero_copy_only=False)
            for place in np.flatnonzero(present & ~(np.isfinite(weights) & (weights >= 0))).tolist():
                try:
                    checked_weight(column[place].as_py(), fields.weight)
                except BadRecordError as fault:
                    faults[place] = str(fault)
        good = np.delete(np.arange(len(ids)), list(faults))
        owners, words = ids.take(good).dictionary_encode(), elements.take(good).dictionary_encode()
        long = LongTable(
            owners.dictionary.to_pylist(),
            words.dictionary.to_pylist(),
            good + self.first_row,
            owners.indices.to_numpy(),
            words.indices.fill_null(-1).to_numpy(),
            None if weights is None else weights[good],
            [(place + self.first_row, fault) for place, fault in sorted(faults.items())],
        )
        self.notes += single_rows_note(long, fields, self.path)
        return long


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_whole_decimal(kind: pa.DataType) -> bool:
    return pa.types.is_decimal(kind) and kind.scale == 0


def _with_times_spelled(column: pa.Array) -> pa.Array:
    kind = _spelled_type(column.type)
    return column if kind == column.type else column.cast(kind)


def _spelled_type(kind: pa.DataType) -> pa.DataType:
    """Replace the times in a type, however deep, since Python's own stop at microseconds."""

    def inner(field: pa.Field) -> pa.Field:
        return field.with_type(_spelled_type(field.type))

    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return pa.string()
    if kind == pa.duration("ns"):
        return pa.duration("us")
    if pa.types.is_struct(kind):
        return pa.struct(map(inner, kind))
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field), kind.keys_sorted)
    if hasattr(kind, "value_field") and inner(kind.value_field) != kind.value_field:
        return pa.large_list(inner(kind.value_field))
    return kind


def _plain(column: pa.Array) -> pa.Array:
    """Give texts one type, and make keys of the UUIDs and whole decimals that databases export as ids."""
    kind = column.type
    if kind == pa.uuid():
        texts = pa.array([value and str(value) for value in column.to_pylist()], pa.large_string())
        return pa.chunked_array([texts]) if isinstance(column, pa.ChunkedArray) else texts
    if _is_whole_decimal(kind):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    return column.cast(pa.large_string()) if _is_text(kind) else column


def _holds_keys(column: pa.Array) -> bool:
    return not column.null_count and (_is_text(column.type) or pa.types.is_integer(column.type))


def _take(batch: pa.RecordBatch, places: np.ndarray) -> pa.RecordBatch:
    try:
        return batch.take(places)
    except pa.ArrowNotImplementedError:
        # Arrow cannot take from views, but it can slice anything.
        return pa.concat_batches([batch.slice(0, 0), *(batch.slice(place, 1) for place in places.tolist())])
