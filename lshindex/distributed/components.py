"""Which documents could affect each other: the connected components of the bands' buckets.

A survivor drops only rows with which it shares a bucket. So the one-machine pass, run inside each component,
gives the one-machine result. Each bucket's rows are linked to its first, so a giant one costs its length.
`pruning.py` takes apart the components that this makes too large.
"""

import numpy as np

from lshindex.compiled.jit import inlined, kernel
from lshindex.search.join.groups import NO_LABEL


def parents_by_label(labels: np.ndarray, included: np.ndarray) -> np.ndarray:
    """What `unite` would leave, were all the included rows that have one label linked."""
    parents, rows = np.arange(len(labels)), np.flatnonzero(included & (labels != NO_LABEL))
    _, firsts, numbers = np.unique(labels[rows], return_index=True, return_inverse=True)
    parents[rows] = rows[firsts[numbers]]
    return parents


@inlined
def root(parents: np.ndarray, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def unite(parents: np.ndarray, edges: np.ndarray) -> None:
    """Union-find. A component's root is its first row."""
    for i in range(len(edges)):
        left, right = root(parents, edges[i, 0]), root(parents, edges[i, 1])
        parents[max(left, right)] = min(left, right)


@kernel
def _flatten(parents: np.ndarray) -> None:
    """Make each row's parent its root. A parent comes before its row, so it is done by then."""
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]


def dissolve_larger(parents: np.ndarray, size: int) -> np.ndarray:
    """Undo the components of more than `size` rows. Return a mask of those rows."""
    _flatten(parents)
    dissolved = (np.bincount(parents) > size)[parents]
    parents[dissolved] = np.flatnonzero(dissolved)
    return dissolved


@kernel
def assign_groups(parents: np.ndarray, groups: np.ndarray, size: int) -> tuple[int, int]:
    """Pack whole components into groups of about `size` rows. A row that is alone gets -1.

    Return the number of groups, and the rows of the largest component.
    """
    _flatten(parents)
    for row in range(len(parents)):
        groups[row] = 0
        groups[parents[row]] += 1
    count, filled, largest = 0, size, 0
    for row in range(len(parents)):
        members = groups[row]
        if parents[row] != row:
            groups[row] = groups[parents[row]]
        elif members == 1:
            groups[row] = -1
        else:
            if filled + members > size:
                count, filled = count + 1, 0
            groups[row], filled, largest = count - 1, filled + members, max(largest, members)
    return count, largest
