"""How often each tool finds the published matches."""

import csv
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lshindex
from benchmarks.linking.tools import string_grouper, write_csv
from benchmarks.report import print_table

DEFAULT_THRESHOLD = 0.3

Link = tuple[str, str, float]


class Task(NamedTuple):
    left: Path
    right: Path
    fields: tuple[str, ...]
    truth: set[tuple[str, str]]

    def reversed(self) -> "Task":
        return Task(self.right, self.left, self.fields, {(b, a) for a, b in self.truth})


def read_rows(path: Path) -> list[list[str]]:
    """The header and the rows. One of the files is not UTF-8."""
    try:
        text = path.read_text("utf-8")
    except UnicodeDecodeError:
        text = path.read_text("cp1252")
    return list(csv.reader(text.splitlines(keepends=True)))


def labelled_tasks(data: Path) -> Iterator[tuple[str, Task]]:
    def task(folder: str, left: str, right: str, matches: str) -> Task:
        tables = data / "tables" / folder
        return Task(tables / left, tables / right, ("name",), {(a, b) for a, b in read_rows(tables / matches)[1:]})

    products = task("abt-buy", "abt.csv", "buy.csv", "abt_buy_perfect_mapping.csv")
    yield "Abt-Buy: name", products
    yield "Buy-Abt: name", products.reversed()
    yield "Abt-Buy: name, description", products._replace(fields=("name", "description"))
    restaurants = task("restaurants", "fodors.csv", "zagats.csv", "matches_fodors_zagats.csv")
    yield "Restaurants: name", restaurants
    yield "Restaurants: name, addr, city, phone", restaurants._replace(fields=("name", "addr", "city", "phone"))


def autofj_tasks(folder: Path) -> Iterator[Task]:
    """Each has titles from two snapshots of Wikipedia. The right table holds those that are to be looked up."""
    for matches in sorted(folder.glob("*/gt.csv")):
        truth = {(sought, found) for found, _, sought, _ in read_rows(matches)[1:]}
        yield Task(matches.with_name("right.csv"), matches.with_name("left.csv"), ("title",), truth)


def our_links(task: Task, k: int | None) -> list[Link]:
    left, right = (lshindex.read(path, text=list(task.fields)) for path in (task.left, task.right))
    return [(str(pair.a), str(pair.b), pair.score) for pair in lshindex.link(left, right, k=k, threshold=0)]


def peer_links(task: Task, k: int, python: str) -> list[Link]:
    with tempfile.TemporaryDirectory() as name:
        folder, tables = Path(name), []
        for side, (header, *rows) in enumerate(map(read_rows, (task.left, task.right))):
            tables.append(write_csv(folder / f"{side}.csv", header, rows))
        texts = [f"--text={field}" for field in task.fields]
        command = [*string_grouper(python), *tables, *texts, f"-k{k}", "-t0", "-o", folder / "out.csv"]
        subprocess.run(command, check=True, capture_output=True)
        with (folder / "out.csv").open(newline="", encoding="utf-8") as file:
            return [(row["a"], row["b"], float(row["score"])) for row in csv.DictReader(file)]


def right_first_choices(links: Sequence[Link], task: Task) -> float:
    """Of the left records that have a true match, the share whose only link is to one."""
    return sum((a, b) in task.truth for a, b, _ in links) / len({a for a, _ in task.truth})


def recall(links: Sequence[Link], task: Task) -> float:
    return sum((a, b) in task.truth for a, b, _ in links) / len(task.truth)


def f1(links: Sequence[Link], task: Task, threshold: float) -> float:
    """Pairs are taken best first, so the result at a threshold is the part of the result at 0 that reaches it."""
    kept = [(a, b) for a, b, score in links if score >= threshold]
    return 2 * len(task.truth.intersection(kept)) / (len(kept) + len(task.truth))


def run(options: Namespace) -> None:
    choices, once = [], []
    for name, task in labelled_tasks(options.data):
        shares = [
            measure(links, task)
            for k, measure in ((1, right_first_choices), (10, recall))
            for links in (our_links(task, k), peer_links(task, k, options.peer))
        ]
        choices.append([name, *(f"{share:.3f}" for share in shares)])
        links = our_links(task, None)
        best, threshold = max((f1(links, task, step / 100), step / 100) for step in range(100))
        once.append([name, f"{f1(links, task, DEFAULT_THRESHOLD):.3f}", f"{best:.3f}", f"{threshold:.2f}"])
    header = ["", "First choices: lshindex", "string_grouper", "Top 10: lshindex", "string_grouper"]
    print_table("Right first choices, and recall in the top 10", header, choices)
    print_table("Each record used once", ["", f"F1 at {DEFAULT_THRESHOLD}", "Best F1", "At"], once)
    if options.autofj:
        ours, theirs = np.transpose(
            [
                [right_first_choices(links, task) for links in (our_links(task, 1), peer_links(task, 1, options.peer))]
                for task in autofj_tasks(options.autofj)
            ]
        )
        print(f"\nAutoFJ's {len(ours)} tasks: {ours.mean():.3f} right first choices, to {theirs.mean():.3f}.", end=" ")
        print(f"lshindex is ahead in {np.sum(ours > theirs)}, and behind in {np.sum(ours < theirs)}.")
