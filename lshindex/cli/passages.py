"""The `passages` and `trim` commands."""

import time
from typing import Annotated

from typer import Argument, Context, Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import against_sources, both_sides, index_or_records, naming_other_options, read_inputs
from lshindex.cli.messages import say, spelled, terminal_display
from lshindex.cli.output import quiet_closed_pipe, show_listing
from lshindex.errors import counted


def passages(
    *,
    context: Context,
    path: Annotated[str, Argument(metavar="A", parser=options.file_name, help="The texts: a file or a folder.")],
    other: Annotated[
        str | None,
        Argument(
            metavar="B", parser=options.file_name, help="Compare A with these texts or this index, not with itself."
        ),
    ] = None,
    min_words: Annotated[int, Option(metavar="N", min=1, help="The fewest words in a passage.")] = 25,
    verbatim: Annotated[bool, Option("--verbatim", help="Find only runs of equal words.")] = False,
    max_copies: Annotated[
        int, Option(metavar="N", min=2, help="Ignore text that more than N records hold, as boilerplate.")
    ] = 100,
    output: Annotated[
        str | None, options.file_option("--output", "-o", help="List the passages in this file, not on stdout.")
    ] = None,
    report: Annotated[
        str | None, options.file_option(metavar="FILE.html", help="Write a page that shows the texts side by side.")
    ] = None,
    quote: Annotated[bool, Option("--quote", help="Add the passages themselves, as a_text and b_text.")] = False,
    stored: Annotated[str | None, Option(metavar="FIELD", help="If B is an index, the field with its texts.")] = None,
    shown: options.ShownFields = None,
    same: options.SameFields = None,
    reading: Annotated[options.Reading, "weight", "set"],
    other_reading: Annotated[options.OtherReading, "other_set"],
    workers: options.Workers = None,
    result_format: options.Format = None,
) -> None:
    """Find the passages that texts share, even if they were edited.

    Offsets count characters from 0, and an end is exclusive. A score is the share of the words that match.

    \b
    Examples:
      lshindex passages essays/ library.parquet --report copied.html
      lshindex passages news.jsonl --verbatim --min-words 40 --quote -o shared.csv
      lshindex passages essays/ library.lsh --stored text
    """
    started = time.perf_counter()
    if other is None and any(other_reading):
        context.fail("--other-text and --other-id say how to read B, which was not given.")
    first, second = (
        both_sides(path, other, reading, other_reading) if other else (index_or_records(path, reading), None)
    )

    from lshindex.jobs.passages.api import list_passages
    from lshindex.jobs.passages.outcome import PassagesOptions
    from lshindex.jobs.sides import Listing

    asked = PassagesOptions(
        min_words=min_words,
        verbatim=verbatim,
        max_copies=max_copies,
        stored=stored,
        same=field_names("same", same),
        show=field_names("show", shown),
        quote=quote,
        output=output,
        report=report,
        workers=workers,
    )
    with quiet_closed_pipe(), naming_other_options([path], [other] if other else []):
        outcome, table = list_passages(first, None, second, asked, terminal_display())
    if result_format or not output:
        show_listing(Listing(lambda: [table], (), preview=outcome.preview), result_format, "-o", workers)
    compared = " with ".join([counted(outcome.counts[0], "record"), *map("{:,}".format, outcome.counts[1:])])
    found = f"{counted(len(outcome.found.scores), 'passage')} in {counted(outcome.found.pair_count(), 'pair')}"
    skipped = sum(side.skipped for side in outcome.sides)
    found += f", {counted(skipped, 'record')} skipped" if skipped else ""
    note = " " + spelled(outcome.boilerplate_note(max_copies)) if outcome.found.boilerplate else ""
    say(f"Compared {compared} in {time.perf_counter() - started:.1f} s: {found}.{note}")


def trim(
    *,
    context: Context,
    paths: options.InputPaths,
    min_words: Annotated[int, Option(metavar="N", min=1, help="The fewest words in a repeated passage.")] = 50,
    min_copies: Annotated[int, Option(metavar="N", min=2, help="How often a passage must occur to be cut.")] = 2,
    cut: Annotated[
        options.CutUnit,
        Option("--cut", help="Cut the repeated words, or only the whole lines or sentences among them."),
    ] = options.CutUnit.LINE,
    output: Annotated[
        str | None, options.file_option("--output", "-o", help="Write the records, with their trimmed texts.")
    ] = None,
    cuts: Annotated[str | None, options.file_option(help="List the cuts in this file, not on stdout.")] = None,
    report: Annotated[
        str | None, options.file_option(metavar="FILE.html", help="Write a page that shows the most repeated passages.")
    ] = None,
    against: Annotated[
        list[str] | None,
        options.file_option(metavar="INPUT", help="Cut whatever these texts hold. Repeat it, or quote a pattern."),
    ] = None,
    no_within: Annotated[bool, Option("--no-within", help="Leave repeats inside the inputs alone.")] = False,
    escape_formulas: options.EscapeFormulas = False,
    reading: Annotated[options.Reading, "weight", "set"],
    other_reading: Annotated[options.OtherReading, "other_set"],
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    result_format: options.Format = None,
) -> None:
    """Cut repeated passages out of texts.

    The first copy of a passage stays, and each cut is listed with the record that has it. The inputs are never changed.

    \b
    Examples:
      lshindex trim 'crawl/*.jsonl.zst' --min-copies 5 -o clean.parquet --report report.html
      lshindex trim train.jsonl --against test.jsonl --no-within --min-words 13 --cut word -o clean.jsonl
    """
    started = time.perf_counter()
    if no_within and not against:
        context.fail("--no-within leaves nothing to compare with. Add --against.")
    records, sources = read_inputs(paths, reading), against_sources(context, paths, against, reading, other_reading)

    from lshindex.jobs.sides import Listing
    from lshindex.jobs.trim.api import trim_texts
    from lshindex.jobs.trim.result import TrimOptions, table_of

    asked = TrimOptions(
        min_words=min_words,
        min_copies=min_copies,
        cut=cut.value,
        against=sources,
        within=not no_within,
        output=output,
        cuts=cuts,
        report=report,
        escape_formulas=escape_formulas,
        workers=workers,
        scheduler=scheduler,
    )
    with quiet_closed_pipe(), naming_other_options(paths, against or []):
        result = trim_texts(records, None, asked, terminal_display())
    if result_format or not cuts:
        show_listing(Listing(lambda: [table_of(result)], ()), result_format, "--cuts", workers)
    skipped = f" {counted(records.skipped, 'record')} skipped." if records.skipped else ""
    say(f"Read {counted(len(result.mask), 'record')} in {time.perf_counter() - started:.1f} s: {result}.{skipped}")
    if output and not result.mask.all():
        say("The output leaves out the records that have no word left.")
    if not result.cut_word_count and cut is options.CutUnit.LINE:
        say("Only whole lines are cut. For repeats inside a line, use --cut sentence or --cut word.")
