"""Items to element hashes, then to registers and exact sizes: in batches, on threads."""
