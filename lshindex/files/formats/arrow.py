"""What Parquet files, Arrow files and tables in memory share: records that come as batches of Arrow columns."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshindex.batches.extension_types import PERIOD, extension_of, readable
from lshindex.batches.values import Values, as_written, from_arrow, from_python, join_values, shifted, take_values
from lshindex.errors import BadRecordError, InvalidValueError
from lshindex.files import limits
from lshindex.files.extra_fields import Column, column_from, nested_fault, with_columns
from lshindex.files.field_choice import choose_fields, has_preferred
from lshindex.files.fields import DEFAULT_TEXT, MISSING, Fields, Record, checked_weight, describe
from lshindex.files.formats.arrow_columns import (
    as_integers,
    column_of,
    converted,
    cuts,
    example_of,
    holds_keys,
    inexact,
    is_list,
    is_text,
    is_whole_decimal,
    names_in,
    plain,
    sizes,
    steps_of,
    texts_at,
    type_at,
    values_at,
    with_times_as_text,
    without_dictionaries,
)
from lshindex.files.formats.long_table import LongTable, TabularReader, require_id
from lshindex.files.reader import (
    SAMPLE_RECORDS,
    Block,
    ExtraField,
    FieldColumn,
    Layout,
    Parsed,
    Reader,
    RowNumbers,
    parse_each,
)
from lshindex.files.remote.address import Location
from lshindex.messages import Message, Option, as_message
from lshindex.results import Key
from lshindex.source import Chunk

_WAITING_BYTES = 32 << 20
"""Values are dictionary-encoded in batches of this size, so that a repeated value is held only once."""


class NumberedBatch(NamedTuple):
    first_row: int
    batch: pa.RecordBatch
    end: int
    """How many of the input's bytes count as read after this batch, for the progress bar."""


class ArrowReader(TabularReader):
    """Reads only the chosen columns. If `set` names a column that does not hold lists, this is a long table."""

    first_row: int
    """The number of the first row: 1 in a file, as people count, and 0 in memory, as Python does."""
    constants: Collection[str] = ()
    """The fields that are the same in every record, and so are never taken for the text."""

    @property
    @abstractmethod
    def columns(self) -> pa.Schema:
        """The names and types of the columns."""

    @property
    def schema(self) -> pa.Schema:
        """The columns with the types that a copy gives them. Unlike `columns`, this may read some values."""
        return self.columns

    @abstractmethod
    def read_batches(self, names: Sequence[str] | None, *, whole: bool = False) -> Iterator[NumberedBatch]:
        """Yield some columns, or all, in blocks. With `whole`, ignore this reader's `extent`."""

    @abstractmethod
    def keys_without_ids(self, rows: RowNumbers) -> list[Key]:
        """Make the keys of some rows, for a table that has no field for them."""

    def field_names(self, asked: Sequence[str]) -> list[str]:
        return names_in(self.columns, asked)

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        schema = self.schema
        counts = Counter(schema.names)
        texts = [field.name for field in schema if is_text(field.type) and counts[field.name] == 1]
        return Layout(schema.names, texts, schema=schema, batches=self.batches)

    def blocks(self) -> Iterator[Block]:
        if self.is_long:
            yield from self._long_blocks()
            return
        for first, batch, end in self._chosen_batches():
            yield Block(partial(self._parse, first, batch), end)

    def in_blocks(self, first: int, batch: pa.RecordBatch) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Cut a batch into blocks by the size of its decoded values, and yield each with its first row."""
        row_bytes = np.zeros(len(batch))
        for column in batch.columns:
            each = sizes(column)
            if each.max(initial=0) > limits.MAX_RECORD_BYTES:
                raise self._refusal(first + int(each.argmax()), limits.TOO_LARGE)
            row_bytes += each
        for start, stop in cuts(row_bytes):
            yield first + start, batch.slice(start, stop - start)

    def batches(self, rows: RowNumbers | None, names: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Read the input again, and yield some columns, or all, of the records at some rows."""
        rows = self._every_row(rows)
        for first, batch, _ in self.read_batches(names):
            if rows is None:
                yield batch
                continue
            start, stop = np.searchsorted(rows, [first, first + len(batch)])
            yield _take(batch, rows[start:stop] - first)
            if stop == len(rows):
                break
        self.storage.verify()

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        cure = "Write to a .parquet file."
        for name, count in Counter(self.schema.names).items():
            if count > 1:
                raise InvalidValueError(f'{self.path} has {count} columns called "{name}". ' + cure)
        for batch in self.batches(rows):
            yield from self._as_records(batch, with_times_as_text, cure)

    def take(self, rows: RowNumbers, names: Sequence[str] | None) -> dict[str, FieldColumn]:
        """Read only the columns that are named, and keep their types."""
        assert names is not None
        declared = self.columns
        wanted = list(dict.fromkeys(column_of(declared, name) for name in names))
        for name in wanted:
            if (count := declared.names.count(name)) > 1:
                raise InvalidValueError(
                    f'{self.path} has {count} columns called "{name}". ' + Message("Choose fields with `show=`.")
                )
        if len(rows):
            batches = list(self.batches(rows, None if wanted == declared.names else wanted))
        else:
            batches = [pa.RecordBatch.from_pylist([], self.schema)]

        def column(name: str) -> pa.Array:
            parts = (values_at(batch, name) for batch in batches)
            return pa.concat_arrays([converted(part, without_dictionaries(part.type)) for part in parts])

        return {name: column(name) for name in names}

    def _as_records(self, batch: pa.RecordBatch, convert: Callable[[pa.Array], pa.Array], cure: str) -> list[Record]:
        names, columns = batch.schema.names, []
        for name, field, stored in zip(names, batch.schema, batch.columns, strict=True):
            column = readable(stored, name, field)
            try:
                columns.append(convert(column).to_pylist())
            except (ValueError, OverflowError, pa.ArrowNotImplementedError):
                raise InvalidValueError(
                    f'{self.path} has a {column.type} in "{name}" that cannot be converted. ' + cure
                ) from None
        return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]

    @cached_property
    def fields(self) -> Fields:
        """The fields that are read, as the table spells them."""
        sample, columns = [], self.columns
        names = names_in(columns, self.asked.as_preferred().names())
        if not (self.asked.names_item or DEFAULT_TEXT in columns.names or has_preferred(self.asked, names)):
            # The choice depends on whether there are lists or objects, but not on what they hold.
            nested: Record = {field.name: [] for field in columns if pa.types.is_nested(field.type)}
            texts = [field.name for field in columns if is_text(field.type) and field.name not in self.constants]
            if first := next(self.read_batches(texts, whole=True), None):
                start = first.batch.select([at for at, name in enumerate(first.batch.schema.names) if name in texts])
                sample = [record | nested for record in start.slice(0, SAMPLE_RECORDS).to_pylist()]
        return choose_fields(self.asked, names, sample, self.path, self.notes)

    @cached_property
    def is_long(self) -> bool:
        name = self.fields.set
        if name is None or None in steps_of(self.columns, name):
            return False
        return not pa.types.is_nested(type_at(self.columns, name))

    def _chosen_batches(self) -> Iterator[NumberedBatch]:
        columns = self.columns
        extra_columns = [each.spelled for each in self.extra if type_at(columns, each.spelled) is not None]
        return self.read_batches([column_of(columns, name) for name in [*self.fields.names(), *extra_columns]])

    def _parse(self, first: int, batch: pa.RecordBatch) -> Parsed:
        parsed = self._keys_and_items(first, batch)
        if not self.extra:
            return parsed
        indices, locate = parsed.rows - first if parsed.faults else None, shifted(self.locate, first)
        return with_columns(parsed, self.extra, [_extra_column(batch, each, indices, locate) for each in self.extra])

    def _keys_and_items(self, first: int, batch: pa.RecordBatch) -> Parsed:
        fields, rows = self.fields, np.arange(first, first + len(batch))
        items = self._item_column(batch)
        ids = None if fields.id is None else as_integers(plain(values_at(batch, fields.id)))
        if items is not None and (ids is None or holds_keys(ids)):
            return Parsed(Chunk(self.keys_without_ids(rows) if ids is None else ids, items), rows, [])
        made_up = self.keys_without_ids(rows) if ids is None else None
        # Once converted to Python's wider floats, rounded ids of these types would look exact.
        narrow = ids is not None and ids.type in (pa.float16(), pa.float32())
        rounded = set(rows[inexact(ids)].tolist()) if narrow else set()

        def parse(row: int, record: Record) -> tuple[Key, Any]:
            key = fields.key(record, str(self.path), row) if made_up is None else made_up[row - first]
            if row in rounded:
                raise BadRecordError(
                    f'has the number {key} in "{fields.id}", which may have lost digits. '
                    + Message("Choose another field with `id=`, or use `id=False`.")
                )
            return key, fields.item(record, self.separator)

        return parse_each(enumerate(self._chosen_records(batch), first), parse)

    def _chosen_records(self, batch: pa.RecordBatch) -> list[Record]:
        """Convert to Python only the fields that `Fields` needs to find a key and an item, or to explain an error."""
        fields, chosen = self.fields, {}
        for name in fields.names():
            if name in fields.text and None in steps_of(batch.schema, name):
                # Keep the whole column. Under the path's own name, the list of texts would be refused as a list.
                column = column_of(batch.schema, name)
                chosen[column] = batch[column]
            else:
                values = values_at(batch, name)
                chosen[name] = as_written(values) if name in fields.text else values
        records = self._as_records(pa.record_batch(chosen), plain, "Choose another field.")
        if fields.id in chosen and is_whole_decimal(chosen[fields.id].type):
            # If one id exceeds 64 bits, the whole column is still decimal.
            name = str(fields.id)
            return [each if (key := each[name]) is None else each | {name: int(key)} for each in records]
        return records

    def _item_column(self, batch: pa.RecordBatch) -> pa.Array | None:
        """Return the items as a column, or None if the records must be converted one by one."""
        fields = self.fields
        if fields.set is not None:
            lists = values_at(batch, fields.set)
            if fields.weight is not None or not is_list(lists.type) or not holds_keys(elements := lists.flatten()):
                return None
            if pa.types.is_dictionary(elements.type):
                return converted(lists, without_dictionaries(lists.type))
            return lists if hasattr(lists, "value_lengths") else None
        if fields.no_item:
            return pa.nulls(len(batch))
        texts = [texts_at(batch, name, self.separator) for name in fields.text]
        if any(each is None for each in texts):
            return None
        if len(texts) == 1:  # making the first Arrow scalar imports pandas, which takes half a second
            return texts[0]
        return pc.binary_join_element_wise(*texts, pa.scalar(self.separator, pa.large_string()))

    def _gather(self) -> tuple[LongTable, list[Values]]:
        fields = self.fields
        key = require_id(fields, names_in(self.columns, []), self.path)
        if fields.weight is not None:
            kind = type_at(self.columns, fields.weight)
            if not any(test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)):
                raise self._refusal(
                    self.first_row,
                    (f'has {kind} in "{fields.weight}", not a number. ' + Message("Choose another `weight=`.")),
                )
        return _long_table(self._chosen_batches(), fields, key, self)


def _take(batch: pa.RecordBatch, indices: np.ndarray) -> pa.RecordBatch:
    try:
        # Given NumPy's array itself, Arrow would import pandas.
        return batch.take(
            pa.Array.from_buffers(pa.int64(), len(indices), [None, pa.py_buffer(indices.astype(np.int64))])
        )
    except pa.ArrowNotImplementedError:
        # Arrow cannot take from views, but it can slice anything.
        return pa.concat_batches([batch.slice(0, 0), *(batch.slice(at, 1) for at in indices.tolist())])


def _extra_column(
    batch: pa.RecordBatch, field: ExtraField, indices: np.ndarray | None, locate: Callable[[int], str]
) -> Column:
    """Take an extra field of the records at some indices of a batch, or of all. `locate` names an index."""
    if type_at(batch.schema, field.spelled) is None:
        return column_from([MISSING] * len(batch if indices is None else indices), field)
    column = plain(batch[field.spelled] if _orders_periods(batch, field) else values_at(batch, field.spelled))
    if pa.types.is_nested(column.type):
        return _nested(column, field, np.arange(len(column)) if indices is None else indices)
    if indices is not None:
        column = column.take(indices)
    if is_whole_decimal(column.type) or (column.type == pa.uint64() and (pc.max(column).as_py() or 0) >> 63):
        # Some values exceed 64 bits. Otherwise `plain` would have converted the decimals to integers.
        return column_from([None if each is None else int(each) for each in column.to_pylist()], field)
    return Column(from_arrow(column, field.name, lambda at: locate(at if indices is None else int(indices[at]))), {})


def _orders_periods(batch: pa.RecordBatch, field: ExtraField) -> bool:
    """Tell whether `keep` names a column of pandas periods. Their stored numbers sort in order, unlike their texts."""
    if field.option != Option("keep") or field.spelled not in batch.schema.names:
        return False
    extension = extension_of(batch.schema.field(field.spelled))
    return extension is not None and extension[0] == PERIOD


def _nested(column: pa.Array, field: ExtraField, indices: np.ndarray) -> Column:
    """Report every record that is not null as bad. Only the type is examined, since the values may be large."""
    fault = nested_fault(example_of(column.type) or [], field)
    bad = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False)[indices])
    return Column(from_arrow(pa.nulls(len(indices)), field.name), dict.fromkeys(bad.tolist(), fault))


class _Encoder:
    """Numbers a column's distinct values in order of first appearance. A null is -1."""

    def __init__(self) -> None:
        self._known: list[pa.Array] = []
        self._waiting: list[pa.Array] = []
        self._codes = [np.zeros(0, np.int32)]
        self._room = _WAITING_BYTES

    def add(self, values: pa.Array) -> None:
        self._waiting.append(values)
        self._room -= values.nbytes
        if self._room < 0:
            self._encode()

    def finish(self) -> tuple[list[object], np.ndarray]:
        self._encode()
        return [value for known in self._known for value in known.to_pylist()], np.concatenate(self._codes)

    def _encode(self) -> None:
        if self._waiting:
            coded = pa.concat_arrays(self._known + self._waiting).dictionary_encode()
            self._codes.append(coded.indices[sum(map(len, self._known)) :].fill_null(-1).to_numpy())
            # The known values are encoded again each time, so waiting for as many new ones keeps the work linear.
            self._known, self._waiting = [coded.dictionary], []
            self._room = max(_WAITING_BYTES, coded.dictionary.nbytes)


def _long_table(
    batches: Iterable[NumberedBatch], fields: Fields, key: str, reader: Reader
) -> tuple[LongTable, list[Values]]:
    """Implement `TabularReader._gather`. `key` is the field that groups rows into sets."""
    owners, words, path = _Encoder(), _Encoder(), reader.path
    extra_columns: list[list[Values]] = [[from_python([], each.name)] for each in reader.extra]
    rows, weights, faults = [np.zeros(0, np.int64)], [np.zeros(0)], []
    for first, batch, _ in batches:
        found: dict[int, str] = {}
        ids, elements = (_keys(batch, str(name), path, found) for name in (key, fields.set))
        for at in np.flatnonzero(ids.is_null().to_numpy(zero_copy_only=False)).tolist():
            found.setdefault(at, f'has null in "{key}". Every row needs an id.')
        each = (
            None if fields.weight is None else _weights(values_at(batch, fields.weight), fields.weight, elements, found)
        )
        columns = [_extra_column(batch, field, None, shifted(reader.locate, first)) for field in reader.extra]
        for column in columns:
            found = column.faults | found
        good = np.delete(np.arange(len(ids)), list(found))
        for parts, column in zip(extra_columns, columns, strict=True):
            parts.append(take_values(column.values, good))
        owners.add(ids.take(good))
        words.add(elements.take(good))
        rows.append(good + first)
        weights += [] if each is None else [each[good]]
        faults += [(at + first, fault) for at, fault in sorted(found.items())]
    (keys, owner_codes), (vocabulary, word_codes) = owners.finish(), words.finish()
    all_weights = None if fields.weight is None else np.concatenate(weights)
    table = LongTable(keys, vocabulary, np.concatenate(rows), owner_codes, word_codes, all_weights, faults)
    return table, list(map(join_values, extra_columns))


def _keys(batch: pa.RecordBatch, name: str, path: Location, faults: dict[int, str]) -> pa.Array:
    """Take a field as integers or texts. Add an error to `faults` for each float that is not an integer."""
    column = plain(values_at(batch, name))
    if pa.types.is_floating(column.type):
        bad = inexact(column)
        for at in np.flatnonzero(bad).tolist():
            faults.setdefault(at, f'has {describe(column[at].as_py())} in "{name}". Give integers or texts there.')
        return column.take(pa.array(np.arange(len(column)), mask=bad)).cast(pa.int64())
    if not (is_text(column.type) or pa.types.is_integer(column.type)):
        raise InvalidValueError(f'{path} has {column.type} in "{name}". Give integers or texts there.')
    return column


def _weights(column: pa.Array, name: str, elements: pa.Array, faults: dict[int, str]) -> np.ndarray:
    weights = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    present = elements.is_valid().to_numpy(zero_copy_only=False)
    for at in np.flatnonzero(present & ~(np.isfinite(weights) & (weights >= 0))).tolist():
        try:
            checked_weight(column[at].as_py(), name)
        except BadRecordError as error:
            faults[at] = as_message(error)
    return np.asarray(weights)
