"""The entry point of `link`, and its steps in order."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence

import numpy as np

from lshindex import arguments
from lshindex.batches.keys import Keys, decode_keys, take_keys
from lshindex.errors import InvalidTypeError, UsageError, brief
from lshindex.files.results import NULL, Column, Results, Table, Values, as_results, distinct_rows
from lshindex.index import internals, paths
from lshindex.index.found_pairs import pair_table
from lshindex.index.sources import with_remembered_fields
from lshindex.jobs.link.boost import checked_boost
from lshindex.jobs.link.elements import Splitter
from lshindex.jobs.link.links import LinkOptions, Links, find_links
from lshindex.jobs.link.stored import StoredSide, find_stored_links, require_linkable
from lshindex.jobs.outputs import OutputPath, Outputs
from lshindex.jobs.placeholders import placeholders_in, share_only_placeholders, warn_of_placeholders
from lshindex.jobs.sides import Listing, Side, require_fields
from lshindex.messages import Message
from lshindex.progress import Display, display_for
from lshindex.results import Pair
from lshindex.search.join.pairs import PairRows
from lshindex.source import Items
from lshindex.threads import worker_count

_CHECKED_MATCHES = 200
"""How many matches are checked for placeholders."""
_SURVEYED_RECORDS = 20_000
"""They are chosen among the matches of this many first records, which take at most about 0.1 s to read again."""


def link(
    left: Items,
    right: Items,
    *,
    k: int | None = None,
    threshold: float = 0.3,
    same: str | Sequence[str] | Mapping[str, str] | None = None,
    boost: Mapping[str, float] | None = None,
    show: str | Sequence[str] | None = None,
    output: OutputPath | None = None,
    how: str = "left",
    report: OutputPath | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Results[Pair]:
    """Match the records of one table with those of another, such as two lists of products or of companies.

    A score is the cosine of two texts' words and trigrams, each weighted by how rare it is in the two tables. Scores
    are exact, and no match is missed. Records that share nothing never match, and a tie goes to the earlier record.

    Args:
        left: The records to find matches for: `Records`, or any other batch that `dedup` takes, whose keys are then
            the positions.
        right: The records to find them among, likewise. Or an exact `Index` with `shingles="name"`, or its path, which
            should have `idf=True`. Its own weights and stored fields are then used, and a tie between its records goes
            to the lower key.
        k: Give each left record its `k` best matches, which other left records may have too. By default, each record
            of either side is used once at most, and the best pairs are made first.
        threshold: The lowest score, from 0 to 1.
        same: A field, or a list of fields. Only records that are equal in them can match. It needs `Records`. If
            the sides name a field differently, give a dict such as `{"zip": "postal_code"}`.
        boost: Factors for the weights of some text fields, such as `{"name": 3}`. It names fields of `left`, and each
            factor also applies to the field at the same position in the `text` of `right`. An element that is in two
            fields of a record takes the larger factor. It cannot be used with an index.
        show: The fields for `output` to hold in place of all, and for `report` to show.
        output: A file with each left record beside its match: .jsonl, .json, .csv, .tsv, .parquet or .xlsx. Its
            columns are `a`, `b` and `score`, and then the records' fields, such as `a.name` and `b.title`.
        how: Which unmatched records `output` holds too, with nulls for the other side: those of the "left", those of
            the "right", both ("full"), or none ("inner").
        report: An .html file that shows the scores, and the pairs that are most in doubt.
        workers: The number of threads. By default, one for each core.
        progress: Show progress bars.

    Returns:
        A pair for each match, with `a` from `left` and `b` from `right`, in the order of `left` and then best first.
        The work is done, and the files are complete, when the call returns. For a table of the pairs, call
        `to_arrow` or `to_pandas` on the iterator.

    Raises:
        TypeError: An item, a key or an argument has a type that cannot be used, or `left` is an index.
        ValueError: An argument is out of range, a key is repeated, a record cannot be read, or the index has other
            settings.
        OSError: A file cannot be read or written.

    Examples:
        >>> import lshindex
        >>> ours = ["Panasonic phone KX-TS108", "Oak chopping board", "Sony PSLX350H turntable"]
        >>> theirs = ["Turntable, Sony PS-LX350H", "panasonic kxts108 corded phone"]
        >>> [(pair.a, pair.b) for pair in lshindex.link(ours, theirs)]
        [(0, 1), (2, 0)]
    """
    ours, theirs = _same_fields(same)
    matching = LinkOptions(
        k=None if k is None else arguments.whole_number("k", k, 1),
        threshold=arguments.share("threshold", threshold),
        same=ours,
        other_same=theirs,
        boost=checked_boost(boost),
        how=arguments.choice("how", how, ("inner", "left", "right", "full")),
    )
    shown = arguments.field_names("show", show)
    if shown and output is None and report is None:
        raise UsageError("show chooses the fields in a file, and a Pair has no place for them. Give output or report.")
    links, listing = link_tables(left, right, matching, shown, output, report, workers, display_for(progress))
    return as_results(Pair, listing.batches, links.left_keys)


def _same_fields(same: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the `same` and the `other_same` of `LinkOptions`."""
    if not isinstance(same, Mapping):
        return arguments.field_names("same", same), ()
    if not all(isinstance(name, str) for name in (*same, *same.values())):
        raise InvalidTypeError(f"same must map each left field's name to the right field's, not {brief(same)}.")
    return tuple(same), tuple(same.values())


def link_tables(
    left: Items,
    right: Items,
    matching: LinkOptions,
    show: Sequence[str],
    output: OutputPath | None,
    report: OutputPath | None,
    workers: int | None,
    display: Display,
) -> tuple[Links, Listing]:
    """Run the `link` job. The listing has the columns of `Pair`."""
    threads = worker_count(workers)
    arguments.output_paths(output=output, report=report)
    if matching.lists_unmatched_right and output is None:
        raise UsageError(Message("`how=` chooses the unmatched records for a file. Name the file with `output=`."))
    _refuse_paths(left, right)
    reread = output is not None or report is not None
    with contextlib.ExitStack() as stack:
        stored = None
        if paths.is_index(right):
            index = stack.enter_context(paths.for_reading(right, "right"))
            stack.enter_context(index.snapshot())
            require_linkable(index, matching)
            stored = StoredSide(right, index)
            left = with_remembered_fields(internals(index).handle.environment, left)
        sides = Side(left, "left", reread=reread), stored or Side(right, "right", reread=reread)
        require_fields(sides, show)

        outputs = stack.enter_context(Outputs([output, report], sides, display))
        write_table, write_report = outputs.results(output, threads), outputs.report(report)
        options = dataclasses.replace(matching, runners_up=report is not None)
        if stored is None:
            links = find_links(sides[0].source(Splitter()), sides[1].source(Splitter()), options, threads, display)
        else:
            links = find_stored_links(sides[0], index, options, threads, display)
        _warn_of_placeholders(links, sides)
        if report is not None:
            from lshindex.jobs.link.report import render  # which imports Jinja

            write_report(lambda seconds: render(links, sides, matching, show, seconds))
        write_table(lambda: [_side_by_side(links, sides, matching, show or None)])
        if stored is not None:
            stored.detach(take_keys(links.right_keys, np.unique(links.right_rows)), show)

    found = PairRows(links.left_rows, links.right_rows, links.scores, np.zeros(len(links.scores)))
    return links, Listing(lambda: [pair_table(links.left_keys, links.right_keys, found)], sides, show, fetch_far=True)


def _refuse_paths(left: Items, right: Items) -> None:
    """Refuse an index on the left, and the path of a file on either side."""
    for name, side in (("left", left), ("right", right)):
        if isinstance(side, str | os.PathLike) and os.path.isfile(side):
            raise InvalidTypeError(f"The {name} side is the path of a file. Give it as lshindex.read(path).")
    if paths.is_index(left):
        raise InvalidTypeError(
            "The left side is an index or a path, and link takes an index only as its second side. Swap the sides, "
            "or give the file that it was built from. In Python, give a file as lshindex.read(path)."
        )


def _warn_of_placeholders(links: Links, sides: Sequence[Side]) -> None:
    """Warn of matches whose texts share nothing but placeholders.

    The texts must be read again, so only the early matches that share the least weight are checked. Placeholders are
    short, and the more records have one, the less it weighs.
    """
    shared = links.shared[: np.searchsorted(links.left_rows, _SURVEYED_RECORDS)]
    if not (count := min(len(shared), _CHECKED_MATCHES)):
        return
    checked = np.sort(np.argpartition(shared, count - 1)[:count])
    pairs = list(zip(links.left_rows[checked].tolist(), links.right_rows[checked].tolist(), strict=True))
    ours = sides[0].texts_at({a for a, _ in pairs})
    pairs = [(a, b) for a, b in pairs if placeholders_in(ours.get(a, ""))]
    if isinstance(stored := sides[1], StoredSide):
        keys = decode_keys(take_keys(links.right_keys, np.array([b for _, b in pairs], np.int64)))
        texts = stored.contents(keys)
        # Without the stored text, only a left text of placeholders alone is known to share nothing else.
        theirs = {b: texts.get(key, ours[a]) for (a, b), key in zip(pairs, keys, strict=True)}
    else:
        theirs = sides[1].texts_at({b for _, b in pairs}, near=True)
    found = [placeholders_in(ours[a])[0] for a, b in pairs if share_only_placeholders(ours[a], theirs.get(b, ""))]
    if found:
        warn_of_placeholders(found, "match", is_sample=count < len(links.shared))


def _side_by_side(links: Links, sides: Sequence[Side], options: LinkOptions, names: Sequence[str] | None) -> Table:
    """Make the table of `output`, in the order of the left side. Unmatched right records come last.

    Named fields alternate between the sides, as they do for `pairs`. Without names, whole records follow one another.
    """
    left_rows, right_rows, matches = links.left_rows, links.right_rows, np.arange(len(links.scores))
    if options.lists_unmatched_left:
        at = np.searchsorted(left_rows, unmatched := links.unmatched_left())
        left_rows = np.insert(left_rows, at, unmatched)
        right_rows, matches = np.insert(right_rows, at, NULL), np.insert(matches, at, NULL)
    if options.lists_unmatched_right:
        nulls = np.full(len(unmatched := links.unmatched_right()), NULL)
        right_rows = np.append(right_rows, unmatched)
        left_rows, matches = np.append(left_rows, nulls), np.append(matches, nulls)
    scores = Column("score", links.scores, matches)
    a, *a_fields = _columns_of("a", sides[0], links.left_keys, left_rows, names)
    b, *b_fields = _columns_of("b", sides[1], links.right_keys, right_rows, names)
    groups = [a_fields, b_fields] if names is None else zip(a_fields, b_fields, strict=True)
    return [a, b, scores, *itertools.chain.from_iterable(groups)]


def _columns_of(whose: str, side: Side, keys: Keys, rows: np.ndarray, names: Sequence[str] | None) -> Table:
    """Make the columns of one side: its keys, and its fields. A whole item of a plain batch is a "text" or a "set"."""
    key_column, (used, _) = Column.of_keys(whose, keys, rows), distinct_rows(rows)
    fields: dict[str, Values]
    if side.dataset is not None:
        fields = side.dataset.take(used, names)
    elif side.is_index:
        names, own = side.field_names() if names is None else names, decode_keys(take_keys(keys, used))
        found = side.fields(own, names)
        fields = {name: [found[key][at] for key in own] for at, name in enumerate(names)}
    elif names is not None:
        fields = {name: [None] * len(used) for name in names}
    else:
        items = list(map(side.contents(set(used.tolist())).get, used.tolist()))
        fields = {"set" if list in map(type, items) else "text": items}
    return [key_column, *(Column(f"{whose}.{name}", values, key_column.positions) for name, values in fields.items())]
