"""The compiled scanner, against its interpreted copy and the json module, and then the reader around it.

An input is a byte that chooses the fields, a byte that chooses the size of a block, and the file.
"""

import json
from collections.abc import Iterator
from typing import Any

from fuzz import files, interpreted, json_samples
from lshindex.files.fields import Fields
from lshindex.files.formats import jsonl_scan
from lshindex.source import Chunk

WORDS = json_samples.WORDS
GUIDES = interpreted.FUNCTIONS

_NESTED = Fields(("d.m[].c[].t",), id="d.k")


def seeds() -> Iterator[bytes]:
    for number, record in enumerate(json_samples.RECORDS):
        yield bytes([number - 1 & 7, number]) + record
    for invalid in (b"\xc0\x80", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"\xe4\xbb"):
        yield b'\0\0{"text":"' + invalid + b'"}'
    yield b'\0\0{"d":{"k":1,"m":[{"r":[1],"c":"a"},null,{},{"c":[{"t":"b"},{"t":null}]}]},"text":""}'
    yield b"\0\0" + b"\r\n \n".join(json_samples.RECORDS[:3])
    yield b"\1\1\xef\xbb\xbf" + b"\n".join(json_samples.RECORDS)


def check(data: bytes) -> None:
    fields, data = files.choose(files.FIELDS, data)
    block, data = files.choose((1, 7, 50), data)
    # The copy goes first, because it reports an overrun that the kernel would carry out.
    expected = _records(interpreted.scan(data, "text", "id"))
    found = _records(jsonl_scan.scan(data, "text", "id"))
    assert found == expected
    if found is not None:
        assert found == _by_library(data)
    _check_paths(data)
    path = files.saved("input.jsonl", data)
    whole = files.read(path, fields)
    with files.blocks_of(block):
        assert files.read(path, fields) == whole
        if whole:
            assert files.kept(path, fields, ".jsonl").count(b"\n") == len(whole)


def _check_paths(data: bytes) -> None:
    expected = _records(interpreted.scan(data, _NESTED.text[0], _NESTED.id))
    found = _records(jsonl_scan.scan(data, _NESTED.text[0], _NESTED.id))
    assert found == expected
    lines = data.split(b"\n")
    for row, (key, text) in found or ():
        record = json.loads(lines[row].decode())
        assert text == _NESTED.item(record)
        assert key is None or key == _NESTED.key(record, "", row)


def _records(found: jsonl_scan.Scanned | None) -> list[tuple[int, tuple[Any, str]]] | None:
    if found is None:
        return None
    keys = [None] * len(found.lines) if found.keys is None else found.keys
    return list(zip(found.lines.tolist(), files.records_of(Chunk(keys, found.texts)), strict=True))


def _by_library(data: bytes) -> list[tuple[int, tuple[Any, str]]]:
    lines = [(row, json.loads(line.decode())) for row, line in enumerate(data.split(b"\n")) if line.strip(b" \t\r")]
    return [(row, (record.get("id"), "" if record["text"] is None else record["text"])) for row, record in lines]
