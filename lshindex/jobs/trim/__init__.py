"""`trim`: cutting repeated passages out of a corpus, in bounded memory.

Start with `api.py`, which has the whole job. The texts are read three times, by the functions in `passes.py`:

1. Hash every window of `min_words` words (see `ingest/words.py`). `repeats.py` then brings equal hashes together, and
   gives each window that must go the position of its first occurrence.
2. Read the records that have such windows, and turn the windows into cuts.
3. Read the records that keep what was cut, to turn those positions into offsets.

`local.py` runs the passes on this machine, and `spread.py` on a cluster. `result.py` and `report.py` show the outcome.

A **shard** is a source that is read as a unit: one of `against`, or the input, which a cluster divides into several.
They are numbered in that order. A **position** is a shard's number and a word's number in it, packed into one integer.
"""
