"""The mean and variance of symbols whose bits have given LLRs."""

from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.modulation.constellation import Constellation, Modulation, by_stream


def soft_symbols(qam: Modulation, llr: Numbers) -> tuple[Numbers, Numbers]:
    """From `[..., tx, bits]` to two `[..., tx]`."""
    mean, power = np.empty(llr.shape[:-1], np.complex64), np.empty(llr.shape[:-1], np.float32)
    for own, streams in by_stream(qam, llr.shape[-2]).groups.items():
        signs = np.tanh(np.moveaxis(llr[..., streams, :], -1, 0) * -0.5, order="C")
        first, second = np.zeros(signs.shape[1:], np.complex64), np.zeros(signs.shape[1:], "f")
        for places, in_point, in_power in _expansion(own):
            product = np.prod(signs[places], axis=0)
            if in_point:
                first += in_point * product
            if in_power:
                second += in_power * product
        mean[..., streams], power[..., streams] = first, second
    return mean, np.maximum(power - mean.real**2 - mean.imag**2, 0)


@lru_cache(maxsize=16)
def _expansion(qam: Constellation) -> list[tuple[list[int], complex, float]]:
    """A point and its power as sums of products of the bits' signs. For QAM, few terms are left."""
    terms = np.stack([qam.points, abs(qam.points) ** 2]).reshape(2, *[2] * qam.bits_per_symbol)
    for axis in range(1, terms.ndim):
        zero, one = np.split(terms, 2, axis)
        terms = np.concatenate([zero + one, zero - one], axis) / 2
    terms = terms.reshape(2, -1)
    terms[abs(terms) < 1e-7 * abs(terms).max(1, keepdims=True)] = 0
    return [
        (np.flatnonzero(qam.to_bits(k)).tolist(), complex(terms[0, k]), float(terms[1, k].real))
        for k in np.flatnonzero(terms.any(0))
    ]
