"""Finding, compiling and caching a kernel's code. `next_run` stands for the next run of a program."""

import errno
import logging
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from lshindex import Index
from lshindex.compiled import compiler, library
from lshindex.compiled.jit import kernel
from lshindex.index import internals
from lshindex.store import transaction

pytestmark = pytest.mark.slow


def triple(x: int):
    return 3 * x


def thrice(x: int):
    return x + x + x


def next_run(function=triple):
    """Whether the kernel was loaded or compiled. Either way it must give the right answer."""
    library.file_name.cache_clear()
    library._found.pop(library.file_name(function), None)
    compiles, compile_kernel = [], compiler.compile_kernel
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "compile_kernel", lambda *given: compiles.append(1) or compile_kernel(*given))
        assert kernel(function)(2) == 6
    return "compiled" if compiles else "loaded"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    library.prepare_kernels()  # while the package's own kernels are still in the cache
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(library, "PACKAGED", tmp_path / "package")
    library._warn_once.cache_clear()
    library._announce_compiling.cache_clear()
    yield tmp_path / "cache"
    library.file_name.cache_clear()


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def package(levels):
    """Put the kernel's code for some levels into the package, and leave the cache empty."""
    for level, code in compiler.compile_kernel(triple, [], levels).items():
        library.write(library.path_in(library.PACKAGED, level, library.file_name(triple)), code)


def test_a_kernel_is_compiled_once_and_the_log_says_so(caplog):
    assert [next_run(), next_run(), next_run(thrice)] == ["compiled", "loaded", "compiled"]
    (warning,) = warnings(caplog)
    assert warning.startswith("Compiling")


def test_packaged_code_needs_no_cache(folder, caplog):
    package(library.supported_levels()[-1:])
    assert (next_run(), folder.exists(), warnings(caplog)) == ("loaded", False, [])


DAMAGE = {
    "empty": lambda data: b"",
    "cut in the checksum": lambda data: data[:7],
    "cut in half": lambda data: data[: len(data) // 2],
    "without its last byte": lambda data: data[:-1],
    "zeroed": lambda data: bytes(len(data)),
    "zeroed in the middle": lambda data: data[:1000] + bytes(200) + data[1200:],
    "one bit flipped": lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:],
    "grown": lambda data: data + b"\0",
}


@pytest.mark.parametrize("is_packaged", [False, True])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again(damage, is_packaged, tmp_path, caplog):
    package(library.supported_levels()[:1]) if is_packaged else next_run()
    (path,) = files(tmp_path)  # there is no index that could be damaged too
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [next_run(), next_run()] == ["compiled", "loaded"]
    assert sum(f"{path.parent} is damaged" in warning for warning in warnings(caplog)) == 1


def test_a_sound_file_under_another_name_is_not_loaded(folder):
    next_run(triple), next_run(thrice)
    first, second = files(folder)
    contents = first.read_bytes()
    second.replace(first)
    second.write_bytes(contents)
    assert [next_run(triple), next_run(thrice)] == ["compiled", "compiled"]


def test_a_cache_that_is_deleted_while_a_program_runs_is_made_again(folder):
    next_run()
    shutil.rmtree(folder)
    assert [next_run(), next_run()] == ["compiled", "loaded"]


@pytest.mark.parametrize("step", ["mkdir", "write_bytes", "replace"])
def test_a_failed_save_warns_once_and_leaves_nothing(step, folder, monkeypatch, caplog):
    def fail(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, step, fail)
        assert [next_run(), next_run()] == ["compiled", "compiled"]
    _, warning = warnings(caplog)
    assert all(part in warning for part in (str(folder), "No space left", "NUMBA_CACHE_DIR"))
    assert files(folder) == []
    assert [next_run(), next_run()] == ["compiled", "loaded"]


def test_a_file_in_the_place_of_the_folder_only_costs_time(folder):
    folder.touch()
    assert [next_run(), next_run()] == ["compiled", "compiled"]


@pytest.mark.parametrize(
    ("setting", "outcome"), [("BOUNDSCHECK", "compiled"), ("NUM_THREADS", "loaded"), ("DEBUG_CACHE", "loaded")]
)
def test_only_numba_settings_that_can_change_code_have_their_own(setting, outcome, monkeypatch):
    monkeypatch.delenv(f"NUMBA_{setting}", raising=False)
    next_run()
    with monkeypatch.context() as patch:
        patch.setenv(f"NUMBA_{setting}", "1")
        assert next_run() == outcome
    compiler.numba.core.config.reload_config()


x86_64 = pytest.mark.skipif(library.supported_levels() == ["generic"], reason="only x86-64 has several levels")


@x86_64
@pytest.mark.parametrize(
    ("lacking", "count"), [(None, 4), ("AVX512VL", 3), ("X86_V4", 3), ("FMA3", 2), ("X86_V3", 2), ("POPCNT", 1)]
)
def test_a_level_needs_all_its_features_and_those_below(lacking, count, monkeypatch):
    features = {feature: feature != lacking for level in library.X86_LEVELS.values() for feature in level}
    monkeypatch.setattr(library, "__cpu_features__", features)
    assert library.supported_levels() == list(library.X86_LEVELS)[:count][::-1]


@x86_64
def test_code_for_a_newer_cpu_is_not_loaded(folder, monkeypatch):
    package(["x86-64-v3", "x86-64-v4"])
    monkeypatch.setattr(library, "supported_levels", lambda: ["x86-64"])
    assert [next_run(), next_run()] == ["compiled", "loaded"]
    assert [path.parent.name.endswith("x86-64") for path in files(folder)] == [True]


def test_no_kernel_is_left_to_compile_once_the_writers_lock_is_taken(tmp_path, monkeypatch):
    with Index(tmp_path / "index.lsh") as index:
        lock_holders, compile_kernel = [], compiler.compile_kernel

        def noting(*given):
            lock_holders.append(internals(index).handle.for_writing().writer)
            return compile_kernel(*given)

        monkeypatch.setattr(compiler, "compile_kernel", noting)
        monkeypatch.setattr(library, "_imported", None)
        monkeypatch.setattr(library, "all_kernels", lambda: [thrice])
        monkeypatch.setattr(transaction, "prepare_kernels", library.prepare_kernels.__wrapped__)
        library._found.pop(library.file_name(thrice), None)
        with index.transaction():
            assert kernel(thrice)(2) == 6
    assert lock_holders == [None]


def start(program, *arguments, **options):
    command = [sys.executable, "-B", "-c", textwrap.dedent(program), *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2], **options)


def test_two_processes_that_save_at_once_keep_each_others_code(folder):
    program = """
        import pathlib
        from tests.compiled import test_library

        def replace_together(source, target, replace=pathlib.Path.replace):
            print("written", flush=True)
            input()
            replace(source, target)

        pathlib.Path.replace = replace_together
        test_library.next_run()
    """
    with start(program, stdin=subprocess.PIPE) as first, start(program, stdin=subprocess.PIPE) as second:
        assert first.stdout.readline() == second.stdout.readline() == "written\n"
        for process in first, second:
            print(file=process.stdin, flush=True)
    assert first.returncode == second.returncode == 0
    assert (next_run(), len(files(folder))) == ("loaded", 1)


def test_a_limit_on_file_size_only_costs_a_compile(folder):
    program = """
        import resource
        from tests.compiled.test_library import next_run

        resource.setrlimit(resource.RLIMIT_FSIZE, (1024, 1024))
        print(next_run(), next_run())
    """
    with start(program) as process:
        assert process.stdout.read() == "compiled compiled\n"
    assert files(folder) == []


def test_the_command_says_that_it_compiles_and_names_a_compiler_that_is_turned_off(tmp_path):
    (tmp_path / "in.txt").write_text("red fox\n")
    program = (
        "from lshindex.compiled import library; library._imported = None; from lshindex.cli import run; exit(run())"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    with start(program, "dedup", tmp_path / "in.txt", env=environment, stderr=subprocess.PIPE) as process:
        notice, error = process.stderr.read().splitlines()
    assert (process.returncode, notice.split()[0]) == (1, "Compiling")
    assert "Unset NUMBA_DISABLE_JIT" in error
