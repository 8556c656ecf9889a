"""Building segments and their hash tables from rows, and merging the tables of several runs."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lshindex.batches.keys import Keys, hash_keys
from lshindex.batches.ragged import join_starts
from lshindex.batches.rows import Rows, Sets
from lshindex.errors import InvalidValueError
from lshindex.search.bands.hashes import band_hashes
from lshindex.search.plan import BANDS
from lshindex.search.tables.builder import (
    LEFT_OUT,
    SAME_ROWS,
    SLICES_AT_ONCE,
    RowHashes,
    TableMerge,
    build_slices,
    fill_only_slice,
)
from lshindex.search.tables.layout import Shape, Table, table_views
from lshindex.settings import Settings
from lshindex.store import format1, segment
from lshindex.store.columns import encode_section
from lshindex.store.encoding import sealed_slice, slice_key
from lshindex.store.manifest import Entry, Run, Tables, checksum
from lshindex.store.segment import Segment, arrays_in, table_shapes
from lshindex.threads import all_at_once

_GREATEST_VALUE = (1 << 31) - (1 << 20)
"""LMDB writes a value with one system call, which accepts a little under 2 GiB."""


def new_id() -> int:
    return int.from_bytes(os.urandom(8))


class Built(NamedTuple):
    """A new segment, with its keys and their hashes. Its bytes are in `entry.held`."""

    entry: Entry
    keys: Keys
    key_hashes: np.ndarray


def build_segment(settings: Settings, format: int, parts: Sequence[Rows], workers: int) -> Built:
    """Build one segment from some rows. If its tables belong in a run, call `tables_for` next."""
    rows = key_bytes = elements = names = 0
    for part in parts:
        names += len(part.fields)
        rows += part.length
        key_bytes += len(part.keys.data)
        elements += len(part.sets.elements)
    fields = encode_section([part.fields for part in parts], [part.length for part in parts]) if names else b""
    variable_bytes = key_bytes + elements * segment.element_bytes(settings) + len(fields)
    small = segment.fill(settings, rows, variable_bytes) <= segment.SMALL
    tables = Tables.INSIDE_AS_FORMAT_1 if format == 1 else Tables.INSIDE if small else Tables.IN_RUN
    entry = Entry(new_id(), rows, key_bytes, elements, 0, 0, len(fields), tables)
    where = segment.layout_of(settings, entry)
    if where.size > _GREATEST_VALUE:
        raise InvalidValueError("A set has over 2 GB of hashes, which is too many to store. Use exact=False for it.")
    data = np.zeros(where.size, np.uint8)
    arrays = arrays_in(data, where)
    columns = zip(*((*part.keys, *part.sets) for part in parts), strict=True)
    for name, column in zip(("key_starts", "key_data", *Sets._fields), columns, strict=True):
        if len(arrays[name]) and len(column) == 1:  # a fast path for a single add, where NumPy's overhead dominates
            arrays[name][:] = column[0]
        elif len(arrays[name]):
            (join_starts if name.endswith("starts") else np.concatenate)(column, out=arrays[name])
    if fields:
        arrays["fields"][:] = np.frombuffer(fields, np.uint8)
    keys = Keys(arrays["key_starts"], arrays["key_data"])
    hashes = hash_keys(keys)
    fill_inner_tables(entry, where, arrays, hashes, workers)
    entry = Entry(entry.id, rows, key_bytes, elements, checksum(data), 0, len(fields), tables)
    return Built(Entry(*entry[:-1], Segment(settings, entry, data)), keys, hashes)


def fill_inner_tables(
    entry: Entry, where: segment.Layout, arrays: dict[str, np.ndarray], key_hashes: np.ndarray, workers: int
) -> None:
    """Build the tables that lie inside a segment, if it has any. Their arrays must be zeroed."""
    if entry.tables == Tables.INSIDE_AS_FORMAT_1:
        format1.build_tables(arrays["registers"], key_hashes, arrays["entries"], arrays["buckets"], workers)
    elif entry.tables == Tables.INSIDE:
        for name, source, shape in zip(segment.TABLE_NAMES, row_hashes(arrays, key_hashes), where.shapes, strict=False):
            fill_only_slice(source, shape, arrays[name])


def row_hashes(arrays: dict[str, np.ndarray], key_hashes: np.ndarray) -> list[RowHashes]:
    """Return the hashes that a segment's rows contribute to each kind of table."""
    numbers = np.arange(len(key_hashes) + 1)
    order = numbers[:-1]
    bands = RowHashes(band_hashes(arrays["registers"]).ravel(), np.arange(0, BANDS * len(numbers), BANDS), order)
    lists = [RowHashes(arrays["elements"], arrays["starts"], order)] if len(arrays["starts"]) else []
    return [bands, RowHashes(key_hashes, numbers, order), *lists]


def tables_for(settings: Settings, built: Built, workers: int) -> tuple[tuple[Shape, ...], Iterator[np.ndarray]]:
    """Build the tables of a run of one segment. Return their shapes, and their slices, table by table."""
    shapes = table_shapes(settings.exact, built.entry.rows, built.entry.elements)
    sources = zip(row_hashes(built.entry.held.arrays(), built.key_hashes), shapes, strict=True)
    return shapes, (data for source, shape in sources for data in build_slices(source, shape, workers))


def run_with_tables(entry: Entry, shapes: tuple[Shape, ...], slices: Iterator[np.ndarray]) -> Run:
    """Return a run of one segment, whose tables take their slices from an iterator."""
    tables = tuple(Table(shape, entry.rows, [next(slices) for _ in range(shape.slices)]) for shape in shapes)
    return Run(new_id(), (entry,), shapes, tables)


def merged_shapes(runs: Sequence[Run]) -> tuple[Shape, ...]:
    """Return the shapes of the tables that merging some runs would give. Fully deleted segments do not count."""
    members = [entry for run in runs for entry in run.members if entry.live_rows]
    rows, elements = sum(entry.rows for entry in members), sum(entry.elements for entry in members)
    known_bits = min(run.shapes[-1].known_bits for run in runs)
    return table_shapes(len(runs[0].shapes) == len(segment.TABLE_NAMES), rows, elements, known_bits)


def new_rows(runs: Sequence[Run], dropped: Iterable[int]) -> np.ndarray:
    """Map each row of some runs to its number after a merge that drops the members with the given ids."""
    if not (dropped := set(dropped)):
        return SAME_ROWS
    parts, kept = [], 0
    for entry in (entry for run in runs for entry in run.members):
        if entry.id in dropped:
            parts.append(np.full(entry.rows, LEFT_OUT, np.int32))
        else:
            parts.append(np.arange(kept, kept + entry.rows, dtype=np.int32))
            kept += entry.rows
    return np.concatenate(parts)


def combine_held(runs: Sequence[Run], workers: int) -> tuple[Run, Iterator[dict[bytes, np.ndarray]]]:
    """Merge runs whose tables are not yet written. Return the new run, and batches of its slices by LMDB key."""
    if len(runs) == 1:
        (only,) = runs
        keyed = {
            slice_key(only.id, kind, number): sealed_slice(data)
            for kind, table in enumerate(only.held)
            for number, data in table.slices.items()
        }
        return Run(only.id, only.members, only.shapes), iter([keyed])
    combined = Run(new_id(), tuple(entry for run in runs for entry in run.members), merged_shapes(runs))
    firsts = np.cumsum([0, *(run.rows for run in runs)]).tolist()

    def batches() -> Iterator[dict[bytes, np.ndarray]]:
        for kind, shape in enumerate(combined.shapes):
            views = table_views([run.held[kind].record(first) for run, first in zip(runs, firsts, strict=False)])
            for first in range(0, shape.slices, SLICES_AT_ONCE):
                numbers = range(first, min(first + SLICES_AT_ONCE, shape.slices))
                yield merged_slices(combined.id, kind, TableMerge(views, shape), numbers, workers)

    return combined, batches()


def merged_slices(run_id: int, kind: int, recipe: TableMerge, numbers: range, workers: int) -> dict[bytes, np.ndarray]:
    """Build some slices of a merged table on threads, and return them by LMDB key."""
    slices = all_at_once(lambda number: sealed_slice(recipe.slice(number)), list(numbers), workers)
    return {slice_key(run_id, kind, number): data for number, data in zip(numbers, slices, strict=True)}
