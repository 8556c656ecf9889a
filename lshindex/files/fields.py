"""Which fields of a record are its key and its item."""

import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from lshindex.errors import BadRecordError, brief
from lshindex.results import Key

Record = dict[str, Any]
"""The fields of one record, by name."""

DEFAULT_ID = "id"
DEFAULT_TEXT = "text"

_ELEMENT_TYPES = frozenset({int, str})
_LISTED_FIELDS = 30
"""A message names this many fields, and counts the rest."""


class Fields(NamedTuple):
    """The item is the list in `set` or, without one, the `text` fields on a line each.

    `weight` holds the weights of the elements. With no `text` or `set`, a reader chooses the text.
    With no `id`, a record's key is its "id" field if it has one, and otherwise its file and row. With `no_id`
    it is always those. `extract` takes the text out of web pages and documents.
    """

    text: tuple[str, ...] = ()
    set: str | None = None
    id: str | None = None
    weight: str | None = None
    no_id: bool = False
    extract: bool = False

    def names(self) -> list[str]:
        """List the fields that are named."""
        return [name for name in (*self.text, self.set, self.id, self.weight) if name is not None]

    def key(self, record: Record, file: str, row: int) -> Key:
        """Take the key of the record that is at a row of a file."""
        name = DEFAULT_ID if self.id is None else self.id
        key = record.get(name)
        if type(key) is str or type(key) is int:
            return key
        if name in record:
            raise BadRecordError(
                f'has {describe(key)} in "{name}", but a key is a text or an integer. Choose another field with --id.'
            )
        if self.id is None:
            return f"{file}:{row}"
        raise _missing(record, name, "--id")

    def item(self, record: Record) -> str | list[Any] | dict[Any, float]:
        """Take a record's text or its elements. A null is empty."""
        if self.set is not None:
            elements = _elements(record, self.set)
            return elements if self.weight is None else _weighted(elements, record, self.weight)
        if len(self.text) == 1:
            return _text(record, self.text[0])
        return "\n".join([_text(record, name) for name in self.text])


def describe(value: object) -> str:
    """Name a value as someone who is looking at the file would."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"the number {brief(value)}"
    if isinstance(value, str):
        return "a text"
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return f"a value of the type {type(value).__name__}"


def listed(names: Sequence[str]) -> str:
    """Spell the names of fields for a message."""
    shown = ", ".join(f'"{brief(name)[1:-1]}"' for name in names[:_LISTED_FIELDS]) or "none"
    return shown + (f" and {len(names) - _LISTED_FIELDS} more" if len(names) > _LISTED_FIELDS else "")


def checked_weight(value: Any, name: str) -> float:
    if type(value) not in (int, float, Decimal) or not 0 <= value <= sys.float_info.max:
        raise BadRecordError(f'has {describe(value)} in "{name}", but a weight is a finite number, 0 or more.')
    return float(value)


def heaviest(elements: Iterable[Any], weights: Iterable[float]) -> dict[Any, float]:
    """Map each element to its weight, or to the largest if it is repeated."""
    found: dict[Any, float] = {}
    for element, weight in zip(elements, weights, strict=True):
        found[element] = max(weight, found.get(element, 0.0))
    return found


def _weighted(elements: list[Any], record: Record, name: str) -> dict[Any, float]:
    if name not in record:
        raise _missing(record, name, "--weight")
    weights = [] if record[name] is None else record[name]
    if not isinstance(weights, list):
        raise BadRecordError(f'has {describe(weights)} in "{name}", not a list with a weight for each element.')
    if len(weights) != len(elements):
        raise BadRecordError(
            f'has {len(elements)} elements, but {len(weights)} weights in "{name}". Give one for each.'
        )
    return heaviest(elements, [checked_weight(weight, name) for weight in weights])


def _text(record: Record, name: str) -> str:
    text = record.get(name)
    if type(text) is str:
        return text
    if name not in record:
        raise _missing(record, name, "--text or --set")
    if text is None:
        return ""
    advice = "Read a list with --set." if isinstance(text, list) else "Choose another field with --text."
    raise BadRecordError(f'has {describe(text)} in "{name}", not a text. {advice}')


def _elements(record: Record, name: str) -> list[Any]:
    if name not in record:
        raise _missing(record, name, "--set")
    elements = record[name]
    if elements is None:
        return []
    if not isinstance(elements, list):
        advice = "Read a text with --text." if isinstance(elements, str) else "Choose another with --set."
        raise BadRecordError(f'has {describe(elements)} in the field "{name}", not a list. {advice}')
    if _ELEMENT_TYPES.issuperset(map(type, elements)):
        return elements
    for element in elements:
        for part in element if isinstance(element, list) else [element]:
            if type(part) not in _ELEMENT_TYPES:
                raise BadRecordError(
                    f'has {describe(part)} inside "{name}". '
                    "An element must be an integer, a text, or a flat list of those."
                )
    return [tuple(element) if isinstance(element, list) else element for element in elements]


def _missing(record: Record, name: str, option: str) -> BadRecordError:
    return BadRecordError(f'has no field "{name}"; it has {listed(list(record))}. Choose one with {option}.')
