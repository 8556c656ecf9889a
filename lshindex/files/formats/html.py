"""HTML: detecting it, and extracting its visible text, from a whole file or from a field of records.

turbohtml builds the tree that a browser would, following the WHATWG HTML and Encoding standards. It is optional, so
it is imported only to extract text. Detection does not need it.
"""

import codecs
import re
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from lshindex import lazy
from lshindex.batches.values import take_fields
from lshindex.errors import BadRecordError, counted
from lshindex.files.formats.documents import require_extra
from lshindex.files.reader import Parsed, items_at, keys_of, parse_each
from lshindex.files.streams import decoding
from lshindex.messages import Message
from lshindex.results import Key
from lshindex.source import Chunk

if TYPE_CHECKING:
    from turbohtml import Element, Node

_PAGE_SUFFIXES = (".html", ".htm", ".xhtml")

_PROLOGUE = r"\ufeff?\s*+(?:(?><\?xml.*?>|<!--.*?-->)\s*+)*+"
"""What may come before a page's first tag."""
_ELEMENTS = (
    "a|article|aside|b|blockquote|body|center|code|div|dl|em|figure|font|footer|form|h[1-6]|head|header|html|i|li|"
    "main|nav|ol|p|pre|script|section|small|span|strong|style|sub|sup|table|td|title|tr|u|ul"
)
"""Common elements. Requiring one of them rules out `List<String>`, `<ann@example.org>` and other XML."""
_TAG_END = r"(?:\s[^<>]*+)?/?>"
_PAGE = lazy.pattern(rf"{_PROLOGUE}<(?:!doctype\s+html|html|head|body)[\s>]", re.IGNORECASE | re.DOTALL)
_FIRST_TAG = lazy.pattern(rf"{_PROLOGUE}<(?:{_ELEMENTS}|img|link|meta){_TAG_END}", re.IGNORECASE | re.DOTALL)
_OPENING = lazy.pattern(rf"<(?:{_ELEMENTS}){_TAG_END}", re.IGNORECASE)
_CLOSING = lazy.pattern(rf"</(?:{_ELEMENTS})>", re.IGNORECASE)
_VOID_TAG = lazy.pattern(r"<(?:[bh]r\s*+/?>|img\s+src=)", re.IGNORECASE)

_HIDDEN_ELEMENTS = frozenset(
    {
        # The "Rendering" section of the HTML standard gives these `display: none`.
        *("datalist", "noembed", "noframes", "noscript", "rp", "script", "style", "template", "title"),
        # The content of these is a fallback, for browsers that cannot show the element itself.
        *("audio", "canvas", "iframe", "meter", "progress", "video"),
        # These describe an SVG picture or a MathML formula.
        *("annotation", "annotation-xml", "desc", "metadata"),
    }
)
_BLOCK_ELEMENTS = frozenset(
    {
        *("address", "article", "aside", "blockquote", "body", "br", "button", "caption", "center", "dd", "details"),
        *("dialog", "dir", "div", "dl", "dt", "fieldset", "figcaption", "figure", "footer", "form", "h1", "h2", "h3"),
        *("h4", "h5", "h6", "header", "hgroup", "hr", "legend", "li", "listing", "main", "menu", "nav", "ol", "option"),
        *("p", "plaintext", "pre", "search", "section", "summary", "table", "td", "text", "textarea", "th", "tr"),
        *("ul", "xmp"),
    }
)
"""Elements that separate words. Any other element, such as `b`, may be in the middle of a word."""
_DISPLAY = lazy.pattern(r"(?<![\w-])display\s*+:\s*+([\w-]++)\s*+(!\s*+important)?")

_XHTML = lazy.pattern(
    rf"\s*+<\?xml\s|{_PROLOGUE}(?:<!doctype[^<>]*+>{_PROLOGUE})?<(?:!doctype|html)\s[^<>]*?xhtml",
    re.IGNORECASE | re.DOTALL,
)
_SELF_CLOSING = lazy.pattern(r"""(<([a-z][\w:-]*+)(?:\s++[\w:.-]++\s*+=\s*+(?:"[^<"]*+"|'[^<']*+'))*+\s*+)/>""")
"""In XHTML, `<script src="a.js"/>` is a whole element. To an HTML parser, the rest of the page would be its content."""

_MAX_DEPTH = 500
"""The parser, like Chromium's, keeps at most 512 elements open, which keeps its time linear. The tree can be a few
levels shallower than that, because misplaced content is moved out of a table."""
_TOO_DEEP = "is nested too deeply: the limit for HTML is about 500 levels. Look for tags that are never closed."
_MAX_TAGS = 4_000_000
"""The whole tree is in memory, at about 450 bytes for a tag and the text after it."""

_CHARSET = lazy.pattern(
    rb"""<!--.*?(?:-->|\Z)|<(?:meta|\?xml)[^<>]*?(?:charset|encoding)\s*=\s*["']?\s*([\w.:-]+)""",
    re.IGNORECASE | re.DOTALL,
)
"""Matches the declaration of an encoding, or a comment, so that a declaration inside a comment is skipped."""
_CHARSET_BYTES = 4096
"""The standard requires the declaration to be in the first kilobyte, but some pages have it later."""
_SAMPLED_TEXTS, _SAMPLED_LENGTH = 50, 1000
"""How many texts are checked for markup, and how many characters of each."""


def is_page(text: str, suffix: str) -> bool:
    """Tell whether a file is a web page. Markdown or source code that holds a few tags is not."""
    return suffix in _PAGE_SUFFIXES or _PAGE.match(text) is not None


def is_markup(text: str) -> bool:
    """Tell whether the text of a record, or its start, is a web page or a fragment of one."""
    if "<" not in text:
        return False
    if _PAGE.match(text) or _FIRST_TAG.match(text) or _VOID_TAG.search(text):
        return True
    opening = _OPENING.search(text)
    return opening is not None and _CLOSING.search(text, opening.end()) is not None


def visible_text(html: str) -> str:
    """Return what a browser would show, ignoring scripts and style sheets, with a line for each block element."""
    import turbohtml

    if html.count("<") > _MAX_TAGS:
        raise BadRecordError(f"has over {_MAX_TAGS:,} tags, the limit for HTML. Cut it into parts.")
    html = html.removeprefix("\ufeff").encode("utf-8", "replace").decode()  # replaces lone surrogates
    if _XHTML.match(html):
        html = _SELF_CLOSING.sub(r"\1></\2>", html)
    # `scripting` runs nothing. It makes the parser keep all the content of a `noscript` inside that element.
    document = turbohtml.parse(html, scripting=True, positions=False)
    text = re.sub(r"[^\S\n]{2,}|[^\S\n ]", " ", _text_of(document))
    return re.sub(r" \n\s*|\n\s+", "\n", text).strip()


def _text_of(document: "Node") -> str:
    """Join the texts that are not hidden, with a line break before and after each block element."""
    from turbohtml import Element, Text

    pieces: list[str] = []
    # For each open element: its remaining children, what to write at its end, and whether it is or is in a `pre`.
    stack = [(iter(document.children), "", False)]
    while stack:
        children, ending, preformatted = stack[-1]
        for node in children:
            if isinstance(node, Text):
                pieces.append(node.data if preformatted else node.data.replace("\n", " "))
            elif isinstance(node, Element):
                tag = node.tag
                hidden, block = _is_hidden(node), tag in _BLOCK_ELEMENTS
                # Past its limit, the parser leaves an element empty and puts the content after it. That changes the
                # words only if the element should hide its content, or end it with a line break.
                if len(stack) > _MAX_DEPTH and (hidden or block) and tag not in ("br", "hr"):
                    raise BadRecordError(_TOO_DEEP)
                if not hidden:
                    pieces.append(separator := "\n" if block else "")
                    # Unlike `children`, this includes the shadow tree of a `<template shadowrootmode>`.
                    stack.append((iter(node.flattened_children), separator, preformatted or tag == "pre"))
                    break
        else:
            pieces.append(ending)
            stack.pop()
    return "".join(pieces)


def _is_hidden(element: "Element") -> bool:
    """Tell whether a browser hides an element's content. A closed `details` is not hidden, since a click opens it."""
    tag, attributes = element.tag, element.attrs
    if tag in _HIDDEN_ELEMENTS or (tag == "object" and "data" in attributes):
        return True
    if tag in ("html", "body"):  # a whole page is hidden only while it loads
        return False
    if "style" in attributes and (displays := _DISPLAY.findall((element.attr("style") or "").lower())):
        # An inline style overrides the defaults below. Its last important declaration wins, or else its last.
        important = [value for value, priority in displays if priority]
        return (important[-1] if important else displays[-1][0]) == "none"
    return "hidden" in attributes or ("open" not in attributes if tag == "dialog" else "popover" in attributes)


def decode_as_declared(data: bytes) -> str | None:
    """Decode a page in the encoding that it declares.

    Returns None if it declares no legacy encoding, or if its bytes are valid UTF-8, as those of re-saved pages are.
    """
    for name in filter(None, _CHARSET.findall(data, 0, _CHARSET_BYTES)):
        # HZ and ISO-2022 use only ASCII bytes, and shift to other scripts with these sequences.
        if (b"~{" if name.lower() == b"hz-gb-2312" else b"\x1b$") not in data and _is_utf8(data):
            return None
        with suppress(LookupError):  # a browser skips an unknown name too
            return _decode(data, name.decode())
    return None


def _decode(data: bytes, name: str) -> str | None:
    """Decode a page as a browser would, or else with Python's codec. Raises LookupError if neither knows the name."""
    import turbohtml.detect  # registers the "whatwg-" codecs, which have characters that Python's own lack

    try:
        standard = turbohtml.parse(b"", encoding=name).encoding
    except LookupError:
        standard = None
    # "replacement" stands for the encodings that browsers refuse. Python reads some of them, such as ISO-2022-KR.
    if standard is None or standard == "replacement":
        try:
            codec = codecs.lookup(name).name
            # The declaration was just read as ASCII, so the page's encoding must be compatible with ASCII.
            return decoding.decode(data, codec) if "<meta".encode(codec) == b"<meta" and codec != "utf-8" else None
        except (LookupError, UnicodeError):
            if standard is None:
                raise LookupError(name) from None
            raise BadRecordError(f"is in the encoding {name}, which cannot be read. Save it as UTF-8.") from None
    if standard.startswith("UTF-"):
        return None
    text = data.decode("whatwg-" + ("windows-1252" if standard == "x-user-defined" else standard))
    # These codecs write U+FFFD for bytes that they cannot decode. Only GB18030 can encode that character itself.
    if text.count("\ufffd") > data.count("\ufffd".encode("gb18030")):
        raise BadRecordError(decoding.undecodable(standard))
    return text


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def with_visible_text(parsed: Parsed) -> Parsed:
    """Replace each text that is HTML with its visible text. Other texts, and sets, stay as they are.

    A page that cannot be read becomes one of the block's bad records.
    """
    require_extra()
    chunk, rows, faults = parsed
    if not len(rows) or not isinstance(items_at(chunk, [0])[0], str):
        return parsed

    def extract(row: int, record: tuple[Key, str]) -> tuple[Key, str]:
        key, text = record
        return key, visible_text(text) if is_markup(text) else text

    records = zip(keys_of(chunk), items_at(chunk, range(len(rows))), strict=True)
    extracted = parse_each(zip(rows.tolist(), records, strict=True), extract)
    fields = take_fields(chunk.fields, np.searchsorted(rows, extracted.rows))
    return Parsed(extracted.chunk._replace(fields=fields), extracted.rows, sorted([*faults, *extracted.faults]))


def markup_note(chunk: Chunk, count: int) -> str | None:
    """Return a note that markup is being compared, if most of a sample of a chunk's `count` texts are HTML."""
    sample = items_at(chunk, range(0, count, count // _SAMPLED_TEXTS + 1))
    pages = sum(isinstance(item, str) and is_markup(item[:_SAMPLED_LENGTH]) for item in sample)
    if 2 * pages <= len(sample):
        return None
    return f"{pages:,} of {counted(len(sample), 'sampled text')} are HTML, and their markup is compared. " + Message(
        "To compare only their visible text, add `extract=True`."
    )
