"""The unknowns of a linear system in x: a complex one for each stream, or two real ones.

The real model takes twice the work. It is needed where a stream is real, so that its imaginary
part can be pinned at zero.
"""

import numpy as np

from mimodet.kernels.alphabet import IS_REAL
from mimodet.kernels.arrays import Array, LaneArray, as_real
from mimodet.kernels.batch import Batch
from mimodet.kernels.beliefs import mean_energy
from mimodet.kernels.cavity import rounding_ceiling, rounding_floor
from mimodet.kernels.compile import inline
from mimodet.kernels.maths import maximum
from mimodet.kernels.simd import Lanes


def new_unknowns(batch: Batch) -> LaneArray:
    """Room for one vector of them. A kernel compiles once for each of the two types."""
    size, width = batch.gram.shape[1], batch.levels.values.shape[-1]
    if np.count_nonzero(batch.layout.values[:, IS_REAL]):
        return LaneArray((2 * size,), batch.levels.dtype, width)
    return LaneArray((size,), batch.gram.dtype, width)


@inline
def unknown_of(i: int, x: Array) -> int:
    """Which of the unknowns x holds coordinate i."""
    return i if len(as_real(x)) == len(x) else i >> 1


@inline
def load_for_lmmse(batch: Batch, gram: Array, noise: Lanes, loading: Array) -> None:
    """What priors of each unknown's mean energy add to the diagonal of HᴴH."""
    step = 2 * len(gram) // len(loading)
    for j in range(len(loading)):
        i = j * step
        diagonal, energy = (
            gram[i >> 1, i >> 1].real,
            mean_energy(batch, i) if i < len(batch.layout) else 0.5,
        )
        own = maximum(noise, rounding_floor(diagonal))
        loading[j] = own * (0.5 / energy) if energy else rounding_ceiling(diagonal + own)
