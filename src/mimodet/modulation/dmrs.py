"""The demodulation reference signal, as in TS 38.211 §6.4.1.1, without transform precoding."""

import numpy as np

from mimodet.arrays import Numbers
from mimodet.modulation.gold import gold_sequence

GROUPS = {1: 2, 2: 3}  # The CDM groups of each type. A group has two ports on a single symbol.


def group_of(port: int, kind: int) -> int:
    return port // 2 % GROUPS[kind]


def teeth(kind: int, group: int, blocks: int) -> Numbers:
    """The subcarriers of a CDM group, in so many resource blocks."""
    subcarriers = np.arange(12 * blocks)
    return subcarriers[(subcarriers % 2 if kind == 1 else subcarriers % 6 // 2) == group]


def cover(port: int, kind: int, count: int, is_second_symbol: bool) -> Numbers:
    """Tables 6.4.1.1.3-1 and -2: the signs of a port on so many teeth."""
    in_time = -1 if is_second_symbol and port >= 2 * GROUPS[kind] else 1
    return in_time * (1 - 2 * (np.arange(count) & port & 1))


def sequence(slot: int, symbol: int, identity: int, n_scid: int, first: int, count: int) -> Numbers:
    """§6.4.1.1.1.1: r(n) from n = `first` on."""
    seed = (2**17 * (14 * slot + symbol + 1) * (2 * identity + 1) + 2 * identity + n_scid) % 2**31
    bits = gold_sequence(seed, 2 * (first + count))[2 * first :]
    return ((1 - 2 * bits) * np.float32(0.5**0.5)).view(np.complex64)
