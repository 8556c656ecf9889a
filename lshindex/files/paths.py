"""Paths into nested records: `meta.url` enters an object, and `messages[].content` takes every element of a list."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

Steps = tuple[str | None, ...]
"""A str enters an object's field of that name, and None takes every element of a list."""

MISSING: Any = object()
"""What `take` returns for a path that a record does not have. None would mean that the record has a null there."""

_NAME = r"[^.\[\]]+"
_PATH = re.compile(rf"{_NAME}(\[\]|\.{_NAME})*")
_STEP = re.compile(rf"({_NAME})|\[\]")
_LISTED_DEPTH = 12
"""`paths_in` lists paths of up to this many steps. Longer ones can still be taken."""


@lru_cache(maxsize=256)
def parse_path(name: str) -> Steps:
    """Split a path into its steps. The first is always a str, and a name that is not a path is that one step."""
    return tuple(step or None for step in _STEP.findall(name)) if _PATH.fullmatch(name) else (name,)


def take(record: Mapping[str, Any], name: str) -> Any:
    """Return the value at a path, or `MISSING`. A field with exactly that name wins.

    A null on the way gives None. A path with `[]` gives one flat list, with None for each element that lacks the
    field. If every element lacks it, the path is missing, since it is more likely misspelled than empty.
    """
    if name in record:
        return record[name]
    steps = parse_path(name)
    value: Any = record
    for place, step in enumerate(steps):
        if value is None:
            return None
        if step is None:
            return _take_each(value, steps[place + 1 :]) if isinstance(value, list) else MISSING
        if not isinstance(value, dict) or step not in value:
            return MISSING
        value = value[step]
    return value


def _take_each(values: list[Any], steps: Steps) -> Any:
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
