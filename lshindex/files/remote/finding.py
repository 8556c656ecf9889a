"""Finding the files that an address stands for: one, those below a prefix, or those that match a pattern.

fsspec's own `glob` and `walk` pass over a folder that cannot be listed, which would shorten an input in silence.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from lshindex.addresses import S3_PROTOCOLS, WEB_PROTOCOLS
from lshindex.errors import StorageError
from lshindex.files.remote.address import Address, Location, Version
from lshindex.files.remote.failures import AbsentError

_FLAT_PROTOCOLS = (*S3_PROTOCOLS, "gs", "gcs")
"""These list all that is below a prefix at once. Others are asked folder by folder."""
_WILDCARD = re.compile(r"[*?\[]")


def look_up(paths: Sequence[Location]) -> list[Location]:
    """Replace each address that has not been looked up with what is there now."""
    located: list[Location] = []
    for path in paths:
        located += _files_at(path) if isinstance(path, Address) and not path.exists() else [path]
    return located


def files_below(folder: Address) -> dict[str, Version]:
    """List a folder's files at any depth, hidden ones aside. One that does not exist has none."""
    is_flat = folder.spelling.protocol in _FLAT_PROTOCOLS
    files = {}
    for name, details in _entries(folder, at_any_depth=is_flat).items():
        if name.startswith(".") or "/." in name:
            continue
        if details["type"] != "directory":
            files[name] = Version.of(details)
        elif not is_flat:
            files |= {f"{name}/{inner}": version for inner, version in files_below(folder / name).items()}
    return dict(sorted(files.items()))


def _files_at(address: Address) -> list[Address]:
    first_wild = next((place for place, part in enumerate(address.parts) if _WILDCARD.search(part)), None)
    if address.spelling.protocol in WEB_PROTOCOLS:  # the web has no listings
        first_wild = None
    # A file whose name only looks like a pattern, as a[1].jsonl does, is itself.
    if (first_wild is None or "*" not in str(address)) and (itself := _file_or_folder(address)):
        return [itself]
    if first_wild is None:
        raise StorageError(f"{address} does not exist. Give the address of a file, or of a folder that has files.")
    if first_wild == 0 and address.is_s3:
        raise StorageError(f"{address} has a wildcard in the name of its bucket. Give each bucket in full.")
    folder = Address(address.spelling._replace(place="/".join(address.parts[:first_wild])))
    if matches := sorted(_matches(folder, address.parts[first_wild:]), key=str):
        return matches
    raise StorageError(f"{address} matches no file. Check the pattern: * stays within a folder, and ** crosses them.")


def _file_or_folder(address: Address) -> Address | None:
    with contextlib.suppress(AbsentError):
        if not address.is_dir() and (details := address.details())["type"] != "directory":
            return Address(address.spelling, Version.of(details))
        if address.spelling.protocol not in WEB_PROTOCOLS and (files := files_below(address)):
            return Address(address.spelling, listing=files)
    return None


def _matches(folder: Address, pattern: Sequence[str]) -> Iterator[Address]:
    if pattern[0] == "**":
        listed = Address(folder.spelling, listing=(files := files_below(folder)))
        yield from (listed / name for name in files if _fits(name.split("/"), pattern))
        return
    for name, details in _entries(folder, at_any_depth=False).items():
        if not _fits([name], pattern[:1]):
            continue
        inner = folder / name
        if details["type"] != "directory":
            yield from () if pattern[1:] else [Address(inner.spelling, Version.of(details))]
        elif pattern[1:]:
            yield from _matches(inner, pattern[1:])
        elif files := files_below(inner):
            yield Address(inner.spelling, listing=files)


def _fits(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Match as a shell does: ** is any number of parts, and a hidden name must be asked for with its dot."""
    if not parts or not pattern:
        return not parts and not pattern
    if pattern[0] == "**":
        return len(pattern) == 1 or any(_fits(parts[skipped:], pattern[1:]) for skipped in range(len(parts)))
    is_visible = pattern[0].startswith(".") or not parts[0].startswith(".")
    return is_visible and fnmatchcase(parts[0], pattern[0]) and _fits(parts[1:], pattern[1:])


def _entries(folder: Address, *, at_any_depth: bool) -> dict[str, Mapping[str, Any]]:
    """fsspec's entries for what a folder holds, by their paths inside it."""

    def list_folder(system: Any, name: str) -> dict[str, Mapping[str, Any]]:
        system.invalidate_cache(name)
        listed = system.find(name, detail=True).values() if at_any_depth else system.ls(name, detail=True)
        prefix = name.rstrip("/") + "/"
        inside = (each for each in listed if each["name"].startswith(prefix) and each["name"] != prefix)
        # A store's console makes a folder as an empty object whose name ends in a slash.
        real = (each for each in inside if each["type"] == "directory" or not each["name"].endswith("/"))
        return {each["name"].removeprefix(prefix).rstrip("/"): each for each in real}

    try:
        return folder.ask("list", list_folder)
    except AbsentError:
        return {}
