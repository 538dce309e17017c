"""The Wiener filter for all streams' channels at once, given symbols and separable priors.

A stream's covariance is a product of three: over time, frequency and the antennas. Each has a basis
in which the prior is white and the symbols' Gram matrix is diagonal. That leaves only the coupling
between streams, and the unevenness of the symbols, for conjugate gradients to remove.

A band is cut into windows of equal width, which share their statistics. So work grows linearly with
the subcarriers. The noise has variance 1 where an element's weight is 1. Channels `h` are
[windows, width, tx, k, rx], where k counts the terms of the evidence's time basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.modulation.grid import Grid, pilot_terms
from mimodet.receivers.estimators.doppler import polynomials
from mimodet.runtime.compile import kernel

_WIDEST = 288  # Subcarriers in a window. Wider ones cost more, and gain under 0.1 dB.
_BAND_ENTRIES = 1 << 19  # Of H in one symbol of a band.
_SETTLED = 0.01  # What is left to gain, as a share of the estimate's variance.


def bands(subcarriers: int, entries: int) -> Iterator[Numbers]:
    """The subcarriers [windows, width] of each. The last window may overlap its neighbour."""
    count = -(-subcarriers // _WIDEST)
    width = min(subcarriers, -(-subcarriers // (24 * count)) * 24)
    starts = np.arange(0, subcarriers, width).clip(max=subcarriers - width)
    pieces = -(-len(starts) // max(1, _BAND_ENTRIES // (width * entries)))
    for own in np.array_split(starts, pieces):
        yield own[:, None] + np.arange(width)


def adjoint(matrices: Numbers) -> Numbers:
    return matrices.conj().mT


def root(covariance: Numbers) -> Numbers:
    """L with LLᴴ = covariance, whose columns fall in size."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))[..., None, :])[..., ::-1]


class NormalEquations(NamedTuple):
    """The normal equations' side that depends on the symbols alone."""

    basis: Numbers  # [symbols, k] orthonormal
    symbols: Numbers  # The numbers of those that were used.
    regressors: Numbers  # [windows, width, tx·k, used] from y to the right-hand side
    gram: Numbers  # [windows, width, tx·k, tx·k]
    in_time: Numbers  # [tx, k, k] Together, these two are about each stream's own part of `gram`.
    in_frequency: Numbers  # [tx, width] with a mean of 1

    @classmethod
    def of(
        cls, basis: Numbers, symbols: Numbers, mean: Numbers, variance: Numbers, weights: Numbers
    ) -> "NormalEquations":
        """From x [windows, width, used, tx], as a mean and a variance, and the weights."""
        rows, (*places, used, tx), k = basis[symbols], mean.shape, basis.shape[1]
        plain = (mean[..., None] * rows[:, None]).reshape(*places, used, tx * k)
        regressors = adjoint(plain * weights[..., None])
        gram, pairs = regressors @ plain, (rows[:, :, None] * rows[:, None]).reshape(used, -1)
        if variance.any():
            unsure = np.tensordot(variance * weights[..., None], pairs, (2, 0))
            blocks = np.einsum("wftktl->wftkl", gram.reshape(*places, tx, k, tx, k))
            blocks += unsure.reshape(blocks.shape)
        power = ((mean.real**2 + mean.imag**2 + variance) * weights[..., None]).mean(0)
        by_symbol, by_subcarrier = power.mean(0).T, power.sum(1).T
        by_subcarrier /= np.maximum(by_subcarrier.mean(1, keepdims=True), 1e-30)
        return cls(
            basis, symbols, regressors, gram, (by_symbol @ pairs).reshape(tx, k, k), by_subcarrier
        )

    @classmethod
    def of_pilots(cls, grid: Grid, windows: Numbers, weight: float) -> "NormalEquations":
        """Over symbols that a cover code joins, the channel is taken to be constant."""
        basis = pilot_terms(grid)
        symbols = np.flatnonzero(basis.any(1))
        x = in_windows(grid.pilot_array[symbols], windows)
        weights = np.multiply(x.any(-1), weight, dtype=np.float32)
        return cls.of(basis, symbols, x, np.zeros(1, np.float32), weights)

    def matched(self, y: Numbers) -> Numbers:
        """The right-hand side, for y [windows, width, used, rx]."""
        return (self.regressors @ y).reshape(*y.shape[:2], len(self.in_time), -1, y.shape[-1])

    def apply(self, h: Numbers) -> Numbers:
        return (self.gram @ h.reshape(*self.gram.shape[:3], -1)).reshape(h.shape)

    def apply_own(self, h: Numbers) -> Numbers:
        return mix_terms(self.in_time, h) * self.in_frequency.T[..., None, None]


def in_windows(values: Numbers, windows: Numbers) -> Numbers:
    """[symbols, subcarriers, ...] to [windows, width, symbols, ...]"""
    return values.swapaxes(0, 1)[windows]


def mix_terms(matrices: Numbers, h: Numbers) -> Numbers:
    """Each stream's matrix [tx, new, k] times its terms."""
    out = np.zeros((*h.shape[:3], matrices.shape[1], h.shape[4]), np.complex64)
    h, matrices = np.ascontiguousarray(h, np.complex64), np.array(matrices, np.complex64, order="C")
    _mix(matrices, h.reshape(-1, *h.shape[2:]), out.reshape(-1, *out.shape[2:]))
    return out


@kernel
def _mix(matrices: Numbers, h: Numbers, out: Numbers) -> None:
    for f in range(len(h)):
        for t in range(h.shape[1]):
            for new in range(out.shape[2]):
                for k in range(h.shape[2]):
                    factor = matrices[t, new, k]
                    for r in range(h.shape[3]):
                        out[f, t, new, r] += factor * h[f, t, k, r]


@dataclass(frozen=True, eq=False)
class Axis:
    """A basis for each stream, in which the coefficients' prior is white."""

    vectors: Numbers  # [tx, length, count]
    information: Numbers  # [tx, count] the diagonal of the Gram matrix, falling

    @cached_property
    def adjoint(self) -> Numbers:
        return adjoint(self.vectors)

    @cached_property
    def power(self) -> Numbers:
        """[tx, length, count] of the vectors' entries."""
        return self.vectors.real**2 + self.vectors.imag**2

    @classmethod
    def of(cls, prior_root: Numbers, gram_of_root: Numbers) -> "Axis":
        values, turn = np.linalg.eigh(gram_of_root.astype(np.result_type(gram_of_root, float)))
        vectors = prior_root @ turn[..., ::-1].astype(prior_root.dtype)
        return cls(vectors.astype(np.complex64), values[..., ::-1].clip(0).astype(np.float32))

    @classmethod
    def in_time(cls, prior_root: Numbers, equations: NormalEquations) -> "Axis":
        seen = equations.basis.T @ prior_root
        return cls.of(prior_root, adjoint(seen) @ equations.in_time @ seen)

    @classmethod
    def in_frequency(cls, prior_root: Numbers, equations: NormalEquations) -> "Axis":
        exact = prior_root.astype(complex)
        return cls.of(prior_root, adjoint(exact) @ (equations.in_frequency[..., None] * exact))


class Filter:
    """Coefficients `g` are [windows, tx, delays, k, rx], in the bases of the three axes."""

    def __init__(
        self, equations: NormalEquations, time: Axis, frequency: Axis, antennas: Axis
    ) -> None:
        self.equations, self.time = equations, time
        self.frequency, self.antennas = frequency, antennas
        k = equations.basis.shape[1]
        self._terms = equations.basis.T @ time.vectors[..., :k]

    @property
    def information(self) -> Numbers:
        """[tx, delays, k, beams]"""
        by_delay = (
            self.frequency.information[:, :, None]
            * self.time.information[:, None, : self._terms.shape[1]]
        )
        return by_delay[..., None] * self.antennas.information[:, None, None]

    def release(self) -> None:
        """Once it has solved, it needs only the equations' small arrays."""
        self.equations = self.equations._replace(regressors=np.empty(0), gram=np.empty(0))

    def to_delays(self, values: Numbers) -> Numbers:
        """The frequency axis alone."""
        by_stream = values.reshape(*values.shape[:3], -1).swapaxes(1, 2)
        by_delay = self.frequency.adjoint @ by_stream
        return by_delay.reshape(*by_stream.shape[:2], -1, *values.shape[3:])

    def to_terms(self, values: Numbers) -> Numbers:
        return adjoint(self._terms)[:, None] @ values

    def to_beams(self, values: Numbers) -> Numbers:
        rows = values.reshape(*values.shape[:2], -1, values.shape[-1])
        return (rows @ self.antennas.vectors.conj()).reshape(values.shape)

    def _analyse(self, values: Numbers) -> Numbers:
        return self.to_beams(self.to_terms(self.to_delays(values)))

    def synthesise(self, g: Numbers, basis: Numbers | None = None) -> Numbers:
        """The channel, in the terms of the equations' time basis or of another."""
        terms = self._terms if basis is None else basis.T @ self.time.vectors[..., : g.shape[3]]
        rows = g.reshape(*g.shape[:2], -1, g.shape[-1]) @ self.antennas.vectors.mT
        rows = (terms[:, None] @ rows.reshape(g.shape)).reshape(*g.shape[:3], -1)
        h = np.empty((len(g), self.frequency.vectors.shape[1], g.shape[1], rows.shape[-1]), "F")
        np.matmul(self.frequency.vectors, rows, h.swapaxes(1, 2))
        return h.reshape(*h.shape[:3], -1, g.shape[-1])

    def solve(
        self, matched: Numbers, decoupled: Numbers, steps: int = 40
    ) -> tuple[Numbers, Numbers]:
        """g and h. `decoupled` is `matched` with as much of the coupling removed as is known."""
        scale = 1 / (1 + self.information)
        enough = _SETTLED * len(matched) * float((1 - scale).sum())
        g = self._analyse(decoupled) * scale
        h = self.synthesise(g)
        residual, direction, last = self._analyse(matched - self.equations.apply(h)) - g, 0 * g, 1.0
        for _ in range(steps):
            step = residual * scale
            if not (gain := float(np.vdot(residual, step).real)) > enough + 1e-20:
                break
            direction, last = step + gain / last * direction, gain
            moved = self.synthesise(direction)
            change = self._analyse(self.equations.apply(moved)) + direction
            length = gain / float(np.vdot(direction, change).real)
            g, h, residual = g + length * direction, h + length * moved, residual - length * change
        return g, h

    def variance(self, power: Numbers | None = None) -> Numbers:
        """[symbols, width, tx] of an entry's error. `power` [tx, rx] replaces that of the beams."""
        power = self.antennas.information if power is None else power
        shares = power / power.shape[1]
        # The terms beyond the equations' have no information, so all of them is left.
        left = np.empty(
            (len(shares), self.time.vectors.shape[2], self.frequency.vectors.shape[2]), "f"
        )
        left[...], k = shares.sum(1)[:, None, None], self._terms.shape[1]
        left[:, :k] = (1 / (1 + self.information) @ shares[:, None, :, None])[..., 0].mT
        by_stream = self.time.power @ left @ self.frequency.power.mT
        return by_stream.transpose(1, 2, 0)

    def error_covariance(self, energies: Numbers) -> Numbers:
        """[rx, rx] of what the errors add to y, on average, when streams send these energies."""
        time, frequency = self.time.power.mean(1), self.frequency.power.mean(1)
        k, left = self._terms.shape[1], 1 / (1 + self.information)
        shares = (frequency[:, :, None] * time[:, None, :k]).reshape(len(time), 1, -1)
        left = (shares @ left.reshape(len(time), -1, left.shape[3]))[:, 0]
        left += (frequency.sum(1) * time[:, k:].sum(1))[:, None]
        beams = self.antennas.vectors
        return ((beams * (left * energies[:, None])[:, None]) @ adjoint(beams)).sum(0)

    def degree(self, error: Numbers | float) -> int:
        """How many polynomials hold all of the channels but for this power, in each stream."""
        in_time = (abs(polynomials(self.time.vectors.shape[1]).T @ self.time.vectors) ** 2).sum(2)
        power = self.frequency.power.sum(2).mean(1) * self.antennas.information.mean(1)
        beyond = in_time[:, ::-1].cumsum(1)[:, ::-1] * (power / in_time.shape[1])[:, None]
        return max(1, int((beyond > np.reshape(error, (-1, 1))).any(0).sum()))
