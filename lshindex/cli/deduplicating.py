"""The `dedup` command."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from lshindex.cli import options
from lshindex.cli.indexes import given, refuse_indexes
from lshindex.cli.messages import counted, say
from lshindex.cli.progress import progress
from lshindex.cli.reading import open_inputs, reading
from lshindex.cli.showing import quiet_closed_pipe, show
from lshindex.results import Duplicate


def dedup(
    paths: options.InputPaths,
    threshold: options.Threshold = options.DEFAULT_THRESHOLD,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="KEPT", help="Write the kept records to this .jsonl file."),
    ] = None,
    duplicates: Annotated[
        Path | None,
        Option(metavar="FILE", help="List the dropped records in this .jsonl or .csv file, not on stdout."),
    ] = None,
    text: options.TextFields = None,
    set_field: options.SetField = None,
    id_field: options.IdField = None,
    skip_bad: options.SkipBad = False,
    shingles: options.Shingles = None,
    registers: options.Registers = None,
    seed: options.Seed = None,
    exact: Annotated[bool, Option(help="Verify each score before a record is dropped.")] = True,
    workers: options.Workers = None,
    recall: options.Recall = options.DEFAULT_RECALL,
    result_format: options.Format = None,
) -> None:
    """Drop records that nearly copy an earlier one.

    Each dropped record is listed with the kept one that it copies. The inputs are never changed.

    \b
    Example:
      lshindex dedup news.jsonl.gz -t 0.8 -o kept.jsonl --duplicates dropped.jsonl
    """
    started = time.perf_counter()
    refuse_indexes(paths)
    inputs = open_inputs(paths, text, set_field, id_field, skip_bad)

    import lshindex
    from lshindex.files.formats import check_record_format, row_writer
    from lshindex.files.output import check_outputs, output_file

    check_outputs([path for path in (output, duplicates) if path], inputs.files())
    with quiet_closed_pipe(), ExitStack() as files:
        if duplicates:
            write_duplicates = row_writer(duplicates)
            duplicates_file = files.enter_context(output_file(duplicates))
        if output:
            check_record_format(output)
            inputs.check_copyable()
            kept_file = files.enter_context(output_file(output))
        settings = given(shingles=shingles, registers=registers, seed=seed, workers=workers)
        with reading(inputs, then="Comparing"):
            result = lshindex.dedup(inputs, threshold=threshold, exact=exact, recall=recall, **settings)
        if duplicates:
            write_duplicates(duplicates_file, Duplicate._fields, result.duplicates)
            # A full disk must show before either file takes its name.
            duplicates_file.flush()
        if output:
            with progress("Writing"):
                inputs.copy(result.mask, kept_file)
    if result_format or not duplicates:
        show(Duplicate._fields, result.duplicates, result_format)

    kept = int(result.mask.sum())
    counts = [f"{kept:,} kept", f"{inputs.count - kept:,} dropped"]
    if result.empty:
        counts[0] += f" ({result.empty:,} empty)"
    if inputs.skipped:
        counts.append(f"{inputs.skipped:,} skipped")
    seconds = time.perf_counter() - started
    say(f"Read {counted(inputs.count, 'record')} in {seconds:.1f} s: {', '.join(counts)}.")
