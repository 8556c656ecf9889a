"""Checks on CSV and TSV output for Excel, which runs some cells as formulas, and garbles unmarked UTF-8."""

import logging
import re
from collections.abc import Sequence
from typing import IO, NamedTuple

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


class CheckedRows:
    """A file for `csv.writer`, which checks each row and writes it to `output` in UTF-8.

    With `escape`, each formula gets a leading apostrophe. With `ascii_only`, any other character counts as garbled.
    """

    def __init__(self, output: IO[bytes], delimiter: str, line_end: str, *, escape: bool, ascii_only: bool) -> None:
        self._output, self._line_end, self._escape, self._ascii_only = output, line_end, escape, ascii_only
        self.formulas, self.garbled = 0, False
        between = re.escape(delimiter.encode())
        # A search that starts with a literal is quick, so a row is split into cells only if one may be a formula.
        self._first_suspect, self._later_suspect = re.compile(_SUSPECT), re.compile(between + _SUSPECT)
        self._cell = re.compile(rb'(?:"((?:[^"]++|"")*+)"|((?:(?!%b)[^\r\n])*+))(?:%b|\r?\n)' % (between, between))

    def write(self, text: str) -> None:
        # The csv module must end rows with CRLF, so that it quotes both CR and LF. UTF-8 cannot encode a lone
        # surrogate, so one is written as a backslash escape.
        row = (text[:-2] + self._line_end).encode("utf-8", "backslashreplace")
        if self._ascii_only and not row.isascii():
            self.garbled = True
        if self._later_suspect.search(row) or self._first_suspect.match(row):
            row = self._cell.sub(self._check_cell, row)
        self._output.write(row)

    def _check_cell(self, cell: re.Match[bytes]) -> bytes:
        quoted = cell[1] is not None
        if _FORMULA.match(cell[1] if quoted else cell[2]):
            if self._escape:
                return b"\"'" + cell[0][1:] if quoted else b"'" + cell[0]
            self.formulas += 1
        return cell[0]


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
