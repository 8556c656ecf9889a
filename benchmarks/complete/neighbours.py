"""The graph of each place name's 10 nearest neighbours by cosine, beside scikit-learn and sp_matmul_rs.

python -m benchmarks.complete.neighbours

Each tool goes from a list of texts to a sparse matrix, on all cores. The peers use scikit-learn's vectoriser, whose
trigrams differ a little from ours, since it keeps punctuation. They ask for 11 neighbours, and are not charged for
removing the name itself. sp_matmul_rs is also timed from a ready matrix of our own trigrams, which checks the scores.
"""

import random
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import sklearn
from scipy.sparse import csr_matrix, vstack
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize
from sp_matmul_rs import sp_matmul_topn

import lshindex
from benchmarks.datasets import place_names
from benchmarks.report import print_table
from benchmarks.timing import in_turns, seconds
from benchmarks.truth import incidence
from lshindex.threads import worker_count

NAMES, K = 100_000, 10
WORKING_MEGABYTES = 128
"""The size of scikit-learn's blocks of distances. Its default of 1,024 is far slower."""


def vectors(names: Sequence[str]) -> csr_matrix:
    vectoriser = TfidfVectorizer(analyzer="char", ngram_range=(3, 3), binary=True, use_idf=False, dtype=np.float32)
    return csr_matrix(vectoriser.fit_transform(names))


def by_product(matrix: csr_matrix) -> csr_matrix:
    return sp_matmul_topn(matrix, matrix.T, K + 1, sort=True, n_threads=worker_count(None))


def by_scikit_learn(matrix: csr_matrix) -> csr_matrix:
    """Search a part of the rows on each thread. That is nearly twice as fast as `n_jobs`, which sorts on one."""
    nearest = NearestNeighbors(n_neighbors=K + 1, algorithm="brute", metric="cosine").fit(matrix)

    def search(rows: np.ndarray) -> csr_matrix:
        with sklearn.config_context(working_memory=WORKING_MEGABYTES):
            return nearest.kneighbors_graph(matrix[rows], mode="distance")

    threads = worker_count(None)
    with ThreadPoolExecutor(threads) as pool:
        return vstack(list(pool.map(search, np.array_split(np.arange(NAMES), threads))))


def by_lshindex(names: Sequence[str]) -> csr_matrix:
    return lshindex.pairs(names, k=K, shingles="char:3", measure="cosine").to_scipy()


def best_first(graph: csr_matrix, skipped: int) -> np.ndarray:
    """Each row's scores in descending order, without its `skipped` best."""
    return np.concatenate([np.sort(row)[::-1][skipped:] for row in np.split(graph.data, graph.indptr[1:-1])])


def main() -> None:
    names = random.Random(0).sample(place_names(), NAMES)
    with lshindex.Index(shingles="char:3") as index:
        ready = csr_matrix(normalize(incidence([list(index.shingle(name)) for name in names]).astype(np.float32)))
    agree = np.allclose(best_first(by_lshindex(names), 0), best_first(by_product(ready), 1), atol=1e-5)
    actions = {
        "lshindex": lambda: by_lshindex(names),
        "sp_matmul_rs": lambda: by_product(vectors(names)),
        "sp_matmul_rs, from a ready matrix": lambda: by_product(ready),
    }
    times = in_turns(7, actions) | {"scikit-learn, once": seconds(lambda: by_scikit_learn(vectors(names)))}
    table = [[name, f"{time:.2f}", f"{time / times['lshindex']:.2f}"] for name, time in times.items()]
    print_table(f"{K} neighbours of each of {NAMES:,} place names", ["", "Seconds", "Times ours"], table)
    print(f"The scores {'agree' if agree else 'DIFFER'}.")


if __name__ == "__main__":
    main()
