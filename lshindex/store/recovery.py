"""Finding the segments of a damaged index, and counting what is lost. `salvage.py` then checks each segment's rows.

An index lists its segments twice: in the manifest, and by their keys in LMDB's tree. Either is enough to find them. The
manifest also has each segment's layout and checksum. These never change, so an earlier manifest can supply them.

A key may turn up in two segments, for example when tombstones are lost. The new index keeps the row that comes last, so
the most trusted segments are copied last.
"""

import contextlib
import enum
import functools
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from lshindex.batches.keys import decode_keys, take_keys
from lshindex.batches.rows import Rows
from lshindex.errors import DamagedIndexError, IndexNotFoundError, StorageError, brief, counted
from lshindex.guard import finally_call
from lshindex.ingest.weight_table import EQUAL_WEIGHTS, WeightTable
from lshindex.progress import Advance, Display
from lshindex.results import Key, Recovery
from lshindex.search.tables.layout import SPARE_BYTES
from lshindex.settings import Settings
from lshindex.store import encoding, salvage
from lshindex.store.encoding import (
    FORMAT_KEY,
    MANIFEST_KEY,
    SEGMENT_PREFIX,
    SETTINGS_KEY,
    TOMBSTONE_PREFIX,
    WEIGHTS_KEY,
    segment_key,
)
from lshindex.store.errors import Explaining
from lshindex.store.folder import DATA, Folder
from lshindex.store.manifest import FORMAT, DamageError, Entry, Manifest, checksum
from lshindex.store.pages import Extent, PageScan
from lshindex.store.segment import layout_of

Result = TypeVar("Result")

_LONGEST_VALUE = 1 << 31
"""LMDB writes no longer value, so a greater length must be damage."""
_LONGEST_CORRECTED = 1 << 15
"""The most bytes in which a wrong bit is searched for. That takes about a second, and covers any tombstones."""
_CHECKSUM_BYTES = 8
_SEGMENT_KEY_BYTES = len(SEGMENT_PREFIX) + 8
_KEYS_SHOWN = 10


def scanned(name: str, action: Callable[["Remains"], Result], display: Display) -> Result:
    """Run an action on what is left of an index. Writers wait meanwhile, and no file in the folder is changed."""
    if not os.path.isfile(os.path.join(name, DATA)):
        raise IndexNotFoundError(f"There is no {DATA} in {name}, so there is nothing to recover. Check the path.")
    with Explaining(name):
        folder = Folder(os.path.realpath(name))
        file = folder.open(DATA)
    lock = None
    with finally_call(folder.close), finally_call(file.close), finally_call(lambda: lock.release() if lock else None):
        with Explaining(name), contextlib.suppress(FileNotFoundError):
            lock = folder.writer_lock(create=False)
            if not lock.take(exclusive=False, wait=False):
                raise StorageError(f"Cannot recover {name} while it is being written. Stop the writer first.")
        with display.waiting("Scanning"):
            remains = Remains(PageScan(file.number), name)
        return action(remains)


class _Trust(enum.IntEnum):
    """The evidence that a segment belongs to the index, from the weakest to the strongest."""

    LISTED_EARLIER = 0
    IN_TREE = 1
    LISTED = 2


class _Found(NamedTuple):
    id: int
    trust: _Trust
    entry: Entry | None
    """Its entry in the newest manifest that lists it, if any does."""


class Remains:
    """What can still be read of an index. Consume `batches`, and then call `report` to learn what was lost."""

    def __init__(self, scan: PageScan, name: str) -> None:
        self._scan, self._format = scan, FORMAT
        self.settings = self._read_settings(name)
        manifests = {extent: self._manifest_at(extent) for extent in scan.versions.get(MANIFEST_KEY, [])}
        self._manifests = [manifest for manifest in manifests.values() if manifest is not None]
        """Every manifest that can be read, newest first."""
        self._listed = MANIFEST_KEY in scan.current and manifests[scan.current[MANIFEST_KEY]] is not None
        """Whether the current manifest can be read."""
        self._format = self._manifests[0].format if self._manifests else self._format
        self._segments = self._find_segments()
        self._checksum_at = functools.cache(lambda extent: checksum(scan.read(*extent)))
        self._used: set[int] = set()
        """The file offsets of the segments that have been located."""
        self._lost = self._unverified = self._lacking_fields = self._revived = self._unlisted = 0
        self._unlisted_keys: list[Key] = []
        self._lost_is_known = scan.is_certain and self._listed
        self._has_unreadable = self._has_unlisted_removals = self._has_unknown_removals = self._lacks_weights = False

    @property
    def rows(self) -> int | None:
        """How many rows `batches` works through, including deleted ones, or None if that is not known."""
        entries = [found.entry for found in self._segments if found.entry is not None]
        return sum(entry.rows for entry in entries) if len(entries) == len(self._segments) else None

    def _unsealed(self, key: bytes, extent: Extent) -> bytes | None:
        """Return a value without its checksum, or None if it is damaged. In a current value, correct one wrong bit."""
        if not _CHECKSUM_BYTES <= extent.length <= self._scan.size:
            return None
        data = bytearray(self._scan.read(*extent))
        body, seal = memoryview(data)[:-_CHECKSUM_BYTES], int.from_bytes(data[-_CHECKSUM_BYTES:], "little")
        if (checksum(body) ^ seal).bit_count() <= 1:
            return bytes(body)
        if extent == self._scan.current.get(key) and len(body) <= _LONGEST_CORRECTED:
            for bit in range(8 * len(body)):
                body[bit >> 3] ^= 1 << (bit & 7)
                if checksum(body) == seal:
                    return bytes(body)
                body[bit >> 3] ^= 1 << (bit & 7)
        return None

    def _sound_versions(self, key: bytes) -> Iterator[bytes]:
        versions = (self._unsealed(key, extent) for extent in self._scan.versions.get(key, []))
        return (value for value in versions if value is not None)

    def _read_settings(self, name: str) -> Settings:
        for start, length in self._scan.versions.get(FORMAT_KEY, []):
            with contextlib.suppress(DamageError):
                self._format = encoding.read_format({FORMAT_KEY: self._scan.read(start, min(length, 16)).tobytes()}.get)
                break
        for value in self._sound_versions(SETTINGS_KEY):
            with contextlib.suppress(DamageError):
                header = {FORMAT_KEY: b"lshindex %d" % self._format, SETTINGS_KEY: encoding.seal(value)}
                return encoding.read_settings(header.get, name)
        raise DamagedIndexError(
            f"Nothing can be recovered from {name}: no copy of its settings is left, or it is not an index. "
            "Restore it from a backup, or build it again."
        )

    def _manifest_at(self, extent: Extent) -> Manifest | None:
        if (value := self._unsealed(MANIFEST_KEY, extent)) is not None:
            for format in (self._format, FORMAT, 1):  # the format mark has no checksum
                with contextlib.suppress(DamageError):
                    return encoding.decode_alone(value, format)
        return None

    def _find_segments(self) -> list[_Found]:
        trust = {}
        if self._manifests and (self._listed or not self._scan.is_certain):
            level = _Trust.LISTED if self._listed else _Trust.LISTED_EARLIER
            trust = {entry.id: level for entry in self._manifests[0].entries()}
        # While STAGED_KEY is present, a segment that the manifest does not list was never committed.
        if not (self._listed and encoding.STAGED_KEY in self._scan.current):
            for key in self._scan.current:
                if key.startswith(SEGMENT_PREFIX) and len(key) == _SEGMENT_KEY_BYTES:
                    id = int.from_bytes(key[1:])
                    trust[id] = max(trust.get(id, _Trust.IN_TREE), _Trust.IN_TREE)
        entries = {entry.id: entry for manifest in reversed(self._manifests) for entry in manifest.entries()}
        return [_Found(id, level, entries.get(id)) for id, level in trust.items()]

    def with_field_records(self, manifest: Manifest) -> Manifest:
        """Return a manifest with the damaged index's `field_kinds` and `source_fields`."""
        manifest = manifest._replace(source_fields=next(self._sound_versions(encoding.SOURCE_KEY), b""))
        for value in self._sound_versions(encoding.FIELDS_KEY):
            with contextlib.suppress(DamageError):
                return manifest._replace(field_kinds=encoding.decode_field_kinds(value))
        return manifest

    def weights(self) -> tuple[WeightTable, int] | None:
        """Return the weights of an index with `idf`, and its count of changes since. Return None if they are lost."""
        with contextlib.suppress(DamageError):
            for learnt in map(encoding.decode_learnt, self._sound_versions(encoding.LEARNT_KEY)):
                sealed = (np.frombuffer(encoding.seal(each), np.uint8) for each in self._sound_versions(WEIGHTS_KEY))
                tables = map(WeightTable, filter(WeightTable.fits, sealed))
                table = next((each for each in tables if each.checksum == learnt.checksum), None)
                if table is not None or not learnt.checksum:
                    return table or EQUAL_WEIGHTS, learnt.changes
                break  # an earlier record would name weights that had been replaced
        self._lacks_weights = True
        return None

    def batches(self, workers: int, advance: Advance) -> Iterator[Rows]:
        """Yield the rows that are sound, and not known to be deleted."""
        # A damaged LMDB key can make one segment look like two. So locate them all before copying, most trusted first.
        located = [self._locate(found) for found in sorted(self._segments, key=lambda found: -found.trust)]
        segments = [(found, extent, *self._tombstones(found)) for found, extent in filter(None, located)]
        # Segments with incomplete tombstones go first, so that newer rows with the same keys overwrite theirs.
        for found, extent, tombstones, is_complete in sorted(segments, key=lambda each: (each[3], each[0].trust)):
            assert found.entry is not None
            data, entry = self._scan.read(*extent), found.entry
            slices = functools.partial(self._run_slices, entry)
            saved = salvage.sound_rows(self.settings, entry, data, slices, workers)
            alive = ~np.unpackbits(tombstones, count=entry.rows, bitorder="little").view(bool)
            kept = np.flatnonzero(alive[saved.numbers])
            lost = int(alive.sum()) - len(kept)
            self._lost += lost
            self._lost_is_known &= is_complete or not lost
            self._unverified += 0 if saved.is_verified else len(kept)
            self._lacking_fields += int(saved.lacks_fields[kept].sum())
            if self._listed and found.trust != _Trust.LISTED:
                self._unlisted += len(kept)
                shown = kept[: _KEYS_SHOWN - len(self._unlisted_keys)]
                self._unlisted_keys += decode_keys(take_keys(saved.rows.keys, shown))
            yield from saved.rows.parts(kept)
            advance(entry.rows)

    def _locate(self, found: _Found) -> tuple[_Found, Extent] | None:
        """Find a segment's bytes, and infer its layout if no manifest has it. If that fails, count its rows as lost."""
        entry, named = found.entry, self._scan.versions.get(SEGMENT_PREFIX + found.id.to_bytes(8), [])
        if named and named[0].start in self._used and found.trust == _Trust.IN_TREE and entry is None:
            return None
        extent = None
        if entry is not None and max(entry.key_bytes, entry.elements, entry.field_bytes) < _LONGEST_VALUE:
            size = layout_of(self.settings, entry).size
            extents = [Extent(start, size) for start, _ in named if size < _LONGEST_VALUE]
            intact = (
                each for each in extents + self._scan.large_values(size) if self._checksum_at(each) == entry.checksum
            )
            extent = next(intact, None)
            if extent is not None and not salvage.has_layout(self.settings, entry, self._scan.read(*extent)):
                entry = salvage.infer_entry(self.settings, self._format, entry, self._scan.read(*extent)) or entry
            elif extent is None and extents and size == named[0].length:
                extent = extents[0]
        if extent is None and named and named[0].length < _LONGEST_VALUE:
            unknown = Entry(found.id, 0, 0, 0, salvage.NO_CHECKSUM, entry.deleted_rows if entry else 0)
            if inferred := salvage.infer_entry(self.settings, self._format, unknown, self._scan.read(*named[0])):
                entry, extent = inferred, named[0]
        if entry is None or extent is None:
            self._lost += 0 if entry is None else entry.live_rows
            self._has_unreadable |= entry is None
            return None
        self._used.add(extent.start)
        return found._replace(entry=entry), extent

    def _tombstones(self, found: _Found) -> tuple[np.ndarray, bool]:
        """Return a segment's tombstones, and whether they are complete. An earlier version may lack some."""
        assert found.entry is not None
        entry, key = found.entry, segment_key(found.entry, TOMBSTONE_PREFIX)
        size, current = (entry.rows + 7) // 8, self._scan.current.get(key)
        # Free pages may also hold the tombstones of an unfinished commit, so they are read only if needed.
        versions = self._sound_versions(key) if current or entry.deleted_rows or not self._scan.is_certain else ()
        tombstones = np.frombuffer(next((value for value in versions if len(value) == size), bytes(size)), np.uint8)
        missing = entry.deleted_rows - int(np.bitwise_count(tombstones).sum())
        if found.trust == _Trust.LISTED:
            self._revived += max(missing, 0)
            self._has_unlisted_removals |= missing < 0
            return tombstones, missing <= 0
        is_complete = missing <= 0 and (current is None or self._unsealed(key, current) is not None)
        self._has_unknown_removals |= not is_complete
        return tombstones, is_complete

    def _run_slices(self, entry: Entry, kind: int) -> Iterator[salvage.Slice]:
        """Yield the surviving slices of one kind that cover a segment: its run's, and those of a merge under way."""
        manifest = next(each for each in self._manifests if any(own.id == entry.id for own in each.entries()))
        tables = [(run.id, run.shapes, run.members) for run in manifest.runs]
        if (merge := manifest.merge) is not None:
            tables.append((merge.id, merge.shapes, merge.members(manifest.runs)))
        for run_id, shapes, members in tables:
            if entry.id in (ids := [member.id for member in members]) and kind < len(shapes):
                shape, first_row = shapes[kind], sum(member.rows for member in members[: ids.index(entry.id)])
                for number in range(shape.slices):
                    for extent in self._scan.versions.get(encoding.slice_key(run_id, kind, number), [])[:1]:
                        if shape.directory_bytes + SPARE_BYTES <= extent.length <= self._scan.size:
                            data = self._scan.read(*extent)
                            directory, entries = data[: shape.directory_bytes], data[shape.directory_bytes :]
                            yield salvage.Slice(shape, shape.bucket_bits, number, first_row, directory, entries)

    def report(self, copied: int) -> Recovery:
        lost_is_known = self._lost_is_known and not (
            self._has_unreadable or self._unlisted or self._has_unlisted_removals
        )
        return Recovery(copied, self._lost if lost_is_known else None, tuple(self._notes(copied)))

    def _notes(self, copied: int) -> Iterator[str]:
        if not (self._scan.is_certain and self._listed):
            yield (
                f"{'The list of segments' if self._scan.is_certain else 'The tree of the file'} is damaged, so the "
                "records were found by a search. Some may be missing, and the latest changes may be undone, so that "
                "removed or replaced records are back."
            )
        if self._lost:
            copies = " Copies of some may be among those from unlisted segments." if self._unlisted else ""
            yield f"{counted(self._lost, 'record')} could not be read.{copies}"
        if self._has_unreadable:
            yield "A segment could not be read at all, and its number of records is not known."
        if self._unlisted:
            yield (
                f"{counted(self._unlisted, 'record')} came from segments that the index does not list, as a write that "
                "was killed can leave. That write may now be applied, and removed or replaced records may be back. "
                f"Check {', '.join(map(brief, self._unlisted_keys))}{' and more' * (self._unlisted > _KEYS_SHOWN)}."
            )
        if self._has_unlisted_removals:
            yield (
                "Some records are listed as stored but marked as removed, as after a removal that was killed. "
                "They were left out."
            )
        if self._revived or self._has_unknown_removals:
            some = "some records" if self._has_unknown_removals else f"up to {counted(self._revived, 'record')}"
            yield f"A record of removals is lost, so {some} that had been removed or replaced may be back."
        if self._lacks_weights and copied:
            yield "The weights could not be read, so they were learnt again from the records that were copied."
        if self._lacking_fields:
            yield f"{counted(self._lacking_fields, 'record')} may lack fields that could not be read."
        if self._unverified:
            doubtful = "a field" if self.settings.exact else "a field, a size or a part of a sketch"
            yield (
                f"{counted(self._unverified, 'record')} came from segments that no checksum confirms. They passed "
                f"every other check, but {doubtful} may be wrong. If you have their originals, add them again."
            )
