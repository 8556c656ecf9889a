"""The fuzzing targets keep working between the runs that use them."""

import pytest

import fuzz
from fuzz import interpreted


@pytest.mark.parametrize("name", fuzz.TARGETS)
def test_a_target_passes_on_its_seeds(name):
    target = fuzz.load(name)
    seeds = list(target.seeds())
    assert len(seeds) > 2
    for seed in [b"", *seeds]:
        target.check(seed)


def test_the_interpreted_scanner_notices_a_read_past_its_buffer(monkeypatch):
    line = b'{"text":"a"}'
    assert interpreted.scan(line, "text", "id") is not None
    monkeypatch.setitem(interpreted._names, "ENDING", b"\n   ")
    with pytest.raises(AssertionError, match="left its buffer"):
        interpreted.scan(line, "text", "id")
