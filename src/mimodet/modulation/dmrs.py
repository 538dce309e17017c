"""The demodulation reference signal, as in TS 38.211 §6.4.1.1, without transform precoding."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.modulation.gold import gold_sequence

GROUPS = {1: 2, 2: 3}  # The CDM groups of each type. A group has two ports on a single symbol.


def group_of(port: int, kind: int) -> int:
    return port // 2 % GROUPS[kind]


def teeth(kind: int, group: int, blocks: int) -> Numbers:
    """The subcarriers of a CDM group, in so many resource blocks."""
    subcarriers = np.arange(12 * blocks)
    return subcarriers[(subcarriers % 2 if kind == 1 else subcarriers % 6 // 2) == group]


def _cover(port: int, kind: int, count: int, is_second_symbol: bool) -> Numbers:
    """Tables 6.4.1.1.3-1 and -2: the signs of a port on so many teeth."""
    in_time = -1 if is_second_symbol and port >= 2 * GROUPS[kind] else 1
    return in_time * (1 - 2 * (np.arange(count) & port & 1))


def sequence(slot: int, symbol: int, identity: int, n_scid: int, first: int, count: int) -> Numbers:
    """§6.4.1.1.1.1: r(n) from n = `first` on."""
    seed = (2**17 * (14 * slot + symbol + 1) * (2 * identity + 1) + 2 * identity + n_scid) % 2**31
    bits = gold_sequence(seed, 2 * (first + count))[2 * first :]
    return ((1 - 2 * bits) * np.float32(0.5**0.5)).view(np.complex64)


def with_pairs(symbols: Iterable[int], length: int) -> dict[int, bool]:
    """Each pilot symbol, and whether it is the second of a pair. Those need not be listed."""
    found: dict[int, bool] = {}
    for symbol in sorted(symbols):
        if symbol not in found:
            found |= {symbol + step: step > 0 for step in range(length)}
    return found


class Layout(NamedTuple):
    """Where the DMRS lies in an allocation."""

    kind: int
    symbols: dict[int, bool]  # As `with_pairs` gives them, counted from the allocation's first.
    ports: Sequence[int]
    groups: int  # The CDM groups without data.
    shape: tuple[int, int]  # Its symbols and resource blocks.

    def check(self) -> None:
        kind, ports, length = self.kind, self.ports, 1 + any(self.symbols.values())
        if self.groups > GROUPS[kind]:
            raise ValueError(f"cdm_groups is {self.groups}, but DMRS of type 1 has 2")
        if max(ports) >= (count := 2 * GROUPS[kind] * length):
            raise ValueError(
                f"ports has {max(ports)}, but DMRS of type {kind} with dmrs_length={length} has 0 "
                f"to {count - 1}"
            )
        if (group := max(group_of(port, kind) for port in ports)) >= self.groups:
            raise ValueError(f"ports is {ports}, which needs cdm_groups of {group + 1} or more")

    def data_mask(self) -> Numbers:
        """[symbols, subcarriers]"""
        mask = np.ones((self.shape[0], 12 * self.shape[1]), bool)
        for group in range(self.groups):
            mask[np.c_[list(self.symbols)], teeth(self.kind, group, self.shape[1])] = False
        return mask

    def pilots(self, values: Numbers | int) -> Numbers:
        """[symbols, subcarriers, ports], from the sequence's values [pilot symbols, teeth]."""
        (symbols, blocks), kind = self.shape, self.kind
        pilots = np.zeros((symbols, 12 * blocks, len(self.ports)), np.complex64)
        for layer, port in enumerate(self.ports):
            own = teeth(kind, group_of(port, kind), blocks)
            signs = np.array([_cover(port, kind, len(own), two) for two in self.symbols.values()])
            pilots[np.c_[list(self.symbols)], own, layer] = self.groups**0.5 * values * signs
        return pilots
