"""The report of `resolve`."""

import base64
import hashlib
import json
import math
from importlib import resources
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from lshindex.batches.keys import decode_keys, take_keys
from lshindex.ingest.texts import Texts, decoded
from lshindex.jobs.report.differences import Row, unshared_words
from lshindex.jobs.report.page import field_excerpts, input_names, template
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.entities import Entities, ResolveOptions
from lshindex.jobs.resolve.judgements import Judgements
from lshindex.jobs.resolve.levels import ABSENT, BANDS, EQUAL, Comparer
from lshindex.jobs.resolve.result import ResolveResult
from lshindex.jobs.resolve.table import Table
from lshindex.jobs.sides import Side
from lshindex.results import Key

_SHOWN_PAIRS, _SHOWN_ENTITIES = 25, 10
_NEAR = 0.01
"""A near miss has at least this share of the threshold's probability."""
_SIZE_STARTS = np.array([1, 2, 3, 4, 5, 6, 11, 21, 51, 101])
_LEVEL_NAMES = ["missing", "different", *(f"{least:.0%}+ alike" for least in BANDS[1:]), "equal"]


class Evidence(NamedTuple):
    field: str
    values: Row
    level: str
    weight: float


class Doubt(NamedTuple):
    a: Key
    b: Key
    probability: float
    evidence: list[Evidence]
    across: float
    """The weight of the elements that the two rows have in different fields."""
    verdicts: list[str]
    """The lines that say, in a file for `known`, that they are one entity, and that they are not."""


def render(
    result: ResolveResult,
    entities: Entities,
    table: Table,
    judged: Judgements,
    side: Side,
    options: ResolveOptions,
    seconds: float,
) -> bytes:
    sizes = np.bincount(entities.firsts)
    largest = np.argsort(-sizes, kind="stable")[: min(_SHOWN_ENTITIES, (sizes > 1).sum())]
    bins = np.bincount(np.searchsorted(_SIZE_STARTS, sizes[sizes > 0], "right") - 1).tolist()
    merges, misses = _doubtful_pairs(entities, judged, options.threshold)
    earlier = [
        _verdict(_keys(table, pair), match)
        for match, pairs in zip((True, False), judged, strict=True)
        for pair in pairs
    ]
    script = resources.files(__package__).joinpath("report.js").read_text("utf-8")
    page = template("resolve/report.html").render(
        names=input_names(side),
        options=options,
        result=result,
        rows=len(entities.firsts),
        entity_count=int((sizes > 0).sum()),
        merged_rows=int(sizes[sizes > 1].sum()),
        skipped=side.skipped,
        seconds=seconds,
        prior=entities.model.prior,
        examples=round(entities.model.examples),
        level_names=_LEVEL_NAMES[1:-1],
        worths={name: _worths(entities, entities.fields.index(name)) for name in result.compared},
        sizes=[(_size_name(at), count) for at, count in enumerate(bins)],
        largest=[(*_keys(table, row[None]), int(sizes[row]), _values(table, result, row)) for row in largest],
        merges=_doubts(result, entities, table, merges),
        misses=_doubts(result, entities, table, misses),
        earlier=earlier,
        factor=_factor,
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode()


def _factor(weight: float) -> str:
    """Show a weight as what it does to the odds of a match."""
    factor = math.exp(min(abs(weight), 30))
    if factor < 1.05:
        return "×1"
    return ("×" if weight > 0 else "÷") + (f"{factor:.1f}" if factor < 10 else f"{float(f'{factor:.2g}'):,.0f}")


def _size_name(at: int) -> str:
    if at + 1 == len(_SIZE_STARTS):
        return f"over {_SIZE_STARTS[at] - 1}"
    first, last = _SIZE_STARTS[at], _SIZE_STARTS[at + 1] - 1
    return str(first) if first == last else f"{first} to {last}"


def _worths(entities: Entities, field: int) -> list[float]:
    """Return a field's weight at each level short of equal, and then if equal in its commonest and its rarest value."""
    model, values = entities.model, entities.profiles.values[:, field]
    rarities = model.rarities[values[values != MISSING]]
    common, rare = model.matching[field, EQUAL] - [rarities.max(), rarities.min()]
    return [*np.minimum((model.matching - model.other)[field, ABSENT + 1 : EQUAL], max(rare, 0)), common, rare]


def _doubtful_pairs(entities: Entities, judged: Judgements, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Choose the merges and the near misses to show, as positions in `entities.pairs`. None is settled by a rule.

    A doubtful merge is the best pair of a profile that has no good one in its entity.
    """
    pairs, chances, vetoes = entities.pairs, entities.probabilities, entities.rules.vetoes
    ends = np.sort(entities.firsts[entities.rows][pairs], axis=1)
    inner = np.flatnonzero(ends[:, 0] == ends[:, 1])
    best = np.zeros(len(entities.rows))
    np.maximum.at(best, pairs[inner], chances[inner, None])
    merges = inner[(best[pairs[inner]] == chances[inner, None]).any(axis=1)]
    merges = merges[np.diff(entities.rules.together[pairs[merges]]).ravel() != 0]

    misses = np.flatnonzero((ends[:, 0] != ends[:, 1]) & (chances >= _NEAR * threshold))
    packed = ends[:, 0] << 32 | ends[:, 1]
    settled = np.sort(entities.firsts[judged.others], axis=1)
    misses = misses[~np.isin(packed[misses], settled[:, 0] << 32 | settled[:, 1])]
    ours, theirs = vetoes[pairs[misses, 0]], vetoes[pairs[misses, 1]]
    misses = misses[~((ours != theirs) & (np.minimum(ours, theirs) != MISSING)).any(axis=1)]

    def first_of_each(chosen: np.ndarray, sign: int) -> np.ndarray:
        chosen = chosen[np.argsort(sign * chances[chosen], kind="stable")]
        return chosen[np.sort(np.unique(packed[chosen], return_index=True)[1])[:_SHOWN_PAIRS]]

    return first_of_each(merges, 1), first_of_each(misses, -1)


def _doubts(result: ResolveResult, entities: Entities, table: Table, chosen: np.ndarray) -> list[Doubt]:
    compared = Comparer(entities.profiles, 1).compare(entities.pairs[chosen])
    weights, doubts = entities.model.evidence(entities.profiles, compared).tolist(), []
    for at, rows in enumerate(np.sort(entities.rows[compared.pairs], axis=1)):
        (a, b), evidence = _keys(table, rows), []
        for name, ours, theirs in zip(result.compared, *(_values(table, result, row) for row in rows), strict=True):
            field = entities.fields.index(name)
            level = _LEVEL_NAMES[compared.levels[at, field]]
            evidence.append(Evidence(name, unshared_words(ours, theirs)[0], level, weights[at][field]))
        verdicts = [_verdict([a, b], match) for match in (True, False)]
        doubts.append(Doubt(a, b, float(entities.probabilities[chosen[at]]), evidence, weights[at][-1], verdicts))
    return doubts


def _keys(table: Table, rows: np.ndarray) -> list[Key]:
    return decode_keys(take_keys(table.keys, rows))


def _values(table: Table, result: ResolveResult, row: int) -> list[str]:
    columns = (table.compared[name] for name in result.compared)
    return field_excerpts(decoded(Texts(data, spans[row : row + 1]))[0] for data, spans in columns)


def _verdict(keys: list[Key], match: bool) -> str:
    return json.dumps({"a": keys[0], "b": keys[1], "match": match})
