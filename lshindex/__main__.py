"""`python -m lshindex` is the `lshindex` command."""

from lshindex.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
