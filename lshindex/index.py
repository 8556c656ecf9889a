"""The public index."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

from lshindex import arguments
from lshindex.batches.keys import encode_keys
from lshindex.errors import InvalidTypeError, LshIndexError
from lshindex.files.records import Records
from lshindex.ingest.sketcher import Sketcher
from lshindex.ingest.texts import shingles_of
from lshindex.operations import listing, querying, writing
from lshindex.operations.sources import as_source
from lshindex.progress import display_for
from lshindex.results import Key, Match, Overlap, Pair
from lshindex.search.plan import ask, reach
from lshindex.search.queries import all_matches
from lshindex.settings import chosen_settings
from lshindex.source import Items
from lshindex.store import checking, maintenance
from lshindex.store.environment import Environment
from lshindex.store.handle import CallersTransaction, Handle, path_name
from lshindex.store.manifest import FORMAT
from lshindex.store.mapped import MappedFile
from lshindex.threads import worker_count


class Index:
    """Sets and texts under keys, on disk, searchable by similarity.

    `path` is a folder, which is created if need be; without it the index is temporary. The settings are stored
    at creation, and one that is given again must be the same:

    - `shingles`: how a text becomes a set, "word:5" by default, or "char:N".
    - `registers`: the size of a sketch, 256 by default. Errors fall with its root.
    - `seed`: chooses the hash functions, 0 by default.
    - `exact`: also store the elements' hashes, and verify every score.
    - `weighted`: items are mappings from element to weight.

    `workers` is the number of threads, by default one for each core. Every change is atomic and durable.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        shingles: str | None = None,
        registers: int | None = None,
        seed: int | None = None,
        exact: bool | None = None,
        weighted: bool | None = None,
        readonly: bool = False,
        workers: int | None = None,
    ) -> None:
        chosen = chosen_settings(shingles=shingles, registers=registers, seed=seed, exact=exact, weighted=weighted)
        self._asked_workers, self._workers = workers, worker_count(workers)
        self._handle = Handle(path, chosen, arguments.flag("readonly", readonly))
        self._sketcher = Sketcher(self._handle.settings)

    def add(self, key: Key, item: Any) -> None:
        """Store a text or a set. A key that is already there gets the new one."""
        writing.add(self._handle, self._sketcher, key, item, self._workers)

    def add_many(self, keys: Iterable[Key] | Records, items: Items = None, *, progress: bool = False) -> None:
        """Store an iterable of items, a sparse matrix's rows or a column: all of them, or none."""
        if isinstance(keys, Records) and items is None:
            source = as_source(keys, None, self._sketcher)
        elif keys is None or isinstance(keys, Records):
            raise InvalidTypeError(f"keys must hold a key for each item, such as range(len(items)), not {keys!r}.")
        elif items is None:
            raise InvalidTypeError("add_many takes keys and items, or Records from lshindex.read. Give the items too.")
        else:
            source = as_source(items, keys, self._sketcher)
        writing.add_source(self._handle, self._sketcher, source, self._workers, display_for(progress))

    def extend(self, key: Key, elements: Any) -> None:
        """Add elements, or a text's shingles, to a stored set, or start one.

        Unless the index is exact, the set's size is an estimate from then on.
        """
        writing.extend(self._handle, self._sketcher, key, elements, self._workers)

    def remove(self, key: Key) -> None:
        """Remove a key, or raise KeyError."""
        writing.remove(self._handle, key, self._workers)

    def remove_many(self, keys: Iterable[Key], *, progress: bool = False) -> int:
        """Remove those of the keys that are there, and return how many were."""
        return writing.remove_many(self._handle, keys, self._workers, display_for(progress))

    def merge(self, other: "Index | str | os.PathLike[str]", *, progress: bool = False) -> None:
        """Add every set of another index with the same settings. On a shared key, the other wins."""
        with _reading(other) as theirs:
            writing.merge(self._handle, theirs, self._workers, display_for(progress))

    def transaction(self) -> contextlib.AbstractContextManager[Self]:
        """Make several changes one: the caller reads them as it goes, and others see all of them or none.

        It belongs to the thread, and the async task, that opens it.
        """
        return CallersTransaction(self._handle, self._workers, self)

    def query(
        self,
        item: Any,
        *,
        threshold: float | None = None,
        k: int | None = None,
        measure: str = "jaccard",
        recall: float = 0.99,
    ) -> list[Match]:
        """The stored sets that score `threshold` or more, or the `k` best, or both; best first.

        With neither, `k` is 10. `measure` is "jaccard", "cosine", "containment" (the share of the item that
        lies in a stored set) or "coverage" (the reverse). A set at the threshold is examined with a probability
        of `recall` or more.
        """
        question = ask(self._handle.settings, threshold, k, measure, recall)
        return querying.query(self._handle.environment, self._sketcher, item, question)

    def query_many(
        self,
        items: Items,
        *,
        threshold: float | None = None,
        k: int | None = None,
        measure: str = "jaccard",
        recall: float = 0.99,
        progress: bool = False,
    ) -> list[list[Match]]:
        """`query` for each item of a batch, on all cores."""
        question = ask(self._handle.settings, threshold, k, measure, recall)
        source, display = as_source(items, None, self._sketcher, rows=querying.QUERIES_AT_ONCE), display_for(progress)
        chunks = querying.answers(self._handle.environment, self._sketcher, source, question, self._workers, display)
        return all_matches([found for _, found in chunks])

    def similar(
        self,
        key: Key,
        *,
        threshold: float | None = None,
        k: int | None = None,
        measure: str = "jaccard",
        recall: float = 0.99,
    ) -> list[Match]:
        """`query` for a stored set, which is left out of the answer."""
        question = ask(self._handle.settings, threshold, k, measure, recall)
        return querying.similar(self._handle.environment, key, question)

    def pairs(
        self,
        threshold: float,
        *,
        other: "Index | str | os.PathLike[str] | None" = None,
        measure: str = "jaccard",
        recall: float = 0.99,
        progress: bool = False,
    ) -> Iterator[Pair]:
        """Each pair of stored sets that scores `threshold` or more, once, as the index is now.

        With `other`, `a` is from this index and `b` from that one. For a one-way measure, `a` is the query.
        """
        question = ask(self._handle.settings, arguments.share("threshold", threshold), None, measure, recall)
        with contextlib.nullcontext() if other is None else _reading(other) as theirs:
            stores = [self._handle.environment] + ([] if theirs is None else [theirs])
            settings = listing.common_settings(stores)
            return listing.pairs(stores, settings, question, self._workers, display_for(progress))

    def compare(self, key_a: Key, key_b: Key) -> Overlap:
        """How two stored sets overlap."""
        return querying.compare(self._handle.environment, key_a, key_b)

    def shingle(self, text: str) -> set[str]:
        """The set that this index makes of a text."""
        if not isinstance(text, str):
            raise InvalidTypeError(f"Only a str has shingles, not a {type(text).__name__}.")
        return shingles_of(text, self._sketcher.shingler)

    def __len__(self) -> int:
        return self._handle.environment.read(lambda snapshot: snapshot.live_rows)

    def __contains__(self, key: object) -> bool:
        try:
            keys = encode_keys([key])
        except LshIndexError:
            return False
        return bool(self._handle.environment.read(lambda snapshot: snapshot.find(keys))[0] >= 0)

    def __iter__(self) -> Iterator[Key]:
        """The keys as they are now, in order, integers first."""
        return listing.keys(self._handle.environment)

    def info(self) -> dict[str, Any]:
        """The settings, counts and bytes, and the lowest Jaccard that the tables cover at the default recall."""
        store = self._handle.environment
        sets, rows, segments = store.read(lambda snapshot: (snapshot.live_rows, snapshot.rows, len(snapshot.parts)))
        return {
            "path": self._handle.folder,
            "format": FORMAT,
            **store.settings.as_dict(),
            "sets": sets,
            "removed": rows - sets,
            "segments": segments,
            "bytes": store.use(MappedFile.status).st_size,
            "lowest_covered_score": round(reach(1, 0.99), 3),
        }

    def check(self, *, progress: bool = False) -> None:
        """Verify every checksum and invariant, and raise DamagedIndexError on a fault."""
        with display_for(progress).step("Checking", len(self) if progress else None) as advance:
            checking.check(self._handle.environment, self._workers, advance)

    def compact(self, *, progress: bool = False) -> None:
        """Give unused space back to the file system. It is refused while another process has the index open."""
        with display_for(progress).step("Compacting", len(self)) as advance:
            maintenance.compact(self._handle.for_writing(), self._workers, advance)

    def backup(self, path: str | os.PathLike[str], *, progress: bool = False) -> None:
        """Write a consistent, compact copy to a new path, while others go on reading and writing."""
        with display_for(progress).step("Copying", len(self)) as advance:
            maintenance.backup(self._handle.environment, path_name(path), self._workers, advance)

    def close(self) -> None:
        """Release the index, and delete it if it is temporary."""
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy opens the same folder."""
        options = {"readonly": self._handle.readonly, "workers": self._asked_workers}
        return functools.partial(_reopen, type(self), self._handle.open_path(), **options), ()

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._handle.settings.as_dict().items())
        try:
            state = f"{len(self):,} set{'s' * (len(self) != 1)}"
        except LshIndexError:
            state = "closed"
        return f"<Index {self._handle.folder!r}: {state}, {settings}>"


class Internals(NamedTuple):
    """What the functions in `operations` need of an index."""

    handle: Handle
    sketcher: Sketcher
    workers: int


def internals(index: Index) -> Internals:
    """The one way in for the layers above, which do more with an index than its public methods offer."""
    return Internals(index._handle, index._sketcher, index._workers)


def _reopen(kind: type[Index], folder: str, **options: Any) -> Index:
    """Pickles name this function, so it must stay here."""
    with Index(folder, readonly=True):  # so that an index which has gone is an error, and not made anew
        return kind(folder, **options)


@contextlib.contextmanager
def _reading(other: Any) -> Iterator[Environment]:
    if not isinstance(other, Index | str | os.PathLike):
        raise InvalidTypeError(f"other must be an Index or the path of one, not a {type(other).__name__}.")
    with contextlib.nullcontext(other) if isinstance(other, Index) else Index(other, readonly=True) as index:
        yield index._handle.environment
