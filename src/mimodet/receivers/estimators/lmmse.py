"""The Wiener filter with covariances that are measured from the channel model."""

import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mimodet.channels.base import Channel, Draws
from mimodet.channels.recorded import Recorded
from mimodet.channels.slots import SlotChannel, new_terms
from mimodet.common.arrays import Numbers
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import is_built_in
from mimodet.parts.source import digest
from mimodet.parts.uses import Use
from mimodet.receivers.estimate import ChannelEstimate
from mimodet.receivers.estimators.base import Estimator
from mimodet.receivers.estimators.doppler import polynomials
from mimodet.receivers.estimators.wiener import (
    Axis,
    Filter,
    NormalEquations,
    adjoint,
    bands,
    in_windows,
    root,
)
from mimodet.receivers.slots import Slots
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.threads import run_all

_LINKS = 2048  # Draws of a user's channel that covariances are measured from.
_LEAST_NOISE = 1e-6  # Of a received pilot's power. Single precision resolves no less.
_measuring = threading.Lock()


class Covariances(NamedTuple):
    """Each is [tx or 1, length, length]. The mean gain is in that of the antennas."""

    time: Numbers
    frequency: Numbers
    antennas: Numbers


@dataclass(frozen=True)
class LMMSE(Estimator):
    """LMMSE over time, frequency and the antennas, with the channel model's covariances.

    For your own slots, whose scale no model knows, each one's gain comes from its pilots.
    """

    name = "lmmse"
    _spellings = ("mmse", "wiener")
    _offers = frozenset([Use.MODEL])

    @serial_blas()
    def estimate(self, slots: Slots) -> ChannelEstimate:
        model, gains, weights = slots._context.model, slots._context.gains, slots._context.weights
        if model is None:
            raise ValueError(
                "the estimator lmmse needs a channel model, as receive_slots takes in "
                "channel='tdl'. Without one, use adaptive"
            )
        (count, symbols, subcarriers, rx), tx = slots.y.shape, len(slots._energies)
        windows, told = list(bands(subcarriers, rx * tx)), np.asarray(slots.noise_var)
        weights = np.ones((count, rx)) if weights is None else weights
        gain, noise = np.ones(count), told
        if not gains:  # Steps of 1 dB let slots share filters.
            gain = _gain(slots, model, weights)
            noise = 10 ** (np.rint(10 * np.log10((told / gain).clip(1e-30))) / 10)
        # In a notebook, a helper of a user's model may be edited while the model stays equal.
        source = None if is_built_in(type(model)) else digest(model)
        with _measuring:
            filters = [
                [
                    _filter(model, source, slots.grid, tuple(own), gains, level, i)
                    for i in range(len(windows))
                ]
                for level, own in zip(noise.tolist(), weights.tolist(), strict=True)
            ]
        basis = polynomials(symbols)[:, : max(degree for own in filters for *_, degree in own)]
        terms = new_terms(count, basis.shape[1], subcarriers, rx, tx)
        variance = np.empty((count, symbols, subcarriers, tx), np.float32)

        def solve(number: int) -> None:
            slot, band = divmod(number, len(windows))
            wiener, error, degree = filters[slot][band]
            size = np.float32(gain[slot] ** 0.5)
            y = in_windows(slots.y[slot, wiener.equations.symbols], windows[band]) / size
            matched = wiener.equations.matched(y)
            h = wiener.synthesise(wiener.solve(matched, matched)[0] * size, basis)
            h[:, :, :, degree:] = 0
            terms[slot][:, windows[band]] = h.transpose(3, 0, 1, 4, 2)
            variance[slot][:, windows[band]] = error[:, None] * gain[slot]

        run_all(solve, count * len(windows))
        return ChannelEstimate(SlotChannel.of(basis, terms), variance)


def _gain(slots: Slots, model: Channel, weights: Numbers) -> Numbers:
    """[slots] by which the power of y's pilots exceeds what the model would give."""
    pilots, noise = slots.grid.pilot_array, np.asarray(slots.noise_var)
    is_pilot = pilots.any(2)
    sent = np.sum(abs(pilots) ** 2, dtype=float) / is_pilot.sum() * (weights**2).mean(1)
    sent *= model.mean_gain(slots.y.shape[3], pilots.shape[2])
    signal = np.mean(abs(slots.y[:, is_pilot]) ** 2, (1, 2), float) - noise
    chance = noise / (is_pilot.sum() * slots.y.shape[3]) ** 0.5  # The error of that difference.
    return np.maximum(signal, chance + 1e-20) / sent


@lru_cache(maxsize=32)
def _filter(
    model: Channel,
    source: str | None,
    grid: Grid,
    weights: tuple[float, ...],
    gains: tuple[float, ...] | None,
    noise: float,
    band: int,
) -> tuple[Filter, Numbers, int]:
    """With its error's variance, and the number of polynomials that its estimates need."""
    rx, tx = len(weights), grid.pilot_array.shape[2]
    windows = list(bands(grid.subcarriers, rx * tx))[band]
    time, frequency, antennas = _roots(model, source, grid, rx, windows.shape[1])
    antennas = antennas * np.sqrt(gains or np.ones(tx))[:, None, None]
    beams = Axis(antennas.astype(np.complex64), (abs(antennas) ** 2).sum(1).astype(np.float32))
    if set(weights) != {1}:
        antennas = antennas * np.c_[list(weights)]
        beams = Axis.of(antennas, adjoint(antennas) @ antennas)
    least = _LEAST_NOISE * beams.information.mean() * np.max(abs(grid.pilot_array)) ** 2
    equations = NormalEquations.of_pilots(grid, windows, 1 / max(noise, float(least), 1e-30))
    axes = Axis.in_time(time, equations), Axis.in_frequency(frequency, equations)
    wiener = Filter(equations, *axes, beams)
    variance = wiener.variance()
    return wiener, variance, wiener.degree(0.01 * variance.mean((0, 1)))


@lru_cache(maxsize=4)
def _roots(
    model: Channel, source: str | None, grid: Grid, rx: int, width: int
) -> tuple[Numbers, ...]:
    time, frequency, antennas = map(root, measure(model, grid, rx, width))
    power = (abs(frequency) ** 2).sum(1).max(0)
    return time, frequency[..., power >= 1e-7 * power[0]], antennas


def measure(model: Channel, grid: Grid, rx: int, width: int) -> Covariances:
    """Over a window of so many subcarriers. Users who are alike are pooled."""
    tx = grid.pilot_array.shape[2]
    users = 1 if model.has_like_users else tx
    total = -(-_LINKS * users // tx)
    narrow = Grid(width, grid.symbols, grid.spacing, grid.prefix)
    narrow = grid if isinstance(model, Recorded) else narrow
    step = max(1, min(total, (1 << 19) // (narrow.subcarriers * rx * tx)))
    draws = Draws(("covariances",), 0, step, rx, tx)

    def sums(number: int) -> list[Numbers]:
        time, terms, _ = model._over_slots(replace(draws, start=number * step), narrow)
        start = number * 97 % (narrow.subcarriers - width + 1)
        time, mixing = np.linalg.qr(time)  # Now the terms' powers add up to that of all symbols.
        h = np.einsum("kl,clfrt->tckfr", mixing, terms[:, :, start : start + width], optimize=True)
        h = h.reshape(users, -1, *h.shape[2:])
        few = h[:, :, :, :: -(-width // 16)]
        by_axis = (
            few.swapaxes(2, 4),
            h[..., number % min(rx, 4) :: max(rx // 2, 4)].swapaxes(3, 4),
            few,
        )
        rows = [values.reshape(users, -1, values.shape[-1]) for values in by_axis]
        found = [(own.mT @ own.conj()).astype(complex) for own in rows]
        found[2] *= rows[2].shape[1] ** -1 * len(mixing) / grid.symbols
        return [time @ found[0] @ time.T, *found[1:]]

    def eight(first: int) -> list[Numbers]:
        parts = run_all(lambda number: sums(first + number), min(8, count - first))
        return [np.sum(own, 0) for own in zip(*parts, strict=True)]

    count = -(-total // step)
    totals = eight(0)
    for first in range(8, count, 8):
        totals = [a + b for a, b in zip(totals, eight(first), strict=True)]
    time, frequency, antennas = totals
    return Covariances(_with_unit_diagonal(time), _with_unit_diagonal(frequency), antennas / count)


def _with_unit_diagonal(covariance: Numbers) -> Numbers:
    """On average."""
    return covariance / np.maximum(covariance.diagonal(0, 1, 2).real.mean(1), 1e-300)[:, None, None]
