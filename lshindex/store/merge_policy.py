"""Which segments and runs to merge, and when.

Both are merged in tiers, as in Lucene: four of one size make one of the next. So each row is rewritten about once for
each fourfold growth of the index, and a tier has at most three runs. A segment or run is **decayed** if so many of its
rows are deleted that it is worth rewriting without them.
"""

import collections
import math
import operator

from lshindex.search.tables.layout import MAX_ROWS
from lshindex.settings import Settings
from lshindex.store import segment
from lshindex.store.manifest import Entry, Manifest, Run

_FAN_IN = 4
_NEARLY_FAN_IN = 3.5
"""Runs are merged once their total size is this many times the largest, which takes four of about one size."""
DECAYED = 0.25
"""A segment is rewritten once this share of its rows is deleted, and a run once this share is in deleted segments."""
_BADLY_DECAYED = 0.5
"""A segment with this share of its rows deleted is rewritten even by a busy commit."""
_BUSY_COMMIT = 0.25
"""A commit is busy once it has rewritten this share of a full segment."""
_FORMAT_1_SMALL = 0.5
"""Format 1 cannot merge runs, so it merges segments of up to this share of a full one."""
_TOO_LARGE = -1
"""The tier of a segment that is too large to merge by copying."""


def live_fill(settings: Settings, entry: Entry) -> float:
    """Return the share of a full segment that an entry's live rows would take."""
    variable = entry.key_bytes + entry.field_bytes + entry.elements * segment.element_bytes(settings)
    return segment.fill(settings, entry.live_rows, variable * entry.live_rows / entry.rows)


def segments_to_merge(settings: Settings, manifest: Manifest, rewritten: float) -> list[Run]:
    """Choose some segments that have their tables inside them, to rewrite as one. Return no runs if nothing is due.

    `rewritten` is how much this commit has rewritten so far, in full segments. The old copies are freed only after the
    commit. So a decayed segment waits for a commit that is not busy, unless it is badly decayed.
    """
    decayed = DECAYED if rewritten < _BUSY_COMMIT else _BADLY_DECAYED
    tiers: dict[int, list[Run]] = collections.defaultdict(list)
    for run in manifest.runs:
        if run.shapes:
            continue
        if run.most_deleted >= decayed:
            return [run]
        if (tier := run.tier) is None:
            tier = run.tier = _tier(settings, manifest.format, run.members[0])
        alike = tiers[tier]
        alike.append(run)
        # The largest tier merges in twos, which keeps the longest rewrite short.
        if tier != _TOO_LARGE and len(alike) == (_FAN_IN if tier else 2):
            return alike
    return []


def _tier(settings: Settings, format: int, entry: Entry) -> int:
    """Return a segment's tier. Tier 0 has the largest that are merged by copying, and each next is 4 times smaller."""
    small, fill = _FORMAT_1_SMALL if format == 1 else segment.SMALL, live_fill(settings, entry)
    return int(math.log(small / fill, _FAN_IN)) if fill <= small else _TOO_LARGE


def decayed_member(manifest: Manifest) -> Entry | None:
    """Return a decayed member of a run, if there is one. Moving its live rows elsewhere frees it."""
    for run in manifest.runs:
        if run.shapes and run.most_deleted >= DECAYED:
            return next(each for each in run.members if each.live_rows and each.deleted_rows / each.rows >= DECAYED)
    return None


def runs_to_merge(manifest: Manifest) -> list[Run]:
    """Choose as many of the smallest runs as total nearly four times their largest, or else a decayed run, or none."""
    runs = [run for run in manifest.runs if run.shapes]
    runs.sort(key=operator.attrgetter("table_entries"))
    entries = rows = most = 0
    for count, run in enumerate(runs, 1):
        entries, rows = entries + run.table_entries, rows + run.rows
        if entries >= _NEARLY_FAN_IN * run.table_entries and rows <= MAX_ROWS:
            most = count
    return runs[:most] or [run for run in runs if run.gone_rows >= DECAYED * run.rows][:1]
