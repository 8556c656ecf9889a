"""Measure `lshindex passages` and `lshindex trim`.

python -m benchmarks.passages kernel.jsonl [PART ...] [--data DATA] [--dolma COMMAND]

pan        PAN 2013's cases of reused text: each listed pair alone, and all the documents at once.
unrelated  Corpora that have nothing to do with each other. It prints the weakest passages, for you to judge.
trim       The whole corpus, with and without writing it.
dolma      Its first 100,000 documents, beside dolma's 13-gram mode. Install dolma in an environment of its own.
growth     Inputs that invite quadratic time, at one size and at ten times that size.
"""

import argparse
from pathlib import Path

from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.parts import chosen_parts
from benchmarks.passages import accuracy, speed

PARTS = {
    "pan": accuracy.pan,
    "unrelated": accuracy.unrelated,
    "trim": speed.whole_corpus,
    "dolma": speed.beside_dolma,
    "growth": speed.growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--dolma", default="dolma", help="the path of dolma's command")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for part in chosen_parts(parser, options.parts, PARTS):
        PARTS[part](options)


if __name__ == "__main__":
    main()
