"""Filters on stored fields, which a search applies before it takes the best k.

A **filter** has a **condition** on each of some fields, and a row **passes** if it meets them all. Any condition comes
down to a few **ranges** of stored values, of which the row's must be in one.

`ranges.py` turns a caller's `where` into ranges, whatever the index. `selecting.py` looks those up in one snapshot,
through `spans.py`, which gives a **selection**. `testing.py` is what a search does with that: test a row, or list
those that pass.
"""
