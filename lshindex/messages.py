"""Messages that keep their facts as data: the options that they mention, and the file and row that they are about.

A `Message` is a str that writes an option as Python does, such as `skip_bad=True`. The command formats the same
message from its `parts`, with its own flags. So no module of the library needs to know a flag.
"""

import re
import string
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """A keyword argument, and the value that a message suggests for it, if any."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        return f"{self.name}=" if self.value is None else f"{self.name}={self.value!r}"


class Call(NamedTuple):
    """A function or a method that has a command of the same name."""

    name: str

    def __str__(self) -> str:
        return f"{self.name}()"


class Origin(NamedTuple):
    """A file, or one row of it. `unit` is what its format calls a row, such as "line"."""

    file: str
    unit: str = ""
    row: int | None = None

    def __str__(self) -> str:
        return self.file if self.row is None else f"{self.file} {self.unit} {self.row}"


Part = str | Option | Call | Origin

_MENTION = re.compile(r"`(\w+)(?:(\(\))|=([\w:]*))`")
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""Controls, line separators, the marks that reorder a line, and surrogates, which cannot be encoded."""
_FLAGS = {"": None, "True": True, "False": False}


class Message(str):
    """A template, filled in with some values as by `str.format`.

    In the template, `name=`, `name=value` and `name()` between backticks mention an option or a call. A value may be
    another message, an error, a part, or a path, which becomes an `Origin`. The text of a value is never interpreted.
    To put a message in an f-string would lose its parts, so use a template or `+`.
    """

    parts: tuple[Part, ...]

    def __new__(cls, template: str, *values: Any) -> Self:
        parts: list[Part] = []
        remaining = iter(values)
        for literal, field, spec, conversion in string.Formatter().parse(template):
            parts += _mentions(literal)
            if field is not None:
                value = repr(next(remaining)) if conversion else next(remaining)
                parts += [format(value, spec)] if spec else _parts_of(value)
        return cls.of_parts(parts)

    @classmethod
    def of_parts(cls, parts: Iterable[Part]) -> Self:
        kept = tuple(filter(None, parts))
        message = str.__new__(cls, "".join(map(str, kept)))
        message.parts = kept
        return message

    def spelled(self, spell: Callable[[Option | Call], str]) -> str:
        """Return the text, with the options and calls formatted by a front end's own function."""
        return "".join(spell(part) if isinstance(part, Option | Call) else str(part) for part in self.parts)

    @property
    def origin(self) -> Origin | None:
        """The first file that it names."""
        return next((part for part in self.parts if isinstance(part, Origin)), None)

    def __add__(self, other: str) -> "Message":
        return Message("{}{}", self, other)

    def __radd__(self, other: str) -> "Message":
        return Message("{}{}", other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of_parts, (self.parts,)


def as_message(value: object) -> Message:
    """Take a text, or the message of an error or a warning."""
    return Message.of_parts(_parts_of(value))


def printable(text: str, keep: str = "") -> str:
    """Escape what a terminal or a browser would interpret, except the characters in `keep`. The escapes suit JSON."""
    return _UNSAFE.sub(lambda match: match[0] if match[0] in keep else f"\\u{ord(match[0]):04x}", text)


def to_json(message: str) -> list[Any]:
    """Turn a message into lists and plain values, for `from_json`."""
    return [part if isinstance(part, str) else [type(part).__name__, *part] for part in as_message(message).parts]


def from_json(parts: list[Any]) -> Message:
    kinds = {kind.__name__: kind for kind in (Option, Call, Origin)}
    return Message.of_parts(part if isinstance(part, str) else kinds[part[0]](*part[1:]) for part in parts)


def _parts_of(value: object) -> Iterable[Part]:
    if isinstance(value, BaseException) and len(value.args) == 1 and isinstance(value.args[0], Message):
        value = value.args[0]
    if isinstance(value, Message):
        return value.parts
    if isinstance(value, Option | Call | Origin):
        return [value]
    return [Origin(str(value)) if hasattr(value, "as_posix") else str(value)]  # a `Path` or an `Address`


def _mentions(literal: str) -> list[Part]:
    """Split the literal text of a template at the options and calls that it mentions."""
    parts: list[Part] = []
    end = 0
    for match in _MENTION.finditer(literal):
        name, is_call, value = match.groups()
        parts += literal[end : match.start()], Call(name) if is_call else Option(name, _FLAGS.get(value, value))
        end = match.end()
    return [*parts, literal[end:]]
