"""Everything that can be asked of a loaded sketch. Each answer must be a number in range, or an error of ours."""

import copy
import math
import warnings
from contextlib import suppress

from lshindex.errors import LshIndexError
from lshindex.sketches import ExpSketch, HyperLogLog
from lshindex.sketches.sketch import Sketch

_SIZE_METHODS = ("corrected", "simple", "ml")
_COMPARE_METHODS = (
    *("ml", "order", "count", "count-and-sizes", "corrected"),
    *("inclusion-exclusion", "lower-bound", "upper-bound"),
)
_ROUNDING = 1e-9


def use(sketch: Sketch, other: Sketch, choice: int) -> None:
    """`choice` picks the method of comparison, since to try them all would take most of the time."""
    with warnings.catch_warnings():
        # numpy warns where it makes a NaN or an infinity out of finite numbers.
        warnings.simplefilter("error", RuntimeWarning)
        assert type(sketch).from_bytes(sketch.to_bytes()) == sketch
        assert type(sketch).__name__ in repr(sketch)
        for method in _SIZE_METHODS:
            with suppress(LshIndexError):
                assert sketch.cardinality(method) >= 0
        with suppress(LshIndexError):
            found = sketch.compare(other, _COMPARE_METHODS[choice % len(_COMPARE_METHODS)])
            assert not any(map(math.isnan, found)), found
            assert min(found) >= -_ROUNDING * found.union, found
            assert max(found.jaccard, found.cosine, found.containment, found.coverage) <= 1 + _ROUNDING, found
        with suppress(LshIndexError):
            assert sketch | other == other | sketch
        with suppress(LshIndexError):
            grown = copy.copy(sketch)
            grown.add("one")
            grown.update(range(3))
            _require_loadable(grown)
        if isinstance(sketch, HyperLogLog):
            with suppress(LshIndexError):
                _require_loadable(sketch.reduce(precision=4, depth=choice))
        if isinstance(sketch, ExpSketch):
            for expression in (sketch & other, sketch - other):
                assert expression.cardinality() >= 0
                assert expression.cardinality_error() >= 0


def _require_loadable(sketch: Sketch) -> None:
    try:
        assert type(sketch).from_bytes(sketch.to_bytes()) == sketch
    except LshIndexError as error:
        raise AssertionError("a sketch refuses its own bytes") from error
