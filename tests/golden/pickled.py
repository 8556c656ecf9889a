"""The objects in pickles-0.1.0.gz. That file was written by running this module with release 0.1.0 installed.

Never write it again: it stands for what users have stored. An index is pickled apart, since loading it opens a folder.
"""

import gzip
import pickle
import sys

import lshindex
from lshindex import errors, sketches

INDEX_FOLDER = "/tmp/lshindex-golden-pickle.lsh"
SKETCHES = ("ExpSketch", "HyperLogLog", "HyperMinHash", "MaxLogHash", "MinHash", "SetSketch")


def values():
    """Objects that can be compared with `==`, by name."""
    return {
        **{name: getattr(sketches, name)(range(300)) for name in SKETCHES},
        "Match": lshindex.Match("a", 0.5, 0.01),
        "Pair": lshindex.Pair("a", 7, 0.5, 0.0),
        "Duplicate": lshindex.Duplicate("b", "a", 0.9, 0.0, "input"),
        "Overlap": lshindex.Overlap(*map(float, range(9))),
    }


if __name__ == "__main__":
    result = lshindex.dedup([range(10), range(9), (), range(50, 60)], keys=["a", 7, "empty", 2**70])
    raised = [kind("k") for kind in vars(errors).values() if isinstance(kind, type)]
    pickles = {name: pickle.dumps(value) for name, value in values().items()}
    pickles |= {"DedupResult": pickle.dumps(result), "errors": pickle.dumps(raised)}
    with lshindex.Index(INDEX_FOLDER, workers=1) as index:
        pickles["Index"] = pickle.dumps(index, protocol=0)  # this protocol is text, so a test can replace the folder
    with gzip.GzipFile(sys.argv[1], "wb", mtime=0) as file:
        pickle.dump(pickles, file)
