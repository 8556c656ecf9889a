"""The stages of `resolve`, from a table's columns to an entity for each row."""

import dataclasses
import os
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from lshindex.files.field_choice import matching_names
from lshindex.ingest.texts import Texts, decoded
from lshindex.jobs.outputs import OutputPath
from lshindex.jobs.resolve.candidates import find_candidates
from lshindex.jobs.resolve.clusters import Rules, cluster
from lshindex.jobs.resolve.columns import MISSING, Column, distinct_spellings, normalised, reason_to_ignore
from lshindex.jobs.resolve.judgements import Judgements, starting_clusters
from lshindex.jobs.resolve.levels import Comparer
from lshindex.jobs.resolve.model import Model, learn
from lshindex.jobs.resolve.profiles import Profiles, distinct_rows, make_profiles
from lshindex.jobs.resolve.table import Table
from lshindex.messages import Message
from lshindex.progress import Display
from lshindex.search.join.state import NO_GROUP
from lshindex.source import Items
from lshindex.threads import all_at_once


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResolveOptions:
    """The arguments of `lshindex.resolve`, which says what each means."""

    threshold: float
    same: tuple[str, ...]
    veto: tuple[str, ...]
    missing: tuple[str, ...]
    known: Items | str | os.PathLike[str] | None
    truth: str | None
    output: OutputPath | None
    report: OutputPath | None
    escape_formulas: bool
    workers: int | None

    @property
    def placeholders(self) -> set[str]:
        return {each.strip().casefold() for each in self.missing}


class Entities(NamedTuple):
    """What the stages found."""

    firsts: np.ndarray
    """For each row, the first row of its entity."""
    fields: list[str]
    """The fields of the profiles."""
    ignored: dict[str, str]
    """The fields that did not count, each with the reason."""
    placeholders: int
    profiles: Profiles
    rows: np.ndarray
    """The first row of each profile."""
    pairs: np.ndarray
    probabilities: np.ndarray
    """The pairs of profiles that were compared."""
    rules: Rules
    model: Model


def exact_codes(texts: Texts, missing: Collection[str]) -> np.ndarray:
    """Number a field's values, ignoring only case and surrounding spaces. A blank or a placeholder is `MISSING`."""
    distinct, numbers, is_missing = distinct_spellings(texts, missing)
    known = {"": MISSING}
    codes = np.array([known.setdefault(each.strip().casefold(), len(known)) for each in decoded(distinct)], np.int32)
    return np.where(is_missing, np.int32(MISSING), codes)[numbers]


def find_entities(
    table: Table, judged: Judgements, options: ResolveOptions, workers: int, display: Display
) -> Entities:
    count, threshold = len(table.group_ids), options.threshold
    with display.waiting("Indexing"):
        columns, ignored, placeholders = _choose_columns(table, options, workers)
        groups = np.where(table.group_ids == NO_GROUP, MISSING, np.unique(table.group_ids, return_inverse=True)[1])
        vetoes = {name: exact_codes(table.named[name], options.placeholders) for name in options.veto}
        must_agree = {Message('they differ in "{}", which `veto=` forbids', name): own for name, own in vetoes.items()}
        roots = starting_clusters(
            judged, table.keys, must_agree | {Message("they differ in a field of `same=`"): groups}
        )

        # A row that was judged is a profile of its own.
        judged_rows, own_numbers = np.unique(np.concatenate(judged)), np.zeros(count, np.int64)
        own_numbers[judged_rows] = judged_rows + 1
        rows, kinds = distinct_rows(
            [groups, *(column.codes for column in columns.values()), *vetoes.values(), own_numbers], count
        )
        profiles, copies, fields = (
            make_profiles(list(columns.values()), rows, groups, workers),
            np.bincount(kinds),
            list(columns),
        )
        del columns

    with display.step("Finding candidates", len(rows)) as advance:
        pairs = find_candidates(profiles, workers, advance)
    repeated = np.flatnonzero((copies > 1) & (profiles.groups != MISSING)).astype(np.int32)
    comparer, pairs = Comparer(profiles, workers), np.concatenate([np.column_stack([repeated, repeated]), pairs])
    with display.step("Comparing", len(pairs)) as advance:
        compared = comparer.compare(pairs, advance)

    with display.waiting("Clustering"):
        model = learn(profiles, comparer, compared)
        probabilities = model.probabilities(profiles, compared)
        del compared
        # Equal rows that say too little, such as only a first name, are not one entity, and join none.
        is_vague = copies > 1
        is_vague[repeated] = (probabilities[: len(repeated)] < threshold) | (probabilities[: len(repeated)] == 0)
        usable = np.flatnonzero((pairs[:, 0] != pairs[:, 1]) & ~is_vague[pairs].any(axis=1) & (probabilities > 0))
        pairs, probabilities, together = pairs[usable], probabilities[usable], np.arange(len(rows))
        together[kinds[list(roots)]] = kinds[list(roots.values())]
        own_vetoes = np.array([own[rows] for own in vetoes.values()], np.int32).reshape(len(vetoes), len(rows)).T
        rules = Rules(own_vetoes, np.unique(together, return_inverse=True)[1], kinds[judged.others])
        labels = cluster(
            pairs,
            probabilities,
            copies,
            rules,
            threshold,
            lambda more: model.probabilities(profiles, comparer.compare(more)),
        )
    labels = np.where(is_vague[kinds], len(rows) + np.arange(count), labels[kinds])
    _, firsts, entities = np.unique(labels, return_index=True, return_inverse=True)
    ignored |= {
        name: "matching rows do not agree in it"
        for name, counts in zip(fields, model.counts, strict=True)
        if not counts
    }
    return Entities(firsts[entities], fields, ignored, placeholders, profiles, rows, pairs, probabilities, rules, model)


def _choose_columns(
    table: Table, options: ResolveOptions, workers: int
) -> tuple[dict[str, Column], dict[str, str], int]:
    """Return the columns to compare, the reason to ignore each of the others, and the number of placeholders."""
    names = [
        name for name in table.compared if not matching_names(name, [*options.same, *filter(None, [options.truth])])
    ]
    made = all_at_once(
        partial(normalised, missing=options.placeholders), [table.compared[name] for name in names], workers
    )
    columns = dict(sorted(zip(names, made, strict=True), key=lambda each: (-each[1].size, each[0])))
    ignored = {name: reason for name in names if (reason := reason_to_ignore(columns[name], is_chosen=table.is_chosen))}
    if len(ignored) == len(columns):  # then the rows may all be copies of one
        ignored = {name: reason for name, reason in ignored.items() if columns[name].size != 1}
    kept = {name: column for name, column in columns.items() if name not in ignored}
    return kept, ignored, sum(column.placeholders for column in made)
