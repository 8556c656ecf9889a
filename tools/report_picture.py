"""Remake docs/report.png from the demo's data: python -m tools.report_picture"""

import subprocess
import sys
import tempfile
from pathlib import Path

from examples.demo import copy_modules
from tools.browser import CHROMIUM, chromium

PICTURE = Path(__file__).parents[1] / "docs" / "report.png"


def main() -> None:
    if CHROMIUM is None:
        sys.exit("There is no chromium on the PATH. Install it first.")
    with tempfile.TemporaryDirectory() as name, chromium() as browser:
        copy_modules(Path(name))
        command = "-m lshindex dedup encodings -t 0.9 --duplicates dropped.jsonl --report report.html"
        subprocess.run([sys.executable, *command.split()], cwd=name, check=True)
        page = browser.new_page(viewport={"width": 1000, "height": 888})
        page.goto(Path(name, "report.html").as_uri())
        page.screenshot(path=PICTURE)


if __name__ == "__main__":
    main()
