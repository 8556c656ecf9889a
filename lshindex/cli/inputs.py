"""Opening the paths on a command line as indexes or as records, with the options that say how to read them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from typer import Context

from lshindex.addresses import as_address, remote_index, without_credentials
from lshindex.cli.messages import OTHER_SIDE_OPTIONS, say, spelled
from lshindex.cli.options import OtherReading, Reading
from lshindex.errors import InvalidValueError, UsageError, origin_of
from lshindex.files.records import Records, read, without_absent_id
from lshindex.messages import Option, as_message
from lshindex.results import Key

if TYPE_CHECKING:
    from lshindex import Index

_ALIKE_NAMES = 3
"""Files whose names start with this many of the same characters may have come from one pattern."""


def read_inputs(paths: Sequence[str], reading: Reading) -> Records:
    if reading.no_id and reading.id is not None:
        raise UsageError("--id names the field with the keys, and --no-id says that there is none. Give one.")
    arguments = reading._asdict()
    if arguments.pop("no_id"):
        arguments["id"] = False
    return read(paths, **arguments)


def index_or_records(name: str, reading: Reading) -> Path | Records:
    """Return the path of an index, even of a missing or damaged one, or else the records of a file or a folder."""
    from lshindex.files.detect import holds_index

    if address := as_address(name):
        if Path(address.place).suffix == ".lsh":
            raise remote_index(address)
    elif (path := Path(name)).suffix == ".lsh" or holds_index(path):
        return path
    return read_inputs([name], reading)


def other_side(name: str, reading: Reading, other: OtherReading) -> Path | Records:
    """Open the second input of a comparison. If it lacks the --id field, it is keyed as if --id had not been given."""
    side = index_or_records(name, _for_other(reading, other))
    return without_absent_id(side) if isinstance(side, Records) and other.other_id is None else side


def _for_other(reading: Reading, other: OtherReading) -> Reading:
    text, set, id = other
    if text and set is not None:
        raise UsageError("A record is compared as a text or as a set. Give --other-text or --other-set, not both.")
    if id is not None:
        reading = reading._replace(id=id, no_id=False)
    if text:
        return reading._replace(text=text, set=None, weight=None)
    return reading if set is None else reading._replace(text=None, set=set)


def both_sides(name: str, second: str, reading: Reading, other: OtherReading) -> tuple[Path | Records, Path | Records]:
    """Open two sides. A path that is given twice is read through one object, since it may be a pipe."""
    first, is_same = index_or_records(name, reading), second == name and _for_other(reading, other) == reading
    return first, first if is_same else other_side(second, reading, other)


@contextmanager
def naming_other_options(
    inputs: Sequence[str], others: Sequence[str], *, guessed: bool = False, also: Sequence[str] = ()
) -> Iterator[None]:
    """Make an error about a file of the other side advise --other-text, where it would advise --text, and so on.

    If the first side's text field was `guessed`, also advise --text, so that both sides compare the same field. `also`
    names further options that have a second flag in this command.
    """
    try:
        yield
    except InvalidValueError as error:
        place = origin_of(error)
        if place is not None and _is_among(place.file, others) and not _is_among(place.file, inputs):
            message = spelled(error, other_side=(*OTHER_SIDE_OPTIONS, *also))
            if guessed and Option("text") in as_message(error).parts:
                message += " To compare the same field of both tables, give --text."
            error.args = (message,)
        raise


def _is_among(file: str, paths: Sequence[str]) -> bool:
    """Tell whether one of `paths` is the file, a pattern that matches it, or a folder that holds it."""
    return any(file == path or fnmatchcase(f"{file}/", f"{path}/*") for path in map(_shown, paths))


def _shown(path: str) -> str:
    return without_credentials(path).rstrip("/")


def against_sources(
    context: Context, inputs: Sequence[str], against: Sequence[str] | None, reading: Reading, other: OtherReading
) -> list[Path | Records] | None:
    """Open the paths of --against, and warn if the shell seems to have turned some of them into inputs."""
    if not against and any(other):
        context.fail("--other-text, --other-set and --other-id say how to read --against, which was not given.")
    if strays := inputs_after_against(context.obj or [], inputs):
        say(
            f"Warning: --against takes one path, so these are inputs, and are not protected: {', '.join(strays)}. "
            "If they come from a pattern, quote it: --against 'test-*.jsonl'."
        )
    return [other_side(each, reading, other) for each in against] if against else None


def inputs_after_against(arguments: Sequence[str], inputs: Sequence[str]) -> list[str]:
    """Find the inputs that were probably meant for --against, whose pattern the shell has expanded."""
    strays: list[str] = []
    for position, argument in enumerate(arguments[:-1]):
        if argument == "--against":
            following = list(takewhile(lambda each: not each.startswith("-"), arguments[position + 2 :]))
            if len(following) == len(inputs):  # then at least the last one is a real input
                start = os.path.basename(arguments[position + 1])[:_ALIKE_NAMES]
                following = [each for each in following[:-1] if os.path.basename(each).startswith(start)]
            strays += map(_shown, following)
    return strays


def open_index(path: Path, *, readonly: bool = True, workers: int | None = None) -> "Index":
    """Open an index, and never create one."""
    from lshindex.index.paths import open_existing

    return open_existing(path, readonly=readonly, workers=workers)


def stored_key(index: "Index", argument: str) -> Key:
    """Read KEY as a text or, if that is not stored, as an integer. "007" is never an integer."""
    if argument not in index and re.fullmatch(r"0|-?[1-9][0-9]*", argument) and int(argument) in index:
        return int(argument)
    return argument
