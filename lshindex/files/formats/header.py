"""Finding the header among a table's first rows, since a title may be above it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from lshindex.files.choosing import USUAL_NAMES, simplified
from lshindex.files.fields import Fields
from lshindex.files.formats.cells import filled, spelled

SEARCHED_ROWS = 30
"""The header must be among this many first rows, which leaves room for a title and a block of comments."""
MOSTLY_REGULAR = 0.5
"""Rows are taken for a table if the header's `regularity` is above this."""
_LONGEST_NAME = 200
"""A longer cell is a text and not a name, so no time is spent on the rest of it."""


class Header(NamedTuple):
    """Of two readings of a file, the one with the greater header is the more likely."""

    known: int
    """How many of its names were asked for, or are usual."""
    regularity: float
    """The share of the rows from it on that are as wide as it is, or 0 for a single column."""
    width: int
    position: int


def find_header(rows: Sequence[Sequence[Any]], asked: Fields) -> Header:
    """Choose among rows, none of them blank. Each row above a header is a comment, or is less full than it."""
    wanted = USUAL_NAMES | {simplified(name) for name in asked.as_preferred().names()}
    best = most = fullest_above = 0
    for position, row in enumerate(rows):
        known = len(wanted & {simplified(spelled(cell)[:_LONGEST_NAME]) for cell in row})
        if known > most and filled(row) > fullest_above:
            best, most = position, known
        if not spelled(row[0]).startswith("#"):
            fullest_above = max(fullest_above, filled(row))
    if not most:
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        best = next((position for position, row in enumerate(rows) if not _is_title(row, width)), 0)
    width = len(rows[best])
    regularity = sum(len(row) == width for row in rows[best:]) / len(rows[best:])
    return Header(most, regularity if width > 1 else 0, width, best)


def _is_title(row: Sequence[Any], width: int) -> bool:
    return width > 1 and not filled(row[1:])
