"""`read`, and the `Records` that it returns."""

import codecs
import glob
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from lshindex import arguments
from lshindex.addresses import as_address, without_credentials
from lshindex.errors import InvalidTypeError, InvalidValueError, StorageError, UsageError, brief
from lshindex.files.fields import DEFAULT_TEXT, Fields
from lshindex.files.remote.address import Address, Location, location
from lshindex.messages import Message
from lshindex.progress import SILENT
from lshindex.results import Key

if TYPE_CHECKING:
    from lshindex.files.dataset import Dataset

Table: TypeAlias = Any
"""A pandas or Polars DataFrame, an Arrow table or a `datasets.Dataset`. None of them need be installed."""


class Records:
    """Texts or sets with their keys, in files or in a table. `lshindex.read` makes one.

    It is accepted wherever a batch is: by `dedup`, `pairs`, `Index.add_many` and `Index.query_many`. It holds no
    records itself, so each use reads the source again, a megabyte at a time.

    Examples:
        >>> import lshindex, pyarrow
        >>> records = lshindex.read(pyarrow.table({"id": ["a", "b"], "text": ["red fox", "tax law"]}))
        >>> with lshindex.Index() as index:
        ...     index.add_many(records)
        ...     list(index)
        ['a', 'b']
    """

    def __init__(
        self,
        source: "list[Location] | Table",
        fields: Fields,
        encoding: str | None,
        skip_bad: bool,
        notes: Sequence[str] = (),
    ) -> None:
        self._notes = notes
        """Notes on the files that were left out when patterns were expanded into `source`."""
        self._source, self._fields, self._encoding, self._skip_bad = source, fields, encoding, skip_bad
        self._latest: Dataset | None = None

    @property
    def notes(self) -> list[str]:
        """What the latest use assumed about the source, such as which field is the text.

        Examples:
            >>> import lshindex, pyarrow
            >>> records = lshindex.read(pyarrow.table({"body": ["red fox"]}))
            >>> result = lshindex.dedup(records)
            >>> records.notes
            ['The text is taken from the field "body". Choose another with text=.']
        """
        return [] if self._latest is None else self._latest.notes

    @property
    def skipped(self) -> int:
        """How many bad records the latest use skipped, with `skip_bad=True`.

        Examples:
            >>> import lshindex, pyarrow
            >>> records = lshindex.read(pyarrow.table({"id": [1, None], "text": ["a", "b"]}), skip_bad=True)
            >>> lshindex.dedup(records).kept, records.skipped
            ([1], 1)
        """
        return 0 if self._latest is None else self._latest.skipped

    def items(self) -> Iterator[tuple[Key, Any]]:
        """Yield each record's key and what is compared: a text, a list of elements, or a dict of weights.

        Raises:
            ValueError: A record cannot be read, and `skip_bad` is false.

        Examples:
            >>> import lshindex, pyarrow
            >>> table = pyarrow.table({"title": ["Foxes"], "body": ["They are red."]})
            >>> list(lshindex.read(table, text=["title", "body"]).items())
            [(0, 'Foxes\\nThey are red.')]
        """
        from lshindex.files.reader import items_at, keys_of

        inputs = open_records(self)
        with inputs.watched(SILENT):
            for load in inputs.scan():
                keys = keys_of(chunk := load())
                yield from zip(keys, items_at(chunk, range(len(keys))), strict=True)

    def keys(self) -> Iterator[Key]:
        """Yield each record's key, in the order of `DedupResult.mask` and of the answers of `Index.query_many`.

        Raises:
            ValueError: A record cannot be read, and `skip_bad` is false.

        Examples:
            >>> import lshindex, pyarrow
            >>> list(lshindex.read(pyarrow.table({"url": ["/a", "/b"], "text": ["x", "y"]}), id="url").keys())
            ['/a', '/b']
        """
        return (key for key, _ in self.items())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the source and the options, without the state of the latest use."""
        return Records, (self._source, self._fields, self._encoding, self._skip_bad, self._notes)

    def __repr__(self) -> str:
        source = brief(list(map(str, self._source))) if isinstance(self._source, list) else "a table"
        named = "".join(f", {name}={value!r}" for name, value in self._fields._asdict().items() if value)
        return f"<Records of {source}{named}>"


def read(
    source: "str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | Table",
    *,
    text: str | Sequence[str] | None = None,
    set: str | None = None,
    id: str | Literal[False] | None = None,
    weight: str | None = None,
    encoding: str | None = None,
    skip_bad: bool = False,
    extract: bool = False,
) -> Records:
    """Take the records of files or of a table as a batch. Nothing is read until the batch is used.

    Whatever has to be assumed, such as which field is the text, is logged to the logger "lshindex" and kept in
    `Records.notes`.

    Args:
        source: A file, a folder, a glob pattern, or a list of them; "-" is standard input. The formats are JSON
            Lines, JSON, CSV, TSV, Parquet, Arrow, xlsx, text and .dat, and may be compressed with gzip, zstd, bz2
            or xz. Or a table: a pandas or Polars DataFrame, an Arrow table, or a `datasets.Dataset`. With the extra
            "remote", a path may be an address such as "s3://bucket/news/*.parquet".
        text: The field with the text, or a list of fields to join. By default it is "text", or else the field
            that clearly holds the text. Any field may be a path, such as "meta.url" or "messages[].content".
        set: In place of a text, a field that holds a list of elements, or the element column of a table that has
            a row for each id and element.
        id: The field with the key. By default it is "id". Without one, the keys are the file and line, a pandas
            frame's index labels, or the positions in any other table. False gives those even if there is an id.
        weight: The field with the weights of the elements in `set`.
        encoding: The encoding of text files, such as "cp1251". By default it is detected.
        skip_bad: Skip records that cannot be read, and log them, instead of raising an error.
        extract: Compare the visible text of web pages, and the text of PDF and docx files. It needs the extra
            "documents".

    Returns:
        The batch, which brings its own keys.

    Raises:
        OSError: A path does not exist, or a pattern matches nothing. For an address, this comes at each use.
        ImportError: An address needs a package that is not installed.
        TypeError: `source` is neither paths nor a table, or a field's name is not a str.
        ValueError: Both `text` and `set` are given, `weight` is given without `set`, or the encoding is unknown.

    Examples:
        >>> import lshindex, pathlib
        >>> _ = pathlib.Path("animals.csv").write_text("id,name\\n1,red fox\\n2,grey owl\\n3,Red Fox\\n")
        >>> animals = lshindex.read("animals.csv", text="name")
        >>> lshindex.dedup(animals, shingles="char:3").groups
        {'1': ['3']}
    """
    fields = _checked_fields(text, set, None if id is False else id, weight)
    fields = fields._replace(no_id=id is False, extract=arguments.flag("extract", extract))
    skip_bad = arguments.flag("skip_bad", skip_bad)
    encoding = None if encoding is None else encoding_name(encoding)
    notes: list[str] = []
    return Records(source if is_table(source) else _paths(source, notes), fields, encoding, skip_bad, notes)


def is_table(source: object) -> bool:
    # A `datasets.Dataset` has `column_names`, and other tables can be converted to Arrow. A pandas Series (`iloc`)
    # counts as a table here, so that `InMemoryReader` refuses it. Otherwise its texts would be taken for paths.
    return any(hasattr(type(source), name) for name in ("__arrow_c_stream__", "column_names", "columns", "iloc"))


def asked_fields(records: Records) -> Fields:
    return records._fields


def open_whole(records: Records) -> "Dataset":
    """Open some records for a job that takes whole fields, and so needs no text to be chosen."""
    keyed = Records(
        records._source,
        records._fields._replace(text=(), no_item=True),
        records._encoding,
        records._skip_bad,
        records._notes,
    )
    keyed._latest = records._latest
    records._latest = open_records(keyed)
    return records._latest


def open_records(records: Records, preferred: Fields | None = None) -> "Dataset":
    """Open some records for one job, with the files as they are now.

    If the caller named no field for the item, each input that has the `preferred` fields is read from those.
    """
    from lshindex.files.dataset import Dataset

    source, fields, latest = records._source, records._fields, records._latest
    if latest is not None and latest.pipes():
        latest.clear_extra_fields()
        return latest  # a pipe can be read only once, so reuse the saved contents and fields
    if preferred is not None and not fields.names_item and preferred.text != (DEFAULT_TEXT,):
        fields = fields._replace(preferred=preferred)
    if not isinstance(source, list):
        from lshindex.files.formats.in_memory import InMemoryReader

        source = InMemoryReader(source, fields)
    records._latest = Dataset(
        source, fields, skip_bad=records._skip_bad, encoding=records._encoding, notes=records._notes
    )
    return records._latest


def without_absent_id(records: Records) -> Records:
    """Return the same records as if `id` had not been given, if the first of them lack that field.

    For sets the id is never dropped, since in a long table it decides which rows form a set.
    """
    asked = records._fields
    if asked.id is None or asked.set is not None or _is_pipe(records) or _starts_readably(records):
        return records
    return Records(records._source, asked._replace(id=None), records._encoding, records._skip_bad, records._notes)


def _is_pipe(records: Records) -> bool:
    source = records._source
    local = [path for path in source if isinstance(path, Path)] if isinstance(source, list) else []
    return not all(path.is_file() or path.is_dir() for path in local)


def _starts_readably(records: Records) -> bool:
    """Tell whether any of the first records can be read from the named fields. A pipe must not be tried."""
    try:
        trial = open_records(Records(records._source, records._fields, records._encoding, skip_bad=True))
        for load in itertools.islice(trial.scan(), 1):
            load()
    except InvalidValueError:
        return False
    return bool(trial.fields_read())


def encoding_name(name: str) -> str:
    """Check the name of a text encoding, and return Python's own spelling of it."""
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        raise UsageError(f"{name} is not a known encoding. Some are utf-8, utf-16, cp1252 and shift_jis.") from None
    return codecs.lookup(name).name


def _checked_fields(text: object, set: str | None, id: str | None, weight: str | None) -> Fields:
    texts = () if text is None else tuple(text) if isinstance(text, list | tuple) else (text,)
    named = [("set", set), ("id", id), ("weight", weight)]
    for option, name in [("text", each) for each in texts] + [each for each in named if each[1] is not None]:
        if not isinstance(name, str):
            raise InvalidTypeError(option + f" must be the name of a field, as a str, not {brief(name)}.")
    if texts and set is not None:
        raise UsageError(Message("A record is compared as a text or as a set. Give `text=` or `set=`, not both."))
    if weight is not None and set is None:
        raise UsageError(
            Message("`weight=` gives the weights of elements. Name the field of those elements with `set=`.")
        )
    return Fields(texts, set, id, weight)


def _paths(source: object, notes: list[str]) -> list[Location]:
    given = source if isinstance(source, Iterable) and not isinstance(source, str | bytes | dict) else [source]
    paths = []
    for each in given:
        if not isinstance(each, str | os.PathLike):
            quoted = without_credentials(brief(each))
            raise InvalidTypeError(
                f"read takes paths, or a pandas, Polars, Arrow or datasets table, not {quoted}. "
                "A list of texts or of sets is a batch already, and needs no reading."
            )
        paths += _matching(os.fsdecode(each), notes)
    if not paths:
        raise InvalidValueError("The list of files is empty. Give at least one path.")
    return paths


def _matching(name: str, notes: list[str]) -> list[Location]:
    """List the paths that a name or a pattern stands for. An existing file is never treated as a pattern.

    An address is left to be looked up at each use, since one listing gives both its files and their versions.
    """
    if as_address(name):
        found_at = location(name)
        return [found_at] if isinstance(found_at, Address) else _matching(str(found_at), notes)
    if name == "-" or os.path.exists(name):
        return [Path(name)]
    pattern = os.path.expanduser(name)
    matches = sorted(glob.glob(pattern, recursive=True))
    if "**" in pattern:  # it matches folders as well as their files, which would then be read twice
        matches = [match for match in matches if not os.path.isdir(match)]
    if not matches:
        found = "matches no file" if glob.escape(pattern) != pattern else "does not exist"
        raise StorageError(f"{name} {found}. Give a file of records, a folder, or - for standard input.")
    from lshindex.files.folders import local_matches_to_read

    return local_matches_to_read(Path(pattern), list(map(Path, matches)), notes)
