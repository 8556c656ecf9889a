"""Time the questions that an exact index answers completely: top-k, containment and coverage.

python -m benchmarks.complete kernel.jsonl [PART ...] [--data DATA]

All the parts take about a quarter of an hour, and need the machine to themselves.
"""

import argparse
import importlib
from pathlib import Path

from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.parts import chosen_parts

PARTS = ("kernel", "names", "baskets", "passages")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("parts", nargs="*", help=f"by default, all of: {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    chosen = chosen_parts(parser, options.parts, PARTS)
    for part in chosen:
        importlib.import_module(f"benchmarks.complete.{part}").run(options)


if __name__ == "__main__":
    main()
