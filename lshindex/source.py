"""The form in which keyed records stream from a reader into the ingest."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Chunk(NamedTuple):
    """Some consecutive records: about a megabyte of them is a good size."""

    keys: Any
    """A list of `str` and `int`, an Arrow array of either, or the ingest's own `Keys`."""
    items: Any
    """A list of items, an Arrow array, a sparse matrix, or the ingest's own `Texts`."""


class Source(ABC):
    """Records with keys, each of which must be different."""

    @abstractmethod
    def loaders(self) -> Iterator[Callable[[], Chunk]]:
        """Yield, in order, functions that each return a chunk.

        The iterator runs on the caller's thread and should only read. The functions run on worker threads,
        several at once, and do the parsing. Of several errors, the earliest in the input is raised.
        """

    def likely_records(self) -> int | None:
        """A guess at their number, for which nothing is read."""
        return None

    def locate(self, position: int) -> str:
        """Say where a record that has been loaded is, for a message. The first has position 0."""
        return f"item {position}"
