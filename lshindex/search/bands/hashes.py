"""The hash of a band of a sketch, as the band table stores it.

    | band: 5 bits | the low 12 bits of its first register | 8 of its second | 6 each of the next four | zeros |

Sets that collide at depth d therefore share a prefix of the hash, and one table serves every depth. The low bits of a
register are effectively random, and a sketch assigns elements to registers at random, so no mixing is needed.
"""

import numpy as np
from numpy import uint16, uint64

from lshindex.compiled.jit import inlined, kernel
from lshindex.compiled.machine import address_of, pointer
from lshindex.compiled.types import Address, Matrix, Out
from lshindex.search.plan import BANDS, MAX_DEPTH

BAND_BITS = 5
_PREFIX_BITS = (BAND_BITS, 17, 25, 31, 37, 43, 49)


@inlined
def prefix_bits(depth: int) -> int:
    """Return how many top bits of the hash are equal for a collision at this depth."""
    return _PREFIX_BITS[depth]


@inlined
def band_hash(registers: Address, count: int, band: int) -> uint64:
    """Hash one band, which is `count // 32` consecutive registers."""
    width = count // BANDS
    values, hash_ = pointer(registers + 2 * width * band, uint16), uint64(band) << uint64(64 - BAND_BITS)
    for i in range(MAX_DEPTH):
        if i < width:
            low_bits = values[i] & (1 << _PREFIX_BITS[i + 1] - _PREFIX_BITS[i]) - 1
            hash_ |= uint64(low_bits) << uint64(64 - _PREFIX_BITS[i + 1])
    return hash_


@kernel
def _fill(registers: Matrix[np.uint16], hashes: Out[Matrix[np.uint64]]) -> None:
    count = registers.shape[1]
    for row in range(len(registers)):
        for band in range(BANDS):
            hashes[row, band] = band_hash(address_of(registers) + 2 * count * row, count, band)


def band_hashes(registers: np.ndarray) -> np.ndarray:
    hashes = np.empty((len(registers), BANDS), np.uint64)
    _fill(registers, hashes)
    return hashes
