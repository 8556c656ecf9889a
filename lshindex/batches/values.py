"""The values of a record's fields, such as its title or its year, held as columns that a kernel can read."""

import datetime as dt
import decimal
import enum
import itertools
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lshindex import lazy
from lshindex.batches import ragged
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, brief
from lshindex.hashing.elements import SLACK, hash_packed, pack_bytes, pack_texts
from lshindex.messages import Message

if TYPE_CHECKING:
    import pyarrow as pa
else:
    pa = lazy.module("pyarrow")


class Kind(enum.IntEnum):
    """The type of a value, and so the meaning of its number. An index stores these codes, so they never change."""

    ABSENT = 0
    """The record lacks the field. The number is 0."""
    NULL = 1
    """The number is 0."""
    BOOLEAN = 2
    INTEGER = 3
    FLOAT = 4
    """The number holds its bits. It is never NaN."""
    DATE = 5
    """Days since 1970 began."""
    TIME = 6
    """A date and time without a zone: microseconds since 1970 began."""
    INSTANT = 7
    """A date and time with a zone: microseconds since 1970 began in UTC."""
    TIME_OF_DAY = 8
    """Microseconds since midnight."""
    TEXT = 9
    """The number is the hash of its UTF-8."""


KIND_NAMES = ("absent", "null", "boolean", "integer", "float", "date", "datetime", "zoned datetime", "time", "text")
"""Each kind as a user sees it, in the order of their codes."""


class Values(NamedTuple):
    """One field's value for each of some rows."""

    kinds: np.ndarray
    """uint8: each row's `Kind`."""
    numbers: np.ndarray
    """int64."""
    starts: np.ndarray
    """int64: where each row's text starts in `data`, and where the last one ends. Other kinds take no bytes."""
    data: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


FieldValues = Mapping[str, Values]
"""Some fields of the same rows, by name."""

NO_FIELDS: FieldValues = {}
ABSENT: Any = object()
"""A placeholder, in a list of Python values, for a field that the record lacks."""

_EPOCH, _MICROSECOND = dt.datetime(1970, 1, 1), dt.timedelta(microseconds=1)
_UTC_EPOCH, _EPOCH_DAY = _EPOCH.replace(tzinfo=dt.UTC), _EPOCH.toordinal()
DAY = 86_400_000_000
"""In microseconds."""
_FIRST_DAY, _LAST_DAY = dt.date.min.toordinal() - _EPOCH_DAY, dt.date.max.toordinal() - _EPOCH_DAY
_TIMES = (_FIRST_DAY * DAY, (_LAST_DAY + 1) * DAY - 1)
_INTEGERS = (-(1 << 63), (1 << 63) - 1)
_RANGES = {
    Kind.ABSENT: (0, 0),
    Kind.NULL: (0, 0),
    Kind.BOOLEAN: (0, 1),
    Kind.DATE: (_FIRST_DAY, _LAST_DAY),
    Kind.TIME: _TIMES,
    Kind.INSTANT: _TIMES,
    Kind.TIME_OF_DAY: (0, DAY - 1),
}
_LEAST, _MOST = np.array([_RANGES.get(kind, _INTEGERS) for kind in Kind]).T
_FLOAT, _INTEGER = struct.Struct("=d"), struct.Struct("=q")
_SLACK = np.frombuffer(SLACK, np.uint8)
_NO_DATA = np.zeros(0, np.uint8)
_NULL = (Kind.NULL, 0, b"")


def absent_values(rows: int) -> Values:
    return from_numbers(np.zeros(rows, np.uint8), np.zeros(rows, np.int64))


def from_numbers(kinds: np.ndarray, numbers: np.ndarray) -> Values:
    """Make `Values` that contain no text."""
    return Values(kinds, numbers, np.zeros(len(kinds) + 1, np.int64), _NO_DATA)


def from_spans(
    kinds: np.ndarray, numbers: np.ndarray, buffer: np.ndarray, begins: np.ndarray, ends: np.ndarray
) -> Values:
    """Make `Values` whose texts are `buffer[begins[row] : ends[row]]`. The texts are copied and hashed.

    The spans of other kinds, and the numbers of texts, are ignored.
    """
    is_text = kinds == Kind.TEXT
    return with_hashes(kinds, numbers, *ragged.pack(buffer, np.where(is_text, begins, 0), np.where(is_text, ends, 0)))


def with_hashes(kinds: np.ndarray, numbers: np.ndarray, starts: np.ndarray, data: np.ndarray) -> Values:
    """Make `Values` from texts that already lie end to end, by hashing each text into its number."""
    hashes = hash_packed(np.concatenate([data, _SLACK]), starts).view(np.int64)
    return Values(kinds, np.where(kinds == Kind.TEXT, hashes, numbers), starts, data)


def encode_value(value: Any) -> tuple[Kind, int, bytes]:
    """Return a value's kind, its number, and its bytes if it is a text, whose number is left at 0.

    The message of an error completes a sentence that starts with the field's name.
    """
    if isinstance(value, str):
        return Kind.TEXT, 0, value.encode("utf-8", "surrogatepass")
    if isinstance(value, bool | np.bool_):
        return Kind.BOOLEAN, int(value), b""
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        if not _INTEGERS[0] <= int(value) <= _INTEGERS[1]:
            raise InvalidValueError(f"holds {brief(int(value))}, which does not fit in 64 bits. Convert it to text.")
        return Kind.INTEGER, int(value), b""
    if isinstance(value, float | np.floating):
        if isinstance(value, np.float32 | np.float16):
            value = _as_written(value)
        return (Kind.FLOAT, _INTEGER.unpack(_FLOAT.pack(value))[0], b"") if value == value else _NULL
    if value is ABSENT:
        return Kind.ABSENT, 0, b""
    if value is None or ((pandas := sys.modules.get("pandas")) and (value is pandas.NA or value is pandas.NaT)):
        return _NULL
    if isinstance(value, decimal.Decimal):
        whole = value.is_finite() and int(value.as_tuple().exponent) >= 0
        return _NULL if value.is_nan() else encode_value(int(value) if whole else float(value))
    if isinstance(value, dt.date | dt.time | np.datetime64):
        return _encode_time(value)
    raise InvalidTypeError(
        f"holds the {type(value).__name__} {brief(value)}. A value must be a text, a number, a boolean, a date, a time "
        "or null. Convert it to one of those, such as its JSON text, or name one part of it."
    )


def _as_written(number: np.float32 | np.float16) -> float:
    """Return the 64-bit float of the shortest decimal that gives a narrower one, so that 0.1 stays 0.1.

    A whole float16 keeps its value, since its shortest decimal may be another whole number: 65500 for 65504.
    """
    is_whole_half = isinstance(number, np.float16) and float(number).is_integer()
    return float(number) if is_whole_half else float(np.format_float_scientific(number))


def as_written(array: Any) -> Any:
    """Apply `_as_written` to an Arrow array of float32 or float16. Return any other array unchanged."""
    if array.type == pa.float32():
        return array.cast(pa.string()).cast(pa.float64())
    if array.type != pa.float16():
        return array
    # Arrow formats a float16 with all its digits. There are few distinct ones, so each can be converted in Python.
    bits, positions = np.unique(array.to_numpy(zero_copy_only=False).view(np.uint16), return_inverse=True)
    floats = np.array(list(map(_as_written, bits.view(np.float16))))[positions]
    return pa.array(floats, mask=array.is_null().to_numpy(zero_copy_only=False))


def _encode_time(value: dt.date | dt.time | np.datetime64) -> tuple[Kind, int, bytes]:
    if isinstance(value, np.datetime64):
        if np.isnat(value):
            return _NULL
        kind = Kind.DATE if np.datetime_data(value.dtype)[0] in "YMWD" else Kind.TIME
        number = int(value.astype("M8[D]" if kind == Kind.DATE else "M8[us]").astype(np.int64))
    elif isinstance(value, dt.datetime):
        kind, epoch = (Kind.TIME, _EPOCH) if value.utcoffset() is None else (Kind.INSTANT, _UTC_EPOCH)
        number = dt.datetime.__sub__(value, epoch) // _MICROSECOND  # pandas' own subtraction spans only 292 years
    elif isinstance(value, dt.date):
        kind, number = Kind.DATE, value.toordinal() - _EPOCH_DAY
    elif value.tzinfo is None:
        kind, number = Kind.TIME_OF_DAY, (dt.datetime.combine(_EPOCH, value) - _EPOCH) // _MICROSECOND
    else:
        raise InvalidValueError(f"holds {value}, a time with a zone but no date. Add the date, or drop the zone.")
    if not _LEAST[kind] <= number <= _MOST[kind]:
        raise InvalidValueError(f"holds {value}, which is outside the years 1 to 9999. Convert it to text.")
    return kind, number, b""


def _row(row: int) -> str:
    return f"row {row}"


def from_python(values: Sequence[Any], name: str, locate: Callable[[int], str] = _row) -> Values:
    """Encode a list, in which `ABSENT` marks a record that lacks the field. `locate` names a row for a message."""
    types = set(map(type, values))
    if types == {str}:
        data, starts = pack_texts(values)
        hashes = hash_packed(data, starts).view(np.int64)
        return Values(np.full(len(values), Kind.TEXT, np.uint8), hashes, starts, data[: starts[-1]])
    if types == {int} and min(values) >= _INTEGERS[0] and max(values) <= _INTEGERS[1]:
        return from_numbers(np.full(len(values), Kind.INTEGER, np.uint8), np.array(values, np.int64))
    if types <= {float}:
        return _from_floats(np.array(values, np.float64))
    encoded: list[tuple[Kind, int, bytes]] = []
    try:
        for value in values:
            encoded.append(encode_value(value))
    except LshIndexError as error:
        raise type(error)(Message("{}: the field {!r} {}", locate(len(encoded)), name, error)) from None
    kinds, numbers, texts = zip(*encoded, strict=True)
    data, starts = pack_bytes(texts)
    return with_hashes(np.array(kinds, np.uint8), np.array(numbers, np.int64), starts, data[: starts[-1]])


def _from_floats(floats: np.ndarray) -> Values:
    return _or_null(Kind.FLOAT, floats.view(np.int64), ~np.isnan(floats))


def _or_null(kind: Kind, numbers: np.ndarray, valid: np.ndarray) -> Values:
    return from_numbers(np.where(valid, np.uint8(kind), np.uint8(Kind.NULL)), np.where(valid, numbers, 0))


def from_arrow(array: Any, name: str, locate: Callable[[int], str] = _row) -> Values:
    """Encode an Arrow array, which may be chunked. Times are rounded down to the microsecond."""
    if isinstance(array, pa.ChunkedArray):
        ends = [0, *itertools.accumulate(map(len, array.chunks))]
        chunks = zip(array.chunks, ends, strict=False)
        return join_values([from_arrow(chunk, name, shifted(locate, first)) for chunk, first in chunks])
    if not len(array):
        return absent_values(0)
    types, of = pa.types, array.type
    if types.is_dictionary(of):
        words = array.dictionary
        words = words.cast(pa.large_string()) if types.is_string_view(words.type) else words
        return from_arrow(words.take(array.indices), name, locate)
    valid = array.is_valid().to_numpy(zero_copy_only=False)
    if types.is_string(of) or types.is_large_string(of) or types.is_string_view(of):
        texts = array.cast(pa.large_string())
        _, offsets, data = texts.buffers()
        starts = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
        blank = _or_null(Kind.TEXT, np.zeros(len(texts), np.int64), valid)
        return from_spans(blank.kinds, blank.numbers, np.frombuffer(data or b"", np.uint8), starts[:-1], starts[1:])
    if types.is_floating(of):
        return _from_floats(as_written(array).to_numpy(zero_copy_only=False).astype(np.float64))
    if types.is_boolean(of) or (types.is_integer(of) and not types.is_uint64(of)):
        numbers = array.cast(pa.int64()).fill_null(0).to_numpy()
        return _or_null(Kind.BOOLEAN if types.is_boolean(of) else Kind.INTEGER, numbers, valid)
    if types.is_timestamp(of) or types.is_date(of) or types.is_time(of):
        values = _from_arrow_times(array, valid)
        for row in np.flatnonzero(impossible(values))[:1].tolist():
            raise InvalidValueError(
                locate(row) + f": the field {name!r} holds a time outside the years 1 to 9999. Convert it to text."
            )
        return values
    return from_python(array.to_pylist(), name, locate)


def _from_arrow_times(array: Any, valid: np.ndarray) -> Values:
    of = array.type
    ticks = array.view(pa.int32() if of.bit_width == 32 else pa.int64()).fill_null(0).to_numpy().astype(np.int64)
    if pa.types.is_date(of):
        return _or_null(Kind.DATE, ticks if pa.types.is_date32(of) else ticks // (DAY // 1000), valid)
    kind = Kind.TIME_OF_DAY if pa.types.is_time(of) else Kind.TIME if of.tz is None else Kind.INSTANT
    if of.unit == "ns":
        return _or_null(kind, ticks // 1000, valid)
    scale = {"s": 1_000_000, "ms": 1000, "us": 1}[of.unit]
    most = _INTEGERS[1] // scale  # so that a time which is out of range cannot wrap round into it
    return _or_null(kind, ticks.clip(-most, most) * scale, valid)


def shifted(locate: Callable[[int], str], first: int) -> Callable[[int], str]:
    """Return a `locate` function for a part that starts at the row `first`."""
    return lambda row: locate(first + row)


def impossible(values: Values) -> np.ndarray:
    """Return which rows have an unknown kind, or a number that their kind cannot have."""
    kinds, numbers = np.minimum(values.kinds, Kind.TEXT), values.numbers
    is_nan = (kinds == Kind.FLOAT) & np.isnan(numbers.view(np.float64))
    return np.asarray((kinds != values.kinds) | (numbers < _LEAST[kinds]) | (numbers > _MOST[kinds]) | is_nan)


FROM_NUMBER: tuple[Callable[[int], Any], ...] = (
    lambda number: None,
    lambda number: None,
    bool,
    int,
    lambda bits: _FLOAT.unpack(_INTEGER.pack(bits))[0],
    lambda days: dt.date.fromordinal(days + _EPOCH_DAY),
    lambda number: _EPOCH + number * _MICROSECOND,
    lambda number: _UTC_EPOCH + number * _MICROSECOND,
    lambda number: (_EPOCH + number * _MICROSECOND).time(),
)
"""For each kind except text, the function that converts its number to a Python value."""


def to_python(values: Values, absent: Any = None) -> list[Any]:
    """Convert to Python values, with `absent` for a record that lacks the field."""
    data, starts, text = values.data.tobytes(), values.starts.tolist(), int(Kind.TEXT)
    decoders = (lambda number: absent, *FROM_NUMBER[1:])
    return [
        data[start:end].decode("utf-8", "surrogatepass") if kind == text else decoders[kind](number)
        for kind, number, start, end in zip(
            values.kinds.tolist(), values.numbers.tolist(), starts, starts[1:], strict=False
        )
    ]


def take_values(values: Values, rows: np.ndarray) -> Values:
    return Values(values.kinds[rows], values.numbers[rows], *ragged.take(values.starts, values.data, rows))


def join_values(parts: Sequence[Values]) -> Values:
    if len(parts) <= 1:
        return parts[0] if parts else absent_values(0)
    kinds, numbers, starts, data = zip(*parts, strict=True)
    return Values(np.concatenate(kinds), np.concatenate(numbers), ragged.join_starts(starts), np.concatenate(data))


def take_fields(fields: FieldValues, rows: np.ndarray) -> FieldValues:
    return {name: take_values(values, rows) for name, values in fields.items()}


def join_fields(parts: Sequence[FieldValues], lengths: Sequence[int]) -> FieldValues:
    """Concatenate the fields of several parts, given their row counts. A field that a part lacks is absent there."""
    return {
        name: join_values([part.get(name) or absent_values(rows) for part, rows in zip(parts, lengths, strict=True)])
        for name in dict.fromkeys(itertools.chain.from_iterable(parts))
    }
