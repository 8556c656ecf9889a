"""Checks on CSV and TSV output for Excel, which runs some cells as formulas, and garbles unmarked UTF-8."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple, cast

from lshindex import lazy
from lshindex.errors import counted
from lshindex.files.remote.address import Location
from lshindex.messages import Message

_log = logging.getLogger("lshindex")

SIGNS = "=+-@"
"""A spreadsheet runs a cell that starts with one of these as a formula."""
SPACES = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a"
    "\u2028\u2029\u202f\u205f\u3000\u180e\u200b\u2060\ufeff"
)
"""What a spreadsheet may trim from before a sign: all that `str.isspace` accepts, and the four zero-width spaces."""

_SIGN = b"[%b]" % re.escape(SIGNS.encode())
_SPACES = b"(?:%b)*+" % b"|".join(re.escape(space.encode()) for space in SPACES)
# Excel does not run a signed number, in any locale's format, or signs alone, such as a dash for "none".
_HARMLESS = rb"(?:[+-](?:\$|\xc2\xa3|\xe2\x82\xac)?[.,]?[0-9][0-9.,]*+(?:[eE][+-]?[0-9]+)?%?|" + _SIGN + b"++)"
_FORMULA = lazy.pattern(_SPACES + b"(?!" + _HARMLESS + _SPACES + rb"\Z)" + _SIGN)
_SUSPECT = b'"?[%b]*+' % re.escape(SPACES.encode()) + _SIGN
"""A quicker test that every formula passes. It accepts the bytes of the spaces in any order."""


class Findings(NamedTuple):
    """The problems found in one output file."""

    formulas: int = 0
    """How many cells Excel would run. Those that were escaped are not counted."""
    garbled: bool = False
    """Whether Excel displays the input correctly, but would garble the output."""


class _WatchedOutput:
    """Wraps a binary stream. Only rows written through `row_sink` are checked, so other formats pass through."""

    def __init__(self, output: IO[bytes], escape: bool) -> None:
        self._output, self.write = output, output.write
        self.escape, self.formulas, self.garbled = escape, 0, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._output, name)

    def row_sink(self, delimiter: str, ascii_only: bool) -> Callable[[bytes], object]:
        between = re.escape(delimiter.encode())
        # A search that starts with a literal is quick, so a row is split into cells only if one may be a formula.
        suspect = re.compile(between + _SUSPECT).search
        starts_suspect = re.compile(_SUSPECT).match
        cell = re.compile(rb'(?:"((?:[^"]++|"")*+)"|((?:(?!' + between + rb")[^\r\n])*+))(?:" + between + rb"|\r?\n)")

        def write(row: bytes) -> None:
            if ascii_only and not row.isascii():
                self.garbled = True
            if suspect(row) or starts_suspect(row):
                row = cell.sub(self._check_cell, row)
            self.write(row)

        return write

    def _check_cell(self, cell: re.Match[bytes]) -> bytes:
        quoted = cell[1] is not None
        if _FORMULA.match(cell[1] if quoted else cell[2]):
            if self.escape:
                return b"\"'" + cell[0][1:] if quoted else b"'" + cell[0]
            self.formulas += 1
        return cell[0]


def row_sink(output: IO[bytes], delimiter: str, *, ascii_only: bool) -> Callable[[bytes], object]:
    """Return a function that writes one whole row. With `ascii_only`, any other character counts as garbled."""
    return output.row_sink(delimiter, ascii_only) if isinstance(output, _WatchedOutput) else output.write


def write_watched(write: Callable[[IO[bytes]], None], output: IO[bytes], *, escape: bool) -> Findings:
    """Call `write` to fill an output of any format. With `escape`, prefix each formula in CSV with an apostrophe."""
    watched = _WatchedOutput(output, escape)
    write(cast(IO[bytes], watched))
    return Findings(watched.formulas, watched.garbled)


def log_findings(path: Location, findings: Sequence[Findings]) -> None:
    """Log the problems found in a file, or in the files of a folder."""
    if any(each.garbled for each in findings):
        _log.info(
            f"{path} is in UTF-8, so Excel will garble its accents and other letters outside ASCII. "
            "To open it in Excel, write to a .xlsx file."
        )
    if formulas := sum(each.formulas for each in findings):
        _log.warning(
            f"{path} has {counted(formulas, 'cell')} starting with =, +, - or @, which Excel would run as a "
            "formula. " + Message("`escape_formulas=True` makes such cells text, as does writing to a .xlsx file.")
        )
