"""The numbers and dates that texts stand for, and how the values of a field compare.

There are three sections:

- Cells: plain numbers and ISO dates in formats without types, such as CSV.
- Readings: the looser spellings of people and spreadsheets, for filters. Each value that a text may stand for is a
  *reading* of it. An ambiguous text has two: 11/02/2024 is in February or November, and 1,234 may be under two.
- Comparing: which values are equal, for `same`, and which is the greatest, for `keep`.
"""

import contextlib
import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lshindex import lazy
from lshindex.batches.values import (
    DAY,
    FROM_NUMBER,
    Kind,
    Values,
    from_numbers,
    from_python,
    from_spans,
    take_values,
    to_python,
    with_hashes,
)
from lshindex.errors import InvalidValueError, brief
from lshindex.files.cell_scan import CANONICAL, LOOSE, STORABLE, UNSURE, scan_cells
from lshindex.hashing.functions import hash_integers
from lshindex.messages import Message

# Cells

FAMILIES = {
    "a number": (Kind.INTEGER, Kind.FLOAT),
    "a date": (Kind.DATE, Kind.TIME, Kind.INSTANT),
    "a time of day": (Kind.TIME_OF_DAY,),
    "true or false": (Kind.BOOLEAN,),
}
"""The groups of kinds that can be compared with each other, by their names in messages."""
_PRINTED_ALIKE = (1e-4, 1e9)
"""Between these magnitudes, neither Python nor Arrow writes a float with an exponent."""


def read_cells(values: Values, *, forms_matter: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parse each text that is a number, an ISO date or time, or blank. Return the kinds, the numbers and the forms.

    Kinds and numbers are as in `Values`, and `cell_scan` defines the forms. An integer past 64 bits stays a text.
    Unless `forms_matter`, a long float keeps the form `UNSURE`.
    """
    kinds, numbers, forms = values.kinds.copy(), values.numbers.copy(), np.full(len(values.kinds), CANONICAL, np.uint8)
    if (kinds == Kind.TEXT).any():
        starts, data = (np.require(each, requirements=["C", "A", "W"]) for each in (values.starts, values.data))
        scan_cells(data, starts, kinds, numbers, numbers.view(np.float64), forms)
    if len(rows := np.flatnonzero(forms == UNSURE)):
        numbers[rows], forms[rows] = _long_floats(take_values(values, rows), forms_matter)
    return kinds, numbers, forms


def _long_floats(texts: Values, forms_matter: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the bits and the forms of the floats that the kernel could not parse exactly."""
    import pyarrow as pa
    import pyarrow.compute as pc

    column = pa.LargeStringArray.from_buffers(len(texts.kinds), pa.py_buffer(texts.starts), pa.py_buffer(texts.data))
    parsed = pc.ascii_trim(column, " +").cast(pa.float64())
    floats, forms = parsed.to_numpy(), np.full(len(column), UNSURE, np.uint8)
    if forms_matter:
        # Arrow prints several times as fast as Python, and in this range it prints a fraction in the same way.
        usual = (
            (np.abs(floats) >= _PRINTED_ALIKE[0]) & (np.abs(floats) < _PRINTED_ALIKE[1]) & (floats != np.floor(floats))
        )
        forms[:] = np.where(pc.equal(parsed.cast(column.type), column).to_numpy(zero_copy_only=False), CANONICAL, LOOSE)
        rows = np.flatnonzero(~usual)
        forms[rows] = list(map(_float_form, to_python(take_values(texts, rows)), floats[rows].tolist()))
    return floats.view(np.int64), forms


def _float_form(text: str, value: float) -> int:
    if repr(value) != text:
        return LOOSE
    return STORABLE if value.is_integer() and abs(value) < 2.0**63 else CANONICAL


def interpreted(values: Values) -> Values:
    """Convert each text that is a number or an ISO date or time to that value, and each blank one to null."""
    kinds, numbers, _ = read_cells(values, forms_matter=False)
    if not (kinds == Kind.TEXT).any():
        return from_numbers(kinds, numbers)
    return from_spans(kinds, numbers, values.data, values.starts[:-1], values.starts[1:])


def with_nulls(cells: Values) -> Values:
    """Replace each empty text by null."""
    empty = (cells.kinds == Kind.TEXT) & (np.diff(cells.starts) == 0)
    return cells._replace(
        kinds=np.where(empty, np.uint8(Kind.NULL), cells.kinds), numbers=np.where(empty, 0, cells.numbers)
    )


# Readings

_LONGEST_SPELLING = 100
"""In characters. "Wednesday, September 25th, 2024 at 10:30:00.123456789 PM +05:30" has 63."""
_INTEGER_LIMIT = 1 << 63

_WHOLE = r"(?:0|[1-9]\d*)"
_EXPONENT = r"(?:e[+-]?\d{1,3})?"
_NUMBER_STYLES = [
    (lazy.pattern(rf"[+-]?(?:{pattern})", re.ASCII | re.IGNORECASE), str.maketrans(decimal_mark, ".", grouping))
    for pattern, decimal_mark, grouping in (
        (rf"0|[1-9]\d*{_EXPONENT}|(?:{_WHOLE}\.\d*|\.\d+){_EXPONENT}", ".", ""),  # 8.99E+01
        (rf"{_WHOLE},\d+{_EXPONENT}", ",", ""),  # 89,90
        (r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?", ".", ","),  # 1,234.50
        (r"[1-9]\d{0,2}(?:['’\xa0\u202f]\d{3})+(?:\.\d+)?", ".", "'’\xa0\u202f"),  # 1'234.50
        # Without a fraction, these groups could as well be an IP address or a telephone number.
        (r"[1-9]\d{0,2}(?:[. \xa0\u202f]\d{3})+,\d+", ",", ". \xa0\u202f"),  # 1.234,50
    )
]
"""Each way to write a number, with the table that turns it into Python's way."""

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, None)}
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?:[ \u202f]?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?P<zone>z|(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>[0-5]\d)?|utc|gmt)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY_OF_MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_TIME_OF_DAY = lazy.pattern(_CLOCK, re.ASCII)
_DATE_STYLES = [
    lazy.pattern(rf"{_WEEKDAY}{date}(?:(?:t|,? +| at ){_CLOCK}(?:{_ZONE})?)?", re.ASCII)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<day>\d\d?)(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<year>\d{4})",
        r"(?P<month>\d\d?)(?P<mark>[-/.])(?P<day>\d\d?)(?P=mark)(?P<year>\d{4})",
        rf"{_DAY_OF_MONTH}[ -](?P<month>[a-z]+)\.?[ ,-] ?(?P<year>\d{{4}})",
        rf"(?P<month>[a-z]+)\.? {_DAY_OF_MONTH},? (?P<year>\d{{4}})",
    )
]
"""A year needs all four digits: 10/11/12 has six readings."""


def is_code(text: str) -> bool:
    """Tell whether a text is digits with a leading zero, such as a postcode. That is a code, and not a number."""
    return re.fullmatch(r" *0[0-9]+ *", text) is not None


def readings(text: str) -> list[Any]:
    """Return the different values that a text may stand for: none, one or two."""
    if len(text) > _LONGEST_SPELLING:
        return []
    text = text.strip().lower()
    if text in ("true", "false"):
        return [text == "true"]
    found: list[Any] = []
    for pattern, to_plain in _NUMBER_STYLES:
        if pattern.fullmatch(text):
            plain = text.translate(to_plain)
            number = int(plain) if plain.lstrip("+-").isdigit() else float(plain)
            found += [number] if math.isfinite(number) else []
    for pattern in () if found else (*_DATE_STYLES, _TIME_OF_DAY):
        if match := pattern.fullmatch(text):
            with contextlib.suppress(ValueError, OverflowError):  # such as 25 for a month
                found.append(_date_or_time(match.groupdict()))
    return list(dict.fromkeys(found))


def _date_or_time(parts: dict[str, Any]) -> dt.date | dt.time:
    if "year" not in parts:
        return _time_of_day(parts)
    day = dt.date(int(parts["year"]), _MONTHS.get(parts["month"]) or int(parts["month"]), int(parts["day"]))
    if parts["hour"] is None:
        return day
    if parts["zone"] is None:
        return dt.datetime.combine(day, _time_of_day(parts))
    offset = dt.timedelta(hours=int(parts["zone_hours"] or 0), minutes=int(parts["zone_minutes"] or 0))
    zone = dt.timezone(-offset if parts["sign"] == "-" else offset)
    return dt.datetime.combine(day, _time_of_day(parts), zone).astimezone(dt.UTC)


def _time_of_day(parts: dict[str, Any]) -> dt.time:
    hour = int(parts["hour"])
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(f"{hour} is not an hour on a 12-hour clock.")
        hour = hour % 12 + 12 * (parts["half"] == "p")
    microseconds = int((parts["fraction"] or "").ljust(6, "0")[:6])
    return dt.time(hour, int(parts["minute"]), int(parts["second"] or 0), microseconds)


class Readings(NamedTuple):
    """The kinds and numbers, as in `Values`, of two readings of each of some texts. Each array has two rows.

    The two are equal unless the text is ambiguous. A text with no reading has the kind TEXT, and a blank one NULL.
    """

    kinds: np.ndarray
    numbers: np.ndarray


def read_texts(texts: Values) -> Readings:
    """Find the readings of many texts. A kernel parses plain numbers and ISO dates, and `readings` does the rest."""
    kinds, numbers, forms = texts.kinds.copy(), texts.numbers.copy(), np.empty(len(texts.kinds), np.uint8)
    scan_cells(texts.data, texts.starts, kinds, numbers, numbers.view(np.float64), forms)
    rest = np.flatnonzero((forms != CANONICAL) & (forms != STORABLE))
    kinds[rest], numbers[rest] = Kind.TEXT, texts.numbers[rest]
    found = Readings(np.stack([kinds, kinds]), np.stack([numbers, numbers]))

    rest = rest[np.diff(texts.starts)[rest] <= 4 * _LONGEST_SPELLING]  # a character has up to four bytes
    spelled = dict(zip(rest.tolist(), map(readings, to_python(take_values(texts, rest))), strict=True))
    pairs = {row: _storable(values) for row, values in spelled.items() if values}
    for side, values in enumerate(zip(*pairs.values(), strict=True)):
        encoded = from_python(values, "reading")
        found.kinds[side, list(pairs)], found.numbers[side, list(pairs)] = encoded.kinds, encoded.numbers
    return found


def _storable(values: list[Any]) -> tuple[Any, Any]:
    """Return two readings that fit in 64 bits. A larger integer is ambiguous between the floats on either side."""
    first, last = values[0], values[-1]
    if type(first) is not int or -_INTEGER_LIMIT <= first < _INTEGER_LIMIT:
        return first, last
    nearest = float(first)
    return nearest, nearest if nearest == first else math.nextafter(nearest, math.inf if nearest < first else -math.inf)


class DistinctTexts(NamedTuple):
    """The different texts in a column."""

    texts: Values
    rows: np.ndarray
    """The rows of the column that hold a text."""
    of_row: np.ndarray
    """For each of those rows, the position of its text in `texts`."""


def distinct_texts(column: Values) -> DistinctTexts:
    rows = np.flatnonzero(column.kinds == Kind.TEXT)
    hashes, of_row = np.unique(column.numbers[rows], return_inverse=True)
    examples = np.empty(len(hashes), np.int64)
    examples[of_row] = rows
    return DistinctTexts(take_values(column, examples), rows, of_row)


def folded(text: str) -> str:
    """Remove the differences that a person may not see: case, surrounding spaces, and how accents are encoded."""
    return unicodedata.normalize("NFKC", text.casefold()).strip()


def folded_hashes(texts: Values) -> np.ndarray:
    """Hash the folded form of each text, so that lookalikes get equal numbers."""
    lowered = np.frombuffer(texts.data.tobytes().lower(), np.uint8)
    hashes = with_hashes(texts.kinds, texts.numbers, texts.starts, lowered).numbers
    # Lower-casing is all the folding that ASCII text without surrounding spaces needs. Python folds the rest.
    filled = np.flatnonzero(np.diff(texts.starts))
    firsts, lasts = texts.starts[filled], texts.starts[filled + 1] - 1
    spaced = (texts.data[firsts] <= ord(" ")) | (texts.data[lasts] <= ord(" "))
    others = filled[spaced | (np.maximum.reduceat(texts.data, firsts) > 127)]
    hashes[others] = from_python(list(map(folded, to_python(take_values(texts, others)))), "folded").numbers
    return hashes


# Comparing

UNKNOWN = 0
"""The group id of a value that is absent, null or empty. Such a value equals no other."""

_EXACT_FLOATS, _PAST_INTEGERS = 2.0**53, 2.0**63
_LONG_INTEGER = lazy.pattern(r" *[+-]?[0-9]{1,4000} *")
_FAMILY_OF = np.array([next((n for n, kinds in enumerate(FAMILIES.values()) if kind in kinds), -1) for kind in Kind])
"""For each kind, the index of its family in `FAMILIES`, or -1."""


def comparable(values: Values) -> np.ndarray:
    """Hash each value to a 64-bit group id, which equal values share. An unknown value gets `UNKNOWN`.

    A value equals its usual spelling, since one input may have types and another may not. So 101, 101.0 and "101" are
    equal, but "0101" differs. Midnight without a time zone equals its date.
    """
    kinds, numbers = _canonical(values)
    group_ids, salts = np.empty(len(kinds), np.uint64), np.empty(len(Kind), np.uint64)
    hash_integers(np.arange(len(Kind)), salts)
    hash_integers(numbers ^ salts.view(np.int64)[kinds], group_ids)
    return np.where(kinds <= Kind.NULL, np.uint64(UNKNOWN), np.maximum(group_ids, np.uint64(1)))


def _canonical(values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return a kind and a number for each value, such that equal values get the same pair."""
    kinds, numbers, forms = read_cells(values)
    as_written = forms != CANONICAL
    kinds[as_written], numbers[as_written] = Kind.TEXT, values.numbers[as_written]
    rows = np.flatnonzero(kinds == Kind.FLOAT)
    floats = numbers.view(np.float64)[rows]
    whole = (floats == np.floor(floats)) & (floats >= -_PAST_INTEGERS) & (floats < _PAST_INTEGERS)
    kinds[rows[whole]], numbers[rows[whole]] = Kind.INTEGER, floats[whole].astype(np.int64)
    rows = np.flatnonzero(kinds == Kind.TIME)
    rows = rows[numbers[rows] % DAY == 0]
    kinds[rows], numbers[rows] = Kind.DATE, numbers[rows] // DAY
    return kinds, numbers


def alternatives_of_each(values: Values) -> list[list[Any]]:
    """For each value, list the values of any type that `comparable` treats as equal. An unknown value has none."""
    kinds, numbers = _canonical(values)
    return list(map(_spellings, to_python(values), kinds.tolist(), numbers.tolist()))


def _spellings(value: Any, kind: int, number: int) -> list[Any]:
    if kind in (Kind.ABSENT, Kind.NULL, Kind.TEXT):
        return [value] if kind == Kind.TEXT else []
    usual = FROM_NUMBER[kind](number)
    if kind == Kind.INTEGER:
        return [usual, float(usual), str(usual)] if float(usual) == usual else [usual, str(usual)]
    if kind == Kind.FLOAT:
        return [usual, repr(usual)] if np.isfinite(usual) else [usual]
    if kind == Kind.DATE:
        return [usual, dt.datetime.combine(usual, dt.time()), usual.isoformat()]
    return [usual] if kind == Kind.BOOLEAN else [usual, usual.isoformat()]


def ordering_numbers(values: Values, name: str, locate: Callable[[int], str] = "item {}".format) -> np.ndarray:
    """Map a whole column to floats that sort as its values do, with NaN for an absent, null or blank value.

    A date counts as its midnight, and a time without a zone as UTC. If floats would round the values, the results are
    sorted positions. So do not join the results for two parts of a column: join their `interpreted` values first.
    """
    kinds, numbers, _ = read_cells(values, forms_matter=False)
    long_integers = _long_integers(values, np.flatnonzero(kinds == Kind.TEXT), name, locate)
    kinds[list(long_integers)] = Kind.INTEGER
    _require_one_family(values, kinds, name, locate)
    present, is_float = kinds > Kind.NULL, kinds == Kind.FLOAT
    numbers[kinds == Kind.DATE] *= DAY
    floats = np.where(present, np.where(is_float, numbers.view(np.float64), numbers), np.nan)
    if long_integers or (np.abs(floats[present & ~is_float]) >= _EXACT_FLOATS).any():
        exact = numbers
        if long_integers or is_float.any():  # only Python's numbers compare these exactly
            exact = numbers.astype(object)
            exact[is_float], exact[list(long_integers)] = floats[is_float], list(long_integers.values())
        floats[present] = np.unique(exact[present], return_inverse=True)[1]
    return floats


def _long_integers(values: Values, rows: np.ndarray, name: str, locate: Callable[[int], str]) -> dict[int, int]:
    """Parse the texts that are neither 64-bit numbers nor dates. Raise an error if one is not a longer integer."""
    found = {}
    for row in map(int, rows):
        text = values.data[values.starts[row] : values.starts[row + 1]].tobytes().decode("utf-8", "surrogatepass")
        if not _LONG_INTEGER.fullmatch(text):
            raise InvalidValueError(
                Message(
                    '{} has {} in "{}", which `keep=` cannot put in order. Write numbers as 1234.5, with no '
                    "commas, and dates as 2020-04-03 or 2020-04-03 14:30:00, with the year first. Leave an "
                    "unknown value empty.",
                    locate(row),
                    brief(text),
                    name,
                )
            )
        found[row] = int(text)
    return found


def _require_one_family(values: Values, kinds: np.ndarray, name: str, locate: Callable[[int], str]) -> None:
    families = _FAMILY_OF[kinds]
    counts = np.bincount(families + 1, minlength=len(FAMILIES) + 1)[1:]
    if np.count_nonzero(counts) > 1:
        rows = [
            int(np.argmax((families >= 0) & (families != counts.argmax()))),
            int(np.argmax(families == counts.argmax())),
        ]
        odd, usual = (
            f"{brief(value) if isinstance(value, str) else value}, which is {list(FAMILIES)[families[row]]}"
            for row, value in zip(rows, to_python(take_values(values, np.array(rows))), strict=True)
        )
        raise InvalidValueError(
            Message(
                '{} has {}, in "{}", but {} has {}. `keep=` cannot put those in order. Write them all in one way, '
                "and leave an unknown value empty.",
                locate(rows[0]),
                odd,
                name,
                locate(rows[1]),
                usual,
            )
        )
