"""The adaptive estimator on one band of one slot. Numbers are the equations of docs/estimators.md.

Arrays are [windows, width, symbols, ...]. The streams' offsets are part of x, so h has none.
"""

from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.receivers.estimators import statistics
from mimodet.receivers.estimators.disturbances import interference
from mimodet.receivers.estimators.doppler import polynomials
from mimodet.receivers.estimators.smooth import Noise
from mimodet.receivers.estimators.statistics import Prior
from mimodet.receivers.estimators.wiener import Axis, Filter, NormalEquations, adjoint

# `make bench ONLY=ablation` measures what each of these is worth.
_PILOT_STEPS = 3  # Of learning from the pilots. With one, it claims up to 3 dB too little error.
_UNSURE_WEIGHT = 3.0  # Soft symbols were inferred from the same y, so they say less than they seem.
_MISFIT_MARGIN = 1.3  # A residual up to so many times the expected one is no sign of a wrong model.

_SMOOTHED = 0.25  # About the share of the pilots' noise that smooth takes up.
_FIRST_MARGIN = 4.0  # Its misfit lies in the users' own beams, and must not pass for interference.
_SURE = 0.1  # Of the noise: what unsure symbols may add to an element that is to measure it.
_WORSE = 1.1  # Of the leading band's residual. No band passed it on CDL-A, CDL-D, TDL-A30 or UMa.
_ALIKE = 0.5  # Weights that differ by less share a basis, which only preconditions.
_LEAST_NOISE = 1e-6  # Of y's power. Single precision resolves no less.


class Band(NamedTuple):
    """What was received, with a mean power of 1 before it was whitened."""

    y: Numbers  # [windows, width, symbols, rx]
    spurs: Numbers  # [windows, width, 1] their power
    noise: float
    kind: Noise
    colour: Numbers  # [rx, rx] from white noise to that which was received
    beams: statistics.Beams  # Of y.


class Posterior(NamedTuple):
    prior: Prior
    filter: Filter
    g: Numbers  # The channel's coefficients in the filter's bases.
    left: Numbers | float = 0.0  # [tx] of each stream's pilots, over the noise

    @property
    def fitted(self) -> float:
        """How many elements' worth of noise the estimate has taken up."""
        information = self.filter.information
        return len(self.g) * float((information / (1 + information)).sum()) / self.g.shape[-1]


class Answer(NamedTuple):
    degree: int  # How many polynomials in time hold the channel.
    variance: Numbers  # [symbols, width, tx]
    whitening: Numbers  # [rx, rx] for rows of y and H, as a detector is to see them
    noise_var: Numbers  # [windows, width, symbols] likewise


def new_band(y: Numbers, spurs: Numbers, noise: float, kind: Noise) -> Band:
    colour, noise = np.eye(y.shape[-1], dtype="F"), min(max(noise, _LEAST_NOISE), 1e6)
    return Band(y, spurs, noise, kind, colour, statistics.occupied_beams(y[spurs[..., 0] == 0]))


def learn_from_pilots(
    band: Band, x: Numbers, basis: Numbers, start: Numbers, prior: Prior, energies: Numbers
) -> tuple[Band, Posterior, Answer]:
    """x and the first estimate `start` [..., tx, rx] are of the symbols that `basis` has."""
    used, is_pilot = np.flatnonzero(basis.any(1)), x.any(-1)
    h = np.einsum("sk,wfstr->wftkr", basis[used], start, optimize=True)
    fitted, is_clean = is_pilot.sum() * _SMOOTHED, is_pilot & (band.spurs == 0)
    for step in range(_PILOT_STEPS):
        if band.kind != "given":
            residuals = (band.y[:, :, used] - _through(x, basis[used], h))[is_clean]
            margin = 1 if step else _FIRST_MARGIN
            band, prior, h = _with_new_noise(band, prior, residuals, fitted, h, margin)
        equations = _on_pilots(band, x, basis)
        posterior, h = _learn(equations, band, h, prior)
        prior, fitted = posterior.prior, posterior.fitted
        if step == _PILOT_STEPS - 2:
            prior = statistics.with_folded(prior)
    posterior = posterior._replace(left=_left(equations, band, h))
    return band, posterior, _answer(band, posterior, energies)


def follow_on_pilots(
    band: Band, x: Numbers, basis: Numbers, leader: Posterior, energies: Numbers
) -> tuple[Band, Posterior, Answer] | None:
    """With the statistics that another band has learnt, unless they fit worse here."""
    equations = _on_pilots(band, x, basis)
    posterior, h = _follow(equations, band, None, leader)
    if (_left(equations, band, h) > _WORSE * np.maximum(leader.left, 1)).any():
        return None
    return band, posterior, _answer(band, posterior, energies)


def learn_from_data(
    band: Band,
    last: Posterior,
    x: Numbers,
    variance: Numbers,
    energies: Numbers,
    leader: Posterior | None,
) -> tuple[Band, Posterior, Answer]:
    """A step of expectation maximisation, for the symbols' means and variances."""
    symbols, prior = x.shape[2], last.prior._replace(allowed=True)
    basis = polynomials(symbols)[:, : last.filter.degree(band.noise * 1e-3) + 1]
    h, unsure = last.filter.synthesise(last.g, basis), variance @ prior.profile.sum(1).astype("f")
    if band.kind != "given":
        is_sure = (unsure < _SURE * band.noise) & (band.spurs == 0)
        if is_sure.mean() > 2 * (~variance.any((0, 1, 3))).mean():  # More than the pilots.
            residuals = (band.y - _through(x, basis, h))[is_sure]
            band, prior, h = _with_new_noise(band, prior, residuals, last.fitted, h)
    noise = np.float32(band.noise) + band.spurs
    misfit = _misfit(band.y - _through(x, basis, h), noise + unsure)
    gain = (prior.antennas.information**2).sum(1) / prior.antennas.information.sum(1)
    in_beams = variance @ (prior.profile.sum(1) * gain).astype("f")
    weights = 1 / (noise + _UNSURE_WEIGHT * in_beams + misfit)  # (8)
    equations = NormalEquations.of(basis, np.arange(symbols), x, variance, weights)
    posterior, h = (
        _follow(equations, band, h, leader) if leader else _learn(equations, band, h, prior)
    )

    misfit = _misfit(band.y - _through(x, basis, h), noise + unsure)
    return band, posterior, _answer(band, posterior, energies, misfit)


def _learn(
    equations: NormalEquations, band: Band, h: Numbers, prior: Prior
) -> tuple[Posterior, Numbers]:
    """Fit each axis of the prior to what `h` leaves of each stream, and then filter with it."""
    matched = equations.matched(band.y[:, :, equations.symbols])
    residual = matched - equations.apply(h)
    decoupled = residual + equations.apply_own(h)  # (4)
    time, antennas = Axis.in_time(prior.time, equations), prior.antennas

    columns, information = statistics.columns(decoupled, equations, time, antennas)
    new = statistics.columns(residual, equations, time, antennas)[0]
    found = prior.allowed * statistics.periodogram(new, information, equations.in_frequency)
    profile, frequency = statistics.fit_delays(
        prior.profile + found, columns, information, equations.in_frequency
    )  # (5)

    wiener = Filter(equations, time, frequency, antennas)
    by_delay = wiener.to_delays(decoupled)
    told = frequency.information[:, :, None] * antennas.information[:, None]
    root = statistics.fit_doppler(wiener.to_beams(by_delay), told, equations)  # (6)

    wiener = Filter(equations, Axis.in_time(root, equations), frequency, antennas)
    told = frequency.information[:, :, None] * wiener.time.information[:, None, : by_delay.shape[3]]
    shared = statistics.usable_beams(band.beams, band.noise)
    antennas = statistics.fit_antennas(wiener.to_terms(by_delay), told, antennas, shared)  # (7)

    wiener = Filter(equations, wiener.time, frequency, antennas)
    g, h = wiener.solve(matched, decoupled)  # (3)
    return Posterior(Prior(profile, prior.allowed, root, antennas), wiener, g), h


def _on_pilots(band: Band, x: Numbers, basis: Numbers) -> NormalEquations:
    weights, used = x.any(-1) / (np.float32(band.noise) + band.spurs), np.flatnonzero(basis.any(1))
    return NormalEquations.of(basis, used, x, np.zeros(1, np.float32), weights)


def _left(equations: NormalEquations, band: Band, h: Numbers) -> Numbers:
    residual = equations.matched(band.y[:, :, equations.symbols]) - equations.apply(h)
    noise = equations.in_time.trace(0, 1, 2) * h[:, :, 0, 0].size
    return np.vecdot(residual, residual).real.sum((0, 1, 3)) / (noise + 1e-30)


def _follow(
    equations: NormalEquations, band: Band, h: Numbers | None, leader: Posterior
) -> tuple[Posterior, Numbers]:
    matched, frequency = equations.matched(band.y[:, :, equations.symbols]), leader.filter.frequency
    decoupled = matched if h is None else matched - equations.apply(h) + equations.apply_own(h)
    if abs(equations.in_frequency - leader.filter.equations.in_frequency).max() > _ALIKE:
        frequency = Axis.in_frequency(frequency.vectors, equations)
    time = Axis.in_time(leader.prior.time, equations)
    wiener = Filter(equations, time, frequency, leader.prior.antennas)
    g, h = wiener.solve(matched, decoupled)
    return Posterior(leader.prior, wiener, g), h


def _with_new_noise(
    band: Band, prior: Prior, residuals: Numbers, fitted: float, h: Numbers, margin: float = 1
) -> tuple[Band, Prior, Numbers]:
    """From what `h` leaves of some elements, [count, rx]. The prior and h follow the whitening."""
    (count, rx), samples = residuals.shape, len(residuals) - fitted
    if samples < count / 8 or not count:  # The fit has taken up nearly all.
        return band, prior, h
    if band.kind == "white":
        noise = float(np.vdot(residuals, residuals).real) / rx / samples
        return band._replace(noise=max(noise, _LEAST_NOISE)), prior, h
    residuals = (residuals @ band.colour.T).astype(complex)
    power, beams = interference(residuals.T @ residuals.conj() / samples, samples, margin)
    power = np.maximum(power, _LEAST_NOISE)
    colour = ((beams * np.sqrt(power / power[0])) @ adjoint(beams)).astype(np.complex64)
    change = np.linalg.solve(colour, band.colour)
    band = new_band(_times(band.y, change.T), band.spurs, float(power[0]), band.kind)._replace(
        colour=colour
    )
    vectors = change @ prior.antennas.vectors
    return (
        band,
        prior._replace(antennas=Axis.of(vectors, adjoint(vectors) @ vectors)),
        _times(h, change.T),
    )


def _answer(
    band: Band,
    posterior: Posterior,
    energies: Numbers,
    misfit: Numbers | float = 0.0,
) -> Answer:
    wiener, y = posterior.filter, band.y
    variance = wiener.variance((abs(band.colour @ wiener.antennas.vectors) ** 2).sum(1))
    is_coloured = band.kind == "coloured"
    added = ((wiener.variance() if is_coloured else variance) @ energies).T
    noise = np.broadcast_to(band.noise + band.spurs + added + misfit, y.shape[:3])

    # (9) On correlated antennas, the errors disturb a few beams far more than the others.
    power, beams = np.linalg.eigh(wiener.error_covariance(energies).astype(complex))
    power = power + band.noise + np.mean(misfit)
    change = ((beams * np.sqrt(power.mean() / power)) @ adjoint(beams)).astype("F").T
    return Answer(wiener.degree(0.01 * variance.mean((0, 1))), variance, change, noise)


def formed(band: Band, posterior: Posterior, answer: Answer) -> tuple[Numbers, Numbers, Numbers]:
    """The channel's terms [windows, width, tx, degree, rx], and then those and y, whitened."""
    h = posterior.filter.synthesise(posterior.g, polynomials(band.y.shape[2])[:, : answer.degree])
    plain = _times(h, band.colour.T) if band.kind == "coloured" else h
    return plain, _times(h, answer.whitening), _times(band.y, answer.whitening)


def _times(rows: Numbers, matrix: Numbers) -> Numbers:
    """As one product, not as a stack of small ones."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


def _misfit(residual: Numbers, expected: Numbers) -> Numbers:
    """The power that the model leaves unexplained on an element's subcarrier, or in its symbol."""
    excess = np.vecdot(residual, residual).real / residual.shape[-1] - _MISFIT_MARGIN * expected
    return np.maximum(excess.mean(2, keepdims=True), excess.mean((0, 1))).clip(0)


def _through(x: Numbers, basis: Numbers, h: Numbers) -> Numbers:
    """Hx [windows, width, symbols, rx], with a row of `basis` for each of x's symbols."""
    regressors = (x[..., None] * basis[:, None]).reshape(*x.shape[:3], -1)
    return regressors @ h.reshape(*h.shape[:2], -1, h.shape[-1])
