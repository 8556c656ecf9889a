"""The same dedup as in `process.py`, from Parquet and from shards of zstd."""

import itertools
import tempfile
from argparse import Namespace
from pathlib import Path

import pyarrow as pa
import pyarrow.json
import pyarrow.parquet as pq

from benchmarks.report import print_table
from benchmarks.speed.process import COMMANDS, THRESHOLD, count_lines
from benchmarks.timing import median_usage, run_process

SHARD_LINES = 20_000


def convert(corpus: Path, parquet: Path, shards: Path) -> None:
    """Each shard is a row group too."""
    shards.mkdir()
    schema = pa.schema({"id": pa.string(), "text": pa.string()})
    with corpus.open("rb") as lines, pq.ParquetWriter(parquet, schema) as writer:
        for number, part in enumerate(iter(lambda: b"".join(itertools.islice(lines, SHARD_LINES)), b"")):
            (shards / f"{number:04}.jsonl.zst").write_bytes(pa.compress(part, "zstd", asbytes=True))
            writer.write_table(pyarrow.json.read_json(pa.BufferReader(part)).select(schema.names))


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        parquet, shards, out = (Path(name, each) for each in ("corpus.parquet", "shards", "out.jsonl"))
        convert(options.corpus, parquet, shards)
        inputs = {"Parquet": parquet, "Shards of zstd": shards}
        rows = []
        for label, path in inputs.items():
            command = [*COMMANDS["lshindex"], path, "-t", THRESHOLD, "--duplicates", out]
            usage = median_usage([run_process(command) for _ in range(options.repeats)])
            rows.append([label, f"{usage.wall_seconds:.1f}", f"{usage.peak_bytes / 1e6:.0f}", f"{count_lines(out):,}"])
    print_table("lshindex dedup, by format", ["", "Wall, s", "Peak MB", "Dropped"], rows)
