"""The `rng` of `detect`. Its numbers depend on the seed and on the vector's position alone.

So a replay and the plain function draw the same, in any batch and on any thread.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.estimate import Array
from mimodet.lanes import arrays
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.random import Key, normal, philox, uniform
from mimodet.runtime.compile import kernel

KINDS = "uniform", "normal"


def draw(kind: str, count: int, key: Key, position: LaneArray, real: np.dtype[Any]) -> LaneArray:
    """[groups, run, at least `count`] the first numbers of each vector of a batch."""
    out = LaneArray((*position.shape[:2], count + -count % 4), real, position.values.shape[-1])
    _draw(key, position, kind == "normal", out)
    return out


@kernel
def _draw(key: Key, position: arrays.Array, is_normal: bool, out: arrays.Array) -> None:
    for group in range(out.shape[0]):
        for vector in range(out.shape[1]):
            numbers = out[group, vector]
            low, high = position[group, vector, 0], position[group, vector, 1]
            for i in range(0, len(numbers), 4):
                words = philox(key, low, high, (i >> 1) + is_normal)
                for k in range(0, 4, 2):
                    if is_normal:
                        first, second = normal(words[k], words[k + 1], out)
                        first, second = math.sqrt(2) * first, math.sqrt(2) * second
                    else:
                        first, second = uniform(words[k], out), uniform(words[k + 1], out)
                    numbers[i + k], numbers[i + k + 1] = first, second


class Drawn:
    """The numbers of one vector as plain arrays, in their order."""

    def __init__(self, key: Key, position: int) -> None:
        self._key, self._position = key, LaneArray((1, 1, 2), np.dtype(np.uint32), 1)
        self._position.values[0, 0, :, 0] = position % 2**32, position >> 32
        self._numbers, self._used = dict.fromkeys(KINDS, np.empty(0)), dict.fromkeys(KINDS, 0)

    def __call__(self, kind: str, count: int) -> Numbers:
        start = self._used[kind]
        end = self._used[kind] = start + count
        if end > len(self._numbers[kind]):
            more = draw(kind, 2 * end, self._key, self._position, np.dtype(float))
            self._numbers[kind] = more.values.ravel()
        return self._numbers[kind][start:end].copy()


class Random:
    """The usual methods of `numpy.random.Generator`, with the same arguments."""

    def __init__(self, take: Callable[[str, int], Array], as_array: Callable[[Any], Array]) -> None:
        """`take(kind, count)` gives the next numbers of a kind."""
        self._take, self._as_array = take, as_array

    def __getattr__(self, name: str) -> Any:
        known = ", ".join(method for method in vars(Random) if not method.startswith("_"))
        raise AttributeError(f"the rng of detect has no {name}; it has {known}")

    def _next(self, kind: str, size: Any, *parameters: Array) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, parameters) if size is None else [size])
        return self._take(kind, math.prod(shape)).reshape(shape)[()]

    def random(self, size: Any = None) -> Array:
        return self._next("uniform", size)

    def uniform(self, low: Array = 0.0, high: Array = 1.0, size: Any = None) -> Array:
        return low + (high - low) * self._next("uniform", size, low, high)

    def standard_normal(self, size: Any = None) -> Array:
        return self._next("normal", size)

    def normal(self, loc: Array = 0.0, scale: Array = 1.0, size: Any = None) -> Array:
        return loc + scale * self._next("normal", size, loc, scale)

    def exponential(self, scale: Array = 1.0, size: Any = None) -> Array:
        return -scale * np.log(self._next("uniform", size, scale))

    def gumbel(self, loc: Array = 0.0, scale: Array = 1.0, size: Any = None) -> Array:
        return loc - scale * np.log(-np.log(self._next("uniform", size, loc, scale)))

    def integers(
        self, low: Array, high: Array = None, size: Any = None, endpoint: bool = False
    ) -> Array:
        low, high = (0, low) if high is None else (low, high)
        share = self._next("uniform", size, low, high)
        return low + np.floor((high + endpoint - low) * share).astype(int)

    def permutation(self, x: Any) -> Array:
        return self.choice(x, x if isinstance(x, int | np.integer) else len(x), replace=False)

    def shuffle(self, x: Array) -> None:
        x[...] = self.permutation(x)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Array = None) -> Array:
        is_count = isinstance(a, int | np.integer)
        count, p = a if is_count else len(a), None if p is None else self._as_array(p)
        if not replace:  # The first to arrive of exponential clocks with these rates.
            times = self.random(count) if p is None else self.exponential(size=count) / p
            shape = np.broadcast_shapes(() if size is None else size)
            chosen = np.argsort(times)[: math.prod(shape)].reshape(shape)[()]
        elif p is None:
            chosen = self.integers(count, size=size)
        else:
            chosen = (self.random(size)[..., None] > np.cumsum(p)[:-1]).sum(-1)
        return chosen if is_count else self._as_array(a)[chosen]
