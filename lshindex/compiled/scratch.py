"""Working space for kernels, kept for each thread because fresh pages cost more than the work on them."""

import threading

import numpy as np

_KEPT_BYTES = 32 << 20
"""A larger array is not kept, so that one huge item does not hold memory for the life of a thread."""


class Scratch(threading.local):
    """One reusable array. Its contents are whatever the last user left, and zero at first."""

    def __init__(self, dtype: type[np.generic]) -> None:
        self._array = np.zeros(0, dtype)

    def get(self, length: int) -> np.ndarray:
        """Return at least `length` items."""
        array = self._array
        if len(array) < length:
            if length * array.itemsize > _KEPT_BYTES:
                return np.zeros(length, array.dtype)
            array = self._array = np.zeros(length + length // 4, array.dtype)
        return array
