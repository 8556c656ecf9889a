"""`passages`: finding the parts that two texts share, even if they were edited.

Start with `api.py`, which has the whole job. `corpus.py` reads the texts as words, and `stored.py` takes them from an
index. `candidates.py` chooses the pairs of texts to compare. `runs.py` finds where two texts have the same words in the
same order, and `chains.py` joins those runs across edits. `search.py` drives those steps, and merges and scores what
they find. `report.py` shows the outcome.

Lengths are in quarters of a word, and a window is some consecutive words: see `ingest/words.py`.
"""
