"""Print our figure beside each published one: python -m benchmarks.papers [PAPER ...]."""

import argparse
import importlib
import math

from benchmarks.parts import chosen_parts
from benchmarks.report import print_table

PAPERS = {
    "setsketch": 'Ertl, "SetSketch: Filling the Gap between MinHash and HyperLogLog"',
    "cohen": 'Cohen, Katzir and Yehezkel, "A Minimal Variance Estimator for the Cardinality of Big Data Set '
    'Intersection"',
    "hyperloglog": 'Ertl, "New cardinality estimation algorithms for HyperLogLog sketches"',
    "expsketch": 'Lemiesz, "Efficient framework for operating on data sketches"',
    "maxloghash": 'Wang et al., "A Memory-Efficient Sketch Method for Estimating High Similarities in Streaming Sets"',
}
SIGMAS = 3
"""A figure that is truly the published one lies further out once in 370 times."""


def cells(what: str, published: float, ours: float, error: float) -> list[str]:
    if math.isnan(published):
        return [what, "", f"{ours:.4g}", f"{error:.2g}" if error > 0 else "", ""]
    within = abs(ours - published) <= SIGMAS * error
    return [what, f"{published:.4g}", f"{ours:.4g}", f"{error:.2g}", "yes" if within else "NO"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; all by default")
    chosen = chosen_parts(parser, parser.parse_args().papers, PAPERS)
    verdicts = []
    for name in chosen:
        table = [cells(*row) for row in importlib.import_module(f"benchmarks.papers.{name}").rows()]
        print_table(PAPERS[name], ["", "published", "ours", "standard error", f"within {SIGMAS}"], table)
        verdicts += [row[-1] for row in table if row[-1]]
    print(f"\n{verdicts.count('yes')} of {len(verdicts)} published figures are within {SIGMAS} standard errors.")


if __name__ == "__main__":
    main()
