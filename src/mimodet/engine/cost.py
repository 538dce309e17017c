"""A detector's arithmetic, for a call from Python."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Rows
from mimodet.engine.base import Detector
from mimodet.engine.ledger import Ledger
from mimodet.engine.request import Request, make_request
from mimodet.modulation.constellation import Constellation


@dataclass(frozen=True)
class Cost:
    """Real multiplications."""

    multiplications: float  # Per vector, with its share of its channel's.
    per_channel: float
    per_vector: float
    parameters: int | None  # Trained ones, for a network.


def cost(
    detector: Detector,
    y: ArrayLike,
    H: ArrayLike,
    noise_var: ArrayLike,
    qam: Constellation | Sequence[Constellation],
    *,
    soft: bool = False,
    prior: ArrayLike | None = None,
    seed: int | None = None,
) -> Cost:
    """The mean multiplications of this call to the detector, or a ValueError that says why not.

    >>> import mimodet
    >>> cost(mimodet.detector("mf"), [[1, 2], [3, 4]], [[1], [1j]], 0.1, mimodet.QAM(4))
    Cost(multiplications=12.0, per_channel=4.0, per_vector=10.0, parameters=None)
    """
    if not isinstance(detector, Detector):
        raise ValueError(f"detector is {detector!r}; expected one from mimodet.detector")
    request = make_request(y, H, noise_var, qam, soft, prior, seed)
    if request.count == 0 or _has_unlike_noises(request):
        raise ValueError(
            "expected at least one vector, and one noise_var for all that share a channel; "
            "repeat H for the others"
        )
    with Ledger(most_calls=math.inf) as ledger:
        detector.serve(request)
    if (spent := ledger.close(request.count)).uncounted:
        raise ValueError(f"cannot count {spent.uncounted}; a class can define `multiplications`")
    means = spent.on_channels / spent.channels, spent.on_vectors / spent.vectors
    parameters = detector._parameter_count(request.rx, request.tx, request.qam)
    return Cost(spent.interval(0)[0], *means, parameters)


def _has_unlike_noises(request: Request) -> bool:
    if not isinstance(request.noise_var, Rows):
        return False
    shared = tuple(np.flatnonzero(request.shared).tolist())
    return bool(np.ptp(request.noise_var.array[0], shared).any())
