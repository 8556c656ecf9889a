"""The numba options, and the cache of compiled code."""

import functools
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
import xxhash
from numba.extending import intrinsic

from lshindex.compiled.linked import link_into_kernels

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, and pays for no reference counts: callers pass the space.
# There is no fastmath, because stored registers must be the same on every machine.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL, and is cached on disk."""
    folder = _cache_folder()
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder  # type: ignore[attr-defined]
    try:
        compiled = numba.njit(nogil=True, cache=bool(folder), **_OPTIONS)(function)  # type: ignore[call-overload]
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]
    return cast(Function, compiled)


def of_fixed_types(compiled: Any) -> Any:
    """Call a kernel whose arguments always have the same types without looking at those, which takes microseconds."""
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = compiled.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return call


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels call."""
    link_into_kernels(function, forceinline=False, **_OPTIONS)
    return function


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it, so that loops over it vectorise."""
    link_into_kernels(function, forceinline=True, **_OPTIONS)
    return function


def primitive(definition: Callable[..., Any]) -> Any:
    """Define an operation for kernels in LLVM's own code."""
    return intrinsic(definition)


def awaits_caching(name: str) -> bool:
    """Whether the kernel of this name is yet to be compiled on this machine, and would then be kept."""
    folder = _cache_folder()
    return bool(folder) and not any(Path(folder).glob(f"*/*.{name}-*.nbi"))


@functools.cache
def _cache_folder() -> str:
    """Find a writable folder for this version of the kernels, or return "" if there is none.

    numba notices a change in a kernel's own file only, so the folder is named after all of their source.
    """
    package = Path(__file__).parent.parent
    digest = xxhash.xxh3_64(f"{numba.__version__} {package}".encode(errors="replace"))
    for path in sorted(package.glob("*/*.py")):
        if b"lshindex.compiled.jit" in (source := path.read_bytes()) or path.parent.name == "compiled":
            digest.update(source)
    chosen = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    folder = Path(chosen, "lshindex", digest.hexdigest())
    log = logging.getLogger("lshindex")
    if not folder.is_dir():
        log.info("Compiling for this machine. That takes some 15 seconds, the first time only.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        log.warning("Cannot keep compiled code in %s. Set NUMBA_CACHE_DIR to a writable folder.", chosen)
        return ""
    return str(folder)
