"""Coloured noise."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers, Rows, as_numbers, check_finite, unbroadcast
from mimodet.common.limits import check_memory
from mimodet.engine.request import make_request, working_dtype
from mimodet.modulation.qam import QAM
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.threads import run_all

_NUMBERS_PER_CHUNK = 1 << 16


def whiten(y: ArrayLike, H: ArrayLike, covariance: ArrayLike) -> tuple[Numbers, Numbers]:
    """y and H for which noise of this covariance `[..., rx, rx]` is white, with variance 1.

    >>> y, H = whiten([2, 3], [[2], [6]], [[4, 0], [0, 9]])
    >>> y.real.tolist(), H.real.tolist()
    ([1.0, 1.0], [[1.0], [2.0]])
    """
    y, H, variances = decorrelate(y, H, covariance)
    check_finite("y", y)
    check_finite("H", H)
    dtype = working_dtype(y, H)
    scale = (variances.astype(float) ** -0.5).astype(np.finfo(dtype).dtype)
    return (y * scale).astype(dtype, copy=False), (H * scale[..., None]).astype(dtype, copy=False)


def decorrelate(
    y: ArrayLike, H: ArrayLike, covariance: ArrayLike
) -> tuple[Numbers, Numbers, Numbers]:
    """y and H with uncorrelated noise, and its variances. They are copied only if need be."""
    y, H, S = as_numbers("y", y), as_numbers("H", H), as_numbers("covariance", covariance)
    request = make_request(y, H, 1.0, QAM(4))
    rx, dtype = request.rx, request.dtype
    try:
        leading = np.broadcast_shapes(request.shape, S.shape[:-2])
    except ValueError:
        leading = None
    if S.shape[-2:] != (rx, rx) or leading != request.shape:
        raise ValueError(
            f"covariance has shape {S.shape}; expected [..., {rx}, {rx}], with leading axes that "
            f"broadcast to {request.shape}"
        )
    S = unbroadcast(S, 2)
    count = math.prod(np.broadcast_shapes(H.shape[:-2], S.shape[:-2]))
    check_memory("the whitened H", count * rx * request.tx * dtype.itemsize)

    diagonal = S.diagonal(0, -2, -1).copy()
    check_finite("covariance", diagonal)
    if not (diagonal.real > 0).all() or (abs(diagonal.imag) > 1e-4 * diagonal.real).any():
        raise ValueError("covariance has a diagonal entry that is not positive")
    if _count_nonzero(S) == diagonal.size:
        return y, H, diagonal.real[(None,) * (len(request.shape) + 2 - S.ndim)]
    for name, array in (("y", y), ("H", H), ("covariance", S)):
        check_finite(name, array)
    inverse = _inverse_factors(S, dtype)
    y, H = (inverse @ y.astype(dtype)[..., None])[..., 0], inverse @ H.astype(dtype, copy=False)
    return y, H, np.ones(1)


def _count_nonzero(S: Numbers) -> int:
    """Sionna passes a whole matrix for each vector, and NumPy counts integers much faster."""
    if S.dtype == np.complex64 and (count := np.count_nonzero(S.view(np.int64))) == S[..., 0].size:
        return int(count)
    return int(np.count_nonzero(S))  # It knows that −0 is zero.


def _inverse_factors(S: Numbers, dtype: np.dtype) -> Numbers:
    """L⁻¹ for each S = LLᴴ, worked out in double precision."""
    rx, rows = S.shape[-1], Rows(S, 2)
    out = np.empty((math.prod(S.shape[:-2]), rx, rx), dtype)
    step = max(1, _NUMBERS_PER_CHUNK // rx**2)

    def invert(number: int) -> None:
        places = np.arange(number * step, min((number + 1) * step, len(out)))
        part = rows.take(places).astype(complex)
        if (abs(part - part.conj().mT).max((1, 2)) > 1e-4 * abs(part).max((1, 2))).any():
            raise ValueError("covariance is not Hermitian")
        try:
            out[places] = np.linalg.inv(np.linalg.cholesky(part))
        except np.linalg.LinAlgError:
            raise ValueError("covariance is not positive definite; add thermal noise") from None

    with serial_blas():
        run_all(invert, -(-len(out) // step))
    return out.reshape(S.shape)
