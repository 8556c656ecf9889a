"""The public `Index`, and the operations on an index that the jobs share.

Start with `Index`, below. Its methods check their arguments, and connect `ingest/`, `search/` and `store/`. The longer
operations are in these modules:

`sources.py`        turns a caller's batch, with its keys and fields, into a `Source`, and sketches it.
`writes.py`         adds a source, or another index. `mirror.py` implements `mirror`.
`queries.py`        answers one query, or a batch.
`scans.py`          reads a whole index: its keys, its rows and its pairs.
`found_pairs.py`    turns those pairs into tables, or a matrix.
`filters.py`        applies `where` to the stored fields.
`same_fields.py`    implements `same`, and `idf.py` implements `idf`.
`paths.py`          opens or creates an index for a job.
"""

import contextlib
import functools
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from lshindex import arguments, lazy
from lshindex.batches.keys import encode_keys
from lshindex.batches.rows import Rows
from lshindex.errors import InvalidTypeError, InvalidValueError, LshIndexError, MissingKeyError
from lshindex.index import queries
from lshindex.ingest.sketcher import Sketcher
from lshindex.ingest.texts import shingles_of
from lshindex.messages import Message
from lshindex.progress import display_for
from lshindex.results import Key, Match, Overlap, Pair
from lshindex.search.filters.ranges import parse_where
from lshindex.search.plan import ask, reach
from lshindex.settings import chosen_settings
from lshindex.source import Items
from lshindex.store.folder import path_name
from lshindex.threads import worker_count

# A query needs few of these, and a job without an index needs no store.
# The underscores keep the names from hiding this package's own modules.
if TYPE_CHECKING:
    from lshindex.files import records as _records
    from lshindex.files import results as _tables
    from lshindex.index import filters as _filters
    from lshindex.index import idf as _idf
    from lshindex.index import scans as _scans
    from lshindex.index import sources as _sources
    from lshindex.index import writes as _writes
    from lshindex.ingest import items as _items
    from lshindex.search import queries as _searches
    from lshindex.store import columns as _columns
    from lshindex.store import database as _database
    from lshindex.store import handle as _handles
    from lshindex.store import integrity as _integrity
    from lshindex.store import maintenance as _maintenance
    from lshindex.store.environment import Environment
else:
    _records = lazy.module("lshindex.files.records")
    _tables = lazy.module("lshindex.files.results")
    _filters = lazy.module("lshindex.index.filters")
    _idf = lazy.module("lshindex.index.idf")
    _scans = lazy.module("lshindex.index.scans")
    _sources = lazy.module("lshindex.index.sources")
    _writes = lazy.module("lshindex.index.writes")
    _items = lazy.module("lshindex.ingest.items")
    _integrity = lazy.module("lshindex.store.integrity")
    _maintenance = lazy.module("lshindex.store.maintenance")
    _handles = lazy.module("lshindex.store.handle")
    _columns = lazy.module("lshindex.store.columns")
    _database = lazy.module("lshindex.store.database")
    _searches = lazy.module("lshindex.search.queries")

_KEYS_AT_ONCE = 1 << 16
"""`remove_many` reads this many keys at a time, so that any number of them needs only a few megabytes."""


class Index:
    """Sets and texts under keys, on disk, searchable by similarity.

    A *key* is a str or an int. An *item* is a set, which is any iterable of str, bytes, int or tuples of those, or a
    text, which stands for the set of its shingles. Every change is atomic and durable, and any number of threads and
    processes may share an index. It supports `len`, `in` and iteration over its keys, and `with` closes it. A pickle
    of it opens the same folder again.

    The six settings, from `shingles` to `idf`, are stored when the index is created. Reopening it needs none of
    them, and any that is given again must match the stored one.

    Args:
        path: The index's folder, which is created if need be. Without it the index is temporary.
        shingles: How a text becomes a set: "word:N" for every N words in a row, or "char:N" for every N characters.
            Add "+symbols" to make each symbol a word, and "+plain" to ignore accents and invisible characters.
            "+loose" does what "+plain" does, and also unifies spellings in Arabic, Hebrew, Korean and Japanese, and
            the digits of all scripts. "name" gives the words and trigrams that `link` compares, for names and titles.
            The default is "word:5".
        registers: The size of a sketch, from 64 to 65,536, and 256 by default. Four times as many halve the error.
        seed: Chooses the hash functions. The default is 0.
        exact: Also store the elements' hashes, and verify every score. By default, scores are estimates.
        weighted: Items are mappings from element to weight.
        idf: Let rare elements count for more, by the formula of `dedup`. This implies `exact`. The weights are learnt
            from the first batch, and stay fixed until `reweigh`. Until any are learnt, every element weighs 1.
        readonly: Refuse changes, and never create the index.
        workers: The number of threads. By default, one for each core.

    Raises:
        ValueError: A setting is out of range, or differs from the stored one.
        FileNotFoundError: With `readonly`, there is no index at `path`.
        OSError: `path` is a file, or a folder of other files, or cannot be written.
        DamagedIndexError: The index fails a check.

    Examples:
        >>> import lshindex
        >>> with lshindex.Index("animals.lsh", shingles="char:3") as index:
        ...     index.add("fox", "The red fox")
        >>> with lshindex.Index("animals.lsh") as index:
        ...     [match.key for match in index.query("a red fox")]
        ['fox']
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
        idf: bool | None = None,
        readonly: bool = False,
        workers: int | None = None,
    ) -> None:
        chosen = chosen_settings(
            shingles=shingles, registers=registers, seed=seed, exact=exact, weighted=weighted, idf=idf
        )
        self._asked_workers, self._workers = workers, worker_count(workers)
        self._handle = _handles.Handle(path, chosen, arguments.flag("readonly", readonly))
        self._sketcher = Sketcher(self._handle.settings)

    def add(self, key: Key, item: Any, *, fields: Mapping[str, Any] | None = None) -> None:
        """Store a text or a set. If the key is already stored, this replaces its item and all its fields.

        Each call is a commit of its own. For many items, use `add_many` or `transaction`.

        Args:
            key: A str or an int. 7 and "7" are different keys.
            item: A text, a set, or on a weighted index a mapping from element to weight.
            fields: Values to keep with it, by name: texts, integers, floats, booleans, dates, times or None.

        Raises:
            TypeError: The key, the item, one of its elements or a field has a type that cannot be used.
            ValueError: The fields are over a limit, or the index has format 1, which `compact` upgrades.
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add("primes", {2, 3, 5, 7})
            >>> "primes" in index
            True
        """
        rows = Rows(encode_keys([key]), self._sketcher.sketch_one(item))
        if fields is not None:
            rows = rows._replace(fields=_sources.fields_of_item(key, fields))
        with self._handle.transaction(self._workers) as draft:
            draft.add_group([rows])

    def add_many(
        self,
        keys: "Iterable[Key] | _records.Records",
        items: Items = None,
        *,
        fields: Any = None,
        mirror: bool = False,
        progress: bool = False,
    ) -> None:
        """Store a batch, on all cores: all of it, or none. A key that is already stored gets the new item.

        Args:
            keys: A key for each item. Or `Records`, which bring both keys and items.
            items: An iterable of items, a column, or a sparse matrix with a set in each row. If a key comes twice, the
                later item wins.
            fields: What to keep with each item, as for `add`: a dict for each, or a table (pandas, Polars or Arrow)
                with a row for each. With `Records`, a list of the names of their fields.
            mirror: The batch is the whole collection. Stored keys that it lacks are removed, in the same commit, and
                records that have not changed are not written again. If the batch is empty, or any of it was skipped or
                unreadable, no key is removed, and a warning is logged.
            progress: Show a progress bar.

        Raises:
            TypeError: A key, an item or a field has a type that cannot be used.
            ValueError: There are more keys than items or fewer, or `Records` repeat a key or hold a bad record.
                Or the fields cannot be stored, as for `add`.
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b"], [{1, 2}, {2, 3}])
            >>> import pathlib
            >>> _ = pathlib.Path("more.jsonl").write_text('{"id": "c", "tags": [3, 4]}')
            >>> index.add_many(lshindex.read("more.jsonl", set="tags"))
            >>> list(index)
            ['a', 'b', 'c']
        """
        mirror, display = arguments.flag("mirror", mirror), display_for(progress)
        source = _sources.source_to_add(self._handle, self._sketcher, keys, items, fields)
        _writes.add_source(self._handle, self._sketcher, source, self._workers, display, mirror=mirror)

    def extend(self, key: Key, elements: Any) -> None:
        """Add elements to a stored set, or start one. Its fields stay as they are.

        Unless the index is exact, the set's size is an estimate from then on.

        Args:
            key: The set's key.
            elements: A set, or a text whose shingles are added. Of two weights for an element, the larger stays.

        Raises:
            TypeError: The key or an element has a type that cannot be used.
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.extend("basket", ["tea"])
            >>> index.extend("basket", ["jam"])
            >>> index.query({"tea", "jam"})
            [Match(key='basket', score=1.0, error=0.0)]
        """
        keys, store = encode_keys([key]), self._handle.for_writing()
        more = self._sketcher.sketch_stream(elements)
        with self._handle.transaction(self._workers) as draft:
            stored = store.read(lambda snapshot: [snapshot.set_at(p) for p in snapshot.find(keys).tolist() if p >= 0])
            fields = store.read(lambda snapshot: snapshot.fields_of(key) if snapshot.manifest.field_kinds else None)
            union = self._sketcher.union(stored[0], more) if stored else more
            draft.add([Rows(keys, union, _sources.fields_of_item(key, fields))])

    def update_fields(self, key: Key, fields: Mapping[str, Any]) -> None:
        """Change some of a record's stored fields. Its item and its other fields stay as they are.

        Args:
            key: The record's key.
            fields: The new values by name, as for `add`. A name may be new, and None stores a null.

        Raises:
            KeyError: The key is not stored.
            TypeError: `fields` is not a dict, or a value has a type that cannot be stored.
            ValueError: The fields are over a limit, or the index has format 1, which `compact` upgrades.
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index()
            >>> index.add(7, "The printer is on fire", fields={"state": "open", "floor": 2})
            >>> index.update_fields(7, {"state": "closed"})
            >>> index.fields(7)
            {'floor': 2, 'state': 'closed'}
        """
        _writes.update_fields(self._handle, key, fields, self._workers)

    def reweigh(self, *, progress: bool = False) -> None:
        """Learn the weights of an index with `idf` from the records that it now holds, in one commit.

        Every record is stored again, so this takes nearly as long as building the index. Queries go on meanwhile, with
        the old weights. `info` says how many records have changed since the weights were learnt.

        Args:
            progress: Show progress bars.

        Raises:
            ValueError: The index was not created with `idf=True`.
            OSError: The index is read-only, or there is no room for a second copy.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(idf=True)
            >>> index.add("a", {"ltd", "vexa"})
            >>> index.add("b", {"ltd", "pomm"})
            >>> round(index.compare("a", "b").jaccard, 2)
            0.33
            >>> index.reweigh()
            >>> round(index.compare("a", "b").jaccard, 2)
            0.06
        """
        store, display = self._handle.for_writing(), display_for(progress)
        if not store.settings.idf:
            raise InvalidValueError(
                Message("{} has no weights to learn. Add its records to a new index with `idf=True`.", store.name)
            )
        with self._handle.transaction(self._workers) as draft:
            _idf.reweigh(store, draft, self._workers, display)

    def remove(self, key: Key) -> None:
        """Remove a set.

        Args:
            key: Its key.

        Raises:
            KeyError: The key is not stored.
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.remove("b")
            >>> list(index)
            ['a', 'c']
        """
        keys = encode_keys([key])
        with self._handle.transaction(self._workers) as draft:
            if not draft.remove(keys):
                raise MissingKeyError(key)

    def remove_many(self, keys: Iterable[Key], *, progress: bool = False) -> int:
        """Remove some sets in one commit.

        Args:
            keys: Their keys. Keys that are not stored are skipped.
            progress: Show a progress bar.

        Returns:
            How many were removed.

        Raises:
            TypeError: A key is neither a str nor an int.
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.remove_many(["a", "b", "z"])
            2
        """
        display, remaining, removed = display_for(progress), _items.iterate_keys(keys), 0
        with self._handle.transaction(self._workers) as draft, display.step("Removing") as advance:
            for part in draft.pull(iter(lambda: list(itertools.islice(remaining, _KEYS_AT_ONCE)), [])):
                removed += draft.remove(encode_keys(part))
                advance(len(part))
        return removed

    def remove_where(self, where: Mapping[str, Any], *, progress: bool = False) -> int:
        """Remove every set whose stored fields pass a filter, in one commit.

        Args:
            where: As for `query`. It must have a condition.
            progress: Show a progress bar.

        Returns:
            How many were removed.

        Raises:
            TypeError: `where` compares a field with a value of another type.
            ValueError: `where` is empty, or names a field that is not stored.
            OSError: The index is read-only, or the disk is full.

        Warns:
            AccuracyWarning: Some stored values cannot be compared with the filter, so their records stay.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b"], [{1, 2}, {2, 3}], fields=[{"year": 2019}, {"year": 2024}])
            >>> index.remove_where({"year": {"<": 2020}})
            1
            >>> list(index)
            ['b']
        """
        if (parsed := parse_where(where)) is None:
            raise InvalidValueError(
                'An empty filter would remove every record. Give a condition, such as {"year": {"<": 2020}}. '
                "To empty the index, remove its keys."
            )
        display, store, removed = display_for(progress), self._handle.for_writing(), 0
        with self._handle.transaction(self._workers) as draft, display.step("Removing") as advance:
            store.read(lambda snapshot: _filters.checked(store, snapshot, parsed))
            while count := draft.remove_found(functools.partial(_filters.first_places, parsed)):
                removed += count
                advance(count)
        return removed

    def merge(self, other: "Index | str | os.PathLike[str]", *, progress: bool = False) -> None:
        """Add every set of another index, with its fields. Where both have a key, the other's set wins.

        With `idf`, this index keeps its weights and gives them to the other's sets. If it is empty, it learns them
        from those sets.

        Args:
            other: An `Index`, or the path of one. It is only read.
            progress: Show a progress bar.

        Raises:
            ValueError: The two have different settings.
            OSError: There is no index at that path, or this one cannot be written.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> with lshindex.Index(exact=True) as other:
            ...     other.add("d", {8, 9})
            ...     index.merge(other)
            >>> list(index)
            ['a', 'b', 'c', 'd']
        """
        with _reading(other) as theirs:
            _writes.merge(self._handle, theirs, self._workers, display_for(progress))

    def transaction(self) -> contextlib.AbstractContextManager[Self]:
        """Make several changes atomically. The caller sees them at once, and others see all of them or none.

        It belongs to the thread, and the async task, that opens it. Other writers wait for it, and readers do not.

        Returns:
            A context manager, which commits when the with statement ends, and undoes the changes if it raises.

        Raises:
            OSError: The index is read-only, or the disk is full.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> with index.transaction():
            ...     index.remove("a")
            ...     index.add("renamed", {1, 2, 3, 4})
            >>> list(index)
            ['b', 'c', 'renamed']
        """
        return _handles.CallersTransaction(self._handle, self._workers, self)

    def snapshot(self) -> contextlib.AbstractContextManager[Self]:
        """Make several reads see one state, whatever is written meanwhile. No writer waits for it.

        It covers the calls on this object from the thread or the async task that opens it, and from the tasks that
        one starts. Those calls cannot write. While it is open, the file cannot reuse space, and so grows with each
        write.

        Returns:
            A context manager, which ends the snapshot when the with statement ends.

        Raises:
            ValueError: The index is closed.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add("a", {1, 2, 3}, fields={"title": "Small numbers"})
            >>> with index.snapshot():
            ...     [index.fields(match.key) for match in index.query({1, 2})]
            [{'title': 'Small numbers'}]
        """
        return _handles.CallersSnapshot(self._handle, self)

    def query(
        self,
        item: Any,
        *,
        threshold: float | None = None,
        k: int | None = None,
        measure: str = "jaccard",
        recall: float = 0.99,
        where: Mapping[str, Any] | None = None,
    ) -> list[Match]:
        """Find the stored sets that score `threshold` or more with an item, or the `k` best, or both.

        Args:
            item: A text or a set.
            threshold: The lowest score, from 0 to 1.
            k: The most matches. With neither this nor `threshold`, it is 10.
            measure: "jaccard", "cosine", "containment" (the share of the item that lies in a stored set) or "coverage"
                (the reverse).
            recall: The least probability that a set right at the threshold is examined. With 1, every set is. An exact
                index misses nothing in any case with a `k`, a low threshold, containment or coverage.
            where: A condition on each of some stored fields, which a match must meet. It is a value, a list for any of
                its values, bounds such as `{">=": 2020, "<": 2024}`, or `{"!=": value}`, which a null never passes. It
                applies before the `k` best are taken. A number, a boolean, a date or a time is also compared with
                stored texts that can be parsed as one.

        Returns:
            The matches, best first.

        Raises:
            TypeError: The item or one of its elements has a type that cannot be used, or `where` compares a field with
                a value of another type.
            ValueError: An argument is out of range, `where` names a field that is not stored, or a weighted index is
                asked for the cosine.

        Warns:
            AccuracyWarning: Matches may be missing, because they are too unlike the item for sketches alone to find,
                or because their stored values cannot be compared with `where`.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.query({1, 2, 3}, threshold=0.5)
            [Match(key='b', score=1.0, error=0.0), Match(key='a', score=0.75, error=0.0)]
            >>> [match.key for match in index.query({4}, threshold=1, measure="containment")]
            ['a', 'c']
            >>> index.add("d", {1, 9}, fields={"year": 2024})
            >>> index.query({1, 2, 3}, k=1, where={"year": {">=": 2020}})
            [Match(key='d', score=0.25, error=0.0)]
        """
        question = ask(self._handle.settings, threshold, k, measure, recall)
        return queries.query(self._handle.environment, self._sketcher, item, question, parse_where(where))

    def query_many(
        self,
        items: Items,
        *,
        threshold: float | None = None,
        k: int | None = None,
        measure: str = "jaccard",
        recall: float = 0.99,
        where: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> list[list[Match]]:
        """Run `query` for each item of a batch, on all cores.

        Args:
            items: `Records`, an iterable of items, a column, or a sparse matrix with a set in each row.
            threshold: As for `query`.
            k: As for `query`.
            measure: As for `query`.
            recall: As for `query`.
            where: As for `query`.
            progress: Show a progress bar.

        Returns:
            A list of matches for each item, in the order of the batch, which is that of `Records.keys`.

        Raises:
            TypeError: An item has a type that cannot be used. The message says which.
            ValueError: An argument is out of range, or a record cannot be read.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.query_many([{4, 5}, {9}], k=1)
            [[Match(key='c', score=1.0, error=0.0)], []]
        """
        question = ask(self._handle.settings, threshold, k, measure, recall)
        items = _sources.with_remembered_fields(self._handle.environment, items)
        source, display = queries.as_queries(items, self._sketcher), display_for(progress)
        chunks = queries.answers(
            self._handle.environment, self._sketcher, source, question, self._workers, display, parse_where(where)
        )
        return _searches.all_matches([found for _, found in chunks])

    def similar(
        self,
        key: Key,
        *,
        threshold: float | None = None,
        k: int | None = None,
        measure: str = "jaccard",
        recall: float = 0.99,
        where: Mapping[str, Any] | None = None,
    ) -> list[Match]:
        """Run `query` for a stored set, which is left out of the answer.

        Args:
            key: The set's key.
            threshold: As for `query`.
            k: As for `query`.
            measure: As for `query`.
            recall: As for `query`.
            where: As for `query`.

        Returns:
            The matches, best first.

        Raises:
            KeyError: The key is not stored.
            ValueError: An argument is out of range.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.similar("a", k=1)
            [Match(key='b', score=0.75, error=0.0)]
        """
        question = ask(self._handle.settings, threshold, k, measure, recall)
        return queries.similar(self._handle.environment, key, question, parse_where(where))

    def pairs(
        self,
        threshold: float | None = None,
        *,
        k: int | None = None,
        other: "Index | str | os.PathLike[str] | None" = None,
        measure: str = "jaccard",
        recall: float = 0.99,
        where: Mapping[str, Any] | None = None,
        same: str | Sequence[str] | None = None,
        progress: bool = False,
    ) -> "_tables.Results[Pair]":
        """Find each pair of stored sets that scores `threshold` or more, or each set's `k` nearest neighbours.

        Args:
            threshold: The lowest score, from 0 to 1. It is required, except with `k`, where the default is 0.
            k: List each record's `k` nearest other records, best first. `a` is the record and `b` its neighbour.
            other: An `Index`, or the path of one. Then each pair has its `a` from this index and its `b` from that.
            measure: As for `query`, with `a` as the item. So by containment or coverage, two sets of one index may be a
                pair in both directions.
            recall: As for `query`.
            where: As for `query`. Both records of a pair must pass.
            same: A stored field, or a list of them. Only records that are equal in those fields are paired, and the
                pairs come group by group.
            progress: Show a progress bar.

        Returns:
            The pairs, which are found as you iterate. Changes to the index after this call do not affect them.
                For a table of them all, call `to_arrow` or `to_pandas` on the iterator, and for a matrix `to_scipy`.

        Raises:
            TypeError: Neither `threshold` nor `k` is given.
            ValueError: An argument is out of range, or the two indexes have different settings.
            OSError: There is no index at `other`.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> list(index.pairs(0.5))
            [Pair(a='a', b='b', score=0.75, error=0.0)]
        """
        if threshold is None and k is None:
            raise InvalidTypeError("pairs needs a threshold, such as 0.8, or k, for each record's nearest neighbours.")
        question = ask(self._handle.settings, threshold, k, measure, recall)
        with contextlib.nullcontext() if other is None else _reading(other) as theirs:
            stores = [self._handle.environment] + ([] if theirs is None else [theirs])
            settings = _scans.common_settings(stores)
            display, equal = display_for(progress), arguments.field_names("same", same)
            return _scans.pairs(stores, settings, question, self._workers, display, parse_where(where), equal).results()

    def count(self, where: Mapping[str, Any] | None = None) -> int:
        """Count the records that pass a filter, which are those that `remove_where` would remove.

        Args:
            where: As for `query`. Without it, every record counts.

        Returns:
            The number of records.

        Raises:
            TypeError: `where` compares a field with a value of another type.
            ValueError: `where` names a field that is not stored.

        Warns:
            AccuracyWarning: Some stored values cannot be compared with the filter, so their records do not pass.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index()
            >>> index.add_many(["a", "b"], [{1}, {2}], fields=[{"price": "89,90"}, {"price": 120}])
            >>> index.count({"price": {"<": 100}})
            1
        """
        return _scans.count(self._handle.environment, parse_where(where))

    def keys(self, where: Mapping[str, Any] | None = None) -> Iterator[Key]:
        """List the keys of the records that pass a filter, which are those that `remove_where` would remove.

        Args:
            where: As for `query`. Without it, every key is listed.

        Returns:
            The keys in order, integers first. Changes to the index after this call do not affect them.

        Raises:
            TypeError: `where` compares a field with a value of another type.
            ValueError: `where` names a field that is not stored.

        Warns:
            AccuracyWarning: Some stored values cannot be compared with the filter, so their records do not pass.

        Examples:
            >>> import datetime, lshindex
            >>> index = lshindex.Index()
            >>> index.add_many(["a", "b"], [{1}, {2}], fields=[{"day": "25/02/2024"}, {"day": "30/07/2019"}])
            >>> list(index.keys({"day": {"<": datetime.date(2020, 1, 1)}}))
            ['b']
        """
        return _scans.keys(self._handle.environment, parse_where(where))

    def fields(self, key: Key) -> dict[str, Any]:
        """Fetch the fields that were stored with a set.

        Args:
            key: The set's key.

        Returns:
            A new dict, in the order of its names, which is empty if there are none. A datetime with a zone comes back
                as the same instant in UTC, and NaN as None.

        Raises:
            KeyError: The key is not stored.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add("primes", {2, 3, 5, 7}, fields={"title": "Small primes", "year": 2024})
            >>> index.fields("primes")
            {'title': 'Small primes', 'year': 2024}
        """
        if (record := self._handle.environment.read(lambda snapshot: snapshot.fields_of(key))) is None:
            raise MissingKeyError(key)
        return record

    def compare(self, key_a: Key, key_b: Key) -> Overlap:
        """Measure how two stored sets overlap.

        Args:
            key_a: The key of the left set.
            key_b: The key of the right set.

        Returns:
            Their scores by every measure, and the sizes of their parts.

        Raises:
            KeyError: A key is not stored.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> overlap = index.compare("a", "c")
            >>> overlap.jaccard, overlap.intersection, overlap.only_left
            (0.2, 1.0, 3.0)
        """
        return queries.compare(self._handle.environment, key_a, key_b)

    def shingle(self, text: str) -> set[str]:
        """Return the set that this index makes of a text.

        Args:
            text: Any text. Nothing is stored.

        Returns:
            Its shingles.

        Raises:
            TypeError: `text` is not a str.

        Examples:
            >>> import lshindex
            >>> sorted(lshindex.Index(shingles="word:2").shingle("The red fox!"))
            ['red fox', 'the red']
        """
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
        """Iterate over the keys as they are now, in order, integers first."""
        return _scans.keys(self._handle.environment)

    def info(self) -> dict[str, Any]:
        """Describe the index.

        Returns:
            Its `path`, its storage `format` and its settings; the number of `sets`; how many `removed` ones still
                take space; the number of `segments`; its size in `bytes`; and `lowest_covered_score`, the lowest
                Jaccard that the hash tables find at the default recall. If the format is 1, `compact` upgrades it.
                `fields` has each name that a field has ever been stored under, with the kinds of its values.
                Only an index with `idf` has three more: `idf` itself; `weights_learnt_from`, the number of records that
                the weights came from, or 0 if every element still weighs 1; and `changed_since_weights`, the number of
                records that were added, replaced or removed since.

        Raises:
            ValueError: The index is closed.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.info()["sets"], index.info()["shingles"]
            (3, 'word:5')
        """
        store = self._handle.environment
        manifest, sets, rows, segments, learnt_from = store.read(
            lambda state: (state.manifest, state.live_rows, state.rows, len(state.parts), state.weights.records)
        )
        weights = {"weights_learnt_from": learnt_from, "changed_since_weights": manifest.learnt.changes}
        return {
            "path": self._handle.folder,
            "format": manifest.format,
            **store.settings.as_stored(),
            "sets": sets,
            "removed": rows - sets,
            "segments": segments,
            "bytes": store.use(_database.MappedFile.status).st_size,
            "lowest_covered_score": round(reach(1, 0.99), 3),
            **(weights if store.settings.idf else {}),
            "fields": _columns.described(manifest.field_kinds),
        }

    def check(self, *, progress: bool = False) -> None:
        """Read the whole index, and verify every checksum and invariant.

        Args:
            progress: Show a progress bar.

        Raises:
            DamagedIndexError: Something is wrong. The message says what.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.check()
        """
        with display_for(progress).step("Checking", len(self) if progress else None) as advance:
            _integrity.check(self._handle.latest, self._workers, advance)

    def compact(self, *, progress: bool = False) -> None:
        """Give the space of removed and replaced sets back to the file system, and upgrade an older format.

        An index of format 1 (see `info`) becomes one of format 2, all at once or not at all. That is faster to search,
        but a release that knows only format 1 cannot open it. Nothing else changes an index's format.

        Args:
            progress: Show a progress bar.

        Raises:
            OSError: Another process has the index open, it is read-only, or there is no room for a second copy.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.remove("a")
            >>> index.compact()
            >>> index.info()["removed"]
            0
        """
        with display_for(progress).step("Compacting", len(self)) as advance:
            _maintenance.compact(self._handle.for_writing(), self._workers, advance)

    def backup(self, path: str | os.PathLike[str], *, progress: bool = False) -> None:
        """Write a consistent, compact copy in the same format, while others go on reading and writing.

        Args:
            path: The folder to create.
            progress: Show a progress bar.

        Raises:
            OSError: `path` is taken, or cannot be written.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.add_many(["a", "b", "c"], [{1, 2, 3, 4}, {1, 2, 3}, {4, 5}])
            >>> index.backup("copy.lsh")
            >>> with lshindex.Index("copy.lsh") as copy:
            ...     list(copy)
            ['a', 'b', 'c']
        """
        with display_for(progress).step("Copying", len(self)) as advance:
            _maintenance.backup(self._handle.environment, path_name(path), self._workers, advance)

    def close(self) -> None:
        """Release the index, and delete it if it is temporary. Any later use raises a ValueError.

        Examples:
            >>> import lshindex
            >>> index = lshindex.Index(exact=True)
            >>> index.close()
            >>> len(index)  # doctest: +IGNORE_EXCEPTION_DETAIL
            Traceback (most recent call last):
            InvalidValueError: The index is closed.
        """
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the path, so that a copy opens the same folder."""
        options = {"readonly": self._handle.readonly, "workers": self._asked_workers}
        return functools.partial(_reopen, type(self), self._handle.open_path(), **options), ()

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._handle.settings.as_stored().items())
        try:
            state = f"{len(self):,} set{'s' * (len(self) != 1)}"
        except LshIndexError:
            state = "closed"
        return f"<Index {self._handle.folder!r}: {state}, {settings}>"


class Internals(NamedTuple):
    """The private parts of an index that the jobs need."""

    handle: "_handles.Handle"
    sketcher: Sketcher
    workers: int


def internals(index: Index) -> Internals:
    """Return an index's private parts. The jobs use this, and never its private attributes."""
    return Internals(index._handle, index._sketcher, index._workers)


def _reopen(kind: type[Index], folder: str, **options: Any) -> Index:
    """Open an index for unpickling. Pickles name this function, so it must stay here."""
    with Index(folder, readonly=True):  # so that a deleted index is an error, and is not created again
        return kind(folder, **options)


@contextlib.contextmanager
def _reading(other: Any) -> "Iterator[Environment]":
    """Yield the environment of an `Index`, or of the index at a path."""
    if not isinstance(other, Index | str | os.PathLike):
        raise InvalidTypeError(f"other must be an Index or the path of one, not a {type(other).__name__}.")
    with contextlib.nullcontext(other) if isinstance(other, Index) else Index(other, readonly=True) as index:
        yield index._handle.environment
