"""A stream's covariance in time: Jakes's, averaged over how likely each Doppler spread is."""

import math
from functools import cache

import numpy as np
from scipy import special

from mimodet.common.arrays import Numbers
from mimodet.runtime.compile import helper, step

# The largest Doppler shift, in turns per slot of 14 symbols: 30 Hz to 3 kHz at 30 kHz.
SPREADS = np.geomspace(0.015, 1.5, 14)
# Beforehand, all up to 300 Hz are about as likely, and faster ones ever less so.
_LOG_PRIOR = -2.5 * np.log1p((SPREADS / 0.15) ** 2)


def jakes(first: Numbers, second: Numbers) -> Numbers:
    """[spreads, len(first), len(second)] the correlation between these symbols."""
    return special.j0(2 * np.pi * SPREADS[:, None, None] * np.subtract.outer(first, second) / 14)


@cache
def over_slot(symbols: int) -> Numbers:
    return jakes(np.arange(symbols), np.arange(symbols))


def chances(log_likelihood: Numbers) -> Numbers:
    """[..., spreads]"""
    return special.softmax(log_likelihood + _LOG_PRIOR, -1)


@cache
def polynomials(symbols: int) -> Numbers:
    """[symbols, symbols] orthonormal columns of rising degree, in which channels are kept."""
    places, basis = np.linspace(-1, 1, symbols), np.full((symbols, 1), symbols**-0.5)
    while basis.shape[1] < symbols:
        basis = np.linalg.qr(np.c_[basis, places * basis[:, -1]])[0]
    return basis.astype(np.float32)


@helper
def weigh_in_time(
    jakes: Numbers, seen: Numbers, power: float, floor: Numbers, samples: float, out: Numbers
) -> None:
    """Wiener weights [symbols, combs], and in one more column the power that they lose.

    `seen` is the combs' covariance in so many samples, and `floor` their noise over the power. The
    weights are scaled to keep a still channel, which the filter in frequency has shrunk already.
    """
    (spreads, rows, count), top, total, gain = jakes.shape, -np.inf, 0.0, 0.0
    inverse = np.zeros((count, count))
    mean = np.zeros((rows, count))
    odds = np.zeros((1, spreads))[0]
    for d in range(spreads):
        cost = _invert(jakes[d], floor, inverse)
        for i in range(count):
            for j in range(count):
                cost += inverse[i, j] * seen[i, j] / power
        odds[d] = _LOG_PRIOR[d] - samples * cost
        top = max(top, odds[d])
    for d in range(spreads):
        odds[d] = math.exp(odds[d] - top)
        total += odds[d]
    for j in range(count):
        gain += 1 / floor[j]
        for i in range(rows):
            for d in range(spreads):
                mean[i, j] += odds[d] / total * jakes[d, i, j]
    _invert(mean, floor, inverse)
    for s in range(len(out)):
        lost = 1.0
        for i in range(count):
            out[s, i] = 0.0
            for j in range(count):
                out[s, i] += (1 + 1 / gain) * mean[count + s, j] * inverse[j, i]
            lost += out[s, i] * (out[s, i] * mean[i, i] - 2 * mean[count + s, i])
            for j in range(i):
                lost += 2 * out[s, i] * mean[i, j] * out[s, j]
        out[s, count] = max(lost, 0.0) * power


@step
def _invert(among: Numbers, floor: Numbers, out: Numbers) -> float:
    """(among + diag(floor))⁻¹, by Gauss and Jordan. Returns ln det."""
    count, log_det = len(out), 0.0
    for i in range(count):
        for j in range(count):
            out[i, j] = among[i, j] + (floor[i] if i == j else 0.0)
    for k in range(count):
        pivot = max(out[k, k], floor[k])
        log_det, out[k, k] = log_det + math.log(pivot), 1.0
        for j in range(count):
            out[k, j] /= pivot
        for i in range(count):
            if i != k:
                factor, out[i, k] = out[i, k], 0.0
                for j in range(count):
                    out[i, j] -= factor * out[k, j]
    return log_det
