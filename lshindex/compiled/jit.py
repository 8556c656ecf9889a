"""The decorators that mark functions for compiling. They compile nothing themselves, and do not import numba."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from lshindex.compiled import library, loader

Function = TypeVar("Function", bound=Callable[..., Any])


class Kernel:
    """A compiled function that Python or another kernel calls. Its first call loads its machine code."""

    __wrapped__: Callable[..., Any]
    role = "kernel"

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._entry = self._load_and_call

    def __call__(self, *arguments: Any) -> Any:
        return self._entry(*arguments)

    def _load_and_call(self, *arguments: Any) -> Any:
        self._entry = loader.load(self.__wrapped__, library.machine_code(self.__wrapped__))
        return self._entry(*arguments)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, for the types that it is annotated with. It runs without the GIL.

    Its arguments are positional. One of another type or layout, or a number out of range, raises a TypeError.
    """
    return cast(Function, Kernel(function))


def subkernel(function: Function) -> Function:
    """Compile a function as a part of the kernels that call it. It stays an ordinary one for Python."""
    return _mark(function, "subkernel")


def inlined(function: Function) -> Function:
    """Like `subkernel`, but copy a small function into each of its callers, so that loops over it vectorise."""
    return _mark(function, "inlined")


def primitive(definition: Callable[..., Any]) -> Any:
    """Define an operation for kernels in LLVM's own code, as numba's `intrinsic` does.

    The definition is given the module `compiled.llvm`, and then the numba type of each argument. It returns a signature
    and a function that builds the code, or None if it does not accept those types.
    """
    return _mark(definition, "primitive")


def _mark(function: Function, role: str) -> Function:
    vars(function)["role"] = role
    return function


class CalledAs(Generic[Function]):
    """Tell mypy how kernels call a primitive, whose own definition takes numba's types. It changes nothing."""

    def __call__(self, defined: Any) -> Function:
        return cast(Function, defined)
