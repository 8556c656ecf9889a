"""Looking up filters in one snapshot, and testing, counting or listing the rows that pass.

A segment keeps its rows sorted by each field (see `search/stored_fields.py`), so the rows in a range form an
**interval** of that order, which two binary searches find. Each step of a search can miss the cache three times: for
the cell, its value, and its text. So the searches of all segments advance in lockstep, which overlaps their misses.

A search kernel receives the address of its `SelectionView`, or None. numba compiles the two cases separately, and drops
the branches that `selection is not None` rules out. So a search without a filter pays nothing for this module.
"""

from typing import Any, NamedTuple

import numpy as np

from lshindex.batches.values import Kind
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import address_of, int64, pointer, prefetch, record_at
from lshindex.compiled.types import Address, Array, Out, record_type
from lshindex.search.filters.ranges import RANGE, UNBOUNDED, Filters
from lshindex.search.stored_fields import (
    ColumnView,
    cell_of,
    find_column,
    kind_at,
    number_at,
    row_of,
    sorted_cell,
    text_at,
)
from lshindex.search.views import SegmentView, compare_keys, is_deleted

BEFORE, INSIDE, AFTER = -1, 0, 1
"""Where a value lies relative to a range."""
_COLUMN_WORDS = len(ColumnView._fields)
_TEXT, _FLOAT = int(Kind.TEXT), int(Kind.FLOAT)
_ALL_BUT_THE_SIGN = (1 << 63) - 1


class Interval:
    """A range of sorted positions in one column of one segment."""

    segment: int
    field: int
    start: int
    stop: int


class SelectionView:
    """One filter, in one snapshot."""

    fields: int
    columns: Address
    """The words of a `ColumnView` for each segment and field, segment by segment."""
    starts: Address
    ranges: Address
    texts: Address
    """As in `Filters`, but `starts` begins at this filter's first condition."""
    intervals: Address
    interval_count: int
    """Every row that passes is in one of the intervals. If there is only one field, every row in them passes."""
    rows: int
    """The total length of the intervals, including deleted rows."""
    passing: int
    """The number of live rows that pass. Counting stops at the `enough` that was given to `select`."""


class Bisection:
    """The state of the two binary searches in one segment."""

    start_low: int
    start_high: int
    stop_low: int
    stop_high: int
    """The ranges of sorted positions that are still to be searched, for the interval's start and for its end."""
    last_stop: int
    rows: int
    """The total length of the current field's intervals."""
    best_field: int
    fewest_rows: int


INTERVAL, SELECTION, BISECTION = map(record_type, (Interval, SelectionView, Bisection))
_SELECTION_BYTES, _INTERVAL_BYTES, _BISECTION_WORDS = SELECTION.itemsize, INTERVAL.itemsize, BISECTION.itemsize // 8


class Selection(NamedTuple):
    """Filters that have been looked up in a snapshot. It is valid for as long as that snapshot."""

    views: np.ndarray
    """A `SelectionView` for each query of a batch, or one for them all."""
    arrays: tuple[object, ...]
    """Keeps alive the memory that `views` points to."""

    def for_queries(self, numbers: np.ndarray) -> "Selection":
        """Return a selection in which query i uses the filter `numbers[i]`."""
        return Selection(self.views[numbers], self.arrays)

    @property
    def rows(self) -> int:
        """An upper bound on the number of rows that pass the first filter."""
        return int(self.views["rows"].item(0))

    @property
    def passing(self) -> int:
        """The number of live rows that pass the first filter, up to the `enough` that was given to `select`."""
        return int(self.views["passing"].item(0))


@inlined
def selection_at(address: Address) -> SelectionView:
    return record_at(address, 0, SELECTION)


@inlined
def _column_of(selection: SelectionView, s: int, field: int) -> ColumnView:
    at = pointer(selection.columns + 8 * _COLUMN_WORDS * (s * selection.fields + field), int64)
    return ColumnView(at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8])


@inlined
def _prefetch_value(column: ColumnView, cell: int) -> None:
    prefetch(column.kinds + cell)
    prefetch(column.starts + 4 * cell if column.text_bytes else column.numbers + 8 * cell)


@inlined
def prefetch_row(address: Address, s: int, row: int) -> None:
    """Prefetch what `passes` reads first. In a sparse column the address is wrong, which is harmless."""
    _prefetch_value(_column_of(selection_at(address), s, int64(0)), row)


@subkernel
def _side_of(selection: SelectionView, number: int, column: ColumnView, cell: int) -> int:
    """Return whether a cell's value is BEFORE, INSIDE or AFTER the range whose index is `number`."""
    bounds, kind = record_at(selection.ranges, number, RANGE), kind_at(column, cell)
    if kind != bounds.kind:
        return AFTER if kind > bounds.kind else BEFORE
    if kind == _TEXT:  # UTF-8 sorts as its code points do
        text = text_at(column, cell)
        if compare_keys(text, (selection.texts + bounds.low, bounds.high - bounds.low)) < 0:
            return BEFORE
        limit = selection.texts + bounds.high, bounds.limit_length
        return INSIDE if bounds.limit_length == UNBOUNDED or compare_keys(text, limit) < 0 else AFTER
    key = number_at(column, cell)
    if kind == _FLOAT and key < 0:
        key = -(key & _ALL_BUT_THE_SIGN)
    return int64(key > bounds.high) - int64(key < bounds.low)


@subkernel
def passes(address: Address, s: int, row: int) -> bool:
    """Tell whether a row of the segment `s` meets every condition."""
    selection = selection_at(address)
    starts = pointer(selection.starts, int64)
    for field in range(selection.fields):
        column = _column_of(selection, s, field)
        cell, first, stop, side = cell_of(column, row), starts[field], starts[field + 1], BEFORE
        while first < stop and side != INSIDE:
            middle = (first + stop) >> 1
            side = _side_of(selection, middle, column, cell)
            first, stop = (middle + 1, stop) if side == AFTER else (first, middle)
        if side != INSIDE:
            return False
    return True


@inlined
def _passing_row(address: Address, interval: Interval, column: ColumnView, position: int) -> int:
    """Return the row at a sorted position of an interval's column, or -1 if it fails. The row may be deleted."""
    row = row_of(column, sorted_cell(column, position))
    return row if row >= 0 and (selection_at(address).fields == 1 or passes(address, interval.segment, row)) else -1


@subkernel
def list_passing(segments: np.ndarray, address: Address, places: np.ndarray) -> int:
    """Write the places of all the rows that pass, including deleted ones, and count them."""
    selection, count = selection_at(address), 0
    for number in range(selection.interval_count):
        interval = record_at(selection.intervals, number, INTERVAL)
        segment, column = segments[interval.segment], _column_of(selection, interval.segment, interval.field)
        for position in range(interval.start, interval.stop):
            row = _passing_row(address, interval, column, position)
            if row >= 0:
                prefetch(segment.sizes + 8 * row)  # every search reads the row's size next
                places[count] = segment.first_row + row
                count += 1
    return count


@subkernel
def _choose_intervals(selection: SelectionView, segments: int, bisections: Address) -> None:
    """Find, in each segment, the intervals of the condition that the fewest rows meet."""
    starts, count = pointer(selection.starts, int64), 0
    for field in range(selection.fields):
        for s in range(segments):
            record_at(bisections, s, BISECTION).last_stop = record_at(bisections, s, BISECTION).rows = 0
        for number in range(starts[field], starts[field + 1]):
            _bisect(selection, field, number, segments, bisections)
            for s in range(segments):
                found = record_at(bisections, s, BISECTION)
                start = max(found.start_low, found.last_stop)  # no overlap, even in a damaged file
                if start < found.stop_low:
                    interval = record_at(selection.intervals, count, INTERVAL)
                    interval.segment, interval.field, interval.start, interval.stop = s, field, start, found.stop_low
                    found.last_stop, found.rows, count = interval.stop, found.rows + interval.stop - start, count + 1
        for s in range(segments):
            found = record_at(bisections, s, BISECTION)
            if field == 0 or found.rows < found.fewest_rows:
                found.best_field, found.fewest_rows = field, found.rows
    selection.interval_count = selection.rows = 0
    for number in range(count):
        interval, kept = (
            record_at(selection.intervals, number, INTERVAL),
            record_at(selection.intervals, selection.interval_count, INTERVAL),
        )
        if interval.field == record_at(bisections, interval.segment, BISECTION).best_field:
            kept.segment, kept.field, kept.start, kept.stop = (
                interval.segment,
                interval.field,
                interval.start,
                interval.stop,
            )
            selection.interval_count += 1
            selection.rows += interval.stop - interval.start


@subkernel
def _bisect(selection: SelectionView, field: int, number: int, segments: int, bisections: Address) -> None:
    """Find the interval of the range whose index is `number`, in every segment."""
    longest = has_texts = 0
    for s in range(segments):
        column, found = _column_of(selection, s, field), record_at(bisections, s, BISECTION)
        cells = column.cells
        # A number gives a range of integers and one of floats. Usually one of them is outside the column's values.
        if cells and _side_of(selection, number, column, sorted_cell(column, cells - 1)) == BEFORE:
            cells = 0
        if cells and _side_of(selection, number, column, sorted_cell(column, int64(0))) == AFTER:
            cells = 0
        found.start_low, found.start_high, found.stop_low, found.stop_high = 0, cells, 0, cells
        longest, has_texts = max(longest, cells), has_texts | column.text_bytes
    while longest:
        longest >>= 1
        _prefetch_middles(selection, field, False, segments, bisections)
        if has_texts:
            _prefetch_middles(selection, field, True, segments, bisections)
        for s in range(segments):
            _halve(selection, field, number, s, record_at(bisections, s, BISECTION))


@inlined
def _prefetch_middles(selection: SelectionView, field: int, texts: bool, segments: int, bisections: Address) -> None:
    for s in range(segments):
        column, found = _column_of(selection, s, field), record_at(bisections, s, BISECTION)
        for low, high in ((found.start_low, found.start_high), (found.stop_low, found.stop_high)):
            if low < high:
                cell = sorted_cell(column, (low + high) >> 1)
                if texts:
                    prefetch(text_at(column, cell)[0])
                else:
                    _prefetch_value(column, cell)


@inlined
def _halve(selection: SelectionView, field: int, number: int, s: int, found: Bisection) -> None:
    column, middle, side = _column_of(selection, s, field), -1, BEFORE
    if found.start_low < found.start_high:
        middle = (found.start_low + found.start_high) >> 1
        side = _side_of(selection, number, column, sorted_cell(column, middle))
        found.start_low = middle + 1 if side == BEFORE else found.start_low
        found.start_high = found.start_high if side == BEFORE else middle
        prefetch(column.order + 4 * ((found.start_low + found.start_high) >> 1))
    if found.stop_low < found.stop_high:
        if middle != (found.stop_low + found.stop_high) >> 1:  # reuse the comparison until the searches diverge
            middle = (found.stop_low + found.stop_high) >> 1
            side = _side_of(selection, number, column, sorted_cell(column, middle))
        found.stop_low = found.stop_low if side == AFTER else middle + 1
        found.stop_high = middle if side == AFTER else found.stop_high
        prefetch(column.order + 4 * ((found.stop_low + found.stop_high) >> 1))


@inlined
def selection_for(views: np.ndarray | None, query: int) -> Any:
    """Return the address of a query's `SelectionView`, or None if there is no filter."""
    if views is None:
        return None
    return address_of(views) + _SELECTION_BYTES * min(query, len(views) - 1)


@inlined
def _count_passing(segments: np.ndarray, address: Address, enough: int) -> int:
    selection, count = selection_at(address), 0
    for number in range(selection.interval_count):
        interval = record_at(selection.intervals, number, INTERVAL)
        segment, column = segments[interval.segment], _column_of(selection, interval.segment, interval.field)
        if selection.fields == 1 and segment.tombstones == 0:
            count += interval.stop - interval.start
            continue
        for position in range(interval.start, interval.stop):
            if count >= enough:
                break
            row = _passing_row(address, interval, column, position)
            count += row >= 0 and not is_deleted(segment, row)
    return min(count, enough)


@kernel
def _select(
    segments: Array[SegmentView],
    holders: Array[SegmentView],
    words: Array[np.int64],
    texts: Array[np.uint8],
    enough: int,
    room: Out[Array[np.int64]],
    views: Out[Array[SelectionView]],
) -> None:
    """Fill in `views`. `room` receives the columns, then a `Bisection` for each segment, and then the intervals."""
    fields, written = words[0], 0
    for s in range(len(segments)):
        for field in range(fields):
            for word in find_column(holders[(field * len(segments) + s) % len(holders)], words[1 + field]):
                room[written] = word
                written += 1
    starts, bisections = address_of(words) + 8 * (1 + fields), address_of(room) + 8 * written
    next_interval = bisections + 8 * _BISECTION_WORDS * len(segments)
    for number in range(len(views)):
        address = selection_for(views, number)
        selection = selection_at(address)
        selection.fields, selection.columns, selection.intervals = fields, address_of(room), next_interval
        selection.starts, selection.ranges = starts + 8 * fields * number, starts + 8 * (fields * len(views) + 1)
        selection.texts = address_of(texts)
        _choose_intervals(selection, len(segments), bisections)
        selection.passing = _count_passing(segments, address, enough)
        next_interval += _INTERVAL_BYTES * selection.interval_count


def select(segments: np.ndarray, filters: Filters, enough: int = 0) -> Selection:
    """Look up some filters, and count the rows that pass each one, stopping at `enough`."""
    # A range has at most one interval in each segment. Most of the room for those is never touched.
    words_a_segment = _COLUMN_WORDS * len(filters.names) + _BISECTION_WORDS + _INTERVAL_BYTES // 8 * filters.ranges
    room, views = np.empty(len(segments) * words_a_segment, np.int64), np.empty(filters.length, SELECTION)
    holders = segments if filters.holders is None else filters.holders
    _select(segments, holders, filters.words, filters.texts, enough, room, views)
    return Selection(views, (filters, room))


@kernel
def _list_live(segments: Array[SegmentView], views: Array[SelectionView], s: int, rows: Out[Array[np.int64]]) -> int:
    address, count = address_of(views), 0
    selection = selection_at(address)
    for number in range(selection.interval_count):
        interval = record_at(selection.intervals, number, INTERVAL)
        if interval.segment == s:
            column = _column_of(selection, s, interval.field)
            for position in range(interval.start, interval.stop):
                rows[count] = row = _passing_row(address, interval, column, position)
                count += row >= 0 and not is_deleted(segments[s], row)
    return count


def passing_rows(segments: np.ndarray, selection: Selection, position: int) -> np.ndarray:
    """Return the live rows of one segment that pass, in ascending order."""
    rows = np.empty(segments["rows"][position], np.int64)
    return np.sort(rows[: _list_live(segments, selection.views, position, rows)])
