"""Print results as Markdown, so that they go into the docs as they are."""

from collections.abc import Sequence


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table whose first column is a label and whose others are figures."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    print(f"\n{title}\n")
    for label, *figures in (header, rule, *rows):
        cells = [label.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]
        print(f"| {' | '.join(cells)} |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def ratio_to_target(ours: float, theirs: float, target: float) -> str:
    """Set our count of errors beside a peer's, where the target is the greatest ratio allowed."""
    ratio = f"{ours / theirs:.2f} times its errors" if theirs else f"{ours:g} errors to its none"
    return f"{ratio} (target {target}: {verdict(ours <= target * theirs)})"
