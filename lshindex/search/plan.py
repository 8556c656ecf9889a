"""A question, and the plan that meets its recall.

A sketch's registers are cut into 32 **bands**. Two sets **collide at depth d** if, in some band, their first d
registers are equal. A register is equal with a probability of about J, the Jaccard of the two sets, so they collide
with the probability 1 - (1 - J^d)^32. A deep collision is rare and cheap to look up, and a shallow one finds less
similar sets. The **reach** of a depth is the lowest J that it finds as often as the caller's `recall` asks.

A stored set is a **candidate** if it collides with the query, or if the two sizes allow a match at a Jaccard that no
depth reaches. Only candidates are scored. Probes, chains and scans are ways to list them, and the answer does not
depend on which of those runs.

On an exact index, a question that the bands answer badly gets a **complete** plan instead. Every stored set is then
a candidate, no filter relies on chance, and the answer is that of brute force. Element lists make it quick.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from lshindex import arguments
from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import float_bits
from lshindex.compiled.records import record_in, record_type
from lshindex.errors import InvalidValueError
from lshindex.search.measures import JACCARD, MEASURES, least_jaccard, needed_jaccard
from lshindex.settings import BASE, Settings

BANDS = 32
MAX_DEPTH = 6
DEFAULT_K = 10

_SELECTIVE_DEPTH = 2
"""At depth 1, any two sets with one element in common are likely to collide, and so are some with none."""

ALWAYS_SCANNED = 1 << 10
"""Up to this many sets, a scan takes about as long as a probe."""
_SCANNED_FOR_TOP_K = 1 << 14
"""Up to this many sets, a scan is quick enough to end any top-k search that the bands have left short."""

_TABLES_SHARE_OF_MISSES, _FILTERS_SHARE_OF_MISSES = 0.8, 0.1
"""`1 - recall` is shared out among the tables and two filters: on equal registers, and on the likelihood."""
_OUT_OF_REACH = 2.0
"""The reach of a depth that is not used: more than any Jaccard."""
_PREFILTER_REGISTERS, _PREFILTER_RECALL = 256, 0.998
"""The prefilter's 64 registers span few enough bands from this size up, and its misses fit in this recall."""
_SIZE_RATIOS = 12
"""The classes of unlike sizes in `Plan.beyond_chance`. The last takes every ratio above about 8,000."""
_CHANCE_OF_A_FALSE_RESULT = 1e-3
"""Among all the pairs of an index of disjoint sets."""


class Plan:
    """A question and the settings, worked out as far as they can be before a search. Kernels get it as a record."""

    measure: int
    threshold: float
    """0 if there is none."""
    k: int
    """0 for no limit."""
    registers: int
    rate: float
    exact: bool
    weighted: bool
    complete: bool
    reach: Annotated[np.ndarray, (np.float64, MAX_DEPTH + 1)]
    """By depth."""
    may_scan: bool
    """Whether the search goes on to the sets that no depth reaches."""
    expects_scan: bool
    prefilters: bool
    """Whether a collision of a single register must be backed by another equal one."""
    within_chance: bool
    """Whether the threshold itself is too low for sketches to see."""
    log_miss_bound: float
    """A filter discards a candidate only if a true match would look so bad with a probability under exp(-this)."""
    beyond_chance: Annotated[np.ndarray, (np.int64, _SIZE_RATIOS)]
    """Read it through the function of that name."""


PLAN = record_type(Plan)
_COMPLETE_AT, _EXPECTS_SCAN_AT = (dict(PLAN.fields or {})[name][1] for name in ("complete", "expects_scan"))
"""The bytes of two flags that Python reads in every query. NumPy takes several times as long to read a field."""


class Question(NamedTuple):
    threshold: float | None
    k: int | None
    measure: str
    recall: float


def ask(settings: Settings, threshold: Any, k: Any, measure: Any, recall: Any) -> Question:
    """Check a caller's arguments. A program mostly repeats a few questions, so the checked ones are remembered."""
    try:
        return _checked(settings.weighted, threshold, k, measure, recall)
    except TypeError:  # which the cache raises too, for an argument that has no hash
        pass
    return _checked.__wrapped__(settings.weighted, threshold, k, measure, recall)


@functools.lru_cache(256, typed=True)
def _checked(weighted: bool, threshold: Any, k: Any, measure: Any, recall: Any) -> Question:
    if arguments.choice("measure", measure, MEASURES) == "cosine" and weighted:
        raise InvalidValueError(
            "A weighted index cannot answer cosine: it knows the sum of the minima of the weights, not "
            "their dot product. Use jaccard, containment or coverage, or an index without weights."
        )
    if arguments.share("recall", recall) == 0.0:
        raise InvalidValueError("recall must be above 0, such as 0.99.")
    if k is not None or threshold is None:
        k = DEFAULT_K if k is None else min(arguments.whole_number("k", k, 1), 1 << 62)  # so that it fits an int64
    return Question(None if threshold is None else arguments.share("threshold", threshold), k, measure, float(recall))


def deepest(registers: int) -> int:
    """The greatest depth for a size of sketch. Bands share no register."""
    return min(MAX_DEPTH, registers // BANDS)


def reach(depth: int, recall: float) -> float:
    """Solve (1 - J^depth)^32 = the tables' share of the misses, for J."""
    return (1.0 - (_TABLES_SHARE_OF_MISSES * (1.0 - recall)) ** (1.0 / BANDS)) ** (1.0 / depth)


def wants_lists(settings: Settings, question: Question) -> bool:
    """Whether the answer is complete. That depends on nothing else, so that equal contents give equal answers."""
    if not settings.exact:
        return False
    if question.k is not None or question.recall == 1.0:
        return True
    lowest = least_jaccard(MEASURES.index(question.measure), question.threshold or 0.0)
    return lowest < reach(_SELECTIVE_DEPTH, question.recall)


def make_plan(settings: Settings, question: Question, count: int, lists: bool = True) -> np.ndarray:
    """The `Plan`, as an array of one record, for an index of `count` sets. Without `lists` it is never complete."""
    return _plan(settings, question, 1 << max(count - 1, 0).bit_length(), lists)  # rounded up, for the cache's sake


def decisive_count(settings: Settings, question: Question, lists: bool) -> int:
    """From this number of sets up, plans differ only in their floor of chance."""
    if lists and wants_lists(settings, question):
        return 0
    return 1 + (_SCANNED_FOR_TOP_K if _is_open_ended(question) else ALWAYS_SCANNED)


def _is_open_ended(question: Question) -> bool:
    return question.threshold is None and question.measure == "jaccard"


@functools.lru_cache(256)
def _plan(settings: Settings, question: Question, count: int, lists: bool) -> np.ndarray:
    plan = np.zeros(1, PLAN)
    plan["complete"] = complete = lists and wants_lists(settings, question)
    certain = complete or question.recall == 1.0
    plan["measure"] = MEASURES.index(question.measure)
    plan["threshold"], plan["k"] = question.threshold or 0.0, question.k or 0
    plan["registers"], plan["exact"], plan["weighted"] = settings.registers, settings.exact, settings.weighted
    plan["rate"], plan["reach"] = settings.rate, _OUT_OF_REACH
    if not certain and count > ALWAYS_SCANNED:
        for depth in range(1, deepest(settings.registers) + 1):
            plan["reach"][0, depth] = reach(depth, question.recall)
    plan["may_scan"] = may_scan = certain or not _is_open_ended(question) or count <= _SCANNED_FOR_TOP_K
    plan["prefilters"] = (
        not may_scan and settings.registers >= _PREFILTER_REGISTERS and question.recall <= _PREFILTER_RECALL
    )
    plan["log_miss_bound"] = math.inf if certain else -math.log(_FILTERS_SHARE_OF_MISSES * (1.0 - question.recall))
    plan["beyond_chance"] = [_unexplained(settings.registers / 2**i, max(count, 2)) for i in range(_SIZE_RATIOS)]
    if question.measure == "jaccard" and question.threshold and not settings.exact:
        plan["within_chance"] = question.threshold * settings.registers < plan["beyond_chance"][0, 0]
    plan["expects_scan"] = may_scan and not complete and not covers_every_size(record_in(plan))
    return plan


def is_complete(plan: np.ndarray) -> bool:
    return plan.tobytes()[_COMPLETE_AT] != 0


def expects_scan(plan: np.ndarray) -> bool:
    """Whether a search is likely to read every stored set, as the tables cannot cover its threshold."""
    return plan.tobytes()[_EXPECTS_SCAN_AT] != 0


def _unexplained(registers: float, count: int) -> int:
    """The fewest equal registers that no pair among `count` disjoint sets is likely to have.

    Such a pair agrees in a register with a chance of at most (b - 1)/4 (Ertl, Lemma 16), so the number of equal ones
    is at most Poisson. Beyond twice its mean, one term of that distribution is nearly all of its tail.
    """
    mean, equal = registers * (BASE - 1.0) / 4.0, 1
    allowed = math.log(_CHANCE_OF_A_FALSE_RESULT / (count * count / 2))
    while equal <= 2 * mean or equal * math.log(mean) - mean - math.lgamma(equal + 1) > allowed:
        equal += 1
    return equal


@inlined
def beyond_chance(plan: Plan, left: float, right: float) -> int:
    """The fewest equal registers that chance does not explain, for sets of these sizes.

    Sets of unlike size agree by chance less often. Item i of the plan's list is for 2^i times less often.
    """
    if plan.measure == JACCARD:
        return plan.beyond_chance[0]
    times_rarer = (left + right) * (left + right) / (4.0 * left * right)
    exponent = (float_bits(times_rarer) >> 52) - 1023  # floor(log2), read from the float's own bits
    return plan.beyond_chance[min(max(exponent, 0), _SIZE_RATIOS - 1)]


@inlined
def depth_for(plan: Plan, jaccard: float) -> int:
    """The deepest depth that reaches a Jaccard, or 0 if none does."""
    depth = MAX_DEPTH
    while depth > 0 and plan.reach[depth] > jaccard:
        depth -= 1
    return depth


@inlined
def collision_depth(plan: Plan) -> int:
    """The depth at which a collision makes a candidate, at the plan's threshold. 0 if the tables are of no use.

    Under a measure other than Jaccard, the tables can cover some sizes and not others. Depth 1 then serves those.
    """
    depth = depth_for(plan, least_jaccard(plan.measure, plan.threshold))
    return max(depth, int(plan.measure != JACCARD and plan.reach[1] <= 1.0))


@inlined
def covers(plan: Plan, score: float, query: float, stored: float) -> bool:
    """Whether the tables find sets of these two sizes that have a score."""
    return needed_jaccard(plan.measure, score, query, stored) >= plan.reach[1]


@inlined
def covers_every_size(plan: Plan) -> bool:
    """Whether the tables find all the sets at the plan's threshold, so that nothing needs a scan."""
    return least_jaccard(plan.measure, plan.threshold) >= plan.reach[1]


@inlined
def least_equal(plan: Plan, jaccard: float) -> int:
    """The equal registers that a set at this Jaccard has, but for a chance of exp(-log_miss_bound).

    This is Bernstein's inequality for a binomial count, solved for the shortfall from its mean.
    """
    mean = plan.registers * jaccard
    third = min(plan.log_miss_bound, 1e6) / 3.0  # an infinite bound would give NaN, and a huge one gives 0
    return int(max(mean - third - math.sqrt(third * (third + 6.0 * mean * (1.0 - jaccard))), 0.0))
