"""What the reader of each format provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshindex.source import Chunk

BLOCK_BYTES = 1 << 20

Rows = NDArray[np.int64]
"""Ascending places of records in one input, in its format's own terms: lines, or files of a folder."""


class BadRecordError(Exception):
    """One record cannot be used. The message completes a sentence that starts with the record's place."""


class Parsed(NamedTuple):
    """The good records of a block, their rows, and the row and the fault of each bad one."""

    chunk: Chunk
    rows: Rows
    faults: list[tuple[int, str]]


class Block(NamedTuple):
    """A part of an input. `parse` may run on any thread. `end` counts the input's bytes up to here."""

    parse: Callable[[], Parsed]
    end: int


class Reader(ABC):
    """One input. `size` is its bytes on disk, or None for a pipe, which can be read only once."""

    path: Path
    size: int | None

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Cut the input into blocks, in order, and leave the parsing to them."""

    @abstractmethod
    def locate(self, row: int) -> str:
        """Say where a row is, for a message."""

    @abstractmethod
    def files(self) -> list[Path]:
        """List the files that are read."""

    @abstractmethod
    def copy(self, rows: Rows, output: IO[bytes]) -> None:
        """Read the input again, and write the records at some rows as JSON Lines."""
