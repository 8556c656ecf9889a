"""Finding matches by comparing every pair, in an order that suits the CPU's caches. `state.py` defines the terms.

An **outer tile** of ranks, which stays in the L2 cache, is compared with the later ranks one **inner tile** at a time.
That stays in the L1 cache. Its undropped ranks are listed in `JoinSpace.hits`, in four columns of INNER_TILE items:

    | ranks | addresses of their registers | sizes (floats) | positions of those that may match the current rank |

For exact, unweighted sets, parities give an upper bound on an intersection that is far cheaper than counting it. The
low ten bits of an element's hash put it in one of 1,024 classes. A set's **parities** have a bit for each class, which
is 1 if the set has an odd number of elements there. Each bit that differs proves that one element is not shared.
"""

from typing import Any

from numpy import float64

from lshindex.compiled.jit import inlined, kernel, primitive
from lshindex.compiled.machine import address_of, int64, pointer
from lshindex.compiled.types import Address, Out
from lshindex.search.join.state import JoinSpace, JoinState, match_row, partners, write_edge
from lshindex.search.measures import needed_intersection
from lshindex.search.registers import count_equal
from lshindex.search.scores import REJECTED, equal_needed_at_any_size
from lshindex.search.views import registers_at, size_at, stored_view

OUTER_TILE = 192
"""The registers of this many ranks take 96 kB at the default size."""
INNER_TILE = 48
"""The registers of this many ranks take 24 kB."""
TILE_ITEMS = 4 * INNER_TILE
_COLUMN_BYTES = 8 * INNER_TILE
PARITY_WORDS = 16
"""The 1,024 parities of a set take this many 64-bit words."""
_SCAN_SET_UP_COST = 4096
FIRST_BUDGET, GREATEST_BUDGET = 4, 32
"""The initial and the maximum budget for following ranks before a scan takes over, as multiples of `scan_cost`.

The first lets a few expensive ranks pass, and the second limits how much cheap ranks can save up.
"""


@inlined
def scan_cost(join: JoinState, rank: int, live: float) -> int:
    """Estimate the cost of scanning for one rank, in pairs. `live` is the share of its partners not yet dropped."""
    start, stop = partners(join, rank)
    return int(live * (stop - start)) + _SCAN_SET_UP_COST


@kernel
def fill_parities(join: JoinState, first: int, stop: int) -> None:
    for rank in range(first, stop):
        stored, parity = stored_view(join.segments[0], join.order[rank], join.plans[0]), join.parities[rank]
        for word in range(PARITY_WORDS):
            parity[word] = 0
        for i in range(stored.length):
            element = pointer(stored.elements, int64)[i]
            parity[(element >> 6) % PARITY_WORDS] ^= 1 << (element & 63)


@primitive
def _count_different(llvm: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = llvm.vector(64, PARITY_WORDS)
        counts = builder.xor(*(llvm.load(builder, arg, words) for arg in args))
        counts = llvm.call(builder, f"llvm.ctpop.v{PARITY_WORDS}i64", words, counts)
        return llvm.call(builder, f"llvm.vector.reduce.add.v{PARITY_WORDS}i64", llvm.I64, counts)

    return llvm.types.int64(llvm.types.int64, llvm.types.int64), build


@inlined
def greatest_overlap(rows: Address, left: int, right: int, total: float) -> float:
    """Bound the intersection of two ranks, given the address of all parities and the sum of the two sizes."""
    return 0.5 * (total - _count_different(rows + 8 * PARITY_WORDS * left, rows + 8 * PARITY_WORDS * right))


@kernel
def scan_tile(join: JoinState, first: int, stop: int, start: int, end: int, space: Out[JoinSpace]) -> tuple[int, int]:
    """Compare the outer tile of ranks from `first` to `stop` with their partners from `start` to `end`.

    Stop early if the edges of another inner tile might not fit. Return the rank to resume from, and the edge count.
    Drops take effect at once, so threads that share an outer tile must have separate ranges of partners.
    """
    segment, plan, found = join.segments[0], join.plans[0], 0
    measure, threshold, registers = plan.measure, plan.threshold, plan.registers
    least, parity_rows = equal_needed_at_any_size(plan, threshold), address_of(join.parities)
    columns = address_of(space.hits)
    ranks, addresses = pointer(columns, int64), pointer(columns + _COLUMN_BYTES, int64)
    sizes, may_match = pointer(columns + 2 * _COLUMN_BYTES, float64), pointer(columns + 3 * _COLUMN_BYTES, int64)
    for tile in range(start, end, INNER_TILE):
        if found + INNER_TILE * (stop - first) > len(space.edges):
            return tile, found
        count = 0
        for other in range(tile, min(tile + INNER_TILE, end)):
            # A branchless append, like those below: the item is always written, and counted only if it is wanted.
            row = join.order[other]
            ranks[count], addresses[count] = other, registers_at(segment, row, plan)
            sizes[count] = size_at(segment, row)
            count += join.dropped[other] == 0
        if count == 0:
            continue
        all_partners = len(join.groups) == 0 and tile >= max(stop, join.split)
        for rank in range(first, stop):
            if join.dropped[rank]:
                continue
            begin, after = 0, count  # the positions of its partners in the tile
            if not all_partners:
                low, high = partners(join, rank)
                if high <= max(low, tile) or low >= tile + INNER_TILE:
                    continue
                while begin < after and ranks[begin] < low:
                    begin += 1
                while begin < after and ranks[after - 1] >= high:
                    after -= 1
            query, passed = stored_view(segment, join.order[rank], plan), 0
            if len(join.parities):
                for i in range(begin, after):
                    needed = needed_intersection(measure, threshold, query.size, sizes[i])
                    may_match[passed] = i
                    passed += greatest_overlap(parity_rows, rank, ranks[i], query.size + sizes[i]) >= needed
            else:
                for i in range(begin, after):
                    may_match[passed] = i
                    passed += count_equal(query.registers, addresses[i], registers) >= least
            for i in range(passed):
                other, equal = ranks[may_match[i]], count_equal(query.registers, addresses[may_match[i]], registers)
                if equal >= least and not join.dropped[other]:
                    score, error = match_row(segment, plan, query, join.order[other], equal, space.table)
                    if score != REJECTED:
                        write_edge(space.edges[found], rank, other, score, error)
                        join.dropped[other] = join.drops
                        found += 1
    return end, found
