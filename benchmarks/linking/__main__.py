"""Measure `lshindex link` beside string_grouper.

python -m benchmarks.linking --peer PYTHON [accuracy] [speed] [growth] [index]

string_grouper needs an older pandas than the other benchmarks. So install it in an environment of its own, and give
that environment's interpreter as PYTHON. The parts `growth` and `index` do not need it.
"""

import argparse
from pathlib import Path

from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.linking import accuracy, from_index, speed
from benchmarks.parts import chosen_parts

PARTS = {"accuracy": accuracy.run, "speed": speed.beside_peer, "growth": speed.growth, "index": from_index.run}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}. By default, all")
    parser.add_argument("--peer", help="a Python that can import string_grouper")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--autofj", type=Path, help="the folder autofj/benchmark, from the wheel of autofj 0.0.6")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    chosen = chosen_parts(parser, options.parts, PARTS)
    if options.peer is None and {"accuracy", "speed"}.intersection(chosen):
        parser.error("accuracy and speed need --peer")
    for part in chosen:
        PARTS[part](options)


if __name__ == "__main__":
    main()
