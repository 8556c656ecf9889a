"""`link`: matching the records of two tables.

Start with `api.py`, which has the whole job. `links.py` does the matching: `elements.py` turns each table into sets,
`lists.py` weighs and indexes them, `search.py` finds the best rows for one row of the other table, and `partners.py`
chooses among those. `boost.py` lets some fields count for more, and `report.py` shows the outcome.

If the second side is an index, `stored.py` queries it instead, and `proposals.py` chooses one-to-one matches.
"""
