"""A channel over OFDM slots, kept as a few terms in time so that no slot is ever held whole."""

import math
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers, read_only
from mimodet.common.limits import check_memory
from mimodet.lanes.arrays import set_window, short_window, window
from mimodet.lanes.maths import broadcast, fma, swap_pairs
from mimodet.lanes.rows import WIDTH
from mimodet.runtime.compile import inline, kernel, step

_NEAR = 512  # Entries of H that are formed together.
_STILL = np.empty((0, 0, 0), np.complex64)

Parts = tuple[Numbers, Numbers, Numbers]


def new_terms(*shape: int) -> Numbers:
    """Zeros for a SlotChannel, if there is room."""
    check_memory("the channel over a slot", 8 * math.prod(shape))
    return np.zeros(shape, np.complex64)


class SlotChannel(NamedTuple):
    """H[slot, symbol] = turn[slot, symbol] · Σₖ time[symbol, k] · terms[slot, k]."""

    time: Numbers  # [symbols, terms] real
    terms: Numbers  # [slots, terms, subcarriers, rx, tx] complex
    turn: Numbers | None = None  # [slots, symbols, tx] of each stream, by its frequency offset

    @classmethod
    def of(cls, time: Numbers, terms: Numbers, turn: Numbers | None = None) -> "SlotChannel":
        return cls(
            np.array(time, np.float32, order="C"), np.ascontiguousarray(terms, np.complex64), turn
        )

    @classmethod
    def of_array(cls, H: Numbers, symbols: int, subcarriers: int) -> "SlotChannel":
        """From [slots, symbols or 1, subcarriers or 1, rx, tx]."""
        time = np.ones((symbols, 1)) if H.shape[1] == 1 else np.eye(symbols)
        return cls.of(time, np.broadcast_to(H, (*H.shape[:2], subcarriers, *H.shape[3:])))

    @property
    def _table(self) -> Numbers:
        return read_only(self.terms.view(np.float32).reshape(*self.terms.shape[:3], -1))

    @property
    def _turn(self) -> Numbers:
        """Kernels take an empty one for none."""
        return _STILL if self.turn is None else np.ascontiguousarray(self.turn, np.complex64)

    @property
    def _parts(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.time, self._table, self._turn

    def at(self, elements: Numbers) -> Numbers:
        """[count, rx, tx], for elements that are numbered through all slots."""
        shape = len(elements), *self.terms.shape[3:]
        room = np.empty((1, 2 * math.prod(shape) + WIDTH), np.float32)
        _at(self._parts, elements, room)
        return np.ndarray(shape, np.complex64, room)

    def select(self, slots: Numbers) -> "SlotChannel":
        return SlotChannel(
            self.time, self.terms[slots], None if self.turn is None else self.turn[slots]
        )

    def of_streams(self, streams: slice | list[int]) -> "SlotChannel":
        turn = None if self.turn is None else self.turn[..., streams]
        return SlotChannel.of(self.time, self.terms[..., streams], turn)

    def gains(self) -> Numbers:
        """[slots, rx, tx] the mean of |H|² over a slot, without the turns."""
        slots, _, width, rx, tx = self.terms.shape
        # With orthonormal weights in time, the terms' powers add.
        parts = np.linalg.qr(self.time, "r") @ self._table.reshape(*self.terms.shape[:2], -1)
        parts = parts.reshape(slots, -1, 2 * rx * tx)
        sums = np.einsum("sfi,sfi->si", parts, parts).reshape(slots, rx, tx, 2)
        return sums.sum(3, float) / (len(self.time) * width)

    def updated(self, slots: Numbers, new: "SlotChannel") -> "SlotChannel":
        """With `new` for these slots. The terms are the more numerous ones, if they span both."""
        time = max(self.time, new.time, key=lambda time: time.shape[1])
        if not all(
            np.allclose(time @ np.linalg.pinv(time) @ own.time, own.time, atol=1e-5)
            for own in (self, new)
        ):
            time = np.eye(len(time), dtype=np.float32)
        # Rounding keeps the terms exact where they stay the same.
        changes = ((np.linalg.pinv(time.astype(float)) @ own.time).round(6) for own in (self, new))
        terms, later = (
            SlotChannel.of(c, own.terms).whole()
            for c, own in zip(changes, (self, new), strict=True)
        )
        terms[slots] = later
        if self.turn is None and new.turn is None:
            return SlotChannel(time, terms)
        turn = np.ones((len(terms), len(time), terms.shape[4]), np.complex64)
        turn[...] = 1 if self.turn is None else self.turn
        turn[slots] = 1 if new.turn is None else new.turn
        return SlotChannel(time, terms, turn)

    def whole(self) -> Numbers:
        """[slots, symbols, subcarriers, rx, tx]"""
        shape = len(self.terms), len(self.time), *self.terms.shape[2:]
        H = (self.time @ self._table.reshape(*self.terms.shape[:2], -1)).view("F").reshape(shape)
        return H if self.turn is None else np.multiply(H, self.turn[:, :, None, None], H)

    def apply(self, x: Numbers) -> Numbers:
        """Hx, for x [slots, symbols, subcarriers, tx]."""
        y = np.empty((*x.shape[:3], self.terms.shape[3]), np.complex64)
        _apply(self._parts, np.ascontiguousarray(x, np.complex64), y)
        return y

    def distance(self, other: "SlotChannel", mask: Numbers) -> Numbers:
        """[2, slots]: Σ ‖other − H‖² and Σ ‖H‖², over the elements in the mask."""
        sums = np.zeros((2, len(self.terms)))
        _distance(self._parts, other._parts, read_only(mask), sums)
        return sums


@inline
def _new_turns(channel: Parts) -> Numbers:
    """Room for the turns' real and imaginary parts, for as many numbers as they take to repeat."""
    return np.zeros((2, channel[2].shape[2] * WIDTH), np.float32)


@step
def _expand(
    channel: Parts, row: int, f: int, count: int, turns: Numbers, out: Numbers, at: int
) -> None:
    """From number `at` of `out` on: H for so many subcarriers of one row of the slots' symbols.

    The lanes may write past its end.
    """
    time, table, turn = channel
    slot, s, each = row // len(time), row % len(time), table.shape[3]
    length, stride, period = count * each, table.shape[2] * each, turns.shape[1]
    source, t = (slot * table.shape[1] * table.shape[2] + f) * each, 0
    for i in range(0, period if period < length else length, 2):
        real, imag = turn[slot, s, t].real, turn[slot, s, t].imag
        turns[0, i], turns[0, i + 1], turns[1, i], turns[1, i + 1] = real, real, -imag, imag
        t = t + 1 if t + 1 < turn.shape[2] else 0
    weights, place, zero = time[s], 0, broadcast(0.0, short_window(table, 0, 0))
    for k in range(len(weights)):
        if weights[k] or not k:
            first, weight = source + k * stride, weights[k]
            for i in range(0, length, WIDTH):
                total = window(out, at + i) if k else zero
                set_window(
                    out,
                    at + i,
                    fma(short_window(table, first + i, table.size - first - i), weight, total),
                )
    for i in range(at, at + length if period else at, WIDTH):
        plain = window(out, i)
        set_window(
            out,
            i,
            fma(swap_pairs(plain), window(turns, period + place), plain * window(turns, place)),
        )
        place = place + WIDTH if place + WIDTH < period else 0


@kernel
def _at(channel: Parts, elements: Numbers, out: Numbers) -> None:
    turns, (_, _, width, each), n = _new_turns(channel), channel[1].shape, 0
    most = 8 * _NEAR // each + 1  # So many stay in the cache through all terms.
    while n < len(elements):
        row, f, count = elements[n] // width, elements[n] % width, 1
        limit = min(min(width - f, len(elements) - n), most)
        while count < limit and elements[np.uint64(n + count)] == elements[n] + count:
            count += 1
        _expand(channel, row, f, count, turns, out, n * each)
        n += count


@kernel
def _apply(channel: Parts, x: Numbers, y: Numbers) -> None:
    """A few subcarriers' terms stay in the cache for all of their symbols."""
    (slots, symbols, width, tx), rx = x.shape, y.shape[3]
    turns, each = _new_turns(channel), _NEAR // (rx * tx) + 1
    H = np.zeros((1, 2 * each * rx * tx + WIDTH), np.float32)
    for slot in range(slots):
        for first in range(0, width, each):
            count = each if first + each < width else width - first
            for s in range(symbols):
                _expand(channel, slot * symbols + s, first, count, turns, H, 0)
                for f in range(first, first + count):
                    for r in range(rx):
                        real = imag = np.float32(0)
                        for t in range(tx):
                            at = np.uint64(2 * (((f - first) * rx + r) * tx + t))
                            a, b, own = H[0, at], H[0, at + np.uint64(1)], x[slot, s, f, t]
                            real += a * own.real - b * own.imag
                            imag += a * own.imag + b * own.real
                        y[slot, s, f, r] = complex(real, imag)


@kernel
def _distance(channel: Parts, estimate: Parts, mask: Numbers, sums: Numbers) -> None:
    (symbols, width), size = mask.shape, channel[1].shape[3]
    turns, other_turns, each = _new_turns(channel), _new_turns(estimate), 2 * _NEAR // size + 1
    H = np.zeros((2, each * size + WIDTH), np.float32)
    for slot in range(sums.shape[1]):
        for first in range(0, width, each):
            count = each if first + each < width else width - first
            for s in range(symbols):
                _expand(channel, slot * symbols + s, first, count, turns, H, 0)
                _expand(estimate, slot * symbols + s, first, count, other_turns, H, H.shape[1])
                error = power = np.float32(0)
                for f in range(count):
                    for i in range(np.uint64(f * size), np.uint64((f + mask[s, first + f]) * size)):
                        miss = H[0, i] - H[1, i]
                        error, power = error + miss * miss, power + H[0, i] * H[0, i]
                sums[0, slot] += error
                sums[1, slot] += power
