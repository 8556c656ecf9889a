"""How much is read at once."""

BLOCK_BYTES = 1 << 20
"""A block is what one thread parses and sketches at a time. A megabyte stays in the processor's cache meanwhile."""
BLOCK_ROWS = 4096
"""The most records in a block: at the default size, their sketches take 2 MB however short they are."""

MAX_RECORD_BYTES = 256 << 20
"""A missing quote or line break must not be able to fill the memory."""

TOO_LARGE = "is over the limit of 256 MiB for a record. Cut it into parts, or look for a missing line break or quote."
TOO_DEEP = "is nested too deeply: the limit is about 1,000 levels."
TOO_MANY_DIGITS = "has an integer with more digits than Python is set to convert."
