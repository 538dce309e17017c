"""Whether a capture fits the noise level and the constellation that it was said to have."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mimodet.common.arrays import Numbers
from mimodet.engine.base import Detector
from mimodet.engine.detection import Detection
from mimodet.engine.request import Request, make_request
from mimodet.engine.standard_form import in_standard_form
from mimodet.modulation.constellation import by_stream
from mimodet.modulation.qam import QAM

_NUMBERS = 1 << 21  # Of H, in the sample that is looked at.
_CHANCE = 1e-4  # Of a false alarm, in each test.
_ROUNDING = 1e-10  # The share of y's power that single precision alone may leave in a residual.
_TALL = 4  # Antennas for each stream. Three quarters of the noise then lie outside H's span.


def _beyond_chance(ratio: float, samples: float, tolerance: float) -> bool:
    """Whether a mean of so many unit exponentials is off by more than chance and `tolerance`."""
    low, high = special.gammaincinv(samples, [_CHANCE, 1 - _CHANCE]) / samples
    return not low / tolerance <= ratio <= high * tolerance


def _sample(request: Request, count: int) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """The positions of evenly spread vectors, and their y, H and noise, scaled to a peak of 1."""
    sample = np.linspace(0, request.count - 1, count).astype(int)
    channel, vector = np.divmod(sample, request.sharing)
    at = request.positions(channel, vector)
    H, y = request.H.take(channel).astype(complex), request.y.take(at).astype(complex)
    noise = np.broadcast_to(request.noise(at), at.shape)
    peak = max(abs(H).max(), abs(y).max(), noise.max() ** 0.5) or 1.0
    return at, y / peak, H / peak, noise / peak / peak


def _compare_with_simulation(request: Request, search: Detector) -> float | None:
    """The residual of y over that of simulated vectors, if it is under half and not by chance.

    Decisions fit part of the noise, and how much depends on H, the constellation and the SNR. So
    each vector gets a simulated twin with the same H and the stated noise, and the search decides
    both. If the stated noise is right, either is as likely to have the smaller residual.
    """
    rx, tx, qam = request.rx, request.tx, request.qam
    count = min(request.count, int(np.clip(4096 // rx, 16, 256)))
    if 0.5**count > _CHANCE:
        return None
    (_, y, H, noise), rng = _sample(request, count), np.random.default_rng(0)
    sent = rng.integers([stream.order for stream in by_stream(qam, tx)], size=(count, tx))
    real, imag = rng.standard_normal((2, count, rx))
    unit_noise = real if request.is_real else (real + 1j * imag) / np.sqrt(2)
    twin = (H @ qam.to_symbols(sent)[..., None])[..., 0] + np.sqrt(noise)[:, None] * unit_noise
    pairs = np.stack([y, twin], 1)
    arrays = pairs.astype(request.dtype), H[:, None].astype(request.dtype)
    found = search.serve(make_request(*arrays, noise[:, None], qam)).found
    residuals = (abs(pairs - qam.to_symbols(found.indices) @ H.mT) ** 2).sum(-1)
    rounding = _ROUNDING * (abs(pairs) ** 2).sum((1, 2)) + 1e-300
    given, simulated = residuals.T + rounding
    ratio = float(np.median(given) / np.median(simulated))
    by_chance = special.bdtr(np.sum(given >= simulated), count, 0.5)  # The sign test.
    return ratio if ratio < 0.5 and by_chance < _CHANCE else None


def find_contradictions(
    y: ArrayLike,
    H: ArrayLike,
    noise_var: ArrayLike,
    found: Detection,
    is_estimated: bool = False,
    search: Detector | None = None,
) -> list[str]:
    """A sentence for each contradiction. `is_estimated` says that H came from pilots.

    Too high a noise shows on a tall H alone, unless there is a `search` for the best fits.
    """
    given = make_request(y, H, noise_var, found.qam)
    request = in_standard_form(given)
    if request.count == 0:
        return []
    count = min(request.count, max(8, _NUMBERS // (request.rx * request.tx)), 4096)
    # A real antenna has half the dimensions of a complex one.
    rx, tx = given.rx / 2 if given.is_real else given.rx, given.tx
    at, y, H, noise = _sample(request, count)
    x = found.qam.to_symbols(found.indices.reshape(-1, tx)[at])
    x = x if request.alphabet.scale is None else x / request.alphabet.scale

    gain, power = (abs(H) ** 2).sum(axis=(1, 2)), (abs(y) ** 2).sum(axis=1)
    residual = (abs(y - (H @ x[..., None])[..., 0]) ** 2).sum(axis=1)
    expected = rx * noise + _ROUNDING * (gain + power) + 1e-300
    misfit = float(np.median(residual / expected) / (special.gammaincinv(rx, 0.5) / rx))
    scale = float(np.mean(power / (gain + expected)))
    messages = []
    if _beyond_chance(scale, count * min(rx, tx) / 2, 1.3):
        advice = "Check the scale of the constellation"
        if is_estimated:
            advice = "Check the pilots, and their scale beside the constellation's"
        elif isinstance(qam := found.qam, QAM):
            energy = 4 / (qam.levels[1] - qam.levels[0]) ** 2
            advice += f": unnormalised {qam.order}-QAM has mean energy {energy:g}"
            advice += ", and needs --unnormalized"
        messages.append(
            f"y has {scale:.3g} times the power that H, noise_var and the constellation would "
            f"give. {advice}."
        )
    # Decisions can fit part of the noise, so only what lies outside H's span must remain.
    outside = rx - tx + request.alphabet.real_streams / 2
    too_small = misfit < max(outside, 0) / rx and _beyond_chance(
        misfit * rx / outside, count * outside / 2, 2.0
    )
    is_open = not too_small and rx < _TALL * tx
    if is_open and search is not None and (ratio := _compare_with_simulation(given, search)):
        messages.append(
            f"the best fits leave a residual ‖y − Hx‖² of {ratio:.3g} times what noise_var "
            "implies: noise_var is too high."
        )
    elif too_small or (misfit > 1 and _beyond_chance(misfit, count * rx / 2, 2.0)):
        causes = (
            "noise_var is too high"
            if too_small
            else "the pilots are others or too sparse, " * is_estimated
            + "noise_var is too low, the constellation is another, or many decisions are wrong"
        )
        messages.append(
            f"the residual ‖y − Hx‖² is {misfit:.3g} times what noise_var implies: {causes}."
        )
    return messages
