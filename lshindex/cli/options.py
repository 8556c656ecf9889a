"""The arguments that commands share."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

from typer import Argument, BadParameter, CallbackParam, Option

from lshindex.addresses import as_address, require_local_index, require_local_work
from lshindex.cli.messages import spelled
from lshindex.errors import InvalidValueError
from lshindex.settings import chosen_settings

DEFAULT_THRESHOLD = 0.8
DEFAULT_LINK_THRESHOLD = 0.3
DEFAULT_RESOLVE_THRESHOLD = 0.3
DEFAULT_RECALL = 0.99


class ResultFormat(StrEnum):
    TABLE = "table"
    JSONL = "jsonl"
    CSV = "csv"


class MeasureName(StrEnum):
    JACCARD = "jaccard"
    COSINE = "cosine"
    CONTAINMENT = "containment"
    COVERAGE = "coverage"


class CutUnit(StrEnum):
    WORD = "word"
    LINE = "line"
    SENTENCE = "sentence"


DEFAULT_MEASURE = MeasureName.JACCARD


def _threshold(value: float | None) -> float | None:
    if value is not None and not 0 <= value <= 1:
        raise BadParameter(f"{value:g} is not between 0 and 1.")
    return value


def _recall(value: float) -> float:
    if not 0 < value <= 1:
        raise BadParameter(f"{value:g} is not above 0 and at most 1.")
    return value


def _setting(option: CallbackParam, value: Any) -> Any:
    """Apply the library's own check, so that a bad setting is a usage error."""
    try:
        chosen_settings(**{str(option.name): value})
    except InvalidValueError as error:
        raise BadParameter(spelled(error)) from None
    return value


def file_name(typed: str) -> str:
    """Tidy a path as `Path` does. An address is left alone, since `Path` would drop one of its two slashes."""
    return typed if as_address(typed) else str(Path(typed))


def file_option(*flags: str, help: str, metavar: str = "FILE") -> Any:
    """Declare an option that names a file or an address."""
    return Option(*flags, metavar=metavar, parser=file_name, help=help)


def threshold_option(help: str = "The lowest score, from 0 to 1.") -> Any:
    return Option("--threshold", "-t", metavar="T", callback=_threshold, help=help)


def index_path(typed: str) -> Path:
    return _local(typed, require_local_index)


def work_path(typed: str) -> Path:
    return _local(typed, require_local_work)


def _local(typed: str, require_local: Callable[[str], None]) -> Path:
    try:
        require_local(typed)
    except InvalidValueError as error:
        raise BadParameter(spelled(error)) from None
    return Path(typed)


IndexPath = Annotated[Path, Argument(metavar="INDEX", parser=index_path, help="The folder of the index.")]
InputPaths = Annotated[
    list[str],
    Argument(
        metavar="INPUT",
        parser=file_name,
        help="JSON, CSV, Parquet, Arrow, xlsx or text files, folders, s3://..., or - for stdin.",
    ),
]


class Reading(NamedTuple):
    """How to read records. These are the arguments of `lshindex.read`."""

    text: Annotated[
        list[str] | None,
        Option(
            "--text", metavar="FIELD", help="The text's field, or a path such as chat[].text. Repeat to join several."
        ),
    ] = None
    set: Annotated[
        str | None,
        Option("--set", metavar="FIELD", help="In place of a text: a list field, or a long table's element column."),
    ] = None
    id: Annotated[
        str | None,
        Option("--id", metavar="FIELD", help="The field with the key. Default: id, or else the file and line."),
    ] = None
    no_id: Annotated[bool, Option("--no-id", help="Key the records by file and line, even if they have an id.")] = False
    weight: Annotated[
        str | None, Option("--weight", metavar="FIELD", help="The field with the weights of the elements in --set.")
    ] = None
    encoding: Annotated[
        str | None,
        Option("--encoding", metavar="NAME", help="The inputs' encoding, such as cp1251. Default: detected."),
    ] = None
    skip_bad: Annotated[bool, Option("--skip-bad", help="Skip records that cannot be read, and list them.")] = False
    extract: Annotated[bool, Option("--extract", help="Compare the text of web pages, PDF and docx files.")] = False


class OtherReading(NamedTuple):
    """How the other side of a comparison is read, where that differs."""

    other_text: Annotated[
        list[str] | None, Option(metavar="FIELD", help="As --text, for the other side if it differs.")
    ] = None
    other_set: Annotated[str | None, Option(metavar="FIELD", help="As --set, for the other side.")] = None
    other_id: Annotated[str | None, Option(metavar="FIELD", help="As --id, for the other side.")] = None


class Sketching(NamedTuple):
    """The settings that turn an item into a sketch."""

    shingles: Annotated[
        str | None,
        Option(
            metavar="KIND:N",
            callback=_setting,
            help="How text is cut: word:N or char:N, with +symbols, +plain or +loose if wanted, or name for names and "
            "titles. Default: word:5.",
        ),
    ] = None
    registers: Annotated[
        int | None, Option(metavar="N", callback=_setting, help="The size of a sketch, 64 or more. Default: 256.")
    ] = None
    seed: Annotated[int | None, Option(metavar="N", callback=_setting, help="The seed of the hashes. Default: 0.")] = (
        None
    )

    def chosen(self, exact: bool | None = None) -> dict[str, Any]:
        return chosen_settings(**self._asdict(), exact=exact)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a group of options, such as `Reading`, as one parameter. Typer sees the separate options.

    An option that the command lacks, or declares itself, is named in an annotation: `Annotated[Reading, "weight"]`.
    """
    groups: dict[str, Any] = {}
    flat = []
    for parameter in inspect.signature(command).parameters.values():
        group, *left_out = get_args(parameter.annotation) or [parameter.annotation]
        if group not in (Reading, OtherReading, Sketching):
            flat.append(parameter)
            continue
        members = [each for each in inspect.signature(group).parameters.values() if each.name not in left_out]
        groups[parameter.name] = group, members
        flat += [each.replace(kind=each.KEYWORD_ONLY) for each in members]

    @functools.wraps(command)
    def regrouped(**values: Any) -> None:
        for name, (group, members) in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in members})
        command(**values)

    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {each.name: each.annotation for each in flat}
    return regrouped


Workers = Annotated[int | None, Option(metavar="N", min=1, help="Threads to use. Default: one per core.")]

Threshold = Annotated[float, threshold_option()]
OptionalThreshold = Annotated[float | None, threshold_option()]
Measure = Annotated[MeasureName, Option("--measure", help="How two sets are scored.")]
Idf = Annotated[bool, Option("--idf", help="Let rare elements count for more, and boilerplate for less.")]
Recall = Annotated[
    float,
    Option(metavar="P", callback=_recall, help="The chance of examining a match right at the threshold."),
]

SameFields = Annotated[
    list[str] | None,
    Option("--same", metavar="FIELD", help="Match only records that are equal in this field. Repeat it for several."),
]
ShownFields = Annotated[
    list[str] | None,
    Option("--show", metavar="FIELD", help="Add this field of both records to the results. Repeat it for several."),
]
Where = Annotated[
    list[str] | None,
    Option(
        "--where",
        metavar="CONDITION",
        help='Only records whose stored fields pass, such as site=wire, "state!=closed" or "year>=2020". '
        "Repeat it for several.",
    ),
]
Format = Annotated[
    ResultFormat | None,
    Option("--format", help="For standard output. Default: a table on a terminal, JSON Lines in a pipe."),
]
EscapeFormulas = Annotated[
    bool, Option("--escape-formulas", help="In CSV or TSV output, put ' before cells that Excel would run as formulas.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS|local", help="Spread the work over a Dask cluster, or over local processes.")
]
