"""Progress on standard error, when that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str, total: int | None = None, then: str = "") -> Iterator[Callable[[int], None]]:
    """Show a bar, and give a function that takes the bytes done. Once all are, the label is `then`."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return

    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(finished_text=" "),
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn() if total else bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as display:
        task = display.add_task(label, total=total)

        def advance(done: int) -> None:
            display.update(task, completed=done)
            if then and total is not None and done >= total and len(display.tasks) == 1:
                display.update(task, visible=False)
                display.add_task(then, total=None)

        yield advance
