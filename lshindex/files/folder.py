"""A folder of text files: a record a file. A row is a file's position in the sorted listing."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from lshindex.files import jsonl
from lshindex.files.decoding import decode
from lshindex.files.reader import BLOCK_BYTES, BadRecordError, Block, Parsed, Reader, Rows
from lshindex.files.stamp import Stamp
from lshindex.source import Chunk

# Opening a file costs about as much as reading this many bytes, so tiny files fill a block too.
_FILE_COST = 1024


class FolderReader(Reader):
    """Every file under a folder, hidden ones aside. A key is the relative path, or the whole one."""

    def __init__(self, path: Path, *, whole_paths: bool = False) -> None:
        self.path = path
        self._whole_paths = whole_paths
        # Listed at once, so that an output or an index that is made inside the folder is not read.
        self._names = sorted(_walk(path))
        self._stamps = [Stamp.of(path / name) for name in self._names]
        self.size = sum(stamp.size for stamp in self._stamps)

    def blocks(self) -> Iterator[Block]:
        first = cost = end = 0
        for stop, stamp in enumerate(self._stamps, 1):
            cost += stamp.size + _FILE_COST
            end += stamp.size
            if cost >= BLOCK_BYTES or stop == len(self._stamps):
                yield Block(partial(self._parse, range(first, stop)), end)
                first, cost = stop, 0

    def locate(self, row: int) -> str:
        return str(self._file(row))

    def files(self) -> list[Path]:
        return [self.path / name for name in self._names]

    def copy(self, rows: Rows, output: IO[bytes]) -> None:
        for row in rows.tolist():
            data = self._file(row).read_bytes()
            self._stamps[row].verify(self._file(row))
            jsonl.write_rows(output, ("id", "text"), [(self._key(row), decode(data))])

    def _parse(self, block: range) -> Parsed:
        texts, rows, faults = [], [], []
        for row in block:
            try:
                texts.append(decode(self._file(row).read_bytes()))
            except BadRecordError as fault:
                faults.append((row, str(fault)))
            except OSError as error:
                faults.append((row, f"cannot be read: {error.strerror}."))
            else:
                rows.append(row)
        return Parsed(Chunk([self._key(row) for row in rows], texts), np.array(rows, np.int64), faults)

    def _file(self, row: int) -> Path:
        return self.path / self._names[row]

    def _key(self, row: int) -> str:
        return self._file(row).as_posix() if self._whole_paths else self._names[row]


def _walk(root: Path) -> Iterator[str]:
    """Yield relative paths. Links to folders are not followed, since they can form a loop."""
    pending = [""]
    while pending:
        prefix = pending.pop()
        with os.scandir(root / prefix) as entries:
            for entry in entries:
                if entry.name.startswith("."):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    pending.append(f"{prefix}{entry.name}/")
                elif entry.is_file():
                    yield prefix + entry.name
