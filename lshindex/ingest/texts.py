"""Batches of text, from UTF-8 to the hashes of their shingles."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshindex.compiled.scratch import Scratch
from lshindex.errors import InvalidValueError
from lshindex.hashing.elements import SLACK, pack_texts
from lshindex.ingest import unicode
from lshindex.ingest.names import hash_names, spell_name
from lshindex.ingest.shingles import hash_shingles, most_units, space_length, split_text
from lshindex.settings import Shingler
from lshindex.source import TextCounts

MAX_TEXT_BYTES = 1 << 30
"""The longest text. The limit keeps the offsets into its joined words within 32 bits."""

_space = Scratch(np.uint8)
_hashes = Scratch(np.uint64)


class Texts(NamedTuple):
    """Texts in one padded buffer of UTF-8, which may contain lone surrogates. Shingling modifies the buffer."""

    data: np.ndarray
    spans: np.ndarray
    """The start and the end of each text."""


def from_starts(data: np.ndarray, starts: np.ndarray) -> Texts:
    spans = np.empty((len(starts) - 1, 2), np.int64)
    spans[:, 0], spans[:, 1] = starts[:-1], starts[1:]
    return Texts(data, spans)


def from_strings(texts: Sequence[str]) -> Texts:
    return from_starts(*pack_texts(texts))


def join_texts(parts: Sequence[Texts]) -> Texts:
    offsets = itertools.accumulate((len(part.data) for part in parts), initial=0)
    spans = [part.spans + offset for part, offset in zip(parts, offsets, strict=False)]
    return Texts(np.concatenate([part.data for part in parts]), np.concatenate(spans))


def decoded(texts: Texts) -> list[str]:
    data = texts.data.data
    return [str(data[start:end], "utf-8", "surrogatepass") for start, end in zip(*texts.spans.T.tolist(), strict=True)]


def folded(texts: Texts) -> tuple[Texts, int]:
    """Fold the texts, and return the length of the longest too."""
    data, spans = texts
    hard = np.empty(len(spans), np.int64)
    count, longest = unicode.fold_simple(data, spans, unicode.table(), hard)
    if count:
        rows = hard[:count]
        redone = from_strings(list(map(unicode.fold, decoded(Texts(data, spans[rows])))))
        spans[rows] = redone.spans + len(data)
        data = np.concatenate([data, redone.data])
        longest = max(longest, int(np.diff(redone.spans).max()))
    return Texts(data, spans), _within_limit(longest)


def _within_limit(length: int) -> int:
    if length > MAX_TEXT_BYTES:
        raise InvalidValueError(f"A text of {length:,} bytes is over the limit of 1 GiB. Cut it into parts.")
    return length


def prepared(texts: Texts, shingler: Shingler) -> tuple[Texts, int]:
    """Fold the texts, and apply `+plain` or `+loose`. Also return an upper bound on a text's length."""
    if not (shingler.plain or shingler.loose):
        return folded(texts)
    unicode.remove_invisible(*texts)
    texts, longest = folded(texts)
    unicode.remove_accents(*texts)
    if not shingler.loose:
        return texts, longest
    data, longest = unicode.unify_variants(*texts)
    return Texts(data, texts.spans), _within_limit(longest)


def hash_texts(
    texts: Texts, shingler: Shingler, counts: list[TextCounts] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the hashes of the texts' shingles, and the offset at which each text's hashes start.

    The hashes are valid until this thread's next call. Statistics on the texts' lengths are appended to `counts`.
    """
    return _hash_folded(*prepared(texts, shingler), shingler, counts)


def hash_string(text: str, shingler: Shingler) -> tuple[np.ndarray, np.ndarray]:
    """Hash one query's text as `hash_texts` would, but some microseconds faster."""
    data = bytearray(text, "utf-8", "surrogatepass")
    length = len(data)
    data += SLACK
    texts = Texts(np.frombuffer(data, np.uint8), np.array((0, length)).reshape(1, 2))
    if length == len(text) <= MAX_TEXT_BYTES:  # ASCII is folded as it is split
        return _hash_folded(texts, length, shingler)
    return hash_texts(texts, shingler)


def _hash_folded(
    texts: Texts, longest: int, shingler: Shingler, counts: list[TextCounts] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    if shingler.name:
        hashes, starts = hash_names(*texts, longest, True)
        if counts is not None:  # no text is too short, since a single word is an element of any text that has it
            counts.append(TextCounts(int(np.count_nonzero(np.diff(starts))), 0, 0, 0, shingler.width))
        return hashes, starts
    (data, spans), characters, width, symbols = texts, shingler.characters, shingler.width, shingler.symbols
    hashes = _hashes.get(most_units(len(data), characters, symbols) + len(spans))
    starts = np.empty(len(spans) + 1, np.int64)
    space = _space.get(space_length(longest, characters, symbols))
    properties, traits = unicode.table().properties, unicode.traits() if symbols else None
    short, shortest = hash_shingles(data, spans, characters, width, properties, traits, space, hashes, starts)
    if counts is not None:
        shingles = starts[1:] - starts[:-1]
        empty, single, brief = (int(np.count_nonzero(shingles <= most)) for most in (0, 1, width))
        counts.append(TextCounts(len(spans) - empty, brief - empty, single - empty, short, shortest))
    return hashes[: starts[-1]], starts


def shingles_of(text: str, shingler: Shingler) -> set[str]:
    (data, spans), longest = prepared(from_strings([text]), shingler)
    if shingler.name:
        return spell_name(data, *spans[0].tolist())
    space = _space.get(space_length(longest, shingler.characters, shingler.symbols))
    traits = unicode.traits() if shingler.symbols else None
    count, offset = split_text(data, spans[0], shingler.characters, unicode.table().properties, traits, space)
    if count == 0:
        return set()
    units = space[: 8 * count].view(np.int32).reshape(count, 2)
    joined = space[offset : offset + int(units[-1, 1])].tobytes()
    ends = units[min(shingler.width, count) - 1 :, 1].tolist()
    return {
        joined[start:end].decode("utf-8", "surrogatepass")
        for start, end in zip(units[:, 0].tolist(), ends, strict=False)
    }
