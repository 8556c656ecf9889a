"""Results on standard output: as JSON Lines, as CSV, or as a table that fits the terminal."""

import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import typer

from lshindex.cli.messages import say
from lshindex.cli.options import ResultFormat
from lshindex.files.formats.result_values import SCORE_COLUMNS, as_text, rounded_score
from lshindex.messages import printable
from lshindex.system import discard_writes

if TYPE_CHECKING:
    from lshindex.files.results import Table
    from lshindex.jobs.sides import Listing

_PAGE_ROWS = 1000
"""A table is laid out in memory, so a long one is printed in pages."""
_OTHER_LINES = 7
"""The lines of a screen that results cannot use: the command, the heading and its rule, the count of the rest,
the summary, the next prompt, and one to spare."""
_FEWEST_ROWS = 5
_GAP = 3
"""The spaces between two columns of a table."""
_NEVER_CUT = ("score", "error", "source", "a_start", "a_end", "b_start", "b_end", "start", "end", "kept_start")
_READABLE_WIDTH = 14
"""Keys are shortened only if they would leave a text less room than this, which is two or three words."""
_LONGEST_START = 1000
"""A text or a set is cut to this many characters or elements before formatting. No terminal shows more."""


def chosen_format(asked: ResultFormat | None) -> ResultFormat:
    """Fill in the default: a table on a terminal, and JSON Lines elsewhere."""
    return asked or (ResultFormat.TABLE if sys.stdout.isatty() else ResultFormat.JSONL)


def show(batches: Iterable["Table"], asked: ResultFormat | None, workers: int | None = 1) -> None:
    """Print batches of results as they come. Nothing is printed until the first is ready."""
    from lshindex.files.result_lines import CSV, JSON_LINES
    from lshindex.files.results import rows_of, write_text
    from lshindex.threads import worker_count

    chosen = chosen_format(asked)
    syntax = CSV if chosen is ResultFormat.CSV else JSON_LINES
    with quiet_closed_pipe():
        if chosen is not ResultFormat.TABLE and not sys.stdout.isatty():
            write_text(sys.stdout.buffer, batches, syntax, worker_count(workers))
        else:
            remaining = iter(batches)
            first = next(remaining)
            names, rows = [each.name for each in first], chain.from_iterable(map(rows_of, chain([first], remaining)))
            if chosen is ResultFormat.TABLE:
                _show_table(names, rows)
            else:  # escape control characters, which a terminal would interpret
                for line in filter(None, chain([syntax.header(names)], syntax.lines(names, rows))):
                    print(_displayable(line.decode().rstrip("\r\n")))
        sys.stdout.flush()


def show_rows(names: Sequence[str], rows: Sequence[Sequence[Any]], asked: ResultFormat | None) -> None:
    from lshindex.files.results import from_rows

    show([from_rows(names, rows)], asked)


@contextmanager
def quiet_closed_pipe(warning: str = "") -> Iterator[None]:
    """Exit with status 0 if the output pipe is closed early, as by `head`."""
    try:
        yield
    except BrokenPipeError:
        # Python flushes standard output on exit, which would report the broken pipe again.
        discard_writes(sys.stdout)
        if warning:
            say(f"Warning: {warning}")
        raise typer.Exit from None


def _displayable(text: str) -> str:
    encoding = sys.stdout.encoding
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _show_table(columns: Sequence[str], rows: Iterator[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    # A pipe has no width to wrap at, and an unbroken key is easier to use.
    console = Console(width=None if sys.stdout.isatty() else 1 << 20)
    while page := list(islice(rows, _PAGE_ROWS)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name in columns:
            number = name in SCORE_COLUMNS
            heading = Text(_displayable(name))
            table.add_column(heading, justify="right" if number else "left", no_wrap=number, overflow="fold")
        for row in page:
            table.add_row(*map(Text, map(cell, columns, row)))
        # Rich would handle a closed pipe itself, by exiting with a failure.
        with console.capture() as capture:
            console.print(table)
        sys.stdout.write(capture.get())


def cell(column: str, value: object) -> str:
    """Format a value for a table. Only scores are rounded."""
    if column in SCORE_COLUMNS and isinstance(value, float):
        return rounded_score(value)
    return _displayable(as_text(value))


def show_listing(listing: "Listing", asked: ResultFormat | None, file_option: str, workers: int | None) -> bool:
    """Print results. Without a format, a terminal gets one screenful, or else False is returned if there are none.

    `file_option` is the flag that would write them to a file.
    """
    if asked is not None or not sys.stdout.isatty():
        show(listing.tables(), asked, workers)
        return True
    width, height = shutil.get_terminal_size()
    first, remaining = listing.head(max(height - _OTHER_LINES, _FEWEST_ROWS))
    (table,) = first.tables()
    if not len(table[0].positions):
        return False
    keys = [column.name for column in table[:2]]
    columns = _fitted(_screen_columns(first, table, keys), keys, width)
    with quiet_closed_pipe():
        _show_table([column[0] for column in columns], zip(*(column[1:] for column in columns), strict=True))
        sys.stdout.flush()
        if more := sum(remaining):
            print(f"And {more:,} more. For all of them, add --format table or {file_option} FILE.", flush=True)
    return True


def _screen_columns(listing: "Listing", table: "Table", keys: Sequence[str]) -> dict[str, list[str]]:
    """Format the columns, except the uninformative ones. Without --show, add the start of each record's text."""
    columns = {column.name: column.cells() for column in table}
    if listing.preview is not None:
        columns |= listing.preview(len(table[0].positions))
    elif listing.sides and not any("." in name for name in columns):
        for column in listing.contents(table):
            items = column.cells()
            if any(item is not None for item in items):
                columns[f"{'text' if str in map(type, items) else 'set'} of {column.name}"] = items
    for name in listing.show:  # a field may exist on one side only, so drop the other side's blank column
        blank = [own for own in (f"{whose}.{name}" for whose in keys) if all(value is None for value in columns[own])]
        if len(blank) == 1:
            del columns[blank[0]]
    if not any(columns.get("error", [True])):
        del columns["error"]
    if len(set(columns.get("source", ()))) == 1:
        del columns["source"]
    return {
        name: [cell(name, value if name in keys else _start(value)) for value in values]
        for name, values in columns.items()
    }


def _start(value: Any) -> Any:
    """Truncate a set or a text, and put a text on one line."""
    if isinstance(value, str):
        return " ".join(value.lstrip()[:_LONGEST_START].split())
    return value[:_LONGEST_START] if isinstance(value, list) else value


def _fitted(columns: Mapping[str, list[str]], keys: Sequence[str], width: int) -> list[list[str]]:
    """Return each column as its heading and then its cells. Truncate the widest columns until all fit in `width`."""
    from rich.cells import cell_len

    headed = {name: [cell("", name), *cells] for name, cells in columns.items()}
    natural = {name: max(map(cell_len, cells)) for name, cells in headed.items()}

    def widths(most: int, whole: Sequence[str]) -> dict[str, int]:
        return {name: own if name in (*_NEVER_CUT, *whole) else min(own, most) for name, own in natural.items()}

    layouts = [
        *(widths(most, keys) for most in range(width, _READABLE_WIDTH - 1, -1)),
        *(widths(most, ()) for most in range(max(width, 2), 1, -1)),
    ]
    chosen = next((each for each in layouts if sum(each.values()) + _GAP * (len(each) - 1) <= width), layouts[-1])
    return [[_cut(each, chosen[name], name in keys) for each in cells] for name, cells in headed.items()]


def _cut(text: str, width: int, is_key: bool) -> str:
    """Truncate a cell. A key keeps its end, where paths and line numbers differ, and a text keeps its start."""
    from rich.cells import cell_len, set_cell_size

    if cell_len(text) <= width:
        return text
    dots = "…" if sys.stdout.encoding.lower().startswith("utf") else "~"
    return dots + set_cell_size(text[::-1], width - 1)[::-1] if is_key else set_cell_size(text, width - 1) + dots
