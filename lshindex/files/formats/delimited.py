"""CSV and TSV. A record's row is the number of the line on which it starts.

`sniff` finds the delimiter and the header. A kernel splits regular records (see csv_columns.py). Python's csv module
takes over from the first batch that has anything irregular in it, such as a bad row.
"""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np

from lshindex.batches import ragged
from lshindex.batches.keys import MAX_KEY_BYTES, Keys, encode_packed_texts
from lshindex.errors import BadRecordError, counted
from lshindex.files import limits
from lshindex.files.extra_fields import with_fields
from lshindex.files.fields import Fields
from lshindex.files.formats import csv_columns
from lshindex.files.formats.csv_columns import Batch
from lshindex.files.formats.formulas import CheckedRows, Findings
from lshindex.files.formats.table import (
    MOSTLY_REGULAR,
    SEARCHED_ROWS,
    BlankRow,
    Cells,
    Header,
    TableReader,
    filled,
    find_header,
    is_number,
)
from lshindex.files.reader import (
    Block,
    Caution,
    FieldColumn,
    Format,
    Layout,
    Parsed,
    Reader,
    RowNumbers,
    UntypedCells,
    batched,
)
from lshindex.files.signatures import TAB_SUFFIXES
from lshindex.files.streams import decoding
from lshindex.files.streams.compression import format_suffix
from lshindex.files.streams.stored import StoredFile
from lshindex.ingest.texts import Texts, decoded, join_texts
from lshindex.source import Chunk

_DELIMITERS = ",\t;|"
_PUNCTUATION = ",;"
"""The delimiters that also occur in prose, where a space follows them."""
_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?[\r\n]', re.IGNORECASE)
"""Excel takes the delimiter from a first line such as "sep=;"."""
_MANY_LINES = 100
"""After this many lines of one record, the rest of its cell is read in pieces, which is faster than line by line."""
_PIECE_CHARACTERS = 1 << 16
_SAMPLED_LINES = 20
"""How many lines of a cell are examined to tell whether they are really rows."""
_INSIDE_QUOTES = re.compile(r'(?:[^"]++|"")*+')
_MARKS_AT_LINE_START = re.compile(r"(?<![^\r\n])\ufeff+")
_LINE_BREAKS = re.compile(r"[\r\n]+")


class Style(NamedTuple):
    """The conventions of a CSV file."""

    delimiter: str = ","
    line_end: str = "\r\n"
    marked: bool = False
    """Whether it starts with a byte-order mark, without which Excel does not expect Unicode."""
    from_excel: bool = False
    """Whether its records come from a file that Excel displays correctly, so that the user may open it in Excel."""


class DelimitedReader(TableReader):
    """Reads a table whose delimiter is a comma, a tab, a semicolon or a vertical bar."""

    format = Format.CSV

    @cached_property
    def style(self) -> Style:
        opening = self.file.opening
        line_end = "\r\n" if opening.partition("\n")[0].endswith("\r") else "\n"
        marked = self.file.start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return Style(self._sniffed[0], line_end, marked)

    @cached_property
    def _sniffed(self) -> tuple[str, Header]:
        return sniff(self.file, self.asked)

    @cached_property
    def _spaced(self) -> bool:
        """Whether the header has a space after a delimiter. If so, such spaces are not part of any cell."""
        delimiter, header = self._sniffed
        rows = list(_first_rows(self.file, delimiter, spaced=False).values())[header.position :]
        return bool(rows) and any(name.startswith(" ") for name in rows[0][1:])

    def layout(self, among: Sequence[Reader] = ()) -> Layout:
        suits_excel = self.style.marked or self.file.encoding != "utf-8"  # Excel garbles UTF-8 that has no mark
        return super().layout()._replace(style=self.style, suits_excel=suits_excel)

    def take(self, rows: RowNumbers, names: Sequence[str] | None) -> dict[str, FieldColumn]:
        return self.simple_columns(rows) or super().take(rows, names)

    def is_untyped(self, name: str) -> bool:
        return name in self._positions

    def untyped_cells(self, names: Sequence[str]) -> Iterator[UntypedCells]:
        good = ((row, found) for row, found in self._body() if isinstance(found, list))
        for batch in batched(good, lambda entry: sum(map(len, entry[1]))):
            rows, cells = zip(*batch, strict=True)
            yield rows, {name: self._column(cells, name) or [] for name in names}

    def simple_columns(self, rows: RowNumbers) -> dict[str, Texts] | None:
        """Read the cells of some rows by column, with the kernel. Return None if the csv module must read them."""
        if self.is_long or not len(rows):
            return None
        parts = []
        for batch in self._batches():
            if batch is None:
                return None
            wanted = np.searchsorted(batch.lines, rows[slice(*np.searchsorted(rows, batch.lines[[0, -1]] + [0, 1]))])
            parts.append([batch.joined([at], wanted) for at in range(batch.width)])
            if batch.lines[-1] >= rows[-1]:
                break
        self.file.verify()
        return dict(zip(self.heading.unique, map(join_texts, zip(*parts, strict=True)), strict=True))

    def _body_blocks(self, after: int = 0) -> Iterator[Block]:
        """Parse with the kernel for as long as the records are regular, and then with the csv module."""
        swallowing: list[tuple[int, int]] = []
        for batch in self._batches():
            if batch is None or not self._is_regular(batch):
                yield from super()._body_blocks(after)
                return
            if batch.has_line_breaks:
                swallowing += self._swallowing(batch)
            yield Block(partial(self._parse_batch, batch), self.tell())
            after = int(batch.lines[-1])
        self._note_swallowed_rows(swallowing)

    def _batches(self) -> Iterator[Batch | None]:
        """Yield the records below the header. None means that the csv module must take over."""
        top, names, _ = self.heading
        delimiter, quoted = self.style.delimiter, self._quoting != csv.QUOTE_NONE
        if self._spaced or not delimiter.isascii() or _holds_rows(names, delimiter, spaced=False):
            yield None
            return
        last_line = top + sum(map(_count_line_breaks, names))
        with self.file.text(self.file.encoding) as text:
            deque(islice(text, last_line), maxlen=0)
            yield from csv_columns.batches(text, last_line + 1, len(names), delimiter, quoted=quoted)

    def _is_regular(self, batch: Batch) -> bool:
        """Tell whether no record is blank or a repeat of the header, and each key can be used as it is."""
        position, as_keys = self._positions.get(self.fields.id, 0), self.fields.id is not None
        column = batch.column(position)
        if as_keys and np.diff(column.spans).max() >= MAX_KEY_BYTES:
            return False
        return csv_columns.is_ordinary(column, self.heading.names[position], as_keys=as_keys)

    def _swallowing(self, batch: Batch) -> Iterator[tuple[int, int]]:
        """Yield the first and last line of each record of a batch that seems to have swallowed other rows."""
        delimiter = self.style.delimiter
        suspects = csv_columns.may_hold_rows(batch, delimiter, skip_prose=delimiter in _PUNCTUATION)
        columns = [decoded(batch.column(at, suspects)) for at in range(batch.width if len(suspects) else 0)]
        for line, *row in zip(batch.lines[suspects].tolist(), *columns, strict=True):
            if _holds_rows(row, delimiter, spaced=False):
                yield line, line + sum(map(_count_line_breaks, row))

    def _parse_batch(self, batch: Batch) -> Parsed:
        positions, fields = self._positions, self.fields
        keys: Keys | list[str]
        if fields.id is None:
            keys = list(map(f"{self.path}:".__add__, map(str, batch.lines.tolist())))
        else:
            starts, data = ragged.pack(batch.data, *batch.column(positions[fields.id]).spans.T)
            keys = encode_packed_texts(data, starts)
        chosen = [positions[name] for name in fields.text]
        texts = batch.joined(chosen, separator=self.separator) if chosen else [""] * len(batch.lines)
        parsed = Parsed(Chunk(keys, texts), batch.lines, [])
        return with_fields(
            parsed, self.extra, lambda name: decoded(batch.column(positions[name])) if name in positions else None
        )

    def rows(self) -> Iterator[tuple[int, Cells]]:
        swallowing: list[tuple[int, int]] = []
        yield from self._split(self._quoting, swallowing)
        self._note_swallowed_rows(swallowing)

    def _note_swallowed_rows(self, swallowing: Sequence[tuple[int, int]]) -> None:
        if not swallowing:
            return
        (first, last), others = swallowing[0], len(swallowing) - 1
        more = f" The same goes for {counted(others, 'more cell')}." if others else ""
        self.note(
            Caution(
                self.locate(first)
                + f" has a quoted cell that runs to line {last}, and holds what look like whole rows. They "
                f"are read as part of that cell.{more} If its quotes are part of the text, write each "
                'twice ("") and put quotes round its own cell.'
            )
        )

    @cached_property
    def _quoting(self) -> Any:
        """The csv module's quoting mode. Some programs quote TSV as they do CSV, and others treat quotes as text."""
        if self.style.delimiter != "\t" or not any(
            isinstance(row, _QuoteError) for _, row in self._split(csv.QUOTE_MINIMAL)
        ):
            return csv.QUOTE_MINIMAL
        self.note(f"The quotes in {self.path} do not enclose whole cells, so they are read as part of the text.")
        return csv.QUOTE_NONE

    def _split(self, quoting: Any, swallowing: list[tuple[int, int]] | None = None) -> Iterator[tuple[int, Cells]]:
        """Yield the rows. Append the first and last line of each that passes `_holds_rows` to `swallowing`."""
        # The csv module has one limit for the whole process. A record's size is bounded here instead.
        csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_RECORD_BYTES))
        lines = _RecordLines(self.file)
        source = iter(lines)
        if _EXCEL_HINT.match(self.file.opening):
            next(source)
        delimiter, spaced = self.style.delimiter, self._spaced
        reader = csv.reader(source, delimiter=delimiter, quoting=quoting, skipinitialspace=spaced, strict=True)
        while True:
            lines.start()
            try:
                row = next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                yield lines.first, _quote_error(error, lines.first, lines.last)
                continue
            if swallowing is not None and lines.last > lines.first and _holds_rows(row, delimiter, spaced=spaced):
                swallowing.append((lines.first, lines.last))
            joined = "".join(row)
            if decoding.MARK in joined:
                yield lines.first, BadRecordError(decoding.undecodable(self.file.encoding))
            elif joined and not joined.isspace() and joined != "\x1a":
                yield lines.first, row
            elif self.asked.no_item and (len(row) > 1 or row == [""]):  # empty cells, not an empty line
                yield lines.first, BlankRow(row)


class _QuoteError(BadRecordError):
    pass


def _quote_error(error: csv.Error, first: int, last: int) -> _QuoteError:
    extent = f"(to line {last}) " if last > first else ""
    if "end of data" in str(error):
        return _QuoteError(f"{extent}opens a quote that is never closed. Close it, or look for a file cut short.")
    return _QuoteError(f'{extent}has text after a closing quote. Inside quotes, write a quote twice: "".')


class _RecordLines:
    """A file's lines, for the csv module, with a limit on the size of a record. Call `start` before each record."""

    def __init__(self, file: StoredFile) -> None:
        self._file = file
        self.first, self.last = 1, 0
        """The line on which the record starts, and the last line that was yielded."""
        self._length = 0
        self._ahead: deque[str] = deque()

    def start(self) -> None:
        self.first, self._length = self.last + 1, 0

    def __iter__(self) -> Iterator[str]:
        ahead, most = self._ahead, limits.MAX_RECORD_BYTES
        with self._file.text(self._file.encoding) as text:
            while True:
                # The csv module asks for more of a record only from inside quotes.
                if self.last - self.first >= _MANY_LINES and not ahead:
                    yield from self._rest_of_cell(text)
                line = ahead.popleft() if ahead else text.readline(most + 1)
                if not line:
                    return
                self.last += 1
                self._length += len(line)
                if self._length > most:
                    raise self._file.too_large(self.first)
                # Concatenated files have a byte-order mark where each one began.
                yield line.lstrip("\ufeff")

    def _rest_of_cell(self, text: IO[str]) -> list[str]:
        """Read the whole lines that come before the closing quote. What was read beyond them is left in `_ahead`."""
        pieces = []
        while not self._ahead and (piece := text.read(_PIECE_CHARACTERS) + text.readline(limits.MAX_RECORD_BYTES + 1)):
            inside = _INSIDE_QUOTES.match(piece) if '"' in piece else None
            end = inside.end() if inside else len(piece)
            cut = max(piece.rfind("\n", 0, end), piece.rfind("\r", 0, end)) + 1
            self._ahead.extend(io.StringIO(piece[cut:], newline=""))
            self._length += cut
            if self._length > limits.MAX_RECORD_BYTES:
                raise self._file.too_large(self.first)
            pieces.append(piece[:cut])
        self.last += sum(map(_count_line_breaks, pieces))
        return [_MARKS_AT_LINE_START.sub("", piece) if "\ufeff" in piece else piece for piece in pieces if piece]


def _holds_rows(row: Sequence[str], delimiter: str, *, spaced: bool) -> bool:
    """Tell whether a cell's later lines look like rows of the table, as when two stray quotes enclose them.

    Each line must have as many cells as `row`, with numbers in the same columns. Unless the file is `spaced`, a space
    after a comma or a semicolon shows that the lines are prose.
    """
    prose = delimiter + " " if delimiter in _PUNCTUATION and not spaced else None
    for position, cell in enumerate(row):
        if delimiter in cell and ("\n" in cell or "\r" in cell):
            alone = delimiter.join(cell if at == position else "" for at in range(len(row)))
            lines = [line for line in _LINE_BREAKS.split(alone, _SAMPLED_LINES)[:_SAMPLED_LINES] if line]
            if len(lines) > 1 and all(_is_like(row, position, line.split(delimiter)) for line in lines):
                return not (prose and any(prose in line for line in lines))
            return False
    return False


def _is_like(row: Sequence[str], quoted: int, other: Sequence[str]) -> bool:
    """Tell whether `other` has the width of `row`, and a number or a blank wherever `row` has a number."""
    return len(other) == len(row) and all(
        position == quoted or not theirs.strip() or is_number(theirs.strip()) or not is_number(ours)
        for position, (ours, theirs) in enumerate(zip(row, other, strict=True))
    )


def _count_line_breaks(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def sniff(file: StoredFile, asked: Fields) -> tuple[str, Header]:
    """Find the delimiter that gives the most likely header, and return both."""
    delimiters = _DELIMITERS
    if hint := _EXCEL_HINT.match(file.opening):
        delimiters = hint[1]
    elif format_suffix(file.path) in TAB_SUFFIXES:
        delimiters = "\t" + delimiters
    samples = {}
    for delimiter in delimiters:
        rows = _first_rows(file, delimiter, spaced=True)
        samples[delimiter] = _Sample(rows, find_header(list(rows.values()), asked) if rows else Header(0, 0, 0, 0))
    # A cell may itself contain a table, with another delimiter and a likelier header. Leave such headers out.
    headers = {
        delimiter: sample.header
        for delimiter, sample in samples.items()
        if not any(other.has_record_at(sample.header_line) for other in samples.values())
    }
    return max(headers.items(), key=lambda found: found[1][:3])


class _Sample(NamedTuple):
    """The start of a file, split at one delimiter."""

    rows: dict[int, list[str]]
    header: Header

    @property
    def header_line(self) -> int:
        return list(self.rows)[self.header.position] if self.rows else 0

    def has_record_at(self, line: int) -> bool:
        """Tell whether this looks like a table, and `line` belongs to a row of the right width below its header."""
        row = next((row for last_line, row in self.rows.items() if last_line >= line), [])
        return self.header.regularity > MOSTLY_REGULAR and line > self.header_line and len(row) == self.header.width


def _first_rows(file: StoredFile, delimiter: str, *, spaced: bool) -> dict[int, list[str]]:
    """Return the first rows that are not blank, keyed by the number of the line on which each ends."""
    hint = _EXCEL_HINT.match(file.opening)
    text = io.StringIO(file.opening[hint.end() if hint else 0 :], newline="")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=spaced)
    return dict(islice(((reader.line_num, row) for row in reader if filled(row)), SEARCHED_ROWS))


def write_cells(
    output: IO[bytes], columns: Sequence[str], rows: Iterable[Sequence[Any]], style: Style, escape_formulas: bool
) -> Findings:
    if style.marked:
        output.write(codecs.BOM_UTF8)
    ascii_only = style.from_excel and not style.marked
    checked = CheckedRows(output, style.delimiter, style.line_end, escape=escape_formulas, ascii_only=ascii_only)
    writer = csv.writer(checked, delimiter=style.delimiter)
    writer.writerow(columns)
    writer.writerows(rows)
    return Findings(checked.formulas, checked.garbled)
