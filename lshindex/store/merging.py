"""Which segments to merge: small ones in tiers, as Lucene does, and any that has lost many of its rows."""

import collections
import math

from lshindex.settings import Settings
from lshindex.store.manifest import Entry, Manifest
from lshindex.store.segment import fill

_FAN_IN = 4


def live_fill(settings: Settings, entry: Entry) -> float:
    variable = entry.key_bytes + entry.elements * (16 if settings.weighted else 8)
    return fill(settings, entry.live_rows, variable * entry.live_rows / entry.rows)


def next_merge(settings: Settings, manifest: Manifest, rewritten: float) -> list[Entry]:
    """The segments to rewrite as one, or none. Each row is rewritten about once for each tier.

    `rewritten` is how many full segments this commit has made. What they replace is freed only afterwards, so
    a segment that has lost a quarter of its rows waits for a commit that has room, until it has lost half.
    """
    tiers = collections.defaultdict(list)
    for entry in manifest:
        share = live_fill(settings, entry)
        if entry.dead_rows >= entry.rows * (0.25 if rewritten < 0.25 else 0.5):
            return [entry]
        if share <= 0.5:
            # Tier 0 is over an eighth of a full segment, and each tier below is a quarter of the last.
            tier = 0 if share > 1 / 8 else 1 + int(math.log2(1 / 8 / share) / 2)
            tiers[tier].append(entry)
            if len(tiers[tier]) == (_FAN_IN if tier else 2):
                return tiers[tier]
    return []
