"""The `dedup` command."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Exit, Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import against_sources, naming_other_options, read_inputs
from lshindex.cli.messages import say, terminal_display
from lshindex.cli.output import quiet_closed_pipe, show_listing
from lshindex.errors import counted
from lshindex.jobs.dedup.options import DedupOptions

if TYPE_CHECKING:
    from lshindex.jobs.dedup.result import DedupResult
    from lshindex.jobs.sides import Listing


def dedup(
    *,
    context: Context,
    paths: options.InputPaths,
    threshold: options.Threshold = options.DEFAULT_THRESHOLD,
    output: Annotated[
        str | None, options.file_option("--output", "-o", metavar="KEPT", help="Write the kept records to this file.")
    ] = None,
    duplicates: Annotated[
        str | None, options.file_option(help="List the dropped records in this file, not on stdout.")
    ] = None,
    report: Annotated[
        str | None, options.file_option(metavar="FILE.html", help="Write a page that shows what was dropped, and why.")
    ] = None,
    mark: Annotated[
        bool, Option("--mark", help="Write every record to -o, with the fields dedup_group and dedup_kept.")
    ] = False,
    shown: options.ShownFields = None,
    escape_formulas: options.EscapeFormulas = False,
    keep: Annotated[
        str, Option(metavar="RULE", help="Which of some copies stays: first, last, longest, max:FIELD or min:FIELD.")
    ] = "first",
    same: options.SameFields = None,
    index: Annotated[
        Path | None,
        Option(
            "--index",
            metavar="INDEX",
            parser=options.index_path,
            help="Drop copies of earlier batches, and store this one.",
        ),
    ] = None,
    mirror: Annotated[
        bool, Option("--mirror", help="The inputs are the whole collection: leave only their kept records in --index.")
    ] = False,
    against: Annotated[
        list[str] | None,
        options.file_option(
            metavar="INDEX_OR_INPUT",
            help="Drop copies of these records, which are only read. Repeat it, or quote a pattern.",
        ),
    ] = None,
    no_within: Annotated[bool, Option("--no-within", help="Leave copies inside the inputs alone.")] = False,
    reading: options.Reading,
    other_reading: options.OtherReading,
    sketching: options.Sketching,
    exact: Annotated[bool, Option(help="Verify each score before a record is dropped.")] = True,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    work: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            parser=options.work_path,
            help="Save sketches in this folder, so that a killed run can resume.",
        ),
    ] = None,
    measure: options.Measure = options.DEFAULT_MEASURE,
    idf: options.Idf = False,
    recall: options.Recall = options.DEFAULT_RECALL,
    result_format: options.Format = None,
) -> None:
    """Drop records that nearly copy another.

    Each dropped record is listed with the kept one that it copies. The inputs are never changed.

    \b
    Examples:
      lshindex dedup news.jsonl.gz -t 0.8 -o kept.jsonl --report report.html
      lshindex dedup tuesday.csv --index seen.lsh -o new.csv
      lshindex dedup train.parquet --against test.jsonl --measure coverage --no-within -o clean.parquet
    """
    started = time.perf_counter()
    if no_within and index is None and not against:
        context.fail("--no-within leaves nothing to compare with. Add --index or --against.")
    records, sources = read_inputs(paths, reading), against_sources(context, paths, against, reading, other_reading)
    asked = DedupOptions(
        threshold=threshold,
        measure=measure.value,
        idf=idf,
        recall=recall,
        keep=keep,
        same=field_names("same", same),
        exact=exact,
        within=not no_within,
        index=index,
        mirror=mirror,
        against=sources,
        settings=sketching.chosen(),
        output=output,
        duplicates=duplicates,
        report=report,
        mark=mark,
        show=field_names("show", shown),
        escape_formulas=escape_formulas,
        workers=workers,
        scheduler=scheduler,
        work=work,
    )
    closed_pipe = None

    def show_duplicates(listing: "Listing") -> None:
        nonlocal closed_pipe
        if result_format or not duplicates:
            try:
                show_listing(listing, result_format, "--duplicates", workers)
            except Exit as ending:
                closed_pipe = ending  # a closed pipe is not a failure, so the index may still commit

    from lshindex.jobs.dedup.api import deduplicate

    with (
        quiet_closed_pipe(f"{index} is unchanged, since an output was closed early." if index else ""),
        naming_other_options(paths, against or []),
    ):
        result = deduplicate(records, None, asked, terminal_display(), before_commit=show_duplicates)
    if closed_pipe:
        raise closed_pipe
    say(_summary(result, records.skipped, time.perf_counter() - started))


def _summary(result: "DedupResult", skipped: int, seconds: float) -> str:
    from lshindex.jobs.dedup.result import largest_groups

    total, dropped = len(result.mask), len(result.duplicates)
    counts = [f"{total - dropped:,} kept", f"{dropped:,} dropped"]
    if result.empty_count:
        counts[0] += f" ({result.empty_count:,} empty)"
    if skipped:
        counts.append(f"{skipped:,} skipped")
    largest = "".join(f" The largest group has {size:,}." for _, _, size in largest_groups(result, 1))
    return f"Read {counted(total, 'record')} in {seconds:.1f} s: {', '.join(counts)}.{largest}"
