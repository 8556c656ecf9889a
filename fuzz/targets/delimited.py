"""CSV sniffing: any file is read or refused, and a table that the csv module wrote is read back.

The kernel and the csv module must give the same records.

An input is a byte each for the fields, the extension and the delimiter, and then the file.
"""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from fuzz import files
from lshindex.files.fields import Fields
from lshindex.files.formats import csv_columns

WORDS = [
    *b'id text title set weight body sep= "sep=;" "" "," # 1e999 -1 0.5 007'.split(),
    *(b"\r\n", b"\t", b", ", b"\x1a", b"\0", b"\xef\xbb\xbf", b"\xff\xfe", b"\xc2\x85", b"\xe2\x80\xa8", b"\xe9"),
]


def seeds() -> Iterator[bytes]:
    yield b'\0\0\0id,text\r\n1,"a ""b""\nc"\r\n2,d\r\n'
    yield b"\1\0\1sep=;\nid;text\n1;caf\xe9\n\x1a"
    yield b'\2\1\2# comment\nA title\n\ntitle\ttext\n"a" b\tc\ntitle\ttext\nd\n'
    yield b'\0\2\0{"text":"a"}'  # This loads the JSON Lines kernel, which could later pass for a hang.
    yield b"\3\2\3id|set\n1|7\n1|x\n2|\n"
    yield b"\4\0\0\xef\xbb\xbfid, set, weight,,\n1, a, 0.5,,\n1, b, 2\n"
    yield b"\0\3\0" + "name,words,words\nx,some words,y\n".encode("utf-16")
    yield b"\0\0\0see\n| id | name | title |\n| 1 | a | b |#plain"
    yield b"\0\2\0001 2 3\n4 5\n"


def check(data: bytes) -> None:
    fields, data = files.choose(files.FIELDS, data)
    suffix, data = files.choose((".csv", ".tsv", "", ".txt"), data)
    delimiter, data = files.choose(",;\t|", data)
    path = files.saved("input" + suffix, data)
    if _read_both_ways(path, fields):
        files.kept(path, fields, ".csv")
    _check_written_table(data.decode(errors="replace"), delimiter)


def _read_both_ways(path: Path, fields: Fields) -> object:
    with mock.patch.object(csv_columns, "batches", return_value=[None]):
        records = files.read(path, fields)
    with mock.patch.object(csv_columns, "_BATCH_CHARACTERS", 16):
        assert files.read(path, fields) == records
    return records


def _check_written_table(text: str, delimiter: str) -> None:
    # A byte-order mark at the start of a line is dropped, and zero bytes are the sign of UTF-16.
    texts = text.replace("\ufeff", "").replace("\0", "").split("#")
    records = [(f"k{number}", text) for number, text in enumerate(texts)]
    table = io.StringIO(newline="")
    csv.writer(table, delimiter=delimiter).writerows([("id", "text"), *records])
    assert _read_both_ways(files.saved("table.csv", table.getvalue().encode()), Fields()) == records
