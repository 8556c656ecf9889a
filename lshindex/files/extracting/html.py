"""The visible text of HTML. The parser reports each tag as it passes, and builds no tree."""

import codecs
import io
import re
from collections.abc import Mapping

from lshindex.errors import BadRecordError
from lshindex.files import limits
from lshindex.files.extracting.bounds import FEED_BYTES, MAX_DEPTH, damaged

_UNSEEN = re.compile("datalist|desc|iframe|metadata|noembed|noframes|noscript|rp|script|style|template|title")
_BLOCKS = re.compile(
    "address|article|aside|blockquote|body|br|button|caption|center|d[dlt]|details|dialog|div|fieldset|figcaption|"
    "figure|footer|form|h[1-6r]|header|hgroup|legend|li|main|menu|nav|[ou]l|option|p|pre|section|summary|table|"
    "t[dhr]|text|textarea"
)
"""Elements that part the words on either side. Any other, such as `b`, may be in the middle of a word."""
_NOT_DISPLAYED = re.compile(r"(?<![\w-])display\s*:\s*none", re.IGNORECASE)
_NEWER_VOID = re.compile(r"<(?:embed|source|track|wbr)(?=[\s/>])", re.IGNORECASE)
"""These have no closing tag. libxml2 does not know that, and would nest the rest of the page in them."""

_CHARSET = re.compile(rb"""<(?:meta|\?xml)[^<>]*?(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.IGNORECASE)
_CHARSET_BYTES = 4096
"""The standard puts the declaration in the first kilobyte, and some pages are late."""
_SUPERSETS = {"ascii": "cp1252", "iso8859-1": "cp1252", "gb2312": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949"}
"""Browsers take each of these names to mean a larger encoding, and pages rely on it."""


def visible_text(html: str) -> str:
    """Return what a browser would show without scripts or style sheets, a line for each block."""
    from lxml import etree

    data = _NEWER_VOID.sub("<img", html.replace("\0", "")).encode("utf-8", "replace")
    # A parser cannot be shared between threads. Without huge_tree, it would stop at a large embedded image.
    parser = etree.HTMLParser(target=_VisibleText(), encoding="utf-8", huge_tree=True)
    try:
        for start in range(0, len(data) or 1, FEED_BYTES):
            parser.feed(data[start : start + FEED_BYTES])
        return parser.close()
    except etree.LxmlError as error:
        raise BadRecordError(damaged("HTML", error)) from None


def declared_encoding(data: bytes) -> str | None:
    """Name the encoding that a page declares, unless it is UTF-8 all the same, as re-saved pages often are."""
    declared = _CHARSET.search(data, 0, _CHARSET_BYTES)
    if declared is None or _is_utf8(data):
        return None
    try:
        name = codecs.lookup(declared[1].decode()).name
        # The declaration was just read as ASCII, so an encoding that spells it otherwise is not the page's.
        return _SUPERSETS.get(name, name) if "<meta".encode(name) == b"<meta" and name != "utf-8" else None
    except (LookupError, UnicodeError):
        return None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return b"\x1b$" not in data  # ISO-2022 is all ASCII, and shifts to other scripts with this


class _VisibleText:
    """A target for lxml's parser, which calls `end` for every `start`, whatever tags the page leaves out."""

    def __init__(self) -> None:
        self._text = io.StringIO()
        self._depth = self._preformatted = 0
        self._hidden_at: int | None = None
        """The depth of the outermost open element that is not shown."""

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise BadRecordError(limits.TOO_DEEP)
        self._preformatted += tag == "pre"
        if self._hidden_at is None and _hidden(tag, attributes):
            self._hidden_at = self._depth
        self._part(tag)

    def end(self, tag: str) -> None:
        self._part(tag)
        if self._hidden_at == self._depth:
            self._hidden_at = None
        self._preformatted -= tag == "pre"
        self._depth -= 1

    def data(self, text: str) -> None:
        if self._hidden_at is None:
            self._text.write(text if self._preformatted else text.replace("\n", " "))

    def close(self) -> str:
        text = re.sub(r"[^\S\n]{2,}|[^\S\n ]", " ", self._text.getvalue())
        return re.sub(r" \n\s*|\n\s+", "\n", text).strip()

    def _part(self, tag: str) -> None:
        if self._hidden_at is None and _BLOCKS.fullmatch(tag):
            self._text.write("\n")


def _hidden(tag: str, attributes: Mapping[str, str]) -> bool:
    if _UNSEEN.fullmatch(tag):
        return True
    if not attributes or tag in ("html", "body"):  # a page that hides all of itself does so until it has loaded
        return False
    return "hidden" in attributes or _NOT_DISPLAYED.search(attributes.get("style", "")) is not None
