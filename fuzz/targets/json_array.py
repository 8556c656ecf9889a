"""The window over a JSON array: its size must not matter, and it must agree with the json module.

An input is a byte that chooses the fields, a byte that chooses the window's size, and the file.
"""

import io
import json
from collections.abc import Iterator

from fuzz import files, json_samples
from lshindex.errors import BadRecordError
from lshindex.files.formats.json_array import _Window

WORDS = json_samples.WORDS


def seeds() -> Iterator[bytes]:
    for number, record in enumerate(json_samples.RECORDS):
        yield bytes([number - 1 & 7, number]) + b"[\n" + record + b" ,\r\n" + json_samples.RECORDS[0] + b"]"
    yield b'\0\0{"text":"a"}'  # This loads the JSON Lines kernel, which could later pass for a hang.
    yield b'\0\0{\n"text": "a"\n}\n{\n"text": "b"\n}'
    yield b'\0\2{"n":{"a":[1]},"data":[{"text":"a"},{"text":"b"}],"tags":["x"]}'
    yield b'\0\0}\7\0[\n{"t":"a\1\0\1\0"}\n"\r\xff'  # Its one record, copied alone, looks like UTF-16.
    yield b'\0\3["a", null, 1.0, "b"]'
    yield b'\0\1\xef\xbb\xbf[12345.678e-9, -Infinity, "\\ud83d\\ude00", {"text": "a"}] []'


def check(data: bytes) -> None:
    fields, data = files.choose(files.FIELDS, data)
    block, data = files.choose((1, 2, 3, 7, 16, 50), data)
    text = data.decode(errors="replace")
    found = _elements(text)
    with files.blocks_of(block):
        assert _elements(text) == found
    try:
        expected = json.loads(text)
    except (ValueError, RecursionError):
        pass
    else:
        assert found == repr(expected if isinstance(expected, list) else [expected])
    path = files.saved("input.json", data)
    if records := files.read(path, fields):
        copied = files.read(files.saved("copy.jsonl", files.kept(path, fields, ".jsonl")), fields)
        assert copied is None or len(copied) == len(records)
        if shaped := files.kept(path, fields, ".json"):
            again = files.read(files.saved("copy.json", shaped), fields)
            assert again is None or len(again) == len(records)


def _elements(text: str) -> str:
    """Spell the values or the fault. As text, a NaN equals itself, and 1 differs from 1.0."""
    window = _Window(io.StringIO(text, newline=""))
    try:
        return repr([element.value for element in window.elements()])
    except BadRecordError as fault:
        return f"line {window.line()} {fault}"
