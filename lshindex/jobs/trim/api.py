"""The entry point of `trim`, and its steps in order."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence

from lshindex import arguments
from lshindex.errors import InvalidTypeError, UsageError
from lshindex.files.edits import Edits
from lshindex.ingest.pipeline import TextsOnly
from lshindex.ingest.words import UNITS, WORD_LENGTH
from lshindex.jobs.outputs import OutputPath, Outputs
from lshindex.jobs.sides import Side, protected_sides
from lshindex.jobs.trim.local import Job, trim_here
from lshindex.jobs.trim.repeats import SHARD_BITS, Rule
from lshindex.jobs.trim.result import TrimOptions, TrimResult, edits_of, table_of
from lshindex.messages import Message
from lshindex.progress import Display, display_for
from lshindex.results import Key
from lshindex.source import Items, Source
from lshindex.threads import worker_count


def trim(
    items: Items,
    *,
    keys: Iterable[Key] | None = None,
    min_words: int = 50,
    min_copies: int = 2,
    cut: str = "line",
    against: Items | None = None,
    within: bool = True,
    output: OutputPath | None = None,
    cuts: OutputPath | None = None,
    report: OutputPath | None = None,
    escape_formulas: bool = False,
    workers: int | None = None,
    scheduler: object = None,
    progress: bool = False,
) -> TrimResult:
    """Cut repeated passages, such as licences and footers, out of some texts, and keep the first copy of each.

    A window is `min_words` consecutive words, whatever their case, punctuation and spacing. A word is cut if it lies
    in a window that `against` holds, or in any but the first occurrence of a window that occurs `min_copies` times.
    Repeats inside one text count.

    Args:
        items: The texts: `Records`, an iterable or a column. They are read several times, so an iterator is held in
            memory. With `scheduler`: `Records`, a list of files, or a Dask DataFrame or column.
        keys: A different str or int for each item. By default they are the positions. `Records` bring their own.
        min_words: The words in a window. A Chinese or Japanese character counts as half a word, and a letter of
            another script without spaces, such as Thai, as a quarter.
        min_copies: How often a window must occur in the input, its first occurrence included.
        cut: "word" cuts exactly those words. "line" and "sentence" cut only the whole lines or sentences among them.
        against: A batch of texts, or a list of `Records`. It is only read, and its windows are cut wherever they occur.
        within: With False, repeats inside the input are left alone.
        output: A file for the records, with each text field trimmed and the other fields unchanged. A record with no
            word left is left out. It needs `Records`. With `scheduler` it may be a new folder, for shards.
        cuts: A file for the result's `cuts`: .jsonl, .json, .csv, .tsv, .parquet or .xlsx.
        report: An .html file that shows what was saved, and the most repeated passages.
        escape_formulas: In a CSV or TSV `output`, put an apostrophe before each cell that Excel would run.
        workers: The number of threads, or of processes for `scheduler="local"`. By default, one for each core.
        scheduler: "local", an address or a Dask `Client`, to spread the work over a cluster, with the same result.
        progress: Show progress bars.

    Returns:
        The cuts, and the trimmed texts. The files appear only if all went well.

    Raises:
        TypeError: An item is not a text, or a key or an argument has a type that cannot be used.
        ValueError: An argument is out of range, a key is repeated, a record cannot be read, or an output would
            replace an input.
        OSError: A file cannot be read or written.

    Examples:
        >>> import lshindex
        >>> mails = ["See you at noon.\\nSent from my phone", "I am late.\\nSent from my phone"]
        >>> list(lshindex.trim(mails, min_words=4).texts())
        ['See you at noon.\\nSent from my phone', 'I am late.\\n']
    """
    options = TrimOptions(
        min_words=arguments.whole_number("min_words", min_words, 1),
        min_copies=arguments.whole_number("min_copies", min_copies, 2),
        cut=arguments.choice("cut", cut, UNITS),
        against=against,
        within=arguments.flag("within", within),
        output=output,
        cuts=cuts,
        report=report,
        escape_formulas=arguments.flag("escape_formulas", escape_formulas),
        workers=workers,
        scheduler=scheduler,
    )
    if not within and against is None:
        raise UsageError("within=False leaves nothing to compare with. Give against.")
    return trim_texts(items, keys, options, display_for(progress))


def trim_texts(items: Items, keys: Iterable[Key] | None, options: TrimOptions, display: Display) -> TrimResult:
    """Run the `trim` job."""
    threads = worker_count(options.workers)
    arguments.output_paths(output=options.output, cuts=options.cuts, report=options.report)
    if options.escape_formulas and options.output is None:
        raise UsageError(
            Message("`escape_formulas=True` changes the cells of `output=`. Give that too, or leave it out.")
        )
    is_frame = hasattr(items, "npartitions")  # a Dask collection
    if on_cluster := options.scheduler is not None or is_frame:
        from lshindex.distributed.cluster import connected
        from lshindex.distributed.shards import Shards, spreadable
        from lshindex.jobs.trim.spread import trim_on_cluster

        items = spreadable(items, keys)
    if is_frame and options.report is not None:
        raise UsageError("A report cannot be made of a Dask collection. Save it with to_parquet, and give the files.")
    batch = Side(items, "items", keys, reread=True)
    against = protected_sides(batch, options.against, reread=True)
    for side in (each for each in (batch, *against) if each.is_index):
        raise InvalidTypeError(
            f"trim needs the texts themselves, and {side.name} is an index or a path. Give the file that the index was "
            "built from. In Python, give a file as lshindex.read(path), and one text in a list."
        )
    most = 1 << SHARD_BITS  # no input has more words, so a larger argument changes nothing
    rule = Rule(len(against) << SHARD_BITS, min(options.min_copies, most), options.within)
    job = Job(against, WORD_LENGTH * min(options.min_words, most), rule, options.cut, threads, display)

    def reopen() -> Iterator[Source]:
        return shards.local_sources(TextsOnly()) if is_frame else iter([batch.source(TextsOnly())])

    sides = [*against, batch]
    with (
        Outputs([options.output, options.cuts, options.report], sides, display) as outputs,
        contextlib.ExitStack() as stack,
    ):
        write_cuts, write_report = outputs.results(options.cuts, threads), outputs.report(options.report)
        write_records = outputs.records(options.output, batch, Edits, on_cluster, options.escape_formulas)
        if on_cluster:
            shards = Shards(batch.items, batch.keys)
            cluster = stack.enter_context(connected(options.scheduler, options.workers))
            trimmed = trim_on_cluster(cluster, job, shards)
        else:
            cluster, trimmed = None, trim_here(job, batch)
        for side in sides:
            side.verify()
        result = TrimResult(trimmed, len(against), reopen)
        write_cuts(lambda: [table_of(result)])
        write_report(functools.partial(_render, result, sides, options))
        write_records(cluster, lambda: edits_of(result))
    return result


def _render(result: TrimResult, sides: Sequence[Side], options: TrimOptions, seconds: float) -> bytes:
    from lshindex.jobs.trim.report import render  # which imports Jinja

    return render(result, sides, options, seconds)
