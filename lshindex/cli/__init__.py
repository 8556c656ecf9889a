"""The `lshindex` command: arguments and presentation.

Commands import the library and Rich only when they run, so that `--help` and usage errors are instant.
"""

from lshindex.cli.app import main, run

__all__ = ["main", "run"]
