"""The kinds of index that every law holds for."""

from typing import Any, NamedTuple

import pytest

from lshindex import Index


class Kind(NamedTuple):
    name: str
    exact: bool
    weighted: bool = False

    def index(self, path: Any = None, **settings: Any) -> Index:
        return Index(path, exact=self.exact, weighted=self.weighted, **settings)

    def agrees(self, result: Any, truth: float) -> bool:
        """Whether a result has the true score: exactly, or within four of its errors if it is an estimate."""
        if self.exact:
            return (result.score, result.error) == (truth, 0.0)
        return abs(result.score - truth) <= 4 * result.error


SKETCH_ONLY, EXACT = Kind("sketch-only", exact=False), Kind("exact", exact=True)
KINDS = [SKETCH_ONLY, EXACT, Kind("weighted", False, weighted=True), Kind("weighted-exact", True, weighted=True)]

every_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
