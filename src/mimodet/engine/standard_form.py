"""The same problem as kernels expect it: symbols of unit energy, and complex noise."""

from dataclasses import replace

import numpy as np

from mimodet.common.arrays import Numbers, Rows, check_finite, unbroadcast
from mimodet.engine.request import Request


def in_standard_form(request: Request) -> Request:
    """H takes over the constellations' scales. Two real antennas make one complex one."""
    scale, is_real = request.alphabet.scale, request.alphabet.real_streams and request.is_real
    if scale is None and not is_real:
        return request
    H = request.H.array[0]
    check_finite("H", H)
    if scale is not None:
        H = H * scale.astype(request.dtype)
    if not is_real:
        return replace(request, H=Rows(H, 2))
    y, noise = unbroadcast(request.y.array[0], 1), request.noise_var
    check_finite("y", y)
    y, H = _paired(y[..., None], request.dtype)[..., 0], _paired(H, request.dtype)
    return replace(
        request,
        y=Rows(np.broadcast_to(y, (*request.shape, y.shape[-1])), 1),
        H=Rows(H, 2),
        noise_var=Rows(2.0 * noise.array[0], 0) if isinstance(noise, Rows) else 2.0 * noise,
        rx=y.shape[-1],
    )


def _paired(rows: Numbers, dtype: np.dtype) -> Numbers:
    half = rows.shape[-2] // 2
    paired = rows[..., half:, :].real.astype(dtype)
    paired.imag[..., :half, :] = rows[..., :half, :].real
    return paired
