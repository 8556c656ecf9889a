"""Parsing a caller's `where` into ranges of stored values.

A range holds values of one kind, between two **sort keys**. The sort key of an integer, a date or a time is its stored
number, and a float's is made from its bits. A range of texts is bounded by two byte strings instead.

The integer 3 gives two ranges, because the float 3.0 equals it. Bounds are computed as integers, so none is rounded.
"""

import math
import struct
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.values import DAY, FROM_NUMBER, KIND_NAMES, Kind, encode_value
from lshindex.compiled.types import record_type
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.messages import Message
from lshindex.search.stored_fields import hash_of_name

OPERATORS = (">=", ">", "<=", "<", "!=")
UNBOUNDED = -1
_LEAST, _MOST = -(1 << 63), (1 << 63) - 1
_NULL, _INTEGER, _FLOAT, _DATE, _TEXT = map(int, (Kind.NULL, Kind.INTEGER, Kind.FLOAT, Kind.DATE, Kind.TEXT))
_NEXT = b"\0"
"""Appending this to a text gives the next text in sorted order."""
_DATED_TIMES = (int(Kind.TIME), int(Kind.INSTANT))
_LONGEST_INTEGER_BITS = 2048
"""Python refuses to format very long integers, and its limit can be set as low as 640 digits."""
_WHOLE_FLOAT32 = 2.0**23
"""A float32 of at least this magnitude is always a whole number."""
_EXAMPLE = 'such as {"site": "wire", "year": {">=": 2020}}'


class Range:
    kind: int
    low: int
    high: int
    """The lowest and highest sort key or, for texts, the start and end of the lower bound in `Filters.texts`."""
    limit_length: int
    """For texts, the length of the exclusive upper bound, which follows the lower one. It may be UNBOUNDED."""


RANGE = record_type(Range)

_Bounds = tuple[int, Any, Any]
"""A range before it is packed: its kind, and then its two sort keys, or its lower and exclusive upper text."""
_Neighbours = dict[int, tuple[int, int]]
"""For each kind that a value can be compared with, the nearest sort keys at or below it, and at or above it."""


class Filters(NamedTuple):
    """One or more filters with conditions on the same fields, packed for the kernels."""

    names: tuple[str, ...]
    length: int
    """The number of filters."""
    ranges: int
    """The total number of ranges in all the conditions."""
    words: np.ndarray
    """Everything is in one int64 array, because each extra array would cost a query about a microsecond:

        | the number of names | the hash of each | starts | each `Range` |

    The starts say where the ranges of each condition start, filter by filter, and where the last ones end. A
    condition's ranges are sorted, and do not overlap.
    """
    texts: np.ndarray
    holders: np.ndarray | None = None
    """For each name and segment, a `SegmentView` to read the column from. If None, the stored segments are read."""
    views: object = None
    """Keeps alive the memory that `holders` points to."""


class NumberOrText(NamedTuple):
    """A bound, such as the postcode 02000, that is a number when compared with numbers, and a text with texts."""

    number: int
    text: str


class Condition(NamedTuple):
    """What a filter asks of one field."""

    name: str
    ranges: list[_Bounds]
    compared: dict[tuple[int, ...], Any]
    """An example value from the condition, for error messages, keyed by the kinds that it can be compared with."""
    texts: list[str] | None
    """The texts that the field may equal, or None if the condition has bounds or `!=`."""

    def kinds(self) -> set[int]:
        """Return the kinds of stored value that the condition can be compared with."""
        groups = list(map(set, self.compared)) or [set()]
        return set.intersection(*groups) if self.texts is None else set.union(*groups)


class Where(NamedTuple):
    """A caller's filter, parsed."""

    filters: Filters
    conditions: list[Condition]

    def require_stored(self, stored: Mapping[str, Collection[int]], index: str) -> None:
        """Raise an error for an unknown field or an incomparable value. `stored` has the kinds in each field."""
        for name, _, compared, _ in self.conditions:
            if name not in stored:
                raise unknown_field(name, stored, index)
            for kinds, value in compared.items():
                if not may_compare(kinds, stored[name]):
                    raise InvalidTypeError(
                        f"Cannot compare the field {name!r} with the {KIND_NAMES[kinds[0]]} {brief(value)}. "
                        "Give a value of the field's own type. " + what_is_stored(stored, index)
                    )


def may_compare(kinds: Iterable[int], stored: Collection[int]) -> bool:
    """Tell whether a field's `stored` kinds include one of `kinds`. Stored texts may parse as any kind."""
    return _TEXT in stored or any(kind in stored for kind in kinds) or not any(kind > _NULL for kind in stored)


def kinds_comparable_with(value: Any) -> Collection[int]:
    return _locate("", value, {}, midnight=True)[0].keys()


def what_is_stored(stored: Mapping[str, Collection[int]], index: str) -> str:
    if not stored:
        return f"{index} stores no fields. " + Message("To store some, add its records with `fields=`.")
    types = {name: [KIND_NAMES[kind] for kind in sorted(kinds) if kind > _NULL] for name, kinds in stored.items()}
    fields = (f"{name!r} ({' or '.join(types[name]) or 'null'})" for name in sorted(stored))
    return f"{index} stores {', '.join(fields)}."


def unknown_field(name: str, stored: Mapping[str, Collection[int]], index: str) -> InvalidValueError:
    return InvalidValueError(
        f"Cannot filter on {name!r}, which is not a stored field. " + what_is_stored(stored, index)
    )


def parse_where(where: Any) -> Where | None:
    """Validate and copy a caller's argument. Return None for an empty filter, which every record passes."""
    if where is None:
        return None
    if not isinstance(where, dict | Mapping):
        raise InvalidTypeError(f"where must be a dict, {_EXAMPLE}, not the {type(where).__name__} {brief(where)}.")
    conditions = []
    for name, wanted in where.items():
        if not isinstance(name, str):
            raise InvalidTypeError(f"The keys of where must be the names of fields, {_EXAMPLE}, not {brief(name)}.")
        if isinstance(wanted, str | int):  # the usual case, and a faster test than the next two
            conditions.append(_equal_to_any(name, (wanted,)))
        elif isinstance(wanted, Mapping):
            conditions.append(_between(name, wanted))
        else:
            conditions.append(_equal_to_any(name, _listed(wanted)))
    return Where(pack(tuple(where), [each.ranges for each in conditions]), conditions) if conditions else None


def _listed(wanted: Any) -> Iterable[Any]:
    several = isinstance(wanted, Collection) and not isinstance(wanted, str | bytes | bytearray | Mapping)
    return wanted if several and getattr(wanted, "shape", None) != () else (wanted,)


def any_of_each(names: Sequence[str], filters: Iterable[Sequence[Iterable[Any]]]) -> Filters:
    """Pack filters that each list the allowed values of every field. Here a date does not equal its midnight."""
    conditions = (
        _equal_to_any(name, values, lenient=False).ranges
        for each in filters
        for name, values in zip(names, each, strict=True)
    )
    return pack(tuple(names), conditions)


def of_kinds(name: str, kinds: Iterable[int]) -> Filters:
    """Make a filter that passes every value of the given kinds."""
    ranges: list[_Bounds] = [(kind, b"", None) if kind == _TEXT else (kind, _LEAST, _MOST) for kind in sorted(kinds)]
    return pack((name,), [ranges])


def _equal_to_any(name: str, values: Iterable[Any], lenient: bool = True) -> Condition:
    """Make a condition of equality. If `lenient`, a date equals its midnight, and both forms of a float32 match."""
    ranges: set[_Bounds] = set()
    compared: dict[tuple[int, ...], Any] = {}
    texts = []
    for value in values:
        neighbours, text = _locate(name, value, compared, midnight=lenient)
        if type(value) is int and not _LEAST <= value <= _MOST and value.bit_length() <= _LONGEST_INTEGER_BITS:
            value = str(value)  # an integer of over 64 bits is stored as text
            text = value.encode()
        if isinstance(value, str):
            texts.append(value)
            ranges.add((_TEXT, text, text + _NEXT))
        for kind, (below, above) in neighbours.items():
            if kind != _TEXT and _LEAST <= below == above <= _MOST:
                ranges.add((kind, below, above))
        if lenient and isinstance(value, float | np.floating):
            ranges.update((_FLOAT, *_floats_around(each)) for each in _forms_of_float32(value))
    return Condition(name, sorted(ranges), compared, texts)


def _between(name: str, bounds: Mapping[Any, Any]) -> Condition:
    if (unknown := [operator for operator in bounds if operator not in OPERATORS]) or not bounds:
        found = f"the operator {brief(unknown[0])}" if unknown else "no operator"
        raise InvalidValueError(
            f'The condition on {name!r} has {found}. Use ">=", ">", "<=", "<" or "!=". To test for equality, give the '
            "value itself, or a list of values."
        )
    keys: dict[int, tuple[int, int]] = dict.fromkeys(range(_NULL + 1, len(Kind)), (_LEAST, _MOST))
    compared: dict[tuple[int, ...], Any] = {}
    first, limits = b"", []
    unwanted = _equal_to_any(name, _listed(bounds["!="]) if "!=" in bounds else ())
    for kinds, value in unwanted.compared.items():  # as with a bound, only a value that it can be compared with passes
        keys, compared[kinds] = {kind: keys[kind] for kind in kinds if kind in keys}, value
    for operator, value in bounds.items():
        if operator == "!=":
            continue
        neighbours, text = _locate(name, value, compared, midnight=True)
        if _NULL in neighbours:
            raise InvalidValueError(
                f"The condition on {name!r} has {operator} {brief(value)}, but null cannot be a bound, as it is "
                "neither more nor less than any value. Leave that bound out."
            )
        if isinstance(value, np.float32) and (forms := _forms_of_float32(value)):  # both forms equal the bound
            neighbours[_FLOAT] = _floats_around(max(forms))[0], _floats_around(min(forms))[0]
        keys = {kind: _narrowed(keys[kind], operator, *neighbours[kind]) for kind in neighbours if kind in keys}
        if operator in (">=", ">"):
            first = max(first, text + _NEXT * (operator == ">"))
        else:
            limits.append(text + _NEXT * (operator == "<="))
    ranges: list[_Bounds] = sorted(
        (kind, *keys[kind]) for kind in keys.keys() - {_TEXT} if keys[kind][0] <= keys[kind][1]
    )
    if _TEXT in keys:
        ranges.append((_TEXT, first, min(limits, default=None)))
    return Condition(name, list(_without(ranges, unwanted.ranges)), compared, None)


def _without(ranges: list[_Bounds], holes: list[_Bounds]) -> Iterator[_Bounds]:
    """Yield what is left of some ranges without the values of `holes`. Both are sorted, and a hole has one value."""
    for kind, low, high in ranges:
        is_text = kind == _TEXT  # whose upper bound is exclusive, and may be None
        for _, first, last in (hole for hole in holes if hole[0] == kind):
            if low <= first and (high is None or (first < high if is_text else first <= high)):
                if low < first:
                    yield kind, low, first if is_text else first - 1
                low = last if is_text else last + 1
        if high is None or (low < high if is_text else low <= high):
            yield kind, low, high


def _forms_of_float32(value: float | np.floating) -> tuple[float, ...]:
    """Return the two float64 forms of a float32 fraction, such as 0.1 and 0.10000000149011612, or () for other values.

    An index stores the shorter form. Release 0.1.0 stored the longer one if the value came from a table in memory.
    """
    if not abs(float(value)) < _WHOLE_FLOAT32:
        return ()
    narrow = np.float32(value)
    forms = float(str(narrow)), float(narrow)
    return forms if float(value) in forms else ()


def _narrowed(keys: tuple[int, int], operator: str, below: int, above: int) -> tuple[int, int]:
    if operator in (">=", ">"):
        return max(keys[0], above if operator == ">=" else below + 1), keys[1]
    return keys[0], min(keys[1], below if operator == "<=" else above - 1)


def _locate(name: str, value: Any, compared: dict[Any, Any], midnight: bool) -> tuple[_Neighbours, bytes]:
    """Return a value's `_Neighbours`, its own kind first, and its bytes if it is a text. Record it in `compared`."""
    try:
        if type(value) is int:  # an integer that is too large to store can still be compared
            kind, number, text = _INTEGER, value, b""
        elif type(value) is NumberOrText:
            kind, number, text = _INTEGER, value.number, value.text.encode()
        else:
            kind, number, text = encode_value(value)
    except InvalidTypeError:
        raise InvalidTypeError(
            f"The condition on {name!r} holds the {type(value).__name__} {brief(value)}. A value must be a text, a "
            "number, a boolean, a date, a time or None."
        ) from None
    except LshIndexError as error:
        raise type(error)(f"The condition on {name!r} {error}") from None
    neighbours = {int(kind): (number, number)}
    if kind == _INTEGER:
        neighbours[_FLOAT] = _floats_around(number)
        if text:
            neighbours[_TEXT] = 0, 0
    elif kind == _FLOAT:
        real = FROM_NUMBER[_FLOAT](number)
        finite = min(max(real, 2.0 * _LEAST), 2.0 * _MOST)
        neighbours = {_FLOAT: _floats_around(real), _INTEGER: (math.floor(finite), math.ceil(finite))}
    elif kind == _DATE and midnight:
        neighbours |= dict.fromkeys(_DATED_TIMES, (number * DAY, number * DAY))
    elif kind in _DATED_TIMES and midnight:
        neighbours[_DATE] = number // DAY, -(-number // DAY)
    if kind != _NULL:
        compared[tuple(neighbours)] = value
    return neighbours, text


def _floats_around(number: float) -> tuple[int, int]:
    """Return the sort keys of the nearest floats at or below a number, and at or above it.

    Consecutive floats have consecutive sort keys, and both zeros have 0. Python compares ints with floats exactly.
    """
    try:
        nearest = float(number)
    except OverflowError:
        nearest = math.inf if number > 0 else -math.inf
    bits = int.from_bytes(struct.pack(">d", abs(nearest)))
    key = -bits if nearest < 0 else bits
    return key - (nearest > number), key + (nearest < number)


def pack(names: tuple[str, ...], conditions: Iterable[list[_Bounds]]) -> Filters:
    starts, texts = [0], bytearray(1)  # NumPy has no view of an empty buffer
    numbers: list[int] = []
    for ranges in conditions:
        starts.append(starts[-1] + len(ranges))
        for kind, low, high in ranges:
            if kind == _TEXT:
                numbers += kind, len(texts), len(texts) + len(low), UNBOUNDED if high is None else len(high)
                texts += low + (high or b"")
            else:
                numbers += kind, low, high, 0
    words = np.array([len(names), *map(hash_of_name, names), *starts, *numbers], np.int64)
    return Filters(names, (len(starts) - 1) // len(names), starts[-1], words, np.frombuffer(texts, np.uint8))
