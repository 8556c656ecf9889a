"""A deduplication that looks for near misses, without the page that would show them."""

from lshindex.index.sources import as_source
from lshindex.jobs.dedup.api import _transaction
from lshindex.jobs.dedup.job import open_job
from lshindex.jobs.dedup.local import Passes
from lshindex.jobs.dedup.options import DedupOptions
from lshindex.jobs.sides import _protected_sources
from lshindex.progress import SILENT


def surveyed(items, keys=None, display=SILENT, **options):
    protected = _protected_sources(options.get("against"))
    with open_job(DedupOptions(report="unwritten.html", **options), protected, display) as job:
        passes = Passes(job, as_source(items, keys, job.sketcher), None)
        with job.open_or_create_index() as index, _transaction(index, job.threads) as draft:
            return passes.make_all(index, draft)
