"""Spark's work folders are left out of a data set, and Delta and Iceberg tables are refused."""

import io
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshindex import dedup, read

ICEBERG = "metadata/00001-5fc33466-9cd7-4d02-87c9-71e4cc2c1627.metadata.json"


def shard(key):
    file = io.BytesIO()
    pq.write_table(pa.table({"id": [key], "text": ["red fox"]}), file)
    return file.getvalue()


@pytest.fixture(params=["disk", "store"])
def saved(request, tmp_path):
    """Save some files in a folder, and return the folder's name."""
    fsspec = pytest.importorskip("fsspec")
    root = "lake" if request.param == "disk" else f"memory://{tmp_path.name}"

    def saved(files):
        for name, data in files.items():
            with fsspec.open(f"{root}/{name}", "wb") as file:
                file.write(data)
        return root

    return saved


@pytest.mark.parametrize("pattern", ["", "/**/*.parquet", "/**", "/*"])
def test_work_folders_are_left_out_with_a_note_but_partitions_are_not(saved, pattern):
    files = {"a.parquet": shard(1), "_col=x/b.parquet": shard(2), "_temporary/0/c.parquet": shard(3)}
    records = read(saved(files | {"_spark_metadata/0": b"v1\n"}) + pattern)
    assert sorted(records.keys()) == [1, 2]
    assert any("Left out" in note and "_temporary" in note for note in records.notes)


@pytest.mark.parametrize("pattern", ["", "/**", "/*"])
@pytest.mark.parametrize(
    "name", ["00000{}_0", "000000_0_copy_{}", "part-0000{}-5fc3.c000", "7a4e_data.{}.parq", "q-{}"]
)
def test_hive_s_files_are_shards_whatever_their_names(saved, pattern, name):
    files = {f"year=2020/{name.format(0)}": b"", "year=2020_$folder$": b"", "year=2021_$folder$": b"", "_SUCCESS": b""}
    for key, folder in enumerate(["year=2021", "year=2020", "_temporary/0"], 1):
        files[f"{folder}/{name.format(key)}"] = shard(key)
    records = read(saved(files) + pattern)
    assert list(records.keys()) == [2, 1]
    assert not any("not read or written as a field" in note for note in records.notes)


def test_hive_s_partitions_are_fields(saved):
    root = saved({"year=2020/000000_0": shard(1), "year=2021/000000_0": shard(2), "year=2021/b.parquet": shard(3)})
    assert [each.key for each in dedup(read(root), same="year", shingles="word:1").duplicates] == [3]


def test_a_file_that_only_has_the_name_of_a_shard_is_not_read_as_one(saved):
    root = saved({"000000_0": shard(1), "000001_0": b"red fox"})
    records = read(root, text="text")
    assert list(records.keys()) == [1]
    assert any("Left out" in note and "000001_0" in note for note in records.notes)
    assert list(read(saved({"texts/000000_0": b"red fox"}) + "/texts").keys()) == ["000000_0"]


def test_a_work_folder_is_read_only_if_it_is_named(saved):
    root = saved({"_temporary/0/c.parquet": shard(3)})
    for pattern in ("", "/**/*.parquet"):
        with pytest.raises(ValueError, match=r"only in folders that start with _.*_temporary"):
            list(read(root + pattern).keys())
    for pattern in ("/_temporary", "/_temporary/**", "/_*/*/*.parquet"):
        assert list(read(root + pattern).keys()) == [3]


def test_among_texts_an_underscore_means_nothing(saved):
    root = saved({"_posts/a.txt": b"red fox", "about.txt": b"grey owl", "metadata/a.metadata.json": b"{}"})
    assert list(read(root).keys()) == ["_posts/a.txt", "about.txt", "metadata/a.metadata.json"]
    assert [text for _, text in read(f"{root}/**/*.txt").items()] == ["red fox", "grey owl"]


@pytest.mark.parametrize("pattern", ["", "/t", "/**/*.parquet", "/t/*/*.parquet", "/*/data/*", "/t/*"])
@pytest.mark.parametrize(
    ("log", "kind"), [("_delta_log/0.json", "Delta"), (ICEBERG, "Iceberg"), ("metadata/v2.gz.metadata.json", "Iceberg")]
)
def test_a_table_is_refused_by_name(saved, pattern, log, kind):
    root = saved({"t/data/a.parquet": shard(1), f"t/{log}": b"{}", "plain/b.parquet": shard(2)})
    with pytest.raises(ValueError, match=rf"/t is an? {kind} table.*export"):
        list(read(root + pattern, text="text", skip_bad=True).keys())
    assert list(read([f"{root}/**/b.parquet", f"{root}/t/data/a.parquet"]).keys()) == [2, 1]


def test_a_partition_of_a_local_table_is_refused():
    for name, data in {"t/year=1/a.parquet": shard(1), "t/_delta_log/0.json": b"{}"}.items():
        Path(name).parent.mkdir(parents=True)
        Path(name).write_bytes(data)
    for name in ("t/year=1", "t/year=1/*.parquet"):
        with pytest.raises(ValueError, match="t is a Delta table"):
            list(read(name).keys())
