"""Which reader an input gets, and which writer a file of results. Arrow and openpyxl load only when needed."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from lshindex.errors import InvalidValueError, StorageError
from lshindex.files.fields import Fields
from lshindex.files.formats import delimited, jsonl
from lshindex.files.formats.folder import PARQUET_MAGIC, FolderReader, list_files
from lshindex.files.formats.header import MOSTLY_REGULAR
from lshindex.files.formats.json_array import JsonArrayReader, as_array
from lshindex.files.formats.lines import LinesReader, SetLinesReader
from lshindex.files.reader import Reader
from lshindex.files.streams.compression import format_suffix, names_compression
from lshindex.files.streams.output import is_stream
from lshindex.files.streams.stored import STANDARD_INPUT, StoredFile
from lshindex.store.folder import DATA

RowWriter = Callable[[IO[bytes], Sequence[str], Iterable[Sequence[Any]]], None]

ROW_WRITERS: dict[str, RowWriter] = {"jsonl": jsonl.write_rows, "csv": delimited.write_rows}

PARQUET_SUFFIXES = (".parquet", ".pq")

_SHARD_SUFFIXES = (*PARQUET_SUFFIXES, *jsonl.SUFFIXES)
_TABLE_SUFFIXES = (".csv", *delimited.TAB_SUFFIXES)
_DESCRIPTION = re.compile(r"_.*|(README|LICEN[CS]E)(\.\w+)?|dataset_infos?\.json", re.IGNORECASE)
_PARTITION = re.compile(r"([^/=]+)=[^/]*/")
_READABLE = "JSON Lines, JSON, CSV, TSV, Parquet, xlsx, text or .dat"
_ARRAY = re.compile(r"\s*\[\s*(\{|\]\s*$)")
_OBJECT = re.compile(r'\s*\{\s*["}]')
_SPREAD_OBJECT = re.compile(r"\s*\{[ \t]*[\r\n]")
_NUMBERS = re.compile(r"[0-9\s]*[0-9][ \t]+[0-9][0-9\s]*")
_OTHER_FORMATS = re.compile(rb"%PDF-|\xd0\xcf\x11\xe0|BZh[1-9]1AY|\xfd7zXZ|ARROW1|SQLite format 3")


def holds_index(path: Path) -> bool:
    """Tell an index from a folder of texts, as which it must not be read."""
    return (path / DATA).exists()


def open_readers(paths: Sequence[Path], fields: Fields, encoding: str | None, whole_paths: bool) -> list[Reader]:
    """Make a reader for each input, so that a missing one is found before any is read."""
    for path in paths:
        if path != STANDARD_INPUT and not path.exists():
            raise StorageError(f"{path} does not exist. Give a file of records, a folder, or - for standard input.")
        if holds_index(path):
            raise InvalidValueError(f"{path} is an index. Give a file of records or a folder of text files.")
    if list(paths).count(STANDARD_INPUT) > 1:
        raise InvalidValueError("Standard input can be read only once. Give - once.")
    readers: list[Reader] = []
    for path in paths:
        if path == STANDARD_INPUT or not path.is_dir():
            readers.append(_file_reader(StoredFile(path, encoding), fields))
        else:
            readers += _folder_readers(path, fields, encoding, whole_paths)
    return readers


def _folder_readers(folder: Path, fields: Fields, encoding: str | None, whole_paths: bool) -> list[Reader]:
    """Read a folder as shards if all its files are Parquet or JSON Lines, but for those that describe them.

    Tables may be texts to compare, so they are shards only if a field is named.
    """
    names, broken = list_files(folder)
    suffixes = (*_SHARD_SUFFIXES, *_TABLE_SUFFIXES) if fields.names() else _SHARD_SUFFIXES
    shards = [name for name in names if format_suffix(Path(name)) in suffixes]
    others = [name for name in sorted(set(names) - set(shards)) if not _DESCRIPTION.fullmatch(Path(name).name)]
    readers: list[Reader]
    notes = []
    if shards and not others:
        readers = [_file_reader(StoredFile(folder / name, encoding), fields) for name in shards]
        notes.append(f"The files in {folder} are read as files of records, and not as a text each.")
        if part := next(filter(None, map(_PARTITION.search, shards)), None):
            notes.append(f'In {folder}, "{part[1]}" is in the names of folders. It is not read or written as a field.')
    else:
        if shards:
            notes.append(
                f"Each file in {folder} is read as one text, since {others[0]} is not Parquet or JSON Lines. "
                f"To read the records of such files as {folder / shards[0]}, name them as inputs."
            )
        elif names and all(format_suffix(Path(name)) in _TABLE_SUFFIXES for name in names):
            notes.append(f"Each file in {folder} is read as one text. To read their rows, name a field with --text.")
        if fields.set is not None:
            raise InvalidValueError(
                notes[0] if notes else f"{folder} is a folder, whose files are texts. Leave out --set."
            )
        if fields.names():
            notes.append(f"The files in {folder} have no fields, so the options that name them do not apply.")
        readers = [FolderReader(folder, names, encoding, whole_paths=whole_paths, extract=fields.extract)]
    if broken:
        more = f" and {len(broken) - 1:,} more" if len(broken) > 1 else ""
        notes.append(f"Links that lead nowhere are left out: {folder / broken[0]}{more}.")
    for note in notes:
        readers[-1].note(note)
    return readers


def _file_reader(file: StoredFile, fields: Fields) -> Reader:
    suffix = format_suffix(file.path)
    if file.start.startswith(PARQUET_MAGIC) or suffix in PARQUET_SUFFIXES:
        from lshindex.files.formats.parquet import ParquetReader

        return ParquetReader(file, fields)
    if file.start.startswith(b"PK\x03\x04"):
        from lshindex.files.formats.xlsx import WorkbookReader

        return WorkbookReader(file, fields)
    if _OTHER_FORMATS.match(file.start) or "\0\0" in file.opening[:64] or suffix == ".xlsx":
        raise InvalidValueError(f"{file.path} is damaged, or in a format that is not read. Save it as {_READABLE}.")
    if suffix in _TABLE_SUFFIXES:
        return delimited.DelimitedReader(file, fields)
    if suffix in jsonl.SUFFIXES:
        return (JsonArrayReader if _ARRAY.match(file.opening) else jsonl.JsonLinesReader)(file, fields)
    if suffix == ".json" or _ARRAY.match(file.opening) or _OBJECT.match(file.opening):
        spread = file.opening.lstrip().startswith("[") or _SPREAD_OBJECT.match(file.opening)
        spread = spread or JsonArrayReader(file, fields).wrapped is not None
        return (JsonArrayReader if spread else jsonl.JsonLinesReader)(file, fields)
    if not file.opening.strip() and suffix not in (".txt", ".dat"):
        return jsonl.JsonLinesReader(file, fields)
    return _untyped_reader(file, fields, suffix)


def _untyped_reader(file: StoredFile, fields: Fields, suffix: str) -> Reader:
    """Tell a table from lines of text or of items, and say so unless the extension does."""
    _, header = delimited.sniff(file, fields)
    named = suffix in (".txt", ".dat")
    reader: Reader
    if (header.known and header.regularity > MOSTLY_REGULAR and (fields.names() or not header.position)) or (
        fields.names() and not named
    ):
        reader, kind = delimited.DelimitedReader(file, fields), "a table with a header"
    elif suffix == ".dat" or (not named and _NUMBERS.fullmatch(file.opening[:1024])):
        reader, kind = SetLinesReader(file, fields), "a set of items a line"
    else:
        reader, kind = LinesReader(file, fields), "plain text, a record a line"
    if not named or not isinstance(reader, LinesReader):
        reader.note(f"{file.path} is read as {kind}.")
    elif fields.weight is not None or (fields.set is not None and suffix == ".txt"):
        option = "--set" if fields.weight is None else "--set and --weight"
        raise InvalidValueError(f"{file.path} is {kind}, and has no fields. Leave out {option}.")
    elif fields.names():
        reader.note(f"{file.path} is read as {kind}. It has no fields, so the options that name them do not apply.")
    return reader


def row_writer(path: Path) -> RowWriter:
    """Choose how to write results to a file."""
    suffix = output_suffix(path, (*jsonl.SUFFIXES, ".json", ".csv", ".tsv", *PARQUET_SUFFIXES))
    if suffix in PARQUET_SUFFIXES:
        from lshindex.files.formats import parquet

        return parquet.write_rows
    if suffix in (".csv", ".tsv"):
        return partial(delimited.write_rows, delimiter="," if suffix == ".csv" else "\t")
    return _write_array if suffix == ".json" else jsonl.write_rows


def _write_array(output: IO[bytes], columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with as_array(output) as array:
        jsonl.write_rows(array, columns, rows)


def output_suffix(path: Path, choices: Sequence[str]) -> str | None:
    """Return the extension that names an output's format, or None for a pipe or a device that has none."""
    suffix = format_suffix(path)
    if suffix in (*PARQUET_SUFFIXES, ".xlsx") and names_compression(path):
        raise InvalidValueError(f"{path} would be compressed twice, and unreadable. Leave out {path.suffix}.")
    if suffix in choices:
        return suffix
    if is_stream(path):
        return None
    found = "is a folder" if path.is_dir() else "does not name a format that can be written here"
    usual = ", ".join(choice for choice in choices if choice not in (".ndjson", ".pq"))
    raise InvalidValueError(f"{path} {found}. Give a file that ends in one of {usual}; add .gz or .zst to compress it.")
