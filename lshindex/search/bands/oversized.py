"""Kernels that detect oversized buckets, and score a query against a sample of their rows instead of all.

A query's **colliders** in a band are the rows of all tables that collide with it there. A bucket is oversized if it has
very many, as happens when an index holds thousands of near-copies of one text.
"""

import numpy as np
from numpy import uint64

from lshindex.batches.rows import Sets
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import address_of, prefetch
from lshindex.compiled.types import Array, Matrix, Out, record_type
from lshindex.search.bands.hashes import band_hash, prefix_bits
from lshindex.search.join.state import match_row
from lshindex.search.plan import BANDS, Plan
from lshindex.search.registers import count_equal
from lshindex.search.scores import REJECTED, equal_needed_at_any_size
from lshindex.search.tables import lookup
from lshindex.search.tables.layout import TableView
from lshindex.search.views import SegmentView, live_row, query_view, registers_at


class Choice:
    """How many rows match a query, and the position, score and error of the best. The earlier row wins a tie."""

    matches: int
    best: int
    score: float
    error: float


CHOICE = record_type(Choice)
_WORTH_A_SEARCH = 256
"""Above this many entries, a bucket is searched for the prefix, since a rare prefix may share it with a common one."""


@kernel
def bound_colliders(
    tables: Array[TableView],
    registers: Matrix[np.uint16],
    depth: int,
    prefixes: Out[Matrix[np.uint64]],
    bounds: Out[Matrix[np.int64]],
) -> None:
    """For each query and band, write the hash prefix, and add an upper bound on the colliders to `bounds`.

    This usually reads only the directories, which the search is about to read anyway.
    """
    count, free = registers.shape[1], lookup.below(prefix_bits(depth))
    for row in range(len(registers)):
        for band in range(BANDS):
            prefixes[row, band] = band_hash(address_of(registers) + 2 * count * row, count, band) & ~free
    for t in range(len(tables)):
        table = tables[t]
        for row in range(len(registers)):
            for band in range(BANDS):
                prefix, ahead = prefixes[row, band], prefixes[min(row + 1, len(registers) - 1), band]
                if lookup.serves(table, ahead):
                    prefetch(lookup.bucket_at(table, ahead))
                if lookup.serves(table, prefix):
                    first, last = lookup.bucket_of(table, prefix), lookup.bucket_of(table, prefix | free)
                    entries = lookup.entries_of(table, first, last)[1]
                    if entries > _WORTH_A_SEARCH:
                        entries = lookup.find(table, prefix, prefix_bits(depth), 0).length
                    bounds[row, band] += entries


@kernel
def list_colliders(
    segments: Array[SegmentView], tables: Array[TableView], prefix: uint64, depth: int, places: Out[Array[np.int64]]
) -> tuple[int, int]:
    """List the live rows that have a hash prefix, until `places` is full. Return the live and the deleted counts."""
    live = removed = s = 0
    for t in range(len(tables)):
        table = tables[t]
        if lookup.serves(table, prefix):
            found = lookup.find(table, prefix, prefix_bits(depth), 0)
            for position in range(found.length):
                entry = lookup.entry_at(table, found.address, position)
                if lookup.matches(found, entry) and live < len(places):
                    places[live] = lookup.place_in(table, entry)
                    s, row = live_row(segments, places[live], s)
                    live, removed = live + (row >= 0), removed + (row < 0)
    return live, removed


@kernel
def choose_among(
    segment: Array[SegmentView],
    plans: Array[Plan],
    sets: Sets,
    queries: Array[np.int64],
    table: Out[Array[np.uint64]],
    choices: Out[Array[Choice]],
) -> None:
    """Score the rows `queries` of `sets` against every row of one segment, and fill in the zeroed `choices`.

    A row matches only if a search with the same plan would find it.
    """
    plan, least = plans[0], equal_needed_at_any_size(plans[0], plans[0].threshold)
    for i in range(len(queries)):
        query, choice = query_view(sets, queries[i]), choices[i]
        for row in range(segment[0].rows):
            equal = count_equal(query.registers, registers_at(segment[0], row, plan), plan.registers)
            if equal >= least:
                score, error = match_row(segment[0], plan, query, row, equal, table)
                choice.matches += score != REJECTED
                if score > choice.score:
                    choice.best, choice.score, choice.error = row, score, error
