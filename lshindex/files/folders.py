"""Which files a folder, a glob pattern or an address stands for.

A folder holds either *texts*, each file being one record, or *shards*: files of records that form one data set.

Data lakes keep other files among their shards. A *work folder* has a name that starts with an underscore, such as
`_temporary`, where Spark writes rows that are not yet committed. Such folders are left out. A Delta or Iceberg *table*
keeps the files of its earlier versions, and only its log says which are current. Such tables are refused.
"""

import collections
import glob
import itertools
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from urllib.parse import unquote

from lshindex import lazy
from lshindex.addresses import WEB_PROTOCOLS
from lshindex.errors import InvalidValueError, StorageError
from lshindex.files import limits
from lshindex.files.fields import Fields
from lshindex.files.formats import json_array, jsonl
from lshindex.files.reader import Omission, TextsGuessed
from lshindex.files.remote.address import Address, Location, Version
from lshindex.files.remote.listing import entries, file_or_folder, files_below
from lshindex.files.remote.policy import RemoteError
from lshindex.files.signatures import PARQUET, START_BYTES, TAB_SUFFIXES, starts_with
from lshindex.files.streams.compression import format_suffix
from lshindex.files.streams.stored import StoredFile, stored_files
from lshindex.messages import Message

if TYPE_CHECKING:
    from lshindex.files.formats import folder as folder_format
else:
    folder_format = lazy.module("lshindex.files.formats.folder")

_T = TypeVar("_T")

PARQUET_SUFFIXES = (".parquet", ".pq")
ARROW_SUFFIXES = (".arrow", ".arrows", ".feather", ".ipc")
TABLE_SUFFIXES = (".csv", *TAB_SUFFIXES)

SHARD_SUFFIXES = (*PARQUET_SUFFIXES, *ARROW_SUFFIXES, *jsonl.SUFFIXES)
_FOLDER_MARKER = "_$folder$"
"""In an object store, Hadoop marks a folder with an empty file whose name has this ending."""
DESCRIPTION = re.compile(
    rf"_.*|(README|LICEN[CS]E)(\.\w+)?|dataset_(infos?|dict)\.json|.*{re.escape(_FOLDER_MARKER)}", re.IGNORECASE
)
"""The names of files that describe a data set, and hold no records."""
PARTITION = re.compile(r"([^=]+)=(.*)")
_SAMPLED_FILES = 32
"""How many files are opened to tell shards from documents. A folder may hold millions."""


DELTA_LOG, ICEBERG_LOG = "_delta_log", "metadata"
"""The folders, directly inside a table, that hold its log."""
Tables = dict[Location, str]
"""The folder of each table, and its format."""
_LOG_FILES = {
    "Delta": re.compile(rf"(?:^|/){DELTA_LOG}/"),
    "Iceberg": re.compile(rf"(?:^|/){ICEBERG_LOG}/(?:v\d+|\d+-[0-9a-f-]+)(?:\.gz)?\.metadata\.json(?:\.gz)?$"),
}
_CURES = {
    "Delta": "a Delta table. In Python, give lshindex.read the result of deltalake.DeltaTable(path).to_pyarrow_table()",
    "Iceberg": "an Iceberg table. In Python, give lshindex.read the result of PyIceberg's table.scan().to_arrow()",
}
_LISTED_NAMES = 5
"""A note names this many files, and counts the rest."""
_WILDCARD = re.compile(r"[*?\[]")


class Contents(NamedTuple):
    """The relative paths of the folder's files that are to be read, and notes for the user."""

    names: list[str]
    are_shards: bool
    notes: list[str]


def survey(folder: Location, fields: Fields, encoding: str | None) -> Contents:
    """List a folder's files to read. They are shards if no other kind is there, or a field is named."""
    names, broken, linked = folder_format.list_files(folder)
    _refuse_tables(_tables_among(folder, names))
    work = {name: inside for name in names if "_" in name and (inside := _work_folder(name.split("/")[:-1]))}
    contents = _contents(folder, [name for name in names if name not in work], fields, encoding)
    if contents.are_shards:
        _refuse_tables(_tables_around(folder) if isinstance(folder, Path) else {})
        contents.notes.extend(_left_out(folder, list(work.values())))
    elif work:  # among texts, a folder such as _posts is like any other
        contents = _contents(folder, names, fields, encoding)
        if contents.are_shards:
            raise _only_work_folders(folder, list(work.values()))
    if fields.set is not None and not contents.are_shards:
        raise InvalidValueError(f"{folder} is a folder, whose files are texts. " + Message("Leave out `set=`."))
    for links, kind in ((broken, "that lead nowhere"), (linked, "to folders")):
        if links:
            more = f" and {len(links) - 1:,} more" if len(links) > 1 else ""
            contents.notes.append(Omission(f"Symbolic links {kind} are left out: {folder / links[0]}{more}."))
    return contents


def _contents(folder: Location, names: list[str], fields: Fields, encoding: str | None) -> Contents:
    records, notes = _without_bookkeeping(folder, names)
    suffixes = {name: format_suffix(Path(name)) for name in records}
    described = {name for name in records if DESCRIPTION.fullmatch(name.rpartition("/")[2])}
    # Unless a field is named, a CSV or JSON file may itself be a text to compare.
    sure = (*SHARD_SUFFIXES, *TABLE_SUFFIXES) if fields.names() else SHARD_SUFFIXES
    found = {name for name in records if suffixes[name] in sure}
    unsure = [name for name in records if suffixes[name] == ".json" and name not in described]
    found.update(_json_shards(folder, unsure, fields, encoding))
    unknown = {name: suffixes[name] for name in records if name not in found and name not in described}
    parquet, empty = _parquet_by_contents(unknown, folder.__truediv__)
    found, described = found.union(parquet), described.union(empty)
    shards = [name for name in records if name in found]
    others = [name for name in records if name not in found and name not in described]
    if shards and (fields.names() or not others):
        if not fields.names() and not found.isdisjoint(unsure):
            notes.insert(0, f"The files in {folder} are read as files of records, and not as a text each.")
        if empty:
            notes.append(Omission(f"Left out of {folder}, as empty: {_some_of(empty)}."))
        if others:
            note = f"Left out of {folder}, as not holding records: {_some_of(others)}."
            may_be_damaged = not {suffixes[name] for name in shards}.isdisjoint(suffixes[name] for name in others)
            notes.append(Omission(note) if may_be_damaged else note)
        return Contents(shards, True, notes + _lost_partitions(folder, shards, set(parquet)))
    return Contents(names, False, _notes_on_texts(folder, fields, shards, others))


def _parquet_by_contents(suffixes: Mapping[_T, str], path_of: Callable[[_T], Location]) -> tuple[list[_T], list[_T]]:
    """Find the Parquet files that lack its extension, as Hive's `000000_0` does, and the empty files among them.

    `suffixes` has the extension of each file. Those with one extension are all opened only if the first is Parquet.
    """
    groups = collections.defaultdict[str, list[_T]](list)
    for name, suffix in suffixes.items():
        groups[suffix].append(name)
    answers: dict[_T, bool | None] = {}
    for names in itertools.islice(groups.values(), _SAMPLED_FILES):
        sample = (_is_parquet(StoredFile(path_of(name))) for name in names[:_SAMPLED_FILES])
        if next((answer for answer in sample if answer is not None), False):
            answers.update(zip(names, map(_is_parquet, stored_files(list(map(path_of, names)), None)), strict=True))
    return [name for name in answers if answers[name]], [name for name in answers if answers[name] is None]


def _is_parquet(file: StoredFile) -> bool | None:
    """Tell whether a file starts as Parquet does. Return None if it is empty, as Hive leaves an empty bucket."""
    try:
        with file.raw() as raw:
            return starts_with(PARQUET, raw.read(len("PAR1") + 1)) if file.size else None
    except RemoteError:
        raise
    except OSError:
        return False  # whichever reader gets the file reports it


def partition_of(path: Location) -> dict[str, str]:
    """Return the fields that a file gets from the Hive partitions directly above it, as in year=2020/month=5/.

    Only the path decides, so a file has the same fields in a folder, in a glob, and on a worker that opens it alone.
    """
    found = []
    for name in reversed(path.parent.parts):
        if not (match := PARTITION.fullmatch(name)):
            break
        found.append((_unescaped(match[1]), _unescaped(match[2])))
    return dict(reversed(found))


def _unescaped(name: str) -> str:
    """Decode escapes such as %2F in a folder's name. The result is valid UTF-8, even if the name is not."""
    return unquote(name.encode("utf-8", "backslashreplace").decode())


def _lost_partitions(folder: Location, shards: list[str], parquet: Collection[str]) -> list[str]:
    """Return a note if some partition folder will not become a field."""
    for shard in shards:
        path = Path(shard)
        is_columnar = shard in parquet or format_suffix(path) in (*PARQUET_SUFFIXES, *ARROW_SUFFIXES)
        given = partition_of(path) if is_columnar else {}
        for match in filter(None, map(PARTITION.fullmatch, path.parent.parts)):
            if _unescaped(match[1]) not in given:
                return [
                    f'In {folder}, "{match[1]}" is in the names of folders. It is not read or written as a field: '
                    "that is done only for Parquet and Arrow files directly inside such folders."
                ]
    return []


def _notes_on_texts(folder: Location, fields: Fields, shards: list[str], others: list[str]) -> list[str]:
    """Return notes for a user who may have expected records, from a folder that is read as texts."""
    notes: list[str] = []
    suffixes = {format_suffix(Path(name)) for name in others}
    if shards:
        note = Message(
            "Each file in {} is read as one text, since {} is not Parquet or JSON Lines. To read the records "
            "of such files as {}, name them as inputs, or name a field with `text=`.",
            folder,
            others[0],
            folder / shards[0],
        )
        notes.append(TextsGuessed(note))
    elif suffixes and suffixes <= {".json", *TABLE_SUFFIXES} and not fields.names():
        held = "records" if ".json" in suffixes else "rows"
        notes.append(
            Message("Each file in {} is read as one text. To read their {}, name a field with `text=`.", folder, held)
        )
    if fields.names():
        notes.append(f"The files in {folder} have no fields, so the options that name them do not apply.")
    return notes


def _json_shards(folder: Location, names: list[str], fields: Fields, encoding: str | None) -> list[str]:
    """Pick the .json files that hold records. Unless a field is named, they are all shards or all texts."""
    if fields.names():
        files = stored_files([folder / name for name in names], encoding)
        return [name for name, file in zip(names, files, strict=True) if _may_have(file, fields)]
    lines = False
    for name in names[:_SAMPLED_FILES]:
        try:
            file = StoredFile(folder / name, encoding)
            if json_array.is_spread(file):
                return []
            lines = lines or json_array.has_object_lines(file)
        except RemoteError:
            raise
        except OSError:
            continue  # the file's reader reports the error
    return names if lines else []


def _may_have(file: StoredFile, fields: Fields) -> bool:
    """Tell whether a .json file may hold records. A small object with none of the named fields holds settings."""
    try:
        opening = file.opening.lower()
        if len(file.start) == START_BYTES or opening.lstrip()[:1] != "{" or json_array.has_object_lines(file):
            return True
    except OSError:
        return True  # the file's reader reports the error
    # A path into a record starts with a field, and JSON may spell the field's name with escapes.
    starts = [re.split(r"[.\[]", name.strip())[0] for name in fields.names()]
    spellings = {json.dumps(start, ensure_ascii=escaped)[:-1].lower() for start in starts for escaped in (True, False)}
    return any(re.search(re.escape(spelling) + r'\s*[".\[]', opening) for spelling in spellings)


def _without_bookkeeping(folder: Location, names: list[str]) -> tuple[list[str], list[str]]:
    """Leave out what Hugging Face's `save_to_disk` keeps beside the records. Return the other names, and notes.

    Each split has a state.json that lists its files. Other Arrow files there are caches of the same records.
    """
    present = set(names)
    unwanted, splits = set(), []
    for state in (PurePosixPath(name) for name in names if name.rpartition("/")[2] == "state.json"):
        if str(state.with_name("dataset_info.json")) not in present:
            continue
        arrows = {name for name in names if name.endswith(".arrow") and PurePosixPath(name).parent == state.parent}
        try:
            listed = {str(state.parent / each["filename"]) for each in _loaded(folder / state)["_data_files"]}
        except (ValueError, LookupError, TypeError, RecursionError):
            if not arrows:
                continue  # another program's file of the same name
            raise StorageError(
                f"{folder / state} is damaged: it does not list the data set's files. "
                "Save the data set again, or name its data-*.arrow files as inputs."
            ) from None
        for missing in sorted(listed - present):
            raise StorageError(f"{folder / missing} is missing from the data set. Copy or save the data set again.")
        unwanted |= {str(state), *(arrows - listed)}
        splits.append(str(state.parent))
    notes = []
    if len(splits) > 1:
        notes.append(
            f"{folder} has {len(splits)} splits, which are read as one, in this order: {_some_of(splits)}. "
            f"To read only one, give its folder, such as {folder / splits[-1]}."
        )
    return [name for name in names if name not in unwanted], notes


def _loaded(path: Location) -> Any:
    with StoredFile(path).raw() as file:
        return json.loads(file.read(limits.MAX_RECORD_BYTES))


# Data lakes


def _work_folder(folders: Sequence[str], asked: Sequence[str] = ()) -> str | None:
    """Return the first work folder on a path, ignoring those that match a pattern in `asked`.

    As in Spark, a name such as `_col=value` is a partition, and not a work folder.
    """
    found = (name for name in folders if name.startswith("_") and "=" not in name)
    return next((name for name in found if not any(fnmatchcase(name, each) for each in asked)), None)


def _left_out(where: Location, folders: list[str]) -> list[str]:
    names = _some_of(sorted(set(folders)))
    note = f"Left out of {where}, as Spark would, are folders that start with _: {names}. To read one, give its path."
    return [note] if folders else []


def _only_work_folders(where: Location, folders: list[str]) -> InvalidValueError:
    return InvalidValueError(
        f"{where} has records only in folders that start with _, where Spark keeps unfinished work: "
        f"{_some_of(sorted(set(folders)))}. To read such a folder, give its path."
    )


def _tables_among(folder: Location, names: Iterable[str]) -> Tables:
    """Find the tables at any depth in a folder, given the paths of its files."""
    tables = {}
    for name in names:
        if DELTA_LOG in name or ICEBERG_LOG in name:
            for kind, pattern in _LOG_FILES.items():
                if log := pattern.search(name):
                    tables[folder / name[: log.start()] if log.start() else folder] = kind
    return tables


def _tables_around(folder: Path, levels: int = 0) -> Tables:
    """Find the tables that contain a local folder, or are that folder.

    The search goes `levels` folders up, and further only through partitions and Iceberg's folder `data`.
    """
    tables: Tables = {}
    for level, each in enumerate([folder, *folder.parents]):
        logs = [*each.glob(f"{DELTA_LOG}/*"), *each.glob(f"{ICEBERG_LOG}/*.metadata.json*")]
        tables |= _tables_among(each, (log.relative_to(each).as_posix() for log in logs))
        if level >= levels and "=" not in each.name and each.name != "data":
            break
    return tables


def _refuse_tables(tables: Mapping[Location, str]) -> None:
    for folder, kind in tables.items():
        raise InvalidValueError(
            f"{folder} is {_CURES[kind]}. Or export the table to plain Parquet files. Its own files cannot be read as "
            "they are, since they also hold rows that were deleted or replaced."
        )


def _some_of(names: list[str]) -> str:
    more = len(names) - _LISTED_NAMES
    return ", ".join(names[:_LISTED_NAMES]) + (f" and {more:,} more" if more > 0 else "")


# Patterns and addresses


def look_up(paths: Sequence[Location], notes: list[str]) -> list[Location]:
    """Replace each address with the files that are there now. Add notes on any that are left out to `notes`."""
    located: list[Location] = []
    for path in paths:
        located += _files_at(path, notes) if isinstance(path, Address) and not path.exists() else [path]
    return located


def local_matches_to_read(pattern: Path, matches: list[Path], notes: list[str]) -> list[Location]:
    """Choose which matches of a local pattern to read. Add notes on any that are left out to `notes`."""
    fixed = len(list(itertools.takewhile(lambda part: glob.escape(part) == part, pattern.parts)))
    if fixed == len(pattern.parts):  # a plain name that starts with ~
        return list(matches)
    # A pattern passes in silence over a folder that it may not look into, and over a link that leads nowhere.
    levels = (str(Path(*pattern.parts[:depth])) for depth in range(fixed, len(pattern.parts)))
    passed = {path for level in levels for path in glob.iglob(level, recursive=True)}
    if closed := sorted(path for path in passed if _is_closed_folder(path)):
        notes.append(Omission(f"Left out of {pattern} are folders that cannot be read: {_some_of(closed)}."))
    tables: Tables = {}
    for folder in dict.fromkeys(match.parent for match in matches):
        tables |= _tables_around(folder, len(folder.parts) - fixed)
    return _matches_to_read(pattern, matches, tables, notes)


def _is_closed_folder(path: str) -> bool:
    return not os.access(path, os.R_OK | os.X_OK) if os.path.isdir(path) else not os.path.exists(path)


def _files_at(address: Address, notes: list[str]) -> list[Location]:
    first_wild = next((at for at, part in enumerate(address.parts) if _WILDCARD.search(part)), None)
    if address.spelling.protocol in WEB_PROTOCOLS:  # the web has no listings
        first_wild = None
    # An existing file, such as a[1].jsonl, is not treated as a pattern.
    if (first_wild is None or "*" not in str(address)) and (itself := file_or_folder(address)):
        return [itself]
    if first_wild is None:
        raise StorageError(f"{address} does not exist. Give the address of a file, or of a folder that has files.")
    if first_wild == 0 and address.is_s3:
        raise StorageError(f"{address} has a wildcard in the name of its bucket. Give each bucket in full.")
    folder = Address(address.spelling._replace(place="/".join(address.parts[:first_wild])))
    tables: Tables = {}
    if matches := sorted(_matches(folder, address.parts[first_wild:], tables), key=str):
        return _matches_to_read(address, matches, tables, notes)
    raise StorageError(f"{address} matches no file. Check the pattern: * stays within a folder, and ** crosses them.")


def _matches(folder: Address, pattern: Sequence[str], tables: Tables) -> Iterator[Address]:
    """Yield what a pattern matches, and add to `tables` the Delta and Iceberg tables that the listings show."""
    if pattern[0] == "**":
        listed = Address(folder.spelling, listing=(files := files_below(folder)))
        tables |= _tables_among(folder, files)
        yield from (listed / name for name in files if _fits(name.split("/"), pattern))
        return
    for name, details in entries(folder, at_any_depth=False).items():
        if name in (DELTA_LOG, ICEBERG_LOG) and details["type"] == "directory":
            tables |= _tables_among(folder, (f"{name}/{log}" for log in entries(folder / name, at_any_depth=False)))
        if not _fits([name], pattern[:1]):
            continue
        inner = folder / name
        if details["type"] != "directory":
            yield from () if pattern[1:] else [Address(inner.spelling, Version.of(details))]
        elif pattern[1:]:
            yield from _matches(inner, pattern[1:], tables)
        elif files := files_below(inner):
            yield Address(inner.spelling, listing=files)


def _fits(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Match as a shell does: ** stands for any number of folders, and * does not match a leading dot."""
    if not parts or not pattern:
        return not parts and not pattern
    if pattern[0] == "**":
        return len(pattern) == 1 or any(_fits(parts[skipped:], pattern[1:]) for skipped in range(len(parts)))
    is_visible = pattern[0].startswith(".") or not parts[0].startswith(".")
    return is_visible and fnmatchcase(parts[0], pattern[0]) and _fits(parts[1:], pattern[1:])


def _matches_to_read(
    pattern: Location, matches: Sequence[Location], tables: Tables, notes: list[str]
) -> list[Location]:
    """Apply the rules of `survey` to the matches of a pattern.

    `tables` are those that the pattern passed through. A work folder is read only if the pattern spells its underscore.
    """
    asked = [part for part in pattern.parts if part.startswith("_")]
    work = {each: inside for each in matches if (inside := _work_folder(_folders_of(each), asked))}
    others = [each for each in matches if each not in work and not DESCRIPTION.fullmatch(each.name)]
    records = _files_of_records(matches) if work or tables else set()
    is_data_set = bool(others) and all(each in records or PARTITION.fullmatch(each.name) for each in others)
    for table, kind in tables.items():
        inside_table = (each for each in matches if each.parts[: len(table.parts)] == table.parts)
        if any(each in records or each.is_dir() for each in inside_table):
            _refuse_tables({table: kind})
    work = {each: inside for each, inside in work.items() if is_data_set or each in records}
    if work and not others:
        raise _only_work_folders(pattern, list(work.values()))
    notes += _left_out(pattern, list(work.values()))
    return [each for each in matches if each not in work and not each.name.endswith(_FOLDER_MARKER)]


def _files_of_records(paths: Sequence[Location]) -> set[Location]:
    """Pick the files whose extension or contents show that they may hold records."""
    named = {path for path in paths if format_suffix(path) in (*SHARD_SUFFIXES, *TABLE_SUFFIXES, ".json")}
    others = (path for path in paths if path not in named and path.is_file() and not DESCRIPTION.fullmatch(path.name))
    return named.union(*_parquet_by_contents({path: format_suffix(path) for path in others}, lambda path: path))


def _folders_of(path: Location) -> Sequence[str]:
    """List the folders on a path, including its last part if that may be a work folder."""
    return path.parts if path.name.startswith("_") and path.is_dir() else path.parts[:-1]
