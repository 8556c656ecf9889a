"""Remembering each row's size roughly, in a byte: its **size class**.

Most shortlisted rows are ruled out by their size. The stored sizes take eight bytes each, so to read one is usually a
cache miss. A search therefore notes the class of each size that it reads, for later searches of the same snapshot.
Threads share the classes without a lock, since all would write the same value.
"""

import numpy as np

from lshindex.compiled.jit import inlined
from lshindex.compiled.machine import bits_float, float_bits
from lshindex.search.postings.tally import BLOCK_ROWS, SIZE_CLASSES

UNKNOWN = 0
"""The class of a row whose size has not been read. It is the lowest, so it rules nothing out."""
_SMALL = 1
"""The class of 1, and of any less, which only weights can add up to."""
_DROPPED_BITS = 48
"""Of a float64. Four bits of its fraction are left, which makes 16 classes for each doubling."""
_BITS_OF_ONE = 0x3FF0
"""What is left of 1.0."""


def new_size_classes(places: int) -> np.ndarray:
    """For every place in the blocks that hold this many."""
    return np.zeros((places // BLOCK_ROWS + 1) * BLOCK_ROWS, np.uint8)


@inlined
def least_size(class_: int) -> float:
    return bits_float(class_ - _SMALL + _BITS_OF_ONE << _DROPPED_BITS) if class_ > _SMALL else 0.0


@inlined
def size_class(size: float) -> int:
    """Each whole size up to 32 has a class of its own, and all from about 60,000 share the last."""
    return min(max((float_bits(size) >> _DROPPED_BITS) - _BITS_OF_ONE, 0) + _SMALL, SIZE_CLASSES - 1)
