"""The `query` and `pairs` commands."""

import functools
import os
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Annotated, Any

from typer import Argument, Context, Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import both_sides, index_or_records, naming_other_options, open_index, read_inputs, stored_key
from lshindex.cli.messages import say, terminal_display
from lshindex.cli.options import ResultFormat
from lshindex.cli.output import chosen_format, quiet_closed_pipe, show, show_listing
from lshindex.progress import SILENT

_PHRASE_LENGTH = 200
"""A query with fewer characters is more likely a passage than a whole record."""


def query(
    *,
    context: Context,
    path: options.IndexPath,
    wanted: Annotated[str | None, Argument(metavar="TEXT", help="The text to look for.")] = None,
    key: Annotated[str | None, Option("--key", metavar="KEY", help="Look for what is like this stored record.")] = None,
    file: Annotated[
        str | None, options.file_option(metavar="INPUT", help="Look for each record of this input.")
    ] = None,
    k: Annotated[
        int | None,
        Option("-k", metavar="N", min=1, help="The most matches a query. Default: 10, or all with -t."),
    ] = None,
    threshold: options.OptionalThreshold = None,
    output: Annotated[
        str | None, options.file_option("--output", "-o", help="List the matches in this file, not on stdout.")
    ] = None,
    where: options.Where = None,
    shown: Annotated[
        list[str] | None,
        Option("--show", metavar="FIELD", help="Add this stored field of each match. Repeat it for several."),
    ] = None,
    reading: options.Reading,
    workers: options.Workers = None,
    measure: options.Measure = options.DEFAULT_MEASURE,
    recall: options.Recall = options.DEFAULT_RECALL,
    result_format: options.Format = None,
) -> None:
    """Find the stored records most like a query.

    \b
    Examples:
      lshindex query news.lsh "$(cat story.txt)" -k 5
      lshindex query news.lsh --key 4 -t 0.5
      lshindex query news.lsh --file today.jsonl -t 0.8 -o matches.csv
      lshindex query news.lsh "harbour closed" --where site=wire --where "year>=2020" --show title
    """
    if sum(value is not None for value in (wanted, key, file)) != 1:
        context.fail("Give exactly one of TEXT, --key and --file.")
    if file is None and any(reading):
        context.fail("--text, --set, --id and the other reading options say how to read --file, which was not given.")
    question: dict[str, Any] = {"threshold": threshold, "k": k, "measure": measure.value, "recall": recall}

    records = None if file is None else read_inputs([file], reading)

    from lshindex.files.advice import advise_on_query
    from lshindex.files.results import Column, Table, row_count
    from lshindex.jobs.query import MatchTables
    from lshindex.jobs.where import where_from_text

    # In a snapshot, no match can be removed before its fields are fetched.
    with open_index(path, workers=workers) as index, index.snapshot() if shown else nullcontext():
        question["where"] = where_from_text(where or (), index)
        tables = MatchTables(index, field_names("show", shown))
        inputs = [] if records is None else [tables.open_queries(records)]
        # A bar would be drawn over results on a terminal.
        display = terminal_display() if inputs and (output or not sys.stdout.isatty()) else SILENT

        def find() -> Iterable[Table]:
            if inputs:
                return tables.of_each(inputs[0], display, **question)
            if key is not None:
                asked: Any = stored_key(index, key)
                matches = index.similar(asked, **question)
            else:
                asked, matches = wanted, index.query(wanted, **question)
                advise_on_query(asked, index.info()["shingles"])
            return [[Column.of("query", [asked] * len(matches)), *tables.of(matches)]]

        held = functools.cache(lambda: list(find()))
        if output:
            with quiet_closed_pipe():
                tables.write(output, held if result_format or not inputs else find, inputs, display)
        prints = result_format is not None or not output
        if inputs:
            if prints:
                show(held() if output else find(), result_format)
            return
        (table,) = held()
    has_matches = row_count(table) > 0
    if prints and chosen_format(result_format) is not ResultFormat.TABLE:
        show([table], result_format)
    elif not has_matches:
        say("No matches.")
    elif prints:
        show([table[1:]], result_format)
    if wanted is not None and not has_matches:
        if os.path.isfile(wanted) or wanted == "-":
            say(f"TEXT is the text itself. To look for the records of {wanted}, use --file.")
        elif sys.stdout.isatty() and measure is options.DEFAULT_MEASURE and len(wanted) < _PHRASE_LENGTH:
            say("Whole records are compared. For those that contain a passage, use --measure containment.")


def pairs(
    *,
    context: Context,
    path: Annotated[
        str, Argument(metavar="INDEX_OR_INPUT", parser=options.file_name, help="An index, a file or a folder.")
    ],
    other: Annotated[
        str | None,
        Argument(metavar="OTHER", parser=options.file_name, help="Pair the first with this, not with itself."),
    ] = None,
    threshold: options.OptionalThreshold = None,
    k: Annotated[
        int | None,
        Option("-k", metavar="N", min=1, help="List each record's N nearest others. -t then defaults to 0, not 0.8."),
    ] = None,
    output: Annotated[
        str | None, options.file_option("--output", "-o", help="List the pairs in this file, not on stdout.")
    ] = None,
    shown: options.ShownFields = None,
    same: options.SameFields = None,
    where: options.Where = None,
    reading: options.Reading,
    other_reading: options.OtherReading,
    sketching: options.Sketching,
    exact: Annotated[
        bool | None,
        Option("--exact/--no-exact", help="Verify each score. Default: as an index was built, or else yes."),
    ] = None,
    workers: options.Workers = None,
    measure: options.Measure = options.DEFAULT_MEASURE,
    idf: options.Idf = False,
    recall: options.Recall = options.DEFAULT_RECALL,
    result_format: options.Format = None,
) -> None:
    """List similar pairs, or each record's nearest neighbours.

    \b
    Examples:
      lshindex pairs news.lsh -t 0.5
      lshindex pairs news.lsh -k 10 -o neighbours.parquet
      lshindex pairs articles/ --format csv > pairs.csv
    """
    if other is None and any(other_reading):
        context.fail("--other-text, --other-set and --other-id say how to read OTHER, which was not given.")
    first, second = (
        both_sides(path, other, reading, other_reading) if other else (index_or_records(path, reading), None)
    )

    from lshindex.jobs.pairs import DEFAULT_THRESHOLD, PairsOptions, list_pairs
    from lshindex.jobs.where import where_for_sides

    asked = PairsOptions(
        threshold=threshold,
        k=k,
        measure=measure.value,
        recall=recall,
        settings=sketching.chosen(exact),
        workers=workers,
        idf=idf,
        same=field_names("same", same),
        show=field_names("show", shown),
        output=output,
        where=where_for_sides(where, [first, second]) if where else None,
    )
    display = terminal_display(only_reading=output is None)  # the bar of the join would be drawn over the results
    with quiet_closed_pipe(), naming_other_options([path], [other] if other else []):
        _, listing = list_pairs(first, None, second, asked, display, hold=bool(output and result_format))
    if output and not result_format:
        return
    if not show_listing(listing, result_format, "-o", workers):
        lowest = DEFAULT_THRESHOLD if threshold is None and k is None else threshold
        say(f"No pair scores {lowest:g} or more." if lowest else "No pair scores more than 0.")
