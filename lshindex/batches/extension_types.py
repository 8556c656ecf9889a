"""Arrow's extension types, in which what is stored need not be the value: pandas stores the month 2020-01 as 600.

If the library that defines such a type is loaded, the type is part of the column. Otherwise the column has the stored
type, and only the metadata of its field names the extension. Both forms must give the same values.
"""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from lshindex import lazy
from lshindex.errors import InvalidValueError

if TYPE_CHECKING:
    import pyarrow as pa
else:
    pa = lazy.module("pyarrow")

PERIOD, _INTERVAL = "pandas.period", "pandas.interval"


def extension_of(field: "pa.Field") -> tuple[str, bytes] | None:
    """Return the name and the parameters of a field's extension type, if it has one."""
    kind, metadata = _value_type(field.type), field.metadata or {}
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name, kind.__arrow_ext_serialize__() if isinstance(kind, pa.ExtensionType) else b""
    if name := metadata.get(b"ARROW:extension:name"):
        return name.decode("utf-8", "replace"), metadata.get(b"ARROW:extension:metadata", b"")
    return None


def readable(column: Any, name: str, field: "pa.Field | None" = None) -> Any:
    """Turn pandas' periods and intervals into the texts that pandas prints. Other columns stay as they are.

    A column of numbers whose meaning is unknown is refused. `field` describes the column, and `name` is for messages.
    """
    field = pa.field(name, column.type) if field is None else field.with_type(column.type)
    coded = next(_coded_types(field), None)
    if coded is None:
        return column
    extension, parameters = coded
    if coded == extension_of(field) and extension in (PERIOD, _INTERVAL):
        try:
            return _as_pandas_prints(column, extension, json.loads(parameters))
        except ImportError:
            cure = "Install pandas, or convert the column to text."
        except (LookupError, OverflowError, TypeError, ValueError):
            cure = "Convert the column to text."
    else:
        cure = "Convert them to text, or leave the column out."
    raise InvalidValueError(f'The column "{name}" holds values of the type {extension}, which cannot be read. ' + cure)


def _value_type(kind: "pa.DataType") -> "pa.DataType":
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _coded_types(field: "pa.Field") -> Iterator[tuple[str, bytes]]:
    """Yield the extension types, at any depth, whose stored values are codes. Arrow's own types are left out."""
    kind = _value_type(field.type)
    stored = getattr(kind, "storage_type", kind)
    converts_itself = isinstance(kind, pa.ExtensionType) and kind.__arrow_ext_scalar_class__() is not pa.ExtensionScalar
    if (extension := extension_of(field)) and not converts_itself:
        name = extension[0]
        if name == _INTERVAL or (pa.types.is_integer(stored) and not name.startswith("arrow.")):
            yield extension
    for position in range(stored.num_fields):
        yield from _coded_types(stored.field(position))


def _as_pandas_prints(column: Any, extension: str, parameters: dict[str, str]) -> "pa.Array":
    import pandas as pd

    stored = column.to_pylist()
    if extension == PERIOD:
        texts = {each: str(pd.Period(ordinal=each, freq=parameters["freq"])) for each in set(stored) - {None}}
        return pa.array(map(texts.get, stored), pa.large_string())

    def interval(ends: dict[str, Any] | None) -> str | None:
        if ends is None or ends["left"] is None:
            return None
        left, right = pd.Index([ends["left"], ends["right"]])  # Interval takes pandas' times, but not Python's
        return str(pd.Interval(left, right, parameters["closed"]))

    return pa.array(map(interval, stored), pa.large_string())
