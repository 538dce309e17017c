"""The modulation, rate and size of a transport block, as in 3GPP TS 38.214."""

import math
from functools import cache

from mimodet.tables import table

SMALL = 3824  # Blocks up to this size come from a table, and have a shorter checksum.
COUNTED_ELEMENTS = 156  # The most of a resource block that count for the size, §6.1.4.2.


@cache
def mcs_table(number: int) -> tuple[tuple[int, float], ...]:
    """The bits per symbol and the target code rate of each MCS."""
    rows = table("mcs", float).tolist()
    return tuple((int(bits), rate / 1024) for which, _, bits, rate in rows if which == number)


def modulation_and_rate(index: int, table_number: int) -> tuple[int, float]:
    schemes = mcs_table(table_number)
    if index >= len(schemes):
        raise ValueError(
            f"mcs is {index}; table {table_number} ends at {len(schemes) - 1}"
            + ". For a retransmission's reserved index, give one with the same modulation"
            * (index < 32)
        )
    return schemes[index]


def block_size(wanted: float, rate: float) -> int:
    """§5.1.3.2, steps 3 and 4: the size for about so many message bits."""
    wanted = round(wanted, 6)  # A rate such as 0.3 is not exact in binary.
    if wanted <= SMALL:
        step = 2 ** max(3, math.floor(math.log2(max(wanted, 1))) - 6)
        sizes = table("block_sizes")
        return int(sizes[sizes.searchsorted(wanted // step * step)])
    step = 2 ** (math.floor(math.log2(wanted - 24)) - 5)
    rounded = max(3840, step * math.floor((wanted - 24) / step + 0.5))
    unit = 8 * code_blocks(rounded, rate)
    return unit * -(-(rounded + 24) // unit) - 24


def code_blocks(size: int, rate: float) -> int:
    if size <= SMALL or (size <= 8424 and rate > 0.25):
        return 1
    return -(-(size + 24) // (3816 if rate <= 0.25 else 8424))


def nearest_sizes(size: int, rate: float) -> list[int]:
    """The size itself if a block can have it, and otherwise its neighbours."""
    reach = size // 8 + 64
    tried = range(max(size - reach, 8), size + reach, max(4, size // 1024))
    sizes = sorted({block_size(wanted, rate) for wanted in tried})
    if size in sizes:
        return [size]
    return [s for s in sizes if s < size][-1:] + [s for s in sizes if s > size][:1]
