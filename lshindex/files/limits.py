"""How large a record may be. A missing quote or line break must not be able to fill the memory."""

MAX_RECORD_BYTES = 256 << 20

TOO_LARGE = "is over the limit of 256 MiB for a record. Cut it into parts, or look for a missing line break or quote."
TOO_DEEP = "is nested too deeply: the limit is about 1,000 levels."
