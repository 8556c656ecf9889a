"""One adapter a peer library. Nothing is imported here, so that a timed process loads only its own peer."""

SKETCH_BYTES = 512
HASHES = SKETCH_BYTES // 4
"""The length of a peer's signature: a hash counts as four bytes."""
