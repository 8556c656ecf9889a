"""Taking a record's key and item from its fields.

The *item* is what gets compared: a text, a set of elements, or a weighted set. Any field may be named by a *path* into
a nested record: `meta.url` enters an object, and `messages[].content` takes every element of a list.
"""

import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from lshindex.errors import BadRecordError, brief
from lshindex.messages import Message, Option
from lshindex.results import Key

Record = dict[str, Any]
"""The fields of one record, by name."""

DEFAULT_ID = "id"
DEFAULT_TEXT = "text"

_ELEMENT_TYPES = frozenset({int, str})
_EXACT_FLOATS = 2**53
"""From this size on, a float cannot tell neighbouring integers apart."""
_LISTED_FIELDS = 30
"""A message names this many fields, and counts the rest."""


Steps = tuple[str | None, ...]
"""A str enters an object's field of that name, and None takes every element of a list."""
MISSING: Any = object()
"""What `value_at` returns for a path that a record does not have. None would mean that the record has a null there."""
_NAME = r"[^.\[\]]+"
_PATH = re.compile(rf"{_NAME}(\[\]|\.{_NAME})*")
_STEP = re.compile(rf"({_NAME})|\[\]")
_LISTED_DEPTH = 12
"""`paths_in` lists paths of up to this many steps. Longer ones can still be taken."""


class Fields(NamedTuple):
    """The names, or paths, of the fields that hold a record's key and item.

    The item is the list in `set`, with the weights in `weight`, or else the `text` fields joined by line breaks. If
    neither `text` nor `set` is given, the reader chooses the text. Without `id`, the key is the field "id" if there is
    one, and otherwise the file and row. With `no_id` it is always the file and row. `extract` takes the visible text of
    web pages and documents.
    """

    text: tuple[str, ...] = ()
    set: str | None = None
    id: str | None = None
    weight: str | None = None
    no_id: bool = False
    extract: bool = False
    preferred: "Fields | None" = None
    """Without `text` or `set`: the fields to read from an input that has them, before anything is guessed."""
    not_guessed: tuple[str, ...] = ()
    """Fields that are never guessed to be the text."""
    no_item: bool = False
    """Whether a scan reads only the keys, and delivers an empty text for each record."""

    @property
    def names_item(self) -> bool:
        """Whether the item's fields are named, so that the reader does not choose them."""
        return bool(self.text) or self.set is not None or self.no_item

    @property
    def joins_texts(self) -> bool:
        """Whether an item may be several texts."""
        return len(self.text) > 1 or any(None in parse_path(name) for name in self.text)

    def as_preferred(self) -> "Fields":
        """Return these fields as if the preferred ones had been named."""
        if (item := self.preferred) is None:
            return self
        return self._replace(text=item.text, set=item.set, weight=item.weight, preferred=None)

    def names(self) -> list[str]:
        return [name for name in (*self.text, self.set, self.id, self.weight) if name is not None]

    def key(self, record: Record, file: str, row: int) -> Key:
        """Return the key of a record. `file` and `row` make one for a record that has no id."""
        if self.no_id:
            return f"{file}:{row}"
        name = DEFAULT_ID if self.id is None else self.id
        key = value_at(record, name)
        if type(key) is str or type(key) is int:
            return key
        if type(key) is float and key.is_integer() and abs(key) < _EXACT_FLOATS:
            return int(key)
        if key is not MISSING:
            cause = "which may have lost digits" if _is_rounded(key) else "but a key is a text or an integer"
            raise BadRecordError(
                f'has {describe(key)} in "{name}", {cause}. '
                + Message("Choose another field with `id=`, or use `id=False`.")
            )
        if self.id is None:
            return f"{file}:{row}"
        raise _missing(record, name, Option("id"))

    def item(self, record: Record, separator: str = "\n") -> str | list[Any] | dict[Any, float]:
        """Return a record's text, elements or weights. A null counts as empty."""
        if self.set is not None:
            elements = _elements(record, self.set)
            return elements if self.weight is None else _weighted(elements, record, self.weight)
        if len(self.text) == 1:
            return _text(record, self.text[0], separator)
        return separator.join([_text(record, name, separator) for name in self.text])


def describe(value: object) -> str:
    """Describe a value for a message, in JSON's terms."""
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
    """Format the names of some fields for a message."""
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
    weights = value_at(record, name)
    if weights is MISSING:
        raise _missing(record, name, Option("weight"))
    if weights is None:
        weights = []
    if not isinstance(weights, list):
        raise BadRecordError(f'has {describe(weights)} in "{name}", not a list with a weight for each element.')
    if len(weights) != len(elements):
        raise BadRecordError(
            f'has {len(elements)} elements, but {len(weights)} weights in "{name}". Give one for each.'
        )
    return heaviest(elements, [checked_weight(weight, name) for weight in weights])


def _text(record: Record, name: str, separator: str) -> str:
    text = value_at(record, name)
    if type(text) is str:
        return text
    if text is MISSING:
        raise _missing(record, name, Message("`text=` or `set=`"))
    if text is None:
        return ""
    if name not in record and None in parse_path(name):
        return separator.join([each if type(each) is str else _digits(each, name) for each in text if each is not None])
    return _digits(text, name)


def _digits(value: Any, name: str) -> str:
    """Format a number in a text field, such as a postcode. Raise an error for any other value."""
    if type(value) is int:
        return str(value)
    if type(value) is Decimal:
        return format(value, "f")
    if _is_rounded(value):
        raise BadRecordError(f'has {describe(value)} in "{name}", which may have lost digits. Save it as a text.')
    if type(value) is float and math.isfinite(value):
        return str(int(value)) if value.is_integer() else format(Decimal(repr(value)), "f")
    if inner := paths_inside(name, value):
        advice = Message("Give `text=` a path into it: {}.", listed(inner))
    elif isinstance(value, list):
        advice = Message("Read a list with `set=`, or join its texts with {}.", Option("text", f"{name}[]"))
    else:
        advice = Message("Choose another field with `text=`.")
    raise BadRecordError(f'has {describe(value)} in "{name}", not a text. ' + advice)


def _is_rounded(value: object) -> bool:
    return type(value) is float and _EXACT_FLOATS <= abs(value) < math.inf


def paths_inside(name: str, value: object) -> list[str]:
    """List the paths into the objects that the field `name` holds."""
    return [name + path.removeprefix("_") for path in paths_in({"_": value}) if path != "_"]


def _elements(record: Record, name: str) -> list[Any]:
    elements = value_at(record, name)
    if elements is MISSING:
        raise _missing(record, name, Option("set"))
    if elements is None:
        return []
    if not isinstance(elements, list):
        advice = (
            Message("Read a text with `text=`.")
            if isinstance(elements, str)
            else Message("Choose another with `set=`.")
        )
        raise BadRecordError(f'has {describe(elements)} in the field "{name}", not a list. ' + advice)
    if _ELEMENT_TYPES.issuperset(map(type, elements)):
        return elements
    for element in elements:
        for part in element if isinstance(element, list) else [element]:
            if type(part) not in _ELEMENT_TYPES:
                inner = paths_inside(name, part if None in parse_path(name) else elements)
                raise BadRecordError(
                    f'has {describe(part)} inside "{name}". '
                    "An element must be an integer, a text, or a flat list of those."
                    + (Message(" Give `set=` a path into it: {}.", listed(inner)) if inner else "")
                )
    return [tuple(element) if isinstance(element, list) else element for element in elements]


def _missing(record: Record, name: str, option: Option | Message) -> BadRecordError:
    return BadRecordError(
        Message('has no field "{}"; it has {}. Choose one with {}.', name, listed(paths_in(record)), option)
    )


# Paths


@lru_cache(maxsize=256)
def parse_path(name: str) -> Steps:
    """Split a path into its steps. The first is always a str, and a name that is not a path is that one step."""
    return tuple(step or None for step in _STEP.findall(name)) if _PATH.fullmatch(name) else (name,)


def value_at(record: Mapping[str, Any], name: str) -> Any:
    """Return the value at a path, or `MISSING`. A field with exactly that name takes precedence.

    A null on the way gives None. A path with `[]` gives one flat list, with None for each element that lacks the field.
    If every element lacks it, the result is `MISSING`, since the path is probably misspelled.
    """
    if name in record:
        return record[name]
    steps = parse_path(name)
    value: Any = record
    for depth, step in enumerate(steps):
        if value is None:
            return None
        if step is None:
            return _take_each(value, steps[depth + 1 :]) if isinstance(value, list) else MISSING
        if not isinstance(value, dict) or step not in value:
            return MISSING
        value = value[step]
    return value


def _take_each(values: list[Any], steps: Steps) -> Any:
    """Follow the rest of a path from every element of a list."""
    for step in steps:
        following: list[Any] = []
        lacking = 0
        for value in values:
            if step is not None and isinstance(value, dict):
                following.append(value.get(step))
                lacking += step not in value
            elif value is None:
                following += [] if step is None else [None]
            elif step is None and isinstance(value, list):
                following += value
            elif step is None and isinstance(value, str):
                # In one chat, a message's content may be a text here and a list of parts there.
                following.append(_Whole(value))
            elif isinstance(value, _Whole):
                following.append(value)
            else:
                return MISSING
        if lacking and lacking == sum(isinstance(value, dict) for value in values):
            return MISSING
        values = following
    return [value.text if isinstance(value, _Whole) else value for value in values]


class _Whole:
    """A text that stands in place of an inner list, and so ends the path early."""

    def __init__(self, text: str) -> None:
        self.text = text


def paths_in(record: Mapping[str, Any]) -> list[str]:
    """List the paths to a record's values, in order. A list that holds no objects counts as one value."""
    return list(dict.fromkeys(path for name, value in record.items() for path in _paths_from(name, value)))


def _paths_from(name: str, value: Any) -> list[str]:
    return (list(_paths_below(name, value, 1)) if re.fullmatch(_NAME, name) else []) or [name]


def _paths_below(path: str, value: Any, depth: int) -> Iterator[str]:
    """Yield the paths that go on into objects. A name that holds a dot or a bracket cannot be a step."""
    if depth >= _LISTED_DEPTH:
        return
    if isinstance(value, list):
        for element in value:
            if isinstance(element, list | dict):
                yield from _paths_below(f"{path}[]", element, depth + 1)
    elif isinstance(value, dict):
        for name, inner in value.items():
            if re.fullmatch(_NAME, name):
                yield from list(_paths_below(f"{path}.{name}", inner, depth + 1)) or [f"{path}.{name}"]
