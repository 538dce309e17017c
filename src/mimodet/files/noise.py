"""A capture's noise, lined up with its vectors."""

import math

import numpy as np

from mimodet.files.alignment import Reading
from mimodet.files.errors import shape_text
from mimodet.files.variables import Array, Shape, Variable, finite_complex, long_axes


def variances(noise: Variable, of_y: Reading, channels: Shape) -> Array:
    values = finite_complex(noise.name, noise.load())
    if values.imag.any() or (values.real < 0).any():
        raise ValueError(f"{noise} has negative or complex values; expected variances")
    values = values.real.copy()
    if values.size == 1:
        return values.reshape(())
    leading = [axis for axis, role in enumerate(of_y.roles) if role in ("draw", "vector")]
    roles, saved = [of_y.roles[axis] for axis in leading], [of_y.shape[axis] for axis in leading]
    batch = np.broadcast_shapes(of_y.sizes("draw", "vector"), channels)
    # Axes of size 1 are ignored, since MATLAB's only lists are rows and columns.
    if long_axes(values.shape) == long_axes(saved) and values.size == math.prod(batch):
        values = values.reshape(saved)
        return np.moveaxis(values, roles.index("vector"), -1) if "vector" in roles else values
    per_channel = long_axes(values.shape) == long_axes(channels)
    aligned = values.ndim <= len(batch) and all(
        size in (1, full) for size, full in zip(values.shape[::-1], batch[::-1], strict=False)
    )
    if aligned and "vector" not in roles and not (per_channel and noise.matlab):
        return values
    if per_channel:
        return values.reshape(channels)
    raise ValueError(
        f"{noise} does not fit the received vectors ({shape_text(batch or (1,))}); "
        "expected one value, one per channel or one per vector"
    )
