"""Messages and progress bars for a person, on standard error."""

import logging
import shlex
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from lshindex.errors import AccuracyWarning
from lshindex.messages import Call, Option, as_message, printable
from lshindex.progress import SILENT, Advance, BytesRead, Display

# These log a lost connection, with a traceback. The error that follows says so in one line.
_DASK_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core", "distributed.utils")


_FLAG_NAMES = {"fields": "store", "weighted": "weight"}
"""The options whose flags have other names than their keywords in Python."""
OTHER_SIDE_OPTIONS = ("text", "set", "id")
"""The options that have a second flag, such as --other-text, for the second input of a comparison."""


def spelled(message: object, other_side: Collection[str] = ()) -> str:
    """Format a message, an error or a warning with the command's flags.

    The options in `other_side` get their second flag, such as --other-text.
    """

    def spell(part: Option | Call) -> str:
        if isinstance(part, Call):
            return f"lshindex {part.name}"
        name = _FLAG_NAMES.get(part.name, part.name).replace("_", "-")
        if part.name == "output":
            return "-o"
        if part.value is False:
            return f"--no-{name}"
        flag = f"--other-{name}" if name in other_side else f"--{name}"
        return flag if part.value in (None, True) else f"{flag} {shlex.quote(part.value)}"

    return as_message(message).spelled(spell)


def say(line: str) -> None:
    """Print one line to standard error, and ignore a closed pipe."""
    with suppress(BrokenPipeError):
        print(printable(line), file=sys.stderr, flush=True)


class _LineHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A message that is `labelled` starts with its own word for what went wrong, such as "Skipped:".
        plain = record.levelno < logging.WARNING or getattr(record, "labelled", False)
        say(("" if plain else "Warning: ") + (record.getMessage() if record.args else spelled(record.msg)))


@contextmanager
def library_messages() -> Iterator[None]:
    """Show the library's log as plain lines, and each of its warnings once."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {spelled(message)}")

    def mute(_: logging.LogRecord) -> bool:
        return False

    logger, handler = logging.getLogger("lshindex"), _LineHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    for name in _DASK_LOGGERS:
        logging.getLogger(name).addFilter(mute)  # a level would not do: Dask sets its own when it is imported
    try:
        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        for name in _DASK_LOGGERS:
            logging.getLogger(name).removeFilter(mute)


if TYPE_CHECKING:
    from rich.progress import Progress, Task

# A terminal has room for one live display, so a step inside another adds a line to it.
_open_display: "ContextVar[Progress | None]" = ContextVar("display", default=None)


def terminal_display(*, only_reading: bool = False) -> Display:
    """Show progress bars that vanish when their step ends, or nothing if standard error is not a terminal."""
    if not sys.stderr.isatty():
        return SILENT
    return _ReadingBar() if only_reading else _AllBars()


class _ReadingBar(Display):
    @contextmanager
    def reading(self, size: int, then: str = "") -> Iterator[BytesRead]:
        with _live_bars() as bars:
            tasks = [bars.add_task("Reading", total=size, unit="bytes")]

            def report(done: int) -> None:
                bars.update(tasks[0], completed=done)
                if then and done >= size and len(tasks) == 1:
                    bars.update(tasks[0], visible=False)
                    tasks.append(bars.add_task(then, total=None, unit="bytes"))

            try:
                yield report
            finally:
                for task in tasks:
                    bars.update(task, visible=False)


class _AllBars(_ReadingBar):
    @contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Advance]:
        with _live_bars() as bars:
            task = bars.add_task(title, total=total, unit="records")
            try:
                yield lambda count: bars.advance(task, count)
            finally:
                bars.update(task, visible=False)

    def waiting(self, title: str) -> AbstractContextManager[object]:
        return self.step(title)


def pace(task: "Task") -> str:
    """Format a step's rate and the time left, or, where its end is unknown, the time taken."""
    from rich.filesize import decimal

    parts = []
    if speed := task.finished_speed or task.speed:
        parts.append(f"{decimal(int(speed))}/s" if task.fields["unit"] == "bytes" else f"{speed:,.0f} records/s")
    if not task.finished:
        left = task.time_remaining
        minutes, seconds = divmod(int((task.elapsed or 0) if left is None else left), 60)
        parts.append(f"{minutes}:{seconds:02} {'so far' if left is None else 'left'}")
    return ", ".join(parts)


@contextmanager
def _live_bars() -> Iterator["Progress"]:
    if (display := _open_display.get()) is not None:
        yield display
        return

    from rich import progress as bars
    from rich.console import Console
    from rich.text import Text

    class PaceColumn(bars.ProgressColumn):
        def render(self, task: "Task") -> Text:
            return Text(pace(task), "progress.remaining")

    with bars.Progress(
        bars.SpinnerColumn(finished_text=" "),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(24),
        bars.TaskProgressColumn(),
        PaceColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as display:
        token = _open_display.set(display)
        try:
            yield display
        finally:
            _open_display.reset(token)
