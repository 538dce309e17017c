"""The plain estimator that base stations use. docs/estimators.md has its steps."""

import itertools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from mimodet.arrays import Numbers
from mimodet.channels.slots import SlotChannel, new_terms
from mimodet.modulation.grid import Grid, cells_of
from mimodet.modulation.pilots import regions
from mimodet.receivers.estimate import ChannelEstimate, FullEstimate, Measurement, Observation
from mimodet.receivers.estimators import doppler
from mimodet.receivers.estimators.base import Estimator
from mimodet.receivers.estimators.combs import Comb, Taps, combs_of
from mimodet.receivers.estimators.disturbances import interference, spur_power
from mimodet.receivers.estimators.offsets import find_delay, find_shift, turning
from mimodet.receivers.slots import Slots
from mimodet.uses import Use

Noise = Literal["given", "white", "coloured"]

_FIRST_SNR = 1e3  # Assumed until the noise is measured.
_LEAST_NOISE = 1e-9  # Of a stream's power.
_STEP_DB = 3  # Between the SNRs that filters are kept for.
_ROUNDS = 3  # Where streams share pilots, or spurs have spoilt some.
_CHANCE = 3.0  # Standard deviations by which residuals must pass the noise to count as misfit.
_SAMPLES = 6  # For each antenna, in a band that shares one covariance of the noise.


class Fit(NamedTuple):
    """One stream's channel at each of its combs, with the delay taken out."""

    combs: list[Comb]
    h: list[Numbers]  # [slots, rx, subcarriers]
    residuals: list[Numbers]  # [slots, rx, cells]
    taps: list[list[Taps]]  # For each comb and slot.
    power: Numbers  # [slots] of an entry of H
    delay: Numbers  # [slots] in turns per subcarrier
    shift: Numbers  # [slots] in turns per symbol

    def of_taps(self, name: str) -> Numbers:
        """[slots, combs, ...]"""
        return np.array([[getattr(taps, name) for taps in own] for own in self.taps]).swapaxes(0, 1)

    def residual_noise(self) -> tuple[Numbers, Numbers]:
        """[slots] the noise that would leave such residuals, and in how many samples."""
        pairs = zip(self.residuals, self.combs, strict=True)
        total = sum(np.vecdot(own, own).real.sum(1) / comb.noise for own, comb in pairs)
        samples = self.of_taps("left").sum(1) * self.h[0].shape[1]
        return total / np.maximum(samples, 1e-9), samples


@dataclass(frozen=True)
class NoiseFinder(Estimator):
    """The base of the estimators that can do without being told the noise.

    Options:
        noise: given; or white, to estimate its variance; or coloured, to estimate its covariance,
            as interference from other cells needs. Without a noise_var, given means white.
    """

    finds_noise = True

    noise: Noise = "given"

    @property
    def _ignores(self) -> frozenset[Use]:
        return frozenset([] if self.noise == "given" else [Use.GIVEN_NOISE])


@dataclass(frozen=True)
class Smooth(NoiseFinder):
    """Least squares with each stream's offsets taken out, and then a fixed Wiener filter."""

    name = "smooth"

    def estimate(self, slots: Slots) -> ChannelEstimate:
        y, grid, energies = slots.y, slots.grid, slots._energies
        spurs = spur_power(y, grid)
        fits, noise = fit_pilots(y, grid, slots.noise_var if self.noise == "given" else None, spurs)
        channel, variance = _over_slot(fits, noise, grid)
        seen = Observation(y, channel, noise[:, None, None] + spurs[:, None] + variance @ energies)
        if self.noise == "coloured":
            seen = _whitened(seen, fits, noise)
        return FullEstimate(channel, variance, seen, measured=measure(fits, noise))


def measure(fits: list[Fit], noise: Numbers) -> Measurement:
    by_stream = (
        np.stack([getattr(fit, name) for fit in fits], 1) for name in ("power", "delay", "shift")
    )
    return Measurement(noise, *by_stream)


def fit_pilots(
    y: Numbers, grid: Grid, told: Numbers | None, spurs: Numbers
) -> tuple[list[Fit], Numbers]:
    """Each stream's fit, and the noise [slots].

    Least squares takes the channel to be constant in a cell. So further rounds apply it only to
    what the last fits leave of the pilots.
    """
    is_shared = ((grid.pilot_array != 0).sum(2) > 1).any()
    rounds = _ROUNDS if is_shared or spurs.any() else 1 + (told is None)
    symbols = np.flatnonzero(grid.pilot_array.any((1, 2)))
    pilots, weights = y[:, symbols], (spurs == 0)[:, None, :, None]
    fits: list[Fit] = []
    noise = None if told is None else np.asarray(told, np.float32)
    for _ in range(rounds):
        left = np.zeros((*y.shape[1:3], len(y), y.shape[3]), np.complex64)
        unexplained = (pilots - _pilots_through(fits, grid, symbols) if fits else pilots) * weights
        left[symbols] = unexplained.transpose(1, 2, 0, 3)
        later = []
        for t, (cells, combs) in enumerate(zip(cells_of(grid), combs_of(grid), strict=True)):
            z = (cells.weights @ left.reshape(grid.data_mask.size, -1)).T.reshape(
                len(y), y.shape[3], -1
            )
            values = [z[..., comb.cells] for comb in combs]
            if fits:
                values = [
                    own + known for own, known in zip(values, _at_cells(fits[t]), strict=True)
                ]
            later.append(_fit_stream(combs, values, noise))
        fits = later
        noise = _common_noise(fits) if told is None else noise
    return fits, np.asarray(noise, np.float32)


def _fit_stream(combs: list[Comb], values: list[Numbers], noise: Numbers | None) -> Fit:
    width, delay = len(combs[0].covers), find_delay(combs, values)
    values = [
        own * turning(delay, comb.places, width)[:, None]
        for own, comb in zip(values, combs, strict=True)
    ]
    cells = np.concatenate(values, 2)
    total, gain = (
        np.vecdot(cells, cells).real.mean(1) / cells.shape[2],
        np.mean([c.noise for c in combs]),
    )
    cell_noise = total / _FIRST_SNR if noise is None else noise * gain
    power = np.maximum(total - cell_noise, cell_noise / cells[0].size ** 0.5 + 1e-30)
    # The combs are averaged afterwards, unless the channel moves.
    snr = (
        power
        * np.sum([comb.covers for comb in combs], 0).max()
        / np.maximum(cell_noise, _LEAST_NOISE * power)
    )
    levels = (np.rint(10 * np.log10(snr) / _STEP_DB) * _STEP_DB).clip(0).astype(int).tolist()
    taps = [[comb.taps(level) for level in levels] for comb in combs]
    h = [
        comb.filtered(own, filters) for comb, own, filters in zip(combs, values, taps, strict=True)
    ]
    residuals = [
        own - _between(fitted, comb) for comb, own, fitted in zip(combs, values, h, strict=True)
    ]
    covered = np.stack([own * comb.covers for own, comb in zip(h, combs, strict=True)], 1)
    samples = np.array([own.fitted for own in taps[0]]) * cells.shape[1]
    passed = np.array([own.noise.mean() for own in taps[0]]) * cell_noise
    times = np.array([comb.time for comb in combs])
    shift = find_shift(times, _products(covered), samples, passed, cells.shape[1])
    return Fit(combs, h, residuals, taps, power, delay, shift)


def _products(h: Numbers) -> Numbers:
    """The mean of hᵢ·hⱼ*, from [slots, combs, ...]."""
    rows = h.reshape(*h.shape[:2], -1)
    return np.vecdot(rows[:, None], rows[:, :, None]).astype(complex) / rows.shape[2]


def _between(h: Numbers, comb: Comb) -> Numbers:
    return (h[..., comb.sides[0]] + h[..., comb.sides[1]]) * np.float32(0.5)


def _at_cells(fit: Fit) -> list[Numbers]:
    return [
        _between(h, comb) * turning(-fit.delay, comb.places, len(comb.covers))[:, None]
        for h, comb in zip(fit.h, fit.combs, strict=True)
    ]


def at_pilots(fit: Fit, symbols: Numbers) -> Numbers:
    """[slots, symbols, subcarriers, rx] the channel at these symbols, from the nearest comb."""
    times, width = np.array([comb.time for comb in fit.combs]), fit.h[0].shape[2]
    apart = abs(symbols[:, None] - times)
    for number, comb in enumerate(fit.combs):
        apart[np.isin(symbols, comb.symbols), number] = -1
    h = np.empty((len(fit.shift), len(symbols), width, fit.h[0].shape[1]), np.complex64)
    for used, part in regions(np.array([comb.covers for comb in fit.combs])):
        for place, number in enumerate(np.where(used, apart, np.inf).argmin(1)):
            turn = turning(fit.shift, symbols[[place]] - times[number], 1)
            h[:, place, part] = (fit.h[number][..., part] * turn[..., None]).mT
    return h * turning(-fit.delay, np.arange(width), width)[:, None, :, None]


def _pilots_through(fits: list[Fit], grid: Grid, symbols: Numbers) -> Numbers:
    return sum(
        at_pilots(fit, symbols) * grid.pilot_array[symbols, :, t, None]
        for t, fit in enumerate(fits)
    )  # type: ignore[return-value]


def _common_noise(fits: list[Fit]) -> Numbers:
    """A strong stream's residuals are mostly misfit, so those far above the least are left out."""
    levels, samples = np.array([fit.residual_noise() for fit in fits]).swapaxes(0, 1)
    upper = np.where(samples >= 1, levels * (1 + _CHANCE / np.sqrt(samples + 1e-9)), np.inf).min(0)
    weights = samples * (levels <= 2 * upper)
    guess = sum(fit.power for fit in fits) / _FIRST_SNR  # For pilots too few to leave a residual.
    lacking = (1 - weights.sum(0)).clip(0)
    return ((weights * levels).sum(0) + lacking * guess) / (weights.sum(0) + lacking)


def _over_slot(fits: list[Fit], noise: Numbers, grid: Grid) -> tuple[SlotChannel, Numbers]:
    """The channel, and its error's variance [slots, symbols, subcarriers, tx]."""
    (count, rx, width), symbols = fits[0].h[0].shape, np.arange(grid.symbols)
    most = max(len(fit.combs) for fit in fits)
    basis = doppler.polynomials(grid.symbols)[:, : 2 * most - 1]
    terms = new_terms(count, basis.shape[1], width, rx, len(fits))
    variance = np.empty((count, grid.symbols, width, len(fits)), np.float32)
    for t, fit in enumerate(fits):
        times, covers = (
            np.array([c.time for c in fit.combs]),
            np.array([c.covers for c in fit.combs]),
        )
        h = np.stack(fit.h, 1) * turning(-fit.shift, times, grid.symbols)[..., None, None]
        passed = fit.of_taps("noise") * np.c_[[comb.noise for comb in fit.combs]].astype("f")
        level, samples = fit.residual_noise()
        excess = (level - noise * (1 + _CHANCE / np.sqrt(samples + 1e-9))).clip(0).astype("f")
        lost = (
            fit.of_taps("misfit") * fit.power[:, None, None]
            + excess[:, None, None] * fit.combs[0].noise
        )
        ramp = turning(-fit.delay, np.arange(width), width)
        for used, part in regions(covers):
            own, noisy = h[:, used][..., part], passed[:, used][..., part] * noise[:, None, None]
            independent = fit.of_taps("fitted")[:, used].mean(1) * rx
            weights, drift = _in_time(
                times[used], symbols, _products(own).real, noisy.mean(2), independent
            )
            mixed = (basis.T @ weights).astype("F") @ own.reshape(*own.shape[:2], -1)
            terms[..., t][:, :, part] = (
                mixed.reshape(count, -1, *own.shape[2:]) * ramp[:, None, None, part]
            ).mT
            error = (
                weights**2 @ noisy + drift[..., None] + lost[:, used][..., part].mean(1)[:, None]
            )
            variance[..., t][:, :, part] = error
    turn = np.stack([turning(fit.shift, symbols, grid.symbols) for fit in fits], 2)
    return SlotChannel.of(basis, terms, turn), variance


def _in_time(
    times: Numbers, symbols: Numbers, products: Numbers, noise: Numbers, samples: Numbers
) -> tuple[Numbers, Numbers]:
    """Wiener weights [slots, symbols, combs], and the power that they lose [slots, symbols].

    They are scaled to keep a still channel, which the filter in frequency has shrunk already.
    """
    if len(times) == 1:
        return np.ones((len(noise), len(symbols), 1), "f"), np.zeros(
            (len(noise), len(symbols)), "f"
        )
    power = (
        np.maximum(products.diagonal(0, 1, 2).mean(1) - noise.mean(1), 0.1 * noise.mean(1)) + 1e-30
    )
    floor = (noise / power[:, None] + _LEAST_NOISE)[..., None] * np.eye(len(times))
    among, cross = doppler.jakes(times, times), doppler.jakes(symbols, times)
    expected, seen = among + floor[:, None], (products / power[:, None, None])[:, None]
    cost = np.linalg.slogdet(expected)[1] + np.linalg.solve(expected, seen).trace(0, 2, 3)
    chances = doppler.chances(-samples[:, None] * cost)
    among, cross = np.tensordot(chances, among, 1), np.tensordot(chances, cross, 1)
    weights = np.linalg.solve(among + floor, cross.mT).mT
    weights *= (1 + 1 / np.linalg.inv(floor).sum((1, 2)))[:, None, None]
    drift = (1 - 2 * np.vecdot(weights, cross) + np.vecdot(weights @ among, weights)).clip(0)
    return weights.astype(np.float32), (drift * power[:, None]).astype(np.float32)


def _whitened(seen: Observation, fits: list[Fit], noise: Numbers) -> Observation:
    """By the residuals' covariance in each band, scaled to keep the noise's mean power."""
    pairs = [
        (own, comb) for fit in fits for own, comb in zip(fit.residuals, fit.combs, strict=True)
    ]
    residuals = np.concatenate([own / comb.noise**0.5 for own, comb in pairs], 2).astype(complex)
    places, (_, rx, count) = np.concatenate([comb.places for _, comb in pairs]), residuals.shape
    left = sum(fit.of_taps("left").sum(1) for fit in fits) / count
    bands = max(1, min(count // (_SAMPLES * rx), seen.y.shape[2] // 12))
    edges = np.r_[
        0, np.quantile(places, np.arange(1, bands) / bands).round().astype(int), seen.y.shape[2]
    ]
    y, terms = seen.y.copy(), seen.channel.terms.copy()
    for slot, (first, end) in itertools.product(range(len(y)), itertools.pairwise(edges)):
        own = residuals[slot][:, (places >= first) & (places < end)]
        if (samples := own.shape[1] * left[slot]) >= 2 and own.any():
            power, beams = interference(own @ own.conj().T / samples, samples)
            change = (
                (beams * np.sqrt(noise[slot] / power.clip(1e-6 * power[-1]))).conj().T.astype("F")
            )
            y[slot, :, first:end] = y[slot, :, first:end] @ change.T
            terms[slot, :, first:end] = change @ terms[slot, :, first:end]
    return Observation(y, seen.channel._replace(terms=terms), seen.noise_var)
