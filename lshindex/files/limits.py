"""Limits on the size of blocks, records and documents, and the messages for input that breaks them."""

BLOCK_BYTES = 1 << 20
"""A block is what one thread parses and sketches at a time. A megabyte stays in the processor's cache meanwhile."""
BLOCK_ROWS = 4096
"""The most records in a block: at the default size, their sketches take 2 MB however short they are."""

MAX_RECORD_BYTES = 256 << 20
"""A missing quote or line break must not be able to fill the memory."""

TOO_LARGE = "is over the limit of 256 MiB for a record. Cut it into parts, or look for a missing line break or quote."
TOO_DEEP = "is nested too deeply: the limit is about 1,000 levels."
TOO_MANY_DIGITS = "has an integer with more digits than Python is set to convert."


MAX_DEPTH = 1000
"""How deeply the XML elements of a document may be nested."""
FEED_BYTES = 1 << 16
"""An XML parser is fed this much at a time, so that an error stops it without reading the rest of the document."""
_MAX_EXPANSION = 100
"""Real documents expand by a factor of ten or so, and deflate can reach a thousand."""

ENCRYPTED = "is encrypted. Save a copy without a password."


def allowance(size: int, floor: int) -> int:
    """Return the size to which a document of `size` bytes may expand. Even the smallest may reach `floor`."""
    return min(max(floor, _MAX_EXPANSION * size), MAX_RECORD_BYTES)


def expands_past(allowed: int) -> str:
    """Make the error message for a document that expands beyond its `allowance`."""
    return (
        f"expands past {allowed / (1 << 20):,.3g} MiB, the limit for a document of its size. "
        "Cut it into parts, or save it as plain text."
    )


def damaged(kind: str, cause: object) -> str:
    return f"is a damaged {kind} file ({str(cause)[:100].rstrip('.')}). Copy it or save it again."
