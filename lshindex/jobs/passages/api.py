"""The entry point of `passages`, and its steps in order."""

import functools
import logging
import os
from collections.abc import Iterable, Sequence

from lshindex import arguments
from lshindex.errors import InvalidTypeError, UsageError
from lshindex.files.results import Results, Table, as_results, joined
from lshindex.index import Index, internals, paths
from lshindex.ingest.pipeline import TextsOnly
from lshindex.jobs.outputs import OutputPath, Outputs
from lshindex.jobs.passages.candidates import is_small
from lshindex.jobs.passages.corpus import CorpusBuilder
from lshindex.jobs.passages.outcome import Outcome, PassagesOptions
from lshindex.jobs.passages.search import find_passages
from lshindex.jobs.passages.stored import StoredTexts, require_searchable
from lshindex.jobs.sides import Listing, Side, require_fields
from lshindex.messages import Message
from lshindex.progress import Display, display_for
from lshindex.results import Key, Passage
from lshindex.source import Items
from lshindex.threads import worker_count

_log = logging.getLogger("lshindex")


def passages(
    items: Items,
    other: Items | Index | str | os.PathLike[str] | None = None,
    *,
    keys: Iterable[Key] | None = None,
    min_words: int = 25,
    verbatim: bool = False,
    max_copies: int = 100,
    stored: str | None = None,
    same: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = None,
    quote: bool = False,
    output: OutputPath | None = None,
    report: OutputPath | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Results[Passage]:
    """Find each passage that two texts share, even if it was edited, within one batch or between two.

    Case, punctuation and spacing are ignored. Every run of `min_words` equal words lies in some passage, unless it is
    boilerplate. A translation, a summary or a free paraphrase is not found.

    Args:
        items: The texts: `Records`, an iterable or a column.
        other: A second batch, such as the possible sources. Then each passage has its `a` from `items` and its `b`
            from `other`. It may also be an exact `Index` of word shingles, or the path of one: see `stored`.
        keys: A different str or int for each of `items`. By default they are the positions, as those of `other`
            always are. `Records` and indexes bring their own.
        min_words: The fewest words in a passage, on both sides. A Chinese or Japanese character counts as half a
            word, and a letter of another script without spaces, such as Thai, as a quarter.
        verbatim: Find only runs of equal words, with their exact ends.
        max_copies: Five words in a row that more records hold are boilerplate, and are no reason to compare two.
        stored: The stored field in which the index `other` keeps each text.
        same: A field, or a list of fields. Only records that are equal in them are compared.
        show: Fields to add to `output`, the tables and the report. For "title", they are `a.title` and `b.title`.
        quote: Add the passages themselves to `output` and the tables, as the columns `a_text` and `b_text`.
        output: A file for the passages: .jsonl, .json, .csv, .tsv, .parquet or .xlsx.
        report: An .html file that ranks the texts by their share of reused words, and shows them side by side.
        workers: The number of threads. By default, one for each core.
        progress: Show progress bars.

    Returns:
        The passages, in the order of the inputs. Within one batch, `a` is the earlier record, and a text is not
        compared with itself. The work is done, and the files are complete, when the call returns. For a table, call
        `to_arrow` or `to_pandas` on the iterator.

    Raises:
        TypeError: An item is not a text, or a key or an argument has a type that cannot be used.
        ValueError: An argument is out of range, a key is repeated, a record cannot be read, or an index lacks the
            texts.
        OSError: A file or an index cannot be read or written.

    Examples:
        >>> import lshindex
        >>> essay = "As we know, THE RIVER ROSE all night, and took the bridge."
        >>> [found] = lshindex.passages([essay], ["The river rose all night."], min_words=5)
        >>> essay[found.a_start : found.a_end], found.score
        ('THE RIVER ROSE all night', 1.0)
    """
    options = PassagesOptions(
        min_words=arguments.whole_number("min_words", min_words, 1),
        verbatim=arguments.flag("verbatim", verbatim),
        max_copies=arguments.whole_number("max_copies", max_copies, 2),
        stored=arguments.field_name("stored", stored),
        same=arguments.field_names("same", same),
        show=arguments.field_names("show", show),
        quote=arguments.flag("quote", quote),
        output=output,
        report=report,
        workers=workers,
    )
    outcome, table = list_passages(items, keys, other, options, display_for(progress))
    if outcome.found.boilerplate:
        _log.info(outcome.boilerplate_note(max_copies))
    return as_results(Passage, lambda: [table], outcome.contents.keys)


def list_passages(
    items: Items, keys: Iterable[Key] | None, other: Items | None, options: PassagesOptions, display: Display
) -> tuple[Outcome, Table]:
    """Run the `passages` job. The table has the columns of `output`."""
    threads = worker_count(options.workers)
    arguments.output_paths(output=options.output, report=options.report)
    sides = [Side(items, "items", keys), *([] if other is None else [Side(other, "other")])]
    if sides[0].is_index:
        raise InvalidTypeError(
            "The first side of passages must be texts, and this is an index or a path. Give an index as the second "
            "side. In Python, give a file as lshindex.read(path), and one text in a list."
        )
    if options.stored is not None and not sides[-1].is_index:
        raise UsageError(Message("`stored=` names a field of an index, and the second side is not one. Leave it out."))
    require_fields(sides, options.show)

    with Outputs([options.output, options.report], sides, display) as outputs:
        write_table, write_report = outputs.results(options.output, threads), outputs.report(options.report)
        outcome = _compare(sides, options, threads, display)
        table = joined(Listing(lambda: [outcome.table(options.quote)], sides, options.show).tables())
        write_table(lambda: [table])
        write_report(functools.partial(_render, outcome, options))
    return outcome, table


def _compare(sides: Sequence[Side], options: PassagesOptions, threads: int, display: Display) -> Outcome:
    with CorpusBuilder(options.same, threads, display) as builder:
        if not sides[-1].is_index:
            for side in sides:
                builder.read(side.source(TextsOnly()))
            counts, is_whole = builder.records, True
        else:
            with paths.for_reading(sides[-1].items, "other") as index:
                store = internals(index).handle.environment
                require_searchable(store, options.stored, options.min_words, options.same)
                builder.read(sides[0].source(TextsOnly()))
                stored = StoredTexts(store, options.stored or "", options.same, builder, options.max_copies)
            builder.read(stored)
            counts, is_whole = [builder.records[0], stored.stored_count], stored.is_whole
        corpus, contents = builder.finish()
    every_pair = is_whole and is_small(builder.records, builder.words)
    found = find_passages(corpus, options.min_words, options.verbatim, options.max_copies, every_pair, threads, display)
    return Outcome(corpus, contents, found, sides, counts)


def _render(outcome: Outcome, options: PassagesOptions, seconds: float) -> bytes:
    from lshindex.jobs.passages.report import render  # which imports Jinja

    return render(outcome, options, seconds)
