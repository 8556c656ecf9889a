"""string_grouper, from two CSV files to a CSV file of matches, with the options of `lshindex link`.

It needs an older pandas than the other benchmarks, so this file runs by its path in an environment of its own.
"""

import argparse
import os
import sys
from pathlib import Path

# Run by its path, this file would otherwise import itself in place of the library.
sys.path.remove(str(Path(__file__).parent))

import pandas as pd
from string_grouper import StringGrouper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs=2)
    parser.add_argument("--text", action="append", required=True)
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("-t", type=float, required=True)
    parser.add_argument("-o", required=True)
    options = parser.parse_args()
    left, right = (pd.read_csv(path, dtype=str, keep_default_na=False) for path in options.tables)
    first, *more = options.text
    texts = [table[first].str.cat(table[more], sep=" ") if more else table[first] for table in (left, right)]
    # By default it leaves one core unused, and at a threshold of 0 it lists every pair that shares nothing.
    grouper = StringGrouper(
        *texts,
        master_id=left["id"],
        duplicates_id=right["id"],
        max_n_matches=options.k,
        min_similarity=options.t,
        include_zeroes=False,
        number_of_processes=len(os.sched_getaffinity(0)),
    )
    matches = grouper.fit().get_matches(ignore_index=True)
    matches.rename(columns={"left_id": "a", "right_id": "b", "similarity": "score"}).to_csv(options.o, index=False)


if __name__ == "__main__":
    main()
