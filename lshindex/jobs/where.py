"""A filter from conditions that are written as text, such as `site=wire` and `year>=2020`."""

import contextlib
import datetime as dt
import logging
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

from lshindex import opening
from lshindex.batches.values import Kind
from lshindex.errors import InvalidValueError, UsageError, brief
from lshindex.index import Index, internals
from lshindex.search.filters.ranges import OPERATORS, unknown_field, what_is_stored
from lshindex.source import Items

_OPERATOR = re.compile(r"(\s*)(>=|<=|==|!=|<>|=>|=<|[=<>])")
_EQUALS = ("=", "==")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")
"""Digits with a leading zero are a code, which is meant as a text."""

_log = logging.getLogger("lshindex")


def where_from_text(conditions: Sequence[str], *indexes: Index, removing: bool = False) -> dict[str, Any]:
    """The `where` for some indexes. Each value is read as the type that its field has there.

    A repeated `=` on one field means any of the values. With no value, it matches a null or an empty text.
    A bound that may not mean what it seems to gets a warning, or an error if the filter is for `removing`.
    """
    stored: dict[str, frozenset[Kind]] = {}
    stores, records = [internals(index).handle.environment for index in indexes], 0
    for store in stores:
        known, count = store.read(lambda snapshot: (snapshot.manifest.field_kinds, snapshot.live_rows))
        stored |= {name: kinds.union(stored.get(name, ())) for name, kinds in known.items()}
        records += count
    holder = " or ".join(store.name for store in stores)
    where: dict[str, Any] = {}
    for condition in conditions:
        name, operator, text = _split(condition, stored)
        if name not in stored and records:
            raise unknown_field(name, stored, holder)
        if not (values := _readings(text, stored.get(name, ()), operator in _EQUALS)):
            raise InvalidValueError(
                f"In {brief(condition)}, {brief(text)} is not a value of the field's type. Write one like 12.5, true, "
                f"2024-01-31, 2024-01-31T09:30 or, with a zone, 2024-01-31T09:30Z. {what_is_stored(stored, holder)}"
            )
        wanted = where.setdefault(name, [] if operator in _EQUALS else {})
        if isinstance(wanted, list) != (operator in _EQUALS):
            raise UsageError(f"The field {name!r} has both a value and a bound. Keep the values, or the bounds.")
        if isinstance(wanted, list):
            wanted += values
        elif operator in wanted:
            raise UsageError(f"The field {name!r} has two bounds with {operator}. Keep the stricter one.")
        else:
            wanted[operator] = values[0]
            if Kind.TEXT in stored.get(name, ()):
                _doubt_text_order(condition, name, values[0], removing)
    return where


def _doubt_text_order(condition: str, name: str, bound: object, removing: bool) -> None:
    """One cell such as "n/a" or "$5" makes a column of numbers a column of texts, which are in another order."""
    if not (isinstance(bound, str) and _PLAIN_NUMBER.fullmatch(bound.strip())):
        return
    doubt = (
        f"{brief(condition)} compares texts, since {name!r} is not stored as numbers: '9' comes after '100', and "
        "'$500' before it. To compare numbers, build the index with only plain numbers or empty cells in that field."
    )
    if removing:
        raise InvalidValueError(
            f"{doubt} Nothing was removed. If the order of texts is meant, write a date in full, or give the bound "
            "as a str to Index.remove_where in Python."
        )
    _log.warning(doubt)


def where_for_sides(conditions: Sequence[str], sides: Sequence[Items]) -> dict[str, Any]:
    """The `where` for the sides of `pairs`, which itself refuses one that is not an index."""
    with contextlib.ExitStack() as stack:
        indexes = [stack.enter_context(opening.for_reading(side, "items")) for side in sides if opening.is_index(side)]
        return where_from_text(conditions, *indexes)


def _split(condition: str, names: Collection[str]) -> tuple[str, str, str]:
    """A stored name may itself hold an operator. Spaces after the operator count, unless there are some before it."""
    found = [each for each in _OPERATOR.finditer(condition) if each.start()]
    if not found:
        raise UsageError(
            f'{brief(condition)} is not a condition. Write one like site=wire or "year>=2020", with the quotes, '
            "as a shell takes < and > for its own."
        )
    match = next((each for each in found if condition[: each.start()] in names), found[0])
    if match[2] not in (*_EQUALS, *OPERATORS):
        raise UsageError(f"{brief(condition)} has the operator {match[2]}. Use =, >=, >, <= or <.")
    text = condition[match.end() :]
    return condition[: match.start()], match[2], text.strip() if match[1] else text


def _readings(text: str, kinds: Collection[Kind], equality: bool) -> list[Any]:
    """What a text can mean in a field with values of some kinds. The text itself comes last."""
    values: list[Any] = []
    for readers_kinds, read in _READERS:
        if any(kind in kinds for kind in readers_kinds):
            with contextlib.suppress(ValueError):
                values.append(read(text.strip()))
                break
    if Kind.TEXT in kinds or not any(kind > Kind.NULL for kind in kinds):
        values.append(text)
    return [*values, None] if equality and not text else values


def _boolean(text: str) -> bool:
    return bool(("false", "true").index(text.lower()))


def _real(text: str) -> float:
    if math.isnan(number := float(text)):
        raise ValueError(text)
    return number


def _moment(zoned: bool) -> Callable[[str], dt.datetime]:
    def read(text: str) -> dt.datetime:
        moment = dt.datetime.fromisoformat(text)
        if (moment.tzinfo is not None) != zoned:
            raise ValueError(text)
        return moment

    return read


_NUMBERS = (Kind.INTEGER, Kind.FLOAT)
_READERS: tuple[tuple[tuple[Kind, ...], Callable[[str], Any]], ...] = (
    ((Kind.BOOLEAN,), _boolean),
    (_NUMBERS, int),
    (_NUMBERS, _real),
    ((Kind.DATE, Kind.TIME, Kind.INSTANT), dt.date.fromisoformat),
    ((Kind.DATE, Kind.TIME), _moment(zoned=False)),
    ((Kind.DATE, Kind.INSTANT), _moment(zoned=True)),
    ((Kind.TIME_OF_DAY,), dt.time.fromisoformat),
)
"""Each way to read a text, with the kinds of field in which it is tried."""
