"""Telling streams apart by any pilots: least squares in cells of constant channel."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.modulation.pilots import runs_of

_MOST_LOSS = 1e3  # By which separating the streams may raise an estimate's noise.
_APART = 8  # A cell that spans distant symbols counts as so many times wider.


class Cells(NamedTuple):
    """One stream's pilots. Elements are numbered through the slot, symbol by symbol."""

    elements: Numbers  # [pilots] those on which it sends,
    cell: Numbers  # [pilots] and the cell of each
    weights: Any  # Sparse [cells, elements of the slot]: from y to a cell's estimate
    noise: Numbers  # [cells] an estimate's variance, over that of the noise


def separate(pilots: Numbers, least_width: int) -> list[Cells]:
    """For pilots [symbols, subcarriers, tx]. A cell spans at least so many of a comb's teeth."""
    from scipy import sparse

    subcarriers, table = pilots.shape[1], pilots.reshape(-1, pilots.shape[2])
    sends = table != 0
    if not sends.any(0).all():
        raise ValueError(f"stream {sends.any(0).argmin() + 1} has no pilot; expected some for each")
    overlap = sparse.csr_array(sends, dtype=np.int32)
    _, families = sparse.csgraph.connected_components(overlap.T @ overlap)
    found: dict[int, Cells] = {}
    for streams in (np.flatnonzero(families == family) for family in np.unique(families)):
        elements = np.flatnonzero(sends[:, streams].any(1))
        own = table[elements][:, streams].astype(complex)
        best = _best_cut(own, *np.divmod(elements, subcarriers), least_width)
        if best is None:
            raise ValueError(
                f"the pilots cannot separate the streams {(streams + 1).tolist()} (counted from "
                "1), which share elements; expected linearly independent pilots"
            )
        cell, inverse = best
        for i, stream in enumerate(streams.tolist()):
            weights = np.vecdot(own, inverse[:, i][cell]).astype(np.complex64)
            matrix = sparse.csr_array((weights, (cell, elements)), (len(inverse), len(table)))
            used = own[:, i] != 0
            found[stream] = Cells(elements[used], cell[used], matrix, inverse[:, i, i].real)
    return [found[stream] for stream in range(len(found))]


def _best_cut(
    pilots: Numbers, symbol: Numbers, subcarrier: Numbers, least_width: int
) -> tuple[Numbers, Numbers] | None:
    """Each element's cell, and each cell's (PᴴP)⁻¹. Small cells are good, and so is little loss."""
    best, least = None, np.inf
    for size, cell in _cuts(symbol, subcarrier, pilots.shape[1], least_width):
        if size >= least or np.bincount(cell).min() < pilots.shape[1]:
            continue
        order = cell.argsort(kind="stable")
        parts = np.split(pilots[order], np.flatnonzero(np.diff(cell[order])) + 1)
        gram = np.array([part.conj().T @ part for part in parts])
        energy = gram.diagonal(0, 1, 2).real
        if energy.all():
            inverse = np.linalg.inv(gram + 1e-9 * energy[:, None] * np.eye(pilots.shape[1]))
            loss = (inverse.diagonal(0, 1, 2).real * energy).max()
            if loss < _MOST_LOSS and size * loss**2 < least:
                best, least = (cell, inverse), size * loss**2 * 0.999
    return best


def _cuts(
    symbol: Numbers, subcarrier: Numbers, streams: int, least_width: int
) -> Iterator[tuple[float, Numbers]]:
    """Cells of one symbol, of a run of them, or of all; each with several widths."""
    symbols = np.unique(symbol)
    groupings = [(1, list(np.c_[symbols])), (1, runs_of(symbols)), (_APART, [symbols])]
    groupings = groupings[least_width > 1 :]  # Cover codes span a run of symbols too.
    for (penalty, groups), stretch in itertools.product(groupings, (1, 1.5, 2, 3, 4, 8, 1e6)):
        width = int(stretch * max(least_width, -(-streams // min(map(len, groups)))))
        cell, widest, count = np.empty(len(symbol), int), 0, 0
        for group in groups:
            inside = np.isin(symbol, group)
            teeth, place = np.unique(subcarrier[inside], return_inverse=True)
            cells = max(len(teeth) // width, 1)  # The last one takes the teeth that are left over.
            cell[inside] = count + np.minimum(place // width, cells - 1)
            widest, count = max(widest, min(width, len(teeth))), count + cells
        yield penalty * widest, cell
