"""Which reader or writer a path gets."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from lshindex.errors import InvalidValueError, StorageError
from lshindex.files import delimited, jsonl
from lshindex.files.compression import format_suffix
from lshindex.files.fields import Fields
from lshindex.files.folder import FolderReader
from lshindex.files.output import is_stream
from lshindex.files.reader import Reader

RowWriter = Callable[[IO[bytes], Sequence[str], Iterable[Sequence[Any]]], None]

ROW_WRITERS: dict[str, RowWriter] = {"jsonl": jsonl.write_rows, "csv": delimited.write_rows}


def open_readers(paths: Sequence[Path], fields: Fields) -> list[Reader]:
    """Make a reader for each input, so that a missing one is found before any is read."""
    # Two folders may well hold the same relative path, and keys must differ.
    whole_paths = sum(path.is_dir() for path in paths) > 1
    readers: list[Reader] = []
    for path in paths:
        if not path.exists():
            raise StorageError(f"{path} does not exist. Give a JSON Lines file or a folder of text files.")
        if not path.is_dir():
            readers.append(jsonl.JsonLinesReader(path, fields))
        elif fields.set is None:
            readers.append(FolderReader(path, whole_paths=whole_paths))
        else:
            raise InvalidValueError(f"{path} is a folder, whose files are texts. Leave out --set.")
    return readers


def row_writer(path: Path) -> RowWriter:
    """Choose how to write results to a file."""
    if format_suffix(path) == ".csv":
        return ROW_WRITERS["csv"]
    _require_json_lines(path, ".jsonl or .csv")
    return ROW_WRITERS["jsonl"]


def check_record_format(path: Path) -> None:
    """Refuse a file whose name promises a format in which whole records cannot be written."""
    _require_json_lines(path, ".jsonl")


def _require_json_lines(path: Path, choices: str) -> None:
    if format_suffix(path) in jsonl.SUFFIXES or is_stream(path):
        return
    found = "is a folder" if path.is_dir() else "does not name a format that can be written here"
    raise InvalidValueError(f"{path} {found}. Give a file that ends in {choices}; add .gz to compress it.")
