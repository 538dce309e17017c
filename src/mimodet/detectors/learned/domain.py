"""Whether a network is used far from what it was trained for."""

import re
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mimodet.channels import registry as channels
from mimodet.common.arrays import Numbers
from mimodet.files.weights import About

_FAR_SNR = 5.0  # dB. 7 dB below its range, oampnet loses every block where lmmse loses a fifth.
_FAR_COUPLING = 1.5  # A ratio. kronecker:rx=0.3,tx=0.3 is 1.6 times Rayleigh's at 64×32.
_ENTRIES = 1024  # Of H in a sample, from which its coupling is good to a fifth.


def coupling(H: Numbers) -> float:
    """The variance of HᴴH's eigenvalues over their squared mean: tx/rx for Rayleigh fading.

    Correlation and unequal powers raise it.
    """
    H = H.astype(complex) / (abs(H).max() or 1.0)
    squares = (abs(H.conj().mT @ H) ** 2).sum((1, 2)) * H.shape[2]
    return float(np.mean(squares / ((abs(H) ** 2).sum((1, 2)) ** 2 + 1e-300))) - 1


def sample_size(rx: int, tx: int) -> int:
    return -(-4 * _ENTRIES // (rx * tx))


def caveats(about: About, H: Numbers, snrs: list[float], has_rival: bool) -> list[str]:
    """For channels [count, rx, tx]. `has_rival` says that correlated ones have shipped weights."""
    _, rx, tx = H.shape
    if rx != about.rx or not about.least_tx <= tx <= about.tx:
        return [
            f"{about.detector} was trained at {about.size}, and may do worse at {rx}×{tx} than if "
            "it were trained there with `mimodet train`",
            *_snr_caveats(about, snrs),
        ]
    return _snr_caveats(about, snrs) + _channel_caveats(about, H, has_rival)


def _snr_caveats(about: About, snrs: list[float]) -> list[str]:
    if not (stated := re.search(r"--snr (\S+)", about.command)):
        return []
    trained = [float(value) for value in re.split("[:,]", stated[1])]
    low, high = min(trained), max(trained)
    far = [f"{snr:.3g}" for snr in snrs if not low - _FAR_SNR <= snr <= high + _FAR_SNR]
    span = f"{low:g} dB" if low == high else f"{low:g} to {high:g} dB"
    return [
        f"{about.detector} was trained at an SNR of {span}, and may do far worse at "
        f"{', '.join(far)} dB; train it there with `mimodet train --snr`"
    ] * bool(far)


def _channel_caveats(about: About, H: Numbers, has_rival: bool) -> list[str]:
    trained = about.coupling or _coupling_of(about.channel, about.rx, about.tx)
    if not trained or H.size < _ENTRIES or about.tx == 1:
        return []
    if 1 / _FAR_COUPLING < (ratio := coupling(H) / trained * about.tx / H.shape[2]) < _FAR_COUPLING:
        return []
    return [
        f"{about.detector} was trained on the channel {about.channel.partition(',sha256')[0]}, and "
        f"may do far worse on this one, whose eigenvalues have {ratio:.2g} times the variance; "
        + "try weights=kronecker, or " * (has_rival and ratio > 1)
        + "train it here with `mimodet train --channel`"
    ]


@lru_cache(maxsize=16)
def _coupling_of(spec: str, rx: int, tx: int) -> float | None:
    """For weights that do not state it. Recorded channels cannot be drawn again."""
    with suppress(ValueError):
        return coupling(channels.channel(spec).draw(sample_size(rx, tx), rx, tx))
    return None
