"""The progress bar that a caller can ask for."""

import contextlib
import functools
from collections.abc import Callable, Iterator

Advance = Callable[[int], None]


def unreported(count: int) -> None:
    """Take the place of a bar."""


def no_bar(label: str, total: int) -> contextlib.AbstractContextManager[Advance]:
    return contextlib.nullcontext(unreported)


@contextlib.contextmanager
def progress_bar(shown: bool, label: str, total: int | None = None) -> Iterator[Advance]:
    """Yield a function that advances a bar on standard error."""
    if not shown:
        yield unreported
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    if console.is_jupyter:  # Rich's own bar there needs ipywidgets, but a notebook can redraw a line
        console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        yield functools.partial(bar.advance, bar.add_task(label, total=total))
