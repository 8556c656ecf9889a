"""A shuffle of arrays as plain Dask tasks, which Dask can spill, and run again if a worker dies."""

from collections.abc import Callable
from typing import Any

import numpy as np

_FAN = 32
"""The most pieces that a stage cuts a part into: the base of the digits. Two stages then reach 1,024 outputs."""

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
    digits = (target(part) // step % _FAN).astype(np.uint8)
    order = np.argsort(digits, kind="stable")
    return [take(part, rows) for rows in np.split(order, np.cumsum(np.bincount(digits, minlength=fan))[:-1])]
