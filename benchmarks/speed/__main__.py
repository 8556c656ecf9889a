"""Run lshindex and its peers in turn on the same input, and print the ratios with accuracy beside them.

python -m benchmarks.speed kernel.jsonl [PART ...] [--data DATA]

All the parts take about half an hour, and need the machine to themselves.
"""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.parts import chosen_parts

PARTS = (
    "process",
    "formats",
    "scaling",
    "stages",
    "building",
    "sketching",
    "querying",
    "top_k",
    "lance",
    "dense",
    "startup",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="uncompressed JSON Lines, from benchmarks.kernel_corpus")
    parser.add_argument("parts", nargs="*", help=f"by default, all of: {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--charts", type=Path, help="a folder, in which process draws one")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of our whole process (default: 3)")
    parser.add_argument("--python", type=Path, default=Path(sys.executable), help="one with our wheel, for startup")
    options = parser.parse_args()
    chosen = chosen_parts(parser, options.parts, PARTS)
    if not options.corpus.is_file():
        parser.error(f"{options.corpus} is not a file; build it with python -m benchmarks.kernel_corpus")
    if len(options.parts) == 1:
        importlib.import_module(f"benchmarks.speed.{options.parts[0]}").run(options)
        return
    tools = ", ".join(
        f"{name} {version(name)}" for name in ("lshindex", "gaoya", "rensa", "FastSketchLSH", "datasketch")
    )
    print(f"{tools}; Python {platform.python_version()}, {os.cpu_count()} CPUs", flush=True)
    shared = [
        f"--data={options.data}",
        f"--python={options.python}",
        f"--repeats={options.repeats}",
        *([f"--charts={options.charts}"] * bool(options.charts)),
    ]
    for part in chosen:
        # A process each, so that none inherits another's heap or thread pools.
        subprocess.run([sys.executable, "-m", "benchmarks.speed", str(options.corpus), part, *shared], check=True)


if __name__ == "__main__":
    main()
