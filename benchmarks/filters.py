"""Time filtered top 10, with a title fetched for each match, beside Lance's MinHash index.

python -m benchmarks.filters kernel.jsonl [--keep FOLDER] [--only TOOL ...]

Each text belongs to one of 1,000 tenants, and has a serial number, both at random. Each query is a stored text, and
has a filter of its own, which that text passes. Lance is timed with each kind of scalar index on the tenant, and with
none, and its best time counts. It takes about ten minutes, and needs the machine to itself.
"""

import argparse
import functools
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lance
import numpy as np
import pyarrow as pa
import pyarrow.json

from benchmarks.peers.lance import create_index, nearest
from benchmarks.report import print_table, verdict
from lshindex import AccuracyWarning, Index

TENANTS, K, ROUNDS = 1000, 10, 3
TOOLS = ("exact", "sketches", "lance")
NO_FILTER, ONE_TENANT = "No filter", "One tenant of 1,000"
TIMES_LANCE, TIMES_UNFILTERED = 10, 2


class Query(NamedTuple):
    text: str
    where: dict[str, Any] | None
    sql: str | None


Search = Callable[[Query], list[str]]


def read_records(corpus: Path) -> pa.Table:
    table, rng = pyarrow.json.read_json(corpus), np.random.default_rng(0)
    tenants = [f"tenant-{number}" for number in rng.integers(TENANTS, size=len(table))]
    columns = {"title": table["id"], "text": table["text"], "tenant": tenants, "serial": rng.permutation(len(table))}
    return pa.table(columns)


def make_queries(table: pa.Table, count: int) -> dict[str, list[Query]]:
    """The same texts under each kind of filter. No two are of one tenant."""
    order = np.random.default_rng(1).permutation(len(table))
    firsts = np.sort(np.unique(table["tenant"].to_numpy()[order], return_index=True)[1])
    rows = [table.slice(row, 1).to_pylist()[0] for row in order[firsts][:count]]

    def among(row: dict[str, Any], size: int) -> Query:
        low = max(0, min(row["serial"] - size // 2, len(table) - size))
        bounds = {">=": low, "<": low + size}
        return Query(row["text"], {"serial": bounds}, f"serial >= {low} AND serial < {low + size}")

    return {
        NO_FILTER: [Query(row["text"], None, None) for row in rows],
        ONE_TENANT: [Query(row["text"], {"tenant": row["tenant"]}, f"tenant = '{row['tenant']}'") for row in rows],
        "Half the rows": [among(row, len(table) // 2) for row in rows],
        "Ten rows": [among(row, 10) for row in rows],
    }


def our_search(folder: Path, table: pa.Table, exact: bool) -> Search:
    index = Index(folder, exact=exact)
    if not len(index):
        index.add_many(range(len(table)), table["text"], fields=table.select(["title", "tenant", "serial"]))
    return lambda query: [index.fields(match.key)["title"] for match in index.query(query.text, k=K, where=query.where)]


def lance_searches(folder: Path, table: pa.Table) -> Iterator[tuple[str, Search]]:
    """Three versions of one data set: with no scalar index, with B-trees, and with a bitmap on the tenant."""
    if not folder.exists():
        data = lance.write_dataset(table, folder, max_rows_per_file=len(table))
        create_index(data)
        data.tags.create("none", data.version)
        data.create_scalar_index("serial", "BTREE")
        for kind in ("BTREE", "BITMAP"):
            data.create_scalar_index("tenant", kind, replace=True)
            data.tags.create(kind, data.version)

    def search(data: lance.LanceDataset, query: Query) -> list[str]:
        return nearest(data, query.text, K, ["title"], filter=query.sql, prefilter=True)["title"].to_pylist()

    for tag in ("none", "BTREE", "BITMAP"):
        yield tag, functools.partial(search, lance.dataset(folder, version=tag))


class Timing(NamedTuple):
    micros: float
    """The mean over the queries of each one's least time. The first round warms the caches."""
    matches: float


def timing(search: Search, queries: list[Query]) -> Timing:
    times, matches = np.empty((ROUNDS, len(queries))), 0
    for round_ in range(ROUNDS):
        for number, query in enumerate(queries):
            start = time.perf_counter()
            matches += len(search(query))
            times[round_, number] = time.perf_counter() - start
    return Timing(1e6 * times.min(axis=0).mean(), matches / times.size)


def measure(tool: str, folder: Path, table: pa.Table, queries: dict[str, list[Query]]) -> dict[str, Timing]:
    if tool != "lance":
        search = our_search(folder, table, tool == "exact")
        return {name: timing(search, each) for name, each in queries.items()}
    best: dict[str, Timing] = {}
    for name, each in queries.items():
        trials = [(timing(search, each[:20]), tag, search) for tag, search in lance_searches(folder, table)]
        _, tag, search = min(trials)
        print(f"{name}: Lance is fastest with the scalar index {tag}.", flush=True)
        best[name] = timing(search, each)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the indexes for the next run")
    parser.add_argument("--only", nargs="+", choices=TOOLS, default=TOOLS)
    parser.add_argument("--queries", type=int, default=TENANTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", AccuracyWarning)
    table = read_records(options.corpus)
    queries = make_queries(table, options.queries)
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        times = {tool: measure(tool, folder / tool, table, queries) for tool in options.only}
    rows = [[name, *(f"{t[name].micros:,.0f} ({t[name].matches:.1f})" for t in times.values())] for name in queries]
    print_table(f"Top {K} among {len(table):,} texts: µs a query (and its matches)", ["", *times], rows)
    for tool in [tool for tool in times if tool != "lance"]:
        ours = times[tool][ONE_TENANT].micros
        ratio = ours / times[tool][NO_FILTER].micros
        print(f"\n{tool}, one tenant: {ratio:.2f} times its unfiltered time ({verdict(ratio <= TIMES_UNFILTERED)}).")
        if "lance" in times:
            ratio = times["lance"][ONE_TENANT].micros / ours
            print(f"It is {ratio:.1f} times as fast as Lance ({verdict(ratio >= TIMES_LANCE)}).")


if __name__ == "__main__":
    main()
