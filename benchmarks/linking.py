"""Link two tables with `lshindex pairs A B`, and score that by the published matches: python -m benchmarks.linking"""

import argparse
import csv
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.report import print_table

THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8)


class Task(NamedTuple):
    folder: str
    left: str
    right: str
    matches: str
    fields: tuple[str, ...]


TASKS = (
    Task("restaurants", "fodors.csv", "zagats.csv", "matches_fodors_zagats.csv", ("name", "addr", "city", "phone")),
    Task("abt-buy", "abt.csv", "buy.csv", "abt_buy_perfect_mapping.csv", ("name",)),
)


def linked(folder: Path, task: Task, threshold: float) -> list[dict]:
    """The command's own results, on the files as they are."""
    options = [word for field in task.fields for word in ("--text", field)]
    options += ["--shingles", "char:3", "-t", str(threshold)]
    command = [sys.executable, "-m", "lshindex", "pairs", task.left, task.right, *options]
    printed = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in printed.splitlines()]


def scores(pairs: list[dict], truth: set[tuple[str, ...]]) -> list[str]:
    right = sum((pair["a"], pair["b"]) in truth for pair in pairs)
    shares = right / max(len(pairs), 1), right / len(truth), 2 * right / (len(pairs) + len(truth))
    return [f"{share:.3f}" for share in shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    data = parser.parse_args().data
    for task in TASKS:
        folder = data / "tables" / task.folder
        with (folder / task.matches).open(newline="") as lines:
            truth = set(map(tuple, list(csv.reader(lines))[1:]))
        # Scores are exact, so one run at the lowest threshold holds the results of the others.
        found, rows = linked(folder, task, THRESHOLDS[0]), []
        for threshold in THRESHOLDS:
            pairs = [pair for pair in found if pair["score"] >= threshold]
            best = {pair["a"]: pair for pair in sorted(pairs, key=lambda pair: pair["score"])}
            rows.append([str(threshold), f"{len(pairs):,}", *scores(pairs, truth), scores([*best.values()], truth)[2]])
        header = ["Threshold", "Pairs", "Precision", "Recall", "F1", "F1, best b for each a"]
        print_table(f"{task.folder}: {len(truth):,} true matches, on {', '.join(task.fields)}", header, rows)


if __name__ == "__main__":
    main()
