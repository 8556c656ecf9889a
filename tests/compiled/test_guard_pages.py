"""Proof that the guard pages catch what they should, and a short run of the kernels between them.

`make guarded` runs all the kernels' tests that way.
"""

import faulthandler
import json
import os
import resource
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy import uint8

from lshindex import Index, dedup
from lshindex.compiled.jit import kernel
from lshindex.compiled.machine import VECTOR, pointer
from lshindex.compiled.scratch import Scratch
from lshindex.files.formats.jsonl_scan import scan
from lshindex.hashing.elements import pack_texts
from tests.golden.inputs import KINDS, answers, fill, sketch_digests
from tests.guard_pages import COMPILER, SIDES, guarded
from tests.test_format import EXPECTED

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not COMPILER, reason="guard pages need a C compiler")]

LENGTH = 101
FAULTS = {-signal.SIGSEGV, -signal.SIGBUS}  # macOS sends the second


@kernel
def touch(address: int, write: bool):
    if write:
        pointer(address, uint8)[0] = 1
    return pointer(address, uint8)[0]


def exit_code(side, make, offset, write=True, freed=False):
    """Touch one byte of a new buffer, in a fork."""
    touch(np.zeros(1, uint8).ctypes.data, True)  # compile before the fork
    with guarded(side):
        if child := os.fork():
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        try:
            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            buffers = [make()]
            address = buffers[0].ctypes.data
            if freed:
                buffers[0] = None
                buffers[0] = make()
            touch(address + offset, write)
            buffers.clear()
            os._exit(0)
        finally:
            os._exit(1)


def plain():
    return np.empty(LENGTH, uint8)


def on_a_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(plain).result()


def reused_scratch():
    scratch = Scratch(uint8)
    scratch.get(10 * LENGTH)
    return scratch.get(LENGTH)


def resized():
    array = np.arange(5, dtype=uint8)
    array.resize(LENGTH, refcheck=False)
    assert array[:6].tolist() == [0, 1, 2, 3, 4, 0]
    return array


def packed_text():
    return pack_texts(["x" * (LENGTH - VECTOR)])[0]


@pytest.mark.parametrize("make", [plain, on_a_thread, reused_scratch, resized, packed_text])
def test_a_write_one_byte_past_any_kind_of_buffer_faults(make):
    assert exit_code("end", make, LENGTH - 1) == 0
    assert exit_code("end", make, LENGTH) in FAULTS


@pytest.mark.parametrize(("side", "inside", "outside"), [("end", LENGTH - 1, LENGTH), ("start", 0, -1)])
def test_a_read_past_the_guarded_side_faults(side, inside, outside):
    assert exit_code(side, plain, inside, write=False) == 0
    assert exit_code(side, plain, outside, write=False) in FAULTS


@pytest.mark.parametrize(("side", "outside"), [("end", -1), ("start", LENGTH)])
def test_a_write_past_the_other_side_aborts(side, outside, capfd):
    assert exit_code(side, plain, outside) == -signal.SIGABRT
    assert f"an array of {LENGTH} bytes" in capfd.readouterr().err


def test_the_address_of_a_freed_array_faults():
    assert exit_code("end", plain, 0, write=False, freed=True) in FAULTS


def test_more_arrays_than_can_be_guarded_still_work_and_are_reported():
    with pytest.warns(UserWarning, match="had no guard pages"), guarded("end"):
        arrays = [np.full(1, number) for number in range(17_000)]
        assert np.concatenate(arrays).tolist() == list(range(17_000))
        arrays.clear()


@pytest.mark.parametrize("side", SIDES)
def test_sketching_and_searching_stay_inside_their_buffers(side):
    with guarded(side):
        assert sketch_digests() == EXPECTED["registers"]
        for kind, settings in KINDS.items():
            with Index(**settings) as index:
                fill(index)
                assert json.loads(json.dumps(answers(index))) == EXPECTED[kind]


@pytest.mark.parametrize("side", SIDES)
def test_texts_of_every_length_around_a_block_stay_inside_their_buffers(side):
    with guarded(side), Index() as index:
        for length in range(1, 2 * VECTOR + 2):
            text = ("a é 語 " * VECTOR)[:length]
            index.add(length, text)
            assert index.query(text, threshold=1.0)
            assert len(scan(json.dumps({"id": length, "text": text}).encode(), "text", "id").lines) == 1


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("rows", [10, 2000], ids=["by a scan", "by chains"])
def test_a_join_stays_inside_its_buffers(side, rows):
    with guarded(side):
        assert dedup([[row // 2] for row in range(rows)], workers=1).groups == {i: [i + 1] for i in range(0, rows, 2)}
