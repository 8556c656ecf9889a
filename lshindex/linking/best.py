"""The best rows that a search has found so far: a binary heap with the worst at its root.

Of two rows with one score, the earlier is the better.
"""

from typing import NamedTuple

import numpy as np

from lshindex.compiled.jit import inlined, subkernel


class Best(NamedTuple):
    """Room for as many rows as are wanted, with their scores."""

    rows: np.ndarray
    scores: np.ndarray


@inlined
def _beats(score: float, row: int, best: Best, place: int) -> bool:
    return score > best.scores[place] or (score == best.scores[place] and row < best.rows[place])


@inlined
def _replace_root(best: Best, count: int, score: float, row: int) -> None:
    place = 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count and _beats(best.scores[child], best.rows[child], best, child + 1):
            child += 1
        if not _beats(score, row, best, child):
            break
        best.scores[place], best.rows[place] = best.scores[child], best.rows[child]
        place = child
    best.scores[place], best.rows[place] = score, row


@inlined
def offer(best: Best, count: int, score: float, row: int) -> bool:
    """Add a row to the `count` that are there, in place of the worst if there is no room. Tell whether it went in."""
    if count == len(best.rows):
        if not _beats(score, row, best, 0):
            return False
        _replace_root(best, count, score, row)
        return True
    place = count
    while place and not _beats(score, row, best, (place - 1) >> 1):
        parent = (place - 1) >> 1
        best.scores[place], best.rows[place] = best.scores[parent], best.rows[parent]
        place = parent
    best.scores[place], best.rows[place] = score, row
    return True


@subkernel
def put_in_order(best: Best, count: int) -> None:
    """Turn the heap into a list, best first."""
    for last in range(count - 1, 0, -1):
        score, row = best.scores[last], best.rows[last]
        best.scores[last], best.rows[last] = best.scores[0], best.rows[0]
        _replace_root(best, last, score, row)
