"""A folder of text files or documents, each of which is a record. A row is a file's position in the sorted listing."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import cast

import xxhash

from lshindex.errors import BadRecordError, counted
from lshindex.files import limits
from lshindex.files.extra_fields import with_own_fields
from lshindex.files.fields import Record
from lshindex.files.formats.documents import document_text, require_extra
from lshindex.files.formats.html import decode_as_declared, is_page, visible_text
from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.reader import (
    Block,
    FieldColumn,
    Format,
    Layout,
    Parsed,
    Reader,
    RowNumbers,
    Storage,
    batched,
    parse_each,
)
from lshindex.files.remote.address import Address, Location
from lshindex.files.remote.policy import RemoteError
from lshindex.files.signatures import refusal_for
from lshindex.files.streams import decoding
from lshindex.files.streams.compression import decompressed, format_suffix
from lshindex.files.streams.stored import REQUESTS_AT_ONCE, Stamp, side_by_side
from lshindex.messages import Message, as_message
from lshindex.threads import all_at_once

# Opening a file costs about as much as reading this many bytes, so tiny files fill a block too.
_FILE_COST = 1024


class _Listing(Storage):
    """The files of a folder. `verify` does nothing, because each file is verified when it is read again."""

    def __init__(self, folder: Location, names: list[str], stamps: list[Stamp]) -> None:
        self._folder, self._names, self._stamps = folder, names, stamps

    def files(self) -> list[Location]:
        return [self._folder / name for name in self._names]

    def version(self) -> str:
        return xxhash.xxh3_128_hexdigest(ascii((self._names, [stamp.version() for stamp in self._stamps])).encode())


class FolderReader(Reader):
    """Reads every file under a folder, except hidden ones. A key is the file's relative path, or its whole path.

    With `extract`, the text of a web page, a PDF or a docx file is what a person would read in it.
    """

    format = Format.FOLDER

    def __init__(
        self,
        path: Location,
        names: list[str],
        encoding: str | None,
        *,
        whole_paths: bool = False,
        extract: bool = False,
    ) -> None:
        if extract:
            require_extra()
        self.path, self.notes = path, []
        self._names, self._encoding, self._whole_paths = names, encoding, whole_paths
        self._extract = extract
        self._markup: set[int] = set()
        """The rows of the web pages that were read with their markup."""
        self._parsed: dict[int, int] = {}
        """The number of files in each block that has been parsed, by its first row."""
        self._fetched: dict[int, bytes] = {}
        """The contents of remote files that have been downloaded ahead, by row."""
        self._stamps = [Stamp.of(path / name) for name in self._names]
        self.storage = _Listing(path, names, self._stamps)
        self.size = sum(stamp.size for stamp in self._stamps)

    @property
    def numbered(self) -> bool:
        return False

    def blocks(self) -> Iterator[Block]:
        end = 0
        for rows in self._in_blocks(range(len(self._names))):
            end += sum(self._stamps[row].size for row in rows)
            yield Block(partial(self._parse, rows), end)

    def _in_blocks(self, rows: Iterable[int]) -> Iterator[list[int]]:
        return batched(rows, lambda row: self._stamps[row].size + _FILE_COST)

    def locate(self, row: int) -> str:
        return as_message(self._file(row))

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        return Layout(["id", "text"])

    def take(self, rows: RowNumbers, names: Sequence[str] | None) -> dict[str, FieldColumn]:
        if names == ["id"]:  # the keys are the paths, so no file needs to be read
            return {"id": list(map(self._key, rows.tolist()))}
        return super().take(rows, names)

    def records(self, rows: RowNumbers | None = None) -> Iterator[Record]:
        for block in self._in_blocks(range(len(self._names)) if rows is None else rows.tolist()):
            self._fetch_ahead(block)
            records = [self._record(row, skip_bad=rows is None) for row in block]
            all_at_once(self._verify, block, REQUESTS_AT_ONCE if isinstance(self.path, Address) else 1)
            yield from filter(None, records)

    def _record(self, row: int, *, skip_bad: bool) -> Record | None:
        try:
            key, text = self._read(row, self._file(row))
        except BadRecordError as error:
            if skip_bad:
                return None
            self._verify(row)
            raise self._refusal(row, as_message(error)) from None
        return {"id": key, "text": text}

    def _verify(self, row: int) -> None:
        self._stamps[row].verify(self._file(row))

    def _parse(self, rows: list[int]) -> Parsed:
        self._fetch_ahead(rows)
        parsed = parse_each(((row, self._file(row)) for row in rows), self._read)
        self._parsed[rows[0]] = len(rows)
        # Blocks finish in any order, and only the last knows the count.
        if self._markup and sum(self._parsed.copy().values()) == len(self._names):
            self.note(
                f"The markup of {counted(len(self._markup), 'HTML file')} in {self.path} is compared, so "
                "pages that share a template may match. "
                + Message("To compare only their visible text, add `extract=True`.")
            )
        return with_own_fields(parsed, self.extra, "text")

    def _read(self, row: int, path: Location) -> tuple[str, str]:
        data, suffix = self._contents(row, path), format_suffix(path)
        if (text := document_text(data, suffix, self._extract)) is not None:
            return self._key(row), text
        if refusal := refusal_for(data, path.name):
            raise BadRecordError(refusal)
        encoding = decoding.marked_encoding(data) or self._encoding
        if self._extract and not encoding and is_page(data.decode("utf-8", "ignore"), suffix):
            text = decode_as_declared(data)
        text = text or self._decode(data, encoding)
        if is_page(text, suffix):
            if self._extract:
                return self._key(row), visible_text(text)
            self._markup.add(row)
        return self._key(row), text

    def _fetch_ahead(self, rows: Iterable[int]) -> None:
        if isinstance(self.path, Address):
            small = [row for row in rows if self._stamps[row].size <= BLOCK_BYTES]
            self._fetched.update(zip(small, side_by_side(self._fetch, small), strict=True))

    def _fetch(self, row: int) -> bytes:
        return self._stamps[row].download(cast(Address, self._file(row))).whole()

    def _open(self, row: int, path: Location) -> io.BufferedReader:
        if isinstance(path, Path):
            return path.open("rb")
        data = self._fetched.pop(row, None)
        return io.BufferedReader(io.BytesIO(self._fetch(row) if data is None else data))

    def _contents(self, row: int, path: Location) -> bytes:
        if self._stamps[row].size > limits.MAX_RECORD_BYTES:
            raise BadRecordError(limits.TOO_LARGE)
        try:
            with self._open(row, path) as file, decompressed(file, path) as contents:
                data = file.read() if contents is file else contents.read(limits.MAX_RECORD_BYTES + 1)
        except RemoteError:
            raise
        except OSError as error:
            raise BadRecordError(f"cannot be read: {error.strerror or 'it is damaged'}.") from None
        if len(data) > limits.MAX_RECORD_BYTES:
            raise BadRecordError(limits.TOO_LARGE)
        return data

    def _decode(self, data: bytes, encoding: str | None) -> str:
        if encoding:
            return decoding.decode(data, encoding)
        try:
            return decoding.decode(data)
        except BadRecordError:
            if decoding.unmarked_encoding([data]) != decoding.WESTERN:
                raise
        self.note(decoding.western_note(f"Some text in {self.path}"))
        return decoding.decode(data, decoding.WESTERN)

    def _file(self, row: int) -> Location:
        return self.path / self._names[row]

    def _key(self, row: int) -> str:
        return self._file(row).as_posix() if self._whole_paths else self._names[row]


class DocumentReader(FolderReader):
    """A document that was named as an input. It is read as a folder of one file, keyed by its path."""

    def __init__(self, path: Location, encoding: str | None) -> None:
        super().__init__(path.parent, [path.name], encoding, whole_paths=True, extract=True)
        self.path = path  # what a worker opens, and what messages name

    def _file(self, row: int) -> Location:
        return self.path


def list_files(folder: Location) -> tuple[list[str], list[str], list[str]]:
    """List the relative paths of a folder's files, of its broken symbolic links, and of its links to folders.

    Links to folders are not followed, as they can form loops. The listing is made before any work, so that an output
    or an index that is created inside the folder is not read.
    """
    if isinstance(folder, Address):
        return list(folder.listing or ()), [], []
    files: list[str] = []
    broken: list[str] = []
    linked: list[str] = []
    pending = [""]
    while pending:
        prefix = pending.pop()
        with os.scandir(folder / prefix) as entries:
            for entry in entries:
                if entry.name.startswith("."):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    pending.append(f"{prefix}{entry.name}/")
                elif entry.is_symlink() and not os.path.exists(entry.path):
                    broken.append(prefix + entry.name)
                elif entry.is_dir():
                    linked.append(prefix + entry.name)
                elif entry.is_file():
                    files.append(prefix + entry.name)
    return sorted(files), sorted(broken), sorted(linked)
