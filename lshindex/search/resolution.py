"""Warnings for questions that are beyond the resolution of sketches, so that matches may be missing."""

import numpy as np

from lshindex.compiled.types import record_in
from lshindex.errors import AccuracyWarning, warn_caller
from lshindex.messages import Message
from lshindex.search.measures import CONTAINMENT, COVERAGE, JACCARD
from lshindex.search.scores import unresolved

_REBUILD = Message("For an exact answer, add the original data to a new index with `exact=True`.")
_NO_INDEX = Message(" If you are not using an index, leave out `exact=False`.")
_UPGRADE = Message("For an exact answer, upgrade this index to the current format with `compact()`.")
_TOO_UNLIKE = (
    "Some of the k nearest sets are too unlike the query for sketches to find, so matches may be missing. Give a "
    "threshold to ask only for close matches. "
)
# The messages are made once, since making one takes a tenth as long as the query that warns.
_BEYOND_REACH = {False: _TOO_UNLIKE + _REBUILD + _NO_INDEX, True: _TOO_UNLIKE + _UPGRADE}
_UNRESOLVED = Message(
    "Sketches cannot resolve this question: the requested overlap is such a small part of the two sets that it could "
    "be a coincidence, so matches may be missing. {}",
    _REBUILD + _NO_INDEX,
)


def warn(message: str) -> None:
    warn_caller(message, AccuracyWarning)


def warn_unresolved() -> None:
    warn(_UNRESOLVED)


def warn_beyond_reach(exact: bool) -> None:
    """Warn that a top-k search ended early. An exact index gets here only in format 1, which has no posting lists."""
    warn(_BEYOND_REACH[exact])


def sizes_unresolved(plan: np.ndarray, queries: np.ndarray, stored: np.ndarray) -> bool:
    """Tell whether some query and stored set differ too much in size for sketches to score. No size may be 0."""
    record = record_in(plan)
    if record.measure == JACCARD or not len(queries) or not len(stored):
        return bool(record.within_chance)
    if record.measure == CONTAINMENT:
        return unresolved(record, record.threshold, queries.min(), stored.max())
    if record.measure == COVERAGE:
        return unresolved(record, record.threshold, queries.max(), stored.min())
    return unresolved(record, record.threshold, 1.0, 1.0)
