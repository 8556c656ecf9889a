"""The fuzzing targets keep working between the runs that use them."""

import pytest

import fuzz


@pytest.mark.parametrize("name", fuzz.TARGETS)
def test_a_target_passes_on_its_seeds(name):
    target = fuzz.load(name)
    seeds = list(target.seeds())
    assert len(seeds) > 2
    for seed in [b"", *seeds]:
        target.check(seed)
