"""The `dedup` command."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Exit, Option

from lshindex.cli import options
from lshindex.cli.indexes import given, is_index, open_index, refuse_indexes
from lshindex.cli.messages import counted, say
from lshindex.cli.progress import progress, stage
from lshindex.cli.reading import open_inputs, reading
from lshindex.cli.showing import quiet_closed_pipe, show
from lshindex.errors import IndexNotFoundError, InvalidValueError
from lshindex.results import Duplicate

if TYPE_CHECKING:
    from lshindex.duplicates.result import DedupResult
    from lshindex.duplicates.run import Run
    from lshindex.files.inputs import Inputs


class Keep(StrEnum):
    FIRST = "first"
    LONGEST = "longest"


def dedup(
    context: Context,
    paths: options.InputPaths,
    threshold: options.Threshold = options.DEFAULT_THRESHOLD,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="KEPT", readable=False, help="Write the kept records to this file."),
    ] = None,
    duplicates: Annotated[
        Path | None,
        Option(metavar="FILE", readable=False, help="List the dropped records in this file, not on stdout."),
    ] = None,
    report: Annotated[
        Path | None,
        Option(metavar="FILE.html", readable=False, help="Write a page that shows what was dropped, and why."),
    ] = None,
    keep: Annotated[Keep, Option(help="Which of some copies stays.")] = Keep.FIRST,
    index: Annotated[
        Path | None,
        Option("--index", metavar="INDEX", readable=False, help="Drop copies of earlier runs, and remember this one."),
    ] = None,
    against: Annotated[
        Path | None,
        Option(metavar="INDEX_OR_INPUT", readable=False, help="Drop copies of these records, which are only read."),
    ] = None,
    no_within: Annotated[bool, Option("--no-within", help="Leave copies inside the inputs alone.")] = False,
    text: options.TextFields = None,
    set_field: options.SetField = None,
    id_field: options.IdField = None,
    weight: options.Weight = None,
    encoding: options.Encoding = None,
    skip_bad: options.SkipBad = False,
    shingles: options.Shingles = None,
    registers: options.Registers = None,
    seed: options.Seed = None,
    exact: Annotated[bool, Option(help="Verify each score before a record is dropped.")] = True,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    measure: options.Measure = options.DEFAULT_MEASURE,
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
    if no_within and index is None and against is None:
        context.fail("--no-within leaves nothing to compare with. Add --index or --against.")
    if report and report.suffix.lower() not in (".html", ".htm"):
        context.fail(f"--report writes a web page, but {report} does not end in .html.")
    if scheduler and (index or report):
        context.fail(f"--{'index' if index else 'report'} needs every sketch on one machine. Leave out --scheduler.")
    refuse_indexes(paths)
    inputs = open_inputs(paths, text, set_field, id_field, skip_bad, encoding, weight)
    sources = {"input": inputs}
    if against and not is_index(against):
        sources["against"] = open_inputs([against], text, set_field, id_field, skip_bad, encoding, weight)
        _refuse_overlap(inputs, sources["against"])
    if index:
        inputs.require_ids()

    from lshindex.duplicates.run import on_this_machine, prepared
    from lshindex.files.streams.output import check_outputs

    written = [path for path in (output, duplicates, report, index) if path]
    check_outputs(written, (file for source in sources.values() for file in source.files()))
    in_use = shingles or _stored_shingles([index, None if "against" in sources else against])
    closed_pipe, unchanged = None, f"{index} is unchanged, since an output was closed early." if index else ""
    # The index commits last, so that it never remembers a batch whose outputs are missing.
    with ExitStack() as stack, quiet_closed_pipe(unchanged), ExitStack() as files, ExitStack() as notes:
        write = _open_outputs(files, sources, paths, output, duplicates, report, started, scheduler is not None)
        for source in reversed(sources.values()):
            notes.enter_context(reading(source, shingles=in_use))
        job = stack.enter_context(
            prepared(
                threshold=threshold,
                measure=measure.value,
                keep=keep.value,
                exact=exact,
                index=index,
                against=sources.get("against", against),
                within=not no_within,
                recall=recall,
                stage=stage,
                weighted=inputs.weighted or None,
                **given(shingles=shingles, registers=registers, seed=seed, workers=workers),
            )
        )

        def deliver(run: "Run", cluster: Any = None) -> None:
            nonlocal closed_pipe
            notes.close()
            write(run, cluster)
            files.close()
            if result_format or not duplicates:
                try:
                    show(Duplicate._fields, run.result.duplicates, result_format)
                except Exit as ending:
                    # A reader that has seen enough is a success, so the batch is remembered.
                    closed_pipe = ending

        if scheduler is None:
            run = on_this_machine(job, inputs, survey=bool(report), deliver=deliver)
        else:
            from lshindex.distributed.deduplicating import on_cluster

            run, cluster = stack.enter_context(on_cluster(job, inputs, None, scheduler, workers))
            deliver(run, cluster)
    if closed_pipe:
        raise closed_pipe
    say(_summary(run.result, inputs.skipped, time.perf_counter() - started))


def _refuse_overlap(inputs: "Inputs", protected: "Inputs") -> None:
    theirs = {file.resolve() for file in protected.files()}
    for file in inputs.files():
        if file.resolve() in theirs:
            raise InvalidValueError(
                f"{file} is both an input and under --against, so each of its records would be dropped for "
                "itself. Leave it out of one."
            )


def _stored_shingles(indexes: Sequence[Path | None]) -> str | None:
    for path in filter(None, indexes):
        try:
            with open_index(path) as index:
                return str(index.info()["shingles"])
        except IndexNotFoundError:
            continue
    return None


def _open_outputs(
    files: ExitStack,
    sources: dict[str, "Inputs"],
    paths: Sequence[Path],
    output: Path | None,
    duplicates: Path | None,
    report: Path | None,
    started: float,
    on_cluster: bool,
) -> Callable[["Run", Any], None]:
    """Refuse a bad output before the work starts, and return what fills them all."""
    from lshindex.files.dispatch import row_writer
    from lshindex.files.streams.output import is_stream, output_file

    inputs = sources["input"]
    if duplicates:
        write_duplicates = row_writer(duplicates)
        duplicates_file = files.enter_context(output_file(duplicates))
    if report:
        report_file = files.enter_context(output_file(report))
    sharded = on_cluster and output is not None and not is_stream(output) and (output.is_dir() or not output.suffix)
    if output and sharded:
        from lshindex.distributed.writing import shard_writer

        write_shards = files.enter_context(shard_writer(inputs, output))
    elif output:
        write_kept = inputs.writer(output)
        kept_file = files.enter_context(output_file(output))

    def write(run: "Run", cluster: Any) -> None:
        # Each file is flushed, since a full disk must show before any takes its name.
        if duplicates:
            write_duplicates(duplicates_file, Duplicate._fields, run.result.duplicates)
            duplicates_file.flush()
        if report:
            from lshindex.jobs.report.page import render

            fetchers = {name: source.fetch for name, source in sources.items()}
            names = ["standard input" if str(path) == "-" else path.name or str(path) for path in paths]
            seconds = time.perf_counter() - started
            with progress("Reporting"):
                report_file.write(render(run, fetchers, names, inputs.skipped, seconds))
            report_file.flush()
        if output:
            with progress("Writing"):
                if sharded:
                    write_shards(cluster, run.result.mask)
                else:
                    write_kept(run.result.mask, kept_file)

    return write


def _summary(result: "DedupResult", skipped: int, seconds: float) -> str:
    from lshindex.duplicates.result import largest_groups

    read, dropped = len(result.mask), len(result.duplicates)
    counts = [f"{read - dropped:,} kept", f"{dropped:,} dropped"]
    if result.empty_count:
        counts[0] += f" ({result.empty_count:,} empty)"
    if skipped:
        counts.append(f"{skipped:,} skipped")
    largest = "".join(f" The largest group has {size:,}." for _, _, size in largest_groups(result, 1))
    return f"Read {counted(read, 'record')} in {seconds:.1f} s: {', '.join(counts)}.{largest}"
