"""The Wiener filter with statistics that it learns from the slot itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from mimodet.channels.slots import SlotChannel, new_terms
from mimodet.common.arrays import Numbers
from mimodet.modulation.grid import cells_of, pilot_spacing, pilot_terms
from mimodet.receivers.estimate import ChannelEstimate, FullEstimate, Observation
from mimodet.receivers.estimators import band as steps
from mimodet.receivers.estimators.disturbances import spur_power
from mimodet.receivers.estimators.doppler import polynomials
from mimodet.receivers.estimators.offsets import turning
from mimodet.receivers.estimators.smooth import Noise, NoiseFinder, Smooth, fit_pilots
from mimodet.receivers.estimators.statistics import first_prior
from mimodet.receivers.estimators.taps import usual_profile
from mimodet.receivers.estimators.wiener import bands, in_windows
from mimodet.receivers.slots import Slots
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.compile import kernel
from mimodet.runtime.threads import run_all, share


class _State(NamedTuple):
    """What is known of one band of one slot."""

    windows: Numbers  # [windows, width] its subcarriers
    scale: float  # By which y was divided.
    in_time: Numbers  # [symbols, tx] how each stream's offsets turn it
    in_frequency: Numbers  # [windows, width, 1, tx]
    band: steps.Band
    posterior: steps.Posterior
    follows: bool  # Whether it takes the leading band's statistics.


_Result = tuple[_State, steps.Answer]


@dataclass(frozen=True)
class Adaptive(NoiseFinder):
    """That of joint: it learns delays, Doppler and the antennas' covariance from each slot."""

    name = "adaptive"
    revision = 3 + Smooth.revision  # It starts from that.
    _spellings = ("joint", "sbl")

    @serial_blas()
    def estimate(self, slots: Slots) -> ChannelEstimate:
        (count, symbols, subcarriers, rx, tx), grid = slots._shape, slots.grid
        kind: Noise = "white" if self.noise == "given" and slots.noise_var is None else self.noise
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
        basis, pilots = basis[:, basis.any(0)], grid.pilot_array[used]

        def learn(slot: int, number: int, leader: _State | None) -> _Result:
            windows = each[number]
            y = in_windows(slots.y[slot], windows)
            scale = leader.scale if leader else _size_of(y)
            in_time = turning(measured.shift[slot], np.arange(symbols), symbols).T
            in_frequency = turning(-measured.delay[slot], windows.ravel(), subcarriers).T
            in_frequency = in_frequency.reshape(*windows.shape, 1, tx)
            level = leader.band.noise if leader else noise[slot] / scale**2
            band = steps.new_band(y / scale, spurs[slot, windows, None] / scale**2, level, kind)
            turn = in_time[used] * in_frequency
            x = in_windows(pilots, windows) * turn
            if leader:
                result = steps.follow_on_pilots(band, x, basis, leader.posterior, slots._energies)
                if result is None:
                    return learn(slot, number, None)
            else:
                gains, delays = measured.power[slot] / scale**2, measured.delay[slot]
                sizes = pilot_spacing(grid), symbols, windows.shape[1], rx
                prior = first_prior(usual_profile(grid.prefix), gains, delays, *sizes)
                start = np.stack([in_windows(fit.at(slot, used), windows) for fit in fits], 3)
                start *= (turn.conj() / scale)[..., None]
                result = steps.learn_from_pilots(band, x, basis, start, prior, slots._energies)
            offsets = in_time, in_frequency
            return _State(windows, scale, *offsets, *result[:2], leader is not None), result[2]

        results = _over_bands(count, len(each), kind, learn)
        fits.clear()  # They are as large as the channel.
        estimate = _gathered(slots, results)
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

        def learn(slot: int, number: int, leader: _State | None) -> _Result:
            state = known[slot][number]
            mean = in_windows(x[slot], state.windows) * (state.in_time * state.in_frequency)
            symbols = mean, in_windows(variance[slot], state.windows), slots._energies
            band, posterior, answer = steps.learn_from_data(
                state.band,
                state.posterior,
                *symbols,
                leader.posterior if leader and state.follows else None,
            )
            return state._replace(band=band, posterior=posterior), answer

        return _gathered(slots, _over_bands(len(x), len(known[0]), known[0][0].band.kind, learn))


def _size_of(y: Numbers) -> float:
    return float(np.sqrt(np.mean(abs(y) ** 2, dtype=float))) or 1.0


def _over_bands(
    count: int, bands: int, kind: Noise, learn: Callable[[int, int, _State | None], _Result]
) -> list[_Result]:
    """The middle band of each slot leads: the others take its statistics where those fit.

    Noise that is coloured differs from band to band, so then each learns its own.
    """
    middle = bands // 2

    def learnt(slot: int, number: int, leader: _State | None) -> _Result:
        state, answer = learn(slot, number, leader)
        state.posterior.filter.release()
        return state, answer

    leaders = run_all(lambda slot: learnt(slot, middle, None), count * (kind != "coloured"))

    def result(index: int) -> _Result:
        slot, number = divmod(index, bands)
        if not leaders:
            return learnt(slot, number, None)
        return leaders[slot] if number == middle else learnt(slot, number, leaders[slot][0])

    return run_all(result, count * bands)


def _gathered(slots: Slots, results: list[_Result]) -> FullEstimate:
    """From each slot's bands, with their scale and offsets put back."""
    count, symbols, subcarriers, rx, tx = slots._shape
    degree, each = max(answer.degree for _, answer in results), len(results) // count
    states = [[state for state, _ in results[slot * each :][:each]] for slot in range(count)]
    terms = [new_terms(count, degree, subcarriers, rx, tx) for _ in range(2)]
    variance = np.empty((count, symbols, subcarriers, tx), np.float32)
    y, noise = np.empty_like(slots.y), np.empty(slots.y.shape[:3], np.float32)
    ends = [*(state.windows[0, 0] for state in states[0][1:]), subcarriers]  # Bands may overlap.

    def gather(number: int) -> None:
        (state, answer), slot, end = results[number], number // each, ends[number % each]
        *parts, seen = steps.formed(state.band, state.posterior, answer)
        windows, scale, own = state.windows, np.float32(state.scale), state.windows < end
        factors = np.multiply(state.in_frequency[:, :, 0], scale, order="C")
        for target, h in zip(terms, parts, strict=True):
            _place(h, factors, windows, end, target[slot])
        variance[slot][:, windows[own]] = answer.variance[:, own.nonzero()[1]] * scale**2
        y[slot].swapaxes(0, 1)[windows[own]] = seen[own] * scale
        noise[slot].T[windows[own]] = answer.noise_var[own] * scale**2

    share(gather, len(results), 20 * terms[0].size)
    turn = np.stack([own[0].in_time for own in states])
    plain, whitened = (SlotChannel.of(polynomials(symbols)[:, :degree], own, turn) for own in terms)
    return FullEstimate(plain, variance, Observation(y, whitened, noise), states)


@kernel
def _place(h: Numbers, factors: Numbers, windows: Numbers, end: int, terms: Numbers) -> None:
    """From [windows, width, tx, k, rx] to [k, subcarriers, rx, tx]."""
    for w in range(len(h)):
        for f in range(h.shape[1]):
            for k in range(h.shape[3] if windows[w, f] < end else 0):
                out = terms[k, windows[w, f]]
                for t in range(h.shape[2]):
                    for r in range(h.shape[4]):
                        out[r, t] = h[w, f, t, k, r] * factors[w, f, t]
