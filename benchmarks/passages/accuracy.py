"""What `passages` finds where people have marked the reused text, and where there should be none."""

import argparse
import itertools
import runpy
import time
from collections import defaultdict

import lshindex
from benchmarks.report import print_table, verdict

_SHOWN_PASSAGES, _SHOWN_CHARACTERS = 3, 300
_KERNEL_STEP = 30


def pan(options: argparse.Namespace) -> None:
    """Score with `scripts/plagdet.py` beside the data folder, which has PAN's measures."""
    scorer, folder = runpy.run_path(options.data.parent / "scripts" / "plagdet.py"), options.data / "text" / "pan13"
    cases, kinds = scorer["read_cases"](folder / "cases.csv")
    listed = set().union(*kinds.values())
    records = [lshindex.read(folder / f"{name}.jsonl.gz") for name in ("suspicious", "sources")]
    ours, theirs = (dict(each.items()) for each in records)
    alone = {(a, b): [each[2:6] for each in lshindex.passages([ours[a]], [theirs[b]])] for a, b in listed}
    together, started = defaultdict(list), time.process_time()
    for each in lshindex.passages(*records):
        together[each[:2]].append(each[2:6])
    seconds = time.process_time() - started

    measures = ["plagdet", "precision", "recall", "granularity"]
    runs = {"Each listed pair alone": (alone, listed), "All against all": (together, listed)}
    runs |= {f"Alone: {kind}": (alone, pairs) for kind, pairs in sorted(kinds.items()) if pairs & cases.keys()}
    scores = {name: scorer["score"](cases, *run) for name, run in runs.items()}
    rows = [[name, *(f"{score[measure]:.3f}" for measure in measures)] for name, score in scores.items()]
    print_table("PAN 2013, scored on the listed pairs", ["", *measures], rows)
    first, second, *_ = scores.values()
    print(f"Alone (target 0.90): {verdict(first['plagdet'] >= 0.9)}.")
    met = second["plagdet"] >= 0.89 and second["precision"] >= 0.94 and seconds <= 15
    print(f"All against all took {seconds:.1f} CPU seconds (targets 0.89, a precision of 0.94, 15 s: {verdict(met)}).")


def unrelated(options: argparse.Namespace) -> None:
    files = {"Reuters": "reuters21578", "SPDX": "spdx", "PAN's sources": "pan13/sources"}
    corpora = {name: lshindex.read(options.data / "text" / f"{file}.jsonl.gz").items() for name, file in files.items()}
    corpora["The kernel"] = itertools.islice(lshindex.read(options.corpus).items(), 0, None, _KERNEL_STEP)
    texts = {name: [text for _, text in items] for name, items in corpora.items()}
    for (name, ours), (other, theirs) in itertools.combinations(texts.items(), 2):
        found = sorted(lshindex.passages(ours, theirs), key=lambda each: each.score)
        print(f"\n{name} and {other}: {len(found):,} passages in {len(ours) * len(theirs):,} pairs")
        for each in found[:_SHOWN_PASSAGES]:
            for text in ours[each.a][each.a_start : each.a_end], theirs[each.b][each.b_start : each.b_end]:
                print(f"  {each.score:.2f} {' '.join(text.split())[:_SHOWN_CHARACTERS]}")
