"""A cluster names the same members of a giant protected group as one machine does."""

import random

import dask.dataframe as dd
import pandas as pd
import pytest

from lshindex import dedup
from lshindex.jobs.dedup.originals import BUCKET_LIMIT, PANEL

pytestmark = pytest.mark.slow


def test_every_shard_consults_the_same_panels(client):
    chance, words = random.Random(0), [f"w{number}" for number in range(100)]
    protected, texts = ([" ".join(chance.sample(words, 95)) for _ in range(count)] for count in (2 * BUCKET_LIMIT, 600))
    options = {"against": protected, "within": False, "shingles": "word:1"}
    found = dedup(dd.from_pandas(pd.Series(texts), npartitions=3), scheduler=client, **options)
    assert found.duplicates == dedup(texts, **options).duplicates
    assert found.kept == [] and len(found.groups) < 10 * PANEL
