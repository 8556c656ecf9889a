"""Top 10 by cosine among a million place names, beside sp_matmul_rs.

We start from the queries' text and an index on disk. The peer multiplies matrices that are ready, on as many threads.
"""

import random
import tempfile
from argparse import Namespace

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.preprocessing import normalize
from sp_matmul_rs import sp_matmul_topn

from benchmarks.datasets import place_names
from benchmarks.report import print_table, verdict
from benchmarks.timing import in_turns
from benchmarks.truth import incidence
from lshindex import Index
from lshindex.threads import worker_count

QUERIES, K = 20_000, 10


def run(options: Namespace) -> None:
    names = place_names()
    rows = random.Random(0).sample(range(len(names)), QUERIES)
    queries = [names[row] for row in rows]
    with tempfile.TemporaryDirectory() as folder, Index(folder, shingles="char:3", exact=True) as index:
        index.add_many(range(len(names)), names)
        matrix = normalize(incidence([list(index.shingle(name)) for name in names]).astype(np.float32))
        left, right = csr_matrix(matrix[rows]), csr_matrix(matrix.T)
        actions = {
            "lshindex": lambda: index.query_many(queries, k=K, measure="cosine"),
            "sp_matmul_rs": lambda: sp_matmul_topn(left, right, K, sort=True, n_threads=worker_count(None)),
        }
        ours, theirs = (action() for action in actions.values())
        times = in_turns(5, actions)
    agree = np.allclose([match.score for matches in ours for match in matches], theirs.data, atol=1e-5)
    table = [[name, f"{1e6 * time / QUERIES:.1f}"] for name, time in times.items()]
    print_table(f"Top {K} by cosine among {len(names):,} place names", ["", "µs a query"], table)
    ratio = times["sp_matmul_rs"] / times["lshindex"]
    print(
        f"{ratio:.2f} times as fast (target 1.5: {verdict(ratio >= 1.5)}). The scores {'agree' if agree else 'DIFFER'}."
    )
