"""The only code that knows LMDB: segments, transactions, merging and checking. See docs/format.md."""

from lshindex.system import require_posix

require_posix()
