"""A digest of everything that a kernel's machine code is made from.

numba copies a kernel's constants and the functions that it calls into its machine code, whichever file they are in.
So the digest starts at the kernel's bytecode and follows every name that it uses, as the compiler does. It reads
the loaded objects and not the source files. That makes it the same wherever the package lies, and right even if a file
was edited after its import. An edit recompiles only the kernels that it can change.
"""

import dis
import enum
import functools
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import xxhash

from lshindex.compiled.types import signatures

_LIBRARIES = {"numpy", *sys.stdlib_module_names}
"""A name is enough to identify what these define, since it means the same in all their versions."""
_COMPILER = ("compiler.py", "entry.py", "llvm.py", "types.py")
"""The files that decide how any kernel is compiled. They are read, because importing them takes long."""
_CODE_SETTINGS = re.compile("NUMBA_(?!.*(CACHE|THREAD|CUDA|COLOR))")
"""The environment variables of numba that may change machine code, such as NUMBA_BOUNDSCHECK."""

_SHOWN_BY_REPR = {type(None), type(...), bool, int, float, complex, str, bytes, range, slice}
_NAMED = (type, FunctionType, type(len), np.ufunc, type(np.sum))


class UnknownDependencyError(TypeError):
    """A kernel depends on a kind of object whose changes could go unnoticed, so stale code could run."""


def kernel_digest(function: Callable[..., Any]) -> str:
    """Identify a kernel by its function, the types of its arguments, and the way in which it is compiled."""
    settings = sorted(item for item in os.environ.items() if _CODE_SETTINGS.match(item[0]))
    return _digest((function, signatures(function), _compiler_digest(), settings, sys.implementation.cache_tag))


def callees(function: Callable[..., Any]) -> list[Any]:
    """Return the functions that a kernel may call, directly or not, and that a decorator of `jit` has marked."""
    walk = _Walk()
    walk.visit(function, ())
    return walk.marked


@functools.cache
def _compiler_digest() -> str:
    paths = [Path(__file__).with_name(name) for name in _COMPILER]
    return xxhash.xxh3_64_hexdigest(b"".join(path.read_bytes() for path in paths if path.exists()))


def _digest(value: Any) -> str:
    walk = _Walk()
    walk.visit(value, ())
    return xxhash.xxh3_64_hexdigest("\0".join(walk.facts).encode("utf-8", "backslashreplace"))


class _Walk:
    """Collects the facts that identify some objects, in an order that is the same in every process."""

    def __init__(self) -> None:
        self.facts: list[str] = []
        self.marked: list[Any] = []
        self._functions: dict[FunctionType, int] = {}

    def visit(self, value: Any, names: Iterable[str]) -> None:
        """Record a value. `names` are the names in the referring code, which tell what it can use of a module."""
        self.facts.append(type(value).__qualname__)
        if type(value) in _SHOWN_BY_REPR:
            self.facts.append(repr(value))
        elif isinstance(value, tuple | list):
            self.facts.append(f"{len(value)} {getattr(value, '_fields', '')}")
            for item in value:
                self.visit(item, names)
        elif isinstance(value, dict):
            self.visit(list(value.items()), names)
        elif isinstance(value, np.dtype) or type(value).__module__ == "typing":
            self.facts.append(repr(value))
        elif isinstance(value, _NAMED):
            self._visit_named(value, names)
        elif isinstance(value, enum.Enum):
            self.visit((value.name, value.value), ())
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self.facts += (repr((value.dtype, value.shape, value.strides)), xxhash.xxh3_64_hexdigest(value.tobytes()))
        elif isinstance(value, set | frozenset):
            self.facts += sorted(map(_digest, value))
        elif getattr(value, "role", None) == "kernel":
            self.marked.append(value)
            self.visit(value.__wrapped__, ())
        elif isinstance(value, CodeType):
            self._visit_code(value)
        elif isinstance(value, ModuleType):
            self._visit_module(value, names)
        else:
            raise UnknownDependencyError(f"it refers to a {type(value).__qualname__}, whose changes cannot be noticed")

    def _visit_module(self, module: ModuleType, names: Iterable[str]) -> None:
        self.facts.append(module.__name__)
        if not _is_library(module.__name__):
            for name, value in _used(vars(module), names).items():
                self.facts.append(name)
                # Packages and their modules can refer to each other. Dropping the name breaks that cycle.
                self.visit(value, [other for other in names if other != name])

    def _visit_named(self, value: Any, names: Iterable[str]) -> None:
        module = "numpy" if value is vars(np).get(value.__name__) else getattr(value, "__module__", None)
        self.facts.append(f"{module} {getattr(value, '__qualname__', value.__name__)}")
        if _is_library(module):
            return
        if isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, enum.EnumType):
            self.visit(list(value), ())
        elif isinstance(value, type) and issubclass(value, tuple):  # kernels cannot call a named tuple's methods
            constants = {name: item for name, item in _used(vars(value), names).items() if _is_constant(item)}
            self.visit((vars(value).get("_fields"), vars(value).get("_field_defaults"), constants), ())
            self.visit(value.__bases__, names)
        elif isinstance(value, type):
            members = {name: item for name, item in vars(value).items() if not name.startswith(("__", "_abc_"))}
            self.visit((value.__bases__, members), names)
        else:
            raise UnknownDependencyError(f"it calls {module}.{value.__name__}, whose changes cannot be noticed")

    def _visit_function(self, function: FunctionType) -> None:
        if function in self._functions:
            self.facts.append(f"function {self._functions[function]} again")
            return
        self._functions[function] = len(self._functions)
        if "role" in vars(function):
            self.marked.append(function)
        names = list(dict.fromkeys(_names_in(function.__code__)))
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        self._visit_code(function.__code__, function.__doc__)
        self.visit((function.__defaults__, function.__kwdefaults__, vars(function), enclosed), names)
        self.visit(_used(function.__globals__, names), names)

    def _visit_code(self, code: CodeType, docstring: str | None = None) -> None:
        """Record bytecode, without its file name, line numbers and docstring."""
        if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
            raise UnknownDependencyError(f"{code.co_qualname} has an import inside it, which cannot be followed")
        arguments = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
        names = (code.co_names, code.co_varnames, code.co_freevars)
        self.facts += (code.co_code.hex(), code.co_exceptiontable.hex(), repr((arguments, names)))
        self.visit(code.co_consts[docstring is not None :], ())


def _names_in(code: CodeType) -> Iterator[str]:
    """Return the names of globals and of attributes, in inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _used(namespace: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def _is_constant(member: Any) -> bool:
    """Return whether a member of a class is a plain value, unlike a field or a method."""
    return not hasattr(member, "__get__")


def _is_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES
