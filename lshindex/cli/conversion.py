"""Converting the words of a command line to values, without pydantic.

Typer validates every value with pydantic, which takes as long to load as NumPy. So ordinary, valid values are converted
here. All others still go to Typer, which accepts them or words the error.

This relies on undocumented attributes of Typer's parameters. If a release drops them, Typer converts every value.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from typing import Any, get_args, get_origin

from typer.core import TyperCommand, TyperGroup


class Command(TyperCommand):
    def parse_args(self, context: Any, words: list[str]) -> list[str]:
        _replace_converters(self.get_params(context))
        return super().parse_args(context, words)


class Group(TyperGroup):
    def parse_args(self, context: Any, words: list[str]) -> list[str]:
        _replace_converters(self.get_params(context))
        return super().parse_args(context, words)


def _replace_converters(parameters: list[Any]) -> None:
    for parameter in parameters:
        with suppress(AttributeError):
            parameter.get_runtime_param = functools.partial(_Converter, parameter, parameter.get_runtime_param)


class _Converter:
    """Takes the place of the object that converts the values of one parameter in Typer."""

    def __init__(self, parameter: Any, typers_converter: Callable[[], Any]) -> None:
        self._parameter, self._typers_converter = parameter, typers_converter

    def coerce(self, value: Any, *arguments: Any, **options: Any) -> Any:
        with suppress(ValueError, AttributeError):
            described = self._parameter.type_descriptor
            kind, declared = described.annotation, described.parameter_info
            if value is None:
                return None
            if get_origin(kind) is list:
                return [_converted(each, get_args(kind)[0], declared) for each in value]
            return _converted(value, kind, declared)
        return self._typers_converter().coerce(value, *arguments, **options)


def _converted(value: Any, kind: type, declared: Any) -> Any:
    """Convert one value, or raise a ValueError to leave it to Typer. `declared` is its `Option` or `Argument`."""
    if declared.parser is not None:
        return declared.parser(value)
    if kind in (int, float) and str(value).isascii():  # Python accepts the digits of every script, and Typer does not
        number = kind(value)
        if (declared.min is None or number >= declared.min) and declared.max is None:
            return number
    elif type(value) is kind or issubclass(kind, Enum):
        return kind(value)
    raise ValueError(value)
