"""Inputs as arguments: their options, their progress, and the report of what was skipped."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from typer import BadParameter

from lshindex.cli.messages import counted, say
from lshindex.cli.progress import progress

if TYPE_CHECKING:
    from lshindex.files.inputs import Inputs


def open_inputs(
    paths: Sequence[Path],
    text: list[str] | None,
    set_field: str | None,
    id_field: str | None,
    skip_bad: bool,
    encoding: str | None = None,
    weight: str | None = None,
) -> "Inputs":
    """Find the inputs, without reading them yet."""
    if text and set_field is not None:
        raise BadParameter("give one or the other, not both.", param_hint=["--text", "--set"])
    if weight is not None and set_field is None:
        raise BadParameter("name the elements that it weighs with --set.", param_hint=["--weight"])

    from lshindex.files.fields import DEFAULT_TEXT, Fields
    from lshindex.files.inputs import Inputs

    return Inputs(paths, Fields(tuple(text or DEFAULT_TEXT), set_field, id_field, weight), skip_bad=skip_bad)


@contextmanager
def reading(inputs: "Inputs", then: str = "", *, bar: bool = True, shingles: str | None = None) -> Iterator[None]:
    """Surround a pass over the inputs. `then` names the work that follows the last byte.

    `shingles` are those in use, if they are not the default.
    """
    with progress("Reading", inputs.size, then) if bar else nullcontext(inputs.on_progress) as advance:
        inputs.on_progress = advance
        yield
    inputs.check_loaded()
    for note in inputs.notes:
        say(note)
    faults = inputs.faults
    for fault in faults:
        say(f"Skipped: {fault}")
    if inputs.skipped > len(faults):
        say(f"Skipped: {counted(inputs.skipped - len(faults), 'more bad record')}.")
