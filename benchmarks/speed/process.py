"""A whole process, from a JSON Lines file to its duplicates."""

import sys
import tempfile
from argparse import Namespace
from itertools import islice
from pathlib import Path

import orjson

from benchmarks.report import print_table, verdict
from benchmarks.timing import Usage, median_usage, run_process

# Each takes FILE -t THRESHOLD --duplicates OUT, and writes one line a dropped document.
COMMANDS = {
    "lshindex": [sys.executable, "-m", "lshindex", "dedup"],
    "gaoya": [sys.executable, "-m", "benchmarks.peers.gaoya"],
    "rensa": [sys.executable, "-m", "benchmarks.peers.from_tokens", "rensa"],
    "FastSketchLSH": [sys.executable, "-m", "benchmarks.peers.from_tokens", "FastSketchLSH"],
}
THRESHOLD = 0.8


def copy_head(corpus: Path, count: int, copy: Path) -> Path:
    with corpus.open("rb") as lines, copy.open("wb") as output:
        output.writelines(islice(lines, count))
    return copy


def count_lines(path: Path) -> int:
    with path.open("rb") as lines:
        return sum(1 for _ in lines)


def dedup(tool: str, corpus: Path, duplicates: Path, *options: object) -> Usage:
    count_lines(corpus)  # brings it into the page cache, so that no tool pays for the disk
    return run_process([*COMMANDS[tool], corpus, "-t", THRESHOLD, "--duplicates", duplicates, *options])


def unjust_drops(corpus: Path, duplicates: Path) -> tuple[int, int]:
    """Count the drops, and those whose true Jaccard with the named survivor is under the threshold."""
    from lshindex import Index

    pairs = [(row["key"], row["kept"]) for row in map(orjson.loads, duplicates.read_bytes().splitlines())]
    wanted = {key for pair in pairs for key in pair}
    with corpus.open("rb") as lines, Index() as index:
        texts = {row["id"]: row["text"] for row in map(orjson.loads, lines) if row["id"] in wanted}
        shingled = ((index.shingle(texts[a]), index.shingle(texts[b])) for a, b in pairs)
        return len(pairs), sum(len(a & b) / max(len(a | b), 1) < THRESHOLD for a, b in shingled)


def draw(usages: dict[str, Usage], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(8, 2.2), sharey=True, layout="constrained")
    colours = ["tab:blue" if tool == "lshindex" else "lightgray" for tool in usages]
    columns = {
        "Seconds, file to duplicates": [usage.wall_seconds for usage in usages.values()],
        "Peak memory, MB": [usage.peak_bytes / 1e6 for usage in usages.values()],
    }
    for axes, (title, values) in zip(panels, columns.items(), strict=True):
        axes.bar_label(axes.barh(list(usages), values, color=colours), fmt="{:,.0f}", padding=3)
        axes.set(title=title, xticks=[], xlim=(0, 1.15 * max(values)))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.savefig(path, dpi=100)


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dedup("lshindex", copy_head(options.corpus, 20_000, folder / "head.jsonl"), folder / "out.jsonl")  # compiles
        runs: dict[str, list[Usage]] = {tool: [] for tool in COMMANDS}
        for repeat in range(options.repeats):
            # The peers take minutes, and so run once. A short run is noisier, and is repeated.
            for tool, each in runs.items():
                if not repeat or tool == "lshindex":
                    each.append(dedup(tool, options.corpus, folder / f"{tool}.jsonl"))
        medians = {tool: median_usage(each) for tool, each in runs.items()}
        rows = [
            [
                tool,
                f"{median.wall_seconds:.1f}",
                " ".join(f"{usage.wall_seconds:.1f}" for usage in runs[tool]),
                f"{median.cpu_seconds:.1f}",
                f"{median.peak_bytes / 1e6:,.0f}",
                *(f"{count:,}" for count in unjust_drops(options.corpus, folder / f"{tool}.jsonl")),
            ]
            for tool, median in medians.items()
        ]
    title = (
        f"File to duplicates: {count_lines(options.corpus):,} documents, {options.corpus.stat().st_size / 1e6:,.0f} MB"
    )
    print_table(title, ["", "Wall, s", "Each run", "CPU, s", "Peak MB", "Dropped", "Under 0.8"], rows)
    if options.charts:
        draw(medians, options.charts / "speed.png")
    ours = medians.pop("lshindex")
    name, peer = min(medians.items(), key=lambda entry: entry[1].wall_seconds)
    speed, memory = peer.wall_seconds / ours.wall_seconds, ours.peak_bytes / peer.peak_bytes
    print(f"{speed:.1f} times as fast as {name} (target 10: {verdict(speed >= 10)}), ", end="")
    print(f"in {memory:.2f} of its memory (target 0.33: {verdict(memory <= 1 / 3)}).")
