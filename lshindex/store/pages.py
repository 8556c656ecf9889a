"""Reading LMDB 0.9's own pages: to locate a value cheaply, to check the trees, and to scan a damaged file.

The file is an array of pages, which form two B+ trees: one of our keys, and one of the lists of free pages. A branch or
leaf page holds **nodes**, each a key with a child page or a value. A large value has consecutive pages of its own,
which LMDB calls overflow pages.
"""

import contextlib
import ctypes
import os
import re
import struct
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lshindex import system
from lshindex.store.manifest import DamageError

_PAGE_HEADER = 16
_NODE = struct.Struct("=IHH")  # the value's length, flags, the key's length; then the key, and the value's page
_ON_OWN_PAGES = 1
_PAGE = struct.Struct("=Q2xHHH")  # its number, its kind, and where its free space starts and ends
_VALUE_PAGE = struct.Struct("=Q2xHI")  # its number, its kind, and how many pages the value has
_NUMBER = struct.Struct("=Q")
_BRANCH, _LEAF, _VALUE = 1, 2, 4
_META = struct.Struct("=40xIHH32xQ4xHH32xQQQ")  # the fields of `_Header`
HEADER_PAGES = 2
"""The file starts with two header pages, which describe its last two commits."""
_TREE_KINDS, _INTEGER_KEYS = 0x7F, 0x08  # the flags that affect how a tree is read, and the free list's flag
_NO_PAGE = (1 << 64) - 1
_LAST_TRANSACTION = 1 << 63  # a limit far above any real transaction id, and far below an overflow

_READ_ONLY = 0x100  # PyBUF_READ
_memory_at = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


def _address(view: Any) -> int:
    return int(np.frombuffer(view, np.uint8).ctypes.data)


def _view(address: int, length: int) -> np.ndarray:
    return np.frombuffer(_memory_at(address, length, _READ_ONLY), np.uint8)


class ValueFinder:
    """Finds values in the map during one transaction, without reading their pages.

    py-lmdb touches every page of a value that it returns, so opening an index would read all of it. But a cursor's key
    is a view of the leaf node, and the node says where the value is. Even a cursor reads the value's first page. So for
    keys with the prefix `many`, all the nodes of a leaf are cached at the first visit.
    """

    def __init__(self, txn: Any, page_size: int, file_size: Callable[[], int], many: bytes) -> None:
        self._txn, self._page_size, self._file_size, self._many = txn, page_size, file_size, many
        self._noted: dict[bytes, _Node] = {}
        self._map = 0
        """The address of the file's first byte."""

    def find(self, key: bytes) -> np.ndarray | None:
        """Return a view of a value, valid until it is deleted. Return None if it is absent or outside the file."""
        if (node := self._noted.get(key)) is not None:
            return self._on_pages(_NUMBER.unpack(node.data)[0], node.number)
        cursor, page_size = self._txn.cursor(), self._page_size
        if not cursor.set_key(key):
            return None
        at, length, first = _node_at(cursor)
        if first is None:
            # A value under half a page lies inside its leaf, which moves at each commit, and it is not aligned.
            return np.frombuffer(cursor.value(), np.uint8).copy()
        if page_size > system.PAGE_SIZE:  # the file is from another machine, and its pages start anywhere in the map
            return _view(_address(cursor.value()), length)
        leaf = at - at % page_size
        number = ctypes.c_uint64.from_address(leaf).value
        self._map = leaf - number * page_size
        if key.startswith(self._many):
            nodes = _nodes(ctypes.string_at(leaf, page_size), number, _LEAF) or []
            self._noted |= {node.key: node for node in nodes if node.flags == _ON_OWN_PAGES}
        return self._on_pages(first, length)

    def _on_pages(self, first: int, length: int) -> np.ndarray | None:
        start = first * self._page_size + _PAGE_HEADER
        return _view(self._map + start, length) if start + length <= self._file_size() else None


def _node_at(cursor: Any) -> tuple[int, int, int | None]:
    """Return the address of a cursor's key, its value's length, and the value's first page if it has its own."""
    key = cursor.key()
    at = _address(key)
    length, flags, _ = _NODE.unpack(ctypes.string_at(at - _NODE.size, _NODE.size))
    return at, length, ctypes.c_uint64.from_address(at + len(key)).value if flags & _ON_OWN_PAGES else None


def delete_checked(txn: Any, key: bytes, descriptor: int, page_size: int) -> None:
    """Delete a committed value. LMDB trusts the page count in the value's first page, so check that count first."""
    cursor = txn.cursor()
    if cursor.set_key(key):
        _, length, first = _node_at(cursor)
        if first is not None:
            header = os.pread(descriptor, _VALUE_PAGE.size, first * page_size).ljust(_VALUE_PAGE.size)
            if _VALUE_PAGE.unpack(header) != (first, _VALUE, _pages_for(length, page_size)):
                raise _unsound(first)
        txn.delete(key)


def _pages_for(length: int, page_size: int) -> int:
    return -(-(_PAGE_HEADER + length) // page_size)


# The two trees


class _Tree(NamedTuple):
    flags: int
    depth: int
    root: int


class _Header(NamedTuple):
    """A header page, which describes one commit."""

    page_size: int
    free: _Tree
    keys: _Tree
    last_page: int
    transaction: int


class _Node(NamedTuple):
    key: bytes
    flags: int
    number: int
    """In a leaf, the value's length. In a branch, the low bits of a page's number, whose high bits are `flags`."""
    data: bytes
    """In a leaf, the value, or the number of its first page."""
    data_at: int
    """The offset of `data` in the page."""


def require_sound_tree(path: str, page_size: int, checked_later: tuple[bytes, ...] = ()) -> None:
    """Check both trees with plain reads of the file, and raise `DamageError` if either is unsound.

    LMDB would follow a damaged pointer out of the map, and would overwrite a page in use if a damaged list called it
    free. `lmdb.verify` checks more, but it needs a file that nobody is writing, and visits every page of every value.
    Call this during a read transaction, which keeps the trees' few pages from being reused.

    `checked_later` has the prefixes of keys that are numerous, and that only `delete_checked` removes. The first pages
    of their values are not read here, as each would cost a disk seek.
    """
    with open(path, "rb", buffering=0) as file:
        system.stop_read_ahead(file.fileno())
        header = _read_header(file.fileno(), page_size)
        size, whole = os.fstat(file.fileno()).st_size, (header.last_page + 1) * page_size
        pages = min(size, whole) // page_size
        walk = _Walk(file.fileno(), page_size, pages)
        try:
            for node in walk.leaves(header.keys):
                walk.claim_value(node, read_header=not node.key.startswith(checked_later))
            lists = [_free_pages(node, walk.read_value(node), header) for node in walk.leaves(header.free)]
        except DamageError:
            if size < whole:
                raise _cut_short(size, whole) from None
            raise
    free = np.concatenate([np.empty(0, np.uint64), *lists])
    # LMDB does not write a page that one commit both takes and frees. So a sound file may lack its last few pages.
    if pages + int(np.count_nonzero(free >= pages)) <= header.last_page:
        raise _cut_short(size, whole)
    # Each free page is an extent of one page. Once sorted, every extent must end before the next one starts.
    starts, stops = np.array([(0, HEADER_PAGES), *walk.used], np.uint64).T
    starts, stops = np.sort(np.append(starts, free), kind="stable"), np.sort(np.append(stops, free + 1), kind="stable")
    if (clashes := starts[1:][starts[1:] < stops[:-1]]).size:
        raise DamageError(f"LMDB's page {clashes[0]} has two uses")


def _headers(descriptor: int, page_size: int) -> Iterator[_Header]:
    for number in range(HEADER_PAGES):
        fields = _META.unpack(os.pread(descriptor, _META.size, number * page_size).ljust(_META.size, b"\0"))
        yield _Header(fields[0], _Tree(*fields[1:4]), _Tree(*fields[4:7]), *fields[7:])


def _read_header(descriptor: int, page_size: int) -> _Header:
    """Read the newer of the two headers."""
    position, header = max(enumerate(_headers(descriptor, page_size)), key=lambda found: found[1].transaction)
    if (
        header.page_size != page_size
        # Commits use the two headers in turn, and LMDB relies on that to find a transaction's header.
        or header.transaction % 2 != position
        or header.transaction > _LAST_TRANSACTION
        or (header.free.flags & _TREE_KINDS, header.keys.flags & _TREE_KINDS) != (_INTEGER_KEYS, 0)
    ):
        raise DamageError("LMDB's header is not sound")
    return header


class _Walk:
    """Walks trees, and records the pages that they use in `used`, as half-open ranges."""

    def __init__(self, descriptor: int, page_size: int, pages: int) -> None:
        self._descriptor, self._page_size, self._pages = descriptor, page_size, pages
        self._visited: set[int] = set()
        self.used: list[tuple[int, int]] = []

    def leaves(self, tree: _Tree) -> Iterator[_Node]:
        """Yield the nodes of the leaves, all of which must lie at the tree's depth."""
        waiting = [(tree.root, tree.depth)] if (tree.root, tree.depth) != (_NO_PAGE, 0) else []
        while waiting:
            number, depth = waiting.pop()
            nodes = _nodes(self._read(number, self._page_size), number, _LEAF if depth == 1 else _BRANCH)
            if nodes is None:
                raise _unsound(number)
            self.used.append((number, number + 1))
            if depth == 1:
                yield from nodes
            else:
                waiting += [(node.number | node.flags << 32, depth - 1) for node in nodes]

    def claim_value(self, node: _Node, read_header: bool = True) -> int | None:
        """If a value has pages of its own, check them, and return where in the file it starts."""
        if node.flags != _ON_OWN_PAGES:
            return None
        (first,) = _NUMBER.unpack(node.data)
        own, kind, count = first, _VALUE, _pages_for(node.number, self._page_size)
        if read_header:
            own, kind, count = _VALUE_PAGE.unpack(self._read(first, _VALUE_PAGE.size))
        fits = _PAGE_HEADER + node.number <= count * self._page_size and first + count <= self._pages
        if own != first or kind != _VALUE or not fits:
            raise _unsound(first)
        self.used.append((first, first + count))
        return first * self._page_size + _PAGE_HEADER

    def read_value(self, node: _Node) -> bytes:
        start = self.claim_value(node)
        return node.data if start is None else os.pread(self._descriptor, node.number, start)

    def _read(self, number: int, length: int) -> bytes:
        if not HEADER_PAGES <= number < self._pages or number in self._visited:
            raise _unsound(number)
        self._visited.add(number)
        return os.pread(self._descriptor, length, number * self._page_size)


def _cut_short(size: int, whole: int) -> DamageError:
    return DamageError(f"its data file is cut short, at {size:,} bytes of {whole:,}")


def _unsound(number: int) -> DamageError:
    return DamageError(f"LMDB's page {number} is not a sound part of its tree")


def _nodes(page: bytes, number: int, expected_kind: int) -> list[_Node] | None:
    """Parse the nodes of a page. Return None if any is out of bounds, misaligned, or overlaps another."""
    nodes, extents = [], []
    try:
        own, kind, lower, upper = _PAGE.unpack_from(page)
        offsets = struct.unpack_from(f"={(lower - _PAGE_HEADER) // 2}H", page, _PAGE_HEADER)
        for at in offsets:
            length, flags, key_length = _NODE.unpack_from(page, at)
            if kind == _LEAF and flags not in (0, _ON_OWN_PAGES):
                return None
            key_end = at + _NODE.size + key_length
            end = key_end + (0 if kind == _BRANCH else _NUMBER.size if flags else length)
            nodes.append(_Node(page[at + _NODE.size : key_end], flags, length, page[key_end:end], key_end))
            extents.append((at, end))
    except struct.error:
        return None
    if own != number or kind != expected_kind or len(nodes) < 1 + (kind == _BRANCH):
        return None
    edges = [lower, upper, *chain.from_iterable(sorted(extents)), len(page)]
    return nodes if edges == sorted(edges) and not any(at % 2 for at in (lower, upper, *offsets)) else None


def _free_pages(node: _Node, value: bytes, header: _Header) -> np.ndarray:
    """Read a list of free pages. Its key is a past transaction, and its value a count and then pages, highest first."""
    numbers = np.frombuffer(value, np.uint64, len(value) // _NUMBER.size)
    if len(node.key) == _NUMBER.size and len(numbers) and numbers[0] < len(numbers):
        free = numbers[1 : 1 + int(numbers[0])]
        ordered = (free[1:] < free[:-1]).all() and (free <= header.last_page).all()
        if ordered and 0 < _NUMBER.unpack(node.key)[0] <= header.transaction:
            return free
    raise DamageError("LMDB's list of free pages is not sound")


# Scanning a damaged file

_PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)
_PAGES_AT_ONCE = 256
_SLACK_BYTES = 64
"""Kernels read whole vectors, so they may read this far past the end of a value."""
_OUR_NODE = re.compile(
    rb"(?s)(?=.{4}[\0\1]\0(?:\x09\0[SD]|\x0e\0T|\x08\0(?:manifest|settings)|\x07\0weights"
    rb"|\x06\0(?:fields|format|learnt|source)|\x0b\0unc))"
)
"""Matches the start of a leaf's node (see `_NODE`) that has one of an index's keys."""


class Extent(NamedTuple):
    """Where in the file a value is, or once was."""

    start: int
    length: int


class PageScan:
    """Every value that a damaged file's pages still refer to. It uses plain reads, and trusts no byte.

    LMDB never overwrites a page that is in use, so free pages hold the leaves of earlier commits until they are reused.
    A value that such a leaf refers to may have been overwritten since, and only its checksum can tell.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self.size = descriptor, os.fstat(descriptor).st_size
        # Each page starts with its own number, unless it is inside a large value.
        self._page_size = max(_PAGE_SIZES, key=lambda size: len(self._numbered_pages(0, size)))
        self._pages = -(-self.size // self._page_size)
        self._value_pages: dict[int, int] = {}
        """The number of pages of the large value that starts at each page."""
        leaves = self._scan()
        in_tree, transaction = self._walk_tree()
        freed_by = self._freed_pages(leaves, transaction)
        self.is_certain = bool(in_tree) and freed_by.keys().isdisjoint(in_tree)
        """Whether `current` is known to be the last commit. If not, it comes from all leaves that are not free."""
        if not self.is_certain:
            leaves |= self._broken_leaves({*leaves, *freed_by})
            in_tree = leaves.keys() - freed_by.keys()

        self.current: dict[bytes, Extent] = {}
        self.versions: dict[bytes, list[Extent]] = {}
        """For each key, its current value and then the earlier ones, newest first."""
        for number in sorted(leaves, key=lambda number: (number not in in_tree, -freed_by.get(number, 0))):
            for node in leaves[number]:
                extent = self._extent(number, node)
                if extent not in (known := self.versions.setdefault(node.key, [])):
                    known.append(extent)
                if number in in_tree:
                    self.current.setdefault(node.key, extent)

    def read(self, start: int, length: int) -> np.ndarray:
        """Read some bytes. Those beyond the file's end, or that the disk fails to read, are zeros."""
        data = np.zeros(length + _SLACK_BYTES, np.uint8)[:length]
        wanted = min(length, self.size - start)
        try:
            # If a sector fails after the first, Linux returns the bytes before it, and reports no error.
            is_whole = wanted <= 0 or os.preadv(self._descriptor, [data.data], start) >= wanted
        except OSError:
            is_whole = False
        if not is_whole and length > _PAGE_SIZES[0]:
            half = length // 2
            data[:half], data[half:] = self.read(start, half), self.read(start + half, length - half)
        return data

    def large_values(self, length: int) -> list[Extent]:
        """Return every large value that could have this length, even if no leaf refers to it."""
        pages = _pages_for(length, self._page_size)
        firsts = (first for first, count in self._value_pages.items() if count == pages)
        return [Extent(first * self._page_size + _PAGE_HEADER, length) for first in firsts]

    def _numbered_pages(self, first: int, page_size: int) -> dict[int, bytes]:
        """Read a batch of pages, and return those that start with their own number."""
        batch = self.read(first * page_size, _PAGES_AT_ONCE * page_size).reshape(_PAGES_AT_ONCE, page_size)
        numbered = batch.view(np.uint64)[:, 0] == np.arange(first, first + _PAGES_AT_ONCE, dtype=np.uint64)
        return {first + position: batch[position].tobytes() for position in np.flatnonzero(numbered).tolist()}

    def _scan(self) -> dict[int, list[_Node]]:
        """Return the nodes of every sound leaf, and note where large values start."""
        leaves = {}
        for first in range(0, self._pages, _PAGES_AT_ONCE):
            for number, page in self._numbered_pages(first, self._page_size).items():
                _, kind, count = _VALUE_PAGE.unpack_from(page)
                if kind == _VALUE:
                    self._value_pages[number] = count
                elif kind == _LEAF and (nodes := _nodes(page, number, _LEAF)):
                    leaves[number] = nodes
        return leaves

    def _walk_tree(self) -> tuple[set[int], int]:
        """Return the pages of the last commit's tree of keys (none if broken), and an upper bound on its number."""
        walk, transaction = _Walk(self._descriptor, self._page_size, self._pages), _LAST_TRANSACTION
        with contextlib.suppress(DamageError, OSError):
            first, second = _headers(self._descriptor, self._page_size)
            if abs(first.transaction - second.transaction) == 1:  # otherwise the damaged header may be the newer
                header = _read_header(self._descriptor, self._page_size)
                transaction = header.transaction
                if list(walk.leaves(header.keys)):
                    return {number for number, _ in walk.used}, transaction
        return set(), transaction

    def _freed_pages(self, leaves: dict[int, list[_Node]], transaction: int) -> dict[int, int]:
        """Map each free page to the commit that freed it, using the newest leaf of free lists up to `transaction`."""
        bounds = _Header(self._page_size, _Tree(0, 0, 0), _Tree(0, 0, 0), _NO_PAGE, transaction)
        newest_keys = {
            number: _NUMBER.unpack(nodes[-1].key)[0]
            for number, nodes in leaves.items()
            if all(len(node.key) == _NUMBER.size and not node.key.isalpha() for node in nodes)
        }
        freed_by: dict[int, int] = {}
        committed = [number for number, key in newest_keys.items() if key <= transaction]
        for number in sorted(committed, key=newest_keys.__getitem__)[-1:]:
            for node in leaves[number]:
                start, length = self._extent(number, node)
                with contextlib.suppress(DamageError):
                    free = _free_pages(node, self.read(start, min(length, self.size)).tobytes(), bounds)
                    freed_by |= dict.fromkeys(free.tolist(), _NUMBER.unpack(node.key)[0])
        return freed_by

    def _broken_leaves(self, explained: set[int]) -> dict[int, list[_Node]]:
        """Search the pages that have no known use for nodes. This needs neither a page's header nor its offsets."""
        unknown = np.ones(self._pages, bool)
        unknown[[number for number in explained if number < self._pages]] = False
        for first, count in self._value_pages.items():
            if first not in explained:
                unknown[first : first + count] = False
        leaves: dict[int, list[_Node]] = {}
        for number in np.flatnonzero(unknown).tolist():
            page = self.read(number * self._page_size, self._page_size).tobytes()
            # A leaf fills from its end, so the remains of deleted nodes lie before the live ones.
            for found in reversed(list(_OUR_NODE.finditer(page))):
                length, flags, key_length = _NODE.unpack_from(page, found.start())
                at = found.start() + _NODE.size + key_length
                data = page[at : at + _NUMBER.size].ljust(_NUMBER.size, b"\0")
                if at <= len(page):
                    leaves.setdefault(number, []).append(_Node(page[at - key_length : at], flags, length, data, at))
        return leaves

    def _extent(self, leaf: int, node: _Node) -> Extent:
        if node.flags == _ON_OWN_PAGES:
            return Extent(_NUMBER.unpack(node.data)[0] * self._page_size + _PAGE_HEADER, node.number)
        return Extent(leaf * self._page_size + node.data_at, node.number)
