"""The two tools as commands. Each takes `A B --text FIELD -k K -t THRESHOLD -o OUT`, and CSV files with an `id`."""

import csv
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks import peers

OURS = [sys.executable, "-m", "lshindex", "link"]


def string_grouper(python: str) -> list[str]:
    return [python, str(Path(peers.__file__).with_name("string_grouper.py"))]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path
