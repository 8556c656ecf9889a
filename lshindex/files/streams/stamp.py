"""Noticing that a file has changed between two passes over it."""

from pathlib import Path
from typing import NamedTuple, Self

from lshindex.errors import StorageError


class Stamp(NamedTuple):
    """A file's size and the time of its last change."""

    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        return cls(status.st_size, status.st_mtime_ns)

    def verify(self, path: Path) -> None:
        """Refuse a file that differs, since its rows may now hold records that were never compared."""
        if self.of(path) != self:
            raise StorageError(f"{path} changed while it was being read. Run the command again.")
