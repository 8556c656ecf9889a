"""The `link` command."""

import time
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import both_sides, naming_other_options
from lshindex.cli.messages import say, terminal_display
from lshindex.cli.output import quiet_closed_pipe, show_listing
from lshindex.errors import InvalidTypeError, UsageError, brief, counted


class Join(StrEnum):
    INNER = "inner"
    LEFT = "left"
    RIGHT = "right"
    FULL = "full"


def link(
    *,
    left: Annotated[str, Argument(metavar="A", parser=options.file_name, help="The records to find matches for.")],
    right: Annotated[
        str, Argument(metavar="B", parser=options.file_name, help="The records to find them among, or an index.")
    ],
    k: Annotated[
        int | None,
        Option("-k", metavar="N", min=1, help="Give each record of A its N best. Default: use each record once."),
    ] = None,
    threshold: options.Threshold = options.DEFAULT_LINK_THRESHOLD,
    output: Annotated[
        str | None, options.file_option("--output", "-o", help="Write each record of A beside its match.")
    ] = None,
    how: Annotated[Join, Option(help="Which unmatched records -o holds: none, A's, B's or both.")] = Join.LEFT,
    report: Annotated[
        str | None,
        options.file_option(metavar="FILE.html", help="Write a page that shows the scores and the doubtful pairs."),
    ] = None,
    shown: options.ShownFields = None,
    same: options.SameFields = None,
    other_same: Annotated[
        list[str] | None, Option(metavar="FIELD", help="B's name for each --same field, in the same order.")
    ] = None,
    boost: Annotated[
        list[str] | None,
        Option(metavar="FIELD=FACTOR", help="Let a --text field count for more, as in name=3. Repeat it for several."),
    ] = None,
    reading: Annotated[options.Reading, "weight"],
    other_reading: options.OtherReading,
    workers: options.Workers = None,
    result_format: options.Format = None,
) -> None:
    """Match the records of two tables, such as products or companies.

    Rare words and fragments of words count for most. Case, accents and punctuation are ignored.
    B may be an index that was made with add --idf --shingles name.

    \b
    Examples:
      lshindex link ours.csv theirs.xlsx --text name --other-text title -o matched.csv
      lshindex link leads.csv customers.csv --text company --same country -k 3 --report report.html
      lshindex link a.csv b.csv --text name --text address --boost name=3 --how full -o all.csv
      lshindex link leads.csv customers.lsh -k 1
    """
    started = time.perf_counter()
    if other_same and len(other_same) != len(same or ()):
        raise UsageError(
            "--other-same gives B's name for a field of --same. Give one for each --same, in the same order."
        )
    factors = _factors(boost or [])
    ours, theirs = both_sides(left, right, reading, other_reading)
    if isinstance(ours, Path):
        raise InvalidTypeError(f"{left} is an index, which only B may be. Swap the sides, or give the file of records.")
    if isinstance(theirs, Path) and any(other_reading):
        raise UsageError("--other-text, --other-set and --other-id are for a file, but B is an index. Leave them out.")

    from lshindex.jobs.link.api import link_tables
    from lshindex.jobs.link.boost import checked_boost
    from lshindex.jobs.link.links import LinkOptions

    matching = LinkOptions(
        k=k,
        threshold=threshold,
        same=tuple(same or ()) if other_same else field_names("same", same),
        other_same=tuple(other_same or ()),
        boost=checked_boost(factors),
        how=how.value,
    )
    fields = field_names("show", shown)
    guessed = not (reading.text or reading.set or other_reading.other_text or other_reading.other_set)
    with quiet_closed_pipe(), naming_other_options([left], [right], guessed=guessed, also=["same"]):
        links, listing = link_tables(ours, theirs, matching, fields, output, report, workers, terminal_display())
    if result_format or not output:
        show_listing(listing, result_format, "-o", workers)

    matched = int((links.best_matches()[0] >= 0).sum())
    counts = [f"{matched:,} matched", f"{links.left_count - matched:,} unmatched"]
    if len(links.scores) > matched:
        counts[0] += f" ({len(links.scores):,} pairs)"
    if matching.lists_unmatched_right:
        counts.append(f"{len(links.unmatched_right()):,} of B unmatched")
    if skipped := sum(side.skipped for side in listing.sides):
        counts.append(f"{skipped:,} skipped")
    compared = f"{counted(links.left_count, 'record')} with {links.right_count:,}"
    say(f"Compared {compared} in {time.perf_counter() - started:.1f} s: {', '.join(counts)}.")


def _factors(boosts: list[str]) -> dict[str, float]:
    """Parse the values of --boost. A field's name may itself hold an equals sign."""
    factors = {}
    for boost in boosts:
        name, _, number = boost.rpartition("=")
        if name in factors:
            raise UsageError(f'--boost names "{name}" twice. Give it one factor.')
        with suppress(ValueError):
            factors[name] = float(number)
        if not name or name not in factors:
            raise UsageError(f"--boost takes a field and a factor, such as name=3, not {brief(boost)}.")
    return factors
