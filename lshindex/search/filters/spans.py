"""Finding a filter's spans.

A segment keeps its rows sorted by each field, so those in a range are a **span** of that order, which two binary
searches find. Each step of such a search can miss the cache three times in a row: for a cell, its value, and its text.
So the searches of all segments go step by step together, and their misses overlap.
"""

from lshindex.compiled.jit import inlined, subkernel
from lshindex.compiled.machine import int64, pointer, prefetch, record_at
from lshindex.compiled.records import Address, record_type
from lshindex.search.filters.testing import (
    AFTER,
    BEFORE,
    SPAN,
    SelectionView,
    column_of,
    prefetch_value,
    side_of,
)
from lshindex.search.stored_fields import sorted_cell, text_at


class Bisection:
    """The two searches in one segment, and what they have found so far."""

    start_low: int
    start_high: int
    stop_low: int
    stop_high: int
    """Each end of the present span is at a rank from its low to its high."""
    last_stop: int
    rows: int
    """In the spans of the present field."""
    best_field: int
    fewest_rows: int


BISECTION = record_type(Bisection)


@subkernel
def choose_spans(selection: SelectionView, segments: int, bisections: Address) -> None:
    """Give a selection, in each of some number of segments, the spans of the condition that leaves the fewest rows."""
    starts, count = pointer(selection.starts, int64), 0
    for field in range(selection.fields):
        for s in range(segments):
            record_at(bisections, s, BISECTION).last_stop = record_at(bisections, s, BISECTION).rows = 0
        for number in range(starts[field], starts[field + 1]):
            _bisect(selection, field, number, segments, bisections)
            for s in range(segments):
                found = record_at(bisections, s, BISECTION)
                start = max(found.start_low, found.last_stop)  # so that not even damage makes two spans overlap
                if start < found.stop_low:
                    span = record_at(selection.spans, count, SPAN)
                    span.segment, span.field, span.start, span.stop = s, field, start, found.stop_low
                    found.last_stop, found.rows, count = span.stop, found.rows + span.stop - start, count + 1
        for s in range(segments):
            found = record_at(bisections, s, BISECTION)
            if field == 0 or found.rows < found.fewest_rows:
                found.best_field, found.fewest_rows = field, found.rows
    selection.span_count = selection.rows = 0
    for number in range(count):
        span, kept = record_at(selection.spans, number, SPAN), record_at(selection.spans, selection.span_count, SPAN)
        if span.field == record_at(bisections, span.segment, BISECTION).best_field:
            kept.segment, kept.field, kept.start, kept.stop = span.segment, span.field, span.start, span.stop
            selection.span_count += 1
            selection.rows += span.stop - span.start


@subkernel
def _bisect(selection: SelectionView, field: int, number: int, segments: int, bisections: Address) -> None:
    """Find the span of the range with some number, in every segment."""
    longest = has_texts = 0
    for s in range(segments):
        column, found = column_of(selection, s, field), record_at(bisections, s, BISECTION)
        cells = column.cells
        # A number has a range of integers and one of floats, and as a rule one of them lies beyond every value.
        if cells and side_of(selection, number, column, sorted_cell(column, cells - 1)) == BEFORE:
            cells = 0
        if cells and side_of(selection, number, column, sorted_cell(column, int64(0))) == AFTER:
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
        column, found = column_of(selection, s, field), record_at(bisections, s, BISECTION)
        for low, high in ((found.start_low, found.start_high), (found.stop_low, found.stop_high)):
            if low < high:
                cell = sorted_cell(column, (low + high) >> 1)
                if texts:
                    prefetch(text_at(column, cell)[0])
                else:
                    prefetch_value(column, cell)


@inlined
def _halve(selection: SelectionView, field: int, number: int, s: int, found: Bisection) -> None:
    column, middle, side = column_of(selection, s, field), -1, BEFORE
    if found.start_low < found.start_high:
        middle = (found.start_low + found.start_high) >> 1
        side = side_of(selection, number, column, sorted_cell(column, middle))
        found.start_low = middle + 1 if side == BEFORE else found.start_low
        found.start_high = found.start_high if side == BEFORE else middle
        prefetch(column.order + 4 * ((found.start_low + found.start_high) >> 1))
    if found.stop_low < found.stop_high:
        if middle != (found.stop_low + found.stop_high) >> 1:  # the two searches are one until they meet the span
            middle = (found.stop_low + found.stop_high) >> 1
            side = side_of(selection, number, column, sorted_cell(column, middle))
        found.stop_low = found.stop_low if side == AFTER else middle + 1
        found.stop_high = middle if side == AFTER else found.stop_high
        prefetch(column.order + 4 * ((found.stop_low + found.stop_high) >> 1))
