"""The entry of the package: two sources in, their links out."""

import collections
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from lshindex.batches.keys import Keys
from lshindex.linking.reading import read_side
from lshindex.linking.vocabulary import Vocabulary
from lshindex.operations.same_fields import OPTION, note_unknown
from lshindex.progress import Display
from lshindex.search.join.groups import NO_LABEL
from lshindex.source import Source

NO_ROW = -1


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """Arguments of `lshindex.link`, which says what each means. The caller has checked them."""

    k: int | None
    threshold: float
    same: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Links:
    """The matches, by left row, then best first, then by right row. A row is a record's position in its source."""

    left_rows: np.ndarray
    right_rows: np.ndarray
    scores: np.ndarray
    left_keys: Keys
    right_keys: Keys
    runners_up: Callable[[], tuple[np.ndarray, np.ndarray]]
    """Search again, for each left row's best right row apart from its first match, and for that pair's score.

    Neither the threshold nor the other links count, so a runner-up may beat the match, and a row without a match gets
    its best candidate. Where there is none, the row is `NO_ROW` and the score is 0.
    """

    @property
    def left_count(self) -> int:
        return len(self.left_keys.starts) - 1

    @property
    def right_count(self) -> int:
        return len(self.right_keys.starts) - 1


def find_links(left: Source, right: Source, options: LinkOptions, workers: int, display: Display) -> Links:
    """Read both sources, and match them. For a batch in memory, make the source with a `reading.Splitter`."""
    for source in (left, right):
        source.carry(options.same, OPTION)
    vocabulary = Vocabulary()
    left_keys, ours = read_side(left, options.same, vocabulary, workers, display)
    right_keys, theirs = read_side(right, options.same, vocabulary, workers, display)
    note_unknown(np.concatenate([ours.labels, theirs.labels]), options.same)
    counts = np.bincount(np.concatenate([ours.elements, theirs.elements]))
    weights = (np.log((len(ours.labels) + len(theirs.labels) + 1) / counts) ** 2).tolist()
    lefts, rights = ([part.tolist() for part in np.split(s.elements, s.starts[1:])[:-1]] for s in (ours, theirs))
    totals = [math.fsum(weights[e] for e in row) for row in rights]
    lists = collections.defaultdict(list)
    for b, row in enumerate(rights):
        for element in row:
            lists[element, int(theirs.labels[b])].append(b)
    ranked = []
    for a, row in enumerate(lefts):
        shared, total = collections.defaultdict(list), math.fsum(weights[e] for e in row)
        for element in row if ours.labels[a] != NO_LABEL else ():
            for b in lists[element, int(ours.labels[a])]:
                shared[b].append(weights[element])
        ranked.append(sorted((-math.fsum(w) / math.sqrt(total * totals[b]), a, b) for b, w in shared.items()))
    passing = [pair for pairs in ranked for pair in pairs[: options.k] if -pair[0] >= options.threshold]
    if options.k is None:
        chosen, used = {}, set()
        for pair in sorted(passing):
            if pair[1] not in chosen and pair[2] not in used:
                chosen[pair[1]] = pair
                used.add(pair[2])
        passing = [chosen[a] for a in sorted(chosen)]

    def runners_up() -> tuple[np.ndarray, np.ndarray]:
        first = {a: b for _, a, b in reversed(passing)}
        best = [next(((b, -s) for s, a, b in pairs if first.get(a) != b), (NO_ROW, 0.0)) for pairs in ranked]
        return np.array([b for b, _ in best], np.int64), np.array([s for _, s in best], np.float64)

    return Links(
        left_rows=np.array([pair[1] for pair in passing], np.int64),
        right_rows=np.array([pair[2] for pair in passing], np.int64),
        scores=np.array([-pair[0] for pair in passing], np.float64),
        left_keys=left_keys,
        right_keys=right_keys,
        runners_up=runners_up,
    )
