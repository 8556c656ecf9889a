"""The files that a job writes."""

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import IO, TYPE_CHECKING

from lshindex.errors import InvalidTypeError
from lshindex.files.dataset import Chosen
from lshindex.files.edits import Edits
from lshindex.files.formats.formulas import log_findings
from lshindex.files.remote.address import Location, location
from lshindex.files.results import Table, writer_for
from lshindex.files.streams.output import check_outputs, is_stream, reserved
from lshindex.jobs.sides import Side
from lshindex.progress import Display

if TYPE_CHECKING:
    from lshindex.distributed.cluster import Cluster

OutputPath = str | os.PathLike[str]


class Outputs(contextlib.ExitStack):
    """Reserves a job's files before its work starts, so that one which cannot be written is refused at once.

    Each file is written under a hidden name. They all get their own names when this is closed, or when its `with`
    statement ends without an error. Otherwise they are deleted. `paths` has every output, or None for one that is not
    wanted. None may replace a file of the `sides`.
    """

    def __init__(self, paths: Sequence[OutputPath | None], sides: Sequence[Side], display: Display) -> None:
        super().__init__()
        self._display, self._started = display, time.perf_counter()
        inputs = (file for side in sides for file in side.files())
        check_outputs([location(path) for path in paths if path is not None], inputs)

    def file(self, path: Location) -> contextlib.AbstractContextManager[IO[bytes]]:
        """Reserve a file. Write it inside a `with` statement on the result, so that errors name this file."""
        return self.enter_context(reserved(path))

    def results(self, path: OutputPath | None, workers: int) -> Callable[[Callable[[], Iterable[Table]]], None]:
        """Reserve a file of results. Return a writer, whose argument is a function that yields the batches."""
        if path is None:
            return lambda batches: None
        write, filling = writer_for(location(path), workers), self.file(location(path))

        def fill(batches: Callable[[], Iterable[Table]]) -> None:
            with self._display.waiting("Writing"), filling as file:
                write(file, batches())

        return fill

    def records(
        self,
        path: OutputPath | None,
        side: Side,
        kind: type[Chosen],
        on_cluster: bool = False,
        escape_formulas: bool = False,
    ) -> Callable[["Cluster | None", Callable[[], Chosen]], None]:
        """Reserve a file for a side's whole records, which on a cluster may be a folder.

        Return a writer, whose arguments are the cluster and a function that says what to write, in the given kind.
        """
        if path is None:
            return lambda cluster, choose: None
        if (dataset := side.dataset) is None:
            raise InvalidTypeError(
                "output writes whole records, so it needs a batch from lshindex.read. For any other batch, "
                + ("take the result's texts()." if kind is Edits else "select the kept items with the result's mask.")
            )
        target = location(path)
        if on_cluster and not is_stream(target) and (target.is_dir() or not target.suffix):
            from lshindex.distributed.output import shard_writer

            write: Callable[..., None] = self.enter_context(shard_writer(dataset, target, escape_formulas, kind))
        else:
            copy, filling = dataset.copier(target, kind, escape_formulas=escape_formulas), self.file(target)

            def write(_: object, chosen: Chosen) -> None:
                with filling as file:
                    findings = copy(chosen, file)
                log_findings(target, [findings])

        def fill(cluster: "Cluster | None", choose: Callable[[], Chosen]) -> None:
            with self._display.waiting("Writing"):
                write(cluster, choose())

        return fill

    def report(self, path: OutputPath | None) -> Callable[[Callable[[float], bytes]], None]:
        """Reserve a report. Return a writer, whose argument is a function that renders it from the elapsed seconds."""
        if path is None:
            return lambda render: None
        filling = self.file(location(path))

        def fill(render: Callable[[float], bytes]) -> None:
            with self._display.waiting("Reporting"), filling as file:
                file.write(render(time.perf_counter() - self._started))

        return fill
