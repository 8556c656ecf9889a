"""The options of a deduplication. This module imports no heavy library, so a usage error is reported at once."""

import dataclasses
import os
from collections.abc import Mapping, Set, Sized
from typing import TYPE_CHECKING, Any

from lshindex import arguments
from lshindex.addresses import require_local_work
from lshindex.errors import InvalidTypeError, UsageError, brief
from lshindex.messages import Message
from lshindex.source import Items

if TYPE_CHECKING:
    from lshindex.index import Index

KEEP_RULES = ("first", "last", "longest")
"""The rules for `keep` that name no field."""

OutputPath = str | os.PathLike[str]


def keep_field(keep: object) -> str | None:
    """Check the form of the argument `keep`, and return the field that it names, if any."""
    if isinstance(keep, str):
        rule, _, field = keep.partition(":")
        if keep not in KEEP_RULES and not (rule in ("max", "min") and field):
            raise UsageError(
                f"keep must be one of {', '.join(KEEP_RULES)}, max:FIELD or min:FIELD, such as max:updated, "
                f"not {brief(keep)}."
            )
        return field or None
    if hasattr(keep, "npartitions"):
        raise InvalidTypeError('keep cannot be a Dask column. Give the whole frame, and name the column: "max:FIELD".')
    is_table = hasattr(keep, "columns") or getattr(keep, "ndim", 1) != 1
    if not isinstance(keep, Sized) or isinstance(keep, Mapping | Set | bytes) or is_table:
        raise InvalidTypeError(
            f'keep must be a rule, such as "last" or "max:updated", or an array with a number for each item, not '
            f"{brief(keep)}."
        )
    return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class DedupOptions:
    """The arguments of `lshindex.dedup`, which documents them. The checks that need no file run on construction."""

    threshold: float = 0.8
    measure: str = "jaccard"
    idf: bool = False
    recall: float = 0.99
    keep: "str | Items" = "first"
    same: tuple[str, ...] = ()
    exact: bool = True
    within: bool = True
    index: "Index | str | os.PathLike[str] | None" = None
    mirror: bool = False
    against: "Index | str | os.PathLike[str] | Items | None" = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The sketch settings that the caller gave. The others come from an index, or are the defaults."""
    output: OutputPath | None = None
    duplicates: OutputPath | None = None
    report: OutputPath | None = None
    mark: bool = False
    show: tuple[str, ...] = ()
    escape_formulas: bool = False
    workers: int | None = None
    scheduler: object = None
    """"local", an address or a Dask `Client`."""
    work: OutputPath | None = None

    def __post_init__(self) -> None:
        arguments.share("threshold", self.threshold)
        keep_field(self.keep)
        arguments.flag("exact", self.exact)
        arguments.flag("within", self.within)
        arguments.flag("escape_formulas", self.escape_formulas)
        if arguments.flag("idf", self.idf):
            arguments.require_fit_for_idf(exact=self.exact, weighted=self.settings.get("weighted", False))
        if arguments.flag("mirror", self.mirror) and self.index is None:
            raise UsageError(
                Message("`mirror=True` makes an index hold exactly the kept records, and none is named. Give `index=`.")
            )
        if arguments.flag("mark", self.mark) and self.output is None:
            raise UsageError(
                Message(
                    "`mark=True` adds two fields to the records of an output, and none is named. Give `output=`, "
                    "or in Python use the result's labels and mask."
                )
            )
        arguments.output_paths(output=self.output, duplicates=self.duplicates, report=self.report)
        if isinstance(self.work, str | os.PathLike):
            require_local_work(self.work)
        elif self.work is not None:
            raise InvalidTypeError(f"work must be the path of a folder, not {brief(self.work)}.")
        if self.scheduler is not None:
            self.require_fit_for_cluster()

    def require_fit_for_cluster(self) -> None:
        if self.idf:
            arguments.require_fit_for_idf(cluster=True)
        if self.index is not None:
            raise UsageError(
                "An index of survivors lives on one machine, so it cannot be used with a scheduler. "
                "Deduplicate against it, and then add the kept records to it."
            )
        if self.report is not None:
            raise UsageError("A report needs every sketch on one machine. Leave out the report or the scheduler.")
