"""How kernels read stored sets: through raw addresses, so that one call reaches every segment without copying.

A segment holds some thousands of sets, one in each row. A **place** is a row's number across all the segments of a
snapshot. The numbering has a gap where a whole segment has been deleted but is still in the tables. Throughout this
package, `s` is the index of a segment in the array `segments`.

Stored offsets are checked before use, because the file may be damaged.
"""

from typing import NamedTuple

import numpy as np
from numpy import float64, uint8

from lshindex.batches.rows import Sets
from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import address_of, int64, pointer
from lshindex.compiled.types import Address, record_type
from lshindex.search.plan import Plan


class SegmentView:
    """The addresses and lengths of a segment's arrays. `Sets` and `Keys` describe their contents."""

    registers: Address
    sizes: Address
    fingerprints: Address
    starts: Address
    elements: Address
    weights: Address
    key_starts: Address
    key_data: Address
    fields: Address
    """See `stored_fields.py`."""
    tombstones: Address
    """A bitmap of the deleted rows. The address is 0 if there are none."""
    first_row: int
    """The place of the segment's first row."""
    rows: int
    element_count: int
    key_bytes: int
    field_bytes: int


SEGMENT = record_type(SegmentView)


class SetView(NamedTuple):
    """One set: a query, or a stored row."""

    registers: Address
    size: float
    fingerprint: int
    elements: Address
    weights: Address
    length: int
    """The number of stored elements, or -1 if their offsets are damaged."""


def describe(sets: Sets) -> np.ndarray:
    """Present some sets as one segment without keys. The result is valid while their arrays are alive."""
    segment = np.zeros(1, SEGMENT)
    for name, array in zip(Sets._fields, sets, strict=True):
        segment[name] = array.ctypes.data
    segment["rows"], segment["element_count"] = len(sets.sizes), len(sets.elements)
    return segment


@inlined
def query_view(sets: Sets, row: int) -> SetView:
    start = sets.starts[row]
    return SetView(
        address_of(sets.registers) + 2 * sets.registers.shape[1] * row,
        sets.sizes[row],
        int64(sets.fingerprints[row]),
        address_of(sets.elements) + 8 * start,
        address_of(sets.weights) + 8 * start,
        sets.starts[row + 1] - start,
    )


@inlined
def registers_at(segment: SegmentView, row: int, plan: Plan) -> Address:
    return segment.registers + 2 * plan.registers * row


@inlined
def size_at(segment: SegmentView, row: int) -> float:
    return pointer(segment.sizes, float64)[row]


@inlined
def fingerprint_at(segment: SegmentView, row: int) -> int:
    return pointer(segment.fingerprints, int64)[row]


@inlined
def is_deleted(segment: SegmentView, row: int) -> bool:
    return segment.tombstones != 0 and pointer(segment.tombstones, uint8)[row >> 3] >> (row & 7) & 1 != 0


@inlined
def segment_of(segments: np.ndarray, place: int, guess: int) -> tuple[int, int]:
    """Return the segment index and row of a place. The row is -1 in a gap. `segments` must not be empty.

    The segment `guess` is tried first. Places mostly come in order, so pass the previous result.
    """
    s = guess
    if not 0 <= place - segments[s].first_row < segments[s].rows:
        s, length = 0, len(segments)
        while length > 1:
            half = length >> 1
            s += half * (segments[s + half].first_row <= place)  # branchless
            length -= half
    row = place - segments[s].first_row
    return s, row if 0 <= row < segments[s].rows else -1


@inlined
def live_row(segments: np.ndarray, place: int, guess: int) -> tuple[int, int]:
    """Look up a place as `segment_of` does, but return the row -1 for a deleted row too."""
    s, row = segment_of(segments, place, guess)
    return s, -1 if row < 0 or is_deleted(segments[s], row) else row


@inlined
def pack_row(s: int, row: int) -> int:
    """Pack a segment index and a row into one integer, a **packed row**."""
    return s << 32 | row


@inlined
def unpack_row(packed: int) -> tuple[int, int]:
    return packed >> 32, packed & 0xFFFF_FFFF


@inlined
def packed_registers(segments: np.ndarray, packed: int, plan: Plan) -> Address:
    s, row = unpack_row(packed)
    return registers_at(segments[s], row, plan)


@inlined
def _bounds(starts: Address, row: int, limit: int) -> tuple[int, int]:
    """Return a row's start and length from stored offsets. The length is -1 if they are out of bounds."""
    start, stop = pointer(starts, int64)[row], pointer(starts, int64)[row + 1]
    return (start, stop - start) if 0 <= start <= stop <= limit else (0, -1)


@inlined
def stored_view(segment: SegmentView, row: int, plan: Plan) -> SetView:
    start, length = _bounds(segment.starts, row, segment.element_count) if plan.exact else (0, 0)
    return SetView(
        registers_at(segment, row, plan),
        size_at(segment, row),
        fingerprint_at(segment, row),
        segment.elements + 8 * start,
        segment.weights + 8 * start,
        length,
    )


@inlined
def key_at(segment: SegmentView, row: int) -> tuple[Address, int]:
    """Return the address and length of a key. The length is -1 if its offsets are damaged."""
    start, length = _bounds(segment.key_starts, row, segment.key_bytes)
    return segment.key_data + start, length


@inlined
def compare_keys(left: tuple[Address, int], right: tuple[Address, int]) -> int:
    """Compare two byte strings as `memcmp` does. Each is an address and a length."""
    ours, theirs = pointer(left[0], uint8), pointer(right[0], uint8)
    for i in range(min(left[1], right[1])):
        if ours[i] != theirs[i]:
            return int64(ours[i]) - int64(theirs[i])
    return left[1] - right[1]
