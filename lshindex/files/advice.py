"""Notes on texts that are too short for the shingles in use.

A text that is shorter than a shingle becomes a single shingle, which no longer text contains. How much that matters
depends on the text's role. One protected text that cannot be found is a leak, and one query that can find nothing is a
wrong answer. In a corpus, a few short texts are normal.
"""

import logging
from collections.abc import Sequence

from lshindex.errors import counted
from lshindex.ingest.texts import from_strings, hash_texts
from lshindex.messages import Message, Option
from lshindex.settings import Shingler
from lshindex.source import TextCounts

_log = logging.getLogger("lshindex")

_SINGLE_SHARE = 0.2
"""Texts count as names only if this share of them has a single shingle, which is rare even for short sentences."""
_NAME_WIDTH = 3
"""The characters in a shingle that suits names."""
_INDEX_FOR_NAMES = Message("For names and titles, build the index with `shingles=name` and `idf=True`.")


def advise_on_corpus(counts: Sequence[TextCounts], shingles: str) -> None:
    """Log a note if the texts to be stored or compared are mostly names or titles."""
    total, shingler = _total(counts), Shingler.parse(shingles)
    if _are_names(total, shingler):
        _log.info(
            Message(
                "{} To match two tables, use `link()`. To look names and titles up, use `shingles=name` with "
                "`idf=True`. To find their near-copies, use {}.",
                _on_names(total, shingler, "texts"),
                _for_names(shingler),
            )
        )


def advise_on_protected(counts: Sequence[TextCounts], shingles: str) -> None:
    """Warn of any protected text that would not be found where it is quoted."""
    total, shingler = _total(counts), Shingler.parse(shingles)
    if total.short:
        _log.warning(
            Message(
                "{}. Such a text is never found inside a longer record. To find it there, use {} with "
                "`measure=coverage`. Narrower shingles also match more by chance, so look at what is dropped.",
                _how_many_short(total, shingler, "protected text", "protected texts"),
                _narrower(total, shingler),
            )
        )


def advise_on_queries(counts: Sequence[TextCounts], shingles: str, *, typed: bool = False) -> None:
    """Log a note if a query is too short to match a longer text, or if the queries are mostly names.

    A query of a few words that was `typed` on the command line may well be a name, though one text cannot show that.
    """
    total, shingler = _total(counts), Shingler.parse(shingles)
    if total.short:
        may_be_names = _are_names(total, shingler) or (typed and not shingler.characters)
        _log.info(
            Message(
                "{}. Such a query matches no longer text, even one that contains it. Lengthen it, or build the "
                "index with {}.",
                _how_many_short(total, shingler, "query", "queries"),
                _narrower(total, shingler),
            )
            + (" " + _INDEX_FOR_NAMES if may_be_names else "")
        )
    elif _are_names(total, shingler):
        _log.info(f"{_on_names(total, shingler, 'queries')} " + _INDEX_FOR_NAMES)


def advise_on_query(text: str, shingles: str) -> None:
    """Log a note if a single query is shorter than a shingle."""
    counts: list[TextCounts] = []
    hash_texts(from_strings([text]), Shingler.parse(shingles), counts)
    advise_on_queries(counts, shingles, typed=True)


def _total(counts: Sequence[TextCounts]) -> TextCounts:
    return TextCounts(
        texts=sum(each.texts for each in counts),
        brief=sum(each.brief for each in counts),
        single=sum(each.single for each in counts),
        short=sum(each.short for each in counts),
        shortest=min((each.shortest for each in counts), default=0),
    )


def _are_names(total: TextCounts, shingler: Shingler) -> bool:
    """Tell whether the texts look like names, and other shingles would suit them better. One text is too few."""
    if shingler.characters or shingler.width == 1 or total.texts < 2:
        return False
    return 2 * total.brief > total.texts and total.single >= _SINGLE_SHARE * total.texts


def _on_names(total: TextCounts, shingler: Shingler, plural: str) -> str:
    brief = f"fewer than {2 * shingler.width} words, so one changed word can spoil every shingle."
    if total.short:
        return f"{_how_many_short(total, shingler, '', plural)}. Most have {brief}"
    return f"{total.brief:,} of {total.texts:,} {plural} have {brief}"


def _how_many_short(total: TextCounts, shingler: Shingler, singular: str, plural: str) -> str:
    subject = f"The {singular}" if total.texts == 1 else f"{total.short:,} of {total.texts:,} {plural}"
    size = counted(shingler.width, "character" if shingler.characters else "word")
    return f"{subject} {'is' if total.short == 1 else 'are'} shorter than a shingle of {size}"


def _for_names(shingler: Shingler) -> Option:
    return Option("shingles", str(shingler._replace(characters=True, width=_NAME_WIDTH)))


def _narrower(total: TextCounts, shingler: Shingler) -> Option:
    """Return the option for the widest shingles that every text can fill."""
    return Option("shingles", str(shingler._replace(width=total.shortest)))
