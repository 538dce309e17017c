"""The Wiener filter with statistics that it learns from the slot itself."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from mimodet.arrays import Numbers
from mimodet.channels.slots import SlotChannel, new_terms
from mimodet.kernels.blas_threads import serial_blas
from mimodet.kernels.threads import run_all
from mimodet.modulation.grid import cells_of, pilot_spacing, pilot_terms
from mimodet.receivers.estimate import ChannelEstimate, FullEstimate, Observation
from mimodet.receivers.estimators import band as steps
from mimodet.receivers.estimators.disturbances import spur_power
from mimodet.receivers.estimators.doppler import polynomials
from mimodet.receivers.estimators.offsets import turning
from mimodet.receivers.estimators.smooth import NoiseFinder, Smooth, fit_pilots
from mimodet.receivers.estimators.statistics import first_prior
from mimodet.receivers.estimators.taps import usual_profile
from mimodet.receivers.estimators.wiener import bands, in_windows
from mimodet.receivers.slots import Slots


class _State(NamedTuple):
    """What is known of one band of one slot."""

    windows: Numbers  # [windows, width] its subcarriers
    scale: float  # By which y was divided.
    in_time: Numbers  # [symbols, tx] how each stream's offsets turn it
    in_frequency: Numbers  # [windows, width, 1, tx]
    band: steps.Band
    posterior: steps.Posterior


@dataclass(frozen=True)
class Adaptive(NoiseFinder):
    """That of joint: it learns delays, Doppler and the antennas' covariance from each slot."""

    name = "adaptive"
    revision = 2 + Smooth.revision  # It starts from that.
    _spellings = ("joint", "sbl")

    @serial_blas()
    def estimate(self, slots: Slots) -> ChannelEstimate:
        (count, symbols, subcarriers, rx, tx), grid = slots._shape, slots.grid
        kind = "white" if self.noise == "given" and slots.noise_var is None else self.noise
        spurs = spur_power(slots.y, grid)
        fits, measured = fit_pilots(
            slots.y, grid, slots.noise_var if kind == "given" else None, spurs
        )
        noise, each = measured.noise_var, list(bands(subcarriers, rx * tx))
        spurs = np.zeros((count, subcarriers), np.float32) if spurs is None else spurs
        # Symbols with phase-tracking pilots alone say too little for the filter's separable form.
        used = np.unique(
            np.concatenate([cells.elements for cells in cells_of(grid)]) // subcarriers
        )
        basis = pilot_terms(grid) * np.isin(np.c_[:symbols], used)
        first = np.stack([fit.at(used) for fit in fits], 3)

        def learn(number: int) -> tuple[_State, steps.Answer]:
            slot, windows = number // len(each), each[number % len(each)]
            y = in_windows(slots.y[slot], windows)
            scale = float(np.sqrt(np.mean(abs(y) ** 2, dtype=float))) or 1.0
            in_time = turning(measured.shift[slot], np.arange(symbols), symbols).T
            in_frequency = turning(-measured.delay[slot], windows.ravel(), subcarriers).T
            in_frequency = in_frequency.reshape(*windows.shape, 1, tx)
            turn = in_time[used] * in_frequency
            band = steps.new_band(
                y / scale, spurs[slot, windows, None] / scale**2, noise[slot] / scale**2, kind
            )
            x, start = (
                in_windows(grid.pilot_array[used], windows) * turn,
                in_windows(first[slot], windows),
            )
            gains = measured.power[slot] / scale**2
            prior = first_prior(
                usual_profile(grid.prefix),
                gains,
                measured.delay[slot],
                pilot_spacing(grid),
                symbols,
                windows.shape[1],
                rx,
            )
            start = start * (turn.conj() / scale)[..., None]
            band, posterior, answer = steps.learn_from_pilots(
                band, x, basis[:, basis.any(0)], start, prior, slots._energies
            )
            return _State(windows, scale, in_time, in_frequency, band, posterior), answer

        estimate = _gathered(slots, run_all(learn, count * len(each)))
        estimate.measured = measured
        return estimate

    @serial_blas()
    def refine(
        self, slots: Slots, last: ChannelEstimate, x: Numbers, variance: Numbers
    ) -> ChannelEstimate:
        # A user's class may have changed our estimate, and with that dropped what was learnt.
        known = (
            getattr(last, "state", None) or cast(FullEstimate, Adaptive.estimate(self, slots)).state
        )
        each = [(slot, state) for slot, states in enumerate(known) for state in states]

        def learn(number: int) -> tuple[_State, steps.Answer]:
            slot, state = each[number]
            mean = in_windows(x[slot], state.windows) * (state.in_time * state.in_frequency)
            symbols = mean, in_windows(variance[slot], state.windows), slots._energies
            band, posterior, answer = steps.learn_from_data(state.band, state.posterior, *symbols)
            return state._replace(band=band, posterior=posterior), answer

        return _gathered(slots, run_all(learn, len(each)))


def _gathered(slots: Slots, results: list[tuple[_State, steps.Answer]]) -> FullEstimate:
    """From each slot's bands, with their scale and offsets put back."""
    count, symbols, subcarriers, rx, tx = slots._shape
    degree, each = max(answer.terms.shape[3] for _, answer in results), len(results) // count
    terms = new_terms(2, count, degree, subcarriers, rx, tx)
    variance = np.empty((count, symbols, subcarriers, tx), np.float32)
    y, noise = np.empty_like(slots.y), np.empty(slots.y.shape[:3], np.float32)
    for number, ((windows, scale, _, in_frequency, *_), answer) in enumerate(results):
        slot = number // each
        for target, h in zip(terms[:, slot], (answer.terms, answer.whitened), strict=True):
            target[: h.shape[3], windows] = h.transpose(3, 0, 1, 4, 2) * (in_frequency * scale)
        variance[slot][:, windows] = answer.variance[:, None] * scale**2
        y[slot].swapaxes(0, 1)[windows] = answer.y * scale
        noise[slot].T[windows] = answer.noise_var * scale**2
    states = [[state for state, _ in results[slot * each :][:each]] for slot in range(count)]
    turn = np.stack([own[0].in_time for own in states])
    plain, whitened = (SlotChannel.of(polynomials(symbols)[:, :degree], own, turn) for own in terms)
    return FullEstimate(plain, variance, Observation(y, whitened, noise), states)
