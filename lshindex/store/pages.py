"""The little that we read of LMDB 0.9's own pages: where a large value is, and whether the tree is sound."""

import ctypes
import mmap
import os
import struct
from typing import Any

import numpy as np

from lshindex.store.manifest import DamageError

_PAGE_HEADER = 16
_NODE = struct.Struct("=IHH")  # the value's length, flags, the key's length; then the key, and the value's page
_ON_OWN_PAGES = 1
_PAGE = struct.Struct("=Q2xHHH")  # its number, its kind, and where its free space starts and ends
_BRANCH, _LEAF = 1, 2
_META = struct.Struct("=128xQQQ")  # the main tree's root, the last page, and the transaction
_NO_PAGE = (1 << 64) - 1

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
    """A view of a value, if it is there and lies inside the file.

    py-lmdb touches every page of a value that it returns, so that to open an index would read all of it. A
    cursor's key is a view of the leaf node, though, and the node says where the value is.
    """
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


def require_sound_tree(path: str, page_size: int) -> None:
    """Walk the tree of keys as a plain file, since LMDB would follow a damaged pointer out of the map.

    Call it during a read transaction, which keeps the pages from being reused. The tree has only a few.
    """
    with open(path, "rb", buffering=0) as file:

        def read(number: int) -> bytes:
            return os.pread(file.fileno(), page_size, number * page_size)

        root, last, _ = max((_META.unpack_from(read(number)) for number in (0, 1)), key=lambda meta: meta[2])
        waiting, seen = [root] if root != _NO_PAGE else [], set()
        while waiting:
            number = waiting.pop()
            children = _children(read(number), number, last) if 2 <= number <= last and number not in seen else None
            if children is None:
                raise DamageError(f"LMDB's page {number} is not a sound part of its tree")
            seen.add(number)
            waiting += children


def _children(page: bytes, number: int, last: int) -> list[int] | None:
    """The pages below a page, or None if anything in it points out of bounds."""
    children = []
    try:
        own, kind, lower, upper = _PAGE.unpack_from(page)
        nodes = struct.unpack_from(f"={(lower - _PAGE_HEADER) // 2}H", page, _PAGE_HEADER)
        if own != number or kind not in (_BRANCH, _LEAF) or len(nodes) < 1 + (kind == _BRANCH) or lower > upper:
            return None
        for at in nodes:
            length, flags, key_length = _NODE.unpack_from(page, at)
            end = at + _NODE.size + key_length
            if kind == _BRANCH:
                children.append(length | flags << 32)
            elif flags == _ON_OWN_PAGES:
                (first,) = struct.unpack_from("=Q", page, end)
                if first < 2 or first + (length + _PAGE_HEADER - 1) // len(page) > last:
                    return None
            else:
                end += len(page) if flags else length
            if at < upper or end > len(page):
                return None
    except struct.error:
        return None
    return children
