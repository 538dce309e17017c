"""Sizes past which input is refused, before anything is allocated for it."""

from mimodet.common import machine

MAX_RX = 16384
MAX_TX = 2048
MAX_DELAY = 1e-3  # Seconds. A longer one is in another unit.
MAX_POINTS = 1000  # SNR points of one experiment, and values of one sweep.


def check_antennas(rx: int, tx: int) -> None:
    for name, count, limit in (("rx", rx, MAX_RX), ("tx", tx, MAX_TX)):
        if not 1 <= count <= limit:
            raise ValueError(f"{name} is {count}; expected 1 to {limit}")


def check_memory(what: str, size: int) -> None:
    """Refuse `size` bytes if they are over half of the memory that this process may use."""
    if size < 1 << 26:
        return
    allowed = machine.memory() // 2
    if size > allowed:
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB; the limit is half of the memory at hand, "
            f"{allowed / 1e9:,.1f} GB"
        )
