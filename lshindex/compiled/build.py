"""Compiles all the kernels ahead of time, on every core. Building a wheel runs it:

    python -m lshindex.compiled.build FOLDER [--this-cpu]

It fills the folder with what the package's `code` folder should hold. Code that is already cached is copied from there.
"""

import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from lshindex.compiled import library
from lshindex.compiled.sources import Sources
from lshindex.system import tune_own_process, usable_cores

WHEEL_LEVELS = ["x86-64-v2", "x86-64-v3", "x86-64-v4"]
"""What a wheel for x86-64 carries. NumPy's own wheels need the lowest of them."""
_MOST_PROCESSES = 8
"""Each takes about 500 MB. More would not help, since the largest kernel takes an eighth of the time."""
_BATCHES_PER_PROCESS = 5
"""Enough for the processes to end at about the same time."""


def wheel_levels() -> list[str]:
    """Return the levels for a wheel that is built on this machine, whose own level is always among them."""
    best = library.supported_levels()[0]
    return sorted({best, *(WHEEL_LEVELS if best in library.X86_LEVELS else [])})


def object_files(levels: list[str]) -> dict[str, dict[str, bytes]]:
    """Return each kernel's code for each level, by the name of its file. What the cache lacks is compiled into it."""
    names = [library.file_name(function) for function in library.all_kernels()]
    cache = library.cache_folder()
    files = {
        name: {level: library.read(library.path_in(cache, level, name)) or b"" for level in levels} for name in names
    }
    if missing := [name for name in names if not all(files[name].values())]:
        print(f"Compiling {len(missing)} of {len(names)} kernels for {', '.join(levels)}.", file=sys.stderr)
        processes = min(usable_cores(), _MOST_PROCESSES, len(missing))
        # Neighbours in the list share subkernels, which a process compiles only once.
        neighbours = max(1, len(missing) // (_BATCHES_PER_PROCESS * processes))
        with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), tune_own_process) as pool:
            compiled = pool.map(functools.partial(_compile, levels), missing, chunksize=neighbours)
            files.update(zip(missing, compiled, strict=True))
    return files


def _compile(levels: list[str], name: str) -> dict[str, bytes]:
    (function,) = (function for function in library.all_kernels() if library.file_name(function) == name)
    return library.compile_and_cache(function, name, levels)


def build(folder: Path, levels: list[str]) -> None:
    """Write the object files and their manifest into a folder."""
    manifest = library.manifest_in(folder, Sources())
    for name, compiled in object_files(levels).items():
        for level, code in compiled.items():
            library.write(library.path_in(folder, level, name), code)
    lines = [f"{library.full_name(function)} {library.file_name(function)}\n" for function in library.all_kernels()]
    library.write(manifest, "".join(lines).encode())


if __name__ == "__main__":
    build(Path(sys.argv[1]), library.supported_levels()[:1] if "--this-cpu" in sys.argv else wheel_levels())
