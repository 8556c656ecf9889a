"""How large Arrow's values are once they are spelled out. Dictionaries and views store a repeated value once."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshindex.files.limits import BLOCK_BYTES, BLOCK_ROWS
from lshindex.ingest.columns import offsets_of

_VIEW_WORDS = 4
"""A view of a text is four 32-bit words, of which the first is its length."""
_FULL_BLOCK_BYTES = 2 * BLOCK_BYTES
"""Readers aim at a block by the mean size of rows. This leaves room for that to be a little out."""


def sizes(column: pa.Array) -> np.ndarray:
    """The bytes of each value, near enough. They are floats, which cannot overflow."""
    kind = column.type
    if not len(column):
        return np.zeros(0)
    if isinstance(column, pa.ExtensionArray):
        return sizes(column.storage)
    if pa.types.is_dictionary(kind):
        return pa.array(sizes(column.dictionary)).take(column.indices).fill_null(0).to_numpy()
    if pa.types.is_run_end_encoded(kind):
        places = np.arange(column.offset, column.offset + len(column))
        return sizes(column.values)[np.searchsorted(column.run_ends.to_numpy(), places, "right")]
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
    if kind in (pa.string(), pa.large_string()) and not column.null_count:  # as most are, and this is far quicker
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
    """The bytes that some rows take in memory."""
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
