"""What an index holds at one moment: its settings, and its list of segments with their removed rows."""

import json
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xxhash

from lshindex.errors import LshIndexError, StorageError
from lshindex.settings import BASE, Settings, chosen_settings

FORMAT = 1
FORMAT_KEY, SETTINGS_KEY, MANIFEST_KEY, STAGED_KEY = b"format", b"settings", b"manifest", b"uncommitted"
SEGMENT_PREFIX, DEAD_PREFIX = b"S", b"D"

_ENTRY = struct.Struct("<6Q")


class DamageError(Exception):
    """A fault in stored data. The store turns it into an error that names the index."""


class Entry(NamedTuple):
    """One segment. Its bytes never change, and its id is never used again."""

    id: int
    rows: int
    key_bytes: int
    elements: int
    checksum: int
    dead_rows: int = 0
    dead: np.ndarray | None = None
    """A bit for each row, set if it is removed."""
    held: Any = None
    """The `Segment` in memory, until it is written."""

    @property
    def live_rows(self) -> int:
        return self.rows - self.dead_rows

    def key(self, prefix: bytes = SEGMENT_PREFIX) -> bytes:
        return prefix + self.id.to_bytes(8, "big")

    def dead_mask(self) -> np.ndarray:
        if self.dead is None:
            return np.zeros(self.rows, bool)
        return np.unpackbits(self.dead, count=self.rows, bitorder="little").view(bool)

    def without(self, rows: Any) -> "Entry":
        mask = self.dead_mask()
        mask[rows] = True
        return self._replace(dead_rows=int(np.count_nonzero(mask)), dead=np.packbits(mask, bitorder="little"))


Manifest = tuple[Entry, ...]
Getter = Callable[[bytes], Any]


def checksum(data: Any) -> int:
    return xxhash.xxh3_64_intdigest(data)


def seal(data: bytes) -> bytes:
    return data + checksum(data).to_bytes(8, "little")


def _unsealed(get: Getter, key: bytes, name: str) -> bytes:
    value = get(key)
    if value is None:
        raise DamageError(f"{name} is missing")
    data = bytes(value)
    if seal(data[:-8]) != data:
        raise DamageError(f"{name} fails its checksum")
    return data[:-8]


def header_values(settings: Settings) -> dict[bytes, bytes]:
    stored = {**settings.as_dict(), "base": BASE, "rate": settings.rate}
    return {FORMAT_KEY: b"lshindex %d" % FORMAT, SETTINGS_KEY: seal(json.dumps(stored).encode())}


def read_settings(get: Getter, name: str) -> Settings:
    signature, _, version = bytes(get(FORMAT_KEY) or b"").partition(b" ")
    if signature != b"lshindex" or not version.isdigit():
        raise DamageError("it has no format mark, so it may be another program's LMDB database")
    if int(version) > FORMAT:
        raise StorageError(
            f"{name} has format {int(version)}, which is newer than this lshindex reads ({FORMAT}). Upgrade lshindex."
        )
    try:
        stored = json.loads(_unsealed(get, SETTINGS_KEY, "the record of its settings"))
        scale = stored.pop("base"), stored.pop("rate")
        settings = Settings(**chosen_settings(**stored))
    except (LshIndexError, ValueError, KeyError) as error:
        raise DamageError(f"its settings cannot be read ({error})") from None
    if scale != (BASE, settings.rate):
        raise DamageError(f"its base and rate are {scale}, which format {FORMAT} does not allow")
    return settings


def encode(manifest: Manifest) -> bytes:
    return seal(b"".join([_ENTRY.pack(*entry[:6]) for entry in manifest]))


def encode_dead(entry: Entry) -> bytes:
    assert entry.dead is not None
    return seal(entry.dead.tobytes())


def decode(get: Getter, known: Manifest = ()) -> Manifest:
    """Read the manifest. Rows are only ever removed, so a known entry with the same counts is unchanged."""
    data = _unsealed(get, MANIFEST_KEY, "the list of segments")
    if len(data) % _ENTRY.size:
        raise DamageError("the list of segments is cut short")
    unchanged = {entry[:6]: entry for entry in known}
    return tuple(unchanged.get(fields) or _with_dead(get, Entry(*fields)) for fields in _ENTRY.iter_unpack(data))


def _with_dead(get: Getter, entry: Entry) -> Entry:
    if not entry.dead_rows < entry.rows <= 1 << 20:
        raise DamageError(f"segment {entry.id:x} has {entry.rows} rows, {entry.dead_rows} of them removed")
    if not entry.dead_rows:
        return entry
    name = f"the record of removals in segment {entry.id:x}"
    dead = np.frombuffer(_unsealed(get, entry.key(DEAD_PREFIX), name), np.uint8)
    if len(dead) != (entry.rows + 7) // 8 or np.bitwise_count(dead).sum() != entry.dead_rows:
        raise DamageError(f"{name} disagrees with the list of segments")
    return entry._replace(dead=dead)
