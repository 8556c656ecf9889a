"""Reading an object in a store, a range of bytes at a time.

Readers open a file many times, for its first bytes, its footer or a row group. So the latest pieces are held, and
most openings make no request. Each piece has exactly the length that was asked for, and all are of one version.
"""

import io
import threading
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from lshindex.files.remote.address import Address
from lshindex.files.remote.failures import RemoteError
from lshindex.files.streams.cursor import Cursor
from lshindex.files.streams.stamp import Stamp
from lshindex.threads import all_at_once

_T = TypeVar("_T")
_R = TypeVar("_R")

FIRST_BYTES = 256 << 10
"""The least that is fetched: enough to tell a file's format, and about as quick as one byte."""
MOST_BYTES = 16 << 20
"""While a file is read in order, pieces grow to this size, at which the wait for each answer matters little."""
_GROWTH = 4
HELD_BYTES = 64 << 20
"""The most that a process holds of all objects together."""
REQUESTS_AT_ONCE = 10
"""For many small objects, whose time is all waiting. botocore keeps this many connections."""


class _Piece(NamedTuple):
    start: int
    data: bytes

    @property
    def stop(self) -> int:
        return self.start + len(self.data)


class Download:
    """One version of an object, which any number of cursors can read."""

    def __init__(self, address: Address) -> None:
        self._address, self._stamp = address, Stamp.of(address)
        self.pieces: dict[int, _Piece] = {}
        """Those that are held, by their starts."""
        self._has_fetched = False

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(_PieceCursor(self, self._stamp.size))

    def whole(self) -> bytes:
        """Fetch all of a small object in one request, and hold none of it."""
        return self._fetch(0, self._stamp.size).data if self._stamp.size else b""

    def piece_at(self, offset: int, wanted: int = 0) -> _Piece:
        """Return a piece that has the byte at `offset`, or an empty one at the end."""
        if offset >= self._stamp.size:
            return _Piece(offset, b"")
        length, limit = max(wanted, FIRST_BYTES), self._stamp.size
        for piece in self.pieces.copy().values():
            if piece.start <= offset < piece.stop:
                return piece
            if piece.stop == offset:
                length = max(length, _GROWTH * len(piece.data))
            elif piece.start > offset:
                limit = min(limit, piece.start)
        piece = self._fetch(offset, min(offset + min(length, MOST_BYTES), limit))
        _HELD.add(self, piece)
        return piece

    def _fetch(self, start: int, stop: int) -> _Piece:
        address, size = self._address, self._stamp.size
        end = stop + (stop == size)  # one byte more shows an object that has grown
        try:
            data = address.ask("read", lambda system, name: system.cat_file(name, start=start, end=end))
        except RemoteError:
            if start:  # the object may have become too short for the range
                self._stamp.verify(address)
            raise
        # One answer is of one version. Only a second could be of another, so a small object takes one request.
        if self._has_fetched or len(data) != stop - start:
            self._stamp.verify(address)
        self._has_fetched = True
        if len(data) == size:  # a plain web server sends the whole file, whatever is asked for
            return _Piece(0, data)
        if len(data) != stop - start:
            raise RemoteError(
                f"Cannot read {address}: {len(data):,} bytes came, where {stop - start:,} were asked for. "
                "Check the network, and try again."
            )
        return _Piece(start, data)


class _Held:
    """Drops the oldest pieces of all downloads once they pass `HELD_BYTES`. A download that ends frees its own."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._order: deque[tuple[weakref.ref[Download], int, int]] = deque()
        self._bytes = 0

    def add(self, download: Download, piece: _Piece) -> None:
        with self._lock:
            download.pieces[piece.start] = piece
            self._order.append((weakref.ref(download), piece.start, len(piece.data)))
            self._bytes += len(piece.data)
            while self._bytes > HELD_BYTES:
                reference, start, length = self._order.popleft()
                self._bytes -= length
                if (owner := reference()) is not None:
                    owner.pieces.pop(start, None)


_HELD = _Held()


class _PieceCursor(Cursor):
    """It keeps the piece that it is in, even when that is no longer held.

    A failure is raised again on closing, since a parser may have taken it for damage, as `zipfile` does.
    """

    def __init__(self, download: Download, size: int) -> None:
        super().__init__(size)
        self._download, self._piece = download, _Piece(0, b"")
        self._failure: RemoteError | None = None

    def read_at(self, buffer: Any, offset: int) -> int:
        if not self._piece.start <= offset < self._piece.stop:
            try:
                self._piece = self._download.piece_at(offset, len(buffer))
            except RemoteError as failure:
                self._failure = failure
                raise
        data = memoryview(self._piece.data)[offset - self._piece.start :][: len(buffer)]
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        super().close()
        failure, self._failure, self._piece = self._failure, None, _Piece(0, b"")
        if failure is not None:
            raise failure from None


def side_by_side(request: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """Make a request for each item, several at a time. After a failure, no more are started."""
    return all_at_once(request, list(items), REQUESTS_AT_ONCE)
