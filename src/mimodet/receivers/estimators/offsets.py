"""A stream's timing and frequency offset, from its pilots.

The channel is taken to turn as exp(2πj·(shift·symbol − delay·subcarrier)), from the slot's centre.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import short_window, window
from mimodet.lanes.bundles import Bundle
from mimodet.lanes.maths import broadcast, conj, first_lane, fma, make_complex, sum_lanes
from mimodet.lanes.rows import SPARE, WIDTH, as_rows, combine, load, ramp, store
from mimodet.receivers.estimators.combs import Combs, Stream
from mimodet.receivers.estimators.taps import Comb, correlation, usual_profile
from mimodet.runtime.compile import kernel, step

_LAGS = 96  # In subcarriers. The usual profile's correlation has fallen to 4% there.
_STEPS = 256  # At which each offset is tried.
_SURPRISE = 3.0  # Standard deviations of evidence that an offset at the end of its range needs.
_REAL = 4.0  # Deviations of what fading and noise alone would show, below which a shift is none.
_LARGEST_SHIFT = 0.15  # Turns per symbol. Beyond it, leakage between subcarriers is over −12 dB.


def turning(rates: Numbers, places: Numbers, count: int) -> Numbers:
    """[*rates.shape, len(places)]: exp(2πj·rate·place), from the centre of so many places."""
    turns = rates[..., None] * (places - (count - 1) / 2)
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)


@dataclass(frozen=True, eq=False)
class Search(Bundle):
    """An offset scores the real part of Σ product·wave, over the pilots' products at each lag."""

    offsets: Numbers
    waves: Numbers  # A row of [lags, offsets].
    lags: int
    gap: int  # Of a delay's search: the subcarriers from one lag to the next.


def delay_search(stream: Stream) -> Search:
    gap = np.gcd.reduce(np.concatenate([np.diff(comb.sides[0]) for comb in stream.each]))
    return _delay_search(max(stream.each, key=lambda comb: len(comb.places)), int(gap) or _LAGS)


@lru_cache(maxsize=256)
def _delay_search(comb: Comb, gap: int) -> Search:
    """Over the delays that it tells apart. Scores have the deviation 1 for one sample."""
    gaps, lags = np.diff(comb.places), np.arange(1, _LAGS)
    span = 1 / np.gcd.reduce(np.rint(gaps).astype(int)).clip(1) if len(gaps) else 0.0
    span = min(span, 2 / np.mean(gaps)) if len(gaps) else 0.0
    # Users are more often late than early.
    late = min(span / 8, usual_profile(comb.prefix)[0][-1] / 4)
    delays = span * (np.arange(_STEPS) / _STEPS - 0.5) + late
    expected = correlation(comb.prefix, lags)
    chance = (np.sum(abs(expected) ** 2) / 2 / (np.mean(gaps) if len(gaps) else 1)) ** 0.5
    lags = lags[lags % gap == 0]
    waves = expected[lags - 1, None].conj() * np.exp(2j * np.pi * np.outer(lags, delays)) / chance
    return Search(delays, as_rows(waves.ravel()), len(lags), gap)


def shift_search(times: Numbers) -> Search:
    """Its lags are the pairs of combs, row by row below the diagonal."""
    apart = np.subtract(*times[np.array(np.tril_indices(len(times), -1))])
    shifts = (
        0.5
        / abs(apart).min(initial=np.inf).clip(0.5 / _LARGEST_SHIFT)
        * np.linspace(-1, 1, _STEPS + 1)
    )
    return Search(
        shifts, as_rows(np.exp(-2j * np.pi * np.outer(apart, shifts)).ravel()), len(apart), 0
    )


@kernel
def remove_delay(combs: Combs, search: Search, values: Numbers, figures: Numbers) -> None:
    """It moves the usual profile to where that holds the most of the cells' periodogram."""
    width = combs.passed.shape[2]
    room = np.zeros((2, width + _LAGS + _STEPS + SPARE), np.float32)
    products = np.zeros((2, _LAGS + SPARE), np.float32)
    for slot in range(len(values)):
        samples = _correlate(combs, search, values[slot], room, products)
        own, energy = figures[slot], products[0, 0] + 1e-30
        own.total = energy / samples
        own.delay = _best(search, products, 1, math.sqrt(samples) / energy, room)[0]
        _turn(combs, own.delay, values[slot], room)


@kernel
def restore_delay(combs: Combs, values: Numbers, figures: Numbers) -> None:
    room = np.zeros((2, values.shape[4]), np.float32)
    for slot in range(len(values)):
        _turn(combs, -figures[slot].delay, values[slot], room)


@step
def _correlate(
    combs: Combs, search: Search, values: Numbers, room: Numbers, products: Numbers
) -> int:
    """products[lag] = Σ cell(f + lag)·cell(f)*, over all rows. Returns their cells' number."""
    samples, per_gap = 0, np.float32(1 / search.gap)
    for lag in range(products.shape[1]):
        products[0, lag] = products[1, lag] = 0
    for c in range(len(values)):
        first, count = combs.sides[c, 0, 0], combs.counts[c]
        for i in range(room.shape[1]):
            room[0, i] = room[1, i] = 0
        for r in range(values.shape[1]):
            place = np.uint32(0)
            for i in range(count):
                place = np.uint32(
                    np.float32(combs.sides[c, 0, i] - first) * per_gap + np.float32(0.5)
                )
                room[0, place], room[1, place] = values[c, r, 0, i], values[c, r, 1, i]
            for lag in range(0, search.lags + 1, WIDTH):
                store(
                    products,
                    lag,
                    load(products, lag) + combine(room, lag, 1, room, 0, int(place) + 1, -1.0),
                )
            samples += count
    return samples


@step
def _turn(combs: Combs, rate: float, values: Numbers, room: Numbers) -> None:
    for c in range(len(values)):
        ramp(rate, combs.places[c], 0, combs.counts[c], (combs.passed.shape[2] - 1) / 2, room)
        for r in range(values.shape[1]):
            for i in range(0, combs.counts[c], WIDTH):
                store(values[c, r], i, load(values[c, r], i) * load(room, i))


def find_shift(combs: Combs, search: Search, h: Numbers, figures: Numbers) -> Numbers:
    """Returns the means of hᵢ·hⱼ* on each span, as rows [slots, spans, i] over j."""
    products = np.empty((len(h), len(combs.edges) - 1, h.shape[1], 2, h.shape[1]))
    _find_shift(combs, search, _REAL, h, figures, products)
    return products


@kernel
def _find_shift(
    combs: Combs, search: Search, real: float, h: Numbers, figures: Numbers, products: Numbers
) -> None:
    """Fading may be flat, so only the antennas count as samples of that."""
    count, rx, lags = h.shape[1], h.shape[2], search.lags
    pairs, room = np.zeros((2, lags + 1), np.float32), np.zeros((2, _STEPS + 2 * SPARE), np.float32)
    for slot in range(len(h)):
        own, power = figures[slot], _multiply(combs, h[slot], products[slot], pairs) + 1e-30
        if lags:
            samples = combs.fitted[own.level, 0] * rx
            deviations = math.sqrt(2 * samples * lags) + 1e-30
            shift, top = _best(search, pairs, 0, deviations / (lags * power), room)
            coherence = min(max(top / deviations, 1e-6), 1.0)
            clean = (
                max(1 - combs.mean_passed[own.level, 0] * own.cell_noise / power, 1e-6) / coherence
            )
            variance = (1 / (coherence * coherence) - 1) / (2 * samples + 1e-9)
            variance += max(clean * clean - 1, 0.0) / (2 * rx)
            angle = 2 * math.pi * shift * (combs.times[count - 1] - combs.times[0])
            own.shift = shift * max(1 - real * real * variance / (angle * angle + 1e-30), 0.0)


@step
def _multiply(combs: Combs, h: Numbers, products: Numbers, pairs: Numbers) -> float:
    """`pairs` gets means over the whole band. Returns that of |h|²."""
    width, rx, pair, power = combs.passed.shape[2], h.shape[1], 0, 0.0
    for i in range(len(h)):
        for j in range(i + 1):
            real = imag = 0.0
            for span in range(len(products)):
                first, end = combs.edges[span], combs.edges[span + 1]
                zero = broadcast(0.0, window(h[i, 0], 0))
                total = make_complex(zero, zero)
                for f in range(first, end, WIDTH):
                    both = short_window(combs.covers[i], f, end - f) * combs.covers[j, first]
                    for r in range(rx):
                        total = fma(load(h[i, r], f) * conj(load(h[j, r], f)), both, total)
                a = first_lane(sum_lanes(total.real)) / rx
                b = first_lane(sum_lanes(total.imag)) / rx
                products[span, i, 0, j] = products[span, j, 0, i] = a / (end - first)
                products[span, i, 1, j] = b / (end - first)
                products[span, j, 1, i] = -b / (end - first)
                real, imag = real + a, imag + b
            if j < i:
                pairs[0, pair], pairs[1, pair], pair = real / width, imag / width, pair + 1
            else:
                power += real / (width * len(h))
    return power


@step
def _best(
    search: Search, products: Numbers, first: int, scale: float, room: Numbers
) -> tuple[float, float]:
    """The peak, and the top score in standard deviations. Small offsets win near ties."""
    offsets, last = search.offsets, len(search.offsets) - 1
    for i in range(0, last + 1, WIDTH):
        store(
            room, i, combine(search.waves, i, last + 1, products, first, search.lags, 1.0) * scale
        )
    penalty = _SURPRISE / (max(-offsets[0], offsets[last]) + 1e-30)
    best, most, top = 1, -np.inf, -np.inf
    for i in range(last + 1):
        score = room[0, i] + 0.0
        is_peak = (i == 0 or score >= room[0, i - 1]) and (i == last or score >= room[0, i + 1])
        if is_peak and score - penalty * abs(offsets[i]) > most:
            best, most = i + (i == 0) - (i == last), score - penalty * abs(offsets[i])
        top = max(top, score)
    left, right = room[0, best - 1] + 0.0, room[0, best + 1] + 0.0
    vertex = (right - left) / 2 / max(2 * room[0, best] - left - right, 1e-30)  # Of a parabola.
    return offsets[best] + min(max(vertex, -1.0), 1.0) * (offsets[1] - offsets[0]), top
