"""Inputs and outputs at addresses: S3 on loopback, the same server as a web server, and fsspec's memory://."""

import base64
import bz2
import gzip
import io
import json
import lzma
import pickle
import random
import traceback
import uuid

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshindex
from lshindex.files.remote import download
from lshindex.files.remote.address import location
from lshindex.files.streams.compression import zstd
from lshindex.files.streams.output import output_file
from tests.object_store import KEY_ID, PAGE, SECRET, TOKEN, dropping, refusal

fsspec = pytest.importorskip("fsspec")

PIECE = 16 << 10


def records(count, first=0):
    """Texts that do not compress well, of which each tenth copies the one before."""
    texts = [random.Random(first + number - (number % 10 == 9)).randbytes(96).hex(" ", 4) for number in range(count)]
    return [{"id": f"k{first + number}", "text": text} for number, text in enumerate(texts)]


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    for cells in [rows[0].keys(), *(row.values() for row in rows)]:
        book.active.append(list(cells))
    return saved(book.save)


def arrow(rows):
    table = pa.Table.from_pylist(rows)
    with pa.ipc.new_file(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table, 200)
    return file.getvalue()


FORMATS = {
    "a.jsonl": lines,
    "a.jsonl.gz": lambda rows: gzip.compress(lines(rows)),
    "a.jsonl.zst": lambda rows: zstd.compress(lines(rows)),
    "a.jsonl.bz2": lambda rows: bz2.compress(lines(rows)),
    "a.jsonl.xz": lambda rows: lzma.compress(lines(rows), preset=0),
    "a.json": lambda rows: json.dumps(rows, indent=1).encode(),
    "a.csv": lambda rows: ("id,text\n" + "".join("{id},{text}\n".format(**row) for row in rows)).encode(),
    "a.parquet": lambda rows: saved(lambda file: pq.write_table(pa.Table.from_pylist(rows), file, 200)),
    "a.arrow": arrow,
    "a.xlsx": workbook,
}
ROWS = records(1000)
ITEMS = [(row["id"], row["text"]) for row in ROWS]
KEPT = [row for number, row in enumerate(ROWS) if number % 10 != 9]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(download, "FIRST_BYTES", PIECE)
    monkeypatch.setattr(download, "MOST_BYTES", 4 * PIECE)


@pytest.fixture
def memory():
    folder = f"memory://{uuid.uuid4().hex}"
    yield folder
    fsspec.filesystem("memory").store.clear()


def items(source, **options):
    return list(lshindex.read(source, **options).items())


def failure(action, match):
    """Return an error, once it is known that nothing in its traceback is secret."""
    with pytest.raises((OSError, ValueError), match=match) as caught:
        action()
    assert isinstance(caught.value, lshindex.LshIndexError)
    printed = "".join(traceback.format_exception(caught.value, limit=0))
    assert not any(secret in printed for secret in (KEY_ID, SECRET, TOKEN, "hunter2"))
    return caught.value


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_read_in_ranges(name, bucket, small_pieces):
    assert items(bucket.put(name, FORMATS[name](ROWS))) == ITEMS
    assert any(request.start for request in bucket.requests)


@pytest.mark.parametrize("name", ["a.jsonl.gz", "a.csv", "a.parquet", "a.xlsx"])
def test_a_small_object_is_fetched_once_however_often_it_is_opened(name, bucket):
    lshindex.dedup(lshindex.read(bucket.put(name, FORMATS[name](ROWS[:50]))), output=bucket / "kept.jsonl")
    methods = [request.method for request in bucket.requests if request.path.endswith(name)]
    assert methods.count("GET") == 1
    assert len(methods) <= 5


@pytest.mark.parametrize("pattern", ["set", "set/", "set/*.jsonl", "set/?.jsonl", "s*", "**/[0-9].jsonl", "set/**"])
def test_a_listing_of_several_pages_is_read_in_order_and_once(pattern, bucket):
    for number in range(3 * PAGE + 1):
        bucket.put(f"set/{number}.jsonl", lines(ROWS[number : number + 1]))
    for other in ("set/", "set/.0.jsonl", "set/.cache/0.jsonl"):
        bucket.put(other, "")
    assert items(bucket / pattern) == ITEMS[: 3 * PAGE + 1]
    assert any("continuation" in request.query for request in bucket.requests)
    listings = [request for request in bucket.requests if request.starts_listing]
    assert len(listings) == (2 if pattern == "s*" else 1)  # the bucket, and the folder that matches
    assert sorted(request.method for request in bucket.requests if request.path.endswith("/3.jsonl")) == ["GET"]


def test_a_name_that_only_looks_like_a_pattern_is_itself(bucket):
    bucket.put("a1.jsonl", lines(ROWS[:1]))
    assert items(bucket.put("a[1].jsonl", lines(ROWS[1:2]))) == ITEMS[1:2]


def test_a_prefix_of_texts_is_keyed_like_a_folder(bucket):
    texts = {"a b.txt": "red fox", "empty.txt": "", "in/c::d+%20é.txt": "grey owl"}
    for name, text in texts.items():
        bucket.put(f"texts/{name}", text)
    bucket.put("texts2/z.txt", "outside")
    assert dict(items(bucket / "texts")) == texts


def test_kept_texts_are_written_unless_one_has_changed(bucket):
    for name, text in {"a": "red fox", "b": "Red fox", "c": "tax law"}.items():
        bucket.put(f"texts/{name}", text)
    source = lshindex.read(bucket / "texts")
    lshindex.dedup(source, output=bucket / "kept.csv")
    assert bucket.get("kept.csv").splitlines() == [b"id,text", b"a,red fox", b"c,tax law"]
    bucket.fail(lambda request: request.method == "POST" and not bucket.put("texts/c", "tax tax"), None)
    failure(lambda: lshindex.dedup(source, output=bucket / "kept.csv"), "texts/c changed")


def test_a_web_server_that_ignores_ranges_is_read(bucket, small_pieces):
    bucket.put("a.parquet", FORMATS["a.parquet"](ROWS))
    bucket.fail(lambda request: True, lambda environ, start, app: app(environ | {"HTTP_RANGE": ""}, start))
    assert items(fsspec.filesystem("s3").sign(bucket / "a.parquet")) == ITEMS


def test_a_document_that_is_named_alone_has_its_address_as_key(bucket):
    pytest.importorskip("lxml")
    address = bucket.put("page.html", "<html><body><p>red fox</p></body></html>")
    assert items(address, extract=True) == [(address, "red fox")]


def test_partitions_in_a_prefix_are_fields(bucket):
    bucket.put("set/year=2020/a.parquet", FORMATS["a.parquet"](ROWS[:1]))
    assert items(bucket / "set", text="year") == [("k0", "2020")]


def test_each_use_finds_the_objects_as_they_are_then(bucket):
    bucket.put("set/0.jsonl", lines(ROWS[:1]))
    source = lshindex.read(bucket / "set/*.jsonl")
    assert list(source.items()) == ITEMS[:1]
    bucket.put("set/0.jsonl", lines(ROWS[1:2]))
    bucket.put("set/1.jsonl", lines(ROWS[2:3]))
    assert list(source.items()) == list(pickle.loads(pickle.dumps(source)).items()) == ITEMS[1:3]


@pytest.mark.parametrize("key", ["a.jsonl", "set/", "set/*.jsonl", "**", ""])
def test_a_missing_bucket_is_named_as_the_cause(key, bucket):
    failure(lambda: items(f"s3://absent/{key}"), "s3://absent.*(its bucket )?does not exist")


def test_a_missing_object_or_an_empty_match_is_an_error(bucket):
    failure(lambda: items(bucket / "a.jsonl"), "a.jsonl does not exist")
    failure(lambda: items(bucket / "*.jsonl"), "matches no file")
    failure(lambda: items("s4://bucket/a"), "s4:// is not a protocol")


@pytest.mark.parametrize("method", ["HEAD", "GET"])
def test_refused_access_names_the_file_and_no_credential(method, bucket):
    address = bucket.put("a.jsonl", lines(ROWS[:1]))
    bucket.fail(lambda request: request.method == method, refusal())
    failure(lambda: items(address, skip_bad=True), f"Cannot read {address}: access was refused")


@pytest.mark.parametrize("pattern", ["set/", "set/*/*.jsonl"])
def test_a_listing_that_fails_part_way_is_an_error(pattern, bucket):
    for number in range(PAGE + 1):
        bucket.put(f"set/in/{number}.jsonl", lines(ROWS[:1]))
    bucket.fail(lambda request: "continuation" in request.query, refusal())
    failure(lambda: items(bucket / pattern), "Cannot list .*/set.*: access was refused")


@pytest.mark.parametrize("name", FORMATS)
def test_a_connection_that_keeps_dropping_is_an_error_even_when_bad_records_are_skipped(name, bucket, small_pieces):
    address = bucket.put(name, FORMATS[name](ROWS))
    bucket.fail(lambda request: request.start > 3 * PIECE, dropping)
    failure(lambda: items(address, skip_bad=True), f"Cannot read {address}: the connection failed")


def test_a_text_that_cannot_be_fetched_is_not_skipped(bucket):
    for name in "ab":
        bucket.put(f"texts/{name}.txt", "red fox")
    bucket.fail(lambda request: request.path.endswith("b.txt"), dropping)
    failure(lambda: items(bucket / "texts", skip_bad=True), "texts/b.txt: the connection failed")


def test_a_connection_that_drops_once_is_resumed(bucket, small_pieces):
    address, drops = bucket.put("a.jsonl.gz", FORMATS["a.jsonl.gz"](ROWS)), [1]
    bucket.fail(lambda request: request.start and drops and drops.pop(), dropping)
    assert items(address) == ITEMS
    assert not drops


def test_an_answer_that_is_short_without_saying_so_is_an_error(memory, small_pieces, monkeypatch):
    system = fsspec.filesystem("memory")
    system.pipe(f"{memory}/a.jsonl", lines(ROWS))
    monkeypatch.setattr(type(system), "cat_file", lambda *_, **__: lines(ROWS[:3]))
    failure(lambda: items(f"{memory}/a.jsonl"), "a.jsonl: 7.. bytes came")


@pytest.mark.parametrize("rows", [ROWS[::-1], ROWS[:5], ROWS * 2], ids=["same size", "shorter", "longer"])
def test_an_object_that_changes_between_two_ranges_is_noticed(rows, bucket, small_pieces):
    address = bucket.put("a.jsonl", lines(ROWS))
    bucket.fail(lambda request: request.start and not bucket.put("a.jsonl", lines(rows)), None)
    failure(lambda: items(address, skip_bad=True), f"{address} changed while it was being read")


def test_an_object_that_changes_before_its_records_are_copied_gives_no_output(bucket):
    address = bucket.put("a.jsonl", lines(ROWS[:20]))
    bucket.fail(lambda request: request.method == "PUT" and not bucket.put("a.jsonl", lines(ROWS[19::-1])), None)
    outputs = {"duplicates": bucket / "dropped.csv", "output": bucket / "kept.jsonl"}
    failure(lambda: lshindex.dedup(lshindex.read(address), **outputs), "a.jsonl changed")
    assert (bucket.keys(), bucket.unfinished_uploads()) == (["a.jsonl"], 0)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_written(name, bucket, tmp_path):
    source = lshindex.read(bucket.put("in.jsonl", lines(ROWS[:50])))
    lshindex.dedup(source, output=bucket / f"out/{name}")
    (tmp_path / name).write_bytes(bucket.get(f"out/{name}"))
    assert items(tmp_path / name) == [(row["id"], row["text"]) for row in KEPT[:45]]
    assert (bucket.keys(), bucket.unfinished_uploads()) == (["in.jsonl", f"out/{name}"], 0)


def test_a_large_output_is_sent_in_parts_while_it_is_written(bucket, monkeypatch):
    data = random.Random(0).randbytes(1 << 20)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"default_block_size": 5 << 20})
    with output_file(location(bucket / "a.bin")) as file:
        for _ in range(7):
            file.write(data)
        assert any("partNumber" in request.query for request in bucket.requests)
        assert bucket.keys() == []
    assert bucket.get("a.bin") == data * 7


@pytest.mark.parametrize("step", ["PUT", "POST"])
def test_a_failed_upload_leaves_the_old_object_and_no_parts(step, bucket):
    source = lshindex.read(bucket.put("in.jsonl", lines(ROWS[:50])))
    bucket.put("kept.jsonl", "old")
    bucket.fail(
        lambda request: request.method == step and "kept" in request.path and "uploadId" in request.query,
        refusal("InternalError", "500 Internal Server Error"),
    )
    outputs = {"output": bucket / "kept.jsonl", "duplicates": bucket / "dropped.csv"}
    failure(lambda: lshindex.dedup(source, **outputs), r"kept.jsonl was not written.*\(InternalError\)")
    assert (bucket.keys(), bucket.get("kept.jsonl")) == (["in.jsonl", "kept.jsonl"], b"old")
    assert bucket.unfinished_uploads() == 0


def test_an_interrupted_upload_leaves_no_object_and_no_parts(bucket, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"default_block_size": 5 << 20})
    with pytest.raises(KeyboardInterrupt), output_file(location(bucket / "a.bin")) as file:
        file.write(bytes(6 << 20))
        assert bucket.unfinished_uploads() == 1
        raise KeyboardInterrupt
    assert (bucket.keys(), bucket.unfinished_uploads()) == ([], 0)


def test_an_output_that_cannot_be_written_is_refused_before_the_work(bucket):
    def unread():
        raise AssertionError
        yield

    failure(lambda: lshindex.dedup(unread(), duplicates="s3://absent/a.csv"), "a.csv: its bucket does not exist")
    failure(lambda: lshindex.dedup(unread(), duplicates=f"{bucket.server.endpoint}/a.csv"), "can only be read")
    bucket.fail(lambda request: True, refusal())
    failure(lambda: lshindex.dedup(unread(), duplicates=bucket / "a.csv"), "Cannot write .*a.csv: access was refused")


@pytest.mark.parametrize("source", ["set/a.jsonl", "set", "set/*"])
def test_an_input_is_not_replaced_under_any_spelling(source, bucket):
    address = bucket.put("set/a.jsonl", lines(ROWS[:20]))
    for output in (address, address.replace("s3:", "s3a:")):
        with pytest.raises(ValueError, match="is an input, and would be replaced"):
            lshindex.dedup(lshindex.read(bucket / source), output=output)
    with pytest.raises(ValueError, match="named for two outputs"):
        lshindex.dedup(lshindex.read(address), output=bucket / "b.csv", duplicates=bucket / "b.csv")
    assert bucket.get("set/a.jsonl") == lines(ROWS[:20])


def test_an_input_that_is_also_protected_is_refused(bucket):
    address = bucket.put("set/a.jsonl", lines(ROWS[:20]))
    with pytest.raises(ValueError, match="both an input and under against="):
        lshindex.dedup(lshindex.read(address), against=lshindex.read(bucket / "set"))


def test_saved_sketches_are_reused_until_an_object_changes(bucket, tmp_path, caplog):
    address = bucket.put("a.jsonl", lines(ROWS[:20]))
    caplog.set_level("INFO", "lshindex")
    for rows, reused in ((ROWS[:20], False), (ROWS[:20], True), (ROWS[19::-1], False)):
        bucket.put("a.jsonl", lines(rows))
        caplog.clear()
        assert lshindex.dedup(lshindex.read(address), work=tmp_path).kept[0] == rows[0]["id"]
        assert ("Reused 1 of 1" in caplog.text) == reused


def test_a_login_and_a_signature_are_sent_but_never_shown(bucket, tmp_path, caplog):
    bucket.put("a.jsonl", lines({"text": row["text"]} for row in ROWS[:10]) + b"bad\n")
    plain = f"{bucket.server.endpoint}/{bucket.name}/a.jsonl"
    signed = fsspec.filesystem("s3").sign(bucket / "a.jsonl").replace("://", "://me:hunter2@")
    source = lshindex.read(signed, skip_bad=True)
    outputs = {"report": tmp_path / "r.html", "duplicates": tmp_path / "d.csv", "work": tmp_path / "work"}
    assert lshindex.dedup(source, **outputs).groups == {f"{plain}:9": [f"{plain}:10"]}
    assert all(TOKEN in request.query for request in bucket.requests)
    with lshindex.Index(tmp_path / "a.lsh") as index:
        index.add_many(source)
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    for secret in ("hunter2", KEY_ID, TOKEN):
        assert secret.encode() not in written
        assert secret not in caplog.text + repr(source)
    bucket.fail(lambda request: True, refusal())
    failure(lambda: items(signed), f"Cannot read {plain}: access was refused")
    failure(lambda: lshindex.dedup(["a"], report=signed), "a.jsonl does not end in .html")
    failure(lambda: items(f"s3://{KEY_ID}:{SECRET}@{bucket.name}/a.jsonl"), "set AWS_ACCESS_KEY_ID")


def test_another_protocol_is_read_and_written(memory, small_pieces):
    system = fsspec.filesystem("memory")
    system.pipe({f"{memory}/set/a.jsonl": lines(ROWS[:500]), f"{memory}/set/in/b.jsonl": lines(ROWS[500:])})
    assert items(f"{memory}/*/**/*.jsonl") == ITEMS
    lshindex.dedup(lshindex.read(f"{memory}/set"), output=f"{memory}/out/kept.jsonl.gz")
    assert gzip.decompress(system.cat(f"{memory}/out/kept.jsonl.gz")) == lines(KEPT)
    assert len(system.find(f"{memory}/out")) == 1


def test_with_another_protocol_an_interrupted_output_leaves_nothing(memory):
    system = fsspec.filesystem("memory")
    with pytest.raises(KeyboardInterrupt), output_file(location(f"{memory}/a.txt")) as file:
        file.write(bytes(3 << 20))
        assert not system.exists(f"{memory}/a.txt")
        raise KeyboardInterrupt
    assert system.find(memory) == []


def test_addresses_that_an_earlier_release_pickled_still_load():
    pickled = (
        "gASVxgAAAAAAAABdlCiMHWxzaGluZGV4LmZpbGVzLnJlbW90ZS5hZGRyZXNzlIwHQWRkcmVzc5STlCmBlH2UKIwIc3BlbGxpbmeUjBJsc2hp"
        "bmRleC5hZGRyZXNzZXOUjAhTcGVsbGluZ5STlCiMAnMzlIwAlIwFYi9zZXSUaAt0lIGUjAd2ZXJzaW9ulGgBjAdWZXJzaW9ulJOUSwOMAWWU"
        "hpSBlIwHbGlzdGluZ5ROdWJoAymBlH2UKGgGaA5oD05oFX2UjAF4lGgUc3ViZS4="
    )
    file, folder = pickle.loads(base64.b64decode(pickled))
    assert (str(file), file.spelling.place, file.version.size, file.version.mark) == ("s3://b/set", "b/set", 3, "e")
    assert (folder / "x").version == file.version
