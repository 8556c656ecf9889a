"""Measure `lshindex resolve` beside splink.

python -m benchmarks.entities --peer PYTHON [accuracy] [speed] [growth]

accuracy  The four labelled tables: whole, with one row of each entity, and with duplicates of one entity in twenty.
speed     The largest of them, from file to file.
growth    Made-up people, up to a million rows.

Install splink in an environment of its own, and give that environment's interpreter as PYTHON.
"""

import argparse
import csv
import random
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lshindex
from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.parts import chosen_parts
from benchmarks.report import print_table, verdict
from benchmarks.timing import Usage, median_usage, run_process

TABLES = ["chicago-sites", "fake-1000", "febrl3", "historical-50k"]
_THRESHOLDS = ["0.1", "0.3", "0.5", "0.7", "0.9", "0.95", "0.99", "0.999", "0.9999"]
_RESOLVE = [sys.executable, "-m", "lshindex", "resolve"]


def _pairs(*labels: object) -> int:
    sizes = pd.DataFrame(dict(enumerate(labels))).value_counts().to_numpy()
    return int((sizes * (sizes - 1) // 2).sum())


def _quality(found: object, true: object) -> tuple[float, float, float]:
    """Return the precision, recall and F1 of pairs."""
    right, given, wanted = _pairs(found, true), _pairs(found), _pairs(true)
    return right / max(given, 1), right / wanted, 2 * right / (given + wanted)


def _table(options: argparse.Namespace, name: str) -> tuple[Path, np.ndarray]:
    folder = options.data / "tables" / "entities"
    return folder / f"{name}.csv", np.array((folder / f"{name}.entities.txt").read_text().split())


def _splink(options: argparse.Namespace, name: str, output: str, thresholds: list[str]) -> Usage:
    path, truth = _table(options, name)
    rate = _pairs(truth) / (len(truth) * (len(truth) - 1) / 2)
    return run_process([options.peer, Path(__file__).with_name("peer.py"), path, rate, output, *thresholds])


def accuracy(options: argparse.Namespace) -> None:
    columns = []
    for name in TABLES:
        path, truth = _table(options, name)
        frame, is_first = pd.read_csv(path, dtype=str, keep_default_na=False), ~pd.Series(truth).duplicated().to_numpy()
        few = is_first | np.isin(truth, truth[is_first][np.random.default_rng(0).random(is_first.sum()) < 1 / 20])
        merged = pd.Series(lshindex.resolve(frame[is_first]).labels).duplicated(keep=False).mean()
        with tempfile.TemporaryDirectory() as folder:
            _splink(options, name, f"{folder}/out.csv", _THRESHOLDS)
            theirs = {
                each: _quality(labels, truth)[2]
                for each, labels in pd.read_csv(f"{folder}/out.csv")[_THRESHOLDS].items()
            }
        columns.append(
            {
                "F1, with no option": _quality(lshindex.resolve(lshindex.read(path)).labels, truth)[2],
                "splink's, at a probability of 0.9": theirs["0.9"],
                "splink's, at its best threshold": max(theirs.values()),
                "One row of each entity: rows merged": merged,
                **dict(
                    zip(
                        ["One in twenty: precision", "One in twenty: recall"],
                        _quality(lshindex.resolve(frame[few]).labels, truth[few]),
                        strict=False,
                    )
                ),
            }
        )
    figures = pd.DataFrame(columns).T
    figures["Mean"] = figures.mean(axis=1)
    print_table(
        "Pairs of rows", ["", *TABLES, "Mean"], [[name, *map("{:.3f}".format, row)] for name, row in figures.iterrows()]
    )
    f1, _, _, merged, *_ = figures["Mean"]
    print(f"F1 (target 0.94): {verdict(f1 >= 0.94)}. Rows merged (target 0.03): {verdict(merged <= 0.03)}.")


def _figures(usage: Usage) -> list[str]:
    return [f"{usage.wall_seconds:.1f}", f"{usage.peak_bytes / 1e6:,.0f}"]


def speed(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ours = [*_RESOLVE, _table(options, TABLES[-1])[0], "-o", output := f"{folder}/out.csv"]
        turns = [(run_process(ours), _splink(options, TABLES[-1], output, ["0.9"])) for _ in range(options.repeats)]
    usages = dict(zip(["lshindex", "splink"], map(median_usage, zip(*turns, strict=True)), strict=True))
    print_table(TABLES[-1], ["", "Seconds", "Peak MB"], [[name, *_figures(usage)] for name, usage in usages.items()])
    print("Faster than splink:", verdict(usages["lshindex"].wall_seconds < usages["splink"].wall_seconds))


def _write_people(path: str, rows: int, names: pd.DataFrame) -> None:
    """Draw each name and place on its own from a real table, and copy a fifth of the people with errors."""
    rng, pools = random.Random(0), [column.dropna().tolist() for _, column in names.items()]

    def spoiled(value: str) -> str:
        at, draw = rng.randrange(len(value)), rng.random()
        return "" if draw < 0.1 else value[:at] + value[at + 1 :] if draw < 0.3 else value

    with open(path, "w", newline="") as file:
        writer, written = csv.writer(file), 0
        writer.writerow(["id", "who", *names, "born", "phone"])
        while written < rows:
            born = f"{rng.randint(1930, 2010)}-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}"
            person, who = [*map(rng.choice, pools), born, str(rng.randint(10**9, 10**10))], written
            for copy in range(1 + (rng.random() < 0.2) * rng.randint(1, 3)):
                writer.writerow([written, who, *(map(spoiled, person) if copy else person)])
                written += 1


def growth(options: argparse.Namespace) -> None:
    names, rows = (
        pd.read_csv(_table(options, TABLES[-1])[0], usecols=["first_name", "surname", "birth_place", "postcode_fake"]),
        [],
    )
    with tempfile.TemporaryDirectory() as folder:
        for count in 10_000, 100_000, 1_000_000:
            _write_people(f"{folder}/in.csv", count, names)
            usage = run_process([*_RESOLVE, f"{folder}/in.csv", "--truth", "who", "-o", f"{folder}/out.csv"])
            written = pd.read_csv(f"{folder}/out.csv", usecols=["entity", "who"])
            rows.append([f"{count:,}", *_figures(usage), f"{_quality(written['entity'], written['who'])[2]:.3f}"])
    print_table("Made-up people with six fields", ["Rows", "Seconds", "Peak MB", "F1"], rows)
    print("A million rows in under 4 GB:", verdict(usage.peak_bytes < 4e9))


PARTS = {"accuracy": accuracy, "speed": speed, "growth": growth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--peer", required=True, help="a Python that can import splink")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for part in chosen_parts(parser, options.parts, PARTS):
        PARTS[part](options)


if __name__ == "__main__":
    main()
