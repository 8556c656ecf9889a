"""Choosing the reader of each input, and the format of an output. Most formats are imported only if needed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import TYPE_CHECKING

from lshindex import lazy
from lshindex.addresses import remote_index
from lshindex.errors import InvalidValueError, StorageError, about_input
from lshindex.files import signatures
from lshindex.files.field_choice import has_preferred
from lshindex.files.fields import Fields
from lshindex.files.folders import ARROW_SUFFIXES, PARQUET_SUFFIXES, TABLE_SUFFIXES, Contents, partition_of, survey
from lshindex.files.formats import json_array, jsonl
from lshindex.files.formats.documents import document_kind
from lshindex.files.formats.html import is_page
from lshindex.files.formats.json_array import JsonArrayReader
from lshindex.files.formats.table import MOSTLY_REGULAR
from lshindex.files.reader import Omission, Reader
from lshindex.files.remote.address import Address, Location
from lshindex.files.remote.policy import RemoteError
from lshindex.files.streams.compression import format_suffix, names_compression
from lshindex.files.streams.output import is_stream
from lshindex.files.streams.stored import STANDARD_INPUT, StoredFile, stored_files
from lshindex.messages import Message, Option
from lshindex.store.folder import DATA

if TYPE_CHECKING:
    from lshindex.files.formats import delimited, lines
    from lshindex.files.formats import folder as folder_format
else:
    delimited = lazy.module("lshindex.files.formats.delimited")
    folder_format = lazy.module("lshindex.files.formats.folder")
    lines = lazy.module("lshindex.files.formats.lines")

_READABLE = "JSON Lines, JSON, CSV, TSV, Parquet, Arrow, xlsx, text or .dat"
_NUMBERS = re.compile(r"[0-9\s]*[0-9][ \t]+[0-9][0-9\s]*")


def holds_index(path: Location) -> bool:
    """Tell whether a folder is an index, which must not be read as a folder of texts."""
    return (path / DATA).exists()


def open_readers(paths: Sequence[Location], fields: Fields, encoding: str | None, whole_paths: bool) -> list[Reader]:
    """Make a reader for each input. A missing input raises an error before any is read."""
    for path in paths:
        if path != STANDARD_INPUT and not path.exists():
            raise StorageError(f"{path} does not exist. Give a file of records, a folder, or - for standard input.")
        if holds_index(path):
            if isinstance(path, Address):
                raise remote_index(path)
            raise InvalidValueError(f"{path} is an index. Give a file of records or a folder of text files.")
    if list(paths).count(STANDARD_INPUT) > 1:
        raise InvalidValueError("Standard input can be read only once. Give - once.")
    readers: list[Reader] = []
    for are_folders, group in groupby(paths, lambda path: path != STANDARD_INPUT and path.is_dir()):
        if are_folders:
            readers += (each for path in group for each in _folder_readers(path, fields, encoding, whole_paths))
        else:
            readers += (_named_reader(file, fields, encoding) for file in stored_files(list(group), encoding))
    return readers


def _folder_readers(folder: Location, fields: Fields, encoding: str | None, whole_paths: bool) -> list[Reader]:
    contents = survey(folder, fields, encoding)
    if fields.preferred is not None and not contents.are_shards:
        contents = _preferred_shards(folder, fields, encoding) or contents
    names, are_shards, notes = contents
    readers: list[Reader]
    if are_shards:
        readers = [_file_reader(file, fields) for file in stored_files([folder / name for name in names], encoding)]
    else:
        readers = [folder_format.FolderReader(folder, names, encoding, whole_paths=whole_paths, extract=fields.extract)]
    if not names:  # as when a disk is not mounted
        notes.append(Omission(f"{folder} has no files."))
    # Only the first few notes are shown, and those on the folder matter more than those on each shard.
    for note in notes:
        readers[0].note(note)
    return readers


def _preferred_shards(folder: Location, fields: Fields, encoding: str | None) -> Contents | None:
    """Return a folder's files as shards, if they would be with the preferred fields named, and the first has them."""
    named = fields.as_preferred()
    with suppress(InvalidValueError):
        contents = survey(folder, named, encoding)
        if contents.are_shards:
            found = _file_reader(StoredFile(folder / contents.names[0], encoding), fields).fields
            if found is not None and has_preferred(fields, found.names()):
                return contents
    return None


def _named_reader(file: StoredFile, fields: Fields, encoding: str | None) -> Reader:
    """Make the reader of a file that was named as an input, and not found in a folder."""
    if not (fields.extract and is_document(file)):
        return _file_reader(file, fields)
    if not file.files():
        raise InvalidValueError(
            Message("`extract=True` cannot read {}, which is a pipe. Save it to a file first.", file.path)
        )
    if fields.set is not None:
        raise InvalidValueError(f"{file.path} is a document, which is one text. " + Message("Leave out `set=`."))
    return folder_format.DocumentReader(file.path, encoding)


def is_document(file: StoredFile) -> bool:
    suffix = format_suffix(file.path)
    if suffix in (".pdf", ".docx") or document_kind(file.start, suffix):
        return True
    return suffix != ".txt" and is_page(file.opening, suffix)  # a .txt file may have a page on each line


def _file_reader(file: StoredFile, fields: Fields) -> Reader:
    suffix = format_suffix(file.path)
    with about_input(file.path):
        if reader := _binary_reader(file, fields, suffix):
            return reader
        if "\0\0" in file.opening[:64] or suffix == ".xlsx":
            raise InvalidValueError(f"{file.path} is damaged, or in a format that is not read. Save it as {_READABLE}.")
        if suffix in TABLE_SUFFIXES:
            return delimited.DelimitedReader(file, fields)
        return _json_reader(file, fields, suffix) or _untyped_reader(file, fields, suffix)


def _binary_reader(file: StoredFile, fields: Fields, suffix: str) -> Reader | None:
    """Make the reader of a workbook, Parquet or Arrow. Raise an error for a known format that cannot be read."""
    if signatures.starts_with(signatures.ZIP, file.start) and _is_workbook(file, suffix):
        from lshindex.files.formats.xlsx import WorkbookReader

        return WorkbookReader(file, fields)
    is_parquet, is_arrow = (signatures.starts_with(each, file.start) for each in (signatures.PARQUET, signatures.ARROW))
    if not (is_parquet or is_arrow):
        if refusal := signatures.refusal_for(file.start, str(file.path), as_records=True):
            raise InvalidValueError(Message("{} {}", file.path, refusal))
        # If a file has such an extension but not the signature, that format's reader gives the best error.
        is_parquet, is_arrow = suffix in PARQUET_SUFFIXES, suffix in ARROW_SUFFIXES
    if is_parquet:
        from lshindex.files.formats.parquet import ParquetReader

        return ParquetReader(file, fields, partition=partition_of(file.path))
    if is_arrow:
        from lshindex.files.formats.feather import FeatherReader

        return FeatherReader(file, fields, partition=partition_of(file.path))
    return None


def _is_workbook(file: StoredFile, suffix: str) -> bool:
    """Tell a workbook from other zip archives by the names of its members."""
    import zipfile

    named = suffix in (".xlsx", ".xlsm")
    try:
        with file.raw() as raw, zipfile.ZipFile(raw) as archive:
            parts = archive.namelist()
    except RemoteError:
        raise
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return named and not file.compressed  # the workbook reader will report the damage
    if "[Content_Types].xml" not in parts or "xl/workbook.bin" in parts:
        return False
    return any(part.startswith("xl/") for part in parts) or (named and "word/document.xml" not in parts)


def _json_reader(file: StoredFile, fields: Fields, suffix: str) -> Reader | None:
    """Choose between JSON Lines and the other JSON layouts, or return None if the file is not JSON."""
    plain = suffix in (".txt", ".dat")
    if json_array.starts_array_of_objects(file) or (not plain and json_array.is_array_of_texts(file)):
        return JsonArrayReader(file, fields)
    if suffix not in jsonl.SUFFIXES:
        if suffix != ".json" and not json_array.starts_object(file) and (plain or file.opening.strip()):
            return None
        if json_array.is_spread(file) and not json_array.has_list_lines(file):
            return JsonArrayReader(file, fields)
    if (reader := JsonArrayReader(file, fields)).wrapped is not None:
        return reader
    return jsonl.JsonLinesReader(file, fields)


def _untyped_reader(file: StoredFile, fields: Fields, suffix: str) -> Reader:
    """Choose among a table, lines of text and lines of items. Add a note, unless the extension implies the choice."""
    _, header = delimited.sniff(file, fields)
    named = suffix in (".txt", ".dat")
    reader: Reader
    is_regular = header.known and header.regularity > MOSTLY_REGULAR
    # A table of one column has no delimiter, so only a named or preferred field in its header identifies it.
    is_expected = fields.names() or has_preferred(fields, file.opening.splitlines()[:1])
    if (is_regular and (fields.names() or not header.position)) or (is_expected and not named):
        reader, kind = delimited.DelimitedReader(file, fields), "a table with a header"
    elif suffix == ".dat" or (not named and _NUMBERS.fullmatch(file.opening[:1024])):
        reader, kind = lines.SetLinesReader(file, fields), "a set of items a line"
    else:
        reader, kind = lines.LinesReader(file, fields), "plain text, a record a line"
    if not named and is_page(file.opening, suffix):
        reader.note(
            f"{file.path} is a web page, and is read as {kind}. "
            + Message("To compare its visible text, add `extract=True`.")
        )
    elif not named or not isinstance(reader, lines.LinesReader):
        reader.note(f"{file.path} is read as {kind}.")
    elif fields.weight is not None or (fields.set is not None and suffix == ".txt"):
        option = Option("set") if fields.weight is None else Message("`set=` and `weight=`")
        raise InvalidValueError(Message("{} is {}, and has no fields. Leave out {}.", file.path, kind, option))
    elif fields.names():
        reader.note(f"{file.path} is read as {kind}. It has no fields, so the options that name them do not apply.")
    return reader


def output_suffix(path: Location, choices: Sequence[str]) -> str | None:
    """Return the extension that names an output's format, or None for a pipe or a device that has none."""
    suffix = format_suffix(path)
    if suffix in (*PARQUET_SUFFIXES, *ARROW_SUFFIXES, ".xlsx") and names_compression(path):
        raise InvalidValueError(f"{path} would be compressed twice, and unreadable. Leave out {path.suffix}.")
    if suffix in choices:
        return suffix
    if is_stream(path):
        return None
    found = "is a folder" if path.is_dir() else "does not name a format that can be written here"
    usual = ", ".join(choice for choice in choices if choice not in (".ndjson", ".pq"))
    raise InvalidValueError(
        f"{path} {found}. Give a file that ends in one of {usual}; add .gz, .zst, .bz2 or .xz to compress text."
    )
