"""Arrays that move to a temporary file once they are large, so that memory stays bounded."""

import collections
import contextlib
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from lshindex import system
from lshindex.batches.keys import Keys
from lshindex.batches.rows import Rows, Sets
from lshindex.batches.values import Values, absent_values
from lshindex.errors import StorageError

_HELD_BYTES = 4 << 20
"""An array stays in memory up to this size, so that a small job needs no file."""


@contextlib.contextmanager
def _temporary_space(folder: str | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if folder is not None:
            raise
        raise StorageError(
            f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. "
            "Free some space there, or set TMPDIR to another folder."
        ) from error


class Spill:
    """An array that is appended to and then read. Once large, it moves to an unnamed file in `folder` or TMPDIR."""

    def __init__(self, dtype: Any, folder: str | None = None, held_bytes: int = _HELD_BYTES) -> None:
        self._folder, self._held_bytes = folder, held_bytes
        self._held = [np.zeros(0, dtype)]
        self._file: IO[bytes] | None = None
        self._map: mmap.mmap | None = None
        self.length = 0

    def append(self, array: np.ndarray) -> None:
        self.length += array.size
        if self._file is None and self.length * array.itemsize <= self._held_bytes:
            self._held.append(array.ravel() if array.flags.owndata else array.flatten())
            return
        with _temporary_space(self._folder):
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                self._file.writelines(part.data for part in self._held)
                del self._held[1:]
            self._file.write(array.data)

    def read(self, starts: Iterable[int], stops: Iterable[int]) -> np.ndarray:
        """Copy some ranges end to end. Unlike `finish`, this maps nothing."""
        ranges, kind = list(zip(starts, stops, strict=True)), self._held[0].dtype
        out, at = np.empty(sum(stop - start for start, stop in ranges), kind), 0
        if self._file is None and len(self._held) != 2:
            self._held[1:] = [np.concatenate(self._held)]
        with _temporary_space(self._folder):
            for start, stop in ranges:
                part, at = out[at : at + stop - start], at + stop - start
                if self._file is None:
                    part[:] = self._held[1][start:stop]
                else:
                    self._file.seek(start * kind.itemsize)
                    self._file.readinto(part.data)  # type: ignore[attr-defined]
            if self._file is not None:
                self._file.seek(0, os.SEEK_END)
        return out

    def finish(self) -> np.ndarray:
        """Return the whole array. Nothing may be appended afterwards."""
        if self._file is None:
            whole = np.concatenate(self._held)
            del self._held[1:]
            return whole
        with _temporary_space(self._folder), self._file:
            self._file.flush()
            self._map = mmap.mmap(self._file.fileno(), 0)
        system.avoid_huge_pages(self._map)
        return np.frombuffer(self._map, self._held[0].dtype)

    def finish_in_parts(self, lengths: list[int]) -> list[np.ndarray]:
        """Return the arrays that were appended, whose `lengths` are given. Unlike `finish`, this copies nothing."""
        return self._held[1:] if self._file is None else np.split(self.finish(), np.cumsum(lengths)[:-1])

    def release(self) -> None:
        """Release the mapped pages that have been read. They stay in the operating system's cache."""
        if self._map is not None:
            system.release_pages(self._map)

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()


def spilled(parts: Iterable[np.ndarray], held_bytes: int, folder: str | None = None) -> list[np.ndarray]:
    """Collect byte arrays in memory, or in a temporary file if their total exceeds `held_bytes`."""
    kept, ends, parts = [], [0], iter(parts)
    for part in parts:
        kept.append(part)
        ends.append(ends[-1] + len(part))
        if ends[-1] > held_bytes:
            break
    else:
        return kept
    with contextlib.closing(Spill(np.uint8, folder, 0)) as spill:
        while kept:
            spill.append(kept.pop(0))
        for part in parts:
            spill.append(part)
            ends.append(spill.length)
        return np.split(spill.finish(), ends[1:-1])


def blank(shape: tuple[int, ...], dtype: Any, held_bytes: int) -> np.ndarray:
    """Return an array to fill in, which is a temporary file if it is larger than `held_bytes`."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if size <= held_bytes:
        return np.empty(shape, dtype)
    with _temporary_space(), tempfile.TemporaryFile() as file:
        system.reserve(file, size)
        return np.frombuffer(mmap.mmap(file.fileno(), size), dtype).reshape(shape)


class _Columns:
    """Spills that are filled together. The first holds offsets into the second."""

    def __init__(self, *kinds: Any, held_bytes: int = _HELD_BYTES) -> None:
        self._spills = [Spill(kind, held_bytes=held_bytes) for kind in (np.int64, *kinds)]
        self._spills[0].append(np.zeros(1, np.int64))

    def __len__(self) -> int:
        return self._spills[0].length - 1

    def append(self, starts: np.ndarray, *arrays: np.ndarray) -> None:
        for spill, array in zip(self._spills, (starts[1:] + self._spills[1].length, *arrays), strict=True):
            spill.append(array)

    def finish(self) -> list[np.ndarray]:
        return [spill.finish() for spill in self._spills]

    def release(self) -> None:
        for spill in self._spills:
            spill.release()

    def close(self) -> None:
        """Discard the files that were not finished. Finished arrays stay valid."""
        for spill in self._spills:
            spill.close()


def key_columns(held_bytes: int = _HELD_BYTES) -> _Columns:
    return _Columns(np.uint8, held_bytes=held_bytes)


class ValueColumns(_Columns):
    """Any number of one field's values, gathered batch by batch."""

    def __init__(self) -> None:
        super().__init__(np.uint8, np.uint8, np.int64)

    def extend(self, values: Values) -> None:
        self.append(values.starts, values.data, values.kinds, values.numbers)

    def pad(self, rows: int) -> None:
        """Append absent values until there are `rows` rows."""
        while len(self) < rows:
            self.extend(absent_values(min(rows - len(self), _HELD_BYTES // 8)))

    def values(self) -> Values:
        starts, data, kinds, numbers = self.finish()
        return Values(kinds, numbers, starts, data)


class SetColumns(_Columns):
    """Any number of sets, gathered batch by batch. `registers` is their width if no batch is ever added."""

    def __init__(self, registers: int, held_bytes: int = _HELD_BYTES) -> None:
        super().__init__(np.uint64, np.float64, np.uint16, np.float64, np.uint64, held_bytes=held_bytes)
        self._registers = registers

    def extend(self, sets: Sets) -> None:
        self._registers = sets.registers.shape[1]
        self.append(sets.starts, sets.elements, sets.weights, sets.registers, sets.sizes, sets.fingerprints)

    def sets(self) -> Sets:
        starts, elements, weights, registers, sizes, fingerprints = self.finish()
        return Sets(registers.reshape(len(sizes), self._registers), sizes, fingerprints, starts, elements, weights)


class Corpus:
    """Any number of keyed sets, gathered batch by batch into one `Rows`. `held_bytes` is for each array of the sets."""

    def __init__(self, registers: int, held_bytes: int = _HELD_BYTES) -> None:
        self._keys = key_columns()
        self._sets = SetColumns(registers, held_bytes)
        self._adopted: list[SetColumns] = []
        self._fields: dict[str, ValueColumns] = collections.defaultdict(ValueColumns)

    def __len__(self) -> int:
        return len(self._keys)

    def append(self, rows: Rows) -> None:
        for name, values in rows.fields.items():
            self._fields[name].pad(len(self))
            self._fields[name].extend(values)
        self._keys.append(*rows.keys)
        self._sets.extend(rows.sets)

    def finish(self) -> Rows:
        sets = self._sets.sets()
        for columns in self._fields.values():
            columns.pad(len(self))
        return Rows(Keys(*self._keys.finish()), sets, {name: each.values() for name, each in self._fields.items()})

    def adopt(self, sets: SetColumns) -> None:
        """Make `release` free the pages of some other sets too."""
        self._adopted.append(sets)

    def release(self) -> None:
        for columns in (self._keys, self._sets, *self._fields.values(), *self._adopted):
            columns.release()

    def close(self) -> None:
        for columns in (self._keys, self._sets, *self._fields.values()):
            columns.close()
