"""The `Reader` interface, which every format implements, and helpers for writing a reader.

A reader numbers its records by *row*, in the unit that suits its format: a line number, a table row, or a file's
position in a folder. It cuts its input into *blocks*, which threads parse in parallel.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from itertools import chain, islice
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from lshindex.batches.keys import Keys, decode_keys
from lshindex.errors import BadRecordError, InvalidValueError
from lshindex.files.fields import MISSING, Fields, Record, value_at
from lshindex.files.limits import BLOCK_BYTES, BLOCK_ROWS
from lshindex.files.remote.address import Address, Location
from lshindex.files.remote.policy import RemoteError
from lshindex.files.streams.stored import StoredFile
from lshindex.ingest.columns import is_arrow
from lshindex.ingest.texts import Texts, decoded
from lshindex.messages import Message, Option, Origin, as_message
from lshindex.results import Key
from lshindex.source import Chunk

if TYPE_CHECKING:
    import pyarrow as pa

RowNumbers = NDArray[np.int64]
"""Ascending rows of one input."""

FieldColumn: TypeAlias = Any
"""The values of one field: a list, `Texts` or an Arrow array. Arrow alone will not do, as JSON can mix types."""

Wrap = Callable[[IO[bytes]], IO[bytes]]
"""Wraps an output file of lines, in order to change each record that is written to it."""

SAMPLE_RECORDS = 100
"""How many of an input's first records are examined to find its fields, and to choose the one with the text."""

UntypedCells = tuple[Sequence[int], dict[str, Sequence[str]]]
"""Some rows, and their cells in each of some fields."""

_T = TypeVar("_T")


class _Note(Message):
    def __new__(cls, note: str) -> Self:
        return cls.of_parts(as_message(note).parts)


class Caution(_Note):
    """A note that is logged as a warning, because records may have been misread."""


class Omission(_Note):
    """A note on something that was left out of the inputs, though it may hold records. `mirror` then removes none."""


class TextsGuessed(_Note):
    """A note that a folder is read as texts, though it has files of records. One stray file can cause that."""


class Parsed(NamedTuple):
    """The result of parsing a block: its good records, their rows, and the row and error message of each bad one."""

    chunk: Chunk
    rows: RowNumbers
    faults: Sequence[tuple[int, str]]


class Block(NamedTuple):
    """A part of an input. `parse` may run on any thread. `end` is the number of the input's bytes up to its end."""

    parse: Callable[[], Parsed]
    end: int


class Extent(NamedTuple):
    """A part of a file that a worker can read alone, in bytes or row groups, and the row of its first record."""

    start: int
    stop: int
    first_row: int


class ExtraField(NamedTuple):
    """A field that a scan delivers in addition to each record's key and item."""

    name: str
    spelled: str
    """The name as one input spells it."""
    option: Option
    """The option that asked for the field, for messages."""


class Format(Enum):
    JSON_LINES = auto()
    JSON = auto()
    CSV = auto()
    WORKBOOK = auto()
    PARQUET = auto()
    ARROW = auto()
    IN_MEMORY = auto()
    TEXT_LINES = auto()
    SET_LINES = auto()
    FOLDER = auto()


class Layout(NamedTuple):
    """How an input holds whole records. A copy needs this to check that they fit its format, and to imitate them."""

    names: list[str] | None = None
    """The fields of every record. JSON does not declare any, and has None."""
    text_names: list[str] | None = None
    """The fields that hold text, if the format declares types."""

    # CSV and workbooks
    header: list[str] | None = None
    """The names as they are written, where some may be blank or repeated."""
    style: tuple[Any, ...] = ()
    """The `delimited.Style` of a CSV file."""
    suits_excel: bool = False
    """Whether Excel displays the file's letters correctly."""

    # Parquet, Arrow and tables in memory
    schema: "pa.Schema | None" = None
    batches: Callable[[RowNumbers], Iterator["pa.RecordBatch"]] | None = None
    """Reads the records at some rows, with their Arrow types."""
    has_fixed_dictionaries: bool = False
    """Whether all the batches of a dictionary column share one dictionary."""

    # Lines and JSON
    copy: Callable[[RowNumbers, IO[bytes]], None] | None = None
    """Writes the records at some rows as JSON Lines, spelled as they are in the input."""
    rewrite: Callable[[RowNumbers, IO[bytes], Wrap], None] | None = None
    """Writes the input again in its own format, with only the records at some rows."""


class Storage:
    """The files behind an input. A `StoredFile` has the same members. This default, with no files, suits memory."""

    redirected: Location | None = None
    """The file that the shell has opened as standard input, if that is the input."""

    def files(self) -> list[Location]:
        return []

    def version(self) -> str:
        """Return a text that changes whenever the files do."""
        return ""

    def verify(self) -> None:
        """Raise an error if the input has changed since it was opened."""


class Reader(ABC):
    """One input: a file, a folder of texts, or a table in memory.

    A new format subclasses `FileReader`, sets `format`, and implements `blocks`, `records` and `layout`, as
    `formats/lines.py` does. The other members have defaults, which suit a format that has no fields.
    """

    format: Format
    path: Location
    storage: Storage | StoredFile
    size: int
    """The input's bytes on disk."""
    notes: list[str]
    """What was assumed about the input, for the user."""

    # Scanning. `Dataset` sets the next four before it calls `blocks`.
    separator = "\n"
    """The ASCII character that joins the texts of a record."""
    asked = Fields()
    """The key and item fields, as the user named them."""
    extra: Sequence[ExtraField] = ()
    extent: Extent | None = None
    """If this is one of `extents`, only that part of the input is read."""

    @property
    def fields(self) -> Fields | None:
        """The key and item fields, as the input spells them. Plain lines and folders of texts have none."""
        return None

    @property
    def numbered(self) -> bool:
        """Whether the records lack ids, so that their keys are made from the file and the row."""
        return self.fields is None or self.fields.id is None

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Cut the input into blocks, in order, without parsing them."""

    def extents(self, size: int) -> list[Extent]:
        """Cut the input into parts of about `size` bytes for workers, or return none if the format cannot be cut."""
        return []

    def is_untyped(self, name: str) -> bool:
        """Tell whether a field is text only because the format has no types, as in CSV."""
        return False

    def untyped_cells(self, names: Sequence[str]) -> Iterator[UntypedCells]:
        """Yield the cells of some untyped fields, in batches."""
        return iter(())

    # Reading again

    remembers_offsets = False
    """Whether `blocks` should note where each row is in the file, for `seek`."""

    @property
    def is_seekable(self) -> bool:
        """Whether `seek` can read a few records at little more than their own cost."""
        return False

    def seek(self, rows: RowNumbers) -> Iterator[Callable[[], Chunk]]:
        """Yield functions that parse only the items of some good rows. The last scan must have remembered offsets."""
        raise NotImplementedError

    def field_names(self, asked: Sequence[str]) -> list[str]:
        """List the input's fields and nested paths, with any of the `asked` paths that exist."""
        return self.layout().names or []

    def layout(self, among: Sequence["Reader"] = ()) -> Layout:
        """Describe the whole records. With `among`, first adapt them for writing to one file with those inputs."""
        return Layout()

    @abstractmethod
    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        """Yield the whole records at some rows, or all that can be parsed."""

    def take(self, rows: RowNumbers, names: Sequence[str] | None) -> dict[str, FieldColumn]:
        """Return some fields of `records(rows)` as columns. `names` is None only for all the fields of JSON."""
        return columns_of(self, list(self.records(rows)), names)

    def owners(self, rows: RowNumbers) -> np.ndarray | None:
        """Return, for each row that `records(rows)` yields from a long table, the index of its set in `rows`.

        A long table has a row for each element of a set. Any other input has a row for each record, and returns None.
        """
        return None

    # Messages

    @abstractmethod
    def locate(self, row: int) -> str:
        """Say where a row is, as in "a.csv line 7"."""

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def _refusal(self, row: int, problem: str) -> InvalidValueError:
        """Make the error for a bad record that cannot be skipped."""
        return InvalidValueError(self.locate(row) + " " + problem)


class FileReader(Reader):
    """An input that is one file."""

    unit = "line"
    """What messages call a row."""

    def __init__(self, file: StoredFile, asked: Fields) -> None:
        self.storage = self.file = file
        self.path, self.size, self.notes, self.asked = file.path, file.size, file.notes, asked

    def locate(self, row: int) -> str:
        return as_message(Origin(str(self.path), self.unit, row))


@contextmanager
def rereading(readers: Sequence[Reader]) -> Iterator[None]:
    """Guard a later pass over some inputs, so that a changed file is reported as changed, and not as damaged.

    The pass must still end by verifying the input's storage, as `Reader.records` and `take` do.
    """
    for reader in readers:
        if not isinstance(reader.path, Address):  # remote files are checked as they are downloaded
            reader.storage.verify()
    try:
        yield
    except RemoteError:
        raise
    except Exception:
        for reader in readers:
            reader.storage.verify()
        raise


def parse_each(entries: Iterable[tuple[int, _T]], parse: Callable[[int, _T], tuple[Key, Any]]) -> Parsed:
    """Parse a block one record at a time. `parse` turns a row and its contents into a key and an item."""
    keys, items, rows, faults = [], [], [], []
    for row, entry in entries:
        try:
            key, item = parse(row, entry)
        except BadRecordError as error:
            faults.append((row, as_message(error)))
        else:
            keys.append(key)
            items.append(item)
            rows.append(row)
    return Parsed(Chunk(keys, items), np.array(rows, np.int64), faults)


def batched(entries: Iterable[_T], size: Callable[[_T], int]) -> Iterator[list[_T]]:
    """Group entries into lists that each fill a block. `size` returns the bytes of an entry."""
    batch, total = [], 0
    for entry in entries:
        batch.append(entry)
        total += size(entry)
        if total >= BLOCK_BYTES or len(batch) == BLOCK_ROWS:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def selected(entries: Iterable[tuple[int, _T]], rows: RowNumbers | None) -> Iterator[_T]:
    """Yield the entries at some rows, and stop after the last of them. With None, yield every entry."""
    if rows is None:
        yield from (entry for _, entry in entries)
        return
    remaining = iter(entries)
    for wanted in map(int, rows):
        for row, entry in remaining:
            if row == wanted:
                yield entry
                break


def keys_of(chunk: Chunk) -> list[Key]:
    """Return a chunk's keys as a list, whichever form its reader chose."""
    if is_arrow(chunk.keys):
        return list(chunk.keys.to_pylist())
    return decode_keys(chunk.keys) if isinstance(chunk.keys, Keys) else chunk.keys


def items_at(chunk: Chunk, positions: Iterable[int]) -> list[Any]:
    """Return some items of a chunk. The chunk must not have been sketched, since shingling overwrites its texts."""
    items = chunk.items
    if isinstance(items, Texts):
        return decoded(Texts(items.data, items.spans[list(positions)]))
    if isinstance(items, list):
        return [items[position] for position in positions]
    # The reader has replaced null texts with empty ones, so a null here stands for a list.
    return [[] if (item := items[position].as_py()) is None else item for position in positions]


def columns_of(reader: Reader, records: Sequence[Record], names: Sequence[str] | None) -> dict[str, FieldColumn]:
    """Turn some of a reader's records into columns: those of the named fields or paths, or of all their fields."""
    if names is not None:
        return {name: [_or_none(value_at(record, name)) for record in records] for name in names}
    # The input's first records supply names too, so that columns do not vanish when few records are asked for.
    every_name = dict.fromkeys(chain(*islice(reader.records(), SAMPLE_RECORDS), chain.from_iterable(records)))
    return {name: [record.get(name) for record in records] for name in every_name}


def as_list(column: FieldColumn, name: str) -> list[Any]:
    """Convert the column of the field `name` to a list of Python values."""
    if isinstance(column, list):
        return column
    if isinstance(column, Texts):
        return decoded(column)
    import pyarrow as pa

    if pa.types.is_timestamp(column.type) and column.type.unit == "ns":
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)  # Python stops at microseconds
    try:
        values: list[Any] = column.to_pylist()
    except (ValueError, OverflowError, pa.ArrowNotImplementedError):
        raise InvalidValueError(
            f'An input has a {column.type} in "{name}" that cannot be shown. '
            + Message("Choose another field with `show=`.")
        ) from None
    return list(map(_or_none, values)) if pa.types.is_floating(column.type) else values


def _or_none(value: Any) -> Any:
    """Treat a missing value and NaN as null, as stored fields do."""
    return None if value is MISSING or (isinstance(value, float) and math.isnan(value)) else value
