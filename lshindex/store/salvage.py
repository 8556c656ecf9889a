"""Finding the rows of a damaged segment that are still right.

A segment has only one checksum, but much of its data is redundant. A key has its hash in the key table, a text has its
hash in its column, and a set of elements has its fingerprint. About a third of a sketch's bits are in the band table. A
row is kept if all of these agree with it. Every offset and weight is checked before a kernel sees it.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import uint64

from lshindex.batches import ragged
from lshindex.batches.keys import MAX_KEY_BYTES, Keys, decode_key, encode_key, hash_keys, take_keys
from lshindex.batches.rows import Rows, Sets, take_sets
from lshindex.batches.values import Kind, Values, from_spans, impossible
from lshindex.errors import LshIndexError
from lshindex.hashing.weights import GREATEST_WEIGHT, LEAST_WEIGHT
from lshindex.ingest.sketcher import Sketcher
from lshindex.search.bands.hashes import BAND_BITS, band_hashes
from lshindex.search.registers import CACHE_LINE
from lshindex.search.tables.layout import BAND_TABLE, KEY_TABLE, Shape
from lshindex.settings import Settings
from lshindex.store.builder import build_segment
from lshindex.store.columns import MAX_VALUE_BYTES, Column, Section
from lshindex.store.encoding import MOST_SEGMENT_ROWS
from lshindex.store.manifest import FORMAT, DamageError, Entry, Tables, checksum
from lshindex.store.segment import Layout, arrays_in, layout_of, rows_in

NO_CHECKSUM = -1
"""Stands for the checksum of a segment that no manifest lists."""


class Slice(NamedTuple):
    """A slice of a table, as `search/tables/layout.py` draws it."""

    shape: Shape
    implied_bits: int
    number: int
    first_row: int
    """The table's number for the segment's first row."""
    directory: np.ndarray
    entries: np.ndarray


class Saved(NamedTuple):
    """The sound rows of one segment."""

    rows: Rows
    numbers: np.ndarray
    """Their row numbers in the segment."""
    lacks_fields: np.ndarray
    """For each row, whether one of its fields may have been dropped."""
    is_verified: bool
    """Whether the segment's checksum confirms them."""


def sound_rows(
    settings: Settings, entry: Entry, data: np.ndarray, run_slices: Callable[[int], Iterable[Slice]], workers: int
) -> Saved:
    """Return the rows that pass every check. `run_slices` yields the slices of a kind of table in the segment's run."""
    layout = layout_of(settings, entry)
    arrays = arrays_in(data, layout)
    stored = rows_in(arrays)
    numbers = np.flatnonzero(_possible_keys(stored.keys) & _possible_sets(stored.sets, settings.exact))
    keys, sets = take_keys(stored.keys, numbers), take_sets(stored.sets, numbers)
    if settings.exact and len(numbers):
        sets = Sketcher(settings).again(sets)
    fields, lacks_fields = _sound_fields(arrays["fields"], entry.rows, numbers)
    rows = Rows(keys, sets, fields)

    is_intact = checksum(data) == entry.checksum
    if not is_intact and len(numbers) == entry.rows:
        # If only derived data is damaged, rebuilding the segment from its rows gives the right checksum.
        format = 1 if entry.tables == Tables.INSIDE_AS_FORMAT_1 else FORMAT
        if build_segment(settings, format, [rows], workers).entry.checksum == entry.checksum:
            return Saved(rows, numbers, np.zeros(entry.rows, bool), True)
    agrees = sets.fingerprints == stored.sets.fingerprints[numbers]
    # A segment that no manifest lists has no checksum to fail, and its run's tables cannot be found. It is accepted.
    if not is_intact and len(numbers) and (entry.checksum != NO_CHECKSUM or entry.tables != Tables.IN_RUN):
        slices = run_slices if entry.tables == Tables.IN_RUN else lambda kind: _inner_slices(layout, data, kind)
        agrees &= _in_table(hash_keys(keys)[:, None], numbers, slices(KEY_TABLE))
        if not settings.exact:
            agrees &= _in_table(band_hashes(sets.registers), numbers, slices(BAND_TABLE))
    if not agrees.all():
        rows = rows.take(np.flatnonzero(agrees))
    return Saved(rows, numbers[agrees], lacks_fields[agrees], is_intact)


def _possible_offsets(starts: np.ndarray, total: int, longest: int) -> np.ndarray:
    """Return, for each value of a ragged array, whether its two offsets are plausible."""
    first, stop = starts[:-1], starts[1:]
    # After some zeroed offsets, the next value would seem to start at 0, and to cover all those before it.
    is_zeroed = (first == 0) & np.logical_or.accumulate(first != 0)
    return np.asarray((first >= 0) & (first <= stop) & (stop <= total) & (stop - first <= longest) & ~is_zeroed)


def _possible_keys(keys: Keys) -> np.ndarray:
    possible = _possible_offsets(keys.starts, len(keys.data), MAX_KEY_BYTES + 1)
    data, starts = keys.data.tobytes(), keys.starts.tolist()
    for row in np.flatnonzero(possible).tolist():
        key = data[starts[row] : starts[row + 1]]
        try:
            possible[row] = encode_key(decode_key(key)) == key
        except (IndexError, UnicodeDecodeError, LshIndexError):
            possible[row] = False
    return possible


def _possible_sets(sets: Sets, exact: bool) -> np.ndarray:
    if not exact:
        return np.asarray(
            np.isfinite(sets.sizes) & (sets.sizes >= 0) & ((sets.sizes > 0) == sets.registers.any(axis=1))
        )
    wrong_weights = np.flatnonzero(~((sets.weights >= LEAST_WEIGHT) & (sets.weights <= GREATEST_WEIGHT)))
    has_none = np.diff(wrong_weights.searchsorted(sets.starts)) == 0
    return np.asarray(_possible_offsets(sets.starts, len(sets.elements), len(sets.elements)) & has_none)


def _sound_fields(data: np.ndarray, rows: int, numbers: np.ndarray) -> tuple[dict[str, Values], np.ndarray]:
    """Return the fields of some rows, without the cells that fail a check, and which rows may have lost a cell."""
    try:
        columns = Section(data, rows, 0).columns
    except DamageError:
        columns = {}
    fields, lacking = {}, np.full(len(numbers), len(data) > 0 and not columns)
    for name, column in columns.items():
        fields[name], dropped = _sound_column(column, rows, numbers)
        lacking |= dropped
    return fields, lacking


def _sound_column(column: Column, rows: int, numbers: np.ndarray) -> tuple[Values, np.ndarray]:
    stored, owners, starts, kinds, texts = map(np.asarray, column)
    starts = starts.astype(np.int64) if len(starts) else np.zeros(len(kinds) + 1, np.int64)
    owners = owners.astype(np.int64) if len(owners) else np.arange(rows)
    sound = _possible_offsets(starts, len(texts), MAX_VALUE_BYTES) | (kinds != Kind.TEXT)
    cells = from_spans(kinds * sound, stored, texts, starts[:-1], starts[1:])
    sound &= (cells.numbers == stored) & ~impossible(cells)
    # If two cells of a sparse column are out of order, either may have the wrong row, so both are dropped.
    ascending = np.diff(owners, prepend=-1, append=rows) > 0
    is_ordered = ascending[:-1] & ascending[1:] & (owners < rows)

    cell_of = np.full(rows, -1)
    cell_of[owners[is_ordered]] = np.flatnonzero(is_ordered)
    chosen = cell_of[numbers]
    present = (chosen >= 0) & sound[chosen]
    bounds = np.stack([cells.starts[chosen], cells.starts[chosen + 1]], axis=1) * present[:, None]
    spans = ragged.take(bounds.ravel(), cells.data, np.arange(0, bounds.size, 2))
    dropped = ~present & ((chosen >= 0) | ~is_ordered.all())
    return Values(kinds[chosen] * present, stored[chosen] * present, *spans), dropped


def _inner_slices(layout: Layout, data: np.ndarray, kind: int) -> Iterator[Slice]:
    shape, first = layout.shapes[kind], sum(shape.slices for shape in layout.shapes[:kind])
    for number, (directory, entries, count) in enumerate(layout.slices[first : first + shape.slices]):
        parts = data[directory:][: shape.directory_bytes], data[entries:][: count * shape.entry_bytes]
        yield Slice(shape, layout.implied_bits[kind], number, 0, *parts)


def _in_table(hashes: np.ndarray, numbers: np.ndarray, slices: Iterable[Slice]) -> np.ndarray:
    """Return, for each of some ascending rows, whether a table has all its hashes: one for each band, or its key's."""
    seen = np.zeros(hashes.shape, bool)
    for shape, implied_bits, number, first_row, directory, data in slices:
        width, count = shape.entry_bytes, len(data) // shape.entry_bytes
        words = np.zeros((count, 8), np.uint8)
        words[:, :width] = data[: count * width].reshape(count, width)
        entries = words.view(uint64)[:, 0]
        rows = (entries & uint64((1 << shape.row_bits) - 1)).astype(np.int64) - first_row
        positions = np.flatnonzero(np.isin(rows, numbers))
        buckets = directory.view(np.uint32)[::2].searchsorted(positions, "right") - 1
        buckets += number << shape.bucket_bits - shape.slice_bits
        checks = entries[positions] >> uint64(shape.row_bits) << uint64(shape.row_bits + 64 - 8 * width)
        found = buckets.astype(uint64) << uint64(64 - shape.bucket_bits) | checks >> uint64(implied_bits)
        at = numbers.searchsorted(rows[positions]), (found >> uint64(64 - BAND_BITS)).astype(np.int64) % hashes.shape[1]
        agree = (found ^ hashes[at]) >> uint64(64 - shape.known_bits) == 0
        seen[at[0][agree], at[1][agree]] = True
    return np.asarray(seen.all(axis=1))


def has_layout(settings: Settings, entry: Entry, data: np.ndarray) -> bool:
    """Return whether a segment's offsets end where an entry says."""
    keys, sets, _ = rows_in(arrays_in(data, layout_of(settings, entry)))
    return bool(keys.starts[0] == 0 and keys.starts[-1] == entry.key_bytes and sets.starts[-1] == entry.elements)


def infer_entry(settings: Settings, format: int, entry: Entry, data: np.ndarray) -> Entry | None:
    """Fill in an entry's counts from the segment's own bytes, or return None if no layout fits them.

    Each possible number of rows implies where the keys' offsets are. Those offsets start at 0 and rise strictly, which
    other data rarely does.
    """

    def padded(size: np.ndarray) -> np.ndarray:
        return -(-size // CACHE_LINE) * CACHE_LINE

    words = data[: len(data) // 8 * 8].view(np.int64)
    counts = np.arange(1, min(MOST_SEGMENT_ROWS, len(data) // (2 * settings.registers)) + 1)
    lead = layout_of(settings, Entry(0, 1, 0, 0, 0)).sections["registers"][0]
    positions = (lead + padded(2 * settings.registers * counts) + 2 * padded(8 * counts)) // 8
    counts, positions = counts[positions + counts < len(words)], positions[positions + counts < len(words)]
    likely = (words[positions] == 0) & (words[positions + 1] > 0) & (words[positions + counts] < len(data))
    for rows, position in zip(counts[likely].tolist(), positions[likely].tolist(), strict=True):
        if (np.diff(words[position : position + rows + 1]) > 0).all():
            for tables in (Tables.INSIDE_AS_FORMAT_1,) if format == 1 else (Tables.INSIDE, Tables.IN_RUN):
                guess = Entry(
                    entry.id, rows, int(words[position + rows]), 0, entry.checksum, entry.deleted_rows, 0, tables
                )
                with contextlib.suppress(IndexError):
                    if layout_of(settings, guess := _with_other_counts(settings, guess, data)).size == len(data):
                        return guess
    return None


def _with_other_counts(settings: Settings, entry: Entry, data: np.ndarray) -> Entry:
    """Read the numbers of elements and of field bytes, given those of rows and key bytes."""
    if settings.exact:
        last_start = layout_of(settings, entry).sections["starts"][0] // 8 + entry.rows
        elements = int(data[: len(data) // 8 * 8].view(np.int64)[last_start])
        entry = entry._replace(elements=min(max(elements, 0), len(data)))
    with contextlib.suppress(DamageError):  # the segment may have no fields
        fields = Section(data[layout_of(settings, entry).sections["fields"][0] :], entry.rows, entry.id)
        return entry._replace(field_bytes=fields.size)
    return entry
