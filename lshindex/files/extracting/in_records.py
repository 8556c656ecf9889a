"""HTML in a field of records, such as the "html" column of a crawl."""

from lshindex.files.chunks import item_at, keys_of
from lshindex.files.extracting.extra import require_extra
from lshindex.files.extracting.html import visible_text
from lshindex.files.extracting.recognising import is_markup
from lshindex.files.reader import Parsed, parse_each
from lshindex.results import Key


def with_visible_text(parsed: Parsed) -> Parsed:
    """Put its visible text in the place of each text that is HTML. Other texts, and sets, stay as they are.

    A page that cannot be read joins the block's faults, which is why this needs the rows as well as the chunk.
    """
    require_extra()
    chunk, rows, faults = parsed
    if not len(rows) or not isinstance(item_at(chunk, 0), str):
        return parsed
    keys = keys_of(chunk)

    def extract(row: int, place: int) -> tuple[Key, str]:
        text = item_at(chunk, place)
        return keys[place], visible_text(text) if is_markup(text) else text

    extracted = parse_each(zip(rows.tolist(), range(len(rows)), strict=True), extract)
    return extracted._replace(faults=sorted(faults + extracted.faults))
