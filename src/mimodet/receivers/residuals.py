"""What the residuals y − Hx of many vectors on one channel say of the noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers, as_numbers, unbroadcast
from mimodet.common.limits import check_memory
from mimodet.detectors.linear.lmmse import LMMSE
from mimodet.detectors.search.kbest import KBest
from mimodet.engine.detection import Detection
from mimodet.engine.plausibility import find_contradictions
from mimodet.engine.request import Request, make_request
from mimodet.engine.whitening import whiten
from mimodet.modulation.constellation import Constellation

_FEWEST = 4  # Vectors on a channel, for each antenna. Whitening by so few costs about 1.2 dB.
_MOST_ROUNDS = 20
_FAR = 2.0  # By which a beam must pass the most that white noise reaches in so many vectors.


def _shared_axes(request: Request) -> tuple[tuple[int, ...], int]:
    """The leading axes along which H stays the same, and the vectors on each channel."""
    return tuple(np.flatnonzero(request.shared).tolist()), request.sharing


def _covariance(residuals: Numbers, axes: tuple[int, ...]) -> Numbers:
    """The mean over these leading axes, which stay with a size of 1."""
    kept = [1 if axis in axes else size for axis, size in enumerate(residuals.shape[:-1])]
    rx = residuals.shape[-1]
    check_memory("the noise's covariances", 16 * int(np.prod(kept)) * rx * rx)
    rows = np.moveaxis(residuals, axes, range(-1 - len(axes), -1)).reshape(
        int(np.prod(kept)), -1, rx
    )
    rows = rows.astype(complex)
    return (rows.mT @ rows.conj() / rows.shape[1]).reshape(*kept, rx, rx)


def _residuals(y: Numbers, H: Numbers, found: Detection) -> Numbers:
    return y - np.vecdot(found.symbols[..., None, :].conj(), H)


def learn_noise(
    y: ArrayLike,
    H: ArrayLike,
    noise_var: ArrayLike | None,
    qam: Constellation | Sequence[Constellation],
) -> Numbers:
    """The noise's covariance `[..., rx, rx]` on each channel, for `whiten`.

    It is that of the residuals of lmmse's decisions, which then improve by it, until they settle.
    `noise_var` serves for the first ones. Many vectors must share each channel.
    """
    y, H = as_numbers("y", y), as_numbers("H", H)
    (axes, count), H = _shared_axes(make_request(y, H, 1.0, qam)), unbroadcast(H, 2)
    if count < _FEWEST * y.shape[-1]:
        raise ValueError(
            f"learning the noise takes {_FEWEST * y.shape[-1]} vectors on each channel, "
            f"{_FEWEST} for each antenna, but there are {count}"
        )
    found = LMMSE()(y, H, 0.0 if noise_var is None else noise_var, qam)
    floor = (1e-10 * np.mean(abs(y.astype(complex)) ** 2) + 1e-300) * np.eye(y.shape[-1])
    for _ in range(_MOST_ROUNDS):
        covariance = _covariance(_residuals(y, H, found), axes)
        covariance += floor + 1e-6 * covariance * np.eye(y.shape[-1])
        last, found = found, LMMSE()(*whiten(y, H, covariance), 1.0, qam)
        if np.array_equal(found.indices, last.indices):
            break
    return covariance


def check_fit(y: ArrayLike, H: ArrayLike, noise_var: ArrayLike, found: Detection) -> list[str]:
    """A sentence for each way in which y contradicts H, the noise or the constellation."""
    if not isinstance(found, Detection):
        raise ValueError(f"found is {type(found).__name__}; expected a Detection")
    y, H = as_numbers("y", y), as_numbers("H", H)
    request = make_request(y, H, noise_var, found.qam)
    if found.indices.shape != (*request.shape, request.tx):
        raise ValueError(
            f"found has shape {found.indices.shape}; expected {(*request.shape, request.tx)}"
        )
    messages = find_contradictions(y, H, noise_var, found, search=KBest())
    (axes, count), rx = _shared_axes(request), request.rx
    if count < _FEWEST * rx or rx == 1 or not (noise := np.asarray(noise_var, float)).all():
        return messages
    deviation = np.sqrt(noise if noise.ndim > len(request.shape) else noise[..., None])
    beams = np.linalg.eigvalsh(_covariance(_residuals(y, H, found) / deviation, axes))
    strongest, edge = float(np.median(beams[..., -1])), _FAR * (1 + (rx / count) ** 0.5) ** 2
    if strongest > edge * max(1.0, float(np.median(beams[..., (rx - 1) // 2]))):
        messages.append(
            f"the residuals y − Hx are not white: in one direction they have {strongest:.3g} times "
            "the power that noise_var implies. Unless many decisions are wrong, learn the noise "
            "(--learn-noise, or mimodet.learn_noise)."
        )
    return messages
