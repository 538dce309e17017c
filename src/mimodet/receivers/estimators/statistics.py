"""Learning each stream's delays, Doppler spread and antenna covariance from one slot.

Numbers are the equations of docs/estimators.md. Each step takes `decoupled` (4). In a filter's
bases its entries are independent: a·g + noise of variance a, where a is their information. So each
axis has a likelihood, given the other two.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mimodet.common.arrays import Numbers
from mimodet.receivers.estimators import doppler
from mimodet.receivers.estimators.wiener import Axis, NormalEquations, adjoint, mix_terms, root

# `make bench ONLY=ablation` measures what each of these is worth.
_SIGNIFICANT = 2.0  # Standard deviations above the noise, at which a delay is taken up.
_DELAY_STEPS = 1  # Of MacKay's rule, in each step of learning. More overfit, and decode no more.
_FOLDED = 3.0  # The higher, the more widely a stream must spread to be taken as folded.
_STRONG = 30.0  # Over the noise: a beam of y with this much power is as good as any.
_FEW = 3.0  # Antennas per sample, from which a stream's own covariance needs help.
_FAINTEST_BEAM = 2.0  # In standard deviations of its measured power.

# These bound the work. What has under 1% of the noise's power is not worth fitting.
_MOST_DELAYS, _NEGLIGIBLE = 128, 0.01


class Prior(NamedTuple):
    """The three factors of each stream's covariance (2)."""

    profile: Numbers  # [tx, 2·width] the power at delays that are half the resolution apart
    allowed: Numbers | bool  # Like it: the delays that can be told apart.
    time: Numbers  # [tx, symbols, symbols] a root of the covariance
    antennas: Axis


def first_prior(
    usual: tuple[Numbers, Numbers],
    gains: Numbers,
    delays: Numbers,
    spacing: Numbers,
    symbols: int,
    width: int,
    rx: int,
) -> Prior:
    """The `spacing` of a stream's pilots confines its delays: from just before the slot's timing.

    The `delays` that were taken out are those of the strongest paths, which may come far later.
    """
    span, tx = (2 * width / spacing)[:, None], len(gains)
    early = (span / 8 + 2 * width * np.maximum(delays, 0)[:, None]).astype(int)
    allowed = (np.arange(2 * width) + early) % (2 * width) < np.maximum(span - 1, 1)
    places = np.rint(usual[0] * 2 * width).astype(int) % (2 * width)
    profile = np.outer(gains, np.bincount(places, usual[1], 2 * width))
    profile *= (np.arange(2 * width) + span // 2) % (2 * width) < span
    antennas = Axis(np.tile(np.eye(rx, dtype="F"), (tx, 1, 1)), np.ones((tx, rx), "f"))
    return Prior(
        profile, allowed, _time_root(symbols, np.zeros((tx, len(doppler.SPREADS)))), antennas
    )


def with_folded(prior: Prior) -> Prior:
    """The more of its span a stream's delays fill, the more of them may lie one span later."""
    profile, length = prior.profile.copy(), prior.profile.shape[1]
    for own, span in zip(profile, np.sum(prior.allowed, 1) + 1, strict=True):
        if span < length:
            compactness = abs(own @ np.exp(2j * np.pi * np.arange(length) / span)) / (
                own.sum() + 1e-60
            )
            own += (1 - compactness) ** _FOLDED * np.roll(own, span)
    return prior._replace(profile=profile)


class Beams(NamedTuple):
    power: Numbers  # [rx]
    vectors: Numbers  # [rx, rx] orthonormal columns


def columns(
    values: Numbers, equations: NormalEquations, time: Axis, antennas: Axis
) -> tuple[Numbers, Numbers]:
    """[tx, width, columns] in the bases of time and antennas, and each column's information."""
    (windows, width, tx, k, rx) = values.shape
    terms = mix_terms(adjoint(equations.basis.T @ time.vectors[..., :k]), values)
    rows = terms.transpose(2, 1, 0, 3, 4).reshape(tx, -1, rx) @ antennas.vectors.conj()
    information = time.information[:, :k, None] * antennas.information[:, None]
    return rows.reshape(tx, width, -1), np.tile(information.reshape(tx, -1), windows)


def periodogram(residual: Numbers, information: Numbers, weights: Numbers) -> Numbers:
    """[tx, 2·width]: what a tapered periodogram finds above the noise, at each delay.

    Delays lie on a grid of half the resolution. `weights` are the equations', in frequency.
    """
    width = residual.shape[1]
    taper = np.sin(np.pi * (np.arange(width, dtype=np.float32) + 0.5) / width)
    spectrum = _by_delay(residual, taper[:, None])
    power = np.vecdot(spectrum, spectrum).real.astype(float)
    first, second = (np.maximum((information.astype(float) ** n).sum(1), 1e-60) for n in (1, 2))
    spread = np.sqrt(second) / first
    noise = first * (weights @ taper**2) * (1 + _SIGNIFICANT * spread + spread**2)
    gain = second * np.maximum(weights @ taper, 1e-9) ** 2
    return (power - noise[:, None]).clip(0) / gain[:, None]


def _by_delay(values: Numbers, taper: Numbers) -> Numbers:
    padded = np.zeros((len(values), 2 * values.shape[1], values.shape[2]), np.complex64)
    np.multiply(values, taper, padded[:, : values.shape[1]])
    return fft.ifft(padded, None, 1, "forward", overwrite_x=True)


def fit_delays(
    profile: Numbers, decoupled: Numbers, information: Numbers, weights: Numbers
) -> tuple[Numbers, Axis]:
    """A few steps of sparse Bayesian learning from this profile [tx, 2·width], by MacKay's rule."""
    (tx, width, _), stream = decoupled.shape, np.c_[: len(decoupled)]
    strength = profile * (width * information.max(1))[:, None]
    count = int(np.clip((strength > _NEGLIGIBLE).sum(1).max(), 1, _MOST_DELAYS))
    delays = np.argsort(-profile, 1)[:, :count]
    # No delay has more than all that was seen. Huge ones that cancel could fit any leakage.
    gain = (weights.astype(float) ** 2).sum(1) * (information.astype(float) ** 2).sum(1)
    most = (np.vecdot(decoupled, decoupled).real.sum(1) / (gain + 1e-60))[:, None]
    power = np.minimum(profile[stream, delays], most)
    seen = _waves(width)[delays].conj() @ decoupled
    apart = (delays[:, :, None] - delays[:, None]) % (2 * width)
    gram = fft.ifft(weights.astype(float), 2 * width, 1, "forward")[stream[..., None], apart]
    for step in range(_DELAY_STEPS + 1):
        size = np.sqrt(power)
        values, turn = np.linalg.eigh(size[:, :, None] * gram * size[:, None])
        values, turn = values.clip(0).astype(np.float32), turn.astype(np.complex64)
        if step == _DELAY_STEPS:
            break
        kept = 1 / (1 + values[..., None] * information[:, None])
        g = turn @ (adjoint(turn) @ (size[..., None].astype(np.float32) * seen) * kept)
        determined = np.vecdot(
            abs(turn) ** 2, (values * np.vecdot(kept, information[:, None]))[:, None]
        )
        power = np.minimum(power * np.vecdot(g, g).real / np.maximum(determined, 1e-20), most)
    profile = np.zeros((tx, 2 * width))
    profile[stream, delays] = power
    waves = _waves(width)[delays].mT * size[:, None].astype(np.float32)
    return profile, Axis(waves @ turn[..., ::-1], values[..., ::-1])


@cache
def _waves(width: int) -> Numbers:
    return np.exp(-1j * np.pi / width * np.outer(np.arange(2 * width), np.arange(width))).astype(
        "F"
    )


@cache
def _jakes_roots(symbols: int) -> Numbers:
    return root(doppler.over_slot(symbols))


def _time_root(symbols: int, log_likelihood: Numbers) -> Numbers:
    """Of the mean covariance over the spreads, as these likelihoods [tx, spreads] weigh them."""
    return root(np.tensordot(doppler.chances(log_likelihood), doppler.over_slot(symbols), 1))


def fit_doppler(decoupled: Numbers, information: Numbers, equations: NormalEquations) -> Numbers:
    """A root of the covariance in time, from `decoupled` [windows, tx, delays, k, beams].

    `information` [tx, delays, beams] is that of the other two axes.
    """
    windows, tx, _, k, _ = decoupled.shape
    rows = np.moveaxis(decoupled, (1, 3), (0, 4)).reshape(tx, windows, -1, k)
    strength = information.reshape(tx, -1)
    candidates = Axis.in_time(_jakes_roots(len(equations.basis))[:, None], equations)
    vectors = equations.basis.T @ candidates.vectors[..., :k].real
    scores = np.empty((tx, len(doppler.SPREADS)))
    for t in range(tx):
        told = candidates.information[:, t, :k, None]
        chosen = strength[t] * told.max() > 0.1
        seen = rows[t][:, chosen].astype(complex)
        products = np.einsum("wnk,wnl->kln", seen, seen.conj()).real.reshape(k * k, -1)
        pairs = vectors[:, t].mT[..., None].astype(float) * vectors[:, t].mT[..., None, :]
        power, a = pairs.reshape(-1, k, k * k) @ products, told * strength[t, chosen].astype(float)
        scores[t] = (power / (1 + a) - windows * np.log1p(a)).sum((1, 2))
    return _time_root(len(equations.basis), scores)


def occupied_beams(y: Numbers) -> Beams:
    """The spectrum of y's covariance over the antennas. The data show it without being decoded."""
    rows = y.reshape(-1, y.shape[-1])
    return Beams(*np.linalg.eigh((rows.T @ rows.conj()).astype(complex) / len(rows)))


def usable_beams(occupied: Beams, noise: float) -> Beams:
    """With a weight up to 1 in place of each power."""
    snr = (occupied.power / noise - 1).clip(0.1)
    return Beams(snr / (snr + _STRONG), occupied.vectors)


def fit_antennas(decoupled: Numbers, information: Numbers, last: Axis, shared: Beams) -> Axis:
    """From `decoupled` [windows, tx, delays, k, rx], and its rows' `information` [tx, delays, k].

    The fewer samples a stream has, the more it is drawn to the beams that all streams share.
    """
    windows, tx, *_, rx = decoupled.shape
    power = last.information.astype(float)
    a = information.reshape(tx, -1).astype(float)
    typical = ((power**2).sum(1) / power.sum(1))[:, None]  # The gain of a beam that matters.
    weights = 1 / (1 + a * typical)
    rows = decoupled.reshape(windows, tx, -1, rx) * weights[..., None].astype(np.float32)
    rows = rows.swapaxes(0, 1).reshape(tx, -1, rx).astype(complex)
    signal, noise = (windows * (a**n * weights**2).sum(1, keepdims=True) + 1e-60 for n in (2, 1))
    share = a * weights
    samples = windows * share.sum(1) ** 2 / ((share**2).sum(1) + 1e-60)
    values, beams = cleaned_spectrum(rows.mT @ rows.conj(), samples)
    least = _FAINTEST_BEAM * noise / np.sqrt(np.maximum(samples, 1))[:, None]
    power = np.maximum(values - noise, least) / signal
    trust = 1 / (1 + (_FEW * samples / rx) ** 2)
    gains = shared.power ** (trust[:, None] / 2)
    own = adjoint(shared.vectors) @ (beams * np.sqrt(power)[:, None])
    vectors = shared.vectors @ (gains[..., None] * own)
    vectors /= np.sqrt(np.maximum((abs(vectors) ** 2).sum(1).mean(1), 1e-300))[:, None, None]
    return Axis.of(vectors, adjoint(vectors) @ vectors)


def cleaned_spectrum(scatter: Numbers, samples: Numbers) -> tuple[Numbers, Numbers]:
    """A sample covariance's eigenvectors, and the power that each would find in new samples.

    Few samples spread the eigenvalues. Ledoit and Péché's formula undoes that.
    """
    values, vectors = np.linalg.eigh(scatter)
    size = values.shape[-1]
    values = np.maximum(values, 1e-9 * values[..., -1:] + 1e-100)
    load, z = size / np.maximum(samples, 1)[..., None], values * (1 + 1j / size**0.5)
    transform = (1 / (values[..., None, :] - z[..., None])).mean(-1)
    return values / abs(1 - load - load * z * transform) ** 2, vectors
