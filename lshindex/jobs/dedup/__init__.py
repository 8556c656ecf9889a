"""`dedup`: dropping the records that nearly copy another.

Start with `api.py`, which has the whole job from top to bottom. `options.py` checks the arguments, and `job.py` opens
the indexes that they name. `local.py` does the matching on this machine, with `survivors.py` and `originals.py`.
For a large file, `colliders.py` first picks out the few sets that could match, so that only those are spilled.
`spread.py` does the same on a cluster, with `tasks.py` and `buckets.py`. The outcome is in `result.py`. It is checked
by `doubts.py`, and shown by `report.py`, for which `near_misses.py` finds the pairs just under the threshold.
"""
