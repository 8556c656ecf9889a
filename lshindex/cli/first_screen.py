"""The results of `dedup`, `link` and `pairs` on a terminal: as many as fit a screen, each on one line."""

import shutil
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lshindex.cli.options import ResultFormat
from lshindex.cli.showing import cell, quiet_closed_pipe, show

if TYPE_CHECKING:
    from lshindex.jobs.listing import Listing

_OTHER_LINES = 7
"""The command, the heading and its rule, the count of the rest, the summary, the next prompt, and one to spare."""
_FEWEST_ROWS = 5
_GAP = 3
"""The spaces between two columns of a table."""
_NEVER_CUT = ("score", "error", "source")
_READABLE_WIDTH = 14
"""Keys are shortened only if they would leave a text less room than this, which is two or three words."""
_LONGEST_START = 1000
"""Characters, or elements, of a record: more than any terminal has room for."""


def show_listing(listing: "Listing", asked: ResultFormat | None, file_option: str) -> bool:
    """Print results, and tell whether there were any. `file_option` is the one that would write them to a file."""
    if asked is not None or not sys.stdout.isatty():
        return show(listing.columns, listing.rows(), asked)
    width, height = shutil.get_terminal_size()
    first, rest = listing.split(max(height - _OTHER_LINES, _FEWEST_ROWS))
    if not first.results:
        return False
    columns = _fitted(_columns(first), listing.fields[:2], width)
    show([column[0] for column in columns], zip(*(column[1:] for column in columns), strict=True), ResultFormat.TABLE)
    if more := sum(1 for _ in rest.results):
        with quiet_closed_pipe():
            print(f"And {more:,} more. For all of them, add --format table or {file_option} FILE.", flush=True)
    return True


def _columns(listing: "Listing") -> dict[str, list[str]]:
    """Spell the columns that say something. Without shown fields, the start of each text is added."""
    columns = dict(zip(listing.columns, zip(*listing.rows(), strict=True), strict=True))
    if not any("." in name for name in columns):
        for whose, items in zip(listing.fields[:2], zip(*listing.nearby_items(), strict=True), strict=True):
            if any(item is not None for item in items):
                columns[f"text of {whose}" if str in map(type, items) else f"set of {whose}"] = items
    for name in listing.show:  # two tables often call the same thing by different names
        both = [f"{whose}.{name}" for whose in listing.fields[:2]]
        blank = [own for own in both if all(value is None for value in columns[own])]
        if len(blank) == 1:
            del columns[blank[0]]
    if not any(columns["error"]):
        del columns["error"]
    if len(set(columns.get("source", ()))) == 1:
        del columns["source"]
    return {
        name: [cell(name, value if name in listing.fields[:2] else _start(value)) for value in values]
        for name, values in columns.items()
    }


def _start(value: Any) -> Any:
    """The start of a text, on one line, or of a set."""
    if isinstance(value, str):
        return " ".join(value.lstrip()[:_LONGEST_START].split())
    return value[:_LONGEST_START] if isinstance(value, list) else value


def _fitted(columns: Mapping[str, list[str]], keys: Sequence[str], width: int) -> list[list[str]]:
    """Shorten the widest columns, each of which starts with its heading, until all fit."""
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
    """A key keeps its end, where paths and line numbers differ, and a text its start."""
    from rich.cells import cell_len, set_cell_size

    if cell_len(text) <= width:
        return text
    dots = "…" if sys.stdout.encoding.lower().startswith("utf") else "~"
    return dots + set_cell_size(text[::-1], width - 1)[::-1] if is_key else set_cell_size(text, width - 1) + dots
