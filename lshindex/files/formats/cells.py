"""Values in files that have no types."""

import re
from collections.abc import Sequence
from typing import Any

from lshindex.errors import BadRecordError, brief
from lshindex.files.fields import checked_weight

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,3999}")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def spelled(cell: Any) -> str:
    return "" if cell is None else str(cell)


def filled(cells: Sequence[Any]) -> int:
    """Count the cells that are not blank."""
    return sum(1 for cell in cells if spelled(cell).strip())


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def element(text: str) -> int | str:
    """Read "7" as an integer, but not "007" or "+7", whose spelling would be lost."""
    return int(text) if _PLAIN_INTEGER.fullmatch(text) else text


def weight(text: str, name: str) -> float:
    if not is_number(text):
        found = brief(text) if text else "nothing"
        raise BadRecordError(f'has {found} in "{name}", not a number. Write a weight as 1234.5, with no commas.')
    return checked_weight(float(text), name)
