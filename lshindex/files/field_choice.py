"""Matching the fields that the user named with those that an input has, and guessing the text if none is named."""

import re
from collections.abc import Sequence
from functools import partial

from lshindex.errors import BadRecordError, InvalidValueError
from lshindex.files.fields import DEFAULT_ID, DEFAULT_TEXT, Fields, Record, listed, parse_path, paths_in
from lshindex.files.remote.address import Location
from lshindex.messages import Message, Option

TEXT_NAMES = frozenset({"content", "contents", "body", "document"})
USUAL_NAMES = TEXT_NAMES | {DEFAULT_ID, DEFAULT_TEXT, "title", "name", "description"}
WRAPPER_NAMES = frozenset({"data", "records", "rows", "items", "results", "documents"})
"""What a list of records is usually called, inside one JSON object."""
CHAT_NAMES = frozenset({"messages", "conversation", "conversations", "turns", "dialog", "dialogue"})
"""What the list of a chat's messages is usually called."""

_DOMINANT_SHARE = 0.75
"""A field with more than this share of the sample's text has three times as much as all others together."""
_LETTER = re.compile(r"[^\W\d_]")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|url|uuid|hash))$|[a-z]I[dD]$")
# Anything else at the top of a column is more likely to be the first record of a file with no header.
_FIELD_NAME = re.compile(r"[^\W\d][\w.-]*( [\w.-]+)?")
_SHORT_WORDS = 10
"""Names and addresses have fewer words than this, and nearly all prose has more."""
_SHORT_CHARACTERS = 80
"""The same limit for scripts that are written without spaces."""


class TableWithoutTextError(InvalidValueError):
    """No field could be chosen as the text, in an input whose records are several short values."""


def have_short_values(sample: Sequence[Record]) -> bool:
    """Tell whether most records hold only short values, as the rows of a table of people or companies do."""

    def is_short(value: object) -> bool:
        if isinstance(value, str):
            return len(value) <= _SHORT_CHARACTERS and len(value.split()) < _SHORT_WORDS
        return not isinstance(value, list | dict)

    return 2 * sum(all(map(is_short, record.values())) for record in sample) > len(sample)


def simplified(name: str) -> str:
    """Normalise the case and spacing of a name, so that "Post_Code" equals "post code"."""
    return " ".join(name.replace("_", " ").casefold().split())


def has_preferred(asked: Fields, names: Sequence[str]) -> bool:
    """Tell whether there are preferred fields, and all of them are among `names`."""
    if asked.preferred is None:
        return False
    return set(map(simplified, asked.preferred.names())) <= set(map(simplified, names))


def matching_names(name: str, names: Sequence[str]) -> list[str]:
    """List the names that equal `name` or, if none does, those that differ from it only in case and spacing."""
    return [each for each in names if each == name] or [each for each in names if simplified(each) == simplified(name)]


def find_name(name: str, names: Sequence[str], path: Location) -> str | None:
    """Return an input's own spelling of a field's name, or None if it lacks the field."""
    found = matching_names(name, names)
    if len(found) > 1:
        raise InvalidValueError(f'{path} has several fields called "{name}": {listed(found)}. Rename all but one.')
    return found[0] if found else None


def json_names(sample: Sequence[Record]) -> list[str]:
    """List the fields of some records, and then the paths into them."""
    names = [name for record in sample for name in record]
    return list(dict.fromkeys([*names, *(each for record in sample for each in paths_in(record))]))


def choose_fields(
    asked: Fields,
    names: Sequence[str],
    sample: Sequence[Record],
    path: Location,
    notes: list[str],
    *,
    fixed: bool = True,
    shown: Sequence[str] = (),
) -> Fields:
    """Return the key and item fields, as an input spells them.

    `names` are the input's fields and nested paths. Unless they are `fixed`, later records may have others. An error
    lists `shown`, if that is given, or else `names`. If no field is named, the preferred ones are tried first, then
    "text", and then a guess from the `sample` of records.
    """

    find = partial(find_name, names=names, path=path)

    def require(name: str, option: Option) -> str:
        found = find(name)
        if found is None and fixed:
            raise InvalidValueError(
                Message(
                    '{} has no column "{}"; it has {}. Choose one with {}.', path, name, listed(shown or names), option
                )
            )
        return name if found is None else found

    def as_in_input(named: Fields) -> Fields:
        if named.set is None:
            return named._replace(text=tuple(require(name, Option("text")) for name in named.text))
        weight = None if named.weight is None else require(named.weight, Option("weight"))
        return named._replace(set=require(named.set, Option("set")), weight=weight)

    unwanted = set(map(simplified, asked.not_guessed))
    asked = asked._replace(not_guessed=())
    key = None if asked.no_id else find(DEFAULT_ID) if asked.id is None else require(asked.id, Option("id"))
    keyed = asked._replace(id=key, preferred=None)
    if asked.names_item:
        return as_in_input(keyed)
    if asked.preferred is not None and (not fixed or has_preferred(asked, names)):
        preferred = as_in_input(asked._replace(id=key).as_preferred())
        if fixed or any(_holds_item(record, preferred) for record in sample):
            notes.append(
                f"The queries are read from {listed(asked.preferred.names())}, as the index's records were. "
                + Message("Choose another field with `text=`.")
            )
            return preferred
    if text := find(DEFAULT_TEXT):
        return keyed._replace(text=(text,))
    if text := _obvious_text([name for name in names if name != key and simplified(name) not in unwanted], sample):
        notes.append(f'The text is taken from the field "{text}". ' + Message("Choose another with `text=`."))
        return keyed._replace(text=(text,))
    is_table = len(names) - (key is not None) > 1 and have_short_values(sample)
    raise (TableWithoutTextError if is_table else InvalidValueError)(
        f'{path} has no field "{DEFAULT_TEXT}"; it has {listed(shown or names)}. '
        + Message("Choose one with `text=` or `set=`.")
    )


def _holds_item(record: Record, fields: Fields) -> bool:
    try:
        fields.item(record)
    except BadRecordError:
        return False
    return True


def _obvious_text(names: Sequence[str], sample: Sequence[Record]) -> str | None:
    """Return the one field with a usual name for a text, or else the one that holds most of the text, or None."""
    lengths = {
        name: sum(len(value) for record in sample if type(value := record.get(name)) is str and _LETTER.search(value))
        for name in names
        if _FIELD_NAME.fullmatch(name.strip()) and not _ID_NAME.search(name.strip())
    }
    usual = [name for name, length in lengths.items() if simplified(name) in TEXT_NAMES and (length or not sample)]
    if len(usual) == 1:
        return usual[0]
    # If the records hold lists or objects, a string beside them is probably only a name for them.
    if any(isinstance(value, list | dict) for record in sample for value in record.values()):
        return None
    total = sum(lengths.values())
    return next((name for name, length in lengths.items() if length > _DOMINANT_SHARE * total), None)


def choose_json_fields(
    asked: Fields, sample: Sequence[Record], path: Location, notes: list[str], *, alone: bool
) -> Fields:
    """Choose among the fields of the first records of JSON. `alone` means that the file may be a single object."""
    if not sample:
        return asked._replace(text=asked.text or (DEFAULT_TEXT,))
    paths = list(dict.fromkeys(each for record in sample for each in paths_in(record)))
    fields = choose_fields(asked, json_names(sample), sample, path, notes, fixed=False, shown=paths)
    if len(sample) == 1 and alone:
        notes += _lone_record_notes(fields, sample[0], path)
    return fields


def _lone_record_notes(fields: Fields, record: Record, path: Location) -> list[str]:
    """Return a note if a file's only record holds a list of objects that were probably meant as the records."""
    entered = {parse_path(name)[0] for name in fields.text}
    return [
        f'{path} is read as one record, though "{name}" holds {len(value):,} objects. To compare those, name a '
        f"field that only they have, or save them as a file of their own: jq '.[\"{name}\"]' does that."
        for name, value in record.items()
        if isinstance(value, list) and len(value) > 1 and isinstance(value[0], dict)
        if simplified(name) in WRAPPER_NAMES or (name in entered and simplified(name) not in CHAT_NAMES)
    ][:1]
