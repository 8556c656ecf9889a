"""Side-by-side diffs of two texts or two sets, for the reports. Time and output are bounded for any size of record."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rapidfuzz.distance import Indel, Postfix, Prefix

_COMPARED_CHARACTERS = 20_000
"""How many characters of each text are aligned, from the first difference on. Aligning takes quadratic time."""
_SHOWN_CHARACTERS = 700
"""Once a pair shows this much of each text, about a dozen lines, further differences are only counted."""
_CONTEXT_CHARACTERS = 60
"""How much common text is shown on each side of a difference: about one line."""
_PIECE_CHARACTERS = 300
"""The most that is shown of one difference, or of a text on its own."""
_SHOWN_ELEMENTS = 30
_ELEMENT_CHARACTERS = 40
"""A set is shown as at most 30 elements, each cut to 40 characters."""

# Thai, kana and Han have no spaces, so there a character is a word.
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"
_TOKEN = re.compile(rf"\s*(?:[^\W{_UNSPACED}]+|\S)|\s+")
_WORD = re.compile(rf"([^\W_{_UNSPACED}]+|[{_UNSPACED}])")


class Piece(NamedTuple):
    text: str
    marked: bool = False


class Row(NamedTuple):
    """A passage of both records, or a note about what is left out."""

    left: list[Piece]
    right: list[Piece]
    note: str = ""


class _Section(NamedTuple):
    """Parts of two texts that are aligned with each other."""

    left: str
    right: str
    differs: bool


def clipped(text: str, limit: int) -> str:
    """Cut out the middle of a long text, since paths and ids often differ only at their ends."""
    return text if len(text) <= limit else f"{text[: limit // 2]} … {text[-(limit // 2) :]}"


def excerpt(item: Any, limit: int = _PIECE_CHARACTERS) -> str:
    """Return the start of a text, or the first elements of a set."""
    text = item[: 4 * limit] if isinstance(item, str) else f"{{{', '.join(_spelled(_members(item)))}}}"
    return text if len(text) <= limit else text[:limit] + " …"


def side_by_side(left: Any, right: Any) -> list[Row]:
    if isinstance(left, str) and isinstance(right, str):
        return _text_rows(left, right)
    if isinstance(left, str) or isinstance(right, str):
        return [_starts(left, right)]
    return _set_rows(_members(left), _members(right))


def unshared_words(left: Any, right: Any) -> list[Row]:
    """Like `side_by_side`, but for short names: mark the words that the other text lacks, ignoring order and case."""
    if not (isinstance(left, str) and isinstance(right, str)) or max(len(left), len(right)) > _SHOWN_CHARACTERS:
        return side_by_side(left, right)

    def marked(text: str, other: str) -> list[Piece]:
        known = set(_WORD.findall(other.casefold()))
        # `split` puts the words at the odd indexes, and the separators at the even ones.
        parts = enumerate(_WORD.split(text))
        return [Piece(part, position % 2 == 1 and part.casefold() not in known) for position, part in parts if part]

    return [Row(marked(left, right), marked(right, left))]


def _starts(left: Any, right: Any) -> Row:
    return Row([Piece(excerpt(left))], [Piece(excerpt(right))])


def _note(text: str) -> Row:
    return Row([], [], text)


def _text_rows(left: str, right: str) -> list[Row]:
    if left == right:
        return [_starts(left, right), _note("The texts are identical.")]
    sections, complete = _sections(left, right)
    if complete and not any(section.differs for section in sections):
        return [_starts(left, right), _note("The texts differ only in spacing.")]
    rows, shown = [Row([], [])], 0

    def show(left: str, right: str, marked: bool = False) -> None:
        nonlocal shown
        left, right = clipped(left, _PIECE_CHARACTERS), clipped(right, _PIECE_CHARACTERS)
        shown += max(len(left), len(right), 10)
        for pieces, text in zip(rows[-1][:2], (left, right), strict=True):
            word = text.lstrip() if marked else text
            pieces += [piece for piece in (Piece(text[: len(text) - len(word)]), Piece(word, marked)) if piece.text]

    for i, section in enumerate(sections):
        if section.differs:
            if shown > _SHOWN_CHARACTERS:
                rows.append(_note(f"Further differences, not shown: {sum(each.differs for each in sections[i:]):,}"))
                break
            show(section.left, section.right, True)
        elif len(section.left) <= 3 * _CONTEXT_CHARACTERS:
            show(section.left, section.right)
        else:
            head = _head(section.left) if i else ""
            tail = _tail(section.left) if i < len(sections) - 1 else ""
            show(head, _head(section.right) if head else "")
            rows += [_note(f"{len(section.left) - len(head) - len(tail):,} characters in common"), Row([], [])]
            show(tail, _tail(section.right) if tail else "")
    if not complete:
        rows.append(_note("The rest of these long texts is not compared here. The score covers all of it."))
    return [row for row in rows if any(row)]


def _head(text: str) -> str:
    """Return the context after a difference, without a broken last word."""
    return re.sub(r"(?<=\S)\s+\S{0,20}\Z", "", text[:_CONTEXT_CHARACTERS])


def _tail(text: str) -> str:
    return re.sub(r"\A\S{0,20}\s+(?=\S)", "", text[-_CONTEXT_CHARACTERS:])


def _sections(left: str, right: str) -> tuple[list[_Section], bool]:
    """Align two texts word by word. Return the sections, and whether the alignment covers both texts to the end."""
    # Skip the common prefix and suffix, except for some context, so that no word is cut near a difference.
    start = max(Prefix.similarity(left, right) - _CONTEXT_CHARACTERS, 0)
    end = max(Postfix.similarity(left[start:], right[start:]) - _CONTEXT_CHARACTERS, 0)
    complete = max(len(left), len(right)) - start - end <= _COMPARED_CHARACTERS
    ours, theirs = (
        _TOKEN.findall(text[start : min(len(text) - end, start + _COMPARED_CHARACTERS)]) for text in (left, right)
    )
    steps = list(Indel.opcodes([token.strip() for token in ours], [token.strip() for token in theirs]))
    # Whatever follows the last common word may differ only because the texts were cut.
    while not complete and any(step.tag == "equal" for step in steps[-3:]) and steps[-1].tag != "equal":
        steps.pop()
    parts = [_Section(left[:start], right[:start], False)]
    for step in steps:
        words = "".join(ours[step.src_start : step.src_end]), "".join(theirs[step.dest_start : step.dest_end])
        parts.append(_Section(*words, step.tag != "equal" and bool("".join(words).strip())))
    if complete:
        parts.append(_Section(left[len(left) - end :], right[len(right) - end :], False))
    sections: list[_Section] = []
    for part in parts:
        if sections and sections[-1].differs == part.differs:
            sections[-1] = _Section(sections[-1].left + part.left, sections[-1].right + part.right, part.differs)
        elif part.left or part.right:
            sections.append(part)
    return sections, complete


def _members(item: Any) -> dict[Any, float | None]:
    """Return a set's elements in order, each with its weight if it has one."""
    if isinstance(item, Mapping):
        return {element: weight for element, weight in item.items() if weight}
    elements: Iterable[Any] = item.tolist() if hasattr(item, "tolist") else item
    return dict.fromkeys(tuple(element) if isinstance(element, list) else element for element in elements)


def _spelled(members: dict[Any, float | None]) -> list[str]:
    words = [
        clipped(repr(element), _ELEMENT_CHARACTERS) + ("" if weight is None else f": {weight:g}")
        for (element, weight), _ in zip(members.items(), range(_SHOWN_ELEMENTS), strict=False)
    ]
    return words if len(members) <= _SHOWN_ELEMENTS else [*words, f"and {len(members) - _SHOWN_ELEMENTS:,} more"]


def _set_rows(left: dict[Any, float | None], right: dict[Any, float | None]) -> list[Row]:
    common = {element: weight for element, weight in left.items() if element in right and right[element] == weight}
    own = [{key: weight for key, weight in side.items() if key not in common} for side in (left, right)]

    def listed(members: dict[Any, float | None], marked: bool) -> list[Piece]:
        pieces = [Piece(word, marked and i < _SHOWN_ELEMENTS) for i, word in enumerate(_spelled(members))]
        return [each for piece in pieces for each in (Piece(", "), piece)][1:]

    rows = []
    if any(own):
        rows.append(_note(f"Elements that differ: {len(own[0]):,} on the left, {len(own[1]):,} on the right"))
        rows.append(Row(listed(own[0], True), listed(own[1], True)))
    if common:
        rows += [_note(f"Elements in common: {len(common):,}"), Row(listed(common, False), listed(common, False))]
    return rows
