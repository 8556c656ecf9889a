"""How a file lays out its JSON: a record a line, or values that need the reader of arrays."""

import re

from lshindex.files import limits
from lshindex.files.streams.stored import StoredFile

_OBJECT = re.compile(r'\s*\{\s*["}]')
_SPREAD_OBJECT = re.compile(r"\s*\{[ \t]*[\r\n]")
_ARRAY_OF_OBJECTS = re.compile(r"\s*\[\s*(\{|\]\s*$)")
# The first text may be longer than what is looked at.
_ARRAY_OF_TEXTS = re.compile(r'\s*\[\s*"(?:[^"\\\n]|\\.)*+(?:"\s*(?:,|\]\s*$|$)|\\?$)')


def starts_object(file: StoredFile) -> bool:
    return bool(_OBJECT.match(file.opening))


def starts_array_of_objects(file: StoredFile) -> bool:
    return bool(_ARRAY_OF_OBJECTS.match(file.opening))


def is_array_of_texts(file: StoredFile) -> bool:
    """Tell one array of texts from a list on each line, whose elements are not records."""
    return bool(_ARRAY_OF_TEXTS.match(file.opening)) and not has_list_lines(file)


def has_list_lines(file: StoredFile) -> bool:
    """Tell whether the first line is a whole list of texts, and other lines follow."""
    return bool(_ARRAY_OF_TEXTS.match(file.opening)) and _line_break(file).startswith("]")


def is_spread(file: StoredFile) -> bool:
    """Tell whether a file starts with an array or an indented object."""
    return file.opening.lstrip().startswith("[") or bool(_SPREAD_OBJECT.match(file.opening))


def has_object_lines(file: StoredFile) -> bool:
    """Tell whether an object on the first line is followed by another."""
    return starts_object(file) and _line_break(file) == "}{"


def _line_break(file: StoredFile) -> str:
    """Return the last mark of the first line and the first of the next, or nothing if no second line is in reach."""
    last, ended = "", False
    with file.text(file.known_encoding or "utf-8") as text:
        for _ in range(limits.MAX_RECORD_BYTES // limits.BLOCK_BYTES + 1):
            if not (part := text.readline(limits.BLOCK_BYTES)):
                break
            marks = part.strip(" \t\r\n\ufeff")
            if ended and marks:
                return last + marks[0]
            last = marks[-1:] or last
            ended = bool(last) and (ended or part[-1] in "\r\n")
    return ""
