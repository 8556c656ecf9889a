"""Merging profiles into entities, by average linkage.

The **linkage** of two clusters is the mean probability of a match over all the pairs of their rows. The two clusters
with the highest are merged, for as long as that reaches the threshold. So one wrong pair cannot join two entities, as
it would if connected components were taken.

The kernel uses the nearest-neighbour chain, which `jobs/link/partners.py` explains. It knows only the pairs that were
compared, and counts the others as 0. That would split a large entity. So where two clusters stay apart despite a likely
pair, more of their pairs are compared, and the clusters are merged again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshindex.batches.ragged import sort_by_bucket, starts_from
from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.types import Array, Matrix, Out
from lshindex.jobs.resolve.columns import MISSING

_UNIT = 1 << 24
"""Probabilities are summed as integer multiples of 1 / `_UNIT`, so that a sum is the same in any order."""
_NEGLIGIBLE = 0.001
_SAMPLED_PAIRS = 64
"""The linkage of two clusters with more pairs of rows than this is estimated from this many, to about 0.06."""
_GOLDEN_RATIO = 0.6180339887498949
_NONE = -1


class Rules(NamedTuple):
    """What the user demands of the profiles."""

    vetoes: np.ndarray
    """For each profile and veto, the number of its value, or `MISSING`."""
    together: np.ndarray
    """For each profile, the number of the cluster that it starts in. They are numbered from 0, with no gaps."""
    apart: np.ndarray
    """Pairs of profiles that must not be merged."""


class _Graph(NamedTuple):
    """Some clusters, and the edges of each: one to each cluster with which it has a likely pair."""

    starts: Array[np.int64]
    neighbours: Array[np.int64]
    sums: Array[np.int64]
    """The total probability of an edge's pairs of rows. It is negative if the two must stay apart."""


class _Merged(NamedTuple):
    """The larger clusters that the graph's are merged into. Each has the number of one of its members."""

    labels: Array[np.int64]
    nexts: Array[np.int64]
    """The members of each are a circular list."""
    sizes: Array[np.int64]
    vetoes: Matrix[np.int32]


def cluster(
    pairs: np.ndarray,
    probabilities: np.ndarray,
    copies: np.ndarray,
    rules: Rules,
    threshold: float,
    score: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the cluster of each profile, which stands for a number of `copies`. `score` compares further pairs."""
    kept = np.flatnonzero(probabilities >= min(_NEGLIGIBLE, threshold))
    pairs, probabilities = pairs[kept], probabilities[kept]
    labels = _merge(
        rules.together, rules.together[pairs], probabilities * copies[pairs].prod(axis=1), copies, rules, threshold
    )
    likely, count = pairs[probabilities >= threshold], _NONE
    while count != (count := int(labels.max(initial=0))):
        ends = np.sort(labels[likely], axis=1)
        likely, ends = (
            likely[ends[:, 0] != ends[:, 1]],
            np.unique(ends[ends[:, 0] != ends[:, 1]].view("i8,i8")).view(np.int64).reshape(-1, 2),
        )
        sizes = np.bincount(labels, copies)
        labels = _merge(
            labels, ends, linkages(labels, copies, ends, score) * sizes[ends].prod(axis=1), copies, rules, threshold
        )
    return labels


def linkages(
    labels: np.ndarray, copies: np.ndarray, ends: np.ndarray, score: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the linkage of some pairs of clusters: from all their pairs of rows, or from an even sample."""
    order = np.argsort(labels, kind="stable")
    members, sizes = order.repeat(copies[order]), np.bincount(labels, copies).astype(np.int64)
    ours, theirs = sizes[ends].T
    counts = np.minimum(ours * theirs, _SAMPLED_PAIRS)
    edges = np.arange(len(ends)).repeat(counts)
    steps, ours, theirs = np.arange(len(edges)) - starts_from(counts)[edges], ours[edges], theirs[edges]
    is_whole = ours * theirs <= _SAMPLED_PAIRS
    picks = np.column_stack(
        [steps * ours // counts[edges], np.where(is_whole, steps % theirs, steps * _GOLDEN_RATIO % 1 * theirs)]
    )
    pairs = np.sort(members[starts_from(sizes)[ends[edges]] + picks.astype(np.int64)], axis=1)
    return np.bincount(edges, score(pairs), len(ends)) / counts


def _merge(
    labels: np.ndarray, ends: np.ndarray, sums: np.ndarray, copies: np.ndarray, rules: Rules, threshold: float
) -> np.ndarray:
    """Merge the clusters of `labels`, given the total probability of some pairs of them. Return the new labels."""
    sizes = np.bincount(labels, copies).astype(np.int64)
    vetoes = np.full((len(sizes), rules.vetoes.shape[1]), MISSING, np.int32)
    np.maximum.at(vetoes, labels, rules.vetoes)
    ends = np.concatenate([ends, labels[rules.apart]])
    units = np.append(np.ceil(sums * _UNIT).astype(np.int64), np.full(len(rules.apart), _NONE))
    order, starts = sort_by_bucket(ends.ravel(), len(sizes))
    graph = _Graph(starts, ends[:, ::-1].ravel()[order], units[order // 2])
    merged = _Merged(np.arange(len(sizes)), np.arange(len(sizes)), sizes, vetoes)
    chain, touched, totals = np.zeros((3, len(sizes) + 1), np.int64)
    _follow_chains(graph, merged, threshold * _UNIT, chain, touched, totals)
    return np.unique(merged.labels, return_inverse=True)[1][labels]


@kernel
def _follow_chains(
    graph: _Graph,
    merged: Out[_Merged],
    least: float,
    chain: Out[Array[np.int64]],
    touched: Out[Array[np.int64]],
    totals: Out[Array[np.int64]],
) -> None:
    for start in range(len(merged.labels)):
        depth = 0
        while True:
            chain[0] = merged.labels[start]
            previous = chain[depth - 1] if depth else _NONE
            nearest = _nearest(graph, merged, chain[depth], previous, least, touched, totals)
            if nearest == _NONE:  # only at the start of a chain, since any later cluster can choose the one before it
                break
            if nearest == previous:
                _join(merged, previous, chain[depth])
                depth = max(depth - 2, 0)
            else:
                depth += 1
                chain[depth] = nearest


@inlined
def _nearest(
    graph: _Graph, merged: _Merged, own: int, previous: int, least: float, touched: np.ndarray, totals: np.ndarray
) -> int:
    """Return the cluster with the highest linkage, if that is at least `least`. `totals` is all 0 before and after."""
    member, count = own, 0
    while True:
        for edge in range(graph.starts[member], graph.starts[member + 1]):
            other, total = merged.labels[graph.neighbours[edge]], graph.sums[edge]
            if other != own and total != 0:
                touched[count], count = other, count + (totals[other] == 0)
                totals[other] = _NONE if min(total, totals[other]) < 0 else totals[other] + total
        member = merged.nexts[member]
        if member == own:
            break
    nearest, best = _NONE, least
    for other in touched[:count]:
        linkage, totals[other] = totals[other] / (float(merged.sizes[own]) * float(merged.sizes[other])), 0
        wins_tie = nearest == _NONE or other == previous or (nearest != previous and other < nearest)
        if (linkage > best or (linkage == best and wins_tie)) and not _is_vetoed(merged.vetoes, own, other):
            nearest, best = other, linkage
    return nearest


@inlined
def _is_vetoed(vetoes: np.ndarray, one: int, other: int) -> bool:
    differs = False
    for i in range(vetoes.shape[1]):
        differs |= min(vetoes[one, i], vetoes[other, i]) != MISSING and vetoes[one, i] != vetoes[other, i]
    return differs


@inlined
def _join(merged: _Merged, one: int, other: int) -> None:
    kept, gone = (one, other) if merged.sizes[one] >= merged.sizes[other] else (other, one)
    member = gone
    while merged.labels[member] != kept:
        merged.labels[member], member = kept, merged.nexts[member]
    merged.nexts[kept], merged.nexts[gone] = merged.nexts[gone], merged.nexts[kept]
    merged.sizes[kept] += merged.sizes[gone]
    for i in range(merged.vetoes.shape[1]):
        merged.vetoes[kept, i] = max(merged.vetoes[kept, i], merged.vetoes[gone, i])
