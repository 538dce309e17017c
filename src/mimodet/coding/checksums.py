"""The checksums of 5G."""

from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers, read_only
from mimodet.runtime.compile import kernel

# TS 38.212 §5.1, with the leading term.
CRC24A, CRC24B, CRC16 = 0x1864CFB, 0x1800063, 0x11021


def with_crc(bits: Numbers, polynomial: int) -> Numbers:
    """Words `[count, length]`, each followed by its checksum."""
    shifts = np.arange(polynomial.bit_length() - 1)[::-1]
    checksum = (crc(bits, polynomial)[:, None] >> shifts & 1).astype(np.int8)
    return np.concatenate([bits, checksum], axis=1)


def crc(bits: Numbers, polynomial: int) -> Numbers:
    """`[count]` checksums as numbers. That of a word which ends in its own is zero."""
    return _add_up(read_only(np.ascontiguousarray(bits)), _remainders(polynomial, bits.shape[1]))


@lru_cache(maxsize=32)
def _remainders(polynomial: int, length: int) -> Numbers:
    """The checksum is linear, so it is the sum of these over a word's ones."""
    return _powers(polynomial, polynomial.bit_length() - 1, length)


@kernel
def _powers(polynomial: int, degree: int, length: int) -> Numbers:
    remainders, remainder = np.empty(length, np.int32), polynomial ^ 1 << degree
    for i in range(length - 1, -1, -1):
        remainders[i] = remainder
        remainder = remainder << 1 ^ (polynomial if remainder >> degree - 1 else 0)
    return remainders


@kernel
def _add_up(bits: Numbers, remainders: Numbers) -> Numbers:
    sums = np.empty(len(bits), np.int32)
    for word in range(len(bits)):
        total = np.int32(0)
        for i in range(len(remainders)):
            total = np.int32(total ^ remainders[i] & -np.int32(bits[word, i]))
        sums[word] = total
    return sums
