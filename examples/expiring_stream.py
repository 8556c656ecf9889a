"""Deduplicate a stream as it arrives, remembering each story for a day.

Keys start with the hour, and an index lists its keys in order, so the expired ones come first.
"""

import itertools
from collections.abc import Iterator

from lshindex import Index

HOURS_REMEMBERED = 24
STORM = (
    "A strong storm closed the harbour this morning and all ferries to the islands were cancelled until further notice"
)
RATES = "The central bank cut its lending rate by half a point to support growth after a weak quarter for exporters"


def stream() -> Iterator[tuple[int, str]]:
    """Stand in for a feed of (hour, text)."""
    yield from [(1, STORM), (2, RATES), (3, f"Update: {STORM}"), (20, f"{RATES} today"), (40, STORM)]


def main() -> None:
    with Index(exact=True) as seen:  # give a path to keep it between runs
        for number, (hour, text) in enumerate(stream()):
            # One transaction, so that two processes on the same index cannot both take a story as new.
            with seen.transaction():
                cutoff = f"{max(hour - HOURS_REMEMBERED, 0):08}"
                expired = seen.remove_many(itertools.takewhile(lambda key, cutoff=cutoff: key < cutoff, seen))
                copies = seen.query(text, threshold=0.8, k=1)
                if not copies:
                    seen.add(f"{hour:08}/{number}", text)
            verdict = f"copies {copies[0].key} ({copies[0].score:.2f})" if copies else "is new"
            print(f"hour {hour:2}: {text[:30]}... {verdict}; {expired} expired")


if __name__ == "__main__":
    main()
