"""The `work` folder, which saves the sketches of each part of the input, so that a later job can reuse them.

The parts are the same ones that a cluster's workers read, so one machine and a cluster can resume each other's jobs.
Each part has one file, its **checkpoint**:

    | version hash | entry | entry | ... | checksum of all before it |
    an entry:  | the length of its JSON, 8 bytes | JSON | the bytes of each array that the JSON describes |

Each entry is a batch of sketched rows, except the last, which is the part's `Reading`: its row numbers, errors and
notes.

The file's name is a hash of the part's identity and of the read and sketch settings, so other settings use other files.
The *version hash* also covers the input's size and timestamp, so a changed input is sketched again, and its checkpoint
is replaced. A file is used only if its version hash and its checksum are right, so it never needs to be synced to disk.
"""

import collections
import contextlib
import importlib
import json
import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xxhash

from lshindex import system
from lshindex.batches.keys import Keys
from lshindex.batches.rows import Rows, Sets
from lshindex.batches.values import Values
from lshindex.errors import InvalidTypeError, InvalidValueError, StorageError, counted
from lshindex.files.dataset import Dataset, open_part
from lshindex.files.parts import Loaded, Part, Reading
from lshindex.files.reader import Caution
from lshindex.files.remote.address import Location
from lshindex.ingest.pipeline import sketched
from lshindex.ingest.sketcher import Sketcher
from lshindex.messages import Message, from_json, to_json
from lshindex.progress import Advance
from lshindex.source import Items, TextCounts

LAYOUT = 2
"""The format version, which is in every version hash. Raise it if the layout changes, or an input's rows would."""

_LENGTH_BYTES, _CHECKSUM_BYTES = 8, 16
_SUFFIX, _PARTIAL_SUFFIX = ".sketches", ".partial"

_CHECKED_AT_ONCE = 1 << 20

_log = logging.getLogger("lshindex")


class SavedWriter:
    def __init__(self, file: IO[bytes], version_hash: bytes) -> None:
        self._file, self._checksum = file, xxhash.xxh3_128()
        self._write(version_hash)

    def add(self, rows: Rows) -> None:
        fields = [array for values in rows.fields.values() for array in values]
        self._write_entry({"fields": list(rows.fields)}, [*rows.keys, *rows.sets, *fields])

    def finish(self, reading: Reading) -> None:
        described = {
            "blocks": [
                (block.skipped, list(map(to_json, block.faults)), block.present, block.markup and to_json(block.markup))
                for block in reading.blocks
            ],
            "notes": [(to_json(note), isinstance(note, Caution)) for note in reading.notes],
            "text_counts": [list(map(int, counts)) for counts in reading.text_counts],
        }
        self._write_entry(described, [block.rows for block in reading.blocks])
        self._file.write(self._checksum.digest())
        self._file.flush()

    def _write_entry(self, described: dict[str, Any], arrays: list[np.ndarray]) -> None:
        text = json.dumps({**described, "arrays": [(array.dtype.str, array.shape) for array in arrays]}).encode()
        self._write(len(text).to_bytes(_LENGTH_BYTES, "little") + text)
        for array in arrays:
            self._write(_bytes_of(np.ascontiguousarray(array)))

    def _write(self, data: bytes | memoryview) -> None:
        self._checksum.update(data)
        self._file.write(data)


def read_entries(file: IO[bytes]) -> Iterator[Rows | Reading]:
    """Yield the batches of a valid file, and then its `Reading`."""
    while True:
        described = json.loads(file.read(int.from_bytes(file.read(_LENGTH_BYTES), "little")))
        arrays = [np.empty(shape, dtype) for dtype, shape in described["arrays"]]
        for array in arrays:
            file.readinto(_bytes_of(array))  # type: ignore[attr-defined]
        if "blocks" in described:
            yield _reading(described, arrays)
            return
        yield _rows(described["fields"], iter(arrays))


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _rows(fields: Iterable[str], arrays: Iterator[np.ndarray]) -> Rows:
    def following(kind: Any) -> Any:
        return kind._make(next(arrays) for _ in kind._fields)

    return Rows(following(Keys), following(Sets), {name: following(Values) for name in fields})


def _reading(described: dict[str, Any], rows_of_blocks: list[np.ndarray]) -> Reading:
    blocks = [
        Loaded(rows, skipped, list(map(from_json, faults)), tuple(present), markup and from_json(markup))
        for rows, (skipped, faults, present, markup) in zip(rows_of_blocks, described["blocks"], strict=True)
    ]
    notes: list[str] = [
        Caution(from_json(note)) if is_caution else from_json(note) for note, is_caution in described["notes"]
    ]
    return Reading(blocks, notes, list(map(TextCounts._make, described["text_counts"])), reused=True)


class Saved(NamedTuple):
    """The path of a part's checkpoint, which need not exist yet, and the version hash that it must have."""

    path: Path
    version_hash: bytes


class Work:
    """The `work` folder of one job. The constructor raises an error if the inputs cannot be checkpointed."""

    def __init__(self, folder: str | os.PathLike[str], items: Items) -> None:
        if not isinstance(items, Dataset) or not items.are_files:
            raise InvalidTypeError(
                "The argument work saves the sketches of files, and recognises each by its path, size and time. These "
                "items are not read from files. Save them, and give lshindex.read(path), or leave out work."
            )
        for pipe in items.pipes():
            raise InvalidValueError(
                Message(
                    "`work=` cannot tell whether {}, which is a pipe, will have the same records again. Save it to a "
                    "file first, or leave out `work=`.",
                    pipe,
                )
            )
        self._inputs, self._named = items, folder
        self._folder = Path(os.path.abspath(os.path.expanduser(folder)))
        if around := items.folder_that_lists(self._folder):
            raise InvalidValueError(
                f"The work folder {folder} is inside the input {around}, so its files would be read as input. "
                "Choose a folder outside it."
            )
        with _explaining(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)

    def checkpoints(self, sketcher: Sketcher) -> list[Saved]:
        found, numbers = [], collections.Counter[Location]()
        release = LAYOUT, importlib.import_module("lshindex").__version__  # layer rules forbid a plain import
        for part in self._inputs.parts():
            what = ascii((part.how_read(), numbers[part.path], type(sketcher).__name__, sketcher.settings))
            numbers[part.path] += 1
            version = ascii((what, part.extent, part.version, release))
            name = f"lshindex-{xxhash.xxh3_128_hexdigest(what.encode())}{_SUFFIX}"
            found.append(Saved(self._folder / name, xxhash.xxh3_128_digest(version.encode())))
        return found

    @contextlib.contextmanager
    def sketched(
        self, source: object, sketcher: Sketcher, workers: int, advance: Advance, then: Callable[[Rows], Any]
    ) -> Iterator[Iterator[Any]]:
        """Replace `pipeline.sketched`, using checkpoints. The inputs report progress, so `advance` is unused."""
        inputs = self._inputs
        assert source is inputs

        def batches() -> Generator[Any, None, None]:
            for part, saved in zip(inputs.parts(), self.checkpoints(sketcher), strict=True):
                with contextlib.closing(sketch_part(part, sketcher, workers, saved)) as entries:
                    for entry in entries:
                        if isinstance(entry, Reading):
                            inputs.adopt(entry)
                        else:
                            yield then(entry)
            inputs.verify()
            self.report()

        with contextlib.closing(batches()) as results:
            yield results

    def report(self) -> None:
        """Log how many parts were reused. Call this once `Dataset.adopt` has received every part."""
        parts, reused = self._inputs.parts(), sum(reading.reused for reading in self._inputs.adopted)
        files = len({part.path for part in parts})
        whole = counted(files, "file") if files == len(parts) else f"{len(parts):,} parts of {counted(files, 'file')}"
        _log.info(f"Reused {reused:,} of {whole} from {self._named}.")


def sketch_part(
    part: Part, sketcher: Sketcher, workers: int, saved: Saved | None
) -> Generator[Rows | Reading, None, None]:
    """Yield a part's batches, and then its `Reading`: from its checkpoint if that is valid, or else from the input."""
    if saved is not None and (file := _open_if_valid(saved)):
        with file:
            yield from read_entries(file)
        return
    inputs = open_part(part)
    # The version hash is of the file that the client saw. If this worker sees another version, save nothing.
    with _saving(saved if inputs.readers[0].storage.version() == part.version else None) as save:
        with sketched(inputs, sketcher, workers) as batches:
            for rows in batches:
                save(rows)
                yield rows
        part.require_same_keys(inputs.has_ids)
        inputs.verify()
        save(inputs.reading())
    yield inputs.reading()


def _open_if_valid(saved: Saved) -> IO[bytes] | None:
    """Open a checkpoint at its first entry, if it has the right version hash and checksum."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        file, first = stack.enter_context(saved.path.open("rb")), len(saved.version_hash)
        if file.read(first) != saved.version_hash:
            return None
        checksum, end = xxhash.xxh3_128(saved.version_hash), os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES
        for start in range(first, end, _CHECKED_AT_ONCE):
            checksum.update(file.read(min(_CHECKED_AT_ONCE, end - start)))
        if file.read() == checksum.digest():
            file.seek(first)
            stack.pop_all()
            return file
    return None


@contextlib.contextmanager
def _saving(saved: Saved | None) -> Iterator[Callable[[Rows | Reading], None]]:
    """Yield a function that saves each entry. The file gets its final name with the last entry, the `Reading`."""
    file = None if saved is None else _claim(saved.path.with_suffix(_PARTIAL_SUFFIX))
    if saved is None or file is None:
        yield lambda entry: None
        return
    writer, partial, done = SavedWriter(file, saved.version_hash), Path(file.name), False

    def save(entry: Rows | Reading) -> None:
        nonlocal done
        with _explaining(partial.parent):
            if isinstance(entry, Rows):
                return writer.add(entry)
            writer.finish(entry)
            done = True
            partial.replace(saved.path)

    try:
        yield save
    finally:
        with contextlib.suppress(OSError), file:
            if not done:
                partial.unlink()


def _claim(partial: Path) -> IO[bytes] | None:
    """Lock and empty a partial file, which a killed job may have left. Return None if a live job is writing it."""
    with _explaining(partial.parent), contextlib.ExitStack() as stack:
        partial.parent.mkdir(parents=True, exist_ok=True)  # a worker may have a disk of its own
        file = stack.enter_context(partial.open("ab"))
        with contextlib.suppress(FileNotFoundError):
            # Between our open and our lock, the previous holder may have renamed the file to its final name.
            if system.take_lock(file.fileno()) and os.path.samestat(os.fstat(file.fileno()), partial.stat()):
                file.truncate(0)
                stack.pop_all()
                return file
    return None


@contextlib.contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    """Turn an `OSError` in the work folder into a `StorageError` that says what to do."""
    try:
        yield
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise StorageError(
            f"Cannot save sketches in {folder}: {cause}. "
            + Message("Give `work=` a folder that can be written, and has room.")
        ) from error
