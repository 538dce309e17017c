"""The plain estimator that base stations use. docs/estimators.md has its steps."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from mimodet.channels.slots import SlotChannel, new_terms
from mimodet.common.arrays import Numbers
from mimodet.lanes.rows import from_rows, new_rows
from mimodet.modulation.grid import Grid, cells_of
from mimodet.parts.uses import Use
from mimodet.receivers.estimate import (
    ChannelEstimate,
    FullEstimate,
    Measurement,
    Observation,
    with_errors,
)
from mimodet.receivers.estimators import offsets
from mimodet.receivers.estimators.base import Estimator
from mimodet.receivers.estimators.combs import FIGURES, FIRST_SNR, Stream, add_cells
from mimodet.receivers.estimators.disturbances import interference, spur_power
from mimodet.receivers.estimators.spreading import (
    CHANCE,
    Spreading,
    add_at_symbols,
    over_slot,
    spreading_of,
)
from mimodet.receivers.slots import Slots
from mimodet.runtime.threads import share

Noise = Literal["given", "white", "coloured"]

_ROUNDS = 3  # Where streams share pilots, or spurs have spoilt some.
_SAMPLES = 6  # For each antenna, in a band that shares one covariance of the noise.
_BAND = 1 << 16  # Entries of the terms, which stay in the cache while all streams write theirs.


class _Tables(NamedTuple):
    """What follows from the grid alone, for one stream."""

    stream: Stream
    delays: offsets.Search
    shifts: offsets.Search
    spreading: Spreading


@lru_cache(maxsize=64)
def _tables_of(grid: Grid) -> list[_Tables]:
    streams = [Stream(grid, cells) for cells in cells_of(grid)]
    terms = 2 * max(len(stream.each) for stream in streams) - 1
    return [
        _Tables(
            own,
            offsets.delay_search(own),
            offsets.shift_search(own.combs.times),
            spreading_of(own, grid.symbols, terms),
        )
        for own in streams
    ]


class Fit:
    """One stream's channel at each of its combs, with the delay taken out.

    `values`, `residuals` and `h` are [slots, combs, rx] rows, of cells or of subcarriers.
    """

    def __init__(self, tables: _Tables, figures: Numbers, rx: int) -> None:
        self.tables, self.figures, self.combs = tables, figures, tables.stream.combs
        count, cells = self.combs.places.shape
        self.values = new_rows(len(figures), count, rx, cells)
        self.residuals = new_rows(len(figures), count, rx, cells)
        self.h = new_rows(len(figures), count, rx, self.combs.passed.shape[2])

    def take(self, y: Numbers, is_first: bool) -> None:
        """Least squares on y, which later is what all the last fits leave. Then the delay."""
        if not is_first:
            self.values -= self.residuals
            offsets.restore_delay(self.combs, self.values, self.figures)
        add_cells(self.combs, y.reshape(len(y), -1, y.shape[3]), self.values)
        offsets.remove_delay(self.combs, self.tables.delays, self.values, self.figures)

    def filter(self, noise: Numbers) -> None:
        self.tables.stream.filter(self.values, noise, self.figures, self.h, self.residuals)
        self.products = offsets.find_shift(self.combs, self.tables.shifts, self.h, self.figures)

    def at(self, slot: int, symbols: Numbers) -> Numbers:
        """[symbols, subcarriers, rx]"""
        x = np.ones((len(symbols), self.combs.passed.shape[2]))
        out = np.zeros((1, *x.shape, self.h.shape[2]), np.complex64)
        self.add_to(out, symbols, x, slice(slot, slot + 1))
        return out[0]

    def add_to(
        self, out: Numbers, symbols: Numbers, x: Numbers, slots: slice = slice(None)
    ) -> None:
        """The channel at these symbols, times x [symbols, subcarriers]."""
        x, h, figures = np.array(x, np.complex64, order="C"), self.h[slots], self.figures[slots]
        add_at_symbols(self.combs, self.tables.spreading, h, figures, symbols, x, out)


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
        y, grid, spurs = slots.y, slots.grid, spur_power(slots.y, slots.grid)
        fits, measured = fit_pilots(
            y, grid, slots.noise_var if self.noise == "given" else None, spurs
        )
        channel, variance = _over_slot(fits, measured, y.shape)
        noise = measured.noise_var[:, None, None]
        noise = noise if spurs is None else noise + spurs[:, None]
        seen = Observation(y, channel, with_errors(noise, variance, slots._energies))
        if self.noise == "coloured":
            seen = _whitened(seen, fits, measured.noise_var)
        return FullEstimate(channel, variance, seen, measured=measured)


def measure(y: Numbers, grid: Grid) -> Measurement:
    """What the pilots say, without being told the noise."""
    return fit_pilots(y, grid, None, spur_power(y, grid))[1]


def fit_pilots(
    y: Numbers, grid: Grid, told: Numbers | None, spurs: Numbers | None
) -> tuple[list[Fit], Measurement]:
    """Least squares takes the channel to be constant in a cell.

    So further rounds apply it only to what the last fits leave of the pilots.
    """
    tables, is_mixed = _tables_of(grid), spurs is not None or grid._shares_pilots
    figures = np.zeros((len(tables), len(y)), FIGURES)
    fits = [Fit(own, figures[t], y.shape[3]) for t, own in enumerate(tables)]
    noise = np.full(len(y), -1, np.float32) if told is None else told.astype(np.float32)
    for number in range(_ROUNDS if is_mixed else 1 + (told is None)):
        left = _unexplained(y, grid, fits if number else [], spurs) if is_mixed else y

        def fit(t: int, left: Numbers = left, number: int = number, noise: Numbers = noise) -> None:
            if is_mixed or not number:
                fits[t].take(left, not number)
            fits[t].filter(noise)

        share(fit, len(fits), fits[0].h.size * len(fits) * 8)
        noise = _common_noise(figures) if told is None else noise
    return fits, Measurement(noise, figures["power"].T, figures["delay"].T, figures["shift"].T)


def _unexplained(y: Numbers, grid: Grid, fits: list[Fit], spurs: Numbers | None) -> Numbers:
    """Like y, but only the pilots' symbols are written."""
    whole, symbols = np.empty_like(y), grid._pilot_symbols
    left = y.take(symbols, 1)
    for t, fit in enumerate(fits):
        fit.add_to(left, symbols, -grid.pilot_array[symbols, :, t])
    if spurs is not None:
        left *= (spurs == 0)[:, None, :, None]
    whole[:, symbols] = left
    return whole


def _common_noise(figures: Numbers) -> Numbers:
    """A strong stream's residuals are mostly misfit, so those far above the least are left out."""
    levels, samples = figures["noise"], figures["samples"]
    upper = np.where(samples >= 1, levels * (1 + CHANCE / np.sqrt(samples + 1e-9)), np.inf).min(0)
    weights = samples * (levels <= 2 * upper)
    guess = figures["power"].sum(0) / FIRST_SNR  # For pilots too few to leave a residual.
    lacking = np.maximum(1 - (total := weights.sum(0)), 0)
    return (((weights * levels).sum(0) + lacking * guess) / (total + lacking)).astype(np.float32)


def _over_slot(
    fits: list[Fit], measured: Measurement, shape: tuple[int, ...]
) -> tuple[SlotChannel, Numbers]:
    """The channel, and its error's variance [slots, symbols, subcarriers, tx]."""
    (count, symbols, width, rx), basis = shape, fits[0].tables.spreading.basis
    terms = new_terms(count, basis.shape[1], width, rx, len(fits))
    variance = np.empty((count, len(fits), symbols, width), np.float32)
    turn = np.empty((count, symbols, len(fits)), np.complex64)
    each = max(_BAND * width // terms[0].size // 16, 1) * 16

    def band(number: int) -> None:
        ends = number * each, min((number + 1) * each, width)
        for t, fit in enumerate(fits):
            known = fit.combs, fit.tables.spreading, fit.h, fit.products, fit.figures
            over_slot(*known, measured.noise_var, t, *ends, terms, turn, variance)

    share(band, -(-width // each), 2 * terms.size)
    return SlotChannel(basis, terms, turn), variance.transpose(0, 2, 3, 1)


def _whitened(seen: Observation, fits: list[Fit], noise: Numbers) -> Observation:
    """By the residuals' covariance in each band, scaled to keep the noise's mean power."""
    rows, centres, left = [], [], np.zeros(len(noise))
    for fit in fits:
        left += fit.combs.left[fit.figures["level"]]
        for c, comb in enumerate(fit.tables.stream.each):
            rows.append(
                from_rows(fit.residuals[:, c], len(comb.places)) / fit.combs.noise[c] ** 0.5
            )
            centres.append(comb.places)
    residuals, places = np.concatenate(rows, 2, dtype=complex), np.concatenate(centres)
    _, rx, count = residuals.shape
    bands = max(1, min(count // (_SAMPLES * rx), seen.y.shape[2] // 12))
    edges = np.r_[
        0, np.quantile(places, np.arange(1, bands) / bands).round().astype(int), seen.y.shape[2]
    ]
    y, terms = seen.y.copy(), seen.channel.terms.copy()
    for slot, (first, end) in itertools.product(range(len(y)), itertools.pairwise(edges)):
        own = residuals[slot][:, (places >= first) & (places < end)]
        if (samples := own.shape[1] * left[slot] / count) >= 2 and own.any():
            power, beams = interference(own @ own.conj().T / samples, samples)
            change = (
                (beams * np.sqrt(noise[slot] / power.clip(1e-6 * power[-1]))).conj().T.astype("F")
            )
            y[slot, :, first:end] = y[slot, :, first:end] @ change.T
            terms[slot, :, first:end] = change @ terms[slot, :, first:end]
    return Observation(y, seen.channel._replace(terms=terms), seen.noise_var)
