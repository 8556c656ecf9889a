"""Parquet. A row is a record's position, counted from 1."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from lshindex.errors import InvalidValueError, LshIndexError, StorageError
from lshindex.files import limits
from lshindex.files.formats.arrow import ArrowReader, NumberedBatch
from lshindex.files.limits import BLOCK_BYTES, BLOCK_ROWS
from lshindex.files.reader import FileReader, RowNumbers, Span
from lshindex.results import Key

_ROW_GROUP_BYTES = 64 << 20
"""A row group is held in memory until it is written, and is the least that a worker of a cluster can read."""


class ParquetReader(ArrowReader, FileReader):
    unit = "row"
    first_row = 1

    @cached_property
    def schema(self) -> pa.Schema:
        with self._open() as table:
            return table.schema_arrow

    def spans(self, size: int) -> list[Span]:
        """Neighbouring row groups. A long table stays whole, since an id's rows may be anywhere in it."""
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

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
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

    def keys_without_ids(self, rows: RowNumbers) -> list[Key]:
        file = str(self.path)
        return [f"{file}:{row}" for row in rows.tolist()]

    def read_columns(self, names: Sequence[str]) -> pa.Table:
        with self._open() as table:
            found = table.read(list(dict.fromkeys(names)), use_threads=False)
            found.validate(full=True)
        return found

    def read_batches(self, names: Sequence[str] | None, *, whole: bool = False) -> Iterator[NumberedBatch]:
        span = None if whole else self.span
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
                    yield NumberedBatch(first, batch, self.size * (first + len(batch) - 1) // table.metadata.num_rows)
                    first += len(batch)


def write_batches(output: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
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


def _result_column(name: str, values: list[Any]) -> pa.Array:
    if name in ("score", "error"):
        return pa.array(values, pa.float64())
    if values and all(type(value) is int and -(1 << 63) <= value < 1 << 63 for value in values):
        return pa.array(values, pa.int64())
    return pa.array([str(value).encode("utf-8", "backslashreplace") for value in values], pa.string())
