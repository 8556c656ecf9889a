"""Find the documents that quote a passage: here, Python's own modules that carry a clause of a licence."""

import sysconfig
from pathlib import Path

from lshindex import Index

PASSAGE = """Permission to use, copy, modify, and distribute this software and its documentation
for any purpose and without fee is hereby granted"""


def main() -> None:
    modules = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-su-z]*/*.py"))
    # A short passage is a tiny share of a long document, which sketches alone cannot see.
    with Index(exact=True) as index:
        names = [f"{path.parent.name}/{path.name}" for path in modules]
        index.add_many(names, (path.read_text("utf-8", "replace") for path in modules))
        for match in index.query(PASSAGE, threshold=0.5, measure="containment"):
            print(f"{match.key} holds {match.score:.0%} of the passage")


if __name__ == "__main__":
    main()
