"""`link` with an index as its second (right) side. Each left record is a query, so matching does not load the index.

The scores come from the index's own search, with the index's weights. Until the matches are final, a stored record is
identified by its place, a row number that is valid for only one state of the index (see `store/snapshot.py`). So all
reads must be inside `Index.snapshot`.
"""

import functools
import logging
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lshindex.batches.keys import Keys, decode_keys
from lshindex.batches.rows import Rows, take_sets
from lshindex.batches.values import take_fields
from lshindex.errors import InvalidValueError, UsageError
from lshindex.files.formats.result_values import as_text
from lshindex.index import Index, internals, same_fields, sources
from lshindex.jobs.link.elements import refuse_weights
from lshindex.jobs.link.links import LinkOptions, Links, runners_up_among
from lshindex.jobs.link.partners import Matches, join_matches
from lshindex.jobs.link.proposals import propose_in_turn, task_cuts
from lshindex.jobs.sides import Side
from lshindex.messages import Message, Option
from lshindex.progress import Advance, Display, unreported
from lshindex.results import Key
from lshindex.search.candidates import RESULT
from lshindex.search.join.state import NO_GROUP
from lshindex.search.plan import ask
from lshindex.store.snapshot import Snapshot
from lshindex.threads import in_order

_REBUILD = Message(
    "Add its records to a new index with `idf=True` and {}, or give the file that they came from.",
    Option("shingles", "name"),
)

_log = logging.getLogger("lshindex")


def require_linkable(index: Index, options: LinkOptions) -> None:
    """Refuse an index that cannot give the scores of `link`, or options that it cannot honour."""
    handle = internals(index).handle
    settings, name = handle.settings, handle.environment.name
    if settings.shingles != "name":
        raise InvalidValueError(f"{name} has the shingles {settings.shingles}, not those of link. " + _REBUILD)
    if not settings.exact:
        raise InvalidValueError(f"{name} holds sketches alone, and link needs exact scores. " + _REBUILD)
    if settings.weighted:
        raise InvalidValueError(f"{name} has weights that came with its records, which link cannot use. " + _REBUILD)
    if options.boost:
        raise UsageError(
            Message(
                "`boost=` weighs text fields, and {} does not know which field an element came from. Leave it out, "
                "or give the file that the index was built from.",
                name,
            )
        )
    same_fields.require_stored(handle.environment, options.other_same or options.same)
    if not settings.idf:
        _log.info(
            Message(
                "In {}, a common word counts as much as a rare one. An index with `idf=True` is more accurate.", name
            )
        )


class StoredSide(Side):
    """An index as the second side. Its texts can be shown only if it stores the fields that they were read from."""

    def __init__(self, given: Any, index: Index) -> None:
        """`given` is the caller's `Index` or path, which outlives the open `index`."""
        super().__init__(index, "right")
        self._given, self._field_names = given, super().field_names()
        store = internals(index).handle.environment
        self.label, self.compared = store.name, list(sources.remembered_fields(store).get("text", ()))
        self.has_idf = store.settings.idf
        self.has_texts = bool(self.compared) and set(self.compared) <= set(self._field_names)
        self._kept: dict[tuple[str, ...], dict[Key, Sequence[Any]]] = {}

    def field_names(self) -> list[str]:
        return self._field_names

    def fields(self, keys: Collection[Key], names: Sequence[str]) -> dict[Key, Sequence[Any]]:
        if (kept := self._kept.get(tuple(names))) is not None:
            return {key: kept[key] for key in keys}
        return super().fields(keys, names)

    def detach(self, keys: Keys, names: Sequence[str]) -> None:
        """Cache these fields of the matched records, since the results are listed after the snapshot has ended."""
        if names:
            self._kept[tuple(names)] = self.fields(decode_keys(keys), names)
        self.items = self._given

    def contents(self, keys: Collection[Key], *, weighted: bool = False, near: bool = False) -> dict[Key, Any]:
        found = self.fields(keys, self.compared) if self.has_texts else {}
        return {key: "\n".join(as_text(each) for each in values if each is not None) for key, values in found.items()}


class _Searcher:
    """Finds the best stored records for some rows of the left side."""

    def __init__(self, index: Index, left: Rows, options: LinkOptions) -> None:
        self._store, self._left = internals(index).handle.environment, left
        self._draft = self._store.own_draft()
        self._names = options.other_same or options.same
        self._fields = {
            theirs: left.fields[ours]
            for ours, theirs in zip(options.same, self._names, strict=True)
            if ours in left.fields
        }

    def find(self, rows: np.ndarray, k: int, threshold: float) -> Matches:
        """Return each left row's k best matches, best first. `Matches.rows` holds the stored records' places."""
        question, sets = ask(self._store.settings, threshold, k, "cosine", 1.0), take_sets(self._left.sets, rows)
        filters = None
        if self._names:  # give each query a different group id, so that filter i belongs to query i
            filters, _ = same_fields.filters_for(take_fields(self._fields, rows), self._names, np.arange(len(rows)))

        def search(snapshot: Snapshot) -> Matches:
            found = snapshot.search(question, sets, -1, filters)
            records = np.frombuffer(found.records, RESULT)
            keys = Keys(np.append(0, records["key_end"]), np.frombuffer(found.keys, np.uint8))
            return Matches(rows.repeat(np.diff(found.ends, prepend=0)), snapshot.find(keys), records["score"].copy())

        return self._store.read(search, self._draft)

    def find_top(self, rows: np.ndarray, k: int, threshold: float, workers: int, advance: Advance) -> Matches:
        """Return the same as `find`, using several threads."""

        def work(cut: slice) -> tuple[int, Matches]:
            return len(rows[cut]), self.find(rows[cut], k, threshold)

        parts = []
        with in_order(work, task_cuts(len(rows), k), workers) as results:
            for done, matches in results:
                parts.append(matches)
                advance(done)
        return join_matches(parts)


def find_stored_links(side: Side, index: Index, options: LinkOptions, workers: int, display: Display) -> Links:
    """Read the left side, and match it with an index.

    The result's `right_keys` has only the stored records that are matches or among a row's two best candidates, unless
    unmatched records are to be listed too. `right_rows` are positions in `right_keys`, and not places in the index.
    """
    handle, sketcher, _ = internals(index)
    store, source = handle.environment, side.source(sketcher)
    refuse_weights(source)
    source.request_fields(options.same, same_fields.OPTION)
    left, _ = sources.gather(source, sketcher, workers, display, advise=False)
    group_ids = same_fields.group_ids_in(left.fields, options.same, left.length)
    same_fields.note_unknown(group_ids, options.same)
    same_fields.note_lookalikes([same_fields.tally_texts(left.fields, options.same)])

    searcher, rows = _Searcher(index, left, options), np.flatnonzero((left.sets.sizes > 0) & (group_ids != NO_GROUP))
    places, count = store.read(lambda snapshot: (snapshot.searchable.places, snapshot.live_rows))
    if options.k is None:
        search = functools.partial(searcher.find, threshold=options.threshold)
        matches = propose_in_turn(search, rows, left.sets.fingerprints + group_ids, places, workers, display)
    else:
        with display.step("Matching", len(rows)) as advance:
            matches = searcher.find_top(rows, options.k, options.threshold, workers, advance)
    if options.same and not len(matches.rows):  # this reads the whole index, so it is done only to explain a failure
        names = options.other_same or options.same
        theirs = store.read(lambda snapshot: same_fields.stored_group_ids(snapshot, snapshot.live_places(), names))
        same_fields.note_disjoint(group_ids, theirs, list(zip(options.same, names, strict=True)))

    two_best = searcher.find_top(rows if options.runners_up else rows[:0], 2, 0.0, workers, unreported)
    needed = (
        store.read(Snapshot.live_places) if options.lists_unmatched_right else np.union1d(matches.rows, two_best.rows)
    )
    matches, two_best = (each._replace(rows=np.searchsorted(needed, each.rows)) for each in (matches, two_best))
    return Links(
        left_rows=matches.queries,
        right_rows=matches.rows,
        scores=matches.scores,
        shared=matches.scores * left.sets.sizes[matches.queries],  # an estimate: it assumes equal sizes
        left_keys=left.keys,
        right_keys=store.read(lambda snapshot: snapshot.keys_at(needed)),
        right_count=count,
        runners_up=runners_up_among(two_best, matches, left.length) if options.runners_up else None,
    )
