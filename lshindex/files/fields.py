"""Which fields of a record are its key and its item."""

from typing import Any, NamedTuple

from lshindex.errors import brief
from lshindex.files.reader import BadRecordError
from lshindex.results import Key

DEFAULT_ID = "id"
DEFAULT_TEXT = ("text",)

Record = dict[str, Any]

_ELEMENT_TYPES = frozenset({int, str})
_LISTED_FIELDS = 12


class Fields(NamedTuple):
    """The item is the list in `set` or, without one, the `text` fields on a line each.

    With no `id`, a record's key is its "id" field if it has one, and otherwise its file and row.
    """

    text: tuple[str, ...] = DEFAULT_TEXT
    set: str | None = None
    id: str | None = None
    weight: str | None = None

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

    def item(self, record: Record) -> str | list[Any]:
        """Take a record's text or its elements. A null is empty."""
        if self.set is not None:
            return _elements(record, self.set)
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
    return "a list" if isinstance(value, list) else "an object"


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
    names = [brief(field)[1:-1] for field in list(record)[:_LISTED_FIELDS]]
    present = ", ".join(f'"{field}"' for field in names) or "none"
    if len(record) > _LISTED_FIELDS:
        present += f" and {len(record) - _LISTED_FIELDS} more"
    return BadRecordError(f'has no field "{name}"; it has {present}. Choose one with {option}.')
