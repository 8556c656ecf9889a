"""Which files are documents, and which texts are HTML. This needs no extra."""

import re
from typing import Literal

_PAGE_SUFFIXES = (".html", ".htm", ".xhtml")
_PDF_HEADER = re.compile(rb"%PDF-\d")
_ZIP_MAGIC = b"PK\x03\x04"

_PROLOGUE = r"\ufeff?\s*+(?:(?><\?xml.*?>|<!--.*?-->)\s*+)*+"
"""What may come before a page's first tag."""
_ELEMENTS = (
    "a|article|aside|b|blockquote|body|center|code|div|dl|em|figure|font|footer|form|h[1-6]|head|header|html|i|li|"
    "main|nav|ol|p|pre|script|section|small|span|strong|style|sub|sup|table|td|title|tr|u|ul"
)
"""Common elements. Asking for one of them keeps `List<String>`, `<ann@example.org>` and other XML out."""
_TAG_END = r"(?:\s[^<>]*+)?/?>"
_PAGE = re.compile(rf"{_PROLOGUE}<(?:!doctype\s+html|html|head|body)[\s>]", re.IGNORECASE | re.DOTALL)
_FIRST_TAG = re.compile(rf"{_PROLOGUE}<(?:{_ELEMENTS}|img|link|meta){_TAG_END}", re.IGNORECASE | re.DOTALL)
_OPENING = re.compile(rf"<(?:{_ELEMENTS}){_TAG_END}", re.IGNORECASE)
_CLOSING = re.compile(rf"</(?:{_ELEMENTS})>", re.IGNORECASE)
_LONE = re.compile(r"<(?:[bh]r\s*+/?>|img\s+src=)", re.IGNORECASE)


def document_kind(data: bytes, suffix: str) -> Literal["PDF", "docx"] | None:
    """Name the kind of document that a file's contents show. The extension only settles doubts."""
    # Viewers accept a kilobyte of other bytes before a PDF's header.
    if _PDF_HEADER.match(data) or (suffix == ".pdf" and _PDF_HEADER.search(data, 0, 1024)):
        return "PDF"
    if data.startswith(_ZIP_MAGIC) and (suffix == ".docx" or (suffix != ".zip" and b"word/document.xml" in data)):
        return "docx"
    return None


def is_page(text: str, suffix: str) -> bool:
    """Tell whether a file is a web page. Markdown or source code that holds a few tags is not."""
    return suffix in _PAGE_SUFFIXES or _PAGE.match(text) is not None


def is_markup(text: str) -> bool:
    """Tell whether the text of a record, or its start, is a web page or a fragment of one."""
    if "<" not in text:
        return False
    if _PAGE.match(text) or _FIRST_TAG.match(text) or _LONE.search(text):
        return True
    opening = _OPENING.search(text)
    return opening is not None and _CLOSING.search(text, opening.end()) is not None
