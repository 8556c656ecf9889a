"""`resolve`: giving one label to all the rows of a table that describe one entity.

Start with `api.py`, which has the whole job, and `entities.py`, which has its stages in order:

1. `table.py` reads the rows, and `columns.py` normalises each field's values. Rows that are then equal are one
   **profile** (`profiles.py`). Profiles are sorted by their contents, so nothing depends on the order of the rows.
2. `candidates.py` finds the most similar profiles of each.
3. `levels.py` compares each pair, field by field.
4. `model.py` learns what each level of agreement is worth, and gives each pair a probability.
5. `clusters.py` merges the profiles, within the user's rules. `judgements.py` reads the pairs that a person has judged.

`result.py` and `report.py` show the outcome.
"""
