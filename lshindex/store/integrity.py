"""`Index.check`: verifying every checksum and invariant of an index.

A run's tables are too large to rebuild in memory, so they are checked in two other ways. Each slice is packed again
from its own entries, which must give the same bytes. And a digest of all the entries must equal the digest of the
entries that the rows should have.
"""

import contextlib

import lmdb.verify
import numpy as np
from numpy import uint64

from lshindex.batches.keys import Keys, decode_keys, hash_keys
from lshindex.batches.values import Values, impossible, with_hashes
from lshindex.guard import Guard
from lshindex.hashing.functions import GOLDEN
from lshindex.ingest.sketcher import Sketcher
from lshindex.progress import Advance
from lshindex.search.tables.builder import TableMerge, pack_slice
from lshindex.search.tables.layout import EVERY_HASH, SPARE_BYTES, Shape, Table, table_views
from lshindex.settings import Settings
from lshindex.store.builder import fill_inner_tables, row_hashes
from lshindex.store.columns import encode_section, kinds_in
from lshindex.store.database import MappedFile
from lshindex.store.environment import Environment
from lshindex.store.folder import DATA
from lshindex.store.manifest import DamageError, Entry, FieldKinds
from lshindex.store.segment import TABLE_NAMES, Segment, rows_in
from lshindex.store.snapshot import Snapshot, StoredTable
from lshindex.store.transaction import WriteLock

_WORD = 1 << 64


def check(environment: Environment, workers: int, advance: Advance) -> None:
    """Check LMDB's pages, then each segment, then the runs' tables, and then the keys. Raise an error at any damage."""

    def check_pages(file: MappedFile) -> None:
        try:
            problems = lmdb.verify.verify(environment.folder.file(DATA))
        except lmdb.verify.VerifyError as error:
            problems = [str(error)]
        if problems:
            raise DamageError(f"LMDB's own pages are inconsistent ({problems[0]})")

    def check_contents(snapshot: Snapshot) -> None:
        weights = snapshot.verified_weights()
        for entry, segment in snapshot.parts:
            _check_segment(environment.settings, entry, segment, workers)
            if environment.settings.idf:
                sets = segment.all_rows(()).sets
                agree = np.array_equal(weights.weights_of(sets.elements), sets.weights)
                _require(agree, segment, "the sets disagree with the learnt weights")
            _check_fields(segment, snapshot.manifest.field_kinds)
            advance(entry.live_rows)
        _check_run_tables(snapshot)
        for position in range(len(snapshot.parts)):
            _check_keys(snapshot, position)

    # The pages are read from the file and not the map, so damage cannot crash the process. Writers must wait.
    environment.require_in_place()
    writer = environment.writer
    locked = (writer is not None and writer.is_this_thread()) or not environment.writable
    with contextlib.nullcontext() if locked else Guard(WriteLock(environment)):
        environment.use(check_pages)
    environment.use(MappedFile.verify_header)
    environment.use(lambda file: file.read_afresh(check_contents, environment.own_draft()))


def _require(holds: object, segment: Segment, what: str) -> None:
    if not holds:
        raise DamageError(f"in segment {segment.id:x}, {what}")


def _check_segment(settings: Settings, entry: Entry, segment: Segment, workers: int) -> None:
    segment.verify()
    arrays = segment.arrays()
    keys, sets, _ = rows_in(arrays)
    for starts, values, least in ((*keys, 1), (sets.starts, sets.elements, 0)):
        ordered = starts[0] == 0 and starts[-1] == len(values) and np.diff(starts).min() >= least
        _require(ordered, segment, "offsets are out of order")
    segment.require_numbers(sets)
    _require(((sets.sizes > 0) == sets.registers.any(axis=1)).all(), segment, "a size disagrees with its registers")
    rebuilt = {name: np.zeros_like(arrays[name]) for name in ("entries", "buckets", *TABLE_NAMES) if name in arrays}
    fill_inner_tables(entry, segment.layout, arrays | rebuilt, hash_keys(keys), workers)
    agree = all(np.array_equal(table, arrays[name]) for name, table in rebuilt.items())
    _require(agree, segment, "the tables disagree with the rows")
    if settings.exact:
        agree = all(map(np.array_equal, sets, Sketcher(settings).again(sets)))
        _require(agree, segment, "sketches disagree with their elements")


def _check_fields(segment: Segment, known: FieldKinds) -> None:
    """Check that the values are valid, that their kinds are listed, and that encoding them gives the same bytes."""
    rows = segment.all_rows()
    for name, values in rows.fields.items():
        _require(
            not impossible(values).any() and _is_utf8(values), segment, f"the field {name!r} has an impossible value"
        )
        _require(kinds_in(values) <= known.get(name, frozenset()), segment, f"the field {name!r} is not listed")
    again = encode_section([{name: with_hashes(*each) for name, each in rows.fields.items()}], [rows.length])
    _require(again == segment.arrays()["fields"].tobytes(), segment, "the fields disagree with their hashes or order")


def _is_utf8(values: Values) -> bool:
    """Return whether the texts decode as a whole, and none starts at a continuation byte (top bits 10)."""
    try:
        str(values.data.data, "utf-8", "surrogatepass")
    except UnicodeDecodeError:
        return False
    return not (values.data[values.starts[values.starts < len(values.data)]] >> 6 == 0b10).any()


def _check_keys(snapshot: Snapshot, position: int) -> None:
    """Check that each live key decodes, and is found at its own row. A second live row would hide one of the two."""
    entry, segment = snapshot.parts[position]
    keys = rows_in(segment.arrays()).keys
    live = np.flatnonzero(~entry.deleted_mask())
    places = snapshot.segments["first_row"][position] + live
    _require(np.array_equal(snapshot.find(keys)[live], places), segment, "a key is stored twice")
    try:
        decode_keys(keys)
    except UnicodeDecodeError:
        _require(False, segment, "a key is not UTF-8")


def _check_run_tables(snapshot: Snapshot) -> None:
    """Check the tables of every run, and of a merge under way. The segments must already be known to be sound."""
    for each in snapshot.runs:
        ranges = [range(edge, EVERY_HASH) for edge in each.edges]
        _check_tables(snapshot, each.run.id, each.run.members, list(zip(each.tables, ranges, strict=False)))
    if (merge := snapshot.manifest.merge) is not None:
        ranges = [range(merge.hashes_done(kind)) for kind in range(len(merge.shapes))]
        _check_tables(
            snapshot, merge.id, merge.members(snapshot.manifest.runs), list(zip(snapshot.merged, ranges, strict=True))
        )


def _check_tables(
    snapshot: Snapshot, run_id: int, members: tuple[Entry, ...], tables: list[tuple[Table, range]]
) -> None:
    """Check one run's tables, each given with the range of hashes that it should hold. Skip gone members' entries."""
    segments = {segment.id: segment for _, segment in snapshot.parts}
    present = np.repeat([entry.live_rows > 0 for entry in members], [entry.rows for entry in members])
    expected, first_row = [0] * len(tables), 0
    for entry in members if tables else ():
        if entry.live_rows:
            arrays = segments[entry.id].arrays()
            sources = row_hashes(arrays, hash_keys(Keys(arrays["key_starts"], arrays["key_data"])))
            for kind, (source, (table, wanted)) in enumerate(zip(sources, tables, strict=True)):
                rows = np.repeat((first_row + source.order).astype(uint64), np.diff(source.starts))
                expected[kind] += _digest(source.hashes, rows, table.shape, wanted)
        first_row += entry.rows
    for (table, wanted), digest in zip(tables, expected, strict=True):
        numbers, found = table.shape.slices_over(wanted.start, wanted.stop), 0
        if isinstance(table, StoredTable):
            table.verify(numbers, again=True)
        recipe = TableMerge(table_views([table.record(0)]), table.shape)
        for number in numbers:
            items = recipe.items(number)
            hashes, rows = _unpack_items(items, table.shape, number)
            found += _digest(hashes[present[rows]], rows[present[rows]], table.shape, wanted)
            if not np.array_equal(pack_slice(items, table.shape)[:-SPARE_BYTES], table.slices[number][:-SPARE_BYTES]):
                raise DamageError(f"in run {run_id:x}, a table is out of order")
        if (found - digest) % _WORD:
            raise DamageError(f"in run {run_id:x}, the tables disagree with the rows")


def _unpack_items(items: np.ndarray, shape: Shape, number: int) -> tuple[np.ndarray, np.ndarray]:
    rows = items & uint64((1 << shape.row_bits) - 1)
    item_bits = shape.bucket_bits - shape.slice_bits + 8 * shape.entry_bytes
    within_slice = (items - rows) << uint64(64 - item_bits) >> uint64(shape.slice_bits)
    return within_slice | uint64((number << 64 - shape.slice_bits) % _WORD), rows


def _digest(hashes: np.ndarray, rows: np.ndarray, shape: Shape, wanted: range) -> int:
    """Return a checksum of the entries in a range of hashes, which does not depend on their order."""
    tops = hashes >> uint64(32)
    mixed = (hashes >> uint64(64 - shape.known_bits)) * GOLDEN + rows
    for _ in range(2):
        mixed ^= mixed >> uint64(32)
        mixed *= GOLDEN
    return int(mixed.sum(where=(tops >= wanted.start) & (tops < wanted.stop)))
