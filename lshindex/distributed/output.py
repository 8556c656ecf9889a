"""Writes whole records to a folder on a cluster. Each worker writes one file for each of its parts of the input."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from lshindex.distributed.cluster import Cluster
from lshindex.distributed.shards import open_unchanged
from lshindex.files.dataset import Chosen, Dataset, open_part
from lshindex.files.formats.formulas import Findings, log_findings
from lshindex.files.parts import Part, Reading
from lshindex.files.reader import rereading
from lshindex.files.remote.address import Location
from lshindex.files.streams.output import output_file, output_folder


@contextlib.contextmanager
def shard_writer(
    inputs: Dataset, folder: Location, escape_formulas: bool, kind: type[Chosen]
) -> Iterator[Callable[[Cluster, Chosen], None]]:
    """Reserve the folder, and yield a function that fills it. A folder is either complete or visibly unfinished.

    The function takes a cluster and what to write, which is of the given kind.
    """
    parts = inputs.parts()
    names = [f"{number:05}-{part.path.name}" + ".jsonl" * part.path.is_dir() for number, part in enumerate(parts)]

    def write(cluster: Cluster, chosen: Chosen) -> None:
        import dask

        readings = inputs.adopted
        ranges = itertools.pairwise(itertools.accumulate((reading.records for reading in readings), initial=0))
        shares = [
            chosen[slice(*bounds)] if isinstance(chosen, np.ndarray) else chosen.part(*bounds) for bounds in ranges
        ]
        shards = zip(parts, readings, shares, [filling.path / name for name in names], strict=True)
        work = [dask.delayed(functools.partial(_write_shard, *shard, escape_formulas))() for shard in shards]
        with rereading(inputs.readers):
            log_findings(folder, list(cluster.results(work)))
        inputs.verify()
        filling.finish()

    with output_folder(folder, names) as filling:
        for part, name in zip(parts, names, strict=True):
            shard = open_part(part)
            shard.copier(folder / name, kind)
        yield write


def _write_shard(part: Part, reading: Reading, chosen: Chosen, path: Location, escape_formulas: bool) -> Findings:
    inputs = open_unchanged(part)
    inputs.adopt(reading)
    copy = inputs.copier(path, type(chosen), escape_formulas=escape_formulas)
    with output_file(path) as file:
        return copy(chosen, file)
