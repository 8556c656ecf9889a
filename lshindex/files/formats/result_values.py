"""The values in results, which are keys, scores and shown fields, for formats that lack some of their types."""

import datetime
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from lshindex import lazy

if TYPE_CHECKING:
    import pyarrow as pa
else:
    pa = lazy.module("pyarrow")

SCORE_COLUMNS = ("score", "error")

_TYPED = (bool, float, Decimal, datetime.date, datetime.time, datetime.timedelta, bytes)
"""A column whose values all have one of these types keeps it in Arrow."""


def as_text(value: Any) -> str:
    """Format a value: null as nothing, dates and times in ISO 8601, and lists and objects as JSON."""
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=as_text)
    return value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else str(value)


def rounded_score(score: float) -> str:
    """Format a score with three decimals. A score of 1 means equal sets, so rounding must not produce it."""
    return f"{min(score, 0.999) if score < 1 else score:.3f}"


def percent(share: float) -> str:
    """Format a share. Rounding never produces 0% or 100%."""
    if 0 < share < 0.0995:
        return f"{max(100 * share, 0.01):.2g}%"
    return f"{min(share, 0.99) if share < 1 else share:.0%}"


def are_integers(values: Iterable[Any]) -> bool:
    """Tell whether a column of 64-bit integers can hold some values."""
    return all(type(value) is int and -(1 << 63) <= value < 1 << 63 for value in values)


def text_column(values: Iterable[Any]) -> "pa.Array":
    # A lone surrogate has no UTF-8, so it is written as an escape.
    spelled = [None if value is None else as_text(value).encode("utf-8", "backslashreplace") for value in values]
    return pa.array(spelled, pa.string())


def arrow_column(values: Sequence[Any]) -> "pa.Array":
    """Make an Arrow column of the values' common type, ignoring nulls. Values of mixed types become texts."""
    if set(map(type, values)) == {str}:
        with suppress(UnicodeEncodeError):
            return pa.array(values, pa.string())
    present = [value for value in values if value is not None]
    if present and are_integers(present):
        return pa.array(values, pa.int64())
    # Arrow would take a time without a zone to be in UTC, or drop a zone, to fit the first value.
    kinds = {(type(value), getattr(value, "tzinfo", None) is None) for value in present}
    if kinds == {(int, True), (float, True)} or (len(kinds) == 1 and isinstance(present[0], _TYPED)):
        with suppress(pa.ArrowInvalid, OverflowError):
            return pa.array(values)
    return text_column(values)
