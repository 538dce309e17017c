"""Checking the arrays that callers pass, and reading them in pieces."""

import ctypes
import math
import reprlib
from collections.abc import Hashable, Iterable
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
    return (
        array if all(steps) else array[tuple(slice(None) if step else slice(1) for step in steps)]
    )


def read_only(array: Numbers) -> Numbers:
    """A view. Kernels would compile once for read-only arrays, and again for writable ones."""
    view = array.view()
    view.setflags(write=False)
    return view


class Rows:
    """An array `[*leading, *row]` whose rows are fetched by their flat number."""

    def __init__(self, array: Numbers, row_axes: int) -> None:
        self.array = array[None]  # So that there is always a leading axis.
        self._leading = self.array.shape[: self.array.ndim - row_axes]
        self._row = self.array.shape[len(self._leading) :]

    def take(self, rows: Numbers) -> Numbers:
        """`[*rows.shape, *row]`, as a copy."""
        if self.array.flags.c_contiguous:
            return self.array.reshape(-1, *self._row).take(rows, axis=0)
        return self.array[np.unravel_index(rows, self._leading)]

    def span(self, rows: slice) -> Numbers:
        """Consecutive rows, contiguous and read-only. They are copied only if need be."""
        if self.array.flags.c_contiguous and self.array.flags.aligned:
            part = self.array.reshape(-1, *self._row)[rows]
        else:
            part = np.ascontiguousarray(self.take(np.arange(rows.start, rows.stop)))
        return read_only(part)

    def table(self, rows: Numbers, dtype: np.dtype[Any]) -> tuple[Numbers, Numbers]:
        """A table of real numbers for a kernel, and where `rows` lie in it."""
        array, flags = self.array, self.array.flags
        if not (array.dtype == dtype and flags.c_contiguous and flags.aligned):
            needed, places = np.unique(rows, return_inverse=True)
            array, rows = np.ascontiguousarray(self.take(needed), dtype), places.reshape(rows.shape)
        table = array.reshape(-1, math.prod(self._row)).view(dtype.char.lower())
        table.setflags(write=False)
        return table, rows


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in pairs)


def returned(
    author: object,
    name: str,
    value: Any,
    shape: tuple[int, ...],
    dtype: Any,
    exact_axes: int | None = None,
    least: float | None = None,
) -> Numbers:
    """A copy of what a user's class returned, or a ValueError that names the class.

    With `exact_axes`, the axes before so many last ones may broadcast. They stay short, except for
    the first, which counts the problems.
    """
    who = f"{type(author).__name__} returned {name}"
    is_flags = getattr(value, "dtype", None) == np.bool_ and np.dtype(dtype).kind in "bi"
    array = (
        value if is_flags else as_numbers(f"what {who} as", value, real=np.dtype(dtype).kind != "c")
    )
    exact = len(shape) if exact_axes is None else exact_axes
    is_exact = array.shape[array.ndim - exact :] == shape[len(shape) - exact :]
    if not (is_exact and broadcasts(array.shape, shape)):
        expected = shape if exact_axes is None else f"one that broadcasts to {shape}"
        raise ValueError(f"{who} of shape {array.shape}; expected {expected}")
    if max(exact, 1) < array.ndim < len(shape) and array.shape[0] == shape[0] > 1:
        raise ValueError(
            f"{who} of shape {array.shape}, which is ambiguous; expected all of {len(shape)} axes"
        )
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(array).all() and np.isfinite(array := array.astype(dtype)).all()
    if not is_finite or (least is not None and (array < least).any()):
        raise ValueError(f"{who} with {'a negative value' if is_finite else 'NaN or infinity'}")
    array = array[(None,) * (len(shape) - array.ndim)]
    return array if len(array) == shape[0] else np.repeat(array, shape[0], 0)


def equal_ones(values: Iterable[Hashable]) -> list[list[int]]:
    """The places of each distinct value."""
    places: dict[Hashable, list[int]] = {}
    for place, value in enumerate(values):
        places.setdefault(value, []).append(place)
    return list(places.values())


def address_of(array: NDArray[Any]) -> int:
    """Several times as fast as NumPy's own ways."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
