"""Finding a large value in LMDB's map without reading it.

py-lmdb touches every page of a value that it returns, so that to open an index would read all of it. A
cursor's key is a view of the leaf node, though, and the node says where the value is.
"""

import ctypes
import mmap
import struct
from typing import Any

import numpy as np

_PAGE_HEADER = 16
_NODE = struct.Struct("=IHH")  # the value's length, flags, the key's length; then the key, and the value's page
_ON_OWN_PAGES = 1

# The map is read-only, and nothing writes to it. But numba would compile each kernel a second time for
# arrays that are marked so.
_WRITABLE = 0x200
_memory_at = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


def _address(view: Any) -> int:
    return int(np.frombuffer(view, np.uint8).ctypes.data)


def _view(address: int, length: int) -> np.ndarray:
    return np.frombuffer(_memory_at(address, length, _WRITABLE), np.uint8)


def find_value(txn: Any, key: bytes, page_size: int, file_size: int) -> np.ndarray | None:
    """A view of a value, if it is there and lies inside the file."""
    cursor = txn.cursor()
    if not cursor.set_key(key):
        return None
    at = _address(cursor.key())
    length, flags, _ = _NODE.unpack(ctypes.string_at(at - _NODE.size, _NODE.size))
    if page_size != mmap.PAGESIZE or not flags & _ON_OWN_PAGES:
        return _view(_address(cursor.value()), length)
    leaf = at - at % page_size
    start = ctypes.c_uint64.from_address(at + len(key)).value * page_size + _PAGE_HEADER
    base = leaf - ctypes.c_uint64.from_address(leaf).value * page_size
    return _view(base + start, length) if start + length <= file_size else None
