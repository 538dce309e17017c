"""Limits that keep a recorded detector's digits, as inference/cavity.py has them for kernels."""

import numpy as np

from mimodet.engine.estimate import Array


def epsilon(like: Array) -> float:
    """That of the precision in which the array is worked out."""
    return float(np.finfo(like.dtype).eps)


def least_loading(power: Array) -> Array:
    """The least that can be added to an entry of HᴴH of this size, and still be felt."""
    return np.maximum(4 * epsilon(power) * power, epsilon(power) ** 2)


def most_loading(power: Array) -> Array:
    """More than this pins a stream no further, and costs digits."""
    return power * (1e3 if epsilon(power) > 1e-10 else 1e8)
