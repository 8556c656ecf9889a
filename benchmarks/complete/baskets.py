"""Top 10 by Jaccard on Retail and MovieLens, beside two graph indexes. Everything is a batch, on one thread.

Each peer searches ever more widely, until it finds 99% of the true neighbours. A tie with the tenth counts as one.
"""

import random
import timeit
from argparse import Namespace
from collections.abc import Callable, Iterator
from time import process_time

import nmslib
import numpy as np
import scipy.sparse
from pynndescent import NNDescent

from benchmarks.datasets import read_baskets, read_ratings
from benchmarks.report import print_table
from benchmarks.truth import incidence
from lshindex import Index

QUERIES, K, WANTED_RECALL = 1000, 10, 0.99

Search = Callable[[], list]
Searches = Iterator[tuple[str, Search]]


def hnsw(stored: scipy.sparse.csr_array, queries: scipy.sparse.csr_array) -> Searches:
    def spelled(matrix: scipy.sparse.csr_array) -> list[str]:
        return [" ".join(map(str, np.sort(row))) for row in np.split(matrix.indices, matrix.indptr[1:-1])]

    index = nmslib.init(method="hnsw", space="jaccard_sparse", data_type=nmslib.DataType.OBJECT_AS_STRING)
    index.addDataPointBatch(spelled(stored))
    index.createIndex({"M": 32, "efConstruction": 200})
    asked = spelled(queries)
    for width in (10, 20, 40, 80, 160, 320, 640, 1280, 2560):
        index.setQueryTimeParams({"efSearch": width})
        yield f"nmslib HNSW, ef {width}", lambda: [rows for rows, _ in index.knnQueryBatch(asked, K, 1)]


def nndescent(stored: scipy.sparse.csr_array, queries: scipy.sparse.csr_array) -> Searches:
    def converted(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_matrix:
        arrays = (matrix.data.astype(np.float32), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        return scipy.sparse.csr_matrix(arrays, matrix.shape).sorted_indices()

    index = NNDescent(converted(stored), "jaccard", n_neighbors=60, random_state=0)
    index.prepare()
    asked = converted(queries)
    for epsilon in (0.0, 0.05, 0.1, 0.15, 0.2, 0.3):
        yield f"pynndescent, epsilon {epsilon}", lambda epsilon=epsilon: list(index.query(asked, K, epsilon)[0])


def compare(name: str, matrix: scipy.sparse.csr_array) -> None:
    """The queries are held out of the index."""
    order = random.Random(0).sample(range(matrix.shape[0]), matrix.shape[0])
    count = min(QUERIES, len(order) // 5)
    queries, stored = matrix[order[:count]], matrix[order[count:]]
    common = (queries @ stored.T).toarray()
    scores = common / (np.diff(queries.indptr)[:, None] + np.diff(stored.indptr) - common)
    tenth = np.partition(scores, -K)[:, -K]
    wanted = np.minimum((scores > 0).sum(axis=1), K).sum()

    def measured(label: str, search: Search) -> list[str]:
        answers, time = search(), min(timeit.repeat(search, timer=process_time, repeat=2, number=1))
        found = (row[np.asarray(each, int)] for row, each in zip(scores, answers, strict=True))
        hits = sum(((each >= least) & (each > 0)).sum() for each, least in zip(found, tenth, strict=True))
        return [label, f"{1e6 * time / count:,.0f}", f"{hits / wanted:.4f}"]

    with Index(exact=True, workers=1) as index:
        index.add_many(range(stored.shape[0]), stored)
        rows = [measured("lshindex", lambda: [[m.key for m in each] for each in index.query_many(queries, k=K)])]
    for peer in (hnsw, nndescent):
        for label, search in peer(stored, queries):
            if float((row := measured(label, search))[-1]) >= WANTED_RECALL:
                break
        rows.append(row)
    print_table(f"Top {K} on {name}: {stored.shape[0]:,} sets", ["", "CPU µs a query", "Recall"], rows)


def run(options: Namespace) -> None:
    compare("Retail", incidence(read_baskets(options.data / "sets" / "retail.dat.gz").tokens))
    compare("MovieLens", incidence(read_ratings(options.data / "sets" / "movielens-small" / "ratings.csv").tokens))
