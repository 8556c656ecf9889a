"""Progress on standard error, when that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, Task

# A terminal has room for one live display, so a step inside another adds a line to it.
_open_display: "ContextVar[Progress | None]" = ContextVar("display", default=None)


@contextmanager
def progress(label: str, total: int | None = None, then: str = "") -> Iterator[Callable[[int], None]]:
    """Show a bar, and give a function that takes the bytes done. Once all are, the label is `then`."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    with _display() as display:
        tasks = [display.add_task(label, total=total, unit="bytes")]

        def advance(done: int) -> None:
            display.update(tasks[0], completed=done)
            if then and total is not None and done >= total and len(tasks) == 1:
                display.update(tasks[0], visible=False)
                tasks.append(display.add_task(then, total=None, unit="bytes"))

        try:
            yield advance
        finally:
            for task in tasks:
                display.update(task, visible=False)


@contextmanager
def stage(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar, and give a function that takes how many more records are done."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    with _display() as display:
        task = display.add_task(label, total=total, unit="records")
        try:
            yield lambda count: display.advance(task, count)
        finally:
            display.update(task, visible=False)


def pace(task: "Task") -> str:
    """Spell a step's rate and the time left, or, where its end is unknown, the time taken."""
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
def _display() -> Iterator["Progress"]:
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
