"""A folder of outputs that several processes fill, and that is complete or plainly not."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from lshindex.errors import InvalidValueError, StorageError
from lshindex.files.remote.address import Address, Location
from lshindex.files.remote.failures import RemoteError
from lshindex.files.remote.finding import files_below
from lshindex.files.streams.download import side_by_side
from lshindex.files.streams.output import output_file, partial_beside
from lshindex.files.streams.upload import remove, require_writable
from lshindex.system import sync

SUCCESS = "_SUCCESS"
"""A store cannot rename a folder. So, as in Spark and Hadoop, this empty file is written when the others are whole."""


class Filling(NamedTuple):
    place: Location
    """The folder in which to write the files."""
    finish: Callable[[], None]
    """To be called once they are all written."""


def output_folder(folder: Location, names: Sequence[str]) -> AbstractContextManager[Filling]:
    """Make a folder of the files with these names, if the block ends well. A bad place fails on entry."""
    return _in_store(folder, names) if isinstance(folder, Address) else _on_disk(folder, names)


def _not_empty(folder: Location) -> InvalidValueError:
    return InvalidValueError(f"{folder} is not empty. Give a new folder for the kept shards.")


@contextmanager
def _on_disk(folder: Path, names: Sequence[str]) -> Iterator[Filling]:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise _not_empty(folder)
    partial = partial_beside(folder).absolute()

    def finish() -> None:
        # A worker that died may have left a half-written file.
        for name in set(os.listdir(partial)) - set(names):
            (partial / name).unlink()
        sync(partial)

    try:
        partial.mkdir()
        yield Filling(partial, finish)
        partial.replace(folder)
    finally:
        _discard(partial)


def _discard(partial: Path) -> None:
    """Remove a folder in which workers may still be writing. Under another name, they can add no file to it."""
    with suppress(OSError):
        partial = partial.rename(partial.with_stem(f"{partial.stem}-discarded"))
    shutil.rmtree(partial, ignore_errors=True)


@contextmanager
def _in_store(folder: Address, names: Sequence[str]) -> Iterator[Filling]:
    require_writable(folder / SUCCESS)
    if files_below(folder):
        raise _not_empty(folder)

    def finish() -> None:
        for name in sorted(set(names) - files_below(folder).keys()):
            raise StorageError(
                f"A worker wrote {folder / name}, but it is not there. Give the workers the same endpoint as here."
            )

    try:
        yield Filling(folder, finish)
        with output_file(folder / SUCCESS):
            pass
    except BaseException:
        with suppress(RemoteError):
            if SUCCESS not in (present := files_below(folder)):  # or else they are another run's
                side_by_side(remove, [folder / name for name in names if name in present])
        raise
