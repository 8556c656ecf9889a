"""Recognising formats by their first bytes, so that an unsupported file gets an error that names its format."""

import re
from typing import NamedTuple

from lshindex import lazy
from lshindex.messages import Message

START_BYTES = 1 << 16
"""How much of a file's start is examined to find its format, its delimiter and its header."""
TAB_SUFFIXES = (".tsv", ".tab")
"""A table whose columns are separated by tabs has no signature, only one of these extensions."""

# These three are read as inputs of their own, but not as one text among those of a folder.
PARQUET = rb"PAR1\x15"
ARROW = rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff..\0\0|\xff\xff\xff\xff...\0\x10\0\0\0"
ZIP = rb"PK\x03\x04"

_OLD_OFFICE = rb"\xd0\xcf\x11\xe0"
_OPEN_DOCUMENT = ZIP + rb".{26}mimetype.{0,64}application/vnd\.oasis\.opendocument\."
_WARC = rb"WARC/\d\.\d+\r?\n"
_FENCE = rb'(?:```|~~~)[\w ]*\r?\n\s*(?:\{\s*["}]|\[\s*["{\]])'
_BYTE_ORDER_MARK = rb"(?:\xef\xbb\xbf)?"

_UNPACK = "Unpack it, and give the files or their folder."
_EXTRACT = Message("Read its text with `extract=True`.")
_SAVE_SHEET = "Save it as xlsx or CSV."
_SAVE_DOCUMENT = Message("Save it as docx or PDF, and read that with `extract=True`.")
_CONVERT = "Convert it to Parquet or JSON Lines."


class _Signature(NamedTuple):
    start: bytes
    """A regular expression for the first bytes."""
    kind: str
    cure: str
    extensions: str = ""
    """A regular expression for the extension, where several formats start alike."""
    is_text: bool = False
    """Whether such a file is a good text, and is wrong only as a file of records."""


def _zip_with(part: bytes) -> bytes:
    """Match a zip archive with a member whose name starts with `part`. A name follows a 30-byte header."""
    return rb"(?=" + ZIP + rb").*?" + ZIP + rb".{26}" + part


# The first row that matches wins.
_SIGNATURES = (
    _Signature(rb"%PDF-\d", "a PDF file", _EXTRACT),
    _Signature(_BYTE_ORDER_MARK + rb"\s*%PDF-\d", "a PDF file", _EXTRACT, "pdf"),
    _Signature(_OPEN_DOCUMENT + b"spreadsheet", "an OpenDocument spreadsheet (ods)", _SAVE_SHEET),
    _Signature(_OPEN_DOCUMENT, "an OpenDocument file (odt or odp)", _SAVE_DOCUMENT),
    _Signature(ZIP + rb".{26}mimetype.{0,64}application/epub", "an EPUB book", _SAVE_DOCUMENT),
    _Signature(ZIP, "a Word document (docx)", _EXTRACT, "docx"),
    _Signature(ZIP, "a PowerPoint file (pptx)", Message("Save it as PDF, and read that with `extract=True`."), "pptx"),
    _Signature(ZIP, "a binary Excel workbook (xlsb)", _SAVE_SHEET, "xlsb"),
    _Signature(_zip_with(b"word/"), "a Word document (docx)", _EXTRACT),
    _Signature(_zip_with(b"xl/"), "an Excel workbook", "Name it as an input of its own, uncompressed.", "xls[xm]"),
    _Signature(ZIP + rb"|PK\x05\x06", "a zip archive", _UNPACK),
    _Signature(_OLD_OFFICE, "an old Word document (doc)", _SAVE_DOCUMENT, "doc"),
    _Signature(_OLD_OFFICE, "an old Excel workbook (xls)", _SAVE_SHEET, "xls"),
    _Signature(
        _OLD_OFFICE,
        "an old Office file (xls, doc or ppt), or an encrypted one",
        "Save it as xlsx or docx, without a password.",
    ),
    _Signature(rb".{257}ustar(?:\0|  \0)", "a tar archive", _UNPACK),
    _Signature(rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    _Signature(rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    _Signature(rb"\x04\x22\x4d\x18", "compressed with LZ4", "Unpack it with lz4 -d."),
    # The format has no signature. These are the settings that its tools write, then a dictionary's size.
    _Signature(
        rb"\x5d\0\0..(?:\xff{8}|.{5}\0\0\0)\0", "compressed with LZMA, the format before xz", "Unpack it with unlzma."
    ),
    _Signature(
        rb"\x1f\x8b\x08|\x28\xb5\x2f\xfd|\xfd7zXZ\0|BZh[1-9]1AY&SY",
        "compressed twice",
        "Unpack it once, or both times.",
    ),
    _Signature(
        rb"SQLite format 3\0",
        "an SQLite database",
        'Export a table first: sqlite3 -header -csv FILE "select * from TABLE" > table.csv.',
    ),
    _Signature(
        _WARC + rb".*?\nWARC-Type: conversion",
        "a WET file, the text of a web crawl",
        "Convert it to JSON Lines with a record for each page, with a library such as warcio.",
    ),
    _Signature(
        _WARC,
        "a web archive (WARC)",
        Message("Save its pages to a folder with a library such as warcio, and read that with `extract=True`."),
    ),
    _Signature(rb"Obj\x01.{1,200}avro\.", "an Avro file", _CONVERT),
    _Signature(rb"ORC[\0-\x08\x0a\x11]", "an ORC file", _CONVERT, "orc"),
    _Signature(rb"\x89HDF\r\n", "an HDF5 file", _CONVERT),
    _Signature(rb"\x93NUMPY", "a NumPy array", _CONVERT),
    _Signature(rb"\x80[\x04\x05]\x95", "a Python pickle", _CONVERT),
    _Signature(PARQUET, "Parquet, in a folder of other files", "Name the Parquet files as inputs instead."),
    _Signature(ARROW, "an Arrow file, in a folder of other files", "Name the Arrow files as inputs instead."),
    _Signature(
        _BYTE_ORDER_MARK + rb"\s*" + _FENCE,
        "JSON inside a Markdown fence",
        "Delete the lines that open and close the fence (```).",
        is_text=True,
    ),
    _Signature(
        rb"(?!" + _BYTE_ORDER_MARK + rb"\s*[\[{]).{0,1000}?\n" + _FENCE,
        "JSON inside a Markdown fence",
        "Delete the lines that open and close the fence (```), and the text around them.",
        "jsonl?|ndjson",
        is_text=True,
    ),
    _Signature(
        _BYTE_ORDER_MARK + rb"\s*(?:```|~~~)[\w ]*\r?\n",
        "a table inside a Markdown fence",
        "Delete the lines that open and close the fence (```).",
        "csv|tsv|tab",
        is_text=True,
    ),
)
_ANY = lazy.pattern(b"|".join(b"(?:" + row.start + b")" for row in _SIGNATURES if not row.is_text), re.DOTALL)
"""One quick test that an ordinary text matches no signature, since a folder may hold millions of texts."""


def starts_with(signature: bytes, start: bytes) -> bool:
    return re.match(signature, start, re.DOTALL) is not None


def refusal_for(start: bytes, name: str, *, as_records: bool = False) -> str | None:
    """Return an error message if a file's first bytes, after decompression, show a format that cannot be read.

    The caller puts the file's name in front. The file is judged as one text or, with `as_records`, as a file of
    records.
    """
    start = start[:START_BYTES]
    is_binary = _ANY.match(start) is not None
    if not as_records and not is_binary:
        return None
    for row in (row for row in _SIGNATURES if (as_records if row.is_text else is_binary)):
        named = not row.extensions or re.search(rf"\.({row.extensions})(\.(gz|bz2|xz|zstd?))?$", name, re.IGNORECASE)
        if named and starts_with(row.start, start):
            return f"is {row.kind}. " + row.cure
    return None
