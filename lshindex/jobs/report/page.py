"""The page, filled in from the outcome of a deduplication."""

import math
import re
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from lshindex.duplicates.job import Job, Outcome
from lshindex.duplicates.near_misses import NearMisses
from lshindex.files.formats.result_values import as_text
from lshindex.jobs.compared import Compared
from lshindex.jobs.report.differences import Piece, Row, clipped, excerpt, side_by_side
from lshindex.jobs.report.histogram import histogram
from lshindex.jobs.report.samples import sample_groups, sample_pairs
from lshindex.jobs.sides import fields_of
from lshindex.results import Duplicate, Key

# Controls, the marks that reorder a line, and surrogates, which cannot be encoded.
_UNSEEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_FIELD_CHARACTERS = 300
"""A shown field is cut short after a few lines."""


class Comparison(NamedTuple):
    """The kept record is on the left. `absent` says why it has no text there."""

    pair: Duplicate
    rows: list[Row]
    absent: str
    fields: list[tuple[str, str, str]]
    """The name of each shown field, and its value in each record."""


def render(job: Job, outcome: Outcome, compared: Compared, seconds: float) -> bytes:
    """Make the page. The texts that it shows are read again from the `compared` batches."""
    result, threshold, inputs = outcome.result, job.question.threshold or 0.0, compared.inputs
    misses = outcome.near_misses or NearMisses([], threshold, 0, 0)
    groups = sample_groups(result)
    dropped, near = (sample_pairs(pairs, threshold) for pairs in (result.duplicates, misses.pairs))
    wanted = {("input", pair.key) for pair in dropped + near}
    wanted |= {(pair.source, pair.kept) for pair in dropped + near}
    wanted |= {(group.source, group.kept) for group in groups}
    items = _fetch(wanted, compared, job.sketcher.settings.weighted)
    values = _fetch_fields(wanted, compared, job) if job.options.show else {}

    def shown(source: str, key: Key) -> list[str]:
        found = values.get((source, key), [None] * len(job.options.show))
        return [excerpt(as_text(value), _FIELD_CHARACTERS) for value in found]

    def comparison(pair: Duplicate) -> Comparison:
        kept, own = items.get((pair.source, pair.kept)), items.get(("input", pair.key))
        fields = list(zip(job.options.show, shown(pair.source, pair.kept), shown("input", pair.key), strict=True))
        if kept is not None and own is not None:
            return Comparison(pair, side_by_side(kept, own), "", fields)
        left, right = ([] if item is None else [Piece(excerpt(item))] for item in (kept, own))
        return Comparison(pair, [Row(left, right)], absence(pair.source) if kept is None else "", fields)

    def absence(source: str) -> str:
        if compared.has_contents(source):
            return "This record could not be read a second time."
        return "This record is in an index, which stores no text."

    def preview(source: str, key: Key) -> str | None:
        return None if (item := items.get((source, key))) is None else excerpt(item, 160)

    page = _template().render(
        names=["a batch"] if inputs is None else inputs.names,
        fields=_compared_fields(compared),
        job=job,
        result=result,
        threshold=threshold,
        of_texts=any(isinstance(item, str) for item in items.values()),
        estimates=not job.settings.exact or any(pair.error for pair in dropped),
        skipped=0 if inputs is None else inputs.skipped,
        seconds=seconds,
        fields_of=lambda group: zip(job.options.show, shown(group.source, group.kept), strict=True),
        misses=misses,
        bins=histogram(result.duplicates, misses, threshold),
        groups=[(group, preview(group.source, group.kept), absence(group.source)) for group in groups],
        dropped=list(map(comparison, dropped)),
        near=list(map(comparison, near)),
    )
    return page.encode()


def _compared_fields(compared: Compared) -> list[str]:
    read = [] if compared.inputs is None else compared.inputs.fields_read()
    return list(dict.fromkeys(name for fields in read for name in fields._replace(id=None).names()))


def _fetch(wanted: set[tuple[str, Key]], compared: Compared, weighted: bool) -> dict[tuple[str, Key], Any]:
    items: dict[tuple[str, Key], Any] = {}
    for source in filter(compared.has_contents, {source for source, _ in wanted}):
        keys = {key for place, key in wanted if place == source}
        items |= {(source, key): item for key, item in compared.fetch(source, keys, weighted).items()}
    return items


def _fetch_fields(wanted: set[tuple[str, Key]], compared: Compared, job: Job) -> dict[tuple[str, Key], list[Any]]:
    values: dict[tuple[str, Key], list[Any]] = {}
    for source in {source for source, _ in wanted}:
        keys = {key for place, key in wanted if place == source}
        only = compared.items if source == "input" else job.index
        for side, own in compared.sole_holders(keys) if source == "against" else [(only, keys)]:
            values |= {(source, key): found for key, found in fields_of(side, own, job.options.show).items()}
    return values


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_visible,
    )
    environment.filters |= {
        "number": "{:,}".format,
        "brief": _brief,
        "score": _score,
        "key": lambda key: clipped(str(key), 80),
    }
    return environment.get_template("page.html")


def _visible(value: Any) -> Any:
    if not isinstance(value, str) or isinstance(value, Markup):
        return value
    return _UNSEEN.sub(lambda match: f"\\u{ord(match[0]):04x}", value)


def _score(score: float) -> str:
    """Rounded down, so that a near miss never shows the threshold, nor a near copy 1."""
    return f"{math.floor(score * 1000 + 1e-9) / 1000:.3f}"


def _brief(count: int) -> str:
    """A count that fits above a bar."""
    for unit, size in (("M", 1e6), ("k", 1e3)):
        if count >= 0.9995 * size:
            return f"{count / size:.{1 if count < 9.95 * size else 0}f}{unit}"
    return str(count)
