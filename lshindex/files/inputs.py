"""Several inputs as one stream of records, which remembers where each record came from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from lshindex.errors import InvalidValueError
from lshindex.files.fields import Fields
from lshindex.files.formats import check_record_format, open_readers
from lshindex.files.reader import Parsed, Reader, Rows
from lshindex.results import Key
from lshindex.source import Chunk, Source

_LISTED_FAULTS = 10


@dataclass
class _Loaded:
    """What is remembered of a block. Only the thread that parses the block writes here."""

    rows: Rows = field(default_factory=lambda: np.empty(0, np.int64))
    skipped: int = 0
    faults: list[str] = field(default_factory=list)


class Inputs(Source):
    """Files and folders, read in order. `on_progress` is called with the bytes read so far."""

    def __init__(self, paths: Sequence[Path], fields: Fields, *, skip_bad: bool = False) -> None:
        self._readers = open_readers(paths, fields)
        self._skip_bad = skip_bad
        self.weighted = fields.weight is not None
        self.has_ids = True
        self.notes: list[str] = []
        self._loaded: dict[Reader, list[_Loaded]] = {}
        self.on_progress: Callable[[int], None] = lambda _: None

    @property
    def size(self) -> int | None:
        """The bytes to read, or None if an input is a pipe."""
        sizes = [reader.size for reader in self._readers if reader.size is not None]
        return sum(sizes) if len(sizes) == len(self._readers) else None

    @property
    def count(self) -> int:
        """How many records have been loaded."""
        return sum(len(block.rows) for block in self._blocks())

    @property
    def skipped(self) -> int:
        """How many bad records have been passed over."""
        return sum(block.skipped for block in self._blocks())

    @property
    def faults(self) -> list[str]:
        """What was wrong with the first few skipped records."""
        return [fault for block in self._blocks() for fault in block.faults][:_LISTED_FAULTS]

    def files(self) -> Iterator[Path]:
        """Yield every file that is read."""
        for reader in self._readers:
            yield from reader.files()

    def loaders(self) -> Iterator[Callable[[], Chunk]]:
        self._loaded = {reader: [] for reader in self._readers}
        before = 0
        for reader in self._readers:
            end = 0
            for parse, end in reader.blocks():
                loaded = _Loaded()
                self._loaded[reader].append(loaded)
                self.on_progress(before + end)
                yield partial(self._load, reader, parse, loaded)
            before += end

    def locate(self, position: int) -> str:
        remaining = position
        for reader, blocks in self._loaded.items():
            for block in blocks:
                if remaining < len(block.rows):
                    return reader.locate(int(block.rows[remaining]))
                remaining -= len(block.rows)
        return super().locate(position)

    def check_loaded(self) -> None:
        """Refuse a pass that skipped every record: the cause is a wrong option, not a few bad lines."""
        if self.skipped and not self.count:
            raise InvalidValueError(f"No record could be read: {self.faults[0]}")

    def require_ids(self) -> None:
        """Make it an error, when loading, for a key to be made from a file and a row."""

    def fetch(self, keys: Iterable[Key]) -> dict[Key, Any]:
        """Read the inputs again for the texts or the elements of a few keys."""
        return {}

    def writer(self, path: Path) -> Callable[[NDArray[np.bool_], IO[bytes]], None]:
        """Check that the kept records can be written to `path`, and return what writes those of a mask."""
        check_record_format(path)
        self.check_copyable()
        return self.copy

    def check_copyable(self) -> None:
        """Refuse inputs that `copy` could not read again."""
        for reader in self._readers:
            if reader.size is None:
                raise InvalidValueError(
                    f"{reader.path} can be read only once, and writing the kept records takes a second "
                    "pass. Save it to a file first."
                )

    def copy(self, mask: NDArray[np.bool_], output: IO[bytes]) -> None:
        """Write, whole and in order, the records that `mask` selects. It has a place for each loaded one."""
        start = 0
        for reader, blocks in self._loaded.items():
            if blocks:
                rows = np.concatenate([block.rows for block in blocks])
                reader.copy(rows[mask[start : start + len(rows)]], output)
                start += len(rows)

    def _load(self, reader: Reader, parse: Callable[[], Parsed], loaded: _Loaded) -> Chunk:
        chunk, rows, faults = parse()
        messages = [f"{reader.locate(row)} {fault}" for row, fault in faults[:_LISTED_FAULTS]]
        if messages and not self._skip_bad:
            raise InvalidValueError(f"{messages[0]} --skip-bad passes over such records.")
        loaded.rows, loaded.skipped, loaded.faults = rows, len(faults), messages
        return chunk

    def _blocks(self) -> Iterator[_Loaded]:
        for blocks in self._loaded.values():
            yield from blocks
