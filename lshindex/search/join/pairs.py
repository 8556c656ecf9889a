"""Every pair of keyed sets that reaches a threshold, in an order that depends on the keys alone."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from lshindex.batches.keys import Keys, decode_keys, key_order, take_keys
from lshindex.batches.rows import Rows
from lshindex.progress import progress_bar
from lshindex.results import Key, Pair, collection_paused
from lshindex.search import resolution
from lshindex.search.join.driver import Join
from lshindex.search.measures import MIRRORED
from lshindex.search.plan import Question, make_plan
from lshindex.settings import Settings

_DECODED_AT_ONCE = 1 << 16


def find_pairs(
    rows: Rows,
    first_part: int | None,
    settings: Settings,
    question: Question,
    *,
    workers: int,
    release: Callable[[], None],
    progress: bool,
) -> Iterator[Pair]:
    """The self-join of `rows`, or the join of the first `first_part` of them with the rest."""
    order = key_order(rows.keys)
    order = order[rows.sets.sizes[order] > 0]
    left = right = order
    if first_part is not None:
        left, right = order[order < first_part], order[order >= first_part]
        order = np.concatenate([left, right])
    plan = make_plan(settings, question, rows.length)
    if resolution.sizes_unresolved(plan, rows.sets.sizes[left], rows.sets.sizes[right]):
        resolution.warn_unresolved()
    plans = [plan]
    if first_part is None and question.measure in MIRRORED:
        plans.append(make_plan(settings, question._replace(measure=MIRRORED[question.measure]), rows.length))

    def pairs() -> Iterator[list[Pair]]:
        split = 0 if first_part is None else len(left)
        with progress_bar(progress, "Joining", len(left) * len(plans)) as advance:
            for mirrored, each in enumerate(plans):
                join = Join(rows.sets, each, order, workers=workers, release=release, split=split)
                for links in join.links(len(left), advance):
                    links = links[np.lexsort((links["second"], -links["score"], links["first"]))]
                    for start in range(0, len(links), _DECODED_AT_ONCE):
                        part = links[start : start + _DECODED_AT_ONCE]
                        a, b = (keys_of(rows.keys, order[part[end]]) for end in ("first", "second"))
                        fields = zip(
                            *((b, a) if mirrored else (a, b)),
                            part["score"].tolist(),
                            part["error"].tolist(),
                            strict=True,
                        )
                        with collection_paused():
                            made = list(map(tuple.__new__, itertools.repeat(Pair), fields))
                        yield made

    return itertools.chain.from_iterable(pairs() if len(left) and len(right) else ())


def keys_of(keys: Keys, rows: np.ndarray) -> list[Key]:
    """The keys of some rows, each decoded once however often it comes."""
    distinct, positions = np.unique(rows, return_inverse=True)
    return np.array(decode_keys(take_keys(keys, distinct)), object)[positions].tolist()
