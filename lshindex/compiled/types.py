"""The annotations that declare a kernel's arguments. They decide what is compiled, and mypy checks them too.

| Annotation | The argument |
|---|---|
| `int`, `np.uint64`, `float`, `bool`, `Address` | A Python or NumPy number. An `int` has 64 bits and a sign |
| `Array[np.uint8]`, `Matrix[np.uint8]` | A C-contiguous array of that type, with one or two dimensions |
| `Array[Edge]` | An array of the records that a class describes: see `record_type` |
| `Out[Array[np.uint8]]` | An array that the kernel writes to. Any other may be read-only |
| A named tuple | An instance, whose fields are annotated in these ways. `Out` applies to all of them |
| `Array[np.uint8] | None` | Either. The kernel is compiled once for each alternative |

If several arguments have alternatives, they vary together: all take their first, or all their second, and so on.
"""

import functools
import typing
from collections.abc import Callable
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_WRITTEN = "written"
Out = Annotated[T, _WRITTEN]

if TYPE_CHECKING:
    from typing_extensions import TypeAliasType

    Array = TypeAliasType("Array", np.ndarray, type_params=(T,))
    Matrix = TypeAliasType("Matrix", np.ndarray, type_params=(T,))

    class Address(int):
        """A memory address, which is a plain integer at run time. Adding a number of bytes gives another address."""

        def __add__(self, offset: int, /) -> "Address": ...

else:

    class Array:
        dimensions = 1

        def __class_getitem__(cls, item: type) -> Any:
            return Annotated[np.ndarray, item, cls.dimensions]

    class Matrix(Array):
        dimensions = 2

    Address = Annotated[int, np.int64]

_NUMBERS = {int: np.int64, float: np.float64, bool: np.bool_}


@functools.cache
def record_type(fields: type) -> np.dtype[Any]:
    """Return the NumPy type of the records that a class describes. The class is never instantiated.

    A field is an `int`, a `float`, a `bool`, an `Address`, or `Annotated[its type for mypy, its NumPy type]`.
    """
    hints = typing.get_type_hints(fields, include_extras=True)
    return np.dtype([(name, _NUMBERS.get(hint) or hint.__metadata__[0]) for name, hint in hints.items()], align=True)


def record_in(array: np.ndarray) -> Any:
    """Return the only record of an array, with its fields as attributes, as a kernel sees it."""
    return array.view(np.recarray)[0]


class ArrayType(NamedTuple):
    item: np.dtype[Any]
    dimensions: int
    is_written: bool


class TupleType(NamedTuple):
    kind: Any
    fields: tuple["ArgumentType", ...]


ArgumentType = ArrayType | TupleType | np.dtype[Any] | None
"""What an annotation declares. A number is declared by its NumPy type."""
Signature = tuple[ArgumentType, ...]


def signatures(function: Callable[..., Any]) -> list[Signature]:
    """Return the types of a kernel's arguments, once for each of their alternatives."""
    hints, code = typing.get_type_hints(function, include_extras=True), function.__code__
    choices = [_alternatives(hints.get(name, Any), False) for name in code.co_varnames[: code.co_argcount]]
    count = max(map(len, choices), default=1)
    return [tuple(each[0 if len(each) == 1 else i] for each in choices) for i in range(count)]


def _alternatives(hint: Any, is_written: bool) -> list[ArgumentType]:
    """Return the types that an annotation allows."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, UnionType):
        return [kind for part in parts for kind in _alternatives(part, is_written)]
    if origin is Annotated:
        is_written |= _WRITTEN in parts
        if parts[0] is not np.ndarray:
            return _alternatives(parts[0], is_written)
        item = np.dtype(parts[1]) if issubclass(parts[1], np.generic) else record_type(parts[1])
        return [ArrayType(item, parts[2], is_written)]
    if hint is NoneType:
        return [None]
    if hint in _NUMBERS or hint is np.uint64:
        return [np.dtype(_NUMBERS.get(hint, hint))]
    if hasattr(hint, "_fields"):
        fields = [_alternatives(field, is_written) for field in typing.get_type_hints(hint, None, None, True).values()]
        return [TupleType(hint, tuple(only for (only,) in fields))]
    raise TypeError(f"A kernel cannot take an argument of the type {hint}. Annotate it as {__name__} describes.")


def classes_in(kinds: typing.Iterable[ArgumentType]) -> list[Any]:
    """List the NumPy types of the arrays and the classes of the tuples, in order, for an entry point to check."""
    found = []
    for kind in kinds:
        if isinstance(kind, ArrayType):
            found.append(kind.item)
        elif isinstance(kind, TupleType):
            found += [kind.kind, *classes_in(kind.fields)]
    return found
