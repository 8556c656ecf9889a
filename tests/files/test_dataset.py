"""Reading JSON Lines and folders, and copying their records."""

import gzip
import io
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshindex.errors import InvalidValueError, StorageError
from lshindex.files.dataset import Dataset, open_part
from lshindex.files.fields import Fields
from lshindex.files.formats import folder, jsonl
from lshindex.files.formats.jsonl import JsonLinesReader
from tests.chunks import records_of

pytestmark = pytest.mark.slow

GOOD = b'{"id": "a", "text": "one"}\n'
DAMAGED = GOOD + b'\n{"id": "b", "text": null}\n{"id": "c", "text": "two"}\n{"id": "d", "text": "caf\xc3'


@pytest.fixture(autouse=True, params=[16, 1 << 20], ids=["tiny blocks", "one block"])
def block_size(request, monkeypatch):
    monkeypatch.setattr(jsonl, "BLOCK_BYTES", request.param)
    monkeypatch.setattr(folder, "BLOCK_BYTES", request.param)


def write(name, data):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def file_of(data, *, skip_bad=False, **fields):
    return Dataset([write("in.jsonl", data)], Fields(**fields), skip_bad=skip_bad)


def records(inputs):
    with ThreadPoolExecutor(2) as pool:
        chunks = list(pool.map(lambda load: load(), inputs.scan()))
    return [record for chunk in chunks for record in records_of(chunk)]


def copied(inputs, mask):
    output = io.BytesIO()
    inputs.copier(Path("out.jsonl"))(np.array(mask, np.bool_), output)
    return output.getvalue()


@pytest.mark.parametrize(
    "saved",
    [
        lambda data: data,
        lambda data: data.rstrip(),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: b"\n \t\n" + data.replace(b"\n", b"\n\r\n"),
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.replace(b'{"id"', b'\xef\xbb\xbf{"id"'),
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.decode().encode("utf-16-be"),
        lambda data: data.decode().encode("utf-32"),
        lambda data: data.replace(b'"text"', b'"Text"'),
        lambda data: pa.compress(data[:10], "zstd", asbytes=True) + pa.compress(data[10:], "zstd", asbytes=True),
        gzip.compress,
        lambda data: gzip.compress(data[:10]) + gzip.compress(data[10:]),
    ],
)
def test_ways_of_saving_a_file_give_the_same_records(saved):
    data = GOOD + '{"id": 7, "text": "clé\u2028\\n"}\n'.encode()
    assert records(file_of(saved(data))) == [("a", "one"), (7, "clé\u2028\n")]


def test_an_empty_file_has_no_records():
    inputs = file_of(b"")
    assert records(inputs) == []
    assert copied(inputs, []) == b""


def test_surrogates_nuls_and_large_integers_are_ordinary():
    expected = [("\ud800", "a\0b"), ("\0", "\udfff"), (2**64, "x"), (-(2**63) - 1, "y"), (10**400, "z")]
    lines = [json.dumps({"id": key, "text": text, "other": float("nan")}) for key, text in expected[:2]]
    lines += [json.dumps({"id": key, "text": text}) for key, text in expected[2:]]
    assert repr(records(file_of("\n".join(lines).encode()))) == repr(expected)


def test_without_ids_a_key_is_the_file_and_the_line():
    inputs = file_of(b'{"text": "id"}\n\n{"text": "two"}\n')
    assert records(inputs) == [("in.jsonl:1", "id"), ("in.jsonl:3", "two")]


def test_chosen_text_fields_are_joined():
    inputs = file_of(b'{"url": "u", "id": 1, "title": "T", "body": "B"}', text=("title", "body"), id="url")
    assert records(inputs) == [("u", "T\nB")]


def test_a_set_field_gives_its_elements():
    data = b'{"id": 1, "s": [1, "1", ["a", 2], 18446744073709551617]}\n{"id": 2, "s": null}'
    assert records(file_of(data, set="s")) == [(1, [1, "1", ("a", 2), 2**64 + 1]), (2, [])]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b'{"id": "b", "text": "cut', "is not valid JSON: Unterminated string starting at column 21"),
        (b'{"id": "b", "text": "caf\xe9 noir"}', "is not UTF-8 text: byte 25 is 0xE9"),
        (b'{"id": "b", "body": "x"}', 'has no field "text"; it has "id", "body". Choose one with text='),
        (b'{"text": "x"}', 'has no field "id"'),
        (b'{"id": null, "text": "x"}', 'has null in "id"'),
        (b'{"id": true, "text": "x"}', 'has true in "id"'),
        (b'{"id": 1.5, "text": "x"}', 'has the number 1.5 in "id"'),
        (b'{"id": "b", "text": true}', 'has true in "text"'),
        (b'{"id": "b", "text": [1]}', 'has a list in "text", not a text. Read a list with set='),
        (b'"words"', "is a text, but each line must be an object"),
        pytest.param(b"[" * 100_000, "is nested too deeply", id="nesting"),
    ],
)
def test_a_bad_line_is_named_with_its_fault(line, message):
    with pytest.raises(InvalidValueError) as caught:
        records(file_of(GOOD + b"\n" + line + b"\n{\n"))
    assert str(caught.value).startswith(f"in.jsonl line 3 {message}")


@pytest.mark.parametrize("value", ["[1.5]", "[true]", "[null]", "[[[1]]]", "[{}]", '"text"', "3"])
def test_a_bad_set_is_refused(value):
    with pytest.raises(InvalidValueError, match=r'in\.jsonl line 1 has .* "s"'):
        records(file_of(f'{{"s": {value}}}'.encode(), set="s"))


def test_damaged_input_fails_at_its_line_or_is_skipped():
    with pytest.raises(InvalidValueError, match=r"in\.jsonl line 5 is cut short inside a character"):
        records(file_of(DAMAGED))
    inputs = file_of(DAMAGED, skip_bad=True)
    assert records(inputs) == [("a", "one"), ("b", ""), ("c", "two")]
    assert (inputs.count, inputs.skipped) == (3, 1)
    assert inputs.faults[0].startswith("in.jsonl line 5 ")


def test_all_skipped_records_are_counted_and_the_first_are_listed():
    inputs = file_of(GOOD + b"bad\n" * 25, skip_bad=True)
    records(inputs)
    assert inputs.skipped == 25
    assert [fault.split()[2] for fault in inputs.faults] == [str(line) for line in range(2, 12)]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.pdf", b"%PDF-1.7", "is a PDF file"),
        ("a.xlsx", b"id,text", "a format that is not read"),
        ("a.json", b"[\n" + GOOD + GOOD + b"]", "line 3 is not valid JSON: a comma"),
        ("a.json", b"[\n" + GOOD, "ends inside the array"),
    ],
)
def test_another_format_is_refused_even_when_skipping(name, data, message):
    with pytest.raises(InvalidValueError, match=message):
        records(Dataset([write(name, data)], Fields(), skip_bad=True))


@pytest.mark.parametrize("damage", [lambda data: data[:-12], lambda data: data[:-8] + bytes(8)])
def test_a_damaged_gzip_file_is_refused_even_when_skipping(damage):
    with pytest.raises(StorageError, match=r"in\.jsonl is a damaged or incomplete gzip file"):
        records(file_of(damage(gzip.compress(GOOD)), skip_bad=True))


def test_positions_are_located_across_inputs_blanks_and_skips():
    write("docs/x.txt", b"x")
    paths = [write("a.jsonl", b"\n" + GOOD + b"bad\n" + GOOD), Path("docs"), write("b.jsonl", GOOD)]
    inputs = Dataset(paths, Fields(), skip_bad=True)
    progress = []
    inputs.on_progress = progress.append
    records(inputs)
    places = ["a.jsonl line 2", "a.jsonl line 4", "docs/x.txt", "b.jsonl line 1"]
    assert [inputs.locate(position) for position in range(4)] == places
    assert progress == sorted(progress)
    assert progress[-1] == inputs.size == 3 * len(GOOD) + 6


@pytest.mark.parametrize("seed", range(5))
def test_kept_lines_are_copied_byte_for_byte(seed):
    random = np.random.default_rng(seed)
    lines = [b' { "text":"\\u00e9%d" , "n": 1.50 }%s\n' % (n, b"\r" * (n % 2)) for n in range(60)]
    padded = [random.choice(["", "", "\n", "bad\n"]).encode() + line for line in lines]
    paths = [
        write("a.jsonl", b"".join(padded[:30]).removesuffix(b"\n")),
        write("b.jsonl.gz", gzip.compress(b"\xef\xbb\xbf" + b"".join(padded[30:]))),
    ]
    inputs = Dataset(paths, Fields(), skip_bad=True)
    records(inputs)
    mask = random.random(60) < seed / 4
    assert copied(inputs, mask) == b"".join(line for line, keep in zip(lines, mask, strict=True) if keep)


@pytest.mark.parametrize("name", ["docs", "docs/in.jsonl"])
def test_an_input_that_changes_between_the_passes_is_refused(name):
    write("docs/in.jsonl", GOOD)
    inputs = Dataset([Path(name)], Fields())
    records(inputs)
    write("docs/in.jsonl", b"\n" + GOOD)
    with pytest.raises(StorageError, match="changed while it was being read"):
        copied(inputs, [True])


def test_a_pipe_is_read_and_copied():
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(GOOD))
    os.close(writing)
    inputs = Dataset([Path(f"/dev/fd/{reading}")], Fields())
    assert records(inputs) == [("a", "one")]
    assert copied(inputs, [True]) == GOOD
    os.close(reading)


def test_a_folder_gives_its_visible_files_in_order():
    for name, data in {"b": b"\xef\xbb\xbfB\r\n", "a/z": b"Z\0", "c": b"", ".git/x": b"\xff"}.items():
        write(f"docs/{name}", data)
    Path("docs/loop").symlink_to(".")
    os.mkfifo("docs/pipe")
    inputs = Dataset([Path("docs")], Fields())
    assert records(inputs) == [("a/z", "Z\0"), ("b", "B\r\n"), ("c", "")]
    assert copied(inputs, [1, 0, 1]) == b'{"id":"a/z","text":"Z\\u0000"}\n{"id":"c","text":""}\n'


def test_keys_from_several_folders_start_with_the_folder():
    inputs = Dataset([write("x/a", b"1").parent, write("y/a", b"2").parent], Fields())
    assert records(inputs) == [("x/a", "1"), ("y/a", "2")]


def test_a_binary_file_in_a_folder_is_named_or_skipped():
    write("docs/a.png", b"\x89PNG\r\n\x1a\n\0\0\0\r")
    write("docs/b.txt", b"text")
    with pytest.raises(InvalidValueError, match=r"docs/a\.png is not UTF-8 text"):
        records(Dataset([Path("docs")], Fields()))
    assert records(Dataset([Path("docs")], Fields(), skip_bad=True)) == [("b.txt", "text")]


def test_a_shard_is_read_even_if_it_is_named_like_a_marker():
    write("docs/_SUCCESS", b"")
    write("docs/_a.jsonl", GOOD)
    write("docs/b.jsonl", b'{"id": "b", "text": "two"}')
    assert records(Dataset([Path("docs")], Fields())) == [("a", "one"), ("b", "two")]


def test_shards_that_are_read_as_texts_are_noted():
    write("docs/a.jsonl", GOOD)
    write("docs/NOTES.md", b"About")
    inputs = Dataset([Path("docs")], Fields())
    assert records(inputs) == [("NOTES.md", "About"), ("a.jsonl", GOOD.decode())]
    assert "since NOTES.md is not Parquet or JSON Lines" in inputs.notes[0]
    assert "docs/a.jsonl, name them as inputs" in inputs.notes[0]


def test_fields_that_a_folder_does_not_give_are_noted():
    write("shards/year=2020/a.jsonl", GOOD)
    assert '"year" is in the names of folders' in Dataset([Path("shards")], Fields()).notes[-1]
    write("docs/a.txt", b"name\nAnn")
    assert "do not apply" in Dataset([Path("docs")], Fields(text=("name",))).notes[0]


@pytest.mark.parametrize("name", ["a.txt", "a.jsonl"])
def test_links_that_lead_nowhere_are_noted(name):
    write(f"docs/{name}", GOOD)
    Path("docs/gone.jsonl").symlink_to("nowhere")
    Path("docs/self").symlink_to("self")
    inputs = Dataset([Path("docs")], Fields())
    assert len(records(inputs)) == 1
    assert inputs.notes[-1] == "Symbolic links that lead nowhere are left out: docs/gone.jsonl and 1 more."


@pytest.mark.parametrize("name", ["README.md", "readme", "LICENSE.txt", "dataset_info.json"])
def test_a_file_that_describes_shards_does_not_turn_them_into_texts(name):
    write("docs/a.jsonl", GOOD)
    write(f"docs/{name}", b"{}")
    assert records(Dataset([Path("docs")], Fields())) == [("a", "one")]


def test_a_folder_of_tables_is_shards_if_a_field_is_named():
    write("docs/a.csv", b"id,name\n1,Ann")
    assert records(Dataset([Path("docs")], Fields(text=("name",)))) == [("1", "Ann")]
    inputs = Dataset([Path("docs")], Fields())
    assert records(inputs) == [("a.csv", "id,name\n1,Ann")]
    assert "name a field with text=" in inputs.notes[0]


@pytest.mark.parametrize("part_bytes", [1, 300, 2000])
@pytest.mark.parametrize("name", ["plain.jsonl", "marked.jsonl", "groups.parquet"])
def test_the_parts_of_a_large_file_hold_its_records_once_each(name, part_bytes, monkeypatch):
    monkeypatch.setattr("lshindex.files.dataset.PART_BYTES", part_bytes)
    monkeypatch.setattr(jsonl, "BLOCK_BYTES", 100)
    # Late in the file, the other field holds most of the text, and must not be chosen by the parts there.
    rows = [{"a": "é" * (i % 90 if i < 150 else 1), "b": "" if i < 150 else "x" * 50} for i in range(300)]
    lines = "\r\n\n".join(map(json.dumps, rows)).encode()
    write("plain.jsonl", lines)
    write("marked.jsonl", b"\xef\xbb\xbf" + lines + b"\n")
    pq.write_table(pa.Table.from_pylist(rows), "groups.parquet", row_group_size=7)
    whole = Dataset([Path(name)], Fields())
    parts = list(map(open_part, whole.parts()))
    assert len(parts) > 2
    assert [record for part in parts for record in records(part)] == records(whole)
    mask, outputs = np.arange(300) % 3 == 0, [io.BytesIO(), io.BytesIO()]
    whole.copier(Path("out.jsonl"))(mask, outputs[0])
    for part, own in zip(parts, np.split(mask, np.cumsum([part.count for part in parts])), strict=False):
        part.copier(Path("out.jsonl"))(own, outputs[1])
    assert outputs[0].getvalue() == outputs[1].getvalue()
    assert outputs[0].getvalue().count(b"\n") == 100


def test_a_compressed_file_stays_one_part(monkeypatch):
    monkeypatch.setattr("lshindex.files.dataset.PART_BYTES", 1)
    write("a.jsonl.gz", gzip.compress(GOOD * 100_000))
    assert [part.extent for part in Dataset([Path("a.jsonl.gz")], Fields()).parts()] == [None]


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet", "a.json"])
def test_records_are_read_again_by_position(name, monkeypatch):
    monkeypatch.setattr("lshindex.files.formats.jsonl.BLOCK_BYTES", 64)
    rows = [{"id": f"k{n}", "text": f"text {n}", "tag": f"t{n}"} for n in range(30)]
    frame = pytest.importorskip("polars").DataFrame(rows)
    getattr(frame, "write_" + {"a.jsonl": "ndjson"}.get(name, name[2:]))(name)
    first = write("first.jsonl", b'{"id": "x", "text": "one"}\nbad\n{"id": "y", "text": "two"}\n')
    dataset = Dataset([first, Path(name), write("docs/z.txt", b"last").parent], Fields(), skip_bad=True)
    records(dataset)
    assert dataset.positions_of(["k27", "absent", "y", "z.txt"]).tolist() == [29, -1, 1, 32]
    assert dataset.items([1, 29, 32]) == ["two", "text 27", "last"]
    with mock.patch.object(JsonLinesReader, "blocks", autospec=True, side_effect=JsonLinesReader.blocks) as passes:
        assert dataset.items_of({"k27", "absent", "y", "z.txt"}) == {"y": "two", "k27": "text 27", "z.txt": "last"}
    assert [call.args[0].path for call in passes.call_args_list].count(first) == 1
    assert dataset.take([1, 29, 32], ["tag"]) == {"tag": [None, "t27", None]}
    assert dataset.field_names() == ["id", "text", "tag"]
    assert dataset.has_field("tag") and not dataset.has_field("absent")
    monkeypatch.setattr("lshindex.files.dataset.NEAR_RECORDS", 1)
    assert dataset.items([0, 29], near=True) == ["one", None]
    assert dataset.items_of({"x", "k27", "z.txt"}, near=True) == {"x": "one"}
