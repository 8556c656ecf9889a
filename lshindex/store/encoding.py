"""The keys of an index's LMDB database, and the encoding of its small values. docs/format.md specifies them.

A **sealed** value ends in a checksum of its other bytes.
"""

import functools
import json
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshindex.batches.values import Kind
from lshindex.errors import LshIndexError, StorageError
from lshindex.search.tables.layout import EVERY_HASH, KINDS, MAX_ROWS, SPARE_BYTES, Shape, shape_with
from lshindex.settings import BASE, Settings, chosen_settings
from lshindex.store.manifest import (
    NEWEST_FORMAT,
    DamageError,
    Entry,
    FieldKinds,
    Learnt,
    Manifest,
    Merge,
    Run,
    Tables,
    checksum,
)

FORMAT_KEY, SETTINGS_KEY, MANIFEST_KEY, STAGED_KEY = b"format", b"settings", b"manifest", b"uncommitted"
SOURCE_KEY, FIELDS_KEY, WEIGHTS_KEY, LEARNT_KEY = b"source", b"fields", b"weights", b"learnt"
SEGMENT_PREFIX, TOMBSTONE_PREFIX, SLICE_PREFIX = b"S", b"D", b"T"
BULK_PREFIXES = (SEGMENT_PREFIX, SLICE_PREFIX)
"""The key prefixes of the values that hold nearly all the bytes. Each such value is written once, and never changed."""
MOST_SEGMENT_ROWS = 1 << 20

_SLICE_KEY = struct.Struct(">cQBI")  # the prefix, the run, the kind of table, the slice
_ENTRY_1, _ENTRY = struct.Struct("<6Q"), struct.Struct("<7Q")  # the first fields of an `Entry`
_SHAPES = f"{4 * KINDS}s"  # four bytes for each kind of table: its bucket, slice, known and row bits, or zeros
_RUN = struct.Struct(f"<QI{_SHAPES}")  # its id, and its number of members
_MERGE = struct.Struct(f"<QIII{_SHAPES}")  # its id, inputs, slices done, and number of dropped ids
_LEARNT = struct.Struct("<2Q")  # the first fields of a `Learnt`
_NO_MERGE = bytes(_MERGE.size)

Getter = Callable[[bytes], Any]
"""Returns the value of an LMDB key, or None."""


def segment_key(entry: Entry, prefix: bytes = SEGMENT_PREFIX) -> bytes:
    return prefix + entry.id.to_bytes(8, "big")


def slice_key(run_id: int, kind: int, number: int) -> bytes:
    return _SLICE_KEY.pack(SLICE_PREFIX, run_id, kind, number)


def slice_keys(manifest: Manifest, ids: set[int] | None = None) -> Iterator[bytes]:
    """Yield the keys of the slices that a manifest needs. `ids` limits that to the runs, or the merge, it names."""
    for position, run in enumerate(manifest.runs):
        for kind, shape in enumerate(run.shapes if ids is None or run.id in ids else ()):
            numbers = shape.slices_over(manifest.edge(position, kind), EVERY_HASH)
            yield from (slice_key(run.id, kind, number) for number in numbers)
    if (merge := manifest.merge) is not None and (ids is None or merge.id in ids):
        for kind in range(len(merge.shapes)):
            yield from (slice_key(merge.id, kind, number) for number in range(merge.slices_done(kind)))


def seal(data: bytes) -> bytes:
    return data + checksum(data).to_bytes(8, "little")


def sealed_slice(data: np.ndarray) -> np.ndarray:
    """Write a slice's checksum into its spare bytes, and return the slice."""
    data[-SPARE_BYTES:].view(np.uint64)[0] = checksum(data[:-SPARE_BYTES])
    return data


def is_sealed(data: np.ndarray) -> bool:
    return checksum(data[:-SPARE_BYTES]) == int.from_bytes(data[-SPARE_BYTES:].tobytes(), "little")


def _unsealed(get: Getter, key: bytes, name: str) -> bytes:
    value = get(key)
    if value is None:
        raise DamageError(f"{name} is missing")
    data = bytes(value)
    if seal(data[:-8]) != data:
        raise DamageError(f"{name} fails its checksum")
    return data[:-8]


def header_values(settings: Settings, format: int) -> dict[bytes, bytes]:
    stored = {**settings.as_stored(), "base": BASE, "rate": settings.rate}
    return {FORMAT_KEY: b"lshindex %d" % format, SETTINGS_KEY: seal(json.dumps(stored).encode())}


def read_format(get: Getter) -> int:
    signature, _, version = bytes(get(FORMAT_KEY) or b"").partition(b" ")
    if signature != b"lshindex" or not version.isdigit() or not int(version):
        raise DamageError("it has no format mark, so it may be another program's LMDB database")
    return int(version)


def read_settings(get: Getter, name: str) -> Settings:
    if (format := read_format(get)) > NEWEST_FORMAT:
        raise StorageError(
            f"{name} has format {format}, which is newer than this lshindex reads ({NEWEST_FORMAT}). Upgrade lshindex."
        )
    try:
        stored = json.loads(_unsealed(get, SETTINGS_KEY, "the record of its settings"))
        scale = stored.pop("base"), stored.pop("rate")
        settings = Settings(**chosen_settings(**stored))
    except (LshIndexError, ValueError, KeyError) as error:
        raise DamageError(f"its settings cannot be read ({error})") from None
    if scale != (BASE, settings.rate):
        raise DamageError(f"its base and rate are {scale}, which format {format} does not allow")
    return settings


def encode_tombstones(entry: Entry) -> bytes:
    assert entry.tombstones is not None
    return seal(entry.tombstones.tobytes())


def encode_field_kinds(known: FieldKinds) -> bytes:
    return seal(json.dumps({name: sorted(kinds) for name, kinds in known.items()}).encode())


def encode_learnt(learnt: Learnt) -> bytes:
    return seal(_LEARNT.pack(learnt.checksum, learnt.changes))


def decode_learnt(data: bytes) -> Learnt:
    if len(data) != _LEARNT.size:
        raise DamageError("the record of its weights cannot be read")
    return Learnt(*_LEARNT.unpack(data))


@functools.lru_cache(16)
def decode_field_kinds(data: bytes) -> FieldKinds:
    try:
        return {name: frozenset(map(Kind, kinds)) for name, kinds in json.loads(data).items()}
    except (ValueError, TypeError, AttributeError):
        raise DamageError("the list of stored fields cannot be read") from None


def encode(manifest: Manifest) -> bytes:
    runs = [run.encoded or _encode_run(run, manifest.format) for run in manifest.runs]
    if manifest.format == 1:
        return seal(b"".join(runs))
    if (merge := manifest.merge) is None:
        return seal(b"".join([_NO_MERGE, *runs]))
    head = _MERGE.pack(merge.id, merge.inputs, merge.done, len(merge.dropped), _encode_shapes(merge.shapes))
    return seal(b"".join([head, struct.pack(f"<{len(merge.dropped)}Q", *merge.dropped), *runs]))


def _encode_shapes(shapes: tuple[Shape, ...]) -> bytes:
    return bytes([bits for shape in shapes for bits in shape[:4]])


def _encode_run(run: Run, format: int) -> bytes:
    if format == 1:
        run.encoded = _ENTRY_1.pack(*run.members[0][:6])
    else:
        head = _RUN.pack(run.id, len(run.members), _encode_shapes(run.shapes))
        run.encoded = b"".join([head, *(_ENTRY.pack(*entry[:7]) for entry in run.members)])
    return run.encoded


def decode(get: Getter, known: Manifest | None = None) -> Manifest:
    """Read the manifest, and reuse the unchanged parts of a `known` one.

    A deleted row never comes back, so a run or a segment whose counts are the same is unchanged.
    """
    data = _unsealed(get, MANIFEST_KEY, "the list of segments")
    format = read_format(get) if known is None else known.format
    fields = b"" if get(SOURCE_KEY) is None else _unsealed(get, SOURCE_KEY, "the record of the fields that were read")
    manifest = _Reader(get, data, () if known is None else known.runs).manifest(format, fields)
    if format > 2 and (get(LEARNT_KEY) is not None or get(WEIGHTS_KEY) is not None):
        manifest = manifest._replace(learnt=decode_learnt(_unsealed(get, LEARNT_KEY, "the record of its weights")))
    if format == 1 or get(FIELDS_KEY) is None:
        return manifest
    return manifest._replace(field_kinds=decode_field_kinds(_unsealed(get, FIELDS_KEY, "the list of stored fields")))


def decode_alone(data: bytes, format: int) -> Manifest:
    """Parse a manifest whose checksum has been removed. Skip the tombstones, which may be damaged."""
    return _Reader(None, data, ()).manifest(format, b"")


class _Reader:
    """Parses a manifest. It loads tombstones through `get`, unless that is None."""

    def __init__(self, get: Getter | None, data: bytes, known: tuple[Run, ...]) -> None:
        self._get, self._data, self._at = get, data, 0
        self._known = {run.id: run for run in known}

    def manifest(self, format: int, source_fields: bytes) -> Manifest:
        try:
            if format == 1:
                return Manifest(1, self._runs_of_format_1(), None, source_fields)
            merge = self._merge()
            return _require_consistent(Manifest(format, self._runs(), merge, source_fields))
        except struct.error:
            raise DamageError("the list of segments is cut short") from None

    def _take(self, size: int) -> bytes:
        self._at += size
        if self._at > len(self._data):
            raise struct.error
        return self._data[self._at - size : self._at]

    def _merge(self) -> Merge | None:
        id, inputs, done, dropped, shapes = _MERGE.unpack(self._take(_MERGE.size))
        ids = struct.unpack(f"<{dropped}Q", self._take(8 * dropped)) if dropped else ()
        return Merge(id, inputs, _decode_shapes(shapes), ids, done) if inputs else None

    def _runs(self) -> tuple[Run, ...]:
        runs = []
        for known in self._known.values():  # most commits change only the last few runs
            if known.encoded is None or not self._data.startswith(known.encoded, self._at):
                break
            runs.append(known)
            self._at += len(known.encoded)
        while self._at < len(self._data):
            id, count, shapes = _RUN.unpack_from(self._data, self._at)
            encoded = self._take(_RUN.size + count * _ENTRY.size)
            if (run := self._known.get(id)) is None or run.encoded != encoded:
                tables = Tables.IN_RUN if any(shapes) else Tables.INSIDE
                stored = _ENTRY.iter_unpack(encoded[_RUN.size :])
                entries = (Entry._make((*fields, tables, None, None)) for fields in stored)
                run = Run(id, self._members(entries, run), _decode_shapes(shapes))
                run.encoded = encoded
                _require_sound(run)
            runs.append(run)
        return tuple(runs)

    def _runs_of_format_1(self) -> tuple[Run, ...]:
        runs = []
        for fields in _ENTRY_1.iter_unpack(self._data):
            if (run := self._known.get(fields[0])) is None or run.members[0][:6] != fields:
                entry = Entry(*fields)._replace(tables=Tables.INSIDE_AS_FORMAT_1)
                _require_sound(run := Run(entry.id, self._members(iter([entry]), None)))
            runs.append(run)
        return tuple(runs)

    def _members(self, entries: Iterator[Entry], before: Run | None) -> tuple[Entry, ...]:
        if before is None:
            return tuple([_with_tombstones(self._get, entry) for entry in entries])
        unchanged = {entry[:7]: entry for entry in before.members}
        return tuple(unchanged.get(entry[:7]) or _with_tombstones(self._get, entry) for entry in entries)


def _with_tombstones(get: Getter | None, entry: Entry) -> Entry:
    if not entry.deleted_rows <= entry.rows <= MOST_SEGMENT_ROWS or not entry.rows:
        raise DamageError(f"segment {entry.id:x} has {entry.rows} rows, {entry.deleted_rows} of them removed")
    if get is None or not entry.deleted_rows or not entry.live_rows:
        return entry
    name = f"the record of removals in segment {entry.id:x}"
    tombstones = np.frombuffer(_unsealed(get, segment_key(entry, TOMBSTONE_PREFIX), name), np.uint8)
    if len(tombstones) != (entry.rows + 7) // 8 or np.bitwise_count(tombstones).sum() != entry.deleted_rows:
        raise DamageError(f"{name} disagrees with the list of segments")
    return entry._replace(tombstones=tombstones)


def _decode_shapes(data: bytes) -> tuple[Shape, ...]:
    if not any(data):
        return ()
    shapes = [shape_with(kind, *data[4 * kind : 4 * kind + 4]) for kind in range(KINDS) if data[4 * kind]]
    if not all(shape.is_possible() for shape in shapes):
        raise DamageError("the list of segments describes an impossible table")
    return tuple(shapes)


def _require_sound(run: Run) -> None:
    if run.shapes:
        sound = 0 < run.rows <= min(MAX_ROWS, *(1 << shape.row_bits for shape in run.shapes))
    else:
        sound = len(run.members) == 1 and run.live_rows > 0
    if not sound:
        raise DamageError(f"run {run.id:x} has impossible members")


def _require_consistent(manifest: Manifest) -> Manifest:
    if (merge := manifest.merge) is not None:
        inputs = manifest.runs[: merge.inputs]
        alike = all(len(run.shapes) == len(merge.shapes) for run in inputs)
        if len(inputs) != merge.inputs or not alike or not 0 <= merge.done < merge.slices:
            raise DamageError("the record of a merge disagrees with the list of segments")
    return manifest
