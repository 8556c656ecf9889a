"""The `link` command."""

import time
from typing import Annotated

from typer import Argument, Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import both_sides, naming_other_options
from lshindex.cli.messages import say, terminal_display
from lshindex.cli.output import quiet_closed_pipe, show_listing
from lshindex.errors import counted


def link(
    *,
    left: Annotated[str, Argument(metavar="A", parser=options.file_name, help="The records to find matches for.")],
    right: Annotated[str, Argument(metavar="B", parser=options.file_name, help="The records to find them among.")],
    k: Annotated[
        int | None,
        Option("-k", metavar="N", min=1, help="Give each record of A its N best. Default: use each record once."),
    ] = None,
    threshold: options.Threshold = options.DEFAULT_LINK_THRESHOLD,
    output: Annotated[
        str | None, options.file_option("--output", "-o", help="Write each record of A beside its match.")
    ] = None,
    report: Annotated[
        str | None,
        options.file_option(metavar="FILE.html", help="Write a page that shows the scores and the doubtful pairs."),
    ] = None,
    shown: options.ShownFields = None,
    same: options.SameFields = None,
    reading: Annotated[options.Reading, "weight"],
    other_reading: options.OtherReading,
    workers: options.Workers = None,
    result_format: options.Format = None,
) -> None:
    """Match the records of two tables, such as products or companies.

    Rare words and fragments of words count for most. Case, accents and punctuation are ignored.

    \b
    Examples:
      lshindex link ours.csv theirs.xlsx --text name --other-text title -o matched.csv
      lshindex link leads.csv customers.csv --text company --same country -k 3 --report report.html
    """
    started = time.perf_counter()
    ours, theirs = both_sides(left, right, reading, other_reading)

    from lshindex.jobs.link.api import link_tables
    from lshindex.jobs.link.links import LinkOptions

    matching, fields = LinkOptions(k=k, threshold=threshold, same=field_names("same", same)), field_names("show", shown)
    guessed = not (reading.text or reading.set or other_reading.other_text or other_reading.other_set)
    with quiet_closed_pipe(), naming_other_options([left], [right], guessed=guessed):
        links, listing = link_tables(ours, theirs, matching, fields, output, report, workers, terminal_display())
    if result_format or not output:
        show_listing(listing, result_format, "-o", workers)

    matched = int((links.best_matches()[0] >= 0).sum())
    counts = [f"{matched:,} matched", f"{links.left_count - matched:,} unmatched"]
    if len(links.scores) > matched:
        counts[0] += f" ({len(links.scores):,} pairs)"
    if skipped := sum(side.skipped for side in listing.sides):
        counts.append(f"{skipped:,} skipped")
    compared = f"{counted(links.left_count, 'record')} with {links.right_count:,}"
    say(f"Compared {compared} in {time.perf_counter() - started:.1f} s: {', '.join(counts)}.")
