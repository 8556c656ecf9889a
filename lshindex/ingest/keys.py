"""Where released pickles of a `DedupResult` look for the type of its keys."""

from lshindex.batches.keys import Keys

__all__ = ["Keys"]
