"""Fields of Parquet, Arrow and tables in memory: they give what the same records give in JSON."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshindex
from lshindex.errors import InvalidValueError
from lshindex.files.dataset import Dataset
from lshindex.files.fields import Fields
from lshindex.files.formats import arrow
from lshindex.files.formats.arrow import ArrowReader
from lshindex.files.formats.feather import FeatherReader
from lshindex.files.formats.in_memory import InMemoryReader
from lshindex.files.formats.parquet import ParquetReader
from lshindex.files.reader import items_at, keys_of
from lshindex.files.streams.stored import StoredFile
from tests.files.saving import keep, opened, read

PARTS = [{"text": "p"}, None, {"text": None}, {"text": "q"}]
CHATS = [
    {
        "id": 101.0,
        "meta": {"url": "u", "zip": 12345, "score": 0.5, "tags": ["a", "b"]},
        "messages": [{"content": "hi", "n": 1, "parts": PARTS}, None, {"content": None}, {"content": "", "n": 2}],
        "a.b": "whole",
        "a": {"b": "inner"},
    },
    {"id": 102.0, "meta": {"url": "v", "zip": None, "score": 3.0, "tags": None}, "messages": [], "a.b": None},
    {"id": 103.0, "meta": None, "messages": None},
    {"id": 104.0, "meta": {"url": "w"}, "messages": [{"content": "yo", "parts": []}, {"parts": [{"text": "r"}]}]},
]
TABLE = pa.Table.from_pylist(CHATS)


def items(inputs):
    chunks = [load() for load in inputs.scan()]
    return [(key, *items_at(chunk, [place])) for chunk in chunks for place, key in enumerate(keys_of(chunk))]


@pytest.fixture(params=["parquet", "arrow", "memory"])
def source(request):
    def inputs(table, skip_bad=False, **named):
        fields = Fields(**named)
        if request.param == "memory":
            # As a slice, so that nothing starts at the start of its buffer.
            reader = InMemoryReader(pa.concat_tables([table, table]).combine_chunks().slice(len(table)), fields)
        elif request.param == "parquet":
            pq.write_table(table, "a.data", row_group_size=3)
            reader = ParquetReader(StoredFile(Path("a.data")), fields)
        else:
            with pa.ipc.new_file("a.data", table.schema) as writer:
                writer.write_table(table, 3)
            reader = FeatherReader(StoredFile(Path("a.data")), fields)
        return Dataset(reader, fields, skip_bad=skip_bad)

    return inputs


@pytest.mark.parametrize(
    "fields",
    [
        {"text": ("messages[].content",)},
        {"text": ("messages[].parts[].text", "meta.url")},
        {"text": ("messages[].content[].text",)},
        {"text": ("messages[].n", "meta.zip", "id")},
        {"text": ("meta.score", "messages[].content")},
        {"text": ("meta.tags[]",)},
        {"text": ("a.b",)},
        {"text": ("messages[].content",), "id": "meta.url"},
        {"set": "meta.tags"},
        {"set": "meta.tags[]"},
        {"set": "messages[].content"},
        {"set": "messages[].n", "weight": "messages[].n"},
    ],
    ids=str,
)
def test_paths_give_what_they_give_in_json(source, fields):
    lines = "\n".join(map(json.dumps, TABLE.to_pylist()))
    expected = items(opened("a.jsonl", lines, skip_bad=True, **fields))
    assert expected
    assert repr(items(source(TABLE, skip_bad=True, **fields))) == repr(expected)


def test_nested_texts_are_taken_a_column_at_a_time(source, monkeypatch):
    monkeypatch.setattr(ArrowReader, "_as_records", None)
    assert read(source(TABLE, text=("messages[].content",))) == [(101, "hi\n"), (102, ""), (103, ""), (104, "yo")]


@pytest.mark.parametrize("name", ["messages[].contents", "messages.content", "meta[].url", "messages", None])
def test_an_error_lists_the_paths(source, name):
    with pytest.raises(InvalidValueError, match=r'"messages\[\]\.content"'):
        read(source(TABLE, text=(name,) if name else ()))


@pytest.mark.parametrize(("kind", "rounded"), [(pa.float64(), 2.0**53), (pa.float32(), 2.0**24)])
@pytest.mark.parametrize("named", [{}, {"set": "text"}])
def test_whole_floats_are_keys(source, kind, rounded, named):
    table = pa.table({"id": pa.array([101, None, 1.5, rounded, float("nan"), 7], kind), "text": list("abcdef")})
    inputs = source(table, skip_bad=True, **named)
    assert repr([key for key, _ in read(inputs)]) == "[101, 7]"
    assert inputs.skipped == 4


def test_a_narrow_float_is_spelled_by_its_own_digits(source):
    table = pa.table({"id": [1, 2], "text": pa.array([0.1, 12345], pa.float32())})
    assert read(source(table)) == [(1, "0.1"), (2, "12345")]


def test_a_long_table_may_be_nested_and_coded_in_parts(source, monkeypatch):
    monkeypatch.setattr(arrow, "_WAITING_BYTES", 1)
    rows = [("b", 5.0), ("a", None), ("b", 6.0), ("c", 6.0), ("a", 5.0)]
    table = pa.Table.from_pylist([{"row": {"user": user, "item": item}} for user, item in rows])
    assert repr(read(source(table, id="row.user", set="row.item"))) == repr([("b", [5, 6]), ("a", [5]), ("c", [6])])


def test_no_id_passes_over_the_ids(source):
    table = pa.table({"id": [1, 1], "text": ["a", "b"]})
    assert [key for key, _ in read(source(table, no_id=True))] in ([0, 1], ["a.data:1", "a.data:2"])
    with pytest.raises(InvalidValueError, match="Leave out id=False"):
        read(source(table, no_id=True, set="text"))


@pytest.mark.parametrize(
    ("index", "keys"),
    [
        ([5, 6], [5, 6]),
        (["x", "y"], ["x", "y"]),
        ([5, 5], [0, 1]),
        (["x", None], [0, 1]),
        ([["x", "y"], [1, 2]], [0, 1]),
    ],
)
def test_a_frame_without_ids_is_keyed_by_its_labels_if_they_can_be_keys(index, keys):
    frame = pytest.importorskip("pandas").DataFrame({"id": [1, 1], "text": ["a", "b"]}, index)
    assert list(lshindex.read(frame, id=False).keys()) == keys


@pytest.mark.parametrize("values", [["a", 1], [1, "a"], ["a", 1.5], [True, "a"]])
def test_a_mixed_categorical_column_matters_only_if_it_is_read(values):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"text": ["a", "b"], "kind": pandas.Categorical(values)})
    assert list(lshindex.read(frame).keys()) == [0, 1]
    for named in ({"text": "kind"}, {"id": "kind"}, {"id": "text", "set": "kind"}):
        with pytest.raises(InvalidValueError, match='"kind" are not of one type'):
            list(lshindex.read(frame, **named).items())


@pytest.mark.parametrize("value", [{}, [{}], {"inner": {}}])
def test_an_empty_object_is_written_to_parquet(value):
    records = [{"text": "a", "metadata": value}, {"text": "b", "metadata": None}]
    in_memory = Dataset(InMemoryReader(pa.Table.from_pylist(records), Fields()), Fields())
    for inputs in (opened("a.jsonl", "\n".join(map(json.dumps, records))), in_memory):
        assert pq.read_table(keep(inputs, [1, 1], "b.parquet")).to_pylist(maps_as_pydicts="strict") == records


@pytest.mark.parametrize("name", ["c.parquet", "c.arrow"])
@pytest.mark.parametrize(
    "other", [pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())]
)
@pytest.mark.parametrize("in_lists", [False, True])
def test_shards_may_store_a_column_in_different_ways(name, other, in_lists):
    values = [["x"], ["y"]] if in_lists else ["x", "y"]
    for shard, value, kind in zip("ab", values, [pa.dictionary(pa.int32(), pa.string()), other], strict=True):
        column = pa.array([value], pa.list_(kind) if in_lists else kind)
        pq.write_table(pa.table({"text": [shard], "site": column}), f"{shard}.parquet")
    kept = keep(Dataset([Path("a.parquet"), Path("b.parquet")], Fields()), [1, 1], name)
    table = pq.read_table(kept) if name == "c.parquet" else pa.ipc.open_file(kept.read_bytes()).read_all()
    assert table["site"].to_pylist() == values


def test_kept_records_are_written_to_arrow(source):
    table = TABLE.append_column("text", pa.array(list("abab")).dictionary_encode())
    kept = pa.ipc.open_file(keep(source(table), [1, 0, 0, 1], "b.feather").read_bytes()).read_all()
    assert kept.to_pylist() == table.take([0, 3]).to_pylist()
    with pytest.raises(InvalidValueError, match=r"Leave out \.gz"):
        source(table).copier(Path("b.arrow.gz"))


def test_shards_may_have_more_categories_than_either_has_room_for():
    pandas = pytest.importorskip("pandas")
    sites = [f"site {number}" for number in range(200)]
    for name, part in (("a.parquet", sites[:100]), ("b.parquet", sites[100:])):
        pandas.DataFrame({"text": part, "site": pandas.Categorical(part)}).to_parquet(name)
    kept = keep(Dataset([Path("a.parquet"), Path("b.parquet")], Fields()), [1] * 200, "c.parquet")
    assert list(pandas.read_parquet(kept)["site"]) == sites


def test_the_views_of_polars_are_written_at_any_depth():
    polars = pytest.importorskip("polars")
    records = [{"text": f"text {number}", "messages": [{"content": "hi"}, {"content": None}]} for number in range(1500)]
    inputs = Dataset(InMemoryReader(polars.DataFrame(records), Fields()), Fields())
    assert pq.read_table(keep(inputs, [0] + [1] * 1499, "b.parquet")).to_pylist() == records[1:]
