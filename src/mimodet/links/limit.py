"""The optimal detector's error rates as both sizes grow."""

from functools import lru_cache

import numpy as np
from scipy import special

from mimodet.common.arrays import Numbers
from mimodet.modulation.qam import QAM

_GAUSSIAN = np.linspace(-9, 9, 181)
_WEIGHTS = special.softmax(-(_GAUSSIAN**2) / 2)


def _scalar_channel(levels: Numbers, v: float) -> tuple[float, float]:
    """The MMSE and the information in nats of a level in Gaussian noise of the variance v."""
    sent = levels[: len(levels) // 2, None, None]  # The others mirror these.
    gaps = sent - levels
    scores = -gaps * (gaps + 2 * v**0.5 * _GAUSSIAN[:, None]) / (2 * v)
    misses = (special.softmax(scores, -1) * gaps).sum(-1)
    equivocation = special.logsumexp(scores, -1).mean(0) @ _WEIGHTS
    return (misses**2).mean(0) @ _WEIGHTS, np.log(len(levels)) - equivocation


@lru_cache(maxsize=1024)
def equivalent_noise(rx: int, tx: int, qam: QAM, noise_var: float) -> float:
    """The solution of v = noise_var/(2·rx) + (tx/rx)·mmse(v) with the least free energy."""
    from scipy.optimize import brentq  # Here, because it is slow to import.

    floor, load = noise_var / (2 * rx), tx / rx

    def excess(v: float) -> float:
        return (floor + load * _scalar_channel(qam.levels, v)[0]) / v - 1

    def free_energy(v: float) -> float:
        return _scalar_channel(qam.levels, v)[1] + (floor / v - 1 - np.log(floor / v)) / (2 * load)

    grid = np.geomspace(0.99 * floor, 1.01 * (floor + load / 2), 80)
    is_above = np.array([excess(v) > 0 for v in grid])
    falls = np.flatnonzero(is_above[:-1] & ~is_above[1:])
    return min(
        (brentq(excess, grid[k], grid[k + 1], xtol=1e-9 * floor) for k in falls), key=free_energy
    )


def error_rates(rx: int, tx: int, qam: QAM, noise_var: float) -> dict[str, float]:
    """Of bits, symbols and vectors, if each coordinate is sliced in that noise."""
    levels, deviation = qam.levels, equivalent_noise(rx, tx, qam, noise_var) ** 0.5
    distances, half = abs(levels[:, None] - levels), (levels[1] - levels[0]) / 2
    is_inner = np.r_[False, np.ones(len(levels) - 2, bool), False]
    near, far = (special.ndtr(-(distances + side * half) / deviation) for side in (-1, 1))
    mistaken = (near - far * is_inner) * (distances > 0)  # [sent, decided]
    labels = qam.to_bits(qam.nearest(levels + 1j * levels[0]))
    bits = (mistaken * (labels[:, None] != labels).sum(-1)).sum(1).mean()
    right = np.log1p(-mistaken.sum(1).mean())
    rates = 2 * bits / qam.bits_per_symbol, -np.expm1(2 * right), -np.expm1(2 * tx * right)
    return dict(zip(("bit", "symbol", "vector"), map(float, rates), strict=True))
