"""Parquet. A row is a record's position, counted from 1."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lshindex.errors import InvalidValueError, LshIndexError, StorageError
from lshindex.files import limits
from lshindex.files.choosing import SAMPLE_RECORDS, choose_fields
from lshindex.files.fields import Fields, checked_weight
from lshindex.files.formats.long_table import LongTable, require_id, single_rows_note
from lshindex.files.reader import (
    BLOCK_BYTES,
    BLOCK_ROWS,
    BadRecordError,
    Block,
    FileReader,
    Parsed,
    Record,
    RowNumbers,
    Span,
    parse_each,
)
from lshindex.source import Chunk

_ROW_GROUP_BYTES = 64 << 20


class ParquetReader(FileReader):
    """Only the chosen columns are read. If `--set` names one that is not of lists, the table is a long one."""

    unit = "row"

    @property
    def numbered(self) -> bool:
        return self._fields.id is None

    @cached_property
    def schema(self) -> Any:
        with self._open() as table:
            return table.schema_arrow

    def blocks(self) -> Iterator[Block]:
        if self._is_long:
            yield from self._long.blocks(self.size)
            return
        for first, batch, end in self._batches(self._fields.names(), self.span):
            yield Block(partial(self._parse, first, batch), end)

    def batches(self, rows: RowNumbers | None) -> Iterator[Any]:
        """Read the input again, and yield every column of the records at some rows."""
        if rows is not None and self._is_long:
            rows = self._long.every_row(rows)
        for first, batch, _ in self._batches(None, self.span):
            if rows is None:
                yield batch
                continue
            start, stop = np.searchsorted(rows, [first, first + len(batch)])
            yield _take(batch, rows[start:stop] - first)
        self.file.verify()

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        cure = "Write to a .parquet file."
        for name, count in Counter(self.schema.names).items():
            if count > 1:
                raise InvalidValueError(f'{self.path} has {count} columns called "{name}". {cure}')
        for batch in self.batches(rows):
            yield from self._as_records(batch, _with_times_spelled, cure)

    def spans(self, size: int) -> list[Span]:
        """Runs of whole row groups. A long table stays whole, since an id's rows may be anywhere in it."""
        if self._is_long:
            return []
        spans, row, filled = [], 1, size
        with self._open() as table:
            for index, group in enumerate(map(table.metadata.row_group, range(table.num_row_groups))):
                if filled >= size:
                    spans.append(Span(index, index, row))
                    filled = 0
                spans[-1] = spans[-1]._replace(stop=index + 1)
                row, filled = row + group.num_rows, filled + group.total_byte_size
        return spans

    def _as_records(self, batch: Any, convert: Callable[[Any], Any], cure: str) -> list[Record]:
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

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with self.file.raw() as file:
                if self.file.start.startswith(b"PAR1") and not file.peek(4).startswith(b"PAR1"):
                    raise InvalidValueError(f"{self.path} is a Parquet file inside a compressed one. Unpack it first.")
                yield pq.ParquetFile(file, buffer_size=BLOCK_BYTES, pre_buffer=False, page_checksum_verification=True)
        except (LshIndexError, MemoryError):
            raise
        except (pa.ArrowException, OSError) as error:
            raise StorageError(
                f"{self.path} is damaged, or is not a Parquet file ({str(error).strip()}). Copy or download it again."
            ) from None

    def _batches(self, names: Sequence[str] | None, span: Span | None = None) -> Iterator[tuple[int, Any, int]]:
        """Yield each batch with its first row, and the share of the file's bytes that it ends at."""
        columns = None if names is None else list(dict.fromkeys(names))
        with self._open() as table:
            start, stop, first = span or (0, table.num_row_groups, 1)
            for index in range(start, stop):
                group = table.metadata.row_group(index)
                row_bytes = group.total_byte_size // max(group.num_rows, 1) + 1
                if row_bytes > limits.MAX_RECORD_BYTES:
                    raise self.refusal(first, limits.TOO_LARGE)
                size = min(BLOCK_BYTES // row_bytes + 1, BLOCK_ROWS)
                for batch in table.iter_batches(size, [index], columns, use_threads=False):
                    # Arrow takes a file's word that its strings are UTF-8, and the kernels take Arrow's.
                    batch.validate(full=True)
                    yield first, batch, self.size * (first + len(batch) - 1) // table.metadata.num_rows
                    first += len(batch)

    @cached_property
    def _fields(self) -> Fields:
        sample = []
        if not self.asked.text and self.asked.set is None:
            # The choice depends on whether there are lists or objects, but not on what they hold.
            nested: Record = {field.name: [] for field in self.schema if pa.types.is_nested(field.type)}
            if first := next(self._batches([field.name for field in self.schema if _is_text(field.type)]), None):
                sample = [record | nested for record in first[1].slice(0, SAMPLE_RECORDS).to_pylist()]
        return choose_fields(self.asked, self.schema.names, sample, self.path, self.notes)

    @cached_property
    def _is_long(self) -> bool:
        return self._fields.set is not None and not pa.types.is_nested(self.schema.field(self._fields.set).type)

    def _parse(self, first: int, batch: Any) -> Parsed:
        fields, file = self._fields, str(self.path)
        for texts in (_plain(batch[name]) for name in fields.text if _is_text(batch[name].type)):
            lengths = pc.binary_length(texts).fill_null(0).to_numpy()
            if lengths.max(initial=0) > limits.MAX_RECORD_BYTES:
                raise self.refusal(first + int(lengths.argmax()), limits.TOO_LARGE)
        items = self._item_column(batch)
        ids = None if fields.id is None else _plain(batch[fields.id])
        if items is None or (ids is not None and not _holds_keys(ids)):
            records = self._as_records(batch, _plain, "Choose another field.")
            if fields.id is not None and _is_whole_decimal(batch[fields.id].type):
                # One id past 64 bits leaves them all decimals.
                records = [
                    each if (key := each[fields.id]) is None else each | {fields.id: int(key)} for each in records
                ]
            return parse_each(
                enumerate(records, first), lambda row, record: (fields.key(record, file, row), fields.item(record))
            )
        rows = np.arange(first, first + len(batch))
        keys = [f"{file}:{row}" for row in rows.tolist()] if ids is None else ids.to_pylist()
        return Parsed(Chunk(keys, items), rows, [])

    def _item_column(self, batch: Any) -> Any:
        """The items as a column, or None if records need to be looked at one by one."""
        fields = self._fields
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
        fields = self._fields
        key = require_id(fields, self.schema.names, self.path)
        with self._open() as table:
            found = table.read(list(dict.fromkeys(fields.names())), use_threads=False)
            found.validate(full=True)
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
                raise self.refusal(1, f'has {column.type} in "{fields.weight}", not a number. Choose another --weight.')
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
            good + 1,
            owners.indices.to_numpy(),
            words.indices.fill_null(-1).to_numpy(),
            None if weights is None else weights[good],
            [(place + 1, fault) for place, fault in sorted(faults.items())],
        )
        self.notes += single_rows_note(long, fields, self.path)
        return long


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_whole_decimal(kind: Any) -> bool:
    return pa.types.is_decimal(kind) and kind.scale == 0


def _with_times_spelled(column: Any) -> Any:
    kind = _spelled_type(column.type)
    return column if kind == column.type else column.cast(kind)


def _spelled_type(kind: Any) -> Any:
    """Replace the times in a type, however deep, since Python's own stop at microseconds."""

    def inner(field: Any) -> Any:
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


def _plain(column: Any) -> Any:
    """Give texts one type, and make keys of the UUIDs and whole decimals that databases export as ids."""
    kind = column.type
    if kind == pa.uuid():
        texts = pa.array([value and str(value) for value in column.to_pylist()], pa.large_string())
        return pa.chunked_array([texts]) if isinstance(column, pa.ChunkedArray) else texts
    if _is_whole_decimal(kind):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    return column.cast(pa.large_string()) if _is_text(kind) else column


def _holds_keys(column: Any) -> bool:
    return not column.null_count and (_is_text(column.type) or pa.types.is_integer(column.type))


def _take(batch: Any, places: np.ndarray) -> Any:
    try:
        return batch.take(places)
    except pa.ArrowNotImplementedError:
        # Arrow cannot take from views, but it can slice anything.
        return pa.concat_batches([batch.slice(0, 0), *(batch.slice(place, 1) for place in places.tolist())])


def write_batches(output: IO[bytes], schema: Any, batches: Iterable[Any]) -> None:
    """Write batches, gathered into row groups of a useful size."""
    with pq.ParquetWriter(output, schema) as writer:
        group, size = [], 0
        for batch in batches:
            group.append(batch)
            size += batch.nbytes
            if size >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(group, schema))
                group, size = [], 0
        if group:
            writer.write_table(pa.Table.from_batches(group, schema))


def write_rows(output: IO[bytes], columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write results. A column has one type, so keys become texts unless all are 64-bit integers."""
    listed = list(rows)
    arrays = [_result_column(name, [row[place] for row in listed]) for place, name in enumerate(columns)]
    pq.write_table(pa.table(arrays, list(columns)), output)


def _result_column(name: str, values: list[Any]) -> Any:
    if name in ("score", "error"):
        return pa.array(values, pa.float64())
    if values and all(type(value) is int and -(1 << 63) <= value < 1 << 63 for value in values):
        return pa.array(values, pa.int64())
    return pa.array([str(value).encode("utf-8", "backslashreplace") for value in values], pa.string())
