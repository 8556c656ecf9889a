"""A test mode in which a kernel that leaves its buffer crashes: `pytest --guard end`, or `--guard start`.

Kernels work through raw addresses, which no bounds check sees. In this mode each NumPy array gets a guard page,
which faults when touched, at its end or at its start. `guard_pages.c` has the layout. It covers threads and forks,
but not new programs that a test starts, memory-mapped files, or the border between two views of one array.
"""

import array
import contextlib
import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from numpy._core._multiarray_umath import _ARRAY_API

from lshindex.compiled.scratch import Scratch

SIDES = ("end", "start")
COMPILER = shutil.which("cc")

_SET_HANDLER = 304  # the place of PyDataMem_SetHandler in NumPy's table of C functions
_CAPSULE_NAME = b"mem_handler"  # a capsule points into this, so it must stay alive
_frombuffer = np.frombuffer


@contextlib.contextmanager
def guarded(side):
    """Guard the arrays that this thread, and the threads that it starts, make in the block."""
    handler, unguarded = _handler(side), ctypes.c_size_t.in_dll(_library(), "unguarded_arrays")
    unguarded.value = 0

    def guard_new_thread(*_):
        sys.setprofile(None)
        _set_handler(handler)

    previous, profile = _set_handler(handler), threading.getprofile()
    threading.setprofile(guard_new_thread)  # NumPy's handler belongs to one thread
    try:
        with mock.patch.object(Scratch, "get", _exact_scratch), mock.patch.object(np, "frombuffer", _copy_from_buffer):
            yield
    finally:
        threading.setprofile(profile)
        _set_handler(previous)
    if unguarded.value:
        warnings.warn(f"{unguarded.value:,} arrays had no guard pages, as too many were alive at once.", stacklevel=1)


def _exact_scratch(scratch, length):
    """Real scratch space is longer than was asked for, which would hide an overrun."""
    return np.zeros(length, scratch.dtype)


@functools.wraps(_frombuffer)
def _copy_from_buffer(buffer, *args, **kwargs):
    """Move the package's views of Python's own buffers into memory that NumPy allocates."""
    view = _frombuffer(buffer, *args, **kwargs)
    ours = sys._getframe(1).f_globals.get("__name__", "").startswith("lshindex.")
    if not ours or not isinstance(buffer, bytes | bytearray | array.array):
        return view
    copy = view.copy()
    copy.flags.writeable = view.flags.writeable
    return copy


@functools.cache
def _library():
    if not COMPILER:
        raise RuntimeError("Guard pages need a C compiler, and there is no `cc` on the PATH.")
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/guard_pages.so"
        subprocess.run([COMPILER, "-O2", "-shared", "-fPIC", "-o", path, Path(__file__).with_suffix(".c")], check=True)
        return ctypes.CDLL(path)


def _handler(side):
    address = ctypes.addressof(ctypes.c_char.in_dll(_library(), f"guard_{side}"))
    new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    return new_capsule(("PyCapsule_New", ctypes.pythonapi))(address, _CAPSULE_NAME, None)


def _set_handler(handler):
    """Choose this thread's allocator, and return the previous one."""
    get_pointer = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    functions = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(_ARRAY_API, None)
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(functions[_SET_HANDLER])(handler)
