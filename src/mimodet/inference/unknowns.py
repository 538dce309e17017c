"""The unknowns of a linear system in x: a complex one for each stream, or two real ones.

The real model takes twice the work. It is needed where a stream is real, so that its imaginary
part can be pinned at zero.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mimodet.inference.alphabet import IS_REAL
from mimodet.inference.beliefs import mean_energy
from mimodet.inference.cavity import rounding_ceiling, rounding_floor
from mimodet.lanes.arrays import Array, is_complex, zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import maximum
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import inline


def kind_of_unknowns(batch: Batch) -> LaneArray:
    """An empty array of their type. A kernel compiles once for each of the two."""
    return _kind(batch.layout, batch.gram.dtype, batch.width)


@lru_cache(maxsize=64)
def _kind(layout: LaneArray, dtype: np.dtype[Any], width: int) -> LaneArray:
    has_real = layout.values[:, IS_REAL].any()
    return LaneArray((0,), np.finfo(dtype).dtype if has_real else dtype, width)


@inline
def new_unknowns(batch: Batch, kind: Array) -> Array:
    """Room for one vector of them."""
    return zeros(batch.gram.shape[1] * (1 if is_complex(kind) else 2), kind)


@inline
def unknown_of(i: int, x: Array) -> int:
    """Which of the unknowns x holds coordinate i."""
    return i >> 1 if is_complex(x) else i


@inline
def load_for_lmmse(batch: Batch, gram: Array, noise: Lanes, loading: Array) -> None:
    """What priors of each unknown's mean energy add to the diagonal of HᴴH."""
    step = 2 if len(loading) == len(gram) else 1
    for j in range(len(loading)):
        i = j * step
        diagonal = gram[i >> 1, i >> 1].real
        energy = mean_energy(batch, i) if i < len(batch.layout) else 0.5
        own = maximum(noise, rounding_floor(diagonal))
        loading[j] = own * (0.5 / energy) if energy else rounding_ceiling(diagonal + own)
