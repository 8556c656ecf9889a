"""Telling a wrapper, which is one object around a list of records as in `{"data": [...]}`, from a single record."""

from collections.abc import Mapping
from typing import Any

from lshindex.files.choosing import CHAT_NAMES, TEXT_NAMES, WRAPPER_NAMES, simplified
from lshindex.files.fields import DEFAULT_TEXT, Fields
from lshindex.files.paths import parse_path

MOST_MEMBERS = 1000
"""An object with more members than this is not a wrapper."""


def marks_record(name: str, is_list: bool, asked: Fields) -> bool:
    """Whether an object with this member has its own text or set, and so is a record."""
    named = asked.as_preferred()
    wanted = named.text if named.set is None else (named.set,)
    if simplified(name) in {simplified(str(form)) for each in wanted for form in (each, parse_path(each)[0])}:
        return True
    return not asked.names_item and not is_list and simplified(name) in {DEFAULT_TEXT, *TEXT_NAMES}


def list_of_records(lists: Mapping[str, list[Any]], alone: bool, asked: Fields) -> str | None:
    """Choose among an object's lists, given the first element of each. `alone` means that it has one member."""
    named = asked.as_preferred()

    def holds_records(name: str, first: Any) -> bool:
        if not isinstance(first, dict):
            return alone and isinstance(first, str)
        # Messages are the parts of one chat, unless a field of theirs is asked for.
        return simplified(name) not in CHAT_NAMES or (
            bool(named.text) and any(marks_record(inner, False, named) for inner in first)
        )

    found = [
        name
        for name, first in lists.items()
        if simplified(name) in WRAPPER_NAMES and all(isinstance(each, dict | str) for each in first)
    ]
    found = found or [name for name, first in lists.items() if first and holds_records(name, first[0])]
    return found[0] if len(found) == 1 else None
