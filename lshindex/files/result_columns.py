"""Results as columns, in which a record's value is held once however many rows show it.

JSON and CSV are written without a step in Python for each row: every value is spelled once, and a kernel copies the
spellings into lines. The bytes are those that the writers of rows would give.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import orjson

from lshindex.batches import ragged
from lshindex.files import lookup
from lshindex.files.dispatch import result_suffix
from lshindex.files.folders import PARQUET_SUFFIXES
from lshindex.files.formats import delimited, jsonl
from lshindex.files.formats.json_array import as_array
from lshindex.files.formats.result_values import arrow_column
from lshindex.hashing.elements import SLACK, pack_texts

if TYPE_CHECKING:
    import pyarrow as pa

Values: TypeAlias = "list[Any] | np.ndarray | pa.Array"
"""A NumPy array holds scores. An Arrow array is a column of a typed input, whose type a Parquet output keeps."""

NULL = -1
"""The place of a value that is missing."""

_WRITTEN_BYTES, _WRITTEN_ROWS = 32 << 20, 1 << 13
"""The most in one write. The rows are few enough that their working arrays stay in the CPU's cache."""
_FORMULA_LEADS = b"=+-@\xc2\xe1\xe2\xe3" + bytes(range(ord(" ") + 1))
"""The first byte of each sign that starts a formula, and of each kind of space that could come before one."""


class Column(NamedTuple):
    name: str
    values: Values
    places: np.ndarray
    """For each row, the place of its value in `values`, or `NULL`."""


ColumnWriter = Callable[[IO[bytes], Sequence[Column]], None]


def column_writer(path: Path) -> ColumnWriter:
    """Choose how to write results to a file."""
    suffix = result_suffix(path)
    if suffix == ".xlsx":
        return _write_workbook
    if suffix in PARQUET_SUFFIXES:
        return _write_parquet
    if suffix in (".csv", ".tsv"):
        return partial(write_delimited, delimiter="," if suffix == ".csv" else "\t")
    return _write_json_array if suffix == ".json" else write_json_lines


def write_json_lines(output: IO[bytes], columns: Sequence[Column]) -> None:
    before = [(b"," if place else b"{") + jsonl.spelled(column.name) + b":" for place, column in enumerate(columns)]
    _write_lines(output, columns, _json_spellings, before, b"}\n")


def write_delimited(output: IO[bytes], columns: Sequence[Column], delimiter: str = ",") -> None:
    delimited.write_rows(output, [column.name for column in columns], (), delimiter)
    before = [delimiter.encode() if place else b"" for place in range(len(columns))]
    _write_lines(output, columns, partial(_cell_spellings, delimiter), before, delimited.Style().line_end.encode())


def _write_json_array(output: IO[bytes], columns: Sequence[Column]) -> None:
    with as_array(output) as array:
        write_json_lines(array, columns)


def _write_workbook(output: IO[bytes], columns: Sequence[Column]) -> None:
    from lshindex.files.formats import xlsx

    xlsx.check_row(len(columns[0].places), ())
    cells = [map([*as_list(column), None].__getitem__, column.places.tolist()) for column in columns]
    xlsx.write_rows(output, [column.name for column in columns], zip(*cells, strict=True))


def _write_parquet(output: IO[bytes], columns: Sequence[Column]) -> None:
    import pyarrow as pa

    from lshindex.files.formats import parquet
    from lshindex.files.formats.arrow_sizes import sizes
    from lshindex.files.formats.arrow_types import converted, for_parquet

    arrays = [arrow_column(each) if isinstance(each, list) else pa.array(each) for _, each, _ in columns]
    arrays = [converted(each, for_parquet(each.type)) for each in arrays]
    schema = pa.schema([(column.name, each.type) for column, each in zip(columns, arrays, strict=True)])

    def batch(rows: slice) -> pa.RecordBatch:
        places = [pa.array(each.places[rows], mask=each.places[rows] == NULL) for each in columns]
        return pa.record_batch([each.take(own) for each, own in zip(arrays, places, strict=True)], schema=schema)

    longest_row = sum(int(sizes(each).max(initial=0)) for each in arrays)
    parquet.write_batches(output, schema, map(batch, _parts(len(columns[0].places), longest_row)))


def as_list(column: Column) -> list[Any]:
    """A column's values, as Python's own."""
    values = column.values
    if isinstance(values, list | np.ndarray):
        return values if isinstance(values, list) else list(values.tolist())
    return lookup.python_values(values, column.name, "An input")


def _parts(rows: int, longest_row: int) -> Iterator[slice]:
    step = min(_WRITTEN_BYTES // (longest_row + 1) + 1, _WRITTEN_ROWS)
    return (slice(start, start + step) for start in range(0, rows, step))


def _write_lines(
    output: IO[bytes],
    columns: Sequence[Column],
    spell: Callable[[Column], list[bytes]],
    before: Sequence[bytes],
    line_end: bytes,
) -> None:
    """`spell` gives the spelling of null and then of each value, and `before` what comes before each column."""
    texts, lengths = [], []
    for column, start in zip(columns, before, strict=True):
        spellings, end = spell(column), line_end if column is columns[-1] else b""
        texts += [start, (end + start).join(spellings), end]
        lengths.append(np.fromiter(map(len, spellings), np.int64, len(spellings)) + len(start) + len(end))
    data, starts = np.frombuffer(bytearray().join([*texts, SLACK]), np.uint8), ragged.starts_from(np.hstack(lengths))
    del texts
    firsts = np.cumsum([0, *map(len, lengths[:-1])]) - NULL
    for rows in _parts(len(columns[0].places), sum(int(each.max()) for each in lengths)):
        pieces = np.column_stack([column.places[rows] for column in columns]) + firsts
        output.write(ragged.take(starts, data, pieces.ravel())[1].tobytes())


def _number_spellings(numbers: np.ndarray) -> list[bytes]:
    listed = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    return listed[1:-1].split(b",") if len(numbers) else []


def _json_spellings(column: Column) -> list[bytes]:
    if isinstance(column.values, np.ndarray):
        return [b"null", *_number_spellings(column.values)]
    values = as_list(column)
    try:
        # Each result of orjson has a kilobyte or more of room, which a plain copy gives back.
        return [b"null", *(memoryview(each).tobytes() for each in map(orjson.dumps, values))]
    except orjson.JSONEncodeError:
        return [b"null", *map(jsonl.spelled, values)]


def _cell_spellings(delimiter: str, column: Column) -> list[bytes]:
    if isinstance(column.values, np.ndarray):
        return [b"", *_number_spellings(column.values)]
    values = as_list(column)
    kinds = set(map(type, values))
    if kinds == {int}:
        return [b"", *map(str.encode, map(str, values))]
    if not kinds <= {str}:
        return [b"", *(delimited.result_cell(value, delimiter) for value in values)]
    cells = list(map(str.encode, values, itertools.repeat("utf-8"), itertools.repeat("backslashreplace")))
    for place in _doubtful_texts(values, delimiter).tolist():
        cells[place] = delimited.result_cell(values[place], delimiter)
    return [b"", *cells]


def _doubtful_texts(texts: list[str], delimiter: str) -> np.ndarray:
    """The places of the texts that may need quotes or an apostrophe."""
    data, starts = pack_texts(texts)
    doubtful = _among(_FORMULA_LEADS)[data[starts[:-1]]]
    quoted = np.flatnonzero(_among(f'{delimiter}"\r\n'.encode())[data[: starts[-1]]])
    doubtful[np.searchsorted(starts, quoted, "right") - 1] = True
    return np.flatnonzero(doubtful)


def _among(members: bytes) -> np.ndarray:
    """A table that tells whether a byte is one of some."""
    return np.isin(np.arange(256), list(members))
