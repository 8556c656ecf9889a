"""The page, filled in from a run."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from lshindex.duplicates.near_misses import NearMisses
from lshindex.duplicates.run import Run
from lshindex.jobs.report.differences import Piece, Row, clipped, excerpt, side_by_side
from lshindex.jobs.report.histogram import histogram
from lshindex.jobs.report.samples import sample_groups, sample_pairs
from lshindex.results import Duplicate, Key

Fetch = Callable[[Iterable[Key]], Mapping[Key, Any]]
"""Finds the texts or the sets of some keys."""

# Controls, the marks that reorder a line, and surrogates, which cannot be encoded.
_UNSEEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class Comparison(NamedTuple):
    """The kept record is on the left. `absent` says why it has no text there."""

    pair: Duplicate
    rows: list[Row]
    absent: str


def render(run: Run, fetchers: Mapping[str, Fetch], names: Sequence[str], skipped: int, seconds: float) -> bytes:
    """Make the page. `fetchers` has an entry for each source whose records can be read, and `names` are the inputs."""
    result, threshold = run.result, run.question.threshold or 0.0
    misses = run.near_misses or NearMisses([], threshold, 0, 0)
    groups = sample_groups(result)
    dropped, spared = (sample_pairs(pairs, threshold) for pairs in (result.duplicates, misses.pairs))
    wanted = {("input", pair.key) for pair in dropped + spared}
    wanted |= {(pair.source, pair.kept) for pair in dropped + spared}
    wanted |= {(group.source, group.kept) for group in groups}
    items = _fetch(wanted, fetchers)

    def compared(pair: Duplicate) -> Comparison:
        kept, own = items.get((pair.source, pair.kept)), items.get(("input", pair.key))
        if kept is not None and own is not None:
            return Comparison(pair, side_by_side(kept, own), "")
        left, right = ([] if item is None else [Piece(excerpt(item))] for item in (kept, own))
        return Comparison(pair, [Row(left, right)], absence(pair.source) if kept is None else "")

    def absence(source: str) -> str:
        if source in fetchers:
            return "This record could not be read a second time."
        return "This record is in an index, which stores no text."

    def preview(source: str, key: Key) -> str | None:
        return None if (item := items.get((source, key))) is None else excerpt(item, 160)

    page = _template().render(
        names=names,
        run=run,
        threshold=threshold,
        of_texts=any(isinstance(item, str) for item in items.values()),
        estimates=not run.settings.exact or any(pair.error for pair in dropped),
        skipped=skipped,
        seconds=seconds,
        misses=misses,
        bins=histogram(result.duplicates, misses, threshold),
        groups=[(group, preview(group.source, group.kept), absence(group.source)) for group in groups],
        dropped=list(map(compared, dropped)),
        spared=list(map(compared, spared)),
    )
    return page.encode()


def _fetch(wanted: set[tuple[str, Key]], fetchers: Mapping[str, Fetch]) -> dict[tuple[str, Key], Any]:
    items: dict[tuple[str, Key], Any] = {}
    for source, fetch in fetchers.items():
        if keys := [key for place, key in wanted if place == source]:
            items |= {(source, key): item for key, item in fetch(keys).items()}
    return items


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
