"""`pairs`: every similar pair within one batch or between two, or each record's nearest neighbours."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lshindex import arguments
from lshindex.errors import UsageError
from lshindex.files.results import Results
from lshindex.index import Index, internals, paths, scans
from lshindex.index.found_pairs import FoundPairs
from lshindex.index.sources import with_weights
from lshindex.ingest.sketcher import Sketcher
from lshindex.jobs.outputs import OutputPath, Outputs
from lshindex.jobs.sides import Listing, Side, require_fields
from lshindex.progress import Display, display_for
from lshindex.results import Key, Pair
from lshindex.search.filters.ranges import parse_where
from lshindex.search.plan import ask
from lshindex.settings import Settings, chosen_settings
from lshindex.source import Items
from lshindex.threads import worker_count

DEFAULT_THRESHOLD = 0.8


@dataclasses.dataclass(frozen=True, kw_only=True)
class PairsOptions:
    """The arguments of `lshindex.pairs`, which says what each means."""

    threshold: float | None
    k: int | None
    measure: str
    recall: float
    settings: dict[str, Any]
    """The settings that the caller gave, from `chosen_settings`. The others are an index's, or the defaults."""
    workers: int | None
    idf: bool
    same: tuple[str, ...]
    show: tuple[str, ...]
    output: OutputPath | None
    where: Mapping[str, Any] | None


def pairs(
    items: Items | Index | str | os.PathLike[str],
    other: Items | Index | str | os.PathLike[str] | None = None,
    *,
    keys: Iterable[Key] | None = None,
    threshold: float | None = None,
    k: int | None = None,
    measure: str = "jaccard",
    idf: bool = False,
    exact: bool | None = None,
    same: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    show: str | Sequence[str] | None = None,
    shingles: str | None = None,
    registers: int | None = None,
    seed: int | None = None,
    weighted: bool | None = None,
    recall: float = 0.99,
    workers: int | None = None,
    progress: bool = False,
) -> Results[Pair]:
    """Find each pair of items that scores `threshold` or more, or each item's `k` nearest neighbours.

    It searches one batch, or between two. No index is needed.

    Args:
        items: A batch, as for `dedup`. It may also be an `Index`, or the path of one.
        other: A second batch or index. Then each pair has its `a` from `items` and its `b` from `other`.
        keys: A different str or int for each of `items`. By default they are the positions, as those of `other`
            always are. `Records` and indexes bring their own.
        threshold: The lowest score, from 0 to 1. The default is 0.8 or, with `k`, 0.
        k: List each item's `k` nearest other items, or its `k` nearest in `other`. `a` is the item and `b` its
            neighbour. They come best first, with ties in the order of their keys. A score of 0 is never listed, so an
            item may have fewer.
        measure: "jaccard", "cosine", "containment" (the share of `a` that lies in `b`) or "coverage" (the reverse).
            With the last two, a pair within one batch may come in both directions.
        idf: Let rare elements count for more, as for `dedup`. They are counted over both batches, which may not have
            weights, and `exact` may not be False. An index with `idf` implies this, and both sides then get its
            weights, or of two indexes the first one's.
        exact: Verify each score on the elements. By default they are, unless an index holds sketches alone.
        same: A field, or a list of fields. Only records that are equal in them are paired, and the pairs come group by
            group. It needs `Records`, or an index that stores the fields.
        where: A filter on stored fields, as for `Index.query`. Both records of a pair must pass, so each input must be
            an index.
        output: A file for the pairs: .jsonl, .json, .csv, .tsv, .parquet or .xlsx. It is complete when the call
            returns, so the pairs are then all found at once, and held in memory.
        show: Fields to add to `output`. For "title", the columns are `a.title` and `b.title`. A record of an index
            shows its stored field, and one without has null.
        shingles: As for `Index`. This setting and the next three default to those of an index that is given.
        registers: As for `Index`.
        seed: As for `Index`.
        weighted: As for `Index`. `Records` that have weights imply it.
        recall: The least probability that a pair right at the threshold is examined.
        workers: The number of threads. By default, one for each core.
        progress: Show progress bars.

    Returns:
        The pairs, in the order of their keys. The inputs are read at once, and the pairs are found as you iterate.
        For a table of them all, call `to_arrow` or `to_pandas` on the iterator, and for a matrix `to_scipy`.

    Raises:
        TypeError: An item, a key or an argument has a type that cannot be used.
        ValueError: An argument is out of range, a key is repeated, a record cannot be read, or a setting differs
            from an index's.
        OSError: A file or an index cannot be read.

    Warns:
        AccuracyWarning: Without `exact`, pairs may be missing because they are too unlike for sketches to find.

    Examples:
        >>> import lshindex
        >>> list(lshindex.pairs([{1, 2, 3, 4}, {7, 8}, {1, 2, 3}], threshold=0.5))
        [Pair(a=0, b=2, score=0.75, error=0.0)]
        >>> list(lshindex.pairs(["red fox"], ["grey owl", "Red Fox"], shingles="char:3"))
        [Pair(a=0, b=1, score=1.0, error=0.0)]
        >>> [(a, b) for a, b, score, error in lshindex.pairs([{1, 2, 3}, {3, 4}, {1, 2}], k=1)]
        [(0, 2), (1, 0), (2, 0)]
    """
    options = PairsOptions(
        settings=chosen_settings(shingles=shingles, registers=registers, seed=seed, exact=exact, weighted=weighted),
        threshold=threshold,
        k=k,
        measure=measure,
        recall=recall,
        idf=arguments.flag("idf", idf),
        same=arguments.field_names("same", same),
        show=arguments.field_names("show", show),
        output=output,
        where=where,
        workers=workers,
    )
    if options.show and output is None:
        raise UsageError("show adds columns to a file of pairs, and a Pair has no place for them. Give output.")
    return list_pairs(items, keys, other, options, display_for(progress), hold=output is not None)[0].results()


def list_pairs(
    items: Items, keys: Iterable[Key] | None, other: Items | None, options: PairsOptions, display: Display, hold: bool
) -> tuple[FoundPairs, Listing]:
    """Run the `pairs` job. `hold` keeps the pairs in memory, for a caller that wants them after they are written."""
    arguments.output_paths(output=options.output)
    sides = [Side(items, "items", keys), *([] if other is None else [Side(other, "other")])]
    require_fields(sides, options.show)
    with Outputs([options.output], sides, display) as outputs:
        write = outputs.results(options.output, worker_count(options.workers))
        found = find_pairs(sides, options, display)
        if hold:
            found.hold()
        listing = Listing(found.batches, sides, options.show)
        write(listing.tables)
    return found, listing


def find_pairs(sides: Sequence[Side], options: PairsOptions, display: Display) -> FoundPairs:
    """Read the sides. They are joined when the pairs are asked for."""
    with contextlib.ExitStack() as stack:
        stores = {
            side: internals(stack.enter_context(paths.for_reading(side.items, side.name))).handle.environment
            for side in sides
            if side.is_index
        }
        if options.idf:
            arguments.require_fit_for_idf(stored=not all(store.settings.idf for store in stores.values()))
        # A batch must be sketched with the settings of the index that it is paired with.
        chosen = with_weights(options.settings, *(side.items for side in sides))
        for store in stores.values():
            arguments.require_same(store.settings.as_dict(), chosen, store.name, "this call")
        settings = scans.common_settings(list(stores.values())) if stores else Settings(**{"exact": True, **chosen})
        if options.idf:
            arguments.require_fit_for_idf(exact=settings.exact, weighted=settings.weighted)
        threshold = DEFAULT_THRESHOLD if options.threshold is None and options.k is None else options.threshold
        question = ask(settings, threshold, options.k, options.measure, options.recall)
        sources = [stores.get(side) or side.source(Sketcher(settings)) for side in sides]
        workers, where = worker_count(options.workers), parse_where(options.where)
        return scans.pairs(sources, settings, question, workers, display, where, options.same, options.idf)
