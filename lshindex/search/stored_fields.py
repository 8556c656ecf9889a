"""How kernels read the stored fields of a segment: one **column** for each name.

A column has a **cell** for each row. If under half of the rows have the field, it is **sparse**, and has cells only for
those rows. A segment's field section starts with the number of columns, and then five int64 values for each column:

    the hash of its name | where its arrays start | cells | bytes of text | bytes of its name

A column's arrays follow each other in this order:

    numbers   int64    for each cell, as in `Values`
    order     uint32   the cells sorted by kind, and then by value: floats numerically, and texts by their bytes
    rows      uint32   the row of each cell, ascending. Only in a sparse column
    starts    uint32   where each cell's text starts, and the last one ends. Only if there are bytes of text
    kinds     uint8
    texts, and then the name, in UTF-8

Stored offsets are checked before use, because the file may be damaged.
"""

import functools
from typing import NamedTuple

from numpy import uint8, uint32

from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import int64, pointer
from lshindex.compiled.types import Address
from lshindex.hashing.elements import hash_packed, pack_texts
from lshindex.search.views import SegmentView

HEAD_WORDS = 5
"""The number of int64 values that describe one column."""


@functools.lru_cache(1024)
def hash_of_name(name: str) -> int:
    return int(hash_packed(*pack_texts([name])).view(int64)[0])


class ColumnView(NamedTuple):
    """The addresses of a column's arrays. A missing or damaged column has no cells."""

    numbers: Address
    order: Address
    rows: Address
    starts: Address
    kinds: Address
    texts: Address
    cells: int
    text_bytes: int
    segment_rows: int


@inlined
def _column_at(segment: SegmentView, offset: int, cells: int, text_bytes: int) -> ColumnView:
    numbers = segment.fields + offset
    order = numbers + 8 * cells
    rows = order + 4 * cells
    starts = rows + 4 * cells * (cells < segment.rows)
    kinds = starts + 4 * (cells + 1) * (text_bytes > 0)
    texts = kinds + cells
    fits = texts + text_bytes <= segment.fields + segment.field_bytes
    return ColumnView(numbers, order, rows, starts, kinds, texts, cells * fits, text_bytes, segment.rows)


@inlined
def find_column(segment: SegmentView, name_hash: int) -> ColumnView:
    words, size = pointer(segment.fields, int64), segment.field_bytes
    count = max(0, min(words[0], (size - 8) // (8 * HEAD_WORDS))) if size >= 8 else 0
    offset = cells = text_bytes = 0
    for column in range(count):
        at = 1 + HEAD_WORDS * column
        if words[at] == name_hash:
            offset, cells, text_bytes = words[at + 1], words[at + 2], words[at + 3]
            break
    sound = (offset >= 0) & (offset <= size) & (offset % 8 == 0) & (text_bytes >= 0) & (text_bytes <= size)
    sound &= (cells >= 0) & (cells <= segment.rows)
    return _column_at(segment, offset * sound, cells * sound, text_bytes * sound)


@inlined
def cell_of(column: ColumnView, row: int) -> int:
    """Return a row's cell, or -1 if it has none."""
    cell = row
    if column.cells < column.segment_rows:
        rows, cell, length = pointer(column.rows, uint32), 0, column.cells
        while length > 1:
            half = length >> 1
            cell += half * (int64(rows[cell + half]) <= row)
            length -= half
        if length == 0 or int64(rows[cell]) != row:
            cell = -1
    return cell


@inlined
def row_of(column: ColumnView, cell: int) -> int:
    """Return a cell's row, or -1 if the stored row number is damaged."""
    row = int64(pointer(column.rows, uint32)[cell]) if column.cells < column.segment_rows else cell
    return row if row < column.segment_rows else -1


@inlined
def sorted_cell(column: ColumnView, position: int) -> int:
    """Return the cell at a sorted position."""
    return min(int64(pointer(column.order, uint32)[position]), column.cells - 1)


@inlined
def kind_at(column: ColumnView, cell: int) -> int:
    """Return the code of a cell's `Kind`. The cell -1 is ABSENT."""
    return int64(pointer(column.kinds, uint8)[cell]) if cell >= 0 else 0


@inlined
def number_at(column: ColumnView, cell: int) -> int:
    return pointer(column.numbers, int64)[cell]


@inlined
def text_at(column: ColumnView, cell: int) -> tuple[Address, int]:
    """Return the address and length of a text. It is empty if its offsets are damaged."""
    start = stop = 0
    if column.text_bytes:
        starts = pointer(column.starts, uint32)
        start, stop = int64(starts[cell]), int64(starts[cell + 1])
    sound = (start <= stop) & (stop <= column.text_bytes)
    return column.texts + start * sound, (stop - start) * sound
