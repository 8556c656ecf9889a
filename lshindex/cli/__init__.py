"""The `lshindex` command: its arguments and its presentation. This is the only code that knows the flags.

`app.py` lists the commands, which are in `dedup.py`, `link.py`, `search.py` and `index.py`. They share the arguments
in `options.py` and `inputs.py`, print results through `output.py`, and speak to the user through `messages.py`.
`conversion.py` keeps Typer from importing pydantic.

A command imports the library and Rich only when it runs, so that `--help` and usage errors are instant.
"""

from lshindex.cli.app import main, run

__all__ = ["main", "run"]
