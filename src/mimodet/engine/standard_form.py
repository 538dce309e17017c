"""The same problem as kernels expect it: symbols of unit energy, and complex noise."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers, Rows, check_finite, unbroadcast
from mimodet.engine.request import Request
from mimodet.modulation.alphabet import Alphabet
from mimodet.modulation.constellation import Constellation, Modulation, as_modulation, by_stream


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
    y = unbroadcast(request.y.array[0], 1)
    check_finite("y", y)
    y, H = _paired(y[..., None], request.dtype)[..., 0], _paired(H, request.dtype)
    return replace(
        with_complex_noise(request),
        y=Rows(np.broadcast_to(y, (*request.shape, y.shape[-1])), 1),
        H=Rows(H, 2),
        rx=y.shape[-1],
    )


def with_complex_noise(request: Request) -> Request:
    """A real problem has the likelihood of a complex one with twice its noise variance."""
    if not (request.alphabet.real_streams and request.is_real):
        return request
    noise = request.noise_var
    doubled = Rows(2.0 * noise.array[0], 0) if isinstance(noise, Rows) else np.asarray(2.0 * noise)
    return replace(request, noise_var=doubled)


def standard_modulation(request: Request) -> Request:
    """With the constellations that a request in standard form carries."""
    qam, alphabet = _without_scale(request.qam, request.alphabet)
    return replace(request, qam=qam, alphabet=alphabet)


@lru_cache(maxsize=64)
def _without_scale(qam: Modulation, alphabet: Alphabet) -> tuple[Modulation, Alphabet]:
    assert alphabet.scale is not None
    streams = by_stream(qam, len(alphabet.scale))
    scaled = {
        each: Constellation(each.points / alphabet.scale[at[0]])
        for each, at in streams.groups.items()
    }
    return as_modulation([scaled[each] for each in streams]), replace(alphabet, scale=None)


def _paired(rows: Numbers, dtype: np.dtype) -> Numbers:
    half = rows.shape[-2] // 2
    paired = rows[..., half:, :].real.astype(dtype)
    paired.imag[..., :half, :] = rows[..., :half, :].real
    return paired
