"""Writing whole input records to an output file, in the format that its extension names.

`checked_writer` refuses, before the job starts, any conversion that would lose a value. A job may write every record
with more fields, its **marks**: for `dedup`, the label of its group and whether it is kept, and for `resolve`, a label.
"""

import datetime
import decimal
import io
import json
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import IO, TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from lshindex import lazy
from lshindex.batches.extension_types import extension_of
from lshindex.errors import InvalidValueError
from lshindex.files.detect import output_suffix
from lshindex.files.fields import DEFAULT_TEXT, Record
from lshindex.files.folders import PARQUET_SUFFIXES
from lshindex.files.formats import jsonl
from lshindex.files.formats.formulas import Findings
from lshindex.files.formats.json_array import as_array
from lshindex.files.formats.result_values import text_column
from lshindex.files.reader import SAMPLE_RECORDS, Format, Layout, Reader, RowNumbers, batched
from lshindex.files.remote.address import Location
from lshindex.files.streams.compression import format_suffix
from lshindex.messages import Message
from lshindex.results import Key

if TYPE_CHECKING:
    import pyarrow as pa

    from lshindex.files.formats import delimited
else:
    pa = lazy.module("pyarrow")
    delimited = lazy.module("lshindex.files.formats.delimited")

_MAY_HAVE_MARK = re.compile(rb'dedup_|"entity"|\\u00[5-7]')
"""A quick test. A JSON line can name a mark's field only with one of these, or with an escaped letter."""


class Marks(NamedTuple):
    """For each record, in order, its group's label and whether it is kept."""

    labels: Sequence[Key]
    kept: np.ndarray | None
    integers: bool
    """Whether the labels are all 64-bit integers. This is decided for the whole output, so that its shards agree."""

    @staticmethod
    def names() -> tuple[str, ...]:
        return "dedup_group", "dedup_kept"

    def part(self, start: int, stop: int) -> "Marks":
        return self._replace(labels=self.labels[start:stop], kept=None if self.kept is None else self.kept[start:stop])

    def for_rows(self, selection: Iterable[tuple[Reader, RowNumbers]]) -> "Marks":
        """Return the marks of each row that is written. A long table has a row per element, so marks repeat there."""
        indices, start = [np.zeros(0, np.int64)], 0
        for reader, rows in selection:
            owners = reader.owners(rows)
            indices.append(start + (np.arange(len(rows)) if owners is None else owners))
            start += len(rows)
        joined = np.concatenate(indices)
        if self.kept is None or len(joined) == len(self.kept):
            return self
        return self._replace(labels=[self.labels[index] for index in joined.tolist()], kept=self.kept[joined])

    def each(self) -> Iterator[dict[str, Any]]:
        columns = [self.labels] if self.kept is None else [self.labels, self.kept.tolist()]
        return map(dict, map(partial(zip, self.names()), zip(*columns, strict=True)))


class Labels(Marks):
    """Each record's entity. `kept` is None."""

    @staticmethod
    def names() -> tuple[str, ...]:
        return ("entity",)


Selection = Sequence[tuple[Reader, RowNumbers]]
Layouts = Mapping[Reader, Layout]
Writer = Callable[[Selection, Marks | None, IO[bytes]], Findings | None]
"""Writes some rows of each input to a file, with any marks for each. Only CSV and TSV have `Findings`."""

_OWN_SUFFIXES = {Format.CSV: ".csv", Format.TEXT_LINES: ".txt", Format.SET_LINES: ".dat"}
"""An output with no extension, such as a pipe, gets one of these formats if all inputs have it, else JSON Lines."""
_ALL_TEXT = (Format.CSV, Format.TEXT_LINES, Format.FOLDER)
"""The formats in which every field is a text."""

_ARROW_SUFFIXES = (".arrow", ".feather")
"""The Arrow extensions that can be written. The readers accept more."""
_SUFFIXES = (*jsonl.SUFFIXES, ".json", ".csv", ".tsv", *PARQUET_SUFFIXES, *_ARROW_SUFFIXES, ".xlsx", ".txt", ".dat")
_CELL_TYPES = (
    str,
    int,
    float,
    type(None),
    decimal.Decimal,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    uuid.UUID,
)


def checked_writer(path: Location, readers: Sequence[Reader], added: Sequence[str], escape_formulas: bool) -> Writer:
    """Check that the inputs' records fit the format that a path names, and return a function that writes them.

    `added` names the fields of the marks, if there are any.
    """
    own_suffixes = {_OWN_SUFFIXES.get(reader.format, ".jsonl") for reader in readers}
    suffix = output_suffix(path, _SUFFIXES) or (own_suffixes.pop() if len(own_suffixes) == 1 else ".jsonl")
    layouts = {reader: reader.layout(among=readers) for reader in readers}
    for reader, layout in layouts.items() if added else ():
        # JSON has no header, so check its first records here. The rest are checked as they are written.
        for names in islice(reader.records(), SAMPLE_RECORDS) if layout.names is None else [layout.names]:
            _refuse_marked(names, added, reader.path)
    if suffix in (*PARQUET_SUFFIXES, *_ARROW_SUFFIXES):
        return _columns_writer(path, suffix in PARQUET_SUFFIXES, layouts, added)
    if suffix in (".csv", ".tsv", ".xlsx"):
        return _table_writer(path, suffix, layouts, added, escape_formulas)
    if suffix in (".txt", ".dat"):
        return _lines_writer(path, suffix, readers, added)
    return _json_writer(path, suffix, layouts)


def _lines_writer(path: Location, suffix: str, readers: Sequence[Reader], added: Sequence[str]) -> Writer:
    if added:
        adding, them = Message("`mark=True` adds two fields to each record"), "them"
        if added == Labels.names():
            adding, them = Message("Each record gains its entity"), "it"
        raise InvalidValueError(
            Message("{}, and a line of {} has no place for {}. Write to a .jsonl file.", adding, path, them)
        )
    for reader in readers:
        if _OWN_SUFFIXES.get(reader.format) != suffix:
            raise _lossy(path, reader, "a line has no place for its fields", ".jsonl")
    return _write_in_own_format


def _json_writer(path: Location, suffix: str, layouts: Layouts) -> Writer:
    for reader, layout in layouts.items():
        if layout.schema is not None:
            for field in layout.schema:
                if _holds_bytes(field.type):
                    raise _lossy(path, reader, f'"{field.name}" holds bytes', ".parquet")
            # If a column cannot be converted to Python at all, reading one record raises the error now.
            next(reader.records(), None)
    # JSON Lines is often saved as .json. For such inputs, a .json output is JSON Lines too.
    unchanged = all(reader.format is Format.JSON_LINES and format_suffix(reader.path) == suffix for reader in layouts)
    return _write_array if suffix == ".json" and not unchanged else _write_json_lines


def _lossy(path: Location, reader: Reader, cause: str, instead: str) -> InvalidValueError:
    return InvalidValueError(f"{path} cannot hold the records of {reader.path}: {cause}. Write to a {instead} file.")


def _holds_bytes(kind: "pa.DataType") -> bool:
    if getattr(kind, "extension_name", None) != "arrow.uuid":
        kind = getattr(kind, "storage_type", kind)
    kind = getattr(kind, "value_type", kind)
    if kind.num_fields:
        return any(_holds_bytes(kind.field(index).type) for index in range(kind.num_fields))
    return "binary" in str(kind)


def _write_json_lines(selection: Selection, marks: Marks | None, output: IO[bytes]) -> None:
    remaining = None if marks is None else marks.each()
    for reader, rows in selection:
        copy = reader.layout().copy or partial(_encode_records, reader)
        copy(rows, _with_json_marks(remaining, reader.path, output))


def _encode_records(reader: Reader, rows: RowNumbers, output: IO[bytes]) -> None:
    encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=str).encode
    for record in reader.records(rows):
        # UTF-8 cannot encode a lone surrogate. Python's backslash escape for it is valid JSON too.
        output.write(encode(record).encode("utf-8", "backslashreplace") + b"\n")


def _write_array(selection: Selection, marks: Marks | None, output: IO[bytes]) -> None:
    if len(selection) == 1 and selection[0][0].format is Format.JSON:
        return _write_in_own_format(selection, marks, output)
    with as_array(output) as array:
        _write_json_lines(selection, marks, array)


def _write_in_own_format(selection: Selection, marks: Marks | None, output: IO[bytes]) -> None:
    remaining = None if marks is None else marks.each()
    for reader, rows in selection:
        rewrite = reader.layout().rewrite
        assert rewrite is not None
        rewrite(rows, output, partial(_with_json_marks, remaining, reader.path))


def _table_writer(path: Location, suffix: str, layouts: Layouts, added: Sequence[str], escape_formulas: bool) -> Writer:
    columns = list(dict.fromkeys(name for each in layouts.items() for name in _flat_columns(path, *each)))
    if added:
        _refuse_marked(columns, added, "An input")
    first, layout = next(iter(layouts.items()))
    header = layout.header if layout.header is not None and layout.names == columns else columns
    write_cells: Callable[[IO[bytes], Sequence[str], Iterator[list[Any]]], Findings | None]
    if suffix == ".xlsx":
        from lshindex.files.formats import xlsx

        xlsx.check_row(0, [*header, *added])
        for number, record in enumerate((record for reader in layouts for record in reader.records()), 1):
            xlsx.check_row(number, record.values())
        write_cells = xlsx.write_cells
    else:
        style = delimited.Style(*layout.style)
        if suffix == ".tsv":
            style = style._replace(delimiter="\t")
        elif format_suffix(path) == ".csv" and style.delimiter == "\t" and format_suffix(first.path) != ".csv":
            style = style._replace(delimiter=",")
        style = style._replace(from_excel=any(each.suits_excel for each in layouts.values()))
        write_cells = partial(delimited.write_cells, style=style, escape_formulas=escape_formulas)

    def mark_cells(mark: dict[str, Any]) -> list[Any]:
        if suffix == ".xlsx":
            xlsx.check_row(1, mark.values())  # a label may be a key from `against`, which is not checked yet
        return list(mark.values())

    def write(selection: Selection, marks: Marks | None, output: IO[bytes]) -> Findings | None:
        records = (record for reader, rows in selection for record in reader.records(rows))
        cells = (list(map(record.get, columns)) for record in records)
        if marks is None:
            return write_cells(output, header, cells)
        rows = (own + mark_cells(mark) for own, mark in zip(cells, marks.each(), strict=True))
        return write_cells(output, [*header, *added], rows)

    return write


def _flat_columns(path: Location, reader: Reader, layout: Layout) -> list[str]:
    """List an input's fields, and check that each value fits in a cell. That may mean reading every record."""
    if reader.format in (*_ALL_TEXT, Format.WORKBOOK):
        return layout.names or []
    schema = layout.schema
    columns = dict.fromkeys([] if schema is None else schema.names)
    for record in reader.records():
        for name, value in record.items():
            if not isinstance(value, _CELL_TYPES):
                instead = ".jsonl" if schema is None else ".parquet"
                raise _lossy(path, reader, f'the values of "{name}" do not fit in a cell', instead)
            columns[name] = None
    return list(columns)


def _columns_writer(path: Location, is_parquet: bool, layouts: Layouts, added: Sequence[str]) -> Writer:
    from lshindex.files.formats import arrow_columns, feather, parquet

    schema = _common_schema(path, layouts)
    if added:
        _refuse_marked(schema.names, added, "An input")
    if is_parquet:
        if len(layouts) > 1:
            schema = arrow_columns.changed_schema(schema, arrow_columns.with_wide_codes)
        schema = arrow_columns.changed_schema(schema, arrow_columns.for_parquet)
        return partial(_write_columns, parquet.write_batches, "Parquet", schema, layouts)
    # All batches of an Arrow file must share one dictionary per column. Only a single Arrow input guarantees that.
    if [layout.has_fixed_dictionaries for layout in layouts.values()] != [True]:
        schema = arrow_columns.changed_schema(schema, arrow_columns.without_dictionaries)
    return partial(_write_columns, feather.write_batches, "Arrow", schema, layouts)


def _common_schema(path: Location, layouts: Layouts) -> "pa.Schema":
    common = None
    for reader, layout in layouts.items():
        try:
            for schema in _schemas(reader, layout):
                common = schema if common is None else _unified(common, schema)
        except (pa.ArrowException, ValueError, OverflowError) as error:
            if isinstance(error, InvalidValueError | MemoryError):
                raise
            raise _lossy(path, reader, f"a field's values are not of one Parquet type ({error})", ".jsonl") from None
    if common is None:
        return pa.schema([])
    # A column that some input lacks gets nulls. Only inputs with a schema can show that none is lacking.
    if not all(layout.schema is not None and layout.names == common.names for layout in layouts.values()):
        return pa.schema([field.with_nullable(True) for field in common])
    return common


def _unified(one: "pa.Schema", other: "pa.Schema") -> "pa.Schema":
    """Merge two schemas. If they store a column in different ways, as with and without a dictionary, decode it."""
    from lshindex.files.formats.arrow_columns import without_dictionaries

    # pandas stores periods of months and of days as integers, so Arrow would merge the two without an error.
    extensions = {field.name: extension_of(field) for field in one if not pa.types.is_null(field.type)}
    for field in other:
        if not pa.types.is_null(field.type) and extensions.get(field.name, own := extension_of(field)) != own:
            raise ValueError(f'"{field.name}" has another extension type in an earlier input')
    if one.equals(other):
        return one
    types = dict(zip(one.names, one.types, strict=True))
    differing = {field.name for field in other if field.type != types.get(field.name, field.type)}
    schemas = [
        pa.schema(
            [field.with_type(without_dictionaries(field.type)) if field.name in differing else field for field in each],
            each.metadata,
        )
        for each in (one, other)
    ]
    return pa.unify_schemas(schemas, promote_options="permissive")


def _schemas(reader: Reader, layout: Layout) -> Iterator["pa.Schema"]:
    if layout.schema is not None:
        yield layout.schema
    elif reader.format in _ALL_TEXT:
        yield pa.schema([(name, pa.string()) for name in layout.names or []])
    else:
        for batch in _record_batches(reader, None):
            kind = pa.array(batch).type
            if _booleans_among_floats(batch, kind):
                raise ValueError("true or false is among numbers")
            yield pa.schema(kind)


def _booleans_among_floats(values: list[Any], kind: "pa.DataType") -> bool:
    """Find booleans that Arrow would silently turn into 1.0 and 0.0. It refuses other mixtures of types itself."""
    if pa.types.is_struct(kind):
        return any(_booleans_among_floats([each.get(f.name) for each in values if each], f.type) for f in kind)
    if pa.types.is_list(kind):
        return _booleans_among_floats([item for each in values if each for item in each], kind.value_type)
    return pa.types.is_floating(kind) and bool in map(type, values)


def _record_batches(reader: Reader, rows: RowNumbers | None) -> Iterator[list[Record]]:
    return batched(reader.records(rows), lambda record: sum(len(v) for v in record.values() if type(v) is str))


def _write_columns(
    write: Callable[..., None],
    kind: str,
    schema: "pa.Schema",
    layouts: Layouts,
    selection: Selection,
    marks: Marks | None,
    output: IO[bytes],
) -> None:
    from lshindex.files.formats import arrow_columns

    def conformed(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [
            arrow_columns.converted(batch[field.name], field.type)
            if field.name in batch.schema.names
            else pa.nulls(len(batch), field.type)
            for field in schema
        ]
        return pa.RecordBatch.from_arrays(columns, schema=schema)

    def batches() -> Iterator[pa.RecordBatch]:
        for reader, rows in selection:
            if (read := layouts[reader].batches) is not None:
                yield from (each if each.schema.equals(schema) else conformed(each) for each in read(rows))
            else:
                yield from (pa.RecordBatch.from_pylist(each, schema) for each in _record_batches(reader, rows))

    try:
        write(output, *((schema, batches()) if marks is None else _with_mark_columns(schema, batches(), marks)))
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, UnicodeError) as error:
        raise InvalidValueError(f"A kept record does not fit in {kind} ({error}). Write to a .jsonl file.") from None


def _refuse_marked(names: Collection[str], added: Collection[str], where: object) -> None:
    """Raise an error if `names` already has one of the fields that would be `added`."""
    for name in (each for each in added if each in names):
        adder, otherwise = (
            ("resolve", "")
            if name in Labels.names()
            else (Message("`mark=True`"), Message(", or leave out `mark=True`"))
        )
        raise InvalidValueError(
            Message(
                '{} already has a field "{}", which {} would add. Rename or remove that field{}.',
                where,
                name,
                adder,
                otherwise,
            )
        )


def _with_json_marks(marks: Iterator[dict[str, Any]] | None, where: object, output: IO[bytes]) -> IO[bytes]:
    """Wrap a file, so that each whole JSON line written to it gets the next marks, and is otherwise unchanged."""
    return output if marks is None else cast(IO[bytes], _MarkedLines(output, marks, where))


class _MarkedLines(io.RawIOBase):
    def __init__(self, output: IO[bytes], marks: Iterator[dict[str, Any]], where: object) -> None:
        self._output, self._marks, self._where = output, marks, where
        self._encode = json.JSONEncoder(ensure_ascii=False).encode

    def write(self, lines: Any) -> int:
        self._output.write(b"".join(map(self._marked, bytes(lines).split(b"\n")[:-1])))
        return len(lines)

    def _marked(self, line: bytes) -> bytes:
        record, mark = line.rstrip(), next(self._marks)
        ending = line[len(record) :]
        if not record.endswith(b"}"):  # an element of an array of texts
            record = b'{"%s":%s}' % (DEFAULT_TEXT.encode(), record)
        elif _MAY_HAVE_MARK.search(record):
            _refuse_marked(json.loads(record.decode("utf-8-sig", "replace"), strict=False), mark, self._where)
        added = "".join([f',"{name}":{self._encode(value)}' for name, value in mark.items()]) + "}"
        added = added.removeprefix(",") if record[:-1].rstrip().endswith(b"{") else added  # an object with no fields
        # UTF-8 cannot encode a lone surrogate. Python's backslash escape for it is valid JSON too.
        return record[:-1] + added.encode("utf-8", "backslashreplace") + ending + b"\n"


def _with_mark_columns(
    schema: "pa.Schema", batches: Iterator["pa.RecordBatch"], marks: Marks
) -> tuple["pa.Schema", Iterator["pa.RecordBatch"]]:
    """Append the columns of marks. A column has one type, so labels become texts unless all are integers."""
    for name, kind in zip(marks.names(), [pa.int64() if marks.integers else pa.string(), pa.bool_()], strict=False):
        schema = schema.append(pa.field(name, kind))

    def marked() -> Iterator[pa.RecordBatch]:
        start = 0
        for batch in batches:
            labels, kept, integers = marks.part(start, start + len(batch))
            added = [pa.array(labels, pa.int64()) if integers else text_column(labels)]
            added += [] if kept is None else [pa.array(kept, pa.bool_())]
            yield pa.RecordBatch.from_arrays([*batch.columns, *added], schema=schema)
            start += len(batch)

    return schema, marked()
