"""A shuffle of arrays as plain Dask tasks, which Dask can spill, and run again if a worker dies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lshindex.compiled.jit import kernel

_FAN = 32
"""The most pieces that a stage cuts a part into: the base of the digits, which must be a power of 2."""

Split = Callable[[Any, np.ndarray], Any]


def shuffle(
    parts: list[Any], outputs: int, target: Callable[[Any], np.ndarray], take: Split, join: Callable[[list[Any]], Any]
) -> list[Any]:
    """Send each row of some tasks' results to the output that `target` names. Rows keep their order.

    Each stage sorts by one digit of that number, so the tasks grow with the parts and not with their square.
    """
    import dask

    def route(parts: list[Any], span: int) -> list[Any]:
        if span == 1:
            return [dask.delayed(join)(parts)]
        step = 1
        while step * _FAN < span:
            step *= _FAN
        fan = -(-span // step)
        pieces = [dask.delayed(_split, nout=fan)(part, target, take, step, fan) for part in parts]
        routed = []
        for digit in range(fan):
            column = [piece[digit] for piece in pieces]
            rest = min(step, span - digit * step)
            if rest > 1:
                column = [dask.delayed(join)(column[i : i + fan]) for i in range(0, len(column), fan)]
            routed += route(column, rest)
        return routed

    return route(parts, outputs)


def _split(part: Any, target: Callable[[Any], np.ndarray], take: Split, step: int, fan: int) -> list[Any]:
    targets = np.require(target(part), np.int64, ("C", "A", "W"))
    order, ends = np.empty(len(targets), np.int64), np.zeros(_FAN, np.int64)
    _sort_by_digit(targets, step.bit_length() - 1, order, ends)
    return [take(part, rows) for rows in np.split(order, ends[: fan - 1])]


@kernel
def _sort_by_digit(targets: np.ndarray, shift: int, order: np.ndarray, ends: np.ndarray) -> None:
    """A counting sort, several times as fast as NumPy's stable one. `ends` gets where each digit's rows end."""
    for row in range(len(targets)):
        ends[targets[row] >> shift & (_FAN - 1)] += 1
    total = 0
    for digit in range(_FAN):
        ends[digit], total = total, total + ends[digit]
    for row in range(len(targets)):
        digit = targets[row] >> shift & (_FAN - 1)
        order[ends[digit]] = row
        ends[digit] += 1
