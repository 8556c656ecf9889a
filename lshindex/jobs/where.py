"""A filter from conditions that are written as text, such as `site=wire` and `year>=2020`."""

import contextlib
import datetime as dt
import logging
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from lshindex.batches.values import Kind
from lshindex.errors import InvalidValueError, UsageError, brief
from lshindex.files.values import is_code, readings
from lshindex.index import Index, internals, paths
from lshindex.index.filters import typed_values
from lshindex.search.filters.ranges import (
    OPERATORS,
    NumberOrText,
    kinds_comparable_with,
    may_compare,
    unknown_field,
    what_is_stored,
)
from lshindex.source import Items
from lshindex.store.environment import Environment

_OPERATOR = re.compile(r"(\s*)(>=|<=|==|!=|<>|=>|=<|[=<>])")
_EQUALS = ("=", "==")
_DIGITS = re.compile(r" *[0-9]{1,100} *")
_LOOSE_DATE_OR_AMOUNT = re.compile(r"\d\d?([-/.])\d\d?\1\d\d|[$€£¥] ?[\d.,]+|[\d.,]+ ?[%$€£¥]")
"""A date with a two-digit year, or a number with a unit. Neither is parsed, and as texts they sort wrongly."""
_EXAMPLES = "Write one like 12.5, true, 2024-01-31, 2024-01-31T09:30 or, with a zone, 2024-01-31T09:30Z."

_log = logging.getLogger("lshindex")


def where_from_text(conditions: Sequence[str], *indexes: Index, removing: bool = False) -> dict[str, Any]:
    """Build the `where` argument for some indexes. A value that is plainly a number, date or time is parsed as one.

    A repeated `=` on one field means any of the values. With no value, it matches a null or an empty text.
    A repeated `!=` means none of the values.
    A bound that looks like a number or a date but must be compared as text gets a warning, or an error if `removing`.
    """
    fields = _StoredFields([internals(index).handle.environment for index in indexes])
    values: dict[str, list[str]] = {}
    unwanted: dict[str, list[str]] = {}
    bounds: dict[str, dict[str, str]] = {}
    for condition in conditions:
        name, operator, text = _split(condition, fields.kinds)
        if name not in fields.kinds and fields.records:
            raise unknown_field(name, fields.kinds, fields.holder)
        if operator in _EQUALS:
            values.setdefault(name, []).append(text)
        elif operator == "!=":
            unwanted.setdefault(name, []).append(text)
        elif operator in bounds.setdefault(name, {}):
            raise UsageError(f"The field {name!r} has two bounds with {operator}. Keep the stricter one.")
        else:
            bounds[name][operator] = text
        if name in values and (name in bounds or name in unwanted):
            raise UsageError(f"The field {name!r} has both a value and a bound. Keep the values, or the bounds.")
    where: dict[str, Any] = {name: list(fields.any_of(name, texts)) for name, texts in values.items()}
    where |= {name: fields.bounds(name, texts, removing) for name, texts in bounds.items()}
    for name, texts in unwanted.items():
        where.setdefault(name, {})["!="] = fields.none_of(name, texts)
    return where


class _StoredFields:
    """Reads the values of conditions to suit the fields of some indexes."""

    def __init__(self, stores: Sequence[Environment]) -> None:
        self._stores, self.holder = stores, " or ".join(store.name for store in stores)
        self.kinds: dict[str, frozenset[Kind]] = {}
        self.records = 0
        for store in stores:
            known, count = store.read(lambda snapshot: (snapshot.manifest.field_kinds, snapshot.live_rows))
            self.kinds |= {name: kinds.union(self.kinds.get(name, ())) for name, kinds in known.items()}
            self.records += count

    def any_of(self, name: str, texts: Sequence[str]) -> Iterator[Any]:
        """Yield what each text can mean. It always matches a stored text that is spelled the same."""
        for text in texts:
            value = self._value(name, text) if text else None
            if value is not None or not text:
                yield value
            if self._takes(name, text):
                yield text
            elif value is None and text:
                raise self._misfit(name, "=", text)

    def none_of(self, name: str, texts: Sequence[str]) -> list[Any]:
        """Read the values that a field must not have: all as values, or else all as texts."""
        given = [text for text in texts if text or Kind.TEXT in self.kinds.get(name, ())]  # a null never passes anyway
        values = [self._value(name, text) if text else None for text in given]
        if None not in values:
            return values
        for text, value in zip(given, values, strict=True):
            if value is None and not self._takes(name, text):
                raise self._misfit(name, "!=", text)
        return given

    def bounds(self, name: str, texts: dict[str, str], removing: bool) -> dict[str, Any]:
        """Read the bounds on one field: all as values, all as codes, or else all as texts."""
        values = {operator: self._value(name, text) for operator, text in texts.items()}
        if Kind.BOOLEAN not in self.kinds.get(name, ()):  # as a bound, "true" is more likely a word
            values = {operator: None if type(value) is bool else value for operator, value in values.items()}
        if None not in values.values():
            return values
        if all(map(_DIGITS.fullmatch, texts.values())):
            values = {operator: NumberOrText(int(text), text) for operator, text in texts.items()}
        for operator, text in texts.items():
            if values[operator] is None:
                self._doubt_text_order(name, operator, text, removing)
            elif not self._takes(name, values[operator]):
                raise self._misfit(name, operator, text)
        return texts if None in values.values() else values

    def _takes(self, name: str, value: Any) -> bool:
        return may_compare(kinds_comparable_with(value), self.kinds.get(name, ()))

    def _value(self, name: str, text: str) -> Any:
        """Read a text as a number, a boolean, a date or a time that suits a field, or else return None."""
        plain = found if len(found := readings(text)) == 1 else []
        stored = self.kinds.get(name, frozenset())
        for value in (*plain, *_as_python_reads(text.strip())):
            if not stored.isdisjoint(kinds_comparable_with(value)):
                return value
        return plain[0] if plain and self._takes(name, plain[0]) else None

    def _misfit(self, name: str, operator: str, text: str) -> InvalidValueError:
        cause = "is not a value of the field's type"
        if len(readings(text)) > 1:
            cause = "can be read in two ways"
        elif is_code(text):
            cause += ", since digits with a leading zero are a code"
        return InvalidValueError(
            f"In {brief(name + operator + text)}, {brief(text)} {cause}. {_EXAMPLES} "
            + what_is_stored(self.kinds, self.holder)
        )

    def _doubt_text_order(self, name: str, operator: str, text: str, removing: bool) -> None:
        """Warn of a bound that is compared as text, or refuse it, where the user seems to mean numbers or dates."""
        if not self._takes(name, text) or len(readings(text)) > 1:
            raise self._misfit(name, operator, text)
        tallies = (store.read(lambda snapshot: typed_values(snapshot, name)) for store in self._stores)
        example = next((example for records, example in tallies if records), None)
        if example is None and not _LOOSE_DATE_OR_AMOUNT.fullmatch(text):
            return
        holds = "" if example is None else f", though {name!r} holds values such as {example}"
        doubt = (
            f"{brief(text)} is not plainly a number, a date or a time, so {brief(name + operator + text)} compares "
            f"texts by their spelling{holds}. {_EXAMPLES}"
        )
        if removing:
            raise InvalidValueError(
                f"{doubt} Nothing was removed. If the order of texts is meant, give the bound as a str to "
                "Index.remove_where in Python."
            )
        _log.warning(doubt)


def where_for_sides(conditions: Sequence[str], sides: Sequence[Items]) -> dict[str, Any]:
    """Make the `where` for those sides of `pairs` that are indexes. `pairs` itself refuses any other side."""
    with contextlib.ExitStack() as stack:
        indexes = [stack.enter_context(paths.for_reading(side, "items")) for side in sides if paths.is_index(side)]
        return where_from_text(conditions, *indexes)


def _split(condition: str, names: Collection[str]) -> tuple[str, str, str]:
    """Split a condition into field, operator and value. A stored field's name may itself contain an operator.

    Spaces after the operator belong to the value, unless the operator also has spaces before it, as in `a = b`.
    """
    found = [each for each in _OPERATOR.finditer(condition) if each.start()]
    if not found:
        raise UsageError(
            f'{brief(condition)} is not a condition. Write one like site=wire or "year>=2020", with the quotes, '
            "since a shell treats < and > as redirections."
        )
    match = next((each for each in found if condition[: each.start()] in names), found[0])
    if match[2] not in (*_EQUALS, *OPERATORS):
        raise UsageError(f"{brief(condition)} has the operator {match[2]}. Use =, !=, >=, >, <= or <.")
    text = condition[match.end() :]
    return condition[: match.start()], match[2], text.strip() if match[1] else text


def _as_python_reads(text: str) -> Iterator[Any]:
    """Yield what Python's own parsers make of a text, such as inf or the date 20240131, if the field has that type."""
    readers: list[Callable[[str], Any]] = [] if is_code(text) else [int, float]
    for read in (*readers, dt.date.fromisoformat, dt.datetime.fromisoformat, dt.time.fromisoformat):
        with contextlib.suppress(ValueError):
            value = read(text)
            kinds_comparable_with(value)  # which refuses a time of day with a zone
            if not (isinstance(value, float) and math.isnan(value)):
                yield value
