"""The storage engine, and the only code that uses LMDB. docs/format.md specifies the bytes.

Rows are stored in immutable segments. A write adds segments, and replaces the manifest that lists them. A read sees one
manifest throughout. Start with `manifest.py`, which defines the terms. Then follow the path that you need:

What is stored   `segment.py` and `columns.py` lay out the rows and their fields, and `format1.py` the older tables.
                 `encoding.py` has the LMDB keys and the small values.
Opening          Each `Index` has a handle (`handle.py`). A process's handles on one folder (`folder.py`) share an
                 environment (`environment.py`), which maps the LMDB file (`database.py`). `pages.py` reads LMDB's own
                 pages, and `errors.py` translates its errors.
Reading          `Environment.read` passes a snapshot (`snapshot.py`) to a function. `pinned.py` keeps one for many
                 reads.
Writing          A transaction (`transaction.py`) makes its thread the only writer (`writer.py`). It edits a draft of
                 the manifest (`draft.py`), with segments from `builder.py`. `publisher.py` commits the draft, and
                 `upkeep.py` then merges what `merge_policy.py` chooses.
Whole indexes    `maintenance.py` compacts and backs up, and `integrity.py` checks. `recovery.py` finds the segments
                 of a damaged file, and `salvage.py` the sound rows of a damaged segment.
"""

from lshindex.system import require_posix

require_posix()
