"""Checks on the arrays that callers pass."""

import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Numbers = NDArray[Any]


def as_numbers(name: str, value: ArrayLike, *, real: bool = False) -> Numbers:
    expected = "real numbers" if real else "numbers"
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked entries; expected {expected} throughout")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not an array of {expected}: {error}") from None
    if array.dtype.kind not in ("iuf" if real else "iufc"):
        came = reprlib.repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise ValueError(f"{name} is {came}; expected {expected}")
    return array


def check_finite(name: str, array: Numbers) -> None:
    if not np.isfinite(array).all():
        came = "NaN" if np.isnan(array).any() else "infinity"
        raise ValueError(f"{name} contains {came}; expected finite numbers")


def unbroadcast(array: Numbers, kept_axes: int) -> Numbers:
    """Leading axes along which a view repeats itself shrink to one entry."""
    steps = array.strides[: array.ndim - kept_axes]
    return array[tuple(slice(None) if step else slice(1) for step in steps)]
