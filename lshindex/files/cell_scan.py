"""A kernel that parses the numbers, and the ISO 8601 dates and times, in texts.

Each text gets a kind and a number, as in `Values`, and a *form*, which says whether the text can be rebuilt from them.
"""

import numpy as np

from lshindex.batches.values import DAY, Kind
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import int64
from lshindex.compiled.types import Array, Out

LOOSE = 0
"""Converting the text would lose something: 007, +7, or a time with nanoseconds."""
STORABLE = 1
"""Nothing of the value is lost, but it is usually written differently: 7.0, 1.50, or 2020-01-02 03:04."""
CANONICAL = 2
"""The value's one usual spelling: 7, 1.5, 2020-01-02, 2020-01-02T03:04:05."""
UNSURE = 3
"""A float with an exponent or many digits, which is left to a library. Its number is not set."""

_NULL, _INTEGER, _FLOAT, _DATE = map(int, (Kind.NULL, Kind.INTEGER, Kind.FLOAT, Kind.DATE))
_TIME, _INSTANT, _TIME_OF_DAY, _TEXT = map(int, (Kind.TIME, Kind.INSTANT, Kind.TIME_OF_DAY, Kind.TEXT))
_ZERO, _MINUS, _PLUS, _POINT, _COMMA, _COLON, _SPACE, _T, _Z, _SMALL_E, _CAPITAL_E = b"0-+.,: TZeE"
_LEAST_INTEGER = -(1 << 63)
_EXACT_DIGITS = 15
"""A float can tell apart all decimals of this many digits, and one division rounds them correctly."""
LEAST_PLAIN_FLOAT = 1e-4
"""Python writes a smaller float with an exponent."""
_SECOND, _MINUTE = 10**6, 60 * 10**6
"""In microseconds."""
_FRACTION_DIGITS = 6
_DATE_LENGTH = len("2020-01-02")
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE_1970, _DAYS_BEFORE_10000 = 719_162, 3_652_059
"""Counted from the year 1."""


@inlined
def _byte(text: np.ndarray, at: int) -> int:
    return int64(text[at]) if at < len(text) else 0


@inlined
def _after_digits(text: np.ndarray, at: int) -> int:
    while 0 <= _byte(text, at) - _ZERO <= 9:
        at += 1
    return at


@subkernel
def _two_digits(text: np.ndarray, at: int, most: int) -> int:
    """Parse two digits at an offset. Return -1 if they are not there, or exceed `most`."""
    tens, ones = _byte(text, at) - _ZERO, _byte(text, at + 1) - _ZERO
    return 10 * tens + ones if 0 <= tens <= 9 and 0 <= ones <= 9 and 10 * tens + ones <= most else -1


@subkernel
def _read_number(text: np.ndarray) -> tuple[int, int, float, int]:
    """Return the kind, the value as an integer and as a float, and the form. The kind says which value is valid."""
    negative = text[0] == _MINUS
    first = 1 if negative or text[0] == _PLUS else 0
    point = _after_digits(text, first)
    end = _after_digits(text, point + 1) if _byte(text, point) == _POINT else point
    digits = end - first - (end > point)
    if digits == 0:
        return _TEXT, 0, 0.0, LOOSE
    if end < len(text):
        exponent = end + 1 + (_byte(text, end + 1) == _MINUS or _byte(text, end + 1) == _PLUS)
        marked = text[end] == _SMALL_E or text[end] == _CAPITAL_E
        if marked and exponent < _after_digits(text, exponent) == len(text):
            return _FLOAT, 0, 0.0, UNSURE
        return _TEXT, 0, 0.0, LOOSE
    if end > point and digits > _EXACT_DIGITS:
        return _FLOAT, 0, 0.0, UNSURE
    below, scale = 0, 1.0  # accumulated as a negative number, so that -2^63 fits
    for at in range(first, end):
        if at != point:
            digit = _byte(text, at) - _ZERO
            if below < (_LEAST_INTEGER + digit + 9) // 10:
                return _TEXT, 0, 0.0, LOOSE
            below, scale = 10 * below - digit, scale * 10 if at > point else scale
    plain = text[0] != _PLUS and point > first and (text[first] != _ZERO or point == first + 1)
    if end == point:
        if below == _LEAST_INTEGER and not negative:
            return _TEXT, 0, 0.0, LOOSE
        plain = plain and (below != 0 or not negative)
        return _INTEGER, below if negative else -below, 0.0, CANONICAL if plain else LOOSE
    size = -below / scale
    form = LOOSE
    if plain and end > point + 1:
        form = CANONICAL if text[end - 1] > _ZERO and size >= LEAST_PLAIN_FLOAT else STORABLE
    return _FLOAT, 0, -size if negative else size, form


@subkernel
def _read_clock(text: np.ndarray, at: int) -> tuple[int, int, int]:
    """Parse HH:MM, HH:MM:SS or HH:MM:SS.f. Return its end offset, or -1 if invalid, its microseconds and its form."""
    hours, minutes = _two_digits(text, at, 23), _two_digits(text, at + 3, 59)
    if hours < 0 or minutes < 0 or _byte(text, at + 2) != _COLON:
        return -1, 0, LOOSE
    time, at = (60 * hours + minutes) * _MINUTE, at + 5
    if _byte(text, at) != _COLON:
        return at, time, STORABLE
    seconds = _two_digits(text, at + 1, 59)
    if seconds < 0:
        return -1, 0, LOOSE
    time, at = time + seconds * _SECOND, at + 3
    if _byte(text, at) != _POINT and _byte(text, at) != _COMMA:
        return at, time, CANONICAL
    end, worth, form = _after_digits(text, at + 1), _SECOND, STORABLE
    for offset in range(at + 1, end):
        worth //= 10
        time += (_byte(text, offset) - _ZERO) * worth
        form = LOOSE if worth == 0 and text[offset] != _ZERO else form
    if text[at] == _POINT and end == at + 1 + _FRACTION_DIGITS and time % _SECOND:
        form = CANONICAL
    return end if end > at + 1 else -1, time, form


@subkernel
def _read_zone(text: np.ndarray, at: int) -> tuple[bool, int]:
    """Tell whether the rest is Z, +HH, +HHMM or +HH:MM, and return its microseconds ahead of UTC."""
    at += text[at] == _SPACE
    left = len(text) - at
    if left == 1:
        return text[at] == _Z, 0
    hours = _two_digits(text, at + 1, 23)
    minutes = 0 if left == 3 else _two_digits(text, len(text) - 2, 59)
    fits = left in (3, 5) or (left == 6 and text[at + 3] == _COLON)
    valid = fits and hours >= 0 and minutes >= 0 and (text[at] == _PLUS or text[at] == _MINUS)
    return valid, (60 * hours + minutes) * (-_MINUTE if text[at] == _MINUS else _MINUTE)


@subkernel
def _read_date(text: np.ndarray) -> tuple[int, int, int]:
    """Read YYYY-MM-DD, and any time and zone after it."""
    century, year = _two_digits(text, 0, 99), _two_digits(text, 2, 99)
    month, day = _two_digits(text, 5, 12), _two_digits(text, 8, 31)
    if century < 0 or year < 0 or century + year == 0 or month < 1 or day < 1 or text[7] != _MINUS:
        return _TEXT, 0, LOOSE
    is_leap = (year if year else century) % 4 == 0
    if day > _DAYS_BEFORE_MONTH[month] - _DAYS_BEFORE_MONTH[month - 1] + (is_leap and month == 2):
        return _TEXT, 0, LOOSE
    past = 100 * century + year - 1
    days = 365 * past + past // 4 - past // 100 + past // 400 - _DAYS_BEFORE_1970
    days += _DAYS_BEFORE_MONTH[month - 1] + (is_leap and month > 2) + day - 1
    if len(text) == _DATE_LENGTH:
        return _DATE, days, CANONICAL
    end, time, form = _read_clock(text, _DATE_LENGTH + 1)
    if end < 0 or (text[_DATE_LENGTH] != _T and text[_DATE_LENGTH] != _SPACE):
        return _TEXT, 0, LOOSE
    usual = text[_DATE_LENGTH] == _T
    if end == len(text):
        # The usual spelling of midnight is its date alone.
        return _TIME, days * DAY + time, form if usual and time else min(form, STORABLE)
    valid, ahead = _read_zone(text, end)
    time += days * DAY - ahead
    if not valid or not 0 <= time // DAY + _DAYS_BEFORE_1970 < _DAYS_BEFORE_10000:
        return _TEXT, 0, LOOSE
    usual = usual and ahead == 0 and text[end] == _PLUS and len(text) - end == 6
    return _INSTANT, time, form if usual else min(form, STORABLE)


@kernel
def scan_cells(
    data: Array[np.uint8],
    starts: Array[np.int64],
    kinds: Out[Array[np.uint8]],
    numbers: Out[Array[np.int64]],
    floats: Out[Array[np.float64]],
    forms: Out[Array[np.uint8]],
) -> None:
    """Set the kind, the number and the form of each text. `floats` is a view of `numbers`.

    Spaces around a value are skipped, but make it `LOOSE`. Any other text keeps its kind and its number.
    """
    for row in range(len(kinds)):
        if kinds[row] != _TEXT:
            continue
        start, end = starts[row], starts[row + 1]
        while start < end and data[start] == _SPACE:
            start += 1
        while start < end and data[end - 1] == _SPACE:
            end -= 1
        text, real = data[start:end], 0.0
        if start == end:
            kind, number, form = _NULL, 0, CANONICAL
        elif len(text) >= _DATE_LENGTH and text[4] == _MINUS and _after_digits(text, 0) == 4:
            kind, number, form = _read_date(text)
        elif _byte(text, 2) == _COLON:
            stop, number, form = _read_clock(text, 0)
            kind = _TIME_OF_DAY if stop == len(text) else _TEXT
        else:
            kind, number, real, form = _read_number(text)
        spaced = end - start < starts[row + 1] - starts[row]
        kinds[row], forms[row] = kind, LOOSE if kind == _TEXT or (spaced and form != UNSURE) else form
        if kind == _FLOAT:
            floats[row] = real
        elif kind != _TEXT:
            numbers[row] = number
