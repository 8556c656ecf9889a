"""The options that say how to read records, as arguments of `lshindex.read`."""

import os
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from lshindex.errors import UsageError
from lshindex.files.records import Records, read

_ALIKE_NAMES = 3
"""Files whose names start with this many of the same characters may have come from one pattern."""


class Reading(NamedTuple):
    text: list[str] | None
    set: str | None
    id: str | None
    no_id: bool
    weight: str | None
    encoding: str | None
    skip_bad: bool
    extract: bool

    def __call__(self, paths: Sequence[Path]) -> Records:
        if self.no_id and self.id is not None:
            raise UsageError("--id names the field with the keys, and --no-id says that there is none. Give one.")
        return read(
            paths,
            text=self.text,
            set=self.set,
            id=False if self.no_id else self.id,
            weight=self.weight,
            encoding=self.encoding,
            skip_bad=self.skip_bad,
            extract=self.extract,
        )

    def for_other(self, text: list[str] | None, set: str | None, id: str | None) -> "Reading":
        """The same, but for the options --other-text, --other-set and --other-id where they are given."""
        if text and set is not None:
            raise UsageError("A record is compared as a text or as a set. Give --other-text or --other-set, not both.")
        other = self if id is None else self._replace(id=id, no_id=False)
        if text:
            return other._replace(text=text, set=None, weight=None)
        return other if set is None else other._replace(text=None, set=set)


def inputs_after_against(arguments: Sequence[str], inputs: Sequence[Path]) -> list[str]:
    """The inputs that were probably meant for --against, whose pattern the shell has expanded into several files."""
    strays: list[str] = []
    for position, argument in enumerate(arguments[:-1]):
        if argument == "--against":
            following = list(takewhile(lambda each: not each.startswith("-"), arguments[position + 2 :]))
            if len(following) == len(inputs):  # so the last of them, at least, is meant as an input
                start = os.path.basename(arguments[position + 1])[:_ALIKE_NAMES]
                following = [each for each in following[:-1] if os.path.basename(each).startswith(start)]
            strays += following
    return strays
