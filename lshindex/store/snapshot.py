"""One state of an index, ready for the kernels. It is valid only during the read that supplies it."""

from collections.abc import Callable, Iterator

import numpy as np

from lshindex.batches.keys import Keys, encode_keys, hash_keys
from lshindex.batches.rows import Rows
from lshindex.batches.sets import Sets
from lshindex.errors import MissingKeyError
from lshindex.results import Key
from lshindex.search.bands.tables import ROW_BITS, find_keys
from lshindex.search.views import SEGMENT
from lshindex.store.manifest import Entry, Manifest
from lshindex.store.segment import Segment


class Snapshot:
    def __init__(self, manifest: Manifest, locate: Callable[[Entry], Segment]) -> None:
        self.manifest = manifest
        self.parts = [(entry, locate(entry)) for entry in manifest]
        self.segments = np.frombuffer(bytearray().join([segment.record for _, segment in self.parts]), SEGMENT)
        self.rows = self.live_rows = 0
        for position, entry in enumerate(manifest):
            self.rows += entry.rows
            self.live_rows += entry.live_rows
            if entry.dead is not None:
                self.segments["dead"][position] = entry.dead.ctypes.data

    def find(self, keys: Keys, hashes: np.ndarray | None = None) -> np.ndarray:
        """The place of each key, or -1."""
        return find_keys(self.segments, keys, hash_keys(keys) if hashes is None else hashes)

    def place_of(self, key: Key) -> int:
        place = int(self.find(encode_keys([key]))[0])
        if place < 0:
            raise MissingKeyError(key)
        return place

    def set_at(self, place: int) -> Sets:
        position, row = divmod(place, 1 << ROW_BITS)
        return self.parts[position][1].sets_at(np.array([row]))

    def fingerprints_at(self, places: np.ndarray) -> np.ndarray:
        found = np.zeros(len(places), np.uint64)
        for position, chosen, rows in by_segment(places):
            found[chosen] = self.parts[position][1].arrays()["fingerprints"][rows]
        return found

    def live_parts(self) -> Iterator[Rows]:
        for entry, segment in self.parts:
            yield from segment.live_parts(entry)


def by_segment(places: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each segment that some places are in: its position, which places they are, and their rows."""
    positions = places >> ROW_BITS
    for position in sorted(set(positions[places >= 0].tolist())):
        chosen = np.flatnonzero(positions == position)
        yield position, chosen, places[chosen] & ((1 << ROW_BITS) - 1)
