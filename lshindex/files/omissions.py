"""Signs that a scan has not delivered a whole collection, although it raised no error.

`mirror` removes the stored keys that its input lacks, so it looks for these signs first. Most are what a failed
download or export leaves behind: an empty file, a file that was allocated and never filled, or an error message.
"""

import collections
import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from lshindex.files.limits import BLOCK_BYTES
from lshindex.files.reader import FileReader, Format, Omission, Reader, TextsGuessed
from lshindex.messages import Message
from lshindex.source import KeyDoubt

Counts = Mapping[Reader, int]
"""The inputs in order, each with the number of records that the scan delivered from it."""

_ACCEPT_ZEROS = (Format.CSV, Format.TEXT_LINES, Format.SET_LINES)
"""The formats in which a stretch of zero bytes is no error, and only becomes part of a record."""
_ZEROS = bytes(16)
"""No text has this many zero bytes in a row. In UTF-32, two characters have at most six between them."""


def omissions(counts: Counts, notes: Iterable[str]) -> Iterator[str]:
    """Yield each reason to think that records are missing, as a clause. The last check reads some files again."""
    files = [reader for reader in counts if isinstance(reader, FileReader)]
    yield from (f"{reader.path} is empty" for reader in files if not counts[reader] and _is_blank(reader))

    used = [reader for reader in counts if counts[reader]]
    if not all(reader.numbered for reader in used):
        yield from (f"{each.path} has no ids, unlike the rest of the input" for each in used if each.numbered)
    texts = {reader: reader.fields.text for reader in used if reader.fields and not reader.asked.names_item}
    uses = collections.Counter(texts.values())
    for reader, text in texts.items():
        if counts[reader] == uses[text] == 1 < len(texts):
            yield f"{reader.path} may be an error message: its only record has other fields than the rest of the input"

    for note in notes:
        if isinstance(note, Omission):
            yield f"some of the input may be missing ({note.removesuffix('.')})"
    for reader in files:
        if reader.format in _ACCEPT_ZEROS and _has_zeros(reader):
            yield f"{reader.path} has a stretch of zero bytes, as an unfinished download has"


def _is_blank(reader: FileReader) -> bool:
    """Tell whether a file holds only white space. One with a header, a schema or `[]` was meant to have no records."""
    return not reader.file.opening.strip()


def _has_zeros(reader: FileReader) -> bool:
    """Search a local file for zeros. An object in a store appears only when whole, and compression has checksums."""
    if not isinstance(reader.path, Path) or reader.file.compressed:
        return False
    with reader.file.raw() as raw:
        last = b""
        while block := raw.read(BLOCK_BYTES):
            if _ZEROS in last + block:
                return True
            last = block[-len(_ZEROS) :]
    return False


def key_doubts(counts: Counts) -> Iterator[KeyDoubt]:
    """Yield the parts of the input whose keys may not be the ones that the caller meant."""
    if any(reader.numbered for reader in counts if counts[reader]):
        reason = Message("Its records have no ids, so they are keyed by file and row. Name their field with `id=`.")
        yield KeyDoubt("the input", slice(None), reason)
    for (reader, count), stop in zip(counts.items(), itertools.accumulate(counts.values()), strict=True):
        for note in reader.notes:
            if isinstance(note, TextsGuessed):
                yield KeyDoubt(str(reader.path), slice(stop - count, stop), note)
