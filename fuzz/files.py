"""Reading some bytes as an input file, the way the commands do."""

import io
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np

from lshindex.errors import LshIndexError
from lshindex.files.dataset import Dataset
from lshindex.files.fields import Fields
from lshindex.files.formats import json_array, jsonl
from lshindex.files.reader import items_at, keys_of
from lshindex.files.streams import stored
from lshindex.progress import SILENT
from lshindex.source import Chunk

FIELDS = (
    Fields(),
    Fields(text=("text",), id="id"),
    Fields(text=("title", "text")),
    Fields(set="set"),
    Fields(set="set", id="id", weight="weight"),
)

_T = TypeVar("_T")
_folder = tempfile.TemporaryDirectory(prefix="lshindex-fuzz-")


def choose(choices: Sequence[_T], data: bytes) -> tuple[_T, bytes]:
    """Spend an input's first byte on a choice, and return the rest."""
    return choices[data[0] % len(choices) if data else 0], data[1:]


def saved(name: str, data: bytes) -> Path:
    path = Path(_folder.name, name)
    path.unlink(missing_ok=True)  # Some file systems sync a file that is written over.
    path.write_bytes(data)
    return path


@contextmanager
def blocks_of(size: int) -> Iterator[None]:
    """Read in small blocks, so that a short input has the boundaries of a long one."""
    with ExitStack() as stack:
        for module in (json_array, jsonl, stored):
            stack.enter_context(mock.patch.object(module, "BLOCK_BYTES", size))
        yield


def records_of(chunk: Chunk) -> list[tuple[Any, Any]]:
    keys = keys_of(chunk)
    return list(zip(keys, items_at(chunk, range(len(keys))), strict=True))


def read(path: Path, fields: Fields, encoding: str | None = None) -> list[tuple[Any, Any]] | None:
    """Return the keys and items of the good records, or None if the file is refused with an error of ours."""
    try:
        return _load(Dataset([path], fields, skip_bad=True, encoding=encoding))
    except LshIndexError:
        return None


def kept(path: Path, fields: Fields, suffix: str, encoding: str | None = None) -> bytes | None:
    """Return what `dedup` writes if it keeps every good record, or None if it refuses with an error of ours."""
    output = io.BytesIO()
    try:
        inputs = Dataset([path], fields, skip_bad=True, encoding=encoding)
        write = inputs.copier(path.with_name("kept" + suffix))
        write(np.ones(len(_load(inputs)), np.bool_), output)
    except LshIndexError:
        return None
    return output.getvalue()


def _load(inputs: Dataset) -> list[tuple[Any, Any]]:
    with inputs.watched(SILENT):  # as every job does. It refuses a file in which no record is good
        return [record for load in inputs.scan() for record in records_of(load())]
