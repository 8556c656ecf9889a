"""Find the near-duplicates in Python's own `encodings` package, with the `lshindex` command.

The package has a module for each text encoding, and related encodings differ in only a few characters.
"""

import difflib
import encodings
import json
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCE = Path(encodings.__file__).parent


def lshindex(folder: Path, command: str) -> None:
    """Show a command, and run it."""
    print(f"\n$ lshindex {command}", flush=True)
    status = subprocess.run([sys.executable, "-m", "lshindex", *shlex.split(command)], cwd=folder).returncode
    if status:
        sys.exit(status)


def show_differences(kept: Path, dropped: Path) -> None:
    """Print the lines in which two files differ."""
    left, right = (path.read_text(encoding="utf-8").splitlines() for path in (kept, dropped))
    for line in difflib.unified_diff(left, right, kept.name, dropped.name, n=0, lineterm=""):
        if not line.startswith("@@"):
            print(f"  {line[:100]}")


def copy_modules(folder: Path) -> Path:
    """Put the demo's data in a folder."""
    return shutil.copytree(SOURCE, folder / "encodings", ignore=shutil.ignore_patterns("__pycache__"))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        modules = copy_modules(folder)

        print(f"1. Drop the modules that nearly copy another. They come from {SOURCE}.")
        outputs = "-o kept.jsonl --duplicates dropped.jsonl --report report.html"
        lshindex(folder, f"dedup encodings -t 0.9 {outputs} --format table")
        report = Path(shutil.copy(folder / "report.html", "demo-report.html")).resolve()

        lines = (folder / "dropped.jsonl").read_text(encoding="utf-8").splitlines()
        closest = max(map(json.loads, lines), key=lambda duplicate: duplicate["score"])
        print(f"\n2. The closest two score {closest['score']:.3f}. This is all that tells them apart:\n")
        show_differences(modules / closest["kept"], modules / closest["key"])

        print("\n3. Build an index, and ask which encodings are most like Latin-1 (ISO 8859-1).")
        lshindex(folder, "add encodings.lsh encodings")
        lshindex(folder, "query encodings.lsh --key iso8859_1.py -k 5 --format table")

        print(f"\n4. Open the report of step 1, to see what was dropped and what nearly was: {report.as_uri()}")


if __name__ == "__main__":
    main()
