"""The kept records as a folder, in which a worker writes a file for each part of the input."""

import contextlib
import functools
import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from lshindex.distributed.cluster import Cluster
from lshindex.errors import InvalidValueError
from lshindex.files.formats.formulas import Findings, log_findings, write_watched
from lshindex.files.inputs import Inputs, Reading, open_part
from lshindex.files.marks import Marks
from lshindex.files.parts import Part
from lshindex.files.streams.output import output_file, partial_beside
from lshindex.system import sync


@contextlib.contextmanager
def shard_writer(
    inputs: Inputs, folder: Path, escape_formulas: bool, *, marked: bool = False
) -> Iterator[Callable[[Cluster, np.ndarray | Marks], None]]:
    """Check the folder, and yield what fills it. It appears whole or not at all.

    That takes a cluster, and a mask of the records to write or, if they are to be `marked`, the marks of them all.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InvalidValueError(f"{folder} is not empty. Give a new folder for the kept shards.")
    parts, partial = inputs.parts(), partial_beside(folder).absolute()
    names = [f"{number:05}-{part.path.name}" + ".jsonl" * part.path.is_dir() for number, part in enumerate(parts)]
    for part, name in zip(parts, names, strict=True):
        shard = open_part(part)
        (shard.marking_writer if marked else shard.writer)(folder / name)

    def write(cluster: Cluster, chosen: np.ndarray | Marks) -> None:
        import dask

        readings = inputs.adopted
        spans = itertools.pairwise(itertools.accumulate((reading.records for reading in readings), initial=0))
        shares = [chosen.part(*span) if isinstance(chosen, Marks) else chosen[slice(*span)] for span in spans]
        shards = zip(parts, readings, shares, [partial / name for name in names], strict=True)
        work = [dask.delayed(functools.partial(_write_shard, *shard, escape_formulas))() for shard in shards]
        log_findings(folder, list(cluster.results(work)))
        inputs.verify()
        # A worker that died may have left a half-written file.
        for name in set(os.listdir(partial)) - set(names):
            (partial / name).unlink()
        sync(partial)

    try:
        partial.mkdir()
        yield write
        partial.replace(folder)
    finally:
        _discard(partial)


def _discard(partial: Path) -> None:
    """Remove a folder in which workers may still be writing. Under another name, they can add no file to it."""
    with contextlib.suppress(OSError):
        partial = partial.rename(partial.with_stem(f"{partial.stem}-discarded"))
    shutil.rmtree(partial, ignore_errors=True)


def _write_shard(
    part: Part, reading: Reading, chosen: np.ndarray | Marks, path: Path, escape_formulas: bool
) -> Findings:
    inputs = open_part(part)
    inputs.adopt(reading)
    if isinstance(chosen, Marks):
        write = functools.partial(inputs.marking_writer(path), chosen)
    else:
        write = functools.partial(inputs.writer(path), chosen)
    with output_file(path) as file:
        return write_watched(write, file, escape=escape_formulas)
