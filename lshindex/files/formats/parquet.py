"""Reading and writing Parquet, in batches that stay small however well the file is compressed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lshindex.files import limits
from lshindex.files.formats.arrow_columns import converted, sizes, stored_bytes
from lshindex.files.formats.arrow_file import ArrowFileReader, checked
from lshindex.files.limits import BLOCK_BYTES, BLOCK_ROWS
from lshindex.files.reader import Extent, Format, Layout, Reader

_ROW_GROUP_BYTES = 64 << 20
"""A row group is held in memory until it is written, and is the least that a worker of a cluster can read."""
_DECODED_BYTES = 16 << 20
"""The limit on a batch's size, assuming that each value is the longest in its column's dictionary."""
_PREFIXED_ROWS = 64
"""The rows in a batch of a delta-encoded column, whose metadata says nothing of the lengths of its values."""
_NANOSECOND_LIMIT = (1 << 63) // 10**6
"""In milliseconds, how far from 1970 a 64-bit count of nanoseconds reaches: from 1677 to 2262."""


class ParquetReader(ArrowFileReader):
    format = Format.PARQUET
    kind = "a Parquet file"
    _among_far_times = False

    @cached_property
    def stored_schema(self) -> pa.Schema:
        with self._open() as table:
            return checked(table.schema_arrow)

    @property
    def schema(self) -> pa.Schema:
        with self._open(coerce_int96_timestamp_unit=self._time_unit) as table:
            return self._completed(table.schema_arrow)

    @cached_property
    def groups(self) -> list[tuple[int, int]]:
        groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
        return [(group.num_rows, group.total_byte_size) for group in groups]

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        if among:
            self._among_far_times = any(isinstance(each, ParquetReader) and each._has_far_times for each in among)
        return super().layout(among)

    def read_groups(self, names: list[str] | None, extent: Extent) -> Iterator[pa.RecordBatch]:
        first, unit = extent.first_row, self._time_unit if names is None else "us"
        if self.file.download:
            self.file.download.expect(self._column_extents(names, extent))
        for index in range(extent.start, extent.stop):
            rows, stored = self.groups[index]
            row_bytes = stored // max(rows, 1) + 1
            if row_bytes > limits.MAX_RECORD_BYTES:
                raise self._refusal(first, limits.TOO_LARGE)
            size, coded = self._plan(index, names, min(BLOCK_BYTES // row_bytes + 1, BLOCK_ROWS))
            with self._open(coerce_int96_timestamp_unit=unit, read_dictionary=coded) as table:
                for batch in table.iter_batches(size, [index], names, use_threads=False):
                    # Arrow does not check a file's UTF-8 by default, and the kernels rely on it.
                    batch.validate(full=True)
                    yield from self._decoded(first, batch, unit) if coded else [batch]
                    first += len(batch)

    def _column_extents(self, names: list[str] | None, extent: Extent) -> Iterator[tuple[int, int]]:
        """Yield where some columns of some groups start and stop in the file."""
        for group in map(self._metadata.row_group, range(extent.start, extent.stop)):
            for chunk in map(group.column, range(group.num_columns)):
                if _is_wanted(chunk.path_in_schema, names):
                    start = chunk.dictionary_page_offset or chunk.data_page_offset
                    yield start, start + chunk.total_compressed_size

    def _plan(self, index: int, names: list[str] | None, size: int) -> tuple[int, list[str]]:
        """Choose how many rows of a group to read at once, and which columns to leave dictionary-encoded at first.

        A group's stored size counts a repeated value once, so it does not tell how large the decoded rows are.
        """
        group, coded = self._metadata.row_group(index), []
        for chunk in map(group.column, range(group.num_columns)):
            path, stored = chunk.path_in_schema, chunk.total_uncompressed_size
            each_row = -(-chunk.num_values // max(group.num_rows, 1))
            if (
                not _is_wanted(path, names)
                or chunk.physical_type != "BYTE_ARRAY"
                or stored * chunk.num_values <= _DECODED_BYTES
            ):
                continue
            if "DELTA_BYTE_ARRAY" in chunk.encodings:
                size = min(size, _PREFIXED_ROWS)
            elif any("DICTIONARY" in encoding for encoding in chunk.encodings):
                longest = self._longest_coded(index, path)
                size = min(size, _DECODED_BYTES // (longest * each_row + 1) + 1)
                # One row's list may hold most of the values. Arrow copies the dictionary for each batch, though.
                in_lists = chunk.num_values > group.num_rows
                if (
                    in_lists
                    and stored <= BLOCK_BYTES + longest
                    and longest * chunk.num_values > limits.MAX_RECORD_BYTES
                ):
                    coded.append(path)
        return size, coded

    def _longest_coded(self, index: int, path: str) -> int:
        """Measure the longest value in a column's dictionary. Reading one value loads the whole dictionary."""
        with self._open(read_dictionary=[path]) as table:
            for size, most in ((1, 1), (BLOCK_ROWS, None)):
                for batch in islice(table.iter_batches(size, [index], [path], use_threads=False), most):
                    leaves = (leaf for column in batch.columns for leaf in _leaves(column))
                    if found := [each for leaf in leaves if len(each := getattr(leaf, "dictionary", leaf))]:
                        return int(max(sizes(each).max() for each in found))
        return 0

    def _decoded(self, first: int, batch: pa.RecordBatch, unit: str) -> Iterator[pa.RecordBatch]:
        with self._open(coerce_int96_timestamp_unit=unit) as table:
            stored = table.schema_arrow
        schema = stored if stored.names == batch.schema.names else pa.schema(map(stored.field, batch.schema.names))
        for _, block in self.in_blocks(first, batch):
            yield pa.RecordBatch.from_arrays(list(map(converted, block.columns, schema.types)), schema=schema)

    @property
    def _time_unit(self) -> str:
        return "us" if self._has_far_times or self._among_far_times else "ns"

    @cached_property
    def _has_far_times(self) -> bool:
        """Whether any INT96 time, as Spark writes them, would overflow in nanoseconds, as 9999-12-31 does."""
        paths = [column.path for column in self._metadata.schema if column.physical_type == "INT96"]
        if not paths:
            return False
        with self._open(coerce_int96_timestamp_unit="ms") as table:
            batches = table.iter_batches(BLOCK_ROWS, columns=paths, use_threads=False)
            leaves = (leaf for batch in batches for column in batch.columns for leaf in _leaves(column))
            times = (leaf.drop_null().cast(pa.int64()) for leaf in leaves if pa.types.is_timestamp(leaf.type))
            return any((np.abs(each.to_numpy()) >= _NANOSECOND_LIMIT).any() for each in times)

    @cached_property
    def _metadata(self) -> pq.FileMetaData:
        with self.opened() as file:
            return pq.read_metadata(file)

    @contextmanager
    def _open(self, **options: Any) -> Iterator[pq.ParquetFile]:
        with self.opened() as file:
            yield pq.ParquetFile(
                file,
                metadata=self._metadata,
                buffer_size=BLOCK_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
                **options,
            )


def _is_wanted(path: str, names: list[str] | None) -> bool:
    """Tell whether a stored column, such as tags.list.element, is part of a named one. None names them all."""
    return names is None or any(f"{path}.".startswith(f"{name}.") for name in names)


def _leaves(column: pa.Array) -> Iterator[pa.Array]:
    """Yield the arrays at the bottom of structs, lists and maps."""
    column = getattr(column, "storage", column)
    if pa.types.is_struct(column.type):
        for child in column.flatten():
            yield from _leaves(child)
    elif pa.types.is_nested(column.type):
        yield from _leaves(column.values)
    else:
        yield column


def write_batches(output: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """Write batches, gathered into row groups of a useful size."""
    with pq.ParquetWriter(output, schema) as writer:
        group, size = [], 0
        for batch in batches:
            group.append(batch)
            size += stored_bytes(batch)
            if size >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(group, schema))
                group, size = [], 0
        if group:
            writer.write_table(pa.Table.from_batches(group, schema))
