"""A question, and the plan that meets its recall.

A stored set is a candidate if, in some band, its first `depth` registers equal the query's; or if its size
puts the Jaccard that it needs below what the tables reach. Probes, chains and scans only find candidates, so
the answer does not depend on which of them runs.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import float_bits
from lshindex.errors import InvalidValueError
from lshindex.search.measures import JACCARD, MEASURES
from lshindex.settings import BASE, Settings

BANDS = 32
MAX_DEPTH = 6

ALWAYS_SCANNED = 1 << 10
"""Up to this many sets, a scan takes about as long as a probe."""
_SCANNED_FOR_TOP_K = 1 << 14
_SIZE_RATIOS = 12
_CHANCE_OF_A_FALSE_RESULT = 1e-3
"""Among all the pairs of an index of disjoint sets."""

PLAN = np.dtype(
    [
        ("measure", np.int64),
        ("threshold", np.float64),
        ("k", np.int64),  # 0 for no limit
        ("registers", np.int64),
        ("rate", np.float64),
        ("exact", np.int64),
        ("weighted", np.int64),
        ("reach", np.float64, MAX_DEPTH + 1),  # the lowest Jaccard that each depth finds; 2 if none
        ("may_scan", np.int64),
        ("glimpses", np.int64),  # whether one equal register must be backed by another
        ("within_chance", np.int64),  # whether the threshold itself is too low for sketches to see
        ("surprise", np.float64),  # a filter discards only what is less likely than exp(-surprise)
        ("beyond_chance", np.int64, _SIZE_RATIOS),  # see `beyond_chance`
    ],
    align=True,
)


class Question(NamedTuple):
    threshold: float | None
    k: int | None
    measure: str
    recall: float


def ask(settings: Settings, threshold: Any, k: Any, measure: Any, recall: Any) -> Question:
    """Check a caller's arguments."""
    if arguments.choice("measure", measure, MEASURES) == "cosine" and settings.weighted:
        raise InvalidValueError(
            "A weighted index cannot answer cosine: it knows the sum of the minima of the weights, not "
            "their dot product. Use jaccard, containment or coverage, or an index without weights."
        )
    if arguments.share("recall", recall) == 0.0:
        raise InvalidValueError("recall must be above 0, such as 0.99.")
    if k is not None or threshold is None:
        k = 10 if k is None else min(arguments.whole_number("k", k, 1), 1 << 62)
    return Question(None if threshold is None else arguments.share("threshold", threshold), k, measure, float(recall))


def deepest(registers: int) -> int:
    """Bands share no register."""
    return min(MAX_DEPTH, registers // BANDS)


def reach(depth: int, recall: float) -> float:
    """The lowest Jaccard that is found at a depth. The tables get 8/10 of the misses, and each filter 1/10."""
    return (1.0 - (0.8 * (1.0 - recall)) ** (1.0 / BANDS)) ** (1.0 / depth)


def make_plan(settings: Settings, question: Question, count: int) -> np.ndarray:
    """The plan, as an array of one record, for an index of `count` sets."""
    return _plan(settings, question, max(count - 1, 0).bit_length())


@functools.lru_cache(256)
def _plan(settings: Settings, question: Question, count_bits: int) -> np.ndarray:
    count, certain = 1 << count_bits, question.recall == 1.0
    plan = np.zeros(1, PLAN)
    plan["measure"] = MEASURES.index(question.measure)
    plan["threshold"], plan["k"] = question.threshold or 0.0, question.k or 0
    plan["registers"], plan["exact"], plan["weighted"] = settings.registers, settings.exact, settings.weighted
    plan["rate"], plan["reach"] = settings.rate, 2.0
    if not certain and count > ALWAYS_SCANNED:
        for depth in range(1, deepest(settings.registers) + 1):
            plan["reach"][0, depth] = reach(depth, question.recall)
    open_ended = question.threshold is None and question.measure == "jaccard"
    plan["may_scan"] = certain or not open_ended or count <= _SCANNED_FOR_TOP_K
    plan["glimpses"] = not plan["may_scan"][0] and settings.registers >= 256 and question.recall <= 0.998
    plan["surprise"] = math.inf if certain else math.log(10.0 / (1.0 - question.recall))
    plan["beyond_chance"] = [_unexplained(settings.registers / 2**i, max(count, 2)) for i in range(_SIZE_RATIOS)]
    if question.measure == "jaccard" and question.threshold and not settings.exact:
        plan["within_chance"] = question.threshold * settings.registers < plan["beyond_chance"][0, 0]
    return plan


def _unexplained(registers: float, count: int) -> int:
    """Disjoint sets agree in a register with a chance of at most (b - 1)/4 (Lemma 16): bound its Poisson tail."""
    mean, equal = registers * (BASE - 1.0) / 4.0, 1
    allowed = math.log(_CHANCE_OF_A_FALSE_RESULT / (count * count / 2))
    while equal <= 2 * mean or equal * math.log(mean) - mean - math.lgamma(equal + 1) > allowed:
        equal += 1
    return equal


@inlined
def beyond_chance(plan: Any, left: float, right: float) -> int:
    """The fewest equal registers that chance does not explain. Sets of unlike size agree by chance less often."""
    if plan.measure == JACCARD:
        return plan.beyond_chance[0]
    rarer = (left + right) * (left + right) / (4.0 * left * right)
    return plan.beyond_chance[min(max((float_bits(rarer) >> 52) - 1023, 0), _SIZE_RATIOS - 1)]


@inlined
def depth_for(plan: Any, jaccard: float) -> int:
    """The deepest depth that reaches a Jaccard, or 0 if none does."""
    depth = MAX_DEPTH
    while depth > 0 and plan.reach[depth] > jaccard:
        depth -= 1
    return depth


@inlined
def least_equal(plan: Any, jaccard: float) -> int:
    """The equal registers that a set at this Jaccard has, but for a chance of exp(-surprise) (Bernstein)."""
    mean, third = plan.registers * jaccard, min(plan.surprise, 1e6) / 3.0
    return int(max(mean - third - math.sqrt(third * (third + 6.0 * mean * (1.0 - jaccard))), 0.0))
