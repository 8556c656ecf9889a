"""Functions on Arrow columns, in three sections.

- Types: Arrow has many types for one kind of value. These convert them to the few that readers and writers handle.
- Paths: following a path through structs and lists, a column at a time, as `fields.value_at` does for one record.
- Sizes: how large values are once decoded. Dictionaries and views store a repeated value only once.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshindex.batches.extension_types import readable
from lshindex.batches.ragged import starts_from
from lshindex.files.fields import Steps, parse_path, paths_in
from lshindex.files.limits import BLOCK_BYTES, BLOCK_ROWS
from lshindex.ingest.columns import offsets_of

Change = Callable[[pa.DataType], pa.DataType]

_EMPTY_OBJECT = pa.map_(pa.string(), pa.string())
"""Parquet cannot store a struct without fields. An empty map means the same, and differs from null."""


# Types


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_list(kind: pa.DataType) -> bool:
    return hasattr(kind, "value_field")


def is_whole_decimal(kind: pa.DataType) -> bool:
    return pa.types.is_decimal(kind) and kind.scale == 0


def holds_keys(column: pa.Array) -> bool:
    return not column.null_count and (is_text(column.type) or pa.types.is_integer(column.type))


def plain(column: pa.Array) -> pa.Array:
    """Convert texts and UUIDs to `large_string`, and whole decimals to integers. Databases export ids as those."""
    if pa.types.is_dictionary(column.type):
        column = converted(column, without_dictionaries(column.type))
    kind = column.type
    if kind == pa.uuid():
        return pa.array([value and str(value) for value in column.to_pylist()], pa.large_string())
    if is_whole_decimal(kind):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    return column.cast(pa.large_string()) if is_text(kind) else column


def inexact(floats: pa.Array) -> np.ndarray:
    """Mark the floats that are not whole, or are too large to tell from the next integer. Nulls are not marked."""
    values = floats.to_numpy(zero_copy_only=False)
    exact = (np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (values == np.floor(values))
    return np.asarray(~exact & floats.is_valid().to_numpy(zero_copy_only=False))


def as_integers(column: pa.Array) -> pa.Array:
    """Convert whole floats back to integers, since pandas makes 101 into 101.0 in a column with nulls."""
    return column.cast(pa.int64()) if pa.types.is_floating(column.type) and not inexact(column).any() else column


def as_texts(column: pa.Array) -> pa.Array | None:
    """Convert texts and whole numbers to texts. Return None for other values, which must be converted one by one."""
    column = as_integers(plain(column))
    convertible = is_text(column.type) or pa.types.is_integer(column.type) or pa.types.is_null(column.type)
    return column.cast(pa.large_string()) if convertible else None


def changed(kind: pa.DataType, change: Change) -> pa.DataType:
    """Apply a change to a type, and to every type nested inside it."""

    def inner(field: pa.Field) -> pa.Field:
        return field.with_type(changed(field.type, change))

    kind = change(kind)
    if pa.types.is_struct(kind):
        return pa.struct(map(inner, kind))
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field), kind.keys_sorted)
    if is_list(kind) and (values := inner(kind.value_field)) != kind.value_field:
        return pa.list_(values) if pa.types.is_list(kind) else pa.large_list(values)
    return kind


def changed_schema(schema: pa.Schema, change: Change) -> pa.Schema:
    return pa.schema([field.with_type(change(field.type)) for field in schema], schema.metadata)


def with_times_as_text(column: pa.Array) -> pa.Array:
    """Replace times by texts, since Python's times have only microseconds."""

    def change(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
            return pa.string()
        return pa.duration("us") if kind == pa.duration("ns") else kind

    return converted(column, changed(column.type, change))


def without_dictionaries(kind: pa.DataType) -> pa.DataType:
    """Return the type without dictionaries or views, so that columns stored in different ways can be joined."""

    def change(kind: pa.DataType) -> pa.DataType:
        return _unviewed(kind.value_type if pa.types.is_dictionary(kind) else kind)

    return changed(kind, change)


def for_parquet(kind: pa.DataType) -> pa.DataType:
    """Replace the types that Parquet cannot be written from: empty structs, and nested views."""
    kind = _without_coded_views(kind)
    if _has_compound_values(kind):
        kind = kind.value_type
    if not pa.types.is_nested(kind):
        return kind
    return changed(kind, lambda each: _EMPTY_OBJECT if each == pa.struct([]) else _unviewed(each))


def _has_compound_values(kind: pa.DataType) -> bool:
    """Detect a dictionary of structs or extension values, as `pandas.cut` makes. Arrow cannot cast or save it."""
    return pa.types.is_dictionary(kind) and isinstance(kind.value_type, pa.StructType | pa.BaseExtensionType)


def with_wide_codes(kind: pa.DataType) -> pa.DataType:
    """Widen dictionary indices to hold the values of several inputs. pandas uses 8 bits for a few categories."""

    def change(kind: pa.DataType) -> pa.DataType:
        narrow = pa.types.is_dictionary(kind) and kind.bit_width < pa.int32().bit_width
        return pa.dictionary(pa.int32(), kind.value_type, kind.ordered) if narrow else kind

    return changed(kind, change)


def _unviewed(kind: pa.DataType) -> pa.DataType:
    if kind == pa.string_view():
        return pa.large_string()
    return pa.large_binary() if kind == pa.binary_view() else kind


def _without_coded_views(kind: pa.DataType) -> pa.DataType:
    """Replace dictionaries of views, such as Polars categories, which few Arrow functions support."""

    def change(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_dictionary(kind):
            return pa.dictionary(kind.index_type, _unviewed(kind.value_type), kind.ordered)
        return kind

    return changed(kind, change)


def converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast a column, by way of another type where Arrow has no direct cast."""
    if column.type == kind:
        return column
    if _has_compound_values(column.type) and not pa.types.is_dictionary(kind):
        return converted(column.dictionary.take(column.indices), kind)
    if "struct<>" in str(column.type):
        return pa.array(column.to_pylist(), kind)
    between = _without_coded_views(column.type)
    column = column if between == column.type else column.cast(between)
    if pa.types.is_nested(column.type) and "dictionary" in str(column.type):
        # A slice of lists still has the values of every row, all of which a cast would decode.
        column = pa.concat_arrays([column, column.slice(0, 0)])
    return column.cast(kind)


# Paths


def steps_of(schema: pa.Schema, name: str) -> Steps:
    """Split a path into its steps. A column with exactly that name takes precedence."""
    return (name,) if name in schema.names else parse_path(name)


def column_of(schema: pa.Schema, name: str) -> str:
    """Name the column that a path starts at."""
    return str(steps_of(schema, name)[0])


def type_at(schema: pa.Schema, name: str) -> pa.DataType | None:
    """Return the type of the value at a path, or None if there is no such path."""
    kind, steps, in_lists = pa.struct(schema), steps_of(schema, name), False
    for step in steps:
        if pa.types.is_null(kind):
            break
        if step is not None and pa.types.is_struct(kind) and kind.get_field_index(step) >= 0:
            kind = kind.field(step).type
        elif step is None and is_list(kind):
            kind, in_lists = kind.value_type, True
        elif step is None and in_lists and is_text(kind):
            break
        else:
            return None
    return pa.large_list(kind) if in_lists else kind


def names_in(schema: pa.Schema, asked: Sequence[str]) -> list[str]:
    """List the columns, the paths to the values inside them, and any of the `asked` paths that exist."""
    inner = [*paths_in({field.name: example_of(field.type) for field in schema})]
    inner += [name for name in asked if type_at(schema, name) is not None]
    columns = set(schema.names)
    return schema.names + [name for name in dict.fromkeys(inner) if name not in columns]


def example_of(kind: pa.DataType) -> Any:
    """Make a value with the shape of a type, and None at each leaf."""
    if pa.types.is_struct(kind):
        return {field.name: example_of(field.type) for field in kind if kind.get_field_index(field.name) >= 0}
    return [example_of(kind.value_type)] if is_list(kind) else None


def values_at(batch: pa.RecordBatch, name: str) -> pa.Array:
    """Return each record's value at a path. A path with `[]` gives a flat list, which is empty after a null."""
    first, *steps = steps_of(batch.schema, name)
    values, offsets, field = batch[first], None, batch.schema.field(first)
    for step in steps:
        if step is not None and pa.types.is_struct(values.type):
            field = values.type.field(step)
            values = pc.struct_field(values, [values.type.get_field_index(step)])
        elif step is None and is_list(values.type):
            field = values.type.value_field
            starts = starts_from(pc.list_value_length(values).fill_null(0).to_numpy())
            values, offsets = values.flatten(), starts if offsets is None else starts[offsets]
        elif offsets is not None and None in steps[steps.index(None) + 1 :]:
            # A text, or null, stands in place of an inner list, and so ends the path early.
            values, offsets = _without_nulls(values, offsets)
            break
    values = readable(values, name, field)
    return values if offsets is None else pa.LargeListArray.from_arrays(offsets, values)


def texts_at(batch: pa.RecordBatch, name: str, separator: str) -> pa.Array | None:
    """Return each record's text at a path, or None if the records must be converted one by one."""
    values = values_at(batch, name)
    in_lists = None in steps_of(batch.schema, name) and is_list(values.type)
    texts = as_texts(values.values if in_lists else values)
    if texts is None or not in_lists:
        return texts.fill_null("") if texts is not None and texts.null_count else texts
    texts, offsets = _without_nulls(texts, values.offsets.to_numpy())
    return pc.binary_join(pa.LargeListArray.from_arrays(offsets, texts), pa.scalar(separator, pa.large_string()))


def _without_nulls(values: pa.Array, offsets: np.ndarray) -> tuple[pa.Array, np.ndarray]:
    if not values.null_count:
        return values, offsets
    values = values.cast(pa.large_string()) if values.type == pa.string_view() else values
    return values.drop_null(), starts_from(values.is_valid().to_numpy(zero_copy_only=False))[offsets]


# Sizes

_VIEW_WORDS = 4
"""A view of a text is four 32-bit words, of which the first is its length."""
_FULL_BLOCK_BYTES = 2 * BLOCK_BYTES
"""Readers size their batches by the mean row. This margin avoids cutting a batch that is slightly over."""


def sizes(column: pa.Array) -> np.ndarray:
    """Estimate the bytes of each decoded value. The results are floats, which cannot overflow."""
    kind = column.type
    if not len(column):
        return np.zeros(0)
    if isinstance(column, pa.ExtensionArray):
        return sizes(column.storage)
    if pa.types.is_dictionary(kind):
        return pa.array(sizes(column.dictionary)).take(column.indices).fill_null(0).to_numpy()
    if pa.types.is_run_end_encoded(kind):
        indices = np.arange(column.offset, column.offset + len(column))
        return sizes(column.values)[np.searchsorted(column.run_ends.to_numpy(), indices, "right")]
    if pa.types.is_struct(kind):
        return sum(map(sizes, column.flatten()), np.zeros(len(column)))
    if pa.types.is_fixed_size_list(kind):
        values = column.values.slice(column.offset * kind.list_size, len(column) * kind.list_size)
        return sizes(values).reshape(len(column), kind.list_size).sum(axis=1)
    if hasattr(column, "offsets") and hasattr(column, "values"):
        return _list_sizes(column)
    if kind in (pa.string_view(), pa.binary_view()):
        lengths = np.frombuffer(column.buffers()[1], np.int32, (column.offset + len(column)) * _VIEW_WORDS)
        valid = column.is_valid().to_numpy(zero_copy_only=False)
        return lengths[column.offset * _VIEW_WORDS :: _VIEW_WORDS] * valid.astype(float)
    if kind in (pa.string(), pa.large_string()) and not column.null_count:  # the usual case, and much faster
        return np.diff(offsets_of(column)).astype(float)
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return pc.binary_length(column).fill_null(0).to_numpy().astype(float)
    return np.full(len(column), float(kind.byte_width if pa.types.is_fixed_size_binary(kind) else 1))


def _list_sizes(lists: pa.Array) -> np.ndarray:
    offsets = lists.offsets.to_numpy().astype(np.int64)
    starts, stops = (
        (offsets, offsets + lists.sizes.to_numpy()) if hasattr(lists, "sizes") else (offsets[:-1], offsets[1:])
    )
    low, high = starts.min(), stops.max()
    kind = lists.values.type
    if pa.types.is_primitive(kind):
        return (stops - starts) * float(max(kind.bit_width // 8, 1) if kind != pa.null() else 1)
    totals = np.concatenate([[0], np.cumsum(sizes(lists.values.slice(low, high - low)) + 1)])
    return totals[stops - low] - totals[starts - low]


def stored_bytes(table: pa.Table | pa.RecordBatch) -> int:
    try:
        return int(table.nbytes)
    except pa.ArrowTypeError:  # older versions cannot tell which part of a view's buffers is in use
        return int(table.get_total_buffer_size())


def cuts(row_bytes: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each block of rows."""
    totals, start = np.cumsum(row_bytes), 0
    while start < len(totals):
        stop = int(np.searchsorted(totals, totals[start] + _FULL_BLOCK_BYTES, "right"))
        stop = min(stop, start + BLOCK_ROWS)
        yield start, stop
        start = stop
