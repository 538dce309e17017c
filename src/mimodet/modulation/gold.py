"""The Gold sequence of 5G, behind its scramblers and its pilots."""

from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers, read_only
from mimodet.runtime.compile import kernel


@lru_cache(maxsize=64)
def gold_sequence(seed: int, length: int) -> Numbers:
    """c(n) of TS 38.211 §5.2.1, for c_init = seed."""
    return read_only(_gold(seed, length))


@kernel
def _gold(seed: int, length: int) -> Numbers:
    sequence, first, second = np.empty(1600 + length, np.int8), 1, seed
    for i in range(len(sequence)):
        sequence[i] = (first ^ second) & 1
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return sequence[1600:]
