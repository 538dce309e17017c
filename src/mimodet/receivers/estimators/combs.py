"""A stream's pilots as rows of cells: least squares on each cell, and the filter along each row."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.bundles import Bundle
from mimodet.lanes.rows import SPARE, WIDTH, as_rows, combine, new_rows, store
from mimodet.modulation.cells import Cells
from mimodet.modulation.grid import Grid, pilot_terms
from mimodet.modulation.pilots import coverage
from mimodet.receivers.estimators.taps import BLOCK, NEAREST, Comb, comb_at
from mimodet.runtime.compile import kernel, step

FIRST_SNR = 1e3  # Assumed until the noise is measured.
LEAST_NOISE = 1e-9  # Of a stream's power.
_STEP_DB, _LEVELS = 3, 40  # Between the SNRs that filters are kept for, and their number.

# What is found of a stream in a slot.
FIGURES = np.dtype(
    [
        ("delay", float),  # In turns per subcarrier.
        ("shift", float),  # In turns per symbol.
        ("total", float),  # The mean power of its cells,
        ("cell_noise", float),  # and the parts of that which are noise
        ("power", float),  # and an entry of H.
        ("level", int),  # Of the filter.
        ("noise", float),  # That which would leave such residuals,
        ("samples", float),  # and in how many samples.
    ]
)


@dataclass(frozen=True, eq=False)
class Combs(Bundle):
    """One stream's. Each comb's cells are padded to the longest one's number."""

    counts: Numbers  # [combs] of cells
    places: Numbers  # [combs, cells]
    sides: Numbers  # [combs, 2, cells]
    times: Numbers  # [combs] in symbols
    noise: Numbers  # [combs] of a cell's estimate, over that of an element
    covers: Numbers  # [combs, subcarriers] 1 where it is dense enough to count
    edges: Numbers  # Of the spans of subcarriers that the same combs cover. A hop has several.
    most_together: int  # The combs that cover one subcarrier.
    # Least squares, as a sparse matrix from a slot's elements:
    entries: Numbers  # [combs, 2, cells] where each cell's begin and end
    sources: Numbers
    factors: Numbers
    # The filter. `Stream.prepare` fills in each level when it is first needed.
    starts: Numbers  # [combs, blocks]
    kinds: Numbers  # [combs, blocks]
    is_ready: Numbers  # [levels]
    weights: Numbers  # [levels, combs] rows of [shapes, nearest, spare]
    passed: Numbers  # [levels, combs, subcarriers]
    misfit: Numbers  # [levels, combs, subcarriers]
    span_passed: Numbers  # [levels, combs, spans] the means on each,
    mean_passed: Numbers  # [levels, combs] and on the whole band
    fitted: Numbers  # [levels, combs]
    left: Numbers  # [levels]


class Stream:
    def __init__(self, grid: Grid, cells: Cells) -> None:
        symbol, subcarrier = np.divmod(cells.elements, grid.subcarriers)
        group, numbers, sends = pilot_terms(grid).argmax(1)[symbol], [], []
        self.each: list[Comb] = []
        self.symbols: list[Numbers] = []  # Of each comb.
        for inside in (group == number for number in np.unique(group)):
            own, member = np.unique(cells.cell[inside], return_inverse=True)
            places = np.bincount(member, subcarrier[inside]) / np.bincount(member)
            self.each.append(comb_at(np.sort(places).tobytes(), grid.subcarriers, grid.prefix))
            self.symbols.append(np.unique(symbol[inside]))
            numbers.append(own[places.argsort()])
            sends.append(np.bincount(subcarrier[inside], minlength=grid.subcarriers) > 0)
        self.covers, matrix = coverage(np.array(sends)), cells.weights
        by_level, shapes = (_LEVELS, len(numbers)), max(len(c.windows[2]) for c in self.each)
        edges = np.flatnonzero(np.r_[True, np.diff(self.covers).any(0), True])
        self.combs = Combs(
            counts=np.array(list(map(len, numbers))),
            places=_padded([comb.places for comb in self.each], float),
            sides=_padded([comb.sides for comb in self.each], np.uint32),
            times=np.array([own.mean() for own in self.symbols]),
            noise=np.array([cells.noise[own].mean() for own in numbers]),
            covers=self.covers.astype(np.float32),
            edges=edges,
            most_together=int(self.covers.sum(0).max()),
            entries=_padded([matrix.indptr[[own, own + 1],] for own in numbers], np.uint32),
            sources=matrix.indices.astype(np.uint32),
            factors=matrix.data,
            starts=np.array([comb.windows[0] for comb in self.each]),
            kinds=np.array([comb.windows[1] for comb in self.each]),
            is_ready=np.zeros(_LEVELS, np.uint8),
            weights=new_rows(*by_level, shapes * NEAREST * SPARE),
            passed=np.zeros((*by_level, grid.subcarriers), np.float32),
            misfit=np.zeros((*by_level, grid.subcarriers), np.float32),
            span_passed=np.zeros((*by_level, len(edges) - 1)),
            mean_passed=np.zeros(by_level),
            fitted=np.zeros(by_level),
            left=np.zeros(_LEVELS),
        )

    def filter(
        self, values: Numbers, noise: Numbers, figures: Numbers, h: Numbers, residuals: Numbers
    ) -> None:
        """From rows of cells [slots, combs, rx] to rows of subcarriers. An unknown noise is < 0."""
        while (level := _filter(self.combs, values, noise, figures, h, residuals)) >= 0:
            self.prepare(level)

    def prepare(self, level: int) -> None:
        combs, each = self.combs, [comb.taps(level * _STEP_DB) for comb in self.each]
        for c, (weights, passed, misfit, fitted, _) in enumerate(each):
            padding = (0, 0), (0, NEAREST - weights.shape[2]), (0, SPARE - BLOCK)
            row = as_rows(np.pad(weights.mT, padding).ravel())
            combs.weights[level, c, :, : row.shape[1]] = row
            combs.passed[level, c], combs.misfit[level, c] = passed, misfit
            combs.span_passed[level, c] = np.add.reduceat(passed, combs.edges[:-1]) / np.diff(
                combs.edges
            )
            combs.mean_passed[level, c], combs.fitted[level, c] = passed.mean(), fitted
        combs.left[level] = sum(taps.left for taps in each)
        combs.is_ready[level] = True


def _padded(rows: list[Numbers], dtype: Any) -> Numbers:
    out = np.zeros((len(rows), *rows[0].shape[:-1], max(row.shape[-1] for row in rows)), dtype)
    for target, row in zip(out, rows, strict=True):
        target[..., : row.shape[-1]] = row
    return out


@kernel
def add_cells(combs: Combs, y: Numbers, values: Numbers) -> None:
    """Least squares on y [slots, elements, rx], onto the rows `values` [slots, combs, rx]."""
    for slot in range(len(y)):
        for c in range(len(combs.counts)):
            for i in range(combs.counts[c]):
                for entry in range(combs.entries[c, 0, i], combs.entries[c, 1, i]):
                    factor, source = combs.factors[entry], combs.sources[entry]
                    for r in range(y.shape[2]):
                        value = y[slot, source, r]
                        values[slot, c, r, 0, i] += (
                            factor.real * value.real - factor.imag * value.imag
                        )
                        values[slot, c, r, 1, i] += (
                            factor.real * value.imag + factor.imag * value.real
                        )


@kernel
def _filter(
    combs: Combs, values: Numbers, noise: Numbers, figures: Numbers, h: Numbers, residuals: Numbers
) -> int:
    """Returns a level that must be prepared first, or −1."""
    slots, count, rx = values.shape[0], values.shape[1], values.shape[2]
    for slot in range(slots):
        own, total = figures[slot], 0.0
        _choose_level(combs, noise[slot], rx, own)
        if not combs.is_ready[own.level]:
            return own.level
        for c in range(count):
            for r in range(rx):
                at = slot, c, r
                total += _filter_row(combs, own.level, c, values[at], h[at], residuals[at])
        own.samples = combs.left[own.level] * rx
        own.noise = total / (own.samples + 1e-9)
    return -1


@step
def _choose_level(combs: Combs, noise: float, rx: int, own: Any) -> None:
    gain, cells = 0.0, 0
    for c in range(len(combs.counts)):
        gain, cells = gain + combs.noise[c] / len(combs.counts), cells + combs.counts[c]
    own.cell_noise = own.total / FIRST_SNR if noise < 0 else noise * gain
    own.power = max(own.total - own.cell_noise, own.cell_noise / math.sqrt(cells * rx) + 1e-30)
    # The combs are averaged afterwards, unless the channel moves.
    snr = own.power * combs.most_together / max(own.cell_noise, LEAST_NOISE * own.power)
    own.level = int(min(10 * math.log10(snr) / _STEP_DB + 0.5, _LEVELS - 1.0)) if snr > 1 else 0


@step
def _filter_row(
    combs: Combs, level: int, c: int, cells: Numbers, h: Numbers, residuals: Numbers
) -> float:
    """Returns the residuals' energy, in units of an element's noise."""
    weights, count, total = combs.weights[level, c], combs.counts[c], np.float32(0)
    nearest = NEAREST if count > NEAREST else count
    for block in range(combs.starts.shape[1]):
        at, start = combs.kinds[c, block] * NEAREST * SPARE, combs.starts[c, block]
        for f in range(0, BLOCK, WIDTH):
            if block * BLOCK + f < combs.passed.shape[2]:
                store(
                    h,
                    block * BLOCK + f,
                    combine(weights, at + f, SPARE, cells, start, nearest, 1.0),
                )
    for part in range(2):
        for i in range(count):
            between = h[part, combs.sides[c, 0, i]] + h[part, combs.sides[c, 1, i]]
            residuals[part, i] = miss = cells[part, i] - np.float32(0.5) * between
            total += miss * miss
    return total / combs.noise[c]
