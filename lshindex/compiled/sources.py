"""A snapshot of the package's source files, which tells whether its machine code was built from them."""

import os
from collections.abc import Iterator
from pathlib import Path

import xxhash

PACKAGE = os.path.dirname(os.path.dirname(__file__))


class Sources:
    """The source files as they are now. Reading them takes about 5 ms, and checking them again about 1."""

    def __init__(self) -> None:
        self._modified: dict[str, int] = {}
        state = xxhash.xxh3_64()
        for module, path in _source_files():
            with open(path, "rb", buffering=0) as file:
                self._modified[path] = os.fstat(file.fileno()).st_mtime_ns
                state.update(f"\0{module}\0".encode() + file.read())
        self.digest = state.hexdigest()

    def are_unchanged(self) -> bool:
        """Return whether no file has been modified or removed since."""
        try:
            return all(os.stat(path).st_mtime_ns == time for path, time in self._modified.items())
        except OSError:
            return False


def kernel_modules() -> list[str]:
    """Return the names of the modules that define a kernel."""
    return [module for module, path in _source_files() if b"\n@kernel" in Path(path).read_bytes()]


def _source_files() -> Iterator[tuple[str, str]]:
    """Yield the name and the path of each module, in order."""
    for folder, subfolders, names in os.walk(PACKAGE):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__", "code"})
        package = "lshindex" + folder.removeprefix(PACKAGE).replace(os.sep, ".")
        for name in sorted(names):
            if name.endswith(".py") and name[:-3].isidentifier():  # which excludes an editor's own files
                yield f"{package}.{name[:-3]}", f"{folder}/{name}"
