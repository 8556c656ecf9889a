"""A deduplication that looks for near misses, without the page that would show them."""

from lshindex.duplicates.job import open_job
from lshindex.duplicates.local import on_this_machine
from lshindex.duplicates.options import DedupOptions
from lshindex.jobs.compared import protected_sources
from lshindex.operations.sources import as_source
from lshindex.progress import SILENT


def surveyed(items, keys=None, display=SILENT, **options):
    protected = protected_sources(options.get("against"))
    with open_job(DedupOptions(report="unwritten.html", **options), protected, display) as job:
        return on_this_machine(job, as_source(items, keys, job.sketcher), None, lambda outcome: None)
