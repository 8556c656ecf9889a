"""Finds a kernel's object file: in the package, or else in the cache, or else by compiling it into the cache.

    lshindex/compiled/code/<system>-<level>/<kernel's name>-<digest>
    <the user's cache folder>/lshindex/<version>/<system>-<level>/<kernel's name>-<digest>

A *level* is a set of CPU features. The digest covers all the code that the kernel is made from, so a name says all
that there is to know of a file. The file starts with a checksum of its name and its contents.

Computing a digest takes milliseconds, and its value depends on the version of Python. So the package also lists its
kernels' digests, in a manifest. The manifest applies only if no source file has changed since the package was built.
"""

import contextlib
import functools
import logging
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xxhash
from numpy._core._multiarray_umath import __cpu_features__

from lshindex import lazy
from lshindex.compiled.sources import Sources, kernel_modules

if TYPE_CHECKING:
    import platformdirs

    from lshindex.compiled import compiler, dependencies
else:
    platformdirs = lazy.module("platformdirs")
    compiler, dependencies = lazy.module("lshindex.compiled.compiler"), lazy.module("lshindex.compiled.dependencies")

_log = logging.getLogger("lshindex")

PACKAGED = Path(__file__).with_name("code")

X86_LEVELS = {
    "x86-64": (),
    "x86-64-v2": ("SSE3", "SSSE3", "SSE41", "SSE42", "POPCNT", "X86_V2"),
    "x86-64-v3": ("AVX", "AVX2", "F16C", "FMA3", "X86_V3"),
    "x86-64-v4": ("AVX512F", "AVX512CD", "AVX512BW", "AVX512DQ", "AVX512VL", "X86_V4"),
}
"""LLVM's name for each level, and NumPy's names for the features that it adds. NumPy asks the CPU and the operating
system. The last name of each stands for the whole level, with its rarer instructions, and is new in NumPy 2.4."""

_CHECKSUM_BYTES = 16

_imported = Sources() if PACKAGED.is_dir() else None
"""The source files as they were on import. They may be edited or upgraded later, while this process runs."""
_found: dict[str, bytes] = {}
"""The object files that this process has read or compiled, by name."""


def supported_levels() -> list[str]:
    """Return the levels that this CPU can run, best first. Other architectures than x86-64 have only one."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ["generic"]
    levels = []
    for level, features in X86_LEVELS.items():
        if not all(__cpu_features__.get(feature, True) for feature in features):
            break
        levels.append(level)
    return levels[::-1]


def machine_code(function: Callable[..., Any]) -> bytes:
    """Return the object file of a kernel, for this CPU."""
    name = _listed_files().get(full_name(function)) or file_name(function)
    if _find(name) is None:
        _announce_compiling()
        with compiler.lock:
            if _find(name) is None:  # another thread may have compiled it meanwhile
                best = supported_levels()[0]
                _found[name] = compile_and_cache(function, name, [best])[best]
    return _found[name]


@functools.cache
def prepare_kernels() -> None:
    """Make sure that no kernel will have to be compiled later in this process. It is called before a lock is taken."""
    if not (listed := _listed_files()) or not all(map(_find, listed.values())):
        for function in all_kernels():
            machine_code(function)


def all_kernels() -> list[Callable[..., Any]]:
    """Import every module that has a kernel, and return the kernels' Python functions."""
    values = (value for module in kernel_modules() for value in vars(lazy.load(module)).values())
    return list({value.__wrapped__: None for value in values if getattr(type(value), "role", None) == "kernel"})


def full_name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


@functools.cache
def file_name(function: Callable[..., Any]) -> str:
    return f"{function.__name__}-{dependencies.kernel_digest(function)}"


def compile_and_cache(function: Callable[..., Any], name: str, levels: list[str]) -> dict[str, bytes]:
    """Compile a kernel for each level. A cache only saves time, so a failure to write to it is only a warning."""
    _log.debug("Compiling %s.", full_name(function))
    compiled = compiler.compile_kernel(function, dependencies.callees(function), levels)
    try:
        for level, code in compiled.items():
            write(path_in(cache_folder(), level, name), code)
    except OSError as error:
        _warn_once(
            f"Cannot keep compiled code in {cache_folder()} ({error.strerror}), so each process compiles it again. "
            "Set NUMBA_CACHE_DIR to a writable folder with free space."
        )
    return compiled


def _find(name: str) -> bytes | None:
    """Read an object file, once. The cache is searched for the best level alone, since that is what is compiled."""
    if name not in _found:
        levels = supported_levels()
        packaged = (read(path_in(PACKAGED, level, name)) for level in levels)
        if code := next(filter(None, packaged), None) or read(path_in(cache_folder(), levels[0], name)):
            _found[name] = code
    return _found.get(name)


def cache_folder() -> Path:
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    return Path(root, "lshindex", sys.modules["lshindex"].__version__)


def path_in(folder: Path, level: str, name: str) -> Path:
    """Return where an object file lies. The ABI flags set apart builds of Python whose objects have another layout."""
    return folder / f"{sys.platform}{getattr(sys, 'abiflags', '')}-{platform.machine()}-{level}" / name


def manifest_in(folder: Path, sources: Sources) -> Path:
    """Return where a manifest lies. Each of its lines has a kernel's full name, and the name of its file."""
    return path_in(folder, "all", f"manifest-{sources.digest}")


def _listed_files() -> dict[str, str]:
    """Return the package's manifest, if it applies. A module that was edited since may have been imported again."""
    return _manifest() if _imported is not None and _imported.are_unchanged() else {}


@functools.cache
def _manifest() -> dict[str, str]:
    listed = _imported and read(manifest_in(PACKAGED, _imported))
    return dict(line.split() for line in (listed or b"").decode().splitlines())


def read(path: Path) -> bytes | None:
    """Return the contents of a file that `write` made, or None if it is absent or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM_BYTES] == _checksum(path, stored[_CHECKSUM_BYTES:]):
            return stored[_CHECKSUM_BYTES:]
        _warn_once(f"Compiled code in {path.parent} is damaged, and is not used. If this recurs, reinstall lshindex.")
    return None


def write(path: Path, contents: bytes) -> None:
    """Replace a file atomically. It is not synced, because the checksum detects damage from a power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.urandom(16).hex()}")
    try:
        partial.write_bytes(_checksum(path, contents) + contents)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(path: Path, contents: bytes) -> bytes:
    return xxhash.xxh3_128_digest(f"{path.parent.name}/{path.name}".encode() + contents)


@functools.cache
def _announce_compiling() -> None:
    _log.warning(
        "Compiling code for this machine, since none that fits is installed. That can take minutes, once.",
        extra={"labelled": True},
    )


@functools.cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)
