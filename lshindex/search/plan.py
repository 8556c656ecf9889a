"""A question (threshold, k, measure and recall), and the plan that answers it with that recall.

A sketch's registers are split into 32 **bands**. Two sets **collide at depth d** if, in some band, their first d
registers are equal. A register is equal with a probability of about J, the Jaccard of the two sets, so they collide
with the probability 1 - (1 - J^d)^32. A deep collision is rare and cheap to look up, and a shallow one finds less
similar sets. The **reach** of a depth is the lowest J at which collisions meet the caller's `recall`.

A stored set is a **candidate** if it collides with the query, or if the two sizes allow a match at a Jaccard that no
depth reaches. Only candidates are scored. They are listed by looking up the bands (a **probe**), by reading every row
(a **scan**), or by a join (`join/chains.py`). All three give the same answer.

On an exact index, a top-k search, a recall of 1 or a low threshold gets a **complete** plan instead. Every stored set
is then a candidate, no step is probabilistic, and the answer equals that of brute force. Posting lists make it fast.

An index with `idf` is always asked for a recall of 1. Its registers ignore the weights, so they say nothing of a score.
Sketching by the weights would make it several times as slow to build, and posting lists are at their best where the
rarest elements carry most of the weight.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import float_bits
from lshindex.compiled.types import record_in, record_type
from lshindex.errors import InvalidValueError
from lshindex.search.measures import JACCARD, MEASURES, least_jaccard, needed_jaccard
from lshindex.settings import BASE, Settings

BANDS = 32
MAX_DEPTH = 6
DEFAULT_K = 10

_SELECTIVE_DEPTH = 2
"""The lowest depth that rules out most sets. At depth 1, sets with a single common element are likely to collide."""

ALWAYS_SCANNED = 1 << 10
"""Up to this many sets, a scan takes about as long as a probe."""
_SCANNED_FOR_TOP_K = 1 << 14
"""Up to this many sets, a top-k search falls back on a scan if the bands have not found enough."""

_TABLES_SHARE_OF_MISSES, _FILTERS_SHARE_OF_MISSES = 0.8, 0.1
"""The allowed misses, `1 - recall`, are split: 0.8 for the bands, and 0.1 each for two tests in `scores.py`."""
_OUT_OF_REACH = 2.0
"""The reach of an unused depth. It is greater than any Jaccard."""
_PREFILTER_REGISTERS, _PREFILTER_RECALL = 256, 0.998
"""The prefilter (see `bands/stages.py`) is used only with at least this many registers, and up to this recall.

The 64 registers that it reads must span at most 8 bands, and it misses too many matches for a higher recall.
"""
_SIZE_RATIOS = 12
"""The number of size ratios in `Plan.beyond_chance`. The last one stands for every ratio above about 8,000."""
_CHANCE_OF_A_FALSE_RESULT = 1e-3
"""The accepted probability that some pair, in a whole index of disjoint sets, looks like a match."""


class Plan:
    """Everything that can be computed before a search. Kernels get it as a NumPy record of type `PLAN`."""

    measure: int
    threshold: float
    """The lowest score of a match, or 0 for no threshold."""
    k: int
    """The most results, or 0 for no limit."""
    registers: int
    rate: float
    exact: bool
    weighted: bool
    complete: bool
    reach: Annotated[np.ndarray, (np.float64, MAX_DEPTH + 1)]
    """For each depth, the lowest Jaccard that it finds with the required recall."""
    may_scan: bool
    """Whether the search ends by scanning the sets that no depth reaches."""
    expects_scan: bool
    prefilters: bool
    """Whether a collision at depth 1 must be confirmed by a second equal register. See `bands/stages.py`."""
    within_chance: bool
    """Whether the threshold is so low that sketches cannot tell a match from a coincidence."""
    log_miss_bound: float
    """A test may reject a candidate only if a true match would fail it with a probability under exp(-this)."""
    beyond_chance: Annotated[np.ndarray, (np.int64, _SIZE_RATIOS)]
    """The values that the function `beyond_chance` returns, by size ratio."""


PLAN = record_type(Plan)
_COMPLETE_AT, _EXPECTS_SCAN_AT = (dict(PLAN.fields or {})[name][1] for name in ("complete", "expects_scan"))
"""The byte offsets of two flags that every query reads. Reading them as NumPy fields takes several times as long."""


class Question(NamedTuple):
    threshold: float | None
    k: int | None
    measure: str
    recall: float


def ask(settings: Settings, threshold: Any, k: Any, measure: Any, recall: Any) -> Question:
    """Validate a caller's arguments. Results are cached, because a program usually repeats a few questions."""
    try:
        return _checked(settings.weighted, settings.idf, threshold, k, measure, recall)
    except TypeError:  # the cache raises this for an unhashable argument, so try again without it
        pass
    return _checked.__wrapped__(settings.weighted, settings.idf, threshold, k, measure, recall)


@functools.lru_cache(256, typed=True)
def _checked(weighted: bool, idf: bool, threshold: Any, k: Any, measure: Any, recall: Any) -> Question:
    if arguments.choice("measure", measure, MEASURES) == "cosine" and weighted:
        raise InvalidValueError(
            "A weighted index cannot answer cosine: it computes the sum of the minima of the weights, and "
            "not their dot product. Use jaccard, containment or coverage, or an index without weights."
        )
    if arguments.share("recall", recall) == 0.0:
        raise InvalidValueError("recall must be above 0, such as 0.99.")
    if k is not None or threshold is None:
        k = DEFAULT_K if k is None else min(arguments.whole_number("k", k, 1), 1 << 62)  # so that it fits an int64
    recall = 1.0 if idf else float(recall)
    return Question(None if threshold is None else arguments.share("threshold", threshold), k, measure, recall)


def deepest(registers: int) -> int:
    """Return the greatest depth that a sketch of this size allows. Bands do not overlap."""
    return min(MAX_DEPTH, registers // BANDS)


def reach(depth: int, recall: float) -> float:
    """Return the lowest Jaccard J that a depth finds: solve (1 - J^depth)^32 = the bands' share of the misses."""
    return (1.0 - (_TABLES_SHARE_OF_MISSES * (1.0 - recall)) ** (1.0 / BANDS)) ** (1.0 / depth)


def needs_complete_plan(settings: Settings, question: Question) -> bool:
    """Tell whether a question needs a complete plan. The choice never depends on the stored data."""
    if not settings.exact:
        return False
    if question.k is not None or question.recall == 1.0:
        return True
    lowest = least_jaccard(MEASURES.index(question.measure), question.threshold or 0.0)
    return lowest < reach(_SELECTIVE_DEPTH, question.recall)


def make_plan(settings: Settings, question: Question, count: int, lists: bool = True) -> np.ndarray:
    """Return the `Plan` for `count` sets, in an array of length 1. It can be complete only if posting `lists` exist."""
    return _plan(settings, question, 1 << max(count - 1, 0).bit_length(), lists)  # rounded up, for more cache hits


def decisive_count(settings: Settings, question: Question, lists: bool) -> int:
    """Return the number of sets beyond which the plan no longer changes, apart from `Plan.beyond_chance`."""
    if lists and needs_complete_plan(settings, question):
        return 0
    return 1 + (_SCANNED_FOR_TOP_K if _is_open_ended(question) else ALWAYS_SCANNED)


def _is_open_ended(question: Question) -> bool:
    return question.threshold is None and question.measure == "jaccard"


@functools.lru_cache(256)
def _plan(settings: Settings, question: Question, count: int, lists: bool) -> np.ndarray:
    plan = np.zeros(1, PLAN)
    plan["complete"] = complete = lists and needs_complete_plan(settings, question)
    certain = complete or question.recall == 1.0
    plan["measure"] = MEASURES.index(question.measure)
    plan["threshold"], plan["k"] = question.threshold or 0.0, question.k or 0
    plan["registers"], plan["exact"], plan["weighted"] = settings.registers, settings.exact, settings.has_weights
    plan["rate"], plan["reach"] = settings.rate, _OUT_OF_REACH
    if not certain and count > ALWAYS_SCANNED:
        for depth in range(1, deepest(settings.registers) + 1):
            plan["reach"][0, depth] = reach(depth, question.recall)
    plan["may_scan"] = may_scan = certain or not _is_open_ended(question) or count <= _SCANNED_FOR_TOP_K
    plan["prefilters"] = (
        not may_scan and settings.registers >= _PREFILTER_REGISTERS and question.recall <= _PREFILTER_RECALL
    )
    plan["log_miss_bound"] = math.inf if certain else -math.log(_FILTERS_SHARE_OF_MISSES * (1.0 - question.recall))
    plan["beyond_chance"] = [
        _least_beyond_chance(settings.registers / 2**i, max(count, 2)) for i in range(_SIZE_RATIOS)
    ]
    if question.measure == "jaccard" and question.threshold and not settings.exact:
        plan["within_chance"] = question.threshold * settings.registers < plan["beyond_chance"][0, 0]
    plan["expects_scan"] = may_scan and not complete and not covers_every_size(record_in(plan))
    return plan


def is_complete(plan: np.ndarray) -> bool:
    return plan.tobytes()[_COMPLETE_AT] != 0


def expects_scan(plan: np.ndarray) -> bool:
    """Tell whether a search is likely to read every stored set, because the bands do not reach its threshold."""
    return plan.tobytes()[_EXPECTS_SCAN_AT] != 0


def _least_beyond_chance(registers: float, count: int) -> int:
    """Return the lowest number of equal registers that no pair among `count` disjoint sets is likely to reach.

    Disjoint sets agree in a register with a probability of at most (BASE - 1)/4 (Ertl, Lemma 16), so a Poisson
    distribution bounds the number of equal registers. Beyond twice the mean, its first term is nearly the whole tail.
    """
    mean, equal = registers * (BASE - 1.0) / 4.0, 1
    allowed = math.log(_CHANCE_OF_A_FALSE_RESULT / (count * count / 2))
    while equal <= 2 * mean or equal * math.log(mean) - mean - math.lgamma(equal + 1) > allowed:
        equal += 1
    return equal


@inlined
def beyond_chance(plan: Plan, left: float, right: float) -> int:
    """Return the fewest equal registers that cannot be a coincidence, for sets of these sizes.

    The more two sizes differ, the rarer a chance agreement is. Item i of `Plan.beyond_chance` is for 2^i times rarer.
    """
    if plan.measure == JACCARD:
        return plan.beyond_chance[0]
    times_rarer = (left + right) * (left + right) / (4.0 * left * right)
    exponent = (float_bits(times_rarer) >> 52) - 1023  # floor(log2), read from the float's own bits
    return plan.beyond_chance[min(max(exponent, 0), _SIZE_RATIOS - 1)]


@inlined
def depth_for(plan: Plan, jaccard: float) -> int:
    """Return the greatest depth that reaches a Jaccard, or 0 if none does."""
    depth = MAX_DEPTH
    while depth > 0 and plan.reach[depth] > jaccard:
        depth -= 1
    return depth


@inlined
def collision_depth(plan: Plan) -> int:
    """Return the depth at which a collision makes a candidate at the plan's threshold, or 0 if the bands are useless.

    For measures other than Jaccard, the bands may cover only some set sizes. Those sizes are searched at depth 1.
    """
    depth = depth_for(plan, least_jaccard(plan.measure, plan.threshold))
    return max(depth, int(plan.measure != JACCARD and plan.reach[1] <= 1.0))


@inlined
def covers(plan: Plan, score: float, query: float, stored: float) -> bool:
    """Tell whether the bands find pairs of sets that have these sizes and this score."""
    return needed_jaccard(plan.measure, score, query, stored) >= plan.reach[1]


@inlined
def covers_every_size(plan: Plan) -> bool:
    """Tell whether the bands find sets of every size at the plan's threshold, so that no scan is needed."""
    return least_jaccard(plan.measure, plan.threshold) >= plan.reach[1]


@inlined
def least_equal(plan: Plan, jaccard: float) -> int:
    """Return a lower bound on the equal registers at this Jaccard, which fails with probability exp(-log_miss_bound).

    This is Bernstein's inequality for a binomial count, solved for the shortfall from its mean.
    """
    mean = plan.registers * jaccard
    third = min(plan.log_miss_bound, 1e6) / 3.0  # an infinite bound would give NaN, and a huge one gives 0
    return int(max(mean - third - math.sqrt(third * (third + 6.0 * mean * (1.0 - jaccard))), 0.0))
