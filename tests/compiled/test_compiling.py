import os
import subprocess
import sys

import numpy as np
import pytest

from lshindex import dedup
from lshindex.compiled import subkernels
from lshindex.compiled.jit import awaits_caching, inlined, kernel, of_fixed_types, subkernel
from lshindex.duplicates import head_start
from lshindex.search.join import chaining, chains


@pytest.mark.parametrize("newest", [(0, 0), (99, 0)], ids=["as numba links", "as we link"])
def test_kernels_call_functions_that_python_can_call_too(newest, monkeypatch):
    monkeypatch.setattr(subkernels, "_NEWEST_KNOWN_NUMBA", min(newest, subkernels._NEWEST_KNOWN_NUMBA))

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


def test_a_first_dedup_finds_its_join_compiled_by_another_process(tmp_path):
    program = (
        "from lshindex import dedup; from lshindex.search.join.scan import scan_block; "
        "print(dedup([[1, 2], [2, 1]], workers=2).groups, *map(len, scan_block.stats[1:]))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, stderr=subprocess.STDOUT)
    assert printed == b"{0: [1]} 1 0\n"  # one hit in the cache, and no miss


def test_the_head_start_compiles_for_the_types_of_a_real_join():
    dedup([[i] for i in range(2000)])
    head_start._join_unlike_sets(2000)
    assert len(chains.follow_chains.signatures) == len(chaining.hash_bands.signatures) == 1
    assert not awaits_caching(chains.follow_chains)


def test_a_failed_reading_leaves_no_process(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(head_start, "awaits_caching", lambda _: True)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[0])
    with pytest.raises(TypeError):
        dedup([3], workers=2)
    assert [process.returncode for process in started] == [-9]
