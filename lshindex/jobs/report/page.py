"""Filling in a report: its template, the bins of its chart, and the pairs that it shows."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jinja2
import numpy as np
from markupsafe import Markup

from lshindex.files.formats.result_values import as_text, percent
from lshindex.jobs.report.differences import clipped, excerpt
from lshindex.jobs.sides import Side
from lshindex.messages import printable
from lshindex.results import Duplicate, Pair

_FIELD_CHARACTERS = 300
"""A shown field is cut short after a few lines."""


_Scored = TypeVar("_Scored", Duplicate, Pair)

_NEAREST_PAIRS = 5
"""How many of the nearest pairs are shown on each side of the threshold, to help in judging it."""
_SCORE_STEP = 0.05
"""Further from the threshold, one pair is shown for each step of this size in score."""


def input_names(side: Side) -> list[str]:
    return ["an index" if side.is_index else "a batch"] if side.dataset is None else side.dataset.names


def compared_fields(side: Side) -> list[str]:
    read = [] if side.dataset is None else side.dataset.fields_read()
    return list(dict.fromkeys(name for fields in read for name in fields._replace(id=None).names()))


def field_excerpts(values: Iterable[Any]) -> list[str]:
    return [excerpt(as_text(value), _FIELD_CHARACTERS) for value in values]


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lshindex.jobs", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_visible,
    )
    environment.filters |= {
        "number": "{:,}".format,
        "brief": _brief,
        "total": _total,
        "score": _score,
        "percent": percent,
        "key": lambda key: clipped(str(key), 80),
    }
    return environment.get_template(name)


def _visible(value: Any) -> Any:
    if not isinstance(value, str) or isinstance(value, Markup):
        return value
    return printable(value, keep="\t\n\r\u2028\u2029")


def _score(score: float) -> str:
    """Round down, so that a near miss never displays as the threshold, and a near-copy never as 1."""
    return f"{math.floor(score * 1000 + 1e-9) / 1000:.3f}"


def _brief(count: int) -> str:
    """Shorten a count to fit above a bar."""
    for unit, size in (("M", 1e6), ("k", 1e3)):
        if count >= 0.9995 * size:
            return f"{count / size:.{1 if count < 9.95 * size else 0}f}{unit}"
    return str(count)


def _total(count: int) -> str:
    """Format a running total under the chart, which has room for six characters. Neighbours often differ by little."""
    if count < 100_000:
        return f"{count:,}"
    return f"{count / 1e3:.0f}k" if count < 999_500 else f"{count / 1e6:.4g}M"


class Bin(NamedTuple):
    """The scores from `low` to just under `high`. The last bin holds those of exactly 1."""

    low: float
    high: float
    records: int
    passing: bool
    estimated: bool
    at_least: int
    """The records in this bin and all higher ones: about as many as a threshold of `low` would drop or match."""


def binned(
    passing: np.ndarray, failing: np.ndarray, threshold: float, *, floor: float, width: float, scale: float = 1.0
) -> list[Bin]:
    """Count scores from `floor` up, in bins one of whose edges is the threshold.

    The failing scores may be a sample, in which each stands for `scale` records.
    """
    below = math.ceil(round((threshold - floor) / width, 6))
    above = math.ceil(round((1 - threshold) / width, 6))
    lows = [max(floor, round(threshold + step * width, 9)) for step in range(-below, above)] + [1.0]
    lows[below] = threshold
    counts = np.rint(_count(failing, lows) * scale).astype(int) + _count(passing, lows)
    totals = counts[::-1].cumsum()[::-1]
    return [
        Bin(low, high, int(counts[i]), i >= below, i < below and scale > 1, int(totals[i]))
        for i, (low, high) in enumerate(zip(lows, [*lows[1:], 1.0], strict=True))
    ]


def _count(scores: np.ndarray, lows: list[float]) -> np.ndarray:
    return np.bincount(np.searchsorted(lows[1:], scores, "right"), minlength=len(lows))


def sample_pairs(pairs: Sequence[_Scored], threshold: float) -> list[_Scored]:
    """Choose the pairs nearest the threshold, and then one for each step away from it, to show other scores."""

    def distance(pair: _Scored) -> float:
        return abs(pair.score - threshold)

    chosen = heapq.nsmallest(_NEAREST_PAIRS, pairs, key=distance)
    steps: dict[int, _Scored] = {}
    for pair in pairs:
        step = int(distance(pair) / _SCORE_STEP + 1e-9)
        if step not in steps or distance(pair) < distance(steps[step]):
            steps[step] = pair
    return chosen + [steps[step] for step in sorted(steps) if steps[step] not in chosen]
