"""An embedded similarity-search index for sets and text."""

import logging
from typing import TYPE_CHECKING, Any

from lshindex import lazy
from lshindex.errors import AccuracyWarning, DamagedIndexError, LshIndexError
from lshindex.results import Cut, Duplicate, Match, Overlap, Pair, Passage, Quality, Recovery

if TYPE_CHECKING:
    from lshindex.files.records import Records, read
    from lshindex.index import Index
    from lshindex.jobs.dedup.api import dedup
    from lshindex.jobs.dedup.result import DedupResult
    from lshindex.jobs.link.api import link
    from lshindex.jobs.pairs import pairs
    from lshindex.jobs.passages.api import passages
    from lshindex.jobs.recover import recover
    from lshindex.jobs.resolve.api import resolve
    from lshindex.jobs.resolve.result import ResolveResult
    from lshindex.jobs.trim.api import trim
    from lshindex.jobs.trim.result import TrimResult

__version__ = "0.2.0"
__all__ = [
    "AccuracyWarning",
    "Cut",
    "DamagedIndexError",
    "DedupResult",
    "Duplicate",
    "Index",
    "LshIndexError",
    "Match",
    "Overlap",
    "Pair",
    "Passage",
    "Quality",
    "Records",
    "Recovery",
    "ResolveResult",
    "TrimResult",
    "dedup",
    "link",
    "pairs",
    "passages",
    "read",
    "recover",
    "resolve",
    "trim",
]

# The module of each name that is imported at its first use. A program that only queries never loads the jobs.
_LAZY = {
    "Index": "index",
    "dedup": "jobs.dedup.api",
    "DedupResult": "jobs.dedup.result",
    "link": "jobs.link.api",
    "pairs": "jobs.pairs",
    "passages": "jobs.passages.api",
    "read": "files.records",
    "Records": "files.records",
    "recover": "jobs.recover",
    "resolve": "jobs.resolve.api",
    "ResolveResult": "jobs.resolve.result",
    "trim": "jobs.trim.api",
    "TrimResult": "jobs.trim.result",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in ("sketches", "distributed"):
        return lazy.load(f"lshindex.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'lshindex' has no attribute {name!r}")
    value = globals()[name] = getattr(lazy.load(f"lshindex.{_LAZY[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__", "distributed", "sketches"]
