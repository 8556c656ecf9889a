"""The form in which keyed records stream from a reader into the ingest."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

from lshindex.errors import InvalidTypeError
from lshindex.messages import Option, as_message
from lshindex.progress import Advance, Display

STORED = Option("fields")
"""The option that names the fields to store."""

Items: TypeAlias = Any
"""A batch as a caller gives it: `Records`, an iterable of items, a column, or a sparse matrix with a set in each row.

Columns and matrices come from libraries that need not be installed, so no narrower type can name them all.
"""


class KeyDoubt(NamedTuple):
    """A part of a source whose records may have been given the wrong keys."""

    name: str
    """What a message calls that part."""
    positions: slice
    reason: str


class Chunk(NamedTuple):
    """Some consecutive records: about a megabyte of them is a good size."""

    keys: Any
    """A list of `str` and `int`, an Arrow array of either, or the ingest's own `Keys`."""
    items: Any
    """A list of items, an Arrow array, a sparse matrix, or the ingest's own `Texts`."""
    fields: Mapping[str, Any] = {}
    """The `Values` of each extra field that the source was asked to deliver."""


SEPARATOR = "\x1f"
"""ASCII's unit separator. See `Separated`."""


class Separated(NamedTuple):
    """The items of a chunk, where each is several fields that are joined by `SEPARATOR` in place of line breaks."""

    items: Any


class TextCounts(NamedTuple):
    """Counts of short texts, measured in a shingle's units: words or characters. Empty texts are left out."""

    texts: int
    brief: int
    """How many texts are shorter than two shingles end to end, so that one unit is in all their shingles."""
    single: int
    """How many texts are no longer than a shingle."""
    short: int
    """How many texts are shorter than a shingle."""
    shortest: int
    """The length of the shortest text, or of a shingle if that is less."""


class ItemFields(Protocol):
    """The fields of a record that its key and item are read from. `files.fields.Fields` is one, and explains each."""

    @property
    def id(self) -> str | None: ...

    @property
    def text(self) -> tuple[str, ...]: ...

    @property
    def set(self) -> str | None: ...

    @property
    def weight(self) -> str | None: ...


class Source(ABC):
    """Records with keys, each of which must be different."""

    total: int | None = None
    """How many records there are, if that is known beforehand."""
    weighted = False
    """Whether the source is known to give weights, so that only a weighted index can take it."""

    @cached_property
    def text_counts(self) -> list[TextCounts]:
        """The counts for the texts that have been sketched, in parts and in no order. The ingest appends to it."""
        return []

    @property
    def has_ids(self) -> bool:
        """False if some key was generated from a record's position, so that another source may have it too."""
        return True

    def watched(self, display: Display, shingles: str | None = None, then: str = "") -> AbstractContextManager[Advance]:
        """Return a context for one pass, which shows its progress and then logs any notes for the user.

        If `shingles` is given, the notes include advice on it. `then` names the work that follows the last record.
        """
        return display.step("Sketching", self.total)

    @abstractmethod
    def scan(self) -> Iterator[Callable[[], Chunk]]:
        """Yield, in order, functions that each return a chunk.

        The iterator runs on the caller's thread and should only read. The functions run on worker threads,
        several at once, and do the parsing. Of several errors, the earliest in the input is raised.
        """

    def rescan(self) -> Iterator[Callable[[], Chunk]]:
        """Yield the chunks of `scan`, but only for their items. The caller may skip any, and may stop early."""
        return self.scan()

    def chunks_within(self, size: int) -> int:
        """How many chunks can wait, before or after they are sketched, in `size` bytes. 0 if that is not known."""
        return 0

    def request_fields(self, names: Sequence[str], option: Option = STORED) -> None:
        """From the next pass on, deliver these fields of each record too, as well as any that were asked for before.

        `option` is what named them, for messages.
        """
        if names:
            raise InvalidTypeError(
                as_message(option)
                + f' names the field "{names[0]}", but these items have no fields. Give records that have, '
                "with lshindex.read(table) or lshindex.read(path)."
            )

    def type_cells(self, stay_text: Collection[str] = (), were_typed: Collection[str] = ()) -> None:  # noqa: B027
        """Deliver as numbers or dates the extra columns that hold only those, in formats that have only text.

        This reads such inputs once. Fields that are named in `stay_text` are left as they are. One that is named
        in `were_typed` gets a warning if it has to be text.
        """

    def check_extra_fields(self) -> None:  # noqa: B027
        """After a pass, refuse an extra field that no record has."""

    def omission(self) -> str:
        """After a pass, say why some records may not have been delivered, as a clause. It is empty if all were."""
        return ""

    def key_doubts(self) -> Iterator[KeyDoubt]:
        """After a pass, yield each sign that some keys are not the ones that the caller meant."""
        return iter(())

    def fields_read(self) -> Sequence[ItemFields]:
        """The different fields that the loaded records were read from, if they came from a file or a table."""
        return []

    def locate(self, position: int) -> str:
        """Say where a record that has been loaded is, for a message. The first has position 0."""
        return f"item {position}"
