"""Exact intersections, from the elements of two sets."""

import numpy as np
from numpy import float64, uint64

from lshindex.compiled.jit import subkernel
from lshindex.compiled.machine import pointer
from lshindex.hashing.tables import clear_table, find_slot, table_length
from lshindex.search.views import SetView

_MASK, _FINGERPRINT = -2, -1
_ELEMENTS_BETWEEN_CHECKS = 16
"""A branch after each element would cost more than the few look-ups that it saves."""


def new_query_table(elements: int) -> np.ndarray:
    """Space for `count_common`, for queries of up to this many elements.

        | a hash table of one query's elements ... | the mask of its slots | that query's fingerprint |

    The table knows whose elements it holds, so its owner never has to reset it. No set has the fingerprint 0.
    """
    table = np.empty(table_length(elements) + 2, np.uint64)
    table[_FINGERPRINT] = 0
    return table


@subkernel
def count_common(query: SetView, stored: SetView, needed: float, table: np.ndarray) -> float:
    """The exact intersection, or any number below `needed` once that is out of reach."""
    if table[_FINGERPRINT] != uint64(query.fingerprint):
        table[_FINGERPRINT], table[_MASK] = query.fingerprint, clear_table(table, query.length)
        for i in range(query.length):
            element = pointer(query.elements, uint64)[i]
            table[find_slot(table, table[_MASK], element)] = element
    mask, possible, theirs = table[_MASK], stored.length, pointer(stored.elements, uint64)
    for start in range(0, stored.length, _ELEMENTS_BETWEEN_CHECKS):
        for i in range(start, min(start + _ELEMENTS_BETWEEN_CHECKS, stored.length)):
            possible -= table[find_slot(table, mask, theirs[i])] == 0
        if possible < needed:
            break
    return float(possible)


@subkernel
def sum_common_weights(query: SetView, stored: SetView) -> float:
    """The exact weighted intersection. It is summed in the order of the hashes, as the totals are."""
    ours, theirs = pointer(query.elements, uint64), pointer(stored.elements, uint64)
    i, j, total = 0, 0, 0.0
    while i < query.length and j < stored.length:
        if ours[i] == theirs[j]:
            total += min(pointer(query.weights, float64)[i], pointer(stored.weights, float64)[j])
        i, j = i + (ours[i] <= theirs[j]), j + (theirs[j] <= ours[i])  # branchless: the lesser side moves on, or both
    return total
