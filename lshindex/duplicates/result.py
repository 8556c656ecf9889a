"""The outcome of a deduplication."""

import functools
from collections import Counter
from typing import Any

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, take_keys
from lshindex.results import Duplicate, Key


class DedupResult:
    """What `dedup` kept and dropped, each in the order of the input. Only `dedup` makes one."""

    mask: np.ndarray
    """A bool for each input: True if it is kept."""
    duplicates: list[Duplicate]
    """Each dropped item, with the kept one that it copies."""
    empty_count: int
    """How many inputs are empty. They match nothing, so they are kept."""

    def __init__(self, keys: Keys, mask: np.ndarray, duplicates: list[Duplicate], empty: int) -> None:
        self._keys, self.mask, self.duplicates, self.empty_count = keys, mask, duplicates, empty

    @functools.cached_property
    def kept(self) -> list[Key]:
        """The keys of the survivors."""
        return decode_keys(take_keys(self._keys, np.flatnonzero(self.mask)))

    @functools.cached_property
    def groups(self) -> dict[Key, list[Key]]:
        """For each kept key that has copies, the keys that were dropped for it.

        A key of `against` may equal one of the batch, as positions do. `duplicates` tells the two apart.
        """
        groups: dict[Key, list[Key]] = {}
        for duplicate in self.duplicates:
            groups.setdefault(duplicate.kept, []).append(duplicate.key)
        return groups

    def to_arrow(self) -> Any:
        """`duplicates` as a pyarrow table. A column of keys is int64 if they all fit, and text otherwise."""
        import pyarrow as pa

        def key_column(keys: tuple[Key, ...]) -> Any:
            sample = keys or decode_keys(take_keys(self._keys, np.arange(min(1, len(self.mask)))))
            if all(isinstance(key, int) and -(1 << 63) <= key < 1 << 63 for key in sample):
                return pa.array(keys, pa.int64())
            return pa.array([str(key).encode("utf-8", "backslashreplace") for key in keys], pa.string())

        key, kept, score, error, source = zip(*self.duplicates, strict=True) if self.duplicates else [()] * 5
        numbers = [pa.array(column, pa.float64()) for column in (score, error)]
        return pa.table([key_column(key), key_column(kept), *numbers, pa.array(source, pa.string())], Duplicate._fields)

    def __repr__(self) -> str:
        dropped = len(self.duplicates)
        return f"<DedupResult: {len(self.mask) - dropped:,} kept ({self.empty_count:,} empty), {dropped:,} dropped>"


def largest_groups(result: DedupResult, count: int) -> list[tuple[str, Key, int]]:
    """The source, the key and the size of the kept items with the most copies. A size counts the kept one too."""
    copies = Counter((duplicate.source, duplicate.kept) for duplicate in result.duplicates)
    return [(source, kept, dropped + 1) for (source, kept), dropped in copies.most_common(count)]
