"""Which parity checks a code has, and which of its bits are sent. Sections are of TS 38.212."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.tables import table

CORE_ROWS = 4  # These fix four parity columns together. Each later row adds a column of its own.
LONGEST = {1: 8448, 2: 3840}  # Message, for each base graph.

_COLUMNS = {1: (22, 68), 2: (10, 52)}  # Of the message, and in all.
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # Table 5.4.2.1-2: each rv's, in columns.
# Table 5.3.2-1: each lifting size, and the number of its set.
_LIFTINGS = {
    odd << power: number
    for number, odd in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if odd << power <= 384
}


def usual_base(size: int, rate: float) -> int:
    """§6.2.2"""
    return 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


@dataclass(frozen=True)
class Graph:
    """A base graph, lifted for k message bits of which n bits are sent.

    Bits are numbered as in the full codeword: the message, filler zeros, then parity.
    """

    base: int
    k: int
    n: int
    bits_per_symbol: int
    rv: int = 0

    @cached_property
    def lifting(self) -> int:
        """Z, §5.2.2"""
        k = self.k
        columns = 22 if self.base == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
        return min(size for size in _LIFTINGS if columns * size >= k)

    @property
    def first_parity_column(self) -> int:
        return _COLUMNS[self.base][0]

    @cached_property
    def circular_buffer(self) -> Numbers:
        """§5.4.2.1: the bits that may be sent. Two columns never are, nor are fillers."""
        z, (first_parity, end) = self.lifting, _COLUMNS[self.base]
        return np.r_[2 * z : self.k, first_parity * z : end * z]

    @cached_property
    def in_buffer(self) -> Numbers:
        """[n] where in that each bit of the output is."""
        start = self.circular_buffer.searchsorted((2 + _STARTS[self.base][self.rv]) * self.lifting)
        selected = (start + np.arange(self.n)) % len(self.circular_buffer)
        return selected.reshape(self.bits_per_symbol, -1).T.ravel()  # §5.4.2.2

    @cached_property
    def sent(self) -> Numbers:
        """[n] the bit at each place of the output."""
        return self.circular_buffer[self.in_buffer]

    @cached_property
    def rows(self) -> list[dict[int, int]]:
        """Each maps its columns to their shifts: check i of a row has bit (i + shift) mod Z.

        Rows whose parity is not sent, and columns of fillers alone, are left out.
        """
        z, first_parity = self.lifting, self.first_parity_column
        count = max(int(self.sent.max()) // z + 1 - first_parity, CORE_ROWS)
        rows: list[dict[int, int]] = [{} for _ in range(count)]
        edges = table(f"base_graph_{self.base}")[:, [0, 1, 2 + _LIFTINGS[z]]]
        for row, column, shift in edges.tolist():
            if row < count and not self.k <= column * z < first_parity * z:
                rows[row][column] = shift % z
        return rows

    @property
    def columns(self) -> int:
        return self.first_parity_column + len(self.rows)

    @property
    def is_decodable(self) -> bool:
        """Without noise. High rates may send too little parity to recover the first two columns."""
        sends_core = not self.rv and self.n >= self.k + (CORE_ROWS - 2) * self.lifting
        return sends_core or self.peeling_passes is not None

    @cached_property
    def peeling_passes(self) -> int | None:
        """Over the rows, until checks with one unknown bit have given all that were not sent."""
        z, passes = self.lifting, 0
        is_unknown = np.ones(self.columns * z, bool)
        is_unknown[self.sent] = is_unknown[self.k : self.first_parity_column * z] = False
        rows = [
            np.array([column * z + (np.arange(z) + shift) % z for column, shift in row.items()])
            for row in self.rows
        ]
        while left := is_unknown.sum():
            for bits in rows:
                is_unknown[bits[:, is_unknown[bits].sum(0) == 1]] = False
            if is_unknown.sum() == left:
                return None
            passes += 1
        return passes
