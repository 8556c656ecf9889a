import numpy as np
import pytest

from lshindex.compiled import linked
from lshindex.compiled.jit import inlined, kernel, of_fixed_types, subkernel


@pytest.mark.parametrize("newest", [(0, 0), (99, 0)], ids=["as numba links", "as we link"])
def test_kernels_call_functions_that_python_can_call_too(newest, monkeypatch):
    monkeypatch.setattr(linked, "_NEWEST_KNOWN_NUMBA", min(newest, linked._NEWEST_KNOWN_NUMBA))

    @inlined
    def double(x):
        return 2 * x

    @subkernel
    def total(values):
        result = 0.0
        for value in values:
            result += double(value)
        return result

    def both(values):
        return total(values), double(len(values))

    values = np.array([0.5, 2.0, 4.0])
    fixed = of_fixed_types(kernel(both))
    assert fixed(values) == fixed(values) == both(values) == (13.0, 6)
