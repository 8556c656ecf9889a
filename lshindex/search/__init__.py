"""Similarity search over sets that are already sketched. It works on arrays, and knows nothing of files or LMDB.

Start with `plan.py`, which defines bands, depth and candidates, and `views.py`, which shows how kernels read stored
sets. Then follow a query from `queries.py`, the entry point:

- `bands/` finds candidates by locality-sensitive hashing, and `postings/` finds them from posting lists. Both read the
  hash tables of `tables/`, and apply the `where` filters of `filters/` to the columns of `stored_fields.py`.
- `scores.py` scores each candidate, with the help of `measures.py` and `registers.py`.
- `candidates.py` keeps the best ones, and `resolution.py` warns if the answer may be incomplete.

`join/` finds all matching pairs at once, and `neighbours.py` finds each set's k nearest. `temporary.py` builds the
tables that serve only one such job.
"""
