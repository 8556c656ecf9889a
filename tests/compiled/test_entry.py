"""Calling a kernel: what its entry point accepts, refuses and returns, with each of the two loaders."""

import pickle
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from lshindex.compiled import library, loader
from lshindex.compiled.jit import inlined, kernel, subkernel
from lshindex.compiled.machine import copy_bytes
from lshindex.compiled.types import Array, Matrix, Out, record_type, signatures

pytestmark = pytest.mark.kernels


class Point:
    x: int
    y: float


class Span(NamedTuple):
    start: int
    points: Array[Point]


@inlined
def double(x):
    return 2 * x


@subkernel
def total(values):
    result = 0
    for value in values:
        result += double(value)
    return result


@kernel
def everything(
    values: Array[np.int32], out: Out[Matrix[np.float64]], span: Span, count: int, bits: np.uint64, x: float, flag: bool
):
    out[1, 0] = span.points[span.start].y
    return total(values), count, bits, x, flag


@kernel
def either(values: Array[np.uint8] | Array[np.int64], extra: Array[np.uint8] | None):
    return values.itemsize if extra is None else everything_but(extra)


@kernel
def everything_but(values: Array[np.uint8]):
    return -len(values)


def arguments(**changes):
    points = np.array([(1, 0.5), (2, 1.5)], record_type(Point))
    given = {"values": np.arange(4, dtype=np.int32), "out": np.zeros((2, 3)), "span": Span(1, points)}
    return list((given | {"count": -(2**63), "bits": 2**64 - 1, "x": 0.25, "flag": True} | changes).values())


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"values": read_only(np.arange(4, dtype=np.int32))},
        {"values": pickle.loads(pickle.dumps(np.arange(4, dtype=np.int32)))},  # an equal dtype, but another object
        {"values": np.arange(4, dtype=np.int32).view(np.memmap)},
        {"values": np.frombuffer(b"\0" + np.arange(4, dtype=np.int32).tobytes(), np.int32, offset=1)},
        {"count": np.int64(-(2**63)), "bits": np.uint64(2**64 - 1), "x": np.float32(0.25), "flag": np.True_},
    ],
)
def test_arguments_arrive_and_results_return_unchanged(changes):
    given = arguments(**changes)
    result = everything(*given)
    assert result == (12, -(2**63), 2**64 - 1, 0.25, True)
    assert list(map(type, result)) == [int, int, int, float, bool]
    assert given[1].tolist() == [[0, 0, 0], [1.5, 0, 0]]


WRONG = {
    "values": [
        None,
        [0, 1],
        bytes(16),
        *(np.zeros(4, kind) for kind in (np.int64, np.uint32, np.float32, np.dtype("i4").newbyteorder())),
        np.zeros(8, np.int32)[::2],
        np.zeros(4, np.int32)[::-1],
        np.zeros((2, 2), np.int32),
        np.zeros((), np.int32),
    ],
    "out": [read_only(np.zeros((2, 3))), np.zeros((2, 3), order="F"), np.zeros(6)],
    "span": [
        (1, np.zeros(2, record_type(Point))),
        tuple.__new__(Span, (1,)),
        Span(1.0, np.zeros(2, record_type(Point))),
        Span(1, np.zeros(2, [("y", np.float64), ("x", np.int64)])),
    ],
    "count": [2**63, -(2**63) - 1, np.uint64(2**63), 1.0, "1", None],
    "bits": [-1, 2**64, np.int64(-1), 1.0],
    "x": ["1", None, 10**400],
    "flag": [1, None, np.zeros(2, bool)],
}


@pytest.mark.parametrize(("name", "wrong"), [(name, wrong) for name in WRONG for wrong in WRONG[name]])
def test_an_argument_of_the_wrong_type_layout_or_range_never_reaches_the_kernel(name, wrong):
    given = arguments(**{name: wrong})
    with pytest.raises(TypeError, match="The kernel everything was given"):
        everything(*given)
    assert not given[1].any()


def test_the_wrong_number_of_arguments_is_refused():
    for given in [], arguments()[:-1], [*arguments(), 1]:
        with pytest.raises(TypeError, match="does not fit"):
            everything(*given)


def test_alternatives_vary_together_and_one_kernel_can_call_another():
    small, large = np.zeros(3, np.uint8), np.zeros(3, np.int64)
    assert (either(small, small), either(large, None)) == (-3, 8)
    with pytest.raises(TypeError, match=r"\(uint8\[3\], None\)"):
        either(small, None)


def test_an_argument_without_a_declared_type_is_refused():
    def vague(values: np.ndarray): ...

    with pytest.raises(TypeError, match="Annotate it"):
        signatures(vague)


def test_calls_and_refusals_leak_no_reference():
    given = arguments(bits=2**63 + 5)
    everything(*given)
    watched = [*given[:3], given[4], given[0].dtype, Span]
    before = list(map(sys.getrefcount, watched))
    for _ in range(100):
        everything(*given)
        try:  # noqa: SIM105
            everything(*given[:-1], None)
        except TypeError:
            pass
    assert list(map(sys.getrefcount, watched)) == before


@kernel
def wait_for_flag(flags: Out[Array[np.uint8]], source: int, target: int):
    flags[1] = 1
    while not flags[2]:
        copy_bytes(target, source, len(flags) - 2)  # unlike a plain load, this is not moved out of the loop


def test_a_kernel_runs_without_the_gil():
    flags = np.zeros(3, np.uint8)
    thread = threading.Thread(target=wait_for_flag, args=(flags, flags.ctypes.data, flags.ctypes.data + 2))
    thread.start()
    while not flags[1]:
        thread.join(0.001)
    flags[0] = 1
    thread.join()


def test_python_can_call_a_subkernel():
    assert total([0.5, 2.0]) == 5.0


def test_llvmlite_loads_the_same_code(monkeypatch):
    """It is the loader on every system but x86-64 Linux."""
    code = library.machine_code(everything.__wrapped__)
    monkeypatch.setattr(loader, "LINKS_ITSELF", False)
    assert loader.load(everything.__wrapped__, code)(*arguments()) == everything(*arguments())


def test_every_kernel_of_the_package_loads_and_refuses_a_wrong_call():
    kernels = library.all_kernels()
    assert len(kernels) > 50
    for function in kernels:
        with pytest.raises(TypeError, match=function.__name__):
            kernel(function)(*["wrong"] * function.__code__.co_argcount)
