"""Progress reporting. Code that does work is given a `Display`, and never draws anything itself."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

Advance = Callable[[int], None]
"""A callback that takes the number of records done since its last call."""

BytesRead = Callable[[int], None]
"""A callback that takes the total number of bytes read so far."""

_REDRAW_SECONDS = 0.25
"""Each redrawing is a message to the notebook's browser, so there are at most four a second."""


def unreported(count: int) -> None:
    """Ignore progress. This is the `Advance` of a step that is not shown."""


class Display:
    """The interface for showing progress. This base class shows nothing."""

    def step(self, title: str, total: int | None = None) -> AbstractContextManager[Advance]:
        """Return a context for a step through `total` records. None means that the number is unknown."""
        return contextlib.nullcontext(unreported)

    def reading(self, size: int, then: str = "") -> AbstractContextManager[BytesRead]:
        """Return a context for reading `size` bytes of files. `then` is the title of the work that follows."""
        return contextlib.nullcontext(unreported)

    def waiting(self, title: str) -> AbstractContextManager[object]:
        """Return a context for a step whose progress cannot be counted."""
        return contextlib.nullcontext()


SILENT = Display()


def display_for(progress: bool) -> Display:
    if not progress:
        return SILENT
    # A notebook has already imported IPython, so the slow import is never needed here.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return _NotebookBars() if hasattr(shell, "kernel") else _TextBars()


class _Bars(Display):
    """Shows a bar for each step. Reading is shown as a step from 0 to 100 per cent."""

    @contextlib.contextmanager
    def reading(self, size: int, then: str = "") -> Iterator[BytesRead]:
        shown = 0

        def report(done: int) -> None:
            nonlocal shown
            before, shown = shown, 100 * done // size if size else 100
            advance(shown - before)

        with self.step("Reading (%)", 100) as advance:
            yield report


class _TextBars(_Bars):
    """Draws the bars on standard error."""

    @contextlib.contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Advance]:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
            yield functools.partial(bar.advance, bar.add_task(title, total=total))


class _NotebookBars(_Bars):
    """All the steps of a call in one output, which is replaced as they advance. It needs no widgets."""

    def __init__(self) -> None:
        self._steps: list[tuple[str, int, int | None]] = []
        """The title, the records done and the total of each."""
        self._output: Any = None
        self._drawn_at = 0.0

    @contextlib.contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Advance]:
        position, done = len(self._steps), 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self._steps[position] = title, done, total
            if time.monotonic() - self._drawn_at >= _REDRAW_SECONDS:
                self._draw()

        self._steps.append((title, done, total))
        self._draw()
        yield advance
        self._steps[position] = title, done, done if total is None else total
        self._draw()

    def _draw(self) -> None:
        import html

        lines, rows = [], []
        for title, done, total in self._steps:
            count = f"{done:,}" if total is None else f"{done:,}/{total:,}"
            filled = "" if total is None else f' value="{done / total if total else 1:.3f}"'
            lines.append(f"{title} {count}")
            rows.append(f"<div><progress{filled}></progress> {html.escape(title)} {count}</div>")
        contents = {"text/plain": "\n".join(lines), "text/html": "".join(rows)}
        if self._output is None:
            self._output = sys.modules["IPython"].display.display(contents, raw=True, display_id=True)
        else:
            self._output.update(contents, raw=True)
        self._drawn_at = time.monotonic()
