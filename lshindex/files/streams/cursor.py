"""A position of its own in some bytes, so that passes over them do not disturb each other."""

import io
import os
from typing import Any


class Cursor(io.RawIOBase):
    def __init__(self, size: int) -> None:
        self._size, self._at = size, 0

    def read_at(self, buffer: Any, offset: int) -> int:
        """Fill some of a buffer from an offset, and return how many bytes that was."""
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (at := offset + (0, self._at, self._size)[whence]) < 0:
            raise OSError("it has an offset before its start")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        count = self.read_at(buffer, self._at)
        self._at += count
        return count
