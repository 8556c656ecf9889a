"""Turns a kernel's object file into a Python function. The code then stays in memory until the process ends.

llvmlite can load an object file on any system, but importing it takes 50 ms and 45 MB, which is more than a whole
query needs. So on x86-64 Linux, `_link` does the little that is needed. It follows the System V ABI for that system.
"""

import ctypes
import functools
import itertools
import mmap
import os
import struct
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lshindex import lazy
from lshindex.compiled.types import classes_in, signatures
from lshindex.errors import UnsupportedSystemError
from lshindex.guard import signals_deferred

METHOD = "lshindex_method"
"""The only public symbol of an object file. It is the `PyMethodDef` of the entry point."""
LINKS_ITSELF = sys.platform == "linux" and os.uname().machine == "x86_64"

_process = ctypes.pythonapi
"""The symbols of Python and of the C library."""
_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", _process)
)


def load(function: Callable[..., Any], code: bytes) -> Callable[..., Any]:
    """Return the entry point in a kernel's object file. `entry` describes it, and the tuple that it is given."""
    method = _link(code) if LINKS_ITSELF else _link_with_llvmlite(code)
    classes = classes_in(itertools.chain(*signatures(function)))
    return _new_function(method, (functools.partial(_refuse, function), np.ndarray, np.bool_, *classes), None)


def _refuse(function: Callable[..., Any], *arguments: Any) -> NoReturn:
    raise TypeError(
        f"The kernel {function.__qualname__} was given {_describe(arguments)}, which does not fit its annotations. "
        "This is a bug in lshindex."
    )


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        layout = ("" if value.flags.c_contiguous else "strided ") + ("" if value.flags.writeable else "read-only ")
        return f"{layout}{'records' if value.dtype.names else value.dtype}{list(value.shape)}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_describe, value))})"
    return repr(value) if isinstance(value, int | float | np.generic | None) else type(value).__name__


def _link_with_llvmlite(code: bytes) -> int:
    """Load an object file, and return the address of `METHOD`."""
    binding = lazy.load("llvmlite.binding")
    with signals_deferred():  # an interrupt could leave llvmlite's lock held
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_global_value_address(METHOD)
        engine.detach()  # so that it is never freed
    return address


class _Section(NamedTuple):
    """The header of a section of an ELF file."""

    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int
    entry_size: int


_SYMBOL_TABLE, _RELOCATIONS, _IS_LOADED = 2, 4, 0x2
_ABSOLUTE, _RELATIVE, _CALL = 1, 2, 4
"""The relocations R_X86_64_64, R_X86_64_PC32 and R_X86_64_PLT32."""
_STUB = b"\xff\x25\x02\x00\x00\x00\x0f\x0b"
"""A jump to the address in the eight bytes that follow. Code reaches a symbol that may be far away through a stub."""
_IN_STUB = {_CALL: 0, 9: 8, 41: 8, 42: 8}
"""Where in a stub a relocation points: a call to the jump, and the three forms of GOTPCREL to the address."""


def _link(code: bytes) -> int:
    """Copy an ELF object file into executable memory, fill in its addresses, and return that of `METHOD`."""

    def contents(section: _Section) -> bytes:
        return code[section.offset : section.offset + section.size]

    headers, count = struct.unpack_from("<40xQ12xH", code)
    sections = [_Section._make(struct.unpack_from("<IIQQQQIIQQ", code, headers + 64 * i)) for i in range(count)]
    table = next(section for section in sections if section.kind == _SYMBOL_TABLE)
    symbols, names = list(struct.iter_unpack("<I2xHQ8x", contents(table))), contents(sections[table.link])

    # The image is a stub for each symbol, and then the sections. None is written to, since kernels have no variables.
    image, starts = bytearray(16 * len(symbols)), {}
    for number, section in enumerate(sections):
        if section.flags & _IS_LOADED:
            starts[number] = len(image) + -len(image) % max(section.alignment, 1)
            image = image.ljust(starts[number], b"\0") + contents(section)
    base = _reserve(len(image))

    addresses, method = [], 0
    for number, (name_start, section_number, offset) in enumerate(symbols):
        name = names[name_start : names.index(0, name_start)].decode()
        if name and not section_number:
            address = ctypes.addressof(ctypes.c_char.in_dll(_process, name))
        else:
            address = base + starts.get(section_number, 0) + offset
        struct.pack_into("<8sQ", image, 16 * number, _STUB, address)
        addresses.append(address)
        if name == METHOD:
            method = address

    for section in sections:
        if section.kind == _RELOCATIONS and section.info in starts:
            for offset, kind, symbol, addend in struct.iter_unpack("<QIIq", contents(section)):
                at, stub = starts[section.info] + offset, 16 * symbol
                if kind == _ABSOLUTE:
                    struct.pack_into("<Q", image, at, addresses[symbol] + addend)
                else:
                    is_direct = kind == _RELATIVE or (kind == _CALL and symbols[symbol][1] in starts)
                    target = addresses[symbol] - base if is_direct else stub + _IN_STUB[kind]
                    struct.pack_into("<i", image, at, target + addend - at)

    ctypes.memmove(base, bytes(image), len(image))
    if _process.mprotect(ctypes.c_void_p(base), ctypes.c_size_t(len(image)), mmap.PROT_READ | mmap.PROT_EXEC):
        raise UnsupportedSystemError(
            "This process may not make memory executable, which lshindex's compiled code needs. "
            "Allow that, as for any JIT compiler."
        )
    return method


def _reserve(size: int) -> int:
    """Return the address of new pages. They are never freed, since a thread may run a kernel while Python exits."""
    pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    _process.Py_IncRef(ctypes.py_object(pages))
    return ctypes.addressof(ctypes.c_char.from_buffer(pages))
