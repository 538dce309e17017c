"""What was sent and received, and what of it a receiver knows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.request import Placement, Request, make_request
from mimodet.modulation.constellation import Modulation


@dataclass(frozen=True)
class Transmission:
    """C channel draws with V vectors on each."""

    qam: Modulation
    indices: Numbers  # [C, V, tx]
    x: Numbers  # [C, V, tx]
    H: Numbers  # [C, 1, rx, tx]
    noise: Numbers  # [C, V, rx]
    y: Numbers  # [C, V, rx]
    noise_var: float
    known_H: Numbers  # What the receiver takes H and noise_var to be.
    known_noise_var: Any  # A number, or [C, 1].
    seed: int
    placement: Placement
    # By `soft`, the request without a prior, which all detectors share.
    _requests: dict[bool, Request] = field(default_factory=dict, init=False, repr=False)

    def request(self, soft: bool = False, prior: Numbers | None = None) -> "LinkRequest":
        if prior is not None or (request := self._requests.get(soft)) is None:
            known = self.known_H, self.known_noise_var
            request = make_request(self.y, *known, self.qam, soft, prior, self.seed, self.placement)
        if prior is None:
            self._requests[soft] = request
        return LinkRequest(**vars(request), sent=self)

    def select(self, draws: Numbers) -> "Transmission":
        """With these of its channel draws alone."""
        arrays: tuple[str, ...] = ("indices", "x", "H", "noise", "y", "known_H")
        arrays += ("known_noise_var",) if np.ndim(self.known_noise_var) else ()
        return replace(self, **{name: getattr(self, name)[draws] for name in arrays})


@dataclass(frozen=True, eq=False)
class LinkRequest(Request):
    """All that a detector is shown, and for a bound the rest."""

    sent: Transmission
