"""What a new process loads for the common tasks, and the safety of the imports that wait until they are needed."""

import inspect
import subprocess
import sys
import typing
from collections.abc import Iterable

import pytest

from lshindex import Index, Records
from lshindex.results import Key

TEXT = "The harbour was closed on Monday because of the storm, and the ferries stayed in port."
LIBRARIES = "numba scipy pyarrow pandas rich jinja2 openpyxl rapidfuzz fsspec dask pydantic lxml pypdf"
"""Each takes at least a tenth of the time of a small job to import."""
WRITING = "lshindex.store.transaction lshindex.store.maintenance lshindex.store.integrity lshindex.index.writes"


def run(program):
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=240)
    assert process.returncode == 0, process.stderr
    return process


def loaded(program, packages):
    """Run a program in a new process, and list the modules of some packages that it has imported."""
    modules = run(f"{program}\nimport sys; print(); print(*sys.modules)").stdout.splitlines()[-1].split()
    assert "lshindex" in modules
    return [name for name in modules if f"{name}.".startswith(tuple(f"{each}." for each in packages.split()))]


def command(*arguments):
    return f"from lshindex.cli import main; assert main({list(arguments)}) == 0"


@pytest.fixture
def news(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Index("news.lsh") as index:
        index.add("a", TEXT, fields={"year": 2024})
    (tmp_path / "news.jsonl").write_text("".join(f'{{"id": "{key}", "text": "{TEXT}"}}\n' for key in "ab"))


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["dedup", "--help"]])
def test_help_and_version_load_no_library(arguments):
    assert loaded(command(*arguments), f"{LIBRARIES} numpy lmdb lshindex.compiled") == []


def test_a_query_loads_neither_the_files_nor_the_writers(news):
    program = f"import lshindex; assert lshindex.Index('news.lsh').query({TEXT!r})"
    unused = f"{LIBRARIES} {WRITING} typer lshindex.files lshindex.jobs lshindex.search.join"
    assert loaded(program, unused) == []


def test_the_query_command_loads_no_library_and_no_other_job(news):
    unused = f"{LIBRARIES} lshindex.store.integrity lshindex.jobs.dedup.api lshindex.jobs.link"
    assert loaded(command("query", "news.lsh", TEXT, "-k", "3", "-t", "0.5"), unused) == []


def test_dedup_of_json_lines_loads_no_library_no_store_and_no_other_format(news):
    formats = " ".join(f"lshindex.files.formats.{name}" for name in ("delimited", "folder", "lines"))
    unused = f"{LIBRARIES} {formats} lmdb lshindex.jobs.link lshindex.jobs.report lshindex.distributed"
    program = command("dedup", "news.jsonl", "-t", "0.8", "-o", "kept.jsonl", "--duplicates", "dropped.jsonl")
    assert loaded(program, unused) == []


def test_importing_a_module_loads_no_deferred_one():
    """That would take the lock of `lazy` after Python's lock of the module, and could deadlock with another thread."""
    run("""
import importlib, pkgutil, lshindex.lazy

def refuse(name):
    raise AssertionError(name)

lshindex.lazy.load = refuse
for each in pkgutil.walk_packages(lshindex.__path__, "lshindex."):
    importlib.import_module(each.name)
""")


def test_a_child_can_use_a_module_that_another_thread_was_importing_at_the_fork(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slow.py").write_text("import __main__, time; __main__.begun.set(); time.sleep(0.2); DONE = True")
    process = run("""
import os, signal, sys, threading
from lshindex import lazy

sys.path.append(".")
begun, slow = threading.Event(), lazy.module("slow")
threading.Thread(target=lambda: slow.DONE).start()
begun.wait()
if not os.fork():
    signal.alarm(10)
    os._exit(not slow.DONE)
sys.exit(os.wait()[1] != 0)
""")
    assert "Exception ignored" not in process.stderr


def test_a_child_can_open_an_index_if_another_thread_was_opening_the_first_at_the_fork(news):
    process = run("""
import os, signal, sys, threading, time

inside = threading.Event()
os.register_at_fork(before=lambda: inside.wait(0.3))  # this runs last, and gives the other thread time to enter
from lshindex import Index

def pause(frame, event, _):
    if event == "call" and frame.f_code.co_name == "_already_open":  # which runs under the lock of all indexes
        inside.set()
        time.sleep(0.3)

threading.setprofile(pause)
threading.Thread(target=Index, args=["news.lsh"]).start()
while "lshindex.store.handle" not in sys.modules:
    time.sleep(0.001)
if not os.fork():
    signal.alarm(10)
    os._exit(len(Index("news.lsh")) != 1)
sys.exit(os.wait()[1] != 0)
""")
    assert "Exception ignored" not in process.stderr


def test_the_annotations_of_an_index_can_be_evaluated():
    """Validators such as pydantic's do so."""
    for _, method in inspect.getmembers(Index, inspect.isfunction):
        typing.get_type_hints(method)
    assert typing.get_type_hints(Index.add_many)["keys"] == Iterable[Key] | Records
