"""Indexes and keys as arguments."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lshindex.errors import InvalidValueError, StorageError
from lshindex.files.streams.output import draft_beside
from lshindex.results import Key
from lshindex.system import sync

if TYPE_CHECKING:
    from lshindex import Index


def given(**options: Any) -> dict[str, Any]:
    """Keep the options that were set, which leaves the others to the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def is_index(path: Path) -> bool:
    """Tell whether an argument means an index, even a missing or damaged one, rather than an input."""
    return path.suffix == ".lsh" or _holds_index(path)


def refuse_indexes(inputs: Iterable[Path], swapped: bool = False) -> None:
    """Stop an index from being read as a folder of texts."""
    for path in inputs:
        if _holds_index(path):
            cure = "Give it before the inputs." if swapped else "Give a file of records or a folder of text files."
            raise InvalidValueError(f"{path} is an index. {cure}")


def open_index(path: Path, *, readonly: bool = True, **settings: Any) -> "Index":
    """Open an index, and never create one."""
    from lshindex import Index

    if not readonly:
        Index(path, readonly=True).close()
    return Index(path, readonly=readonly, **settings)


@contextmanager
def open_or_create(path: Path, **settings: Any) -> Iterator["Index"]:
    """Open an index for writing. A new one appears only if the block ends well."""
    from lshindex import Index

    if os.path.lexists(path):
        with Index(path, **settings) as index:
            yield index
        return
    # Building in place and deleting on failure could delete what another process had added meanwhile.
    draft = draft_beside(path)
    try:
        with Index(draft, **settings) as index:
            yield index
        try:
            draft.rename(path)
        except OSError:
            if not path.exists():
                raise
            with Index(path) as earlier, Index(draft, readonly=True) as built:
                earlier.merge(built)
        sync(path.parent)
    except StorageError as error:
        raise StorageError(str(error).replace(str(draft), str(path))) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def stored_key(index: "Index", argument: str) -> Key:
    """Read KEY as the text key or, failing that, as the integer that it spells. "007" spells none."""
    if argument not in index and re.fullmatch(r"0|-?[1-9][0-9]*", argument) and int(argument) in index:
        return int(argument)
    return argument


def _holds_index(path: Path) -> bool:
    from lshindex.store.folder import DATA

    return (path / DATA).exists()
