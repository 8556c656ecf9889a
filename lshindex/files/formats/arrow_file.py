"""What Parquet and Arrow files share. A row is a record's position, counted from 1."""

import io
import json
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from lshindex.errors import InvalidValueError, LshIndexError, StorageError
from lshindex.files.fields import Fields, listed
from lshindex.files.formats.arrow import ArrowReader, NumberedBatch
from lshindex.files.formats.arrow_columns import names_in
from lshindex.files.reader import Extent, FileReader, Layout, Reader, RowNumbers, UntypedCells
from lshindex.files.signatures import PARQUET, starts_with
from lshindex.files.streams.stored import StoredFile
from lshindex.results import Key

_UNNAMED_INDEX = "__index_level_0__"
"""The column in which pandas saves an index that has no name."""
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
"""How Spark, Hive and Arrow write null in the name of a partition folder."""
_WIDE_INTEGERS = "more than 64 bits"
"""Part of Arrow's error message for a file with Polars' Int128."""


class ArrowFileReader(ArrowReader, FileReader):
    """Reads a file that is made of groups of rows, each of which can be read alone.

    Two kinds of field are added to the stored columns. One comes from the `name=value` folders above the file. The
    other is a pandas RangeIndex, which is saved only as its start, stop and step. Those would be wrong once rows are
    dropped, so a copy gets the index as a column.
    """

    unit = "row"
    first_row = 1
    kind: str
    """The format, for messages: "a Parquet file"."""

    def __init__(self, file: StoredFile, asked: Fields, *, partition: dict[str, str] | None = None) -> None:
        super().__init__(file, asked)
        self.partition = partition or {}
        self._among_indexed = False

    @property
    @abstractmethod
    def stored_schema(self) -> pa.Schema:
        """The columns that the file itself has."""

    @property
    @abstractmethod
    def groups(self) -> list[tuple[int, int]]:
        """The number of rows and of bytes in each group."""

    @abstractmethod
    def read_groups(self, names: list[str] | None, extent: Extent) -> Iterator[pa.RecordBatch]:
        """Yield some stored columns, or all, of some groups."""

    @cached_property
    def constants(self) -> Collection[str]:  # type: ignore[override]
        return self.partition.keys() - set(self.stored_schema.names)

    @property
    def columns(self) -> pa.Schema:
        return self._completed(self.stored_schema)

    def is_untyped(self, name: str) -> bool:
        return name in self.constants

    def untyped_cells(self, names: Sequence[str]) -> Iterator[UntypedCells]:
        yield [1], {name: [self.partition[name]] for name in names if self.partition[name] != _NULL_PARTITION}

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        if among:
            self._among_indexed = any(isinstance(each, ArrowFileReader) and each._has_own_index for each in among)
        return super().layout()

    def extents(self, size: int) -> list[Extent]:
        """Join neighbouring groups. A long table is not cut, since an id's rows may be anywhere in it."""
        if self.is_long:
            return []
        extents, row, filled = [], 1, size
        for index, (rows, stored) in enumerate(self.groups):
            if filled >= size:
                extents.append(Extent(index, index, row))
                filled = 0
            extents[-1] = extents[-1]._replace(stop=index + 1)
            row, filled = row + rows, filled + stored
        return extents

    def keys_without_ids(self, rows: RowNumbers) -> list[Key]:
        file = str(self.path)
        return [f"{file}:{row}" for row in rows.tolist()]

    def read_batches(self, names: Sequence[str] | None, *, whole: bool = False) -> Iterator[NumberedBatch]:
        extent = (None if whole else self.extent) or Extent(0, len(self.groups), 1)
        first, stored = extent.first_row, self.stored_schema.names
        schema = self.schema if names is None else self.columns
        added = [field for field in list(schema)[len(stored) :] if names is None or field.name in names]
        # One column at least is read, since it tells how many rows there are.
        wanted = None if names is None else [name for name in dict.fromkeys(names) if name in stored] or stored[:1]
        for batch in self.read_groups(wanted, extent):
            for field in added:
                batch = batch.append_column(field, self._added_column(field.name, first, len(batch)))
            for start, block in self.in_blocks(first, batch):
                yield NumberedBatch(start, block, self.size * (start + len(block) - 1) // self._rows)
            first += len(batch)

    @contextmanager
    def opened(self) -> Iterator[io.BufferedReader]:
        """Open the file, and turn Arrow's errors about it into errors that say what to do."""
        if self.file.compressed:
            raise InvalidValueError(f"{self.path} is {self.kind} inside a compressed one. Unpack it first.")
        try:
            with self.file.raw() as file:
                yield file
        except (LshIndexError, MemoryError):
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            self.file.verify()
            if _WIDE_INTEGERS in str(error):
                raise InvalidValueError(
                    f"{self.path} has 128-bit integers in {self._wide_columns()}, which Arrow cannot read. Cast them "
                    "to Int64 or String and save it again, or give the Polars frame to lshindex.read."
                ) from None
            raise StorageError(
                f"{self.path} is damaged, or is not {self.kind} ({str(error).strip()}). Copy or download it again."
            ) from None

    def _wide_columns(self) -> str:
        """Name the columns of 128-bit integers. Only Polars writes those, and only Polars can read their schema."""
        with suppress(Exception), self.file.raw() as file:  # any failure here must not hide the caller's error
            import polars as pl

            schema = (pl.read_parquet_schema if starts_with(PARQUET, self.file.start) else pl.read_ipc_schema)(file)
            return listed([name for name, kind in schema.items() if "Int128" in str(kind)])
        return "a column"

    @cached_property
    def _rows(self) -> int:
        return sum(rows for rows, _ in self.groups)

    def _completed(self, stored: pa.Schema) -> pa.Schema:
        """Append the fields that are not stored as columns."""
        schema = stored
        if self._range is not None and (self._has_own_index or self._among_indexed):
            name = self._range[0]
            pandas = stored.pandas_metadata
            column = {"name": None if name == _UNNAMED_INDEX else name, "field_name": name, "metadata": None}
            pandas["index_columns"] = [name]
            pandas["columns"].append(column | {"pandas_type": "int64", "numpy_type": "int64"})
            schema = schema.append(pa.field(name, pa.int64()))
            schema = schema.with_metadata(stored.metadata | {b"pandas": json.dumps(pandas)})
        added = [pa.field(name, pa.string()) for name in self.partition if name not in schema.names]
        return pa.schema([*schema, *added], schema.metadata)

    @cached_property
    def _range(self) -> tuple[str, range] | None:
        """The name and the values of a pandas RangeIndex, if the file has one that fits its rows."""
        try:
            pandas: Any = self.stored_schema.pandas_metadata
            (index,) = pandas["index_columns"]
            values = range(index["start"], index["stop"], index["step"])
            fits = len(values) == self._rows and isinstance(pandas["columns"], list)
            np.array([values.start, values.stop, values.step], np.int64)  # raises if they do not fit in 64 bits
        except LshIndexError:
            raise
        except (KeyError, OverflowError, RecursionError, TypeError, ValueError):
            return None
        taken = [*self.stored_schema.names, *self.partition]
        if index.get("name") is None or str(index["name"]) in taken:
            return (_UNNAMED_INDEX, values) if fits and _UNNAMED_INDEX not in taken else None
        return (str(index["name"]), values) if fits else None

    @property
    def _has_own_index(self) -> bool:
        """Whether the RangeIndex has a name, or differs from the positions of the rows."""
        return self._range not in (None, (_UNNAMED_INDEX, range(self._rows)))

    def _added_column(self, name: str, first: int, count: int) -> pa.Array:
        if self._range is not None and name == self._range[0]:
            values = self._range[1]
            return pa.array(values.start + values.step * np.arange(first - 1, first - 1 + count))
        value = self.partition[name]
        return pa.repeat(pa.scalar(None if value == _NULL_PARTITION else value, pa.string()), count)


def checked(schema: pa.Schema) -> pa.Schema:
    """Decode every name in a schema, so that damage shows now. Arrow decodes a name only when it is used."""
    names_in(schema, [])
    return schema
