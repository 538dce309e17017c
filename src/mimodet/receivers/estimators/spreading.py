"""From a stream's channel at its combs to that at other symbols, with its offsets put back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import window
from mimodet.lanes.bundles import Bundle
from mimodet.lanes.maths import broadcast, fma, make_complex
from mimodet.lanes.rows import SPARE, WIDTH, load, ramp, store
from mimodet.receivers.estimators import doppler
from mimodet.receivers.estimators.combs import LEAST_NOISE, Combs, Stream
from mimodet.receivers.estimators.doppler import weigh_in_time
from mimodet.runtime.compile import helper, kernel, step

CHANCE = 3.0  # Standard deviations by which residuals must pass the noise to count as misfit.
_UNUSED = 1e12  # The noise, over the power, of a comb that does not cover.


@dataclass(frozen=True, eq=False)
class Spreading(Bundle):
    nearest: Numbers  # [spans, symbols] the comb that stands for a symbol
    jakes: Numbers  # [spreads, combs + symbols, combs]
    basis: Numbers  # [symbols, terms]
    places: Numbers  # 0, 1, ...


def spreading_of(stream: Stream, symbols: int, terms: int) -> Spreading:
    covers, times, edges = stream.covers, stream.combs.times, stream.combs.edges
    apart = abs(np.c_[:symbols] - times)
    for number, own in enumerate(stream.symbols):
        apart[own, number] = -1
    nearest = np.where(covers.T[edges[:-1], None], apart, np.inf).argmin(2)
    jakes = doppler.jakes(np.r_[times, :symbols], times)
    basis = np.ascontiguousarray(doppler.polynomials(symbols)[:, :terms])
    return Spreading(nearest, jakes, basis, np.arange(max(edges[-1], symbols), dtype=float))


@kernel
def add_at_symbols(
    combs: Combs,
    spreading: Spreading,
    h: Numbers,
    figures: Numbers,
    symbols: Numbers,
    x: Numbers,
    out: Numbers,
) -> None:
    """Add x [symbols, subcarriers] times the nearest comb's channel at these symbols to `out`."""
    width = combs.passed.shape[2]
    turns = np.zeros((2, width), np.float32)
    for slot in range(len(h)):
        ramp(-figures[slot].delay, spreading.places, 0, width, (width - 1) / 2, turns)
        for i in range(len(symbols)):
            s = symbols[i]
            for span in range(len(spreading.nearest)):
                c = spreading.nearest[span, s]
                angle = 2 * math.pi * figures[slot].shift * (s - combs.times[c])
                turn = np.complex64(complex(math.cos(angle), math.sin(angle)))
                for f in range(combs.edges[span], combs.edges[span + 1]):
                    if x[i, f] != 0:
                        factor = x[i, f] * turn * complex(turns[0, f], turns[1, f])
                        for r in range(h.shape[2]):
                            out[slot, i, f, r] += factor * complex(
                                h[slot, c, r, 0, f], h[slot, c, r, 1, f]
                            )


@kernel
def over_slot(
    combs: Combs,
    spreading: Spreading,
    h: Numbers,
    products: Numbers,
    figures: Numbers,
    noise: Numbers,
    t: int,
    first: int,
    end: int,
    terms: Numbers,
    turn: Numbers,
    variance: Numbers,
) -> None:
    """On these subcarriers, stream t's part of a SlotChannel, and of variance [slots, tx, ...]."""
    count, rx, width = h.shape[1], h.shape[2], combs.passed.shape[2]
    turns, tile = np.zeros((2, width + SPARE), np.float32), np.zeros((2, rx * WIDTH), np.float32)
    mixing = np.zeros((2, terms.shape[1] * count), np.float32)
    for slot in range(len(h)):
        own = figures[slot]
        for s in range(0 if first else turn.shape[1]):
            angle = 2 * math.pi * own.shift * (s - (turn.shape[1] - 1) / 2)
            turn[slot, s, t] = complex(math.cos(angle), math.sin(angle))
        ramp(-own.delay, spreading.places, first, end, (width - 1) / 2, turns)
        for span in range(len(spreading.nearest)):
            start, stop = max(combs.edges[span], first), min(combs.edges[span + 1], end)
            if start < stop:
                weights = _weights(
                    combs, spreading, products[slot, span], own, noise[slot], rx, span
                )
                _mix(combs, spreading.basis, weights, own.shift, mixing)
                _write_terms(h[slot], mixing, turns, start, stop, tile, terms[slot], t)
                _write_variance(combs, weights, own, noise[slot], start, stop, variance[slot, t])


@helper
def _weights(
    combs: Combs,
    spreading: Spreading,
    products: Numbers,
    own: Any,
    noise: float,
    rx: int,
    span: int,
) -> Numbers:
    """[symbols, combs + 1] of the combs that cover a span, and the power that they lose."""
    count, used, power, noisy, samples = len(products), 0.0, 0.0, 0.0, 0.0
    f = combs.edges[span]
    seen, floor = np.zeros((count, count)), np.zeros((1, count))[0]
    for c in range(count):
        floor[c] = combs.span_passed[own.level, c, span] * combs.noise[c] * noise
        covers = combs.covers[c, f]
        used = used + covers
        power = power + covers * products[c, 0, c]
        noisy = noisy + covers * floor[c]
        samples += covers * combs.fitted[own.level, c] * rx
    power = max(power - noisy, 0.1 * noisy) / used + 1e-30
    weights = np.zeros((len(spreading.basis), count + 1))
    for i in range(count):
        floor[i] = floor[i] / power + LEAST_NOISE if combs.covers[i, f] else _UNUSED
        for s in range(len(weights)):
            weights[s, i] = combs.covers[i, f]
        for j in range(count):
            angle = 2 * math.pi * own.shift * (combs.times[i] - combs.times[j])
            seen[i, j] = products[i, 0, j] * math.cos(angle) + products[i, 1, j] * math.sin(angle)
    if used > 1:
        weigh_in_time(spreading.jakes, seen, power, floor, samples / used, weights)
    return weights


@step
def _mix(combs: Combs, basis: Numbers, weights: Numbers, shift: float, mixing: Numbers) -> None:
    """The row [terms, combs], with the shift taken out of each comb."""
    count = len(combs.times)
    for c in range(count):
        angle = -2 * math.pi * shift * (combs.times[c] - (len(basis) - 1) / 2)
        for k in range(basis.shape[1]):
            total = 0.0
            for s in range(len(basis)):
                total += basis[s, k] * weights[s, c]
            mixing[0, k * count + c] = total * math.cos(angle)
            mixing[1, k * count + c] = total * math.sin(angle)


@step
def _write_terms(
    h: Numbers,
    mixing: Numbers,
    turns: Numbers,
    start: int,
    stop: int,
    tile: Numbers,
    terms: Numbers,
    t: int,
) -> None:
    count, rx, zero = len(h), h.shape[1], broadcast(0.0, window(turns, 0))
    for k in range(len(terms)):
        for f in range(start, stop, WIDTH):
            for r in range(rx):
                total = make_complex(zero, zero)
                for c in range(count):
                    at = np.uint64(k * count + c)
                    factor = make_complex(
                        broadcast(mixing[0, at], zero), broadcast(mixing[1, at], zero)
                    )
                    total = fma(load(h[c, r], f), factor, total)
                store(tile, r * WIDTH, total * load(turns, f))
            for lane in range(WIDTH if f + WIDTH <= stop else stop - f):
                for r in range(rx):
                    at = np.uint64(r * WIDTH + lane)
                    terms[k, np.uint64(f + lane), r, np.uint64(t)] = complex(
                        tile[0, at], tile[1, at]
                    )


@step
def _write_variance(
    combs: Combs, weights: Numbers, own: Any, noise: float, start: int, stop: int, out: Numbers
) -> None:
    """The noise that passes, and what the filters in frequency and in time lose."""
    count, used, band = len(combs.times), 0.0, range(np.uint64(start), np.uint64(stop))
    excess = max(own.noise - noise * (1 + CHANCE / math.sqrt(own.samples + 1e-9)), 0.0)
    for c in range(count):
        used += combs.covers[c, start]
    for s in range(len(out)):
        row, flat = out[s], np.float32(weights[s, count] + excess * combs.noise[0])
        for f in band:
            row[f] = flat
        for c in range(count):
            noisy = np.float32(weights[s, c] * weights[s, c] * combs.noise[c] * noise)
            lost = np.float32(own.power * combs.covers[c, start] / used)
            passed, misfit = combs.passed[own.level, c], combs.misfit[own.level, c]
            for f in band:
                row[f] += noisy * passed[f] + lost * misfit[f]
