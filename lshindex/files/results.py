"""The table in which every job holds its results, and the writers of such tables.

A `Table` is a list of columns. A column stores each value once, however many rows show it, so a record's key or title
is formatted once even if it is in a thousand pairs. Long results come in **batches**: one or more tables with the same
columns. There is always at least one batch, so that an empty result still has its columns.
"""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from lshindex import lazy
from lshindex.batches import ragged
from lshindex.batches.keys import TEXT_TAG, Keys, decode_keys, take_keys
from lshindex.errors import InvalidTypeError, InvalidValueError, MissingExtraError
from lshindex.files.detect import output_suffix
from lshindex.files.folders import PARQUET_SUFFIXES
from lshindex.files.formats import jsonl
from lshindex.files.formats.json_array import as_array
from lshindex.files.formats.result_values import SCORE_COLUMNS, arrow_column
from lshindex.files.reader import as_list
from lshindex.files.remote.address import Location
from lshindex.files.result_lines import CSV, JSON_LINES, TSV, Syntax, row_slices, write_lines
from lshindex.ingest.texts import Texts, join_texts
from lshindex.results import collection_paused

if TYPE_CHECKING:
    import pandas
    import pyarrow as pa
    import scipy.sparse
else:
    pa = lazy.module("pyarrow")

Row = TypeVar("Row", bound=tuple[Any, ...])

Values: TypeAlias = "list[Any] | Texts | np.ndarray | pa.Array"
"""A NumPy array holds numbers. An Arrow array is a column of a typed input, whose type a Parquet output keeps."""

NULL = -1
"""The position of a missing value."""

_WRITTEN_AT_ONCE = 1 << 13
"""Batches are joined until they have this many rows, since each costs about a millisecond to set up."""
_WORTH_KERNELS = 500
"""Python formats fewer rows than this in less time than the kernels take to load."""
_CONVERTED_AT_ONCE = 1 << 16
"""Rows become Python objects about 10 MB at a time, however large a batch is."""


class Column(NamedTuple):
    name: str
    values: Values
    positions: np.ndarray
    """For each row, the position of its value in `values`, or `NULL`."""

    @classmethod
    def of(cls, name: str, values: Iterable[Any] | np.ndarray) -> Self:
        """Make a column from a value for each row."""
        own = values if isinstance(values, np.ndarray) else _packed(list(values))
        return cls(name, own, np.arange(len(own)))

    @classmethod
    def of_floats(cls, name: str, floats: np.ndarray) -> Self:
        """Make a column of scores or errors. The errors of exact scores are all 0, which is then stored once."""
        return cls.of(name, floats) if floats.any() else cls(name, np.zeros(1), np.zeros(len(floats), np.int64))

    @classmethod
    def of_keys(cls, name: str, keys: Keys, rows: np.ndarray) -> Self:
        """Make a column of the keys of some rows, which may be `NULL`. Its values are in the order of `keys`."""
        distinct, positions = distinct_rows(rows)
        own = take_keys(keys, distinct)
        if (own.data[own.starts[:-1]] == TEXT_TAG).all():  # texts need not be decoded
            return cls(name, Texts(own.data, np.column_stack([own.starts[:-1] + 1, own.starts[1:]])), positions)
        return cls(name, _packed(decode_keys(own)), positions)

    def python_values(self) -> list[Any]:
        values = self.values
        return list(values.tolist()) if isinstance(values, np.ndarray) else as_list(values, self.name)

    def cells(self, rows: slice = slice(None)) -> list[Any]:
        """Return the value of each of some rows, as a Python object."""
        distinct, positions = distinct_rows(self.positions[rows])
        if isinstance(self.values, list):
            used: Values = [self.values[position] for position in distinct.tolist()]
        elif isinstance(self.values, Texts):
            used = Texts(self.values.data, self.values.spans[distinct])
        else:
            used = self.values.take(distinct)
        listed = [*self._replace(values=used).python_values(), None]  # `NULL` is -1, so it selects the last item
        return list(np.fromiter(listed, object, len(listed))[positions].tolist())


Table = list[Column]


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the different row numbers in ascending order, and the position of each row among them. `NULL` stays."""
    if not len(rows) or (rows[0] != NULL and (rows[1:] > rows[:-1]).all()):
        return rows, np.arange(len(rows))
    distinct, positions = np.unique(rows, return_inverse=True)
    return (distinct[1:], positions - 1) if distinct[0] == NULL else (distinct, positions)


def _packed(values: list[Any]) -> list[Any] | np.ndarray:
    """Convert a list of integers to an array, which is much faster to write. Return any other list unchanged."""
    with suppress(OverflowError):
        if values and type(values[0]) is int and set(map(type, values)) == {int}:
            return np.array(values, np.int64)
    return values


def from_rows(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Table:
    """Make a table from a tuple for each row. Scores and errors are floats, even if there are no rows."""
    table = []
    for at, name in enumerate(names):
        values = map(operator.itemgetter(at), rows)
        if name in SCORE_COLUMNS:
            table.append(Column.of_floats(name, np.fromiter(values, np.float64, len(rows))))
        else:
            table.append(Column.of(name, values))
    return table


def row_count(table: Table) -> int:
    return len(table[0].positions)


def rows_of(table: Table) -> Iterator[tuple[Any, ...]]:
    for start in range(0, row_count(table), _CONVERTED_AT_ONCE):
        yield from zip(*(column.cells(slice(start, start + _CONVERTED_AT_ONCE)) for column in table), strict=True)


def joined(batches: Iterable[Table]) -> Table:
    tables = list(batches)
    tables = [table for table in tables if row_count(table)] or tables[:1]
    return tables[0] if len(tables) == 1 else [_joined_column(parts) for parts in zip(*tables, strict=True)]


def _joined_column(parts: Sequence[Column]) -> Column:
    pieces: list[Any] = [part.values for part in parts]
    values: Values
    if all(isinstance(piece, Texts) for piece in pieces):
        values, pieces = join_texts(pieces), [piece.spans for piece in pieces]
    elif all(isinstance(piece, np.ndarray) for piece in pieces):
        values = np.concatenate(pieces)
    else:
        pieces = [part.python_values() for part in parts]
        values = list(itertools.chain.from_iterable(pieces))
    starts = itertools.accumulate(map(len, pieces), initial=0)
    positions = [np.where(own == NULL, NULL, own + start) for (_, _, own), start in zip(parts, starts, strict=False)]
    return Column(parts[0].name, values, np.concatenate(positions))


def in_batches_of(rows: int, batches: Iterable[Table]) -> Iterator[Table]:
    """Join batches until each, except the last, has at least some number of rows."""
    waiting, count = [], 0
    for table in batches:
        waiting.append(table)
        if (count := count + row_count(table)) >= rows:
            yield joined(waiting)
            waiting, count = [], 0
    if waiting:
        yield joined(waiting)


# Tables for other libraries


def to_arrow(table: Table, any_keys: Keys | None = None, key_columns: Sequence[int] = (0, 1)) -> "pa.Table":
    """Convert a table. If it has no rows, its columns of keys get the type of the first of `any_keys`."""
    arrays = [_take(_arrow_array(column), column.positions) for column in table]
    if not row_count(table) and any_keys is not None and len(any_keys.starts) > 1:
        for at in key_columns:
            arrays[at] = arrow_column(decode_keys(take_keys(any_keys, np.arange(1)))).slice(0, 0)
    return pa.table(arrays, [column.name for column in table])


def _take(array: "pa.Array", positions: np.ndarray) -> "pa.Array":
    return array.take(pa.array(positions, mask=positions == NULL))


def _arrow_array(column: Column) -> "pa.Array":
    if isinstance(column.values, Texts):
        buffers = [None, *map(pa.py_buffer, ragged.pack(column.values.data, *column.values.spans.T))]
        texts = pa.Array.from_buffers(pa.large_binary(), len(column.values.spans), buffers)
        with suppress(pa.ArrowInvalid):  # a lone surrogate
            return texts.cast(pa.string())
    return arrow_column(column.python_values()) if isinstance(column.values, list | Texts) else pa.array(column.values)


class Tabular:
    """A result that pandas, Polars and DuckDB can take whole, through Arrow."""

    def to_arrow(self) -> "pa.Table":
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """Convert the whole result to a DataFrame, with the columns of `to_arrow`.

        Returns:
            A new DataFrame.

        Raises:
            ImportError: pandas is not installed.

        Examples:
            >>> import lshindex
            >>> lshindex.dedup([{1, 2}, {7}, {1, 2}], keys=["a", "b", "c"]).to_pandas()["kept"].tolist()
            ['a']
        """
        try:
            import pandas  # noqa: F401
        except ImportError:
            raise MissingExtraError("to_pandas needs pandas. Run pip install pandas, or use to_arrow.") from None
        return self.to_arrow().to_pandas()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_arrow().__arrow_c_stream__(requested_schema)


class Graph(Protocol):
    """Results that also make a matrix."""

    def hold(self) -> object:
        """Keep the results in memory, so that tables and matrices share one search."""

    def to_scipy(self) -> "scipy.sparse.csr_array": ...


class _Batches:
    """The batches of a `Results`. They are kept once a whole table has been asked for."""

    def __init__(self, find: Callable[[], Iterable[Table]], graph: Graph | None) -> None:
        self.find, self.graph, self.is_iterating = find, graph, False

    def require_unread(self, form: str) -> None:
        if self.is_iterating:
            raise InvalidValueError(
                f"Iterating over these results has begun, so a {form} would lack some of them. "
                f"Ask for the {form} before you iterate."
            )

    def whole(self) -> Table:
        self.require_unread("table")
        if self.graph is not None:
            self.graph.hold()
            return joined(self.find())
        table = joined(self.find())
        self.find = lambda: [table]
        return table

    def rows(self, row_type: Any) -> Iterator[list[Any]]:
        self.is_iterating = True
        batches = self.find()
        del self.find, self.graph  # so that their memory is freed when the iteration ends
        for table in batches:
            own = table[: len(row_type._fields)]  # further columns, such as shown fields, are only for tables
            for start in range(0, row_count(table), _CONVERTED_AT_ONCE):
                cells = [column.cells(slice(start, start + _CONVERTED_AT_ONCE)) for column in own]
                with collection_paused():
                    # This is `row_type(*each)` without a call of Python code for each row.
                    rows = list(map(tuple.__new__, itertools.repeat(row_type), zip(*cells, strict=True)))
                yield rows


# As a subclass of `chain`, it hands out each row without a call of Python code.
class Results(itertools.chain, Tabular, Iterator[Row]):
    """An iterator of results that can also give them all as a table: to Arrow, pandas, Polars or DuckDB.

    A table always holds the whole result, and can be asked for any number of times. Once iterating has begun, it is
    too late to ask for one.

    Examples:
        >>> import lshindex
        >>> pairs = lshindex.pairs([{1, 2}, {7}, {1, 2}])
        >>> pairs.to_arrow().to_pylist()
        [{'a': 0, 'b': 2, 'score': 1.0, 'error': 0.0}]
        >>> list(pairs)
        [Pair(a=0, b=2, score=1.0, error=0.0)]
    """

    _batches: _Batches
    _any_keys: Keys

    def to_arrow(self) -> "pa.Table":
        """Make a table of the whole result, which has its columns even if it has no rows.

        Returns:
            A column for each field of a result. A column of keys is int64 if they all fit, and text otherwise.

        Raises:
            ValueError: Iterating has begun.

        Examples:
            >>> import lshindex
            >>> lshindex.pairs([{1}, {2}]).to_arrow().column_names
            ['a', 'b', 'score', 'error']
        """
        return to_arrow(self._batches.whole(), self._any_keys)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """Make a sparse matrix of the scores of `pairs` or `Index.pairs`, with a row for `a` and a column for `b`.

        Every record has a row, even if it is in no pair. A batch's records are in the order of the input, and an
        index's in the order of `index.keys(where)`. With a second side, the columns are that side's records.

        Returns:
            A new `csr_array`. Within one side, the diagonal is empty. The matrix is symmetric, except with `k`, with a
                second side, or by containment or coverage.

        Raises:
            TypeError: These are the results of `link` or `passages`, which make only tables.
            ValueError: Iterating has begun.

        Examples:
            >>> import lshindex
            >>> lshindex.pairs([{1, 2}, {7}, {1}], threshold=0.5).to_scipy().toarray().tolist()
            [[0.0, 0.0, 0.5], [0.0, 0.0, 0.0], [0.5, 0.0, 0.0]]
        """
        self._batches.require_unread("matrix")
        if self._batches.graph is None:
            raise InvalidTypeError("Only the results of pairs make a matrix. For these, use to_arrow or to_pandas.")
        return self._batches.graph.to_scipy()


def as_results(
    row_type: type[Row], find: Callable[[], Iterable[Table]], any_keys: Keys, graph: Graph | None = None
) -> "Results[Row]":
    """Wrap a function that finds the batches. It is called again if a first call was interrupted."""
    batches = _Batches(find, graph)
    results: Any = Results.from_iterable(batches.rows(row_type))
    results._batches, results._any_keys = batches, any_keys
    return results


# Files


Writer = Callable[[IO[bytes], Iterable[Table]], None]


def writer_for(path: Location, workers: int = 1) -> Writer:
    """Choose how to write batches of results to a file, by its extension."""
    suffix = output_suffix(path, (*jsonl.SUFFIXES, ".json", ".csv", ".tsv", *PARQUET_SUFFIXES, ".xlsx"))
    if suffix == ".xlsx":
        return _write_workbook
    if suffix in PARQUET_SUFFIXES:
        return _write_parquet
    if suffix == ".json":
        return partial(_write_json_array, workers=workers)
    return partial(write_text, syntax={".csv": CSV, ".tsv": TSV}.get(suffix or "", JSON_LINES), workers=workers)


def write_text(output: IO[bytes], batches: Iterable[Table], syntax: Syntax, workers: int) -> None:
    """Write JSON Lines, CSV or TSV. Nothing is written until the first batch is ready."""
    for number, table in enumerate(in_batches_of(_WRITTEN_AT_ONCE, batches)):
        names = [column.name for column in table]
        if number == 0:
            output.write(syntax.header(names))
        if row_count(table) < _WORTH_KERNELS:
            output.write(b"".join(syntax.lines(names, rows_of(table))))
        else:
            values = [
                each.values if isinstance(each.values, np.ndarray | Texts) else each.python_values() for each in table
            ]
            write_lines(output, syntax, names, values, [column.positions for column in table], workers)


def _write_json_array(output: IO[bytes], batches: Iterable[Table], workers: int) -> None:
    with as_array(output) as array:
        write_text(array, batches, JSON_LINES, workers)


def _write_workbook(output: IO[bytes], batches: Iterable[Table]) -> None:
    from lshindex.files.formats import xlsx

    table = joined(batches)
    xlsx.check_row(row_count(table), ())
    xlsx.write_rows(output, [column.name for column in table], rows_of(table))


def _write_parquet(output: IO[bytes], batches: Iterable[Table]) -> None:
    """Join the batches and then write them, since a column's type depends on all its values."""
    from lshindex.files.formats import parquet
    from lshindex.files.formats.arrow_columns import converted, for_parquet, sizes

    table = joined(batches)
    arrays = [converted(each, for_parquet(each.type)) for each in map(_arrow_array, table)]
    schema = pa.schema([(column.name, each.type) for column, each in zip(table, arrays, strict=True)])

    def batch(rows: slice) -> pa.RecordBatch:
        columns = [_take(each, column.positions[rows]) for each, column in zip(arrays, table, strict=True)]
        return pa.record_batch(columns, schema=schema)

    longest_row = sum(int(sizes(each).max(initial=0)) for each in arrays)
    parquet.write_batches(output, schema, map(batch, row_slices(row_count(table), longest_row)))
