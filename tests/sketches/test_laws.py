"""What every sketch promises. MaxLogHash takes no repeat across calls and has no union, so two laws leave it out."""

import copy
import math
import pickle
import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex import LshIndexError, sketches
from lshindex.sketches import ExpSketch, HyperLogLog, HyperMinHash, MaxLogHash, MinHash, SetSketch
from lshindex.sketches.sketch import KINDS as STORED_KINDS
from lshindex.sketches.sketch import seal
from tests.sampling import SIGMAS

pytestmark = [pytest.mark.slow, pytest.mark.kernels]


class Kind(NamedTuple):
    cls: type
    usual: dict[str, Any]
    """Settings that give 256 registers."""
    others: dict[str, list[Any]]
    """Other values of each setting, beside the seed. The first of each makes the smallest sketch."""
    impossible: dict[str, Any]

    def __call__(self, elements=(), **changes):
        return self.cls(elements, **self.usual | changes)

    def shapes(self):
        choices = self.others | {"seed": [1, 2**64 - 1]}
        return st.fixed_dictionaries({}, optional={name: st.sampled_from(each) for name, each in choices.items()})

    def small(self, elements):
        name = next(iter(self.others))
        return self(elements, **{name: self.others[name][0]})


COUNTS = {"registers": [3, 16, 100]}
SETSKETCH = COUNTS | {"base": [1.00001, 1.2, 2.0]}
MERGEABLE = {
    "SetSketch1": Kind(SetSketch, {"variant": 1}, SETSKETCH | {"variant": [2]}, {"base": 2.1}),
    "SetSketch2": Kind(SetSketch, {}, SETSKETCH | {"variant": [1]}, {"base": 1, "variant": 3, "registers": 0}),
    "MinHash": Kind(MinHash, {}, COUNTS, {"registers": 0}),
    "HyperLogLog": Kind(
        HyperLogLog,
        {"precision": 8},
        {"precision": [4, 10], "base": [1.001, 1.5], "depth": [9]},
        {"precision": 0, "base": 1, "depth": 65},
    ),
    "HyperMinHash": Kind(
        HyperMinHash,
        {"precision": 8, "extra_bits": 4},
        {"precision": [4, 10], "extra_bits": [1, 10]},
        {"precision": 0, "extra_bits": 0},
    ),
    "ExpSketch": Kind(ExpSketch, {}, COUNTS, {"registers": 0}),
}
KINDS = MERGEABLE | {
    "MaxLogHash": Kind(MaxLogHash, {}, COUNTS | {"bits": [6], "one_permutation": [True]}, {"registers": 0, "bits": 1}),
    "MaxLogOPH": Kind(MaxLogHash, {"one_permutation": True}, COUNTS | {"bits": [6]}, {"registers": 0}),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
mergeable_kinds = pytest.mark.parametrize("kind", MERGEABLE.values(), ids=MERGEABLE)
sets = st.sets(st.integers() | st.text(max_size=3), max_size=40) | st.integers(20, 80).map(lambda n: set(range(n)))
some = settings(max_examples=20)


def combinations_of(kind):
    return [kind.cls.compare, *([kind.cls.__or__] if kind in MERGEABLE.values() else [])]


def test_the_laws_cover_every_sketch():
    assert {kind.cls.__name__ for kind in KINDS.values()} == set(STORED_KINDS) <= set(dir(sketches))


@every_kind
def test_the_public_names_are_the_documented_ones(kind):
    shared = {"add", "update", "cardinality", "compare", "to_bytes", "from_bytes", "settings", "values"}
    own = {
        MinHash: {"from_datasketch", "hashing"},
        HyperLogLog: {"from_datasketch", "from_redis", "hashing", "reduce"},
        ExpSketch: {"cardinality_error"},
    }
    assert {name for name in dir(kind()) if not name.startswith("_")} == shared | own.get(kind.cls, set())


def test_a_sketch_is_loaded_only_when_it_is_used():
    program = "import sys, lshindex.sketches; sys.exit('lshindex.compiled' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@every_kind
@some
@given(sets, st.data())
def test_order_batches_and_repeats_within_a_call_do_not_matter(kind, elements, data):
    shape = data.draw(kind.shapes())
    streamed = kind(**shape)
    for element in data.draw(st.permutations(sorted(elements, key=repr))):
        streamed.add(element)
    assert streamed == kind(elements, **shape) == kind(iter([*elements, *elements]), **shape)


@every_kind
def test_an_array_is_its_integers(kind):
    assert kind(np.arange(70_000, dtype=np.int32)) == kind(range(70_000))


@mergeable_kinds
def test_repeats_across_calls_do_not_matter(kind):
    sketch = kind(range(300))
    sketch.update(range(100, 400))
    sketch.add(7)
    assert sketch == kind(range(400))


@mergeable_kinds
@some
@given(sets, sets, st.data())
def test_a_union_is_the_sketch_of_the_union(kind, left, right, data):
    shape = data.draw(kind.shapes())
    a, b = kind(left, **shape), kind(right, **shape)
    assert a | b == b | a == kind(left | right, **shape)
    assert a == kind(left, **shape)


@every_kind
@some
@given(sets, st.data())
def test_copies_are_equal_and_go_on_alike(kind, elements, data):
    shape = data.draw(kind.shapes())
    sketch = kind(elements, **shape)
    for other in (kind.cls.from_bytes(sketch.to_bytes()), pickle.loads(pickle.dumps(sketch)), copy.copy(sketch)):
        assert other == sketch
        other.add("more")
        assert other == kind.cls([*elements, "more"], **sketch.settings)
    sketch.values.fill(1)
    assert sketch == kind(elements, **shape)


@every_kind
def test_any_damage_to_the_bytes_is_refused(kind):
    data = kind.small(range(9)).to_bytes()
    flipped = [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in range(len(data))]
    body = data[6:-4]
    resealed = [seal(kind.cls.__name__, each) for each in (body + b"\0", *(body[:i] for i in range(len(body))))]
    for damaged in [*flipped, *resealed, *(data[:i] for i in range(len(data))), data + b"\0", data.hex()]:
        with pytest.raises(LshIndexError):
            kind.cls.from_bytes(damaged)


@every_kind
def test_another_kind_of_sketch_is_refused(kind):
    for other in (each([1]) for each in KINDS.values() if each.cls is not kind.cls):
        assert kind([1]) != other
        with pytest.raises(ValueError, match=type(other).__name__):
            kind.cls.from_bytes(other.to_bytes())
        for combine in combinations_of(kind):
            with pytest.raises(TypeError, match=type(other).__name__):
                combine(kind([1]), other)


@every_kind
def test_a_mismatched_setting_is_named(kind):
    for name, values in (kind.others | {"seed": [1]}).items():
        for combine in combinations_of(kind):
            with pytest.raises(ValueError, match=name):
                combine(kind([1]), kind([1], **{name: values[0]}))


@every_kind
def test_an_impossible_setting_is_named(kind):
    for name, value in (kind.impossible | {"seed": -1}).items():
        with pytest.raises(ValueError, match=name):
            kind(**{name: value})


@every_kind
def test_an_unknown_method_is_refused(kind):
    for sketch in (kind(), kind([1])):
        with pytest.raises(ValueError, match="guess"):
            sketch.cardinality("guess")
        with pytest.raises(ValueError, match="guess"):
            sketch.compare(sketch, "guess")


@every_kind
def test_a_refused_update_changes_nothing(kind):
    sketch = kind([1])
    with pytest.raises(TypeError, match="float"):
        sketch.update(iter([*range(70_000), 0.5]))
    assert sketch == kind([1])


@every_kind
def test_an_empty_sketch_overlaps_nothing(kind):
    empty, full = kind(), kind(range(50))
    assert empty.cardinality() == 0
    assert not any(empty.compare(empty))
    for found in (empty.compare(full), full.compare(empty)):
        assert (found.jaccard, found.intersection, found.union) == (0, 0, full.cardinality())


@every_kind
def test_one_element_is_counted(kind):
    assert kind(["a"]).cardinality() == pytest.approx(1, rel=SIGMAS / 16)
    assert "about 1 element" in repr(kind(["a"]))
    apart = kind(["a"]).compare(kind(["b"]))
    assert apart.jaccard <= SIGMAS * apart.error


@every_kind
@pytest.mark.parametrize("size", [1, 50, 5000])
def test_equal_sets_score_one(kind, size):
    assert kind(range(size)).compare(kind(range(size))).jaccard == 1.0


@every_kind
@some
@given(sets, sets)
def test_an_overlap_is_consistent_and_symmetric(kind, left, right):
    found, mirrored = kind(left).compare(kind(right)), kind(right).compare(kind(left))
    assert all(0 <= value < math.inf for value in found)
    assert max(found.jaccard, found.cosine, found.containment, found.coverage) <= 1
    assert found.only_left + found.intersection + found.only_right == pytest.approx(found.union)
    assert found.jaccard * found.union == pytest.approx(found.intersection)
    assert (found.jaccard, found.containment) == pytest.approx((mirrored.jaccard, mirrored.coverage), abs=1e-4)


@every_kind
@pytest.mark.parametrize("parts", [(10, 10, 80), (500, 500, 1000), (10, 3000, 1000)])
def test_errors_are_honest(kind, parts):
    only_left, _, common = parts
    rows = np.random.default_rng(0).integers(0, 2**63, (300, sum(parts)))
    found = [kind(row[: only_left + common]).compare(kind(row[only_left:])) for row in rows]
    misses, errors = np.array([(each.jaccard - common / sum(parts), each.error) for each in found]).T
    assert np.mean(np.abs(misses) <= 2 * errors) >= 0.9
    assert np.mean(errors**2) <= 1.5**2 * np.mean(misses**2)
