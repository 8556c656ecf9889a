"""The texts that people and programs put in a cell that has no value."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

from lshindex.errors import brief

_log = logging.getLogger("lshindex")

_USUAL = {
    *("n/a", "n.a.", "na", "#n/a", "<na>", "not available", "not applicable", "not known", "unknown", "missing"),
    *("null", "(null)", "<null>", "\\n", "nil", "none", "nan", "undefined", "(blank)", "(empty)", "0000-00-00"),
}
_ALSO_NAMES = {"Na", "Nan", "Nil"}
_FILLERS = " \t\r\n\xa0-\u2013\u2014_?.*/#"
LONGEST_PLACEHOLDER = 32
"""No text of more bytes than this need be tested."""


def is_placeholder(text: str) -> bool:
    """Tell whether a text is a usual placeholder, such as "N/A", "NULL" or "-". A blank one is not counted."""
    bare = text.strip()
    return bool(bare) and (not bare.strip(_FILLERS) or (bare.casefold() in _USUAL and bare not in _ALSO_NAMES))


def placeholders_in(text: str) -> list[str]:
    """List the lines of a text that are placeholders. Each text field of a record starts a new line."""
    return [line.strip() for line in text.split("\n") if is_placeholder(line)]


def share_only_placeholders(one: str, other: str) -> bool:
    """Tell whether two texts both have a placeholder, and their other lines have no fragment of a word in common."""
    return bool(placeholders_in(one) and placeholders_in(other)) and _fragments(one).isdisjoint(_fragments(other))


def _fragments(text: str) -> set[str]:
    """Return the trigrams of the words, and the shorter words, of the lines that are not placeholders."""
    lines = (line for line in text.split("\n") if not is_placeholder(line))
    words = re.findall(r"\w+", " ".join(lines).casefold())
    return {word[at : at + 3] for word in words for at in range(max(len(word) - 2, 1))}


def warn_of_placeholders(found: Sequence[str], noun: str, *, is_sample: bool) -> None:
    """Warn of some results, each a "match" or a "drop". `found` has the placeholder that each rests on."""
    subject = f"{noun} rests" if len(found) == 1 else f"{noun}{'es' if noun == 'match' else 's'} rest"
    examples = " and ".join(brief(text) for text, _ in Counter(found).most_common(2))
    _log.warning(
        f"{'At least ' if is_sample else ''}{len(found):,} {subject} only on placeholders for a missing value, such "
        f"as {examples}, so the records may be unrelated. Make those values empty: an empty text matches nothing."
    )
