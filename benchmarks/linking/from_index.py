"""How often `link` finds the published matches when its second side is an index, with fresh weights and stale ones."""

import random
import statistics
import tempfile
from argparse import Namespace
from pathlib import Path

import lshindex
from benchmarks.linking.accuracy import Task, labelled_tasks, our_links, read_rows, right_first_choices
from benchmarks.linking.tools import write_csv
from benchmarks.report import print_table

LATE_SHARE = 0.2
"""The share of the stored records that are added after the weights were learnt."""
SHUFFLES = 10


def from_index(task: Task, late_share: float = 0, seed: int | None = None, idf: bool = True) -> float:
    """Return the right first choices. The late records are the file's last or, with a `seed`, random ones."""
    header, *rows = read_rows(task.right)
    if seed is not None:
        random.Random(seed).shuffle(rows)
    early = len(rows) - round(late_share * len(rows))
    with tempfile.TemporaryDirectory() as folder, lshindex.Index(shingles="name", exact=True, idf=idf) as index:
        for number, batch in enumerate(filter(None, (rows[:early], rows[early:]))):  # only the first sets the weights
            path = write_csv(Path(folder, f"{number}.csv"), header, batch)
            index.add_many(lshindex.read(path, text=list(task.fields)))
        pairs = lshindex.link(lshindex.read(task.left, text=list(task.fields)), index, k=1, threshold=0)
    return right_first_choices([(str(pair.a), str(pair.b), pair.score) for pair in pairs], task)


def run(options: Namespace) -> None:
    rows = []
    for name, task in labelled_tasks(options.data):
        shuffled = [from_index(task, LATE_SHARE, seed) for seed in range(SHUFFLES)]
        shares = [
            right_first_choices(our_links(task, 1), task),
            from_index(task),
            from_index(task, LATE_SHARE),
            statistics.mean(shuffled),
            min(shuffled),
            from_index(task, idf=False),
        ]
        rows.append([name, *(f"{share:.3f}" for share in shares)])
    stale = ["Last fifth added later", f"A random fifth: mean of {SHUFFLES}", "Lowest"]
    print_table("Right first choices from an index", ["", "Two tables", "Index", *stale, "Without idf"], rows)
