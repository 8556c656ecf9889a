"""The time and the memory of `trim` and `passages`, as whole processes."""

import argparse
import itertools
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lshindex
from benchmarks.report import print_table, verdict
from benchmarks.timing import Usage, median_usage, run_process
from lshindex.system import usable_cores

_COMMAND = [sys.executable, "-m", "lshindex"]
_FOR_DOLMA = 100_000
_VOCABULARY = 50_000


def _figures(usage: Usage) -> list[str]:
    return [f"{usage.wall_seconds:.1f}", f"{usage.cpu_seconds:.1f}", f"{usage.peak_bytes / 1e6:.0f}"]


def whole_corpus(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        listing = [*_COMMAND, "trim", options.corpus, "--cuts", f"{folder}/cuts.csv"]
        commands = {"Listing the cuts": listing, "Writing the records too": [*listing, "-o", f"{folder}/out.jsonl"]}
        usages = {
            name: median_usage([run_process(each) for _ in range(options.repeats)]) for name, each in commands.items()
        }
    print_table(
        "trim of the corpus",
        ["", "Seconds", "CPU seconds", "Peak MB"],
        [[name, *_figures(usage)] for name, usage in usages.items()],
    )
    print(
        "Targets 30 CPU seconds and 400 MB:",
        verdict(all(each.cpu_seconds <= 30 and each.peak_bytes <= 400e6 for each in usages.values())),
    )


def beside_dolma(options: argparse.Namespace) -> None:
    """Both tools list what to cut, from the same uncompressed shards. dolma gives each core a shard."""
    cores = usable_cores()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (documents := folder / "documents").mkdir()
        records = list(itertools.islice(lshindex.read(options.corpus).items(), _FOR_DOLMA))
        for core in range(cores):
            lines = (json.dumps({"id": key, "text": text, "source": ""}) + "\n" for key, text in records[core::cores])
            (documents / f"{core}.jsonl").write_text("".join(lines))
        settings = {
            "documents": f"{documents}/*.jsonl",
            "dedupe.name": "repeats",
            "dedupe.paragraphs.attribute_name": "repeats",
            "dedupe.paragraphs.by_ngram.ngram_length": 13,
            "dedupe.paragraphs.by_ngram.stride": 0,
            "dedupe.paragraphs.by_ngram.overlap_threshold": 0.8,
            "bloom_filter.file": folder / "filter.bin",
            "bloom_filter.estimated_doc_count": sum(len(text.split()) for _, text in records),
            "bloom_filter.desired_false_positive_rate": 0.01,
            "processes": cores,
        }
        theirs = [options.dolma, "dedupe", "--no-bloom_filter.read_only"]
        theirs += itertools.chain(*((f"--{name}", value) for name, value in settings.items()))
        commands = {
            "lshindex trim": [*_COMMAND, "trim", documents / "*", "--cuts", folder / "cuts.csv"],
            "lshindex trim --min-words 13": [
                *_COMMAND,
                "trim",
                documents / "*",
                "--min-words",
                13,
                "--cuts",
                folder / "cuts.csv",
            ],
            "dolma": [
                *theirs,
                "--dedupe.paragraphs.paragraph_separator",
                "\x1f",
            ],  # a 13-gram may span lines, as ours do
            "dolma, within each line": theirs,
        }
        runs: dict[str, list[Usage]] = {name: [] for name in commands}
        for _, (name, command) in itertools.product(range(options.repeats), commands.items()):
            (folder / "filter.bin").unlink(missing_ok=True)
            shutil.rmtree(folder / "attributes", ignore_errors=True)
            runs[name].append(run_process(command))
    usages = {name: median_usage(each) for name, each in runs.items()}
    print_table(
        f"{_FOR_DOLMA:,} documents",
        ["", "Seconds", "CPU seconds", "Peak MB"],
        [[name, *_figures(usage)] for name, usage in usages.items()],
    )
    ratio = usages["dolma, within each line"].wall_seconds / usages["lshindex trim"].wall_seconds
    print(f"{ratio:.1f} times as fast as the faster of those (target 3: {verdict(ratio >= 3)})")


def _prose(generator: np.random.Generator, words: int) -> list[str]:
    """Draw made-up words whose frequencies follow Zipf's law."""
    return [f"w{rank}" for rank in (_VOCABULARY ** generator.random(words)).astype(int).tolist()]


def _inputs(scale: int) -> Iterator[tuple[str, list[str]]]:
    generator = np.random.default_rng(0)
    sources = [_prose(generator, 300) for _ in range(2000 * scale)]
    reusing = [[*_prose(generator, 200), *source[100:200]] for source in sources]
    yield "4,000 texts, half of which reuse a passage", list(map(" ".join, sources + reusing))
    book = _prose(generator, 200_000 * scale)
    edited = [word if at % 70 else "edit" for at, word in enumerate(book)]
    yield "Two editions of a book of 200,000 words", [" ".join(book), " ".join(edited)]
    yield "Two texts of one word, 200,000 times", ["ha " * 200_000 * scale] * 2
    footer = " ".join(_prose(generator, 60))
    yield (
        "10,000 texts with one footer",
        [" ".join([*_prose(generator, 60), "\n", footer]) for _ in range(10_000 * scale)],
    )
    lines = [[f"line{side}x{number} {footer}" for number in range(3000 * scale)] for side in range(2)]
    yield "Two texts with that footer 3,000 times", list(map("\n".join, lines))


def growth(options: argparse.Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "texts.jsonl")
        for (name, small), (_, large) in zip(_inputs(1), _inputs(10), strict=True):
            usages: dict[str, list[Usage]] = {"passages": [], "trim": []}
            for texts in small, large:
                path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
                for command, own in usages.items():
                    own.append(run_process([*_COMMAND, command, path]))
            cells = (", ".join(_figures(each)[at] for each in own) for own in usages.values() for at in (1, 2))
            rows.append([name, *cells])
    header = ["", "passages, CPU seconds", "Peak MB", "trim, CPU seconds", "Peak MB"]
    print_table("At this size, and at ten times this size", header, rows)
