"""Inputs as arguments: their options, their progress, and the report of what was skipped."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from typer import BadParameter

from lshindex.cli.messages import counted, say
from lshindex.cli.progress import progress
from lshindex.settings import Settings

if TYPE_CHECKING:
    from lshindex.files.inputs import Inputs

_LISTED_NOTES = 10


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

    from lshindex.files.fields import Fields
    from lshindex.files.inputs import Inputs

    return Inputs(paths, Fields(tuple(text or ()), set_field, id_field, weight), skip_bad=skip_bad, encoding=encoding)


@contextmanager
def reading(
    inputs: "Inputs", then: str = "", *, bar: bool = True, shingles: str | None = None, hint: bool = True
) -> Iterator[None]:
    """Surround a pass over the inputs. `then` names the work that follows the last byte.

    `shingles` are those in use, if they are not the default. `hint` allows the advice on short texts.
    """
    with progress("Reading", inputs.size, then) if bar else nullcontext(inputs.on_progress) as advance:
        inputs.on_progress = advance
        yield
    inputs.check_loaded()
    notes = inputs.notes
    for note in notes[:_LISTED_NOTES]:
        say(note)
    if len(notes) > _LISTED_NOTES:
        say(f"And {counted(len(notes) - _LISTED_NOTES, 'more such note')}.")
    kind, _, width = (shingles or Settings().shingles).partition(":")
    if hint and kind == "word" and int(width) > 1 and inputs.mostly_shorter_than(int(width) + 1):
        say(
            f"Most texts have {width} words or fewer, so with {kind}:{width} shingles they match only exact copies. "
            "For names and titles, use --shingles char:3."
        )
    faults = inputs.faults
    for fault in faults:
        say(f"Skipped: {fault}")
    if inputs.skipped > len(faults):
        say(f"Skipped: {counted(inputs.skipped - len(faults), 'more bad record')}.")
