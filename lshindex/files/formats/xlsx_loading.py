"""Opening a workbook for its values alone.

openpyxl checks fonts, fills, properties and names against the standard, from which other programs often stray.
None of those changes a value, so they are never shown to it.
"""

from types import SimpleNamespace
from typing import IO, Any
from xml.etree.ElementTree import Element, SubElement, tostring

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse


def load_values(file: IO[bytes]) -> Any:
    """Open a workbook whose sheets are read a row at a time. Its texts keep their escapes, such as _x000D_."""
    reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
    reader.read_manifest()
    if (strings := reader.package.find(SHARED_STRINGS)) is not None:
        with reader.archive.open(strings.PartName[1:]) as part:
            reader.shared_strings = _texts(part)
    reader.read_workbook()
    if ARC_STYLE in reader.valid_files:
        styles = _number_formats_alone(reader.archive.read(ARC_STYLE))
        apply_stylesheet(SimpleNamespace(read=lambda name: styles), reader.wb)
    reader.read_worksheets()
    return reader.wb


def _texts(part: IO[bytes]) -> list[str]:
    """openpyxl's own reading drops the escape of an underscore, after which plain text passes for an escape."""
    texts = []
    for _, node in iterparse(part):
        if node.tag == f"{{{SHEET_MAIN_NS}}}si":
            pieces = [*node.iterfind("{*}t"), *node.iterfind("{*}r/{*}t")]
            texts.append("".join([piece.text or "" for piece in pieces]))
            node.clear()
    return texts


def _number_formats_alone(stylesheet: bytes) -> bytes:
    """Keep the part of the styles that tells a date from a number, and 007 from 7."""
    styles, kept = fromstring(stylesheet), Element("styleSheet")
    formats, cells = SubElement(kept, "numFmts"), SubElement(kept, "cellXfs")
    for each in styles.iterfind("{*}numFmts/{*}numFmt"):
        SubElement(formats, "numFmt", numFmtId=each.get("numFmtId", "0"), formatCode=each.get("formatCode", "General"))
    for each in styles.iterfind("{*}cellXfs/{*}xf"):
        SubElement(cells, "xf", numFmtId=each.get("numFmtId") or "0")
    return tostring(kept)
