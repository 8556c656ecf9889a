"""The `resolve` command."""

import sys
import time
from typing import Annotated

from typer import Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import read_inputs
from lshindex.cli.messages import say, terminal_display
from lshindex.cli.output import quiet_closed_pipe, show_listing
from lshindex.errors import counted


def resolve(
    *,
    paths: options.InputPaths,
    output: Annotated[
        str | None,
        options.file_option("--output", "-o", help="Write every row, with its label in a new field, entity."),
    ] = None,
    report: Annotated[
        str | None, options.file_option(metavar="FILE.html", help="Write a page on which to judge the doubtful pairs.")
    ] = None,
    text: Annotated[
        list[str] | None,
        Option("--text", metavar="FIELD", help="Compare this field. Repeat it for several. Default: all but the id."),
    ] = None,
    threshold: Annotated[
        float,
        options.threshold_option(
            "Merge two groups of rows if their mean probability of a match reaches this. Higher gives smaller, surer "
            "entities."
        ),
    ] = options.DEFAULT_RESOLVE_THRESHOLD,
    veto: Annotated[
        list[str] | None, Option(metavar="FIELD", help="Never merge rows that differ in this field. Repeatable.")
    ] = None,
    missing: Annotated[
        list[str] | None, Option(metavar="VALUE", help="Take this value as missing, like N/A. Repeatable.")
    ] = None,
    known: Annotated[
        str | None, options.file_option(help="Obey these judged pairs, with the columns a, b and match.")
    ] = None,
    truth: Annotated[
        str | None, Option(metavar="FIELD", help="Measure the result against the true entities in this field.")
    ] = None,
    same: options.SameFields = None,
    escape_formulas: options.EscapeFormulas = False,
    reading: Annotated[options.Reading, "text", "weight", "set"],
    workers: options.Workers = None,
    result_format: options.Format = None,
) -> None:
    """Label the rows of a table that describe the same entity.

    An entity is a person, a company, a place or a work. Each field is compared on its own, and what agreement in it is
    worth is learnt from the table. No row is deleted.

    \b
    Examples:
      lshindex resolve customers.csv -o customers-with-ids.csv --report report.html
      lshindex resolve papers.jsonl --text title --text authors --veto doi --known known.jsonl
    """
    started = time.perf_counter()
    records = read_inputs(paths, reading._replace(text=text))

    from lshindex.jobs.resolve.api import resolve_table
    from lshindex.jobs.resolve.entities import ResolveOptions
    from lshindex.jobs.resolve.result import listing_of, summary_of

    asked = ResolveOptions(
        threshold=threshold,
        same=field_names("same", same),
        veto=field_names("veto", veto),
        missing=tuple(missing or ()),
        known=known,
        truth=truth,
        output=output,
        report=report,
        escape_formulas=escape_formulas,
        workers=workers,
    )
    with quiet_closed_pipe():
        result, side = resolve_table(records, asked, terminal_display())
    if result_format or not output:
        show_listing(
            listing_of(result, side, only_merged=not result_format and sys.stdout.isatty()),
            result_format,
            "-o",
            workers,
        )
    first, *others = summary_of(result)
    skipped = f" {counted(records.skipped, 'row')} skipped." if records.skipped else ""
    for line in f"Resolved in {time.perf_counter() - started:.1f} s: {first}{skipped}", *others:
        say(line)
