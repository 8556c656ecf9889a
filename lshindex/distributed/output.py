"""Writes the kept records to a folder on a cluster. Each worker writes one file for each of its parts of the input."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from lshindex.distributed.cluster import Cluster
from lshindex.files.copies import Marks
from lshindex.files.dataset import Dataset, open_part
from lshindex.files.formats.formulas import Findings, log_findings
from lshindex.files.parts import Part, Reading
from lshindex.files.reader import rereading
from lshindex.files.remote.address import Location
from lshindex.files.streams.output import output_file, output_folder
from lshindex.files.streams.stored import changed


@contextlib.contextmanager
def shard_writer(
    inputs: Dataset, folder: Location, escape_formulas: bool, *, marked: bool = False
) -> Iterator[Callable[[Cluster, np.ndarray | Marks], None]]:
    """Reserve the folder, and yield a function that fills it. A folder is either complete or visibly unfinished.

    The function takes a cluster and a mask of the records to write or, if `marked`, the `Marks` of every record.
    """
    parts = inputs.parts()
    names = [f"{number:05}-{part.path.name}" + ".jsonl" * part.path.is_dir() for number, part in enumerate(parts)]

    def write(cluster: Cluster, chosen: np.ndarray | Marks) -> None:
        import dask

        readings = inputs.adopted
        ranges = itertools.pairwise(itertools.accumulate((reading.records for reading in readings), initial=0))
        shares = [chosen.part(*bounds) if isinstance(chosen, Marks) else chosen[slice(*bounds)] for bounds in ranges]
        shards = zip(parts, readings, shares, [filling.path / name for name in names], strict=True)
        work = [dask.delayed(functools.partial(_write_shard, *shard, escape_formulas))() for shard in shards]
        with rereading(inputs.readers):
            log_findings(folder, list(cluster.results(work)))
        inputs.verify()
        filling.finish()

    with output_folder(folder, names) as filling:
        for part, name in zip(parts, names, strict=True):
            shard = open_part(part)
            shard.copier(folder / name, marked=marked)
        yield write


def _write_shard(
    part: Part, reading: Reading, chosen: np.ndarray | Marks, path: Location, escape_formulas: bool
) -> Findings:
    inputs = open_part(part)
    # The client checks the input files for changes. But this worker lists a folder of texts afresh, so check that here.
    if isinstance(here := part.here(), Path) and here.is_dir() and inputs.readers[0].storage.version() != part.version:
        raise changed(part.path)
    inputs.adopt(reading)
    copy = inputs.copier(path, marked=isinstance(chosen, Marks), escape_formulas=escape_formulas)
    with output_file(path) as file:
        return copy(chosen, file)
