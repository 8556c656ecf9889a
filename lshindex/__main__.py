"""`python -m lshindex` is the `lshindex` command."""

from lshindex.cli import run

if __name__ == "__main__":
    raise SystemExit(run())
