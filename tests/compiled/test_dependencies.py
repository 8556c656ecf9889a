"""What makes a kernel stale, on a small package whose kernel takes its parts from other files in every usual way."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lshindex
from lshindex.compiled import library
from lshindex.compiled.dependencies import UnknownDependencyError, kernel_digest

pytestmark = pytest.mark.slow

PACKAGE = {
    "settings.py": """
import enum
from typing import NamedTuple
import numpy as np
IMPORTED = 11
ATTRIBUTE = 12
DERIVED = 13
IN_HELPER = 14
IN_PRIMITIVE = 15
DEFAULT = 16
ENCLOSED = 17
UNUSED = 18
TABLE = np.array([19, 20])
class Kind(enum.IntEnum):
    FIRST = 21
class Span(NamedTuple):
    start: int
    stop: int = 22
""",
    "deep/er/parts.py": """
from lshindex.compiled.jit import inlined, primitive, subkernel
from tiny.settings import DEFAULT, DERIVED, ENCLOSED, IN_HELPER, IN_PRIMITIVE
TWICE = 2 * DERIVED
@subkernel
def helper(x, more=DEFAULT):
    return x * IN_HELPER + more + 23
@primitive
def machine_code(llvm):
    return llvm.types.int64(), lambda *_: llvm.I64(IN_PRIMITIVE)
def adder(amount):
    return inlined(lambda x: x + amount)
add = adder(ENCLOSED)
""",
    "deep/kernels.py": """
import tiny.settings
from lshindex.compiled.jit import kernel
from tiny.deep.er import parts
from tiny.settings import IMPORTED, TABLE, Kind, Span
@kernel
def total(x: int, span: Span | None):
    "A docstring."
    constants = IMPORTED + tiny.settings.ATTRIBUTE + parts.TWICE + TABLE[x] + Kind.FIRST.value + Span(x, x).stop + 24
    return constants + parts.helper(x, 0) + parts.machine_code() + parts.add(x)
""",
}


def digest(kernel):
    return kernel_digest(kernel.__wrapped__)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import the package afresh, from a new folder, with one piece of its source replaced."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        for name in [name for name in sys.modules if name.split(".")[0] == "tiny"]:
            del sys.modules[name]

    def load(old="", new=""):
        forget()
        folder = tmp_path / f"copy {len(list(tmp_path.iterdir()))}"
        assert any(old in source for source in PACKAGE.values())
        for name, source in PACKAGE.items():
            path = folder / "tiny" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source.replace(old, new))
            path.with_name("__init__.py").touch()
        monkeypatch.syspath_prepend(folder)
        return importlib.import_module("tiny.deep.kernels").total

    yield load
    forget()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((str(number), "99") for number in range(11, 25) if number != 18),
        ("x * IN_HELPER", "x + IN_HELPER"),
        ("@subkernel", "@inlined"),
        ("[19, 20]", "[19, 20], np.int32"),
        ("start: int", "begin: int"),
        ("start: int", "start: float"),
        ("Span | None", "None"),
    ],
)
def test_an_edit_to_anything_that_a_kernel_uses_changes_its_digest(old, new, load):
    assert digest(load()) != digest(load(old, new))


@pytest.mark.parametrize(
    ("old", "new"), [("", ""), ("18", "99"), ("@subkernel", "# A comment.\n\n@subkernel"), ("A docstring", "Another")]
)
def test_another_folder_or_an_unrelated_edit_does_not(old, new, load):
    assert digest(load()) == digest(load(old, new))


def test_a_copy_loads_the_code_and_an_edited_copy_gives_the_new_answer(load, caplog):
    library._found.pop(f"total-{digest(load())}", None)
    answer = load()(1, None)
    library._found.pop(f"total-{digest(load())}")
    with caplog.at_level("DEBUG", "lshindex"):
        caplog.clear()
        assert load()(1, None) == answer
    assert not caplog.records
    assert load("IMPORTED = 11", "IMPORTED = 111")(1, None) == answer + 100


def test_an_edit_after_the_import_does_not_file_old_code_as_new(load):
    running = load()
    path = Path(sys.modules["tiny.settings"].__file__)
    path.write_text(path.read_text().replace("= 11", "= 111"))
    answer = running(1, None)
    assert load("= 11", "= 111")(1, None) == answer + 100


def test_an_object_whose_changes_cannot_be_noticed_is_refused():
    def first(x: int):
        return x

    first.note = object()
    with pytest.raises(UnknownDependencyError, match="refers to a"):
        kernel_digest(first)


def test_an_import_inside_a_function_is_refused():
    def seed():
        from lshindex.settings import BASE

        return BASE

    with pytest.raises(UnknownDependencyError, match="import"):
        kernel_digest(seed)


def test_every_kernel_has_the_same_digest_in_another_process_and_folder(tmp_path):
    shutil.copytree(lshindex.__path__[0], tmp_path / "lshindex")
    program = "from lshindex.compiled.library import *; print(*map(file_name, all_kernels()))"
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True)
    assert printed.split() == list(map(library.file_name, library.all_kernels())) != []
