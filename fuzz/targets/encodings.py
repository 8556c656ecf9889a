"""Encoding detection: any bytes are read or refused, and text that is marked or is UTF-8 is read back.

An input is a byte each for the named encoding, the extension and the size of a block, and then the file.
"""

import io
from collections.abc import Iterator
from contextlib import suppress

from fuzz import files
from lshindex.errors import BadRecordError
from lshindex.files.fields import Fields
from lshindex.files.streams import decoding

_MARKED = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_NAMED = (None, None, None, "utf-8", "utf-16", "utf-32", "cp1252", "shift_jis", "gb18030", "iso2022_jp", "utf-7")
_SUFFIXES = (".txt", ".csv", ".jsonl", ".json", ".dat")

WORDS = [
    *("\ufeff".encode(encoding) for encoding in _MARKED),
    *("é今😀".encode(encoding) for encoding in _MARKED),
    *(b"\r\n", b"\n\0", b"\0\xd8", b"\xff\xdc", b"\xed\xa0\x80", b"\x81", b"\x1b$B", b"+2AA-", b"\x1f\x8b", b"\x1a"),
]


def seeds() -> Iterator[bytes]:
    texts = ("café au lait\n今日\n", "id,text\n1,café\n", '{"text":"café"}\n', '[{"text":"café"}]', "1 é\n2 3\n")
    for suffix, text in enumerate(texts):
        for encoding in ("utf-8", "utf-16", "utf-16-be", "utf-32", "cp1252"):
            yield bytes([0, suffix, suffix]) + text.encode(encoding, "ignore")
        for named in range(3, len(_NAMED)):
            yield bytes([named, suffix, named]) + text.encode(_NAMED[named], "ignore")


def check(data: bytes) -> None:
    named, data = files.choose(_NAMED, data)
    suffix, data = files.choose(_SUFFIXES, data)
    block, data = files.choose((1, 2, 3, 7, 4096), data)
    with suppress(BadRecordError):
        decoding.decode(data, decoding.marked_encoding(data) or decoding.unmarked_encoding([data]))
    path = files.saved("input" + suffix, data)
    with files.blocks_of(block):
        if written := files.kept(path, Fields(), suffix, named):
            written.decode()

    text = data.decode(errors="ignore")
    valid = text.encode()
    assert decoding.unmarked_encoding(valid[at : at + block] for at in range(0, len(valid), block)) == "utf-8"
    # The first line keeps the file from being taken for JSON or a table, as zero bytes would for a binary one.
    text = "Plain words\n" + text.replace("\ufeff", "").replace("\0", "")
    lines = [line.rstrip("\r\n") for line in io.StringIO(text, newline="") if line.strip() not in ("", "\x1a")]
    marked = files.saved("marked.txt", ("\ufeff" + text).encode(_MARKED[len(data) % len(_MARKED)]))
    assert [line for _, line in files.read(marked, Fields(), named)] == lines
