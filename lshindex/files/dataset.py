"""`Dataset`: the one way in which a job reads its inputs.

`scan` streams the records to the ingest, and remembers the row that each came from. After that a record is identified
by its position, and `take`, `items` and `copier` read chosen records again. No record is kept in memory.
"""

import logging
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from lshindex.batches.values import Kind
from lshindex.errors import InvalidValueError, StorageError, about_input, counted
from lshindex.files.advice import advise_on_corpus
from lshindex.files.copies import Marks, checked_writer
from lshindex.files.detect import open_readers
from lshindex.files.edits import EditedReader, Edits, ExtractedTexts
from lshindex.files.extra_fields import ExtraFields
from lshindex.files.field_choice import matching_names
from lshindex.files.fields import MISSING, Fields, value_at
from lshindex.files.folders import look_up
from lshindex.files.formats.formulas import Findings
from lshindex.files.formats.html import markup_note, with_visible_text
from lshindex.files.omissions import key_doubts, omissions
from lshindex.files.parts import PART_BYTES, Loaded, Part, Reading
from lshindex.files.reader import (
    Caution,
    Extent,
    FieldColumn,
    Format,
    Parsed,
    Reader,
    RowNumbers,
    as_list,
    items_at,
    keys_of,
    rereading,
)
from lshindex.files.remote.address import Address, Location
from lshindex.files.streams.stored import changed, side_by_side
from lshindex.ingest.texts import Texts
from lshindex.messages import Message, Option
from lshindex.progress import Advance, BytesRead, Display, unreported
from lshindex.results import Key
from lshindex.source import SEPARATOR, STORED, Chunk, KeyDoubt, Separated, Source

Positions = Sequence[int] | NDArray[np.integer]
"""A position is a record's number among those that the last scan delivered. The first is 0."""

Chosen = np.ndarray | Marks | Edits
"""What to copy: the records in a mask of all positions, every record with its marks, or some records with cuts."""

_log = logging.getLogger("lshindex")

_LISTED_FAULTS = _LISTED_NOTES = 10
"""Further bad records and notes are only counted, so that they do not scroll the summary out of view."""
_SAME = Option("same")
"""A field that `same` names is never guessed to be the text."""
NEAR_BYTES, NEAR_RECORDS = 64 << 20, 250_000
"""With `near`, reading stops after this much, which takes about a second in CSV."""


class Dataset(Source):
    """One job's view of its inputs: files and folders that are read in order, or the reader of a table in memory."""

    def __init__(
        self,
        source: Sequence[Location] | Reader,
        fields: Fields,
        *,
        skip_bad: bool = False,
        encoding: str | None = None,
        whole_paths: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        self._notes = list(notes)
        """Notes on the files that were left out when the inputs were found."""
        if isinstance(source, Reader):
            self.readers, self.names, self._folders = [source], ["a table"], []
        else:
            source = look_up(source, self._notes)
            # Two folders may hold the same relative path, so their keys must be whole paths.
            self._folders = [path for path in source if path.is_dir()]
            whole_paths |= len(self._folders) > 1
            self.readers = open_readers(source, fields, encoding, whole_paths)
            self.names = ["standard input" if str(path) == "-" else path.name or str(path) for path in source]
        self._part = partial(Part, skip_bad=skip_bad, encoding=encoding, whole_paths=whole_paths)
        self._fields = fields
        self._extra = ExtraFields()
        self._is_part = False
        """Whether this is a worker's part, which may lack an extra field that another part has."""
        self._skip_bad, self._extract = skip_bad, fields.extract
        self._needs_ids = False
        self._loaded: dict[Reader, list[Loaded]] = {}
        self.adopted: list[Reading] = []
        self.weighted = fields.weight is not None
        self.on_progress: BytesRead = unreported

    @property
    def size(self) -> int:
        """The bytes on disk of all the inputs."""
        return sum(reader.size for reader in self.readers)

    @property
    def asked(self) -> Fields:
        """The key and item fields, as the caller named them."""
        return self._fields

    @property
    def notes(self) -> list[str]:
        """What was assumed about the inputs, such as which field is the text."""
        return list(dict.fromkeys([*self._notes, *(note for reader in self.readers for note in reader.notes)]))

    @property
    def has_ids(self) -> bool:
        return not any(reader.numbered for reader in self.readers_used())

    @property
    def count(self) -> int:
        """The number of good records in the last scan."""
        return sum(len(block.rows) for block in self._blocks())

    @property
    def skipped(self) -> int:
        """The number of bad records that the last scan skipped."""
        return sum(block.skipped for block in self._blocks())

    @property
    def faults(self) -> list[str]:
        """The error messages of the first few skipped records."""
        return [fault for block in self._blocks() for fault in block.faults][:_LISTED_FAULTS]

    def omission(self) -> str:
        if self.skipped:
            return f"{counted(self.skipped, 'bad record')} could not be read"
        return next(omissions(self._counts(), self.notes), "")

    def key_doubts(self) -> Iterator[KeyDoubt]:
        return key_doubts(self._counts())

    def _counts(self) -> dict[Reader, int]:
        return {reader: sum(len(block.rows) for block in self._loaded.get(reader, ())) for reader in self.readers}

    def files(self) -> Iterator[Location]:
        """Yield every file that is read, even one that comes through standard input."""
        for reader in self.readers:
            yield from reader.storage.files()
            if reader.storage.redirected:
                yield reader.storage.redirected

    def pipes(self) -> list[Location]:
        """List the inputs that are pipes. Only this object has a copy of their contents."""
        return [
            reader.path
            for reader in self.readers
            if reader.format not in (Format.FOLDER, Format.IN_MEMORY) and not reader.storage.files()
        ]

    @property
    def are_files(self) -> bool:
        """False for a table in memory."""
        return all(reader.format is not Format.IN_MEMORY for reader in self.readers)

    def folder_that_lists(self, path: Path) -> Path | None:
        """Return the input folder, if any, whose listing would include the files in the local folder `path`."""
        for folder in (each for each in self._folders if isinstance(each, Path)):
            inner, outer = path.resolve(), folder.resolve()
            if inner.is_relative_to(outer) and not any(name[0] == "." for name in inner.relative_to(outer).parts):
                return folder
        return None

    def scan(self) -> Iterator[Callable[[], Chunk]]:
        self._loaded = {reader: [] for reader in self.readers}
        self.text_counts.clear()
        before, is_first = 0, True
        if not self._is_part:
            self._extra.require_columns(self.readers)
        for reader in self.readers:
            with about_input(reader.path):
                reader.extra = self._extra.spelled(reader)
                for parse, end in reader.blocks():
                    loaded = Loaded()
                    self._loaded[reader].append(loaded)
                    self.on_progress(before + end)
                    yield partial(self._load, reader, parse, loaded, is_first)
                    is_first = False
            before += reader.size
            self.on_progress(before)

    def rescan(self) -> Iterator[Callable[[], Chunk]]:
        for reader in self.readers:
            with about_input(reader.path), rereading([reader]):
                for parse, _ in reader.blocks():
                    yield partial(self._load_again, reader, parse)
            reader.storage.verify()

    @contextmanager
    def separating(self) -> Iterator[None]:
        """Make scans deliver as `Separated` the items that are several texts. An extracted text is always one."""
        try:
            for reader in () if self._extract else self.readers:
                reader.separator = SEPARATOR
            yield
        finally:
            for reader in self.readers:
                reader.separator = Reader.separator

    def request_fields(self, names: Sequence[str], option: Option = STORED) -> None:
        self._extra = self._extra.adding(names, option)
        if option == _SAME:
            self._fields = self._fields._replace(not_guessed=(*self._fields.not_guessed, *names))
            for reader in self.readers:
                reader.asked = reader.asked._replace(not_guessed=self._fields.not_guessed)

    def clear_extra_fields(self) -> None:
        """Forget the extra fields that an earlier job asked for."""
        self._extra = ExtraFields()

    def type_cells(self, stay_text: Collection[str] = (), were_typed: Collection[str] = ()) -> None:
        self._extra = self._extra.with_types(self.readers, stay_text, were_typed)

    def check_extra_fields(self) -> None:
        if self._extra.fields and not self._is_part and self.count:
            self._extra.require_present(self.readers, {name for block in self._blocks() for name in block.present})

    def locate(self, position: int) -> str:
        remaining = position
        for reader, blocks in self._loaded.items():
            for block in blocks:
                if remaining < len(block.rows):
                    return reader.locate(int(block.rows[remaining]))
                remaining -= len(block.rows)
        return super().locate(position)

    @contextmanager
    def watched(self, display: Display, shingles: str | None = None, then: str = "") -> Iterator[Advance]:
        try:
            with display.reading(self.size, then) as self.on_progress:
                yield unreported  # the bar counts bytes, since the number of records is not known
        finally:
            self._needs_ids = False
        if self.skipped and not self.count:  # the cause is a wrong option, not a few bad lines
            raise InvalidValueError("No record could be read: " + self.faults[0])
        self._log_notes()
        if shingles is not None:
            advise_on_corpus(self.text_counts, shingles)
        self._log_faults()

    def _log_notes(self) -> None:
        notes = sorted(self.notes, key=lambda note: not isinstance(note, Caution))
        for note in notes[:_LISTED_NOTES]:
            _log.log(logging.WARNING if isinstance(note, Caution) else logging.INFO, note)
        if len(notes) > _LISTED_NOTES:
            _log.info(f"And {counted(len(notes) - _LISTED_NOTES, 'more such note')}.")

    def _log_faults(self) -> None:
        lines = self.faults
        if self.skipped > len(lines):
            lines.append(f"{counted(self.skipped - len(lines), 'more bad record')}.")
        for line in lines:
            _log.warning("Skipped: " + line, extra={"labelled": True})

    def require_ids(self) -> None:
        """Make the next scan refuse an input without ids, whose keys would be made from the file and the row."""
        self._needs_ids = True

    def field_names(self) -> list[str]:
        """List the fields and the paths that the inputs have. For JSON, only the first records are examined."""
        return list(dict.fromkeys(name for reader in self.readers for name in reader.field_names([])))

    def has_field(self, name: str) -> bool:
        """Tell whether any record has a field or a path. JSON is read up to the first record that does."""
        return any(_has_field(reader, name) for reader in self.readers)

    def take(
        self, positions: Positions, fields: Sequence[str] | None = None, *, texts_only: bool = False
    ) -> dict[str, FieldColumn]:
        """Read some fields or paths, or all fields, of the records at some ascending positions.

        A column has None where a record lacks the field. A record of a long table has the values of its first row,
        and "all fields" leaves out its elements and weights. With `texts_only`, it also leaves out the columns that
        are declared to hold something other than text.
        """
        # An input that has none of the records still contributes its columns.
        selection = dict.fromkeys(self.readers, np.zeros(0, np.int64)) | dict(self.rows_at(positions))
        with rereading(self.readers):
            parts = [_take(reader, rows, fields, texts_only) for reader, rows in selection.items()]
        names = dict.fromkeys(chain(*parts) if fields is None else fields)
        counts = list(map(len, selection.values()))
        return {name: _concatenated(name, [part.get(name) for part in parts], counts) for name in names}

    def items(self, positions: Positions, *, near: bool = False) -> list[Any]:
        """Read the compared text, elements or weights of the records at some ascending positions.

        With `near`, a record that lies far into a large input is not read, and has None.
        """
        found = {position: item for position, _, item in self._find(positions, None, near)}
        return [found.get(position) for position in positions]

    def items_of(self, keys: Collection[Key], *, near: bool = False) -> dict[Key, Any]:
        """Read items as `items` does, but by key, in one pass up to the last of them. Leave out those not found."""
        return {key: item for _, key, item in self._find(np.arange(self.count), set(keys), near)}

    def positions_of(self, keys: Sequence[Key]) -> NDArray[np.int64]:
        """Find the position of each key, or -1 if no record has it. This reads the inputs up to the last key."""
        found = {key: at for at, key, _ in self._find(np.arange(self.count), set(keys), False, with_items=False)}
        return np.array([found.get(key, -1) for key in keys], np.int64)

    def _find(
        self, positions: Positions, keys: set[Key] | None, near: bool, with_items: bool = True
    ) -> list[tuple[int, Key, Any]]:
        """List the position, key and item of the records at some positions, or of those among them with some keys."""
        found: list[tuple[int, Key, Any]] = []
        remaining, wanted = np.asarray(positions, np.int64), len(positions if keys is None else keys)
        records, size, is_far = 0, 0, False

        def collect(own: NDArray[np.int64], own_keys: list[Key], read: Callable[[list[int]], list[Any]]) -> None:
            chosen = [at for at in np.flatnonzero(own >= 0).tolist() if keys is None or own_keys[at] in keys]
            items = read(chosen) if with_items else [None] * len(chosen)
            found.extend((int(own[at]), own_keys[at], item) for at, item in zip(chosen, items, strict=True))

        for reader, rows in self.rows_at(positions):
            own, remaining = remaining[: len(rows)], remaining[len(rows) :]
            if is_far or len(found) == wanted or not len(rows):
                continue
            if reader.format is Format.FOLDER:  # its keys are known without reading any file
                collect(own, reader.take(rows, ["id"])["id"], lambda at: reader.take(rows[at], ["text"])["text"])  # noqa: B023
                continue
            # The scan's record of each block shows which to skip, unless workers cut the input differently.
            scanned = iter(() if self.adopted else self._loaded[reader])
            with rereading([reader]):
                for parse, end in reader.blocks():
                    in_block = loaded.rows if (loaded := next(scanned, None)) else None
                    if in_block is None or (_lookup(in_block, rows, own) >= 0).any():
                        chunk, in_block, _ = self._parsed(reader, parse)
                        collect(_lookup(in_block, rows, own), keys_of(chunk), partial(items_at, chunk))
                    records += len(in_block)
                    is_far = near and (records >= NEAR_RECORDS or size + end >= NEAR_BYTES)
                    if is_far or len(found) == wanted or rows[-1] in in_block:
                        break
            reader.storage.verify()
            size += reader.size
        return found

    @property
    def is_seekable(self) -> bool:
        """Whether `seek` can be used. Extracting a text is too expensive to do twice."""
        return not self._extract and all(reader.is_seekable for reader in self.readers)

    def remember_offsets(self) -> None:
        """Make later scans note where each record is in its file, which takes 8 bytes for each."""
        for reader in self.readers:
            reader.remembers_offsets = True

    def seek(self, positions: Positions) -> Iterator[Callable[[], Chunk]]:
        """Do as `scan` does for the items at some ascending positions, and read no others. Use it in `rereading`."""
        for reader, rows in self.rows_at(positions):
            if len(rows):
                with about_input(reader.path):
                    yield from reader.seek(rows)

    def changed_at(self, position: int) -> StorageError:
        """Make the error for a record that is no longer as the scan found it."""
        return changed(next(reader.path for reader, rows in self.rows_at([position]) if len(rows)))

    def copier(
        self, path: Location, kind: type[Chosen] = np.ndarray, *, escape_formulas: bool = False
    ) -> Callable[[Any, IO[bytes]], Findings]:
        """Check that whole records can be written to `path`, and return a function that writes them in order.

        The function takes a value of the given kind, and the open file. It returns what Excel would misread there.
        """
        editors = {reader: self._editor(reader) for reader in self.readers} if kind is Edits else {}
        added = cast(Marks, kind).names() if issubclass(kind, Marks) else ()
        write = checked_writer(path, [*editors.values()] or self.readers, added, escape_formulas)

        def copy(chosen: Chosen, output: IO[bytes]) -> Findings:
            positions = np.flatnonzero(chosen) if isinstance(chosen, np.ndarray) else np.arange(self.count)
            selection = list(self.rows_at(positions))
            if isinstance(chosen, Edits):
                selection = list(chosen.assign([(editors[reader], rows) for reader, rows in selection]))
            with rereading(self.readers):
                marks = chosen.for_rows(selection) if isinstance(chosen, Marks) else None
                return write(selection, marks, output) or Findings()

        return copy

    def _editor(self, reader: Reader) -> EditedReader:
        if self._extract and reader.format is not Format.FOLDER:
            return ExtractedTexts(reader, partial(self._parsed, reader))
        return EditedReader(reader)

    def parts(self) -> list[Part]:
        """List the inputs, with the large ones cut up, for other processes to open with `open_part`."""
        self._extra.require_columns(self.readers)
        part = partial(self._part, fields=self._fields, extra=self._extra)
        return [
            part(reader.path, os.getcwd(), extent=extent, version=reader.storage.version())
            for reader, extent in self._extents
        ]

    @cached_property
    def _extents(self) -> list[tuple[Reader, Extent | None]]:
        for pipe in self.pipes():
            raise InvalidValueError(f"Workers cannot read {pipe}, which is a pipe. Save it to a file first.")
        if not self.are_files:
            raise InvalidValueError("Workers cannot read a table that is in memory here. Leave out the scheduler.")
        return [(reader, extent) for reader in self.readers for extent in [*reader.extents(PART_BYTES)] or (None,)]

    def reading(self) -> Reading:
        """Return what this process has learned from scanning its one part, for `adopt`."""
        return Reading(list(self._blocks()), self.notes, self.text_counts)

    def adopt(self, reading: Reading) -> None:
        """Record a worker's `Reading` of the next of `parts`, as if this process had scanned that part."""
        reader = self._extents[len(self.adopted)][0]
        self._check_ids(reader, reading.records)
        is_first = not any(self._loaded.values())
        self.adopted.append(reading)
        self._loaded.setdefault(reader, []).extend(reading.blocks)
        self.text_counts.extend(reading.text_counts)
        for note in reading.notes:
            reader.note(note)
        if is_first and reading.blocks and reading.blocks[0].markup:
            reader.note(reading.blocks[0].markup)
        self.on_progress(self.size * len(self.adopted) // len(self._extents))
        if len(self.adopted) == len(self._extents):
            self.check_extra_fields()

    def verify(self) -> None:
        """Raise an error if a file has changed since this process found it. Workers cannot detect that."""
        remote = [reader for reader in self.readers if isinstance(reader.path, Address)]
        side_by_side(lambda reader: reader.storage.verify(), remote)
        for reader in self.readers:
            if not isinstance(reader.path, Address):
                reader.storage.verify()

    def readers_used(self) -> list[Reader]:
        """List the inputs from which the last scan delivered a record."""
        return [reader for reader, count in self._counts().items() if count]

    def fields_read(self) -> list[Fields]:
        """List the key and item fields of the scanned records, as the inputs spell them. Some inputs have none."""
        return list(dict.fromkeys(reader.fields for reader in self.readers_used() if reader.fields is not None))

    def rows_at(self, positions: Positions) -> Iterator[tuple[Reader, RowNumbers]]:
        """Turn ascending positions into the rows of each input."""
        wanted, start = np.asarray(positions, np.int64), 0
        for reader, blocks in self._loaded.items():
            if blocks:
                rows = np.concatenate([block.rows for block in blocks])
                first, stop = np.searchsorted(wanted, [start, start + len(rows)])
                yield reader, rows[wanted[first:stop] - start]
                start += len(rows)

    def _parsed(self, reader: Reader, parse: Callable[[], Parsed]) -> Parsed:
        # A folder's reader extracts its own texts. Doing it twice would strip the tags that a page quotes.
        return with_visible_text(parse()) if self._extract and reader.format is not Format.FOLDER else parse()

    def _load(self, reader: Reader, parse: Callable[[], Parsed], loaded: Loaded, is_first: bool) -> Chunk:
        chunk, rows, faults = self._parsed(reader, parse)
        if is_first and not self._extract and reader.format is not Format.FOLDER:  # a folder gives its own note
            loaded.markup = markup_note(chunk, len(rows))
            if loaded.markup and not self._is_part:
                reader.note(loaded.markup)
        messages = [(reader.locate(row) + " " + fault) for row, fault in faults[:_LISTED_FAULTS]]
        if messages and not self._skip_bad:
            raise InvalidValueError(messages[0] + Message(" `skip_bad=True` skips such records."))
        self._check_ids(reader, len(rows))
        loaded.rows, loaded.skipped, loaded.faults = rows, len(faults), messages
        loaded.present = tuple(name for name, values in chunk.fields.items() if (values.kinds != Kind.ABSENT).any())
        return _marked_if_separated(reader, self._extra.typed_chunk(reader, chunk))

    def _load_again(self, reader: Reader, parse: Callable[[], Parsed]) -> Chunk:
        with rereading([reader]):
            return _marked_if_separated(reader, self._parsed(reader, parse).chunk)

    def _check_ids(self, reader: Reader, records: int) -> None:
        if self._needs_ids and records and reader.numbered:
            raise InvalidValueError(
                Message(
                    "{} has no ids, and `index=` needs real ids: row numbers would collide between batches. Name "
                    "the field that has them with `id=`.",
                    reader.path,
                )
            )

    def _blocks(self) -> Iterator[Loaded]:
        for blocks in self._loaded.values():
            yield from blocks


def open_part(part: Part) -> Dataset:
    """Open one of `Dataset.parts` on a worker."""
    inputs = Dataset(
        [part.here()], part.fields, skip_bad=part.skip_bad, encoding=part.encoding, whole_paths=part.whole_paths
    )
    (reader,) = inputs.readers
    reader.extent = part.extent
    inputs._extents = [(reader, part.extent)]
    inputs._extra, inputs._is_part = part.extra, True
    return inputs


def _marked_if_separated(reader: Reader, chunk: Chunk) -> Chunk:
    is_separated = reader.separator == SEPARATOR and reader.fields is not None and reader.fields.joins_texts
    return chunk._replace(items=Separated(chunk.items)) if is_separated else chunk


def _lookup(rows: RowNumbers, wanted: RowNumbers, positions: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the position of each row, or -1 if it is not wanted. `positions` are those of the `wanted` rows."""
    at = np.minimum(np.searchsorted(wanted, rows), len(wanted) - 1)
    return np.where(wanted[at] == rows, positions[at], -1)


def _has_field(reader: Reader, name: str) -> bool:
    if (declared := reader.layout().names) is not None:
        return bool(_own_names(reader, declared, [name]))
    return any(value_at(record, name) is not MISSING for record in reader.records())


def _own_names(reader: Reader, declared: list[str], names: Sequence[str]) -> dict[str, str]:
    """Map some fields or paths to an input's own spelling of them. Leave out those that it lacks."""
    known = list(dict.fromkeys([*declared, *reader.field_names(names)]))
    return {name: found[0] for name in names if len(found := matching_names(name, known)) == 1}


def _take(reader: Reader, rows: RowNumbers, names: Sequence[str] | None, texts_only: bool) -> dict[str, FieldColumn]:
    """Implement `Dataset.take` for one input, leaving out the names that the input lacks."""
    layout = reader.layout()
    if layout.names is None:
        return reader.take(rows, names)
    owners = reader.owners(rows)
    if names is not None:
        own = _own_names(reader, layout.names, names)
    else:
        elements = () if owners is None or reader.fields is None else (reader.fields.set, reader.fields.weight)
        declared = layout.text_names if texts_only and layout.text_names is not None else layout.names
        own = {name: name for name in declared if name not in elements}
    columns = reader.take(rows, list(own.values())) if own else {}
    if owners is not None:
        firsts = np.unique(owners, return_index=True)[1]
        for name, column in columns.items():
            columns[name] = [column[at] for at in firsts.tolist()] if isinstance(column, list) else column.take(firsts)
    return {name: columns[spelled] for name, spelled in own.items()}


def _concatenated(name: str, parts: Sequence[FieldColumn | None], counts: Sequence[int]) -> FieldColumn:
    """Join the inputs' columns of one field. They stay in Arrow if every input has the field, with the same type."""
    if len(parts) == 1 and isinstance(parts[0], Texts):
        return parts[0]
    types = {getattr(part, "type", None) for part in parts}
    if len(types) == 1 and None not in types:
        import pyarrow as pa

        return pa.concat_arrays(parts)
    joined: list[Any] = []
    for part, count in zip(parts, counts, strict=True):
        joined += [None] * count if part is None else as_list(part, name)
    return joined
