"""The texts that people and programs put in a cell that has no value."""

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
