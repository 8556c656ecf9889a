"""The entry point of `resolve`, and its steps in order."""

import functools
import logging
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from lshindex import arguments
from lshindex.errors import InvalidTypeError, brief, counted
from lshindex.files.copies import Labels
from lshindex.files.fields import listed
from lshindex.files.formats.result_values import are_integers
from lshindex.files.records import Records, open_whole, read
from lshindex.jobs.outputs import OutputPath, Outputs
from lshindex.jobs.resolve import judgements
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.entities import Entities, ResolveOptions, exact_codes, find_entities
from lshindex.jobs.resolve.result import ResolveResult, summary_of
from lshindex.jobs.resolve.table import as_records, read_table, value_as_text
from lshindex.jobs.sides import Side
from lshindex.messages import Message, Option
from lshindex.progress import Display, display_for
from lshindex.source import Items
from lshindex.threads import worker_count

_FEWEST_ROWS, _FEWEST_MATCHES = 50, 10
"""With fewer rows, or fewer clear matches among them, the starting rates of `model.py` outweigh the table's own."""

_log = logging.getLogger("lshindex")


def resolve(
    records: Items,
    *,
    threshold: float = 0.3,
    same: str | Sequence[str] | None = None,
    veto: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    known: Items | str | os.PathLike[str] | None = None,
    truth: str | None = None,
    output: OutputPath | None = None,
    report: OutputPath | None = None,
    escape_formulas: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> ResolveResult:
    """Give one label to all the rows of a table that describe one person, company, place or work.

    It compares each field on its own, and learns from the table what its agreement is worth. The result does not
    depend on the order of the rows.

    Args:
        records: `Records` from `read`, whose `text` names the fields to compare. By default those are all but the id.
            Several inputs are one table. It may also be a table itself, or a list of dicts or of texts.
        threshold: Two groups of rows are merged while the mean probability of a match between their rows reaches
            this. A higher one gives smaller, surer entities.
        same: A field, or a list of fields. Only rows that are equal in them can be one entity.
        veto: A field, or a list of fields. Two rows that both have a value there, and differ in more than case and
            surrounding spaces, are never in one entity.
        missing: Values that stand for no value, besides the usual ones such as "N/A", "NULL" and "-".
        known: Pairs that a person has judged, which are obeyed: a file or a table with the columns `a`, `b` and
            `match`, or a list of such triples. `a` and `b` are keys, and `match` is true, false or blank.
        truth: A field with the true entity of some rows. It is not compared, and gives the result's `quality`.
        output: A file for every row, whole and in order, with one more field, `entity`.
        report: An .html file that explains the result, and in which doubtful pairs can be judged for `known`.
        escape_formulas: In a CSV or TSV `output`, put an apostrophe before each cell that Excel would run.
        workers: The number of threads. By default, one for each core.
        progress: Show progress bars.

    Returns:
        The entity of each row. The files appear only if all went well.

    Raises:
        TypeError: An argument has a type that cannot be used.
        ValueError: A field or a key is unknown, judgements contradict each other or a veto, or a row cannot be read.
        OSError: A file cannot be read or written.

    Examples:
        >>> import lshindex
        >>> rows = [
        ...     {"name": "Margaret Okafor", "street": "12 Linden Road", "phone": "555 0142"},
        ...     {"name": "Tom Berg", "street": "7 Quay Street", "phone": "555 0977"},
        ...     {"name": "Okafor, Margret", "street": "12 Linden Rd", "phone": "555-0142"},
        ... ]
        >>> lshindex.resolve(rows).labels
        [0, 1, 0]
    """
    options = ResolveOptions(
        threshold=arguments.share("threshold", threshold),
        same=arguments.field_names("same", same),
        veto=arguments.field_names("veto", veto),
        missing=_missing_values(missing),
        known=known,
        truth=arguments.field_name("truth", truth),
        output=output,
        report=report,
        escape_formulas=arguments.flag("escape_formulas", escape_formulas),
        workers=workers,
    )
    result, _ = resolve_table(as_records(records), options, display_for(progress))
    _log.info(" ".join(summary_of(result)))
    return result


def _missing_values(missing: object) -> tuple[str, ...]:
    values = () if missing is None else missing if isinstance(missing, list | tuple | set | frozenset) else (missing,)
    if not all(isinstance(each, str | int | float) for each in values):
        raise InvalidTypeError(f"missing must be a text, a number, or a list of those, not {brief(missing)}.")
    return tuple(map(value_as_text, values))


def resolve_table(records: Records, options: ResolveOptions, display: Display) -> tuple[ResolveResult, Side]:
    """Run the `resolve` job."""
    threads = worker_count(options.workers)
    arguments.output_paths(output=options.output, report=options.report)
    side = Side(dataset := open_whole(records), "records")
    known = read(options.known, id=False) if isinstance(options.known, str | os.PathLike) else options.known
    sides = [side, *([Side(open_whole(known), "known")] if isinstance(known, Records) else [])]
    named = {name: Option("veto") for name in options.veto} | (
        {} if options.truth is None else {options.truth: Option("truth")}
    )

    with Outputs([options.output, options.report], sides, display) as outputs:
        write_rows = outputs.records(options.output, side, Labels, escape_formulas=options.escape_formulas)
        write_report = outputs.report(options.report)
        verdicts = [] if known is None else judgements.read_verdicts(known)
        table = read_table(records, dataset, options.same, named, threads, display)
        judged = judgements.locate(verdicts, table.keys)
        entities = find_entities(table, judged, options, threads, display)
        _note_doubts(entities)
        truth = None if options.truth is None else exact_codes(table.named[options.truth], options.placeholders)
        if truth is not None and np.bincount(truth[truth != MISSING]).max(initial=0) < 2:
            _log.warning(
                Message(
                    'No two rows have the same value in "{}", so the recall says nothing. `truth=` should name a '
                    "field in which the rows of one entity are equal.",
                    options.truth,
                )
            )
        result = ResolveResult(table.keys, list(table.compared), entities, truth)
        write_report(functools.partial(_render, result, entities, table, judged, side, options))
        write_rows(None, lambda: Labels(result.labels, None, are_integers(result.labels)))
    return result, side


def _note_doubts(entities: Entities) -> None:
    rows, model = len(entities.firsts), entities.model
    if rows < _FEWEST_ROWS:
        advice = Message(" So the fields get mostly built-in weights. Check the result, as with `report=`.")
        _log.warning(f"A table of {counted(rows, 'row')} has too little to learn from." + (advice if rows > 1 else ""))
    elif model.examples < _FEWEST_MATCHES:
        _log.info(
            Message(
                "The table has few clear duplicates, and so too little to learn from. If you expected more, some "
                "fields may change between the rows of one entity. Name only the others with `text=`."
            )
        )
    if (most := model.rejected.max(initial=0)) >= max(_FEWEST_MATCHES, 2 * model.examples):
        _log.warning(
            Message(
                "Most rows that resemble each other differ in {}, as relatives or branches would, so few were merged. "
                "If such values change between the rows of one entity, name only the other fields with `text=`.",
                listed([name for name, count in zip(entities.fields, model.rejected, strict=True) if 2 * count > most]),
            )
        )


def _render(*given: Any) -> bytes:
    from lshindex.jobs.resolve.report import render  # which imports Jinja

    return render(*given)
