"""Which records of two tables `link` matches.

`matching.py` is the entry. `reading.py` turns each table into sets, by `recipe.py`, and `weighing.py` weighs their
elements. `lists.py` indexes one table, and `searching.py` finds the best rows in it for one row of the other.
`top.py` does that for many rows on threads, and `pairing.py` uses each row once at most.
"""
