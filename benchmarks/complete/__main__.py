"""Time the questions that an exact index answers completely: top-k, containment and coverage.

python -m benchmarks.complete kernel.jsonl [PART ...] [--data DATA]

All the parts take about a quarter of an hour, and need the machine to themselves.
"""

import argparse
import importlib
from pathlib import Path

from benchmarks.datasets import DEFAULT_FOLDER

PARTS = ("kernel", "names", "baskets", "passages")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("parts", nargs="*", help=f"by default, all of: {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"choose from {', '.join(PARTS)}, not {', '.join(unknown)}")
    for part in options.parts or PARTS:
        importlib.import_module(f"benchmarks.complete.{part}").run(options)


if __name__ == "__main__":
    main()
