"""Our detectors inside Sionna's OFDM receivers."""

import reprlib
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.special import logsumexp

from mimodet.common.arrays import Numbers
from mimodet.common.extras import require
from mimodet.detectors import registry
from mimodet.engine.base import Detector
from mimodet.engine.whitening import decorrelate
from mimodet.modulation.constellation import Constellation
from mimodet.parts.options import convert
from mimodet.parts.specs import parse

Output = Literal["bit", "symbol"]


def for_sionna(
    detector: str | Detector,
    qam: Constellation,
    output: Output = "bit",
    *,
    hard_out: bool = False,
    seed: int | None = None,
) -> Callable[..., Any]:
    """The callable that Sionna's `OFDMDetector` and `OFDMDetectorWithPrior` take.

    It maps tensors `(y, h, s)` or `(y, h, s, prior)`, where `s` is the noise covariance, to LLRs
    or bits `[..., tx, bits]`, or for `output="symbol"` to logits `[..., tx, points]` or indices.
    Symbol logits and priors treat a symbol's bits as independent. No gradient passes through.

    LLRs include the prior. Sionna's `MMSEPICDetector` leaves it out: to stand in for that class,
    pass "mmse-pic:iterations=1,extrinsic=true", or a turbo loop counts the prior twice.
    """
    torch = require("torch", "sionna")
    method = registry.detector(detector) if isinstance(detector, str) else detector
    if not isinstance(method, Detector) or not isinstance(qam, Constellation):
        came = f"detector is {reprlib.repr(detector)} and qam is {reprlib.repr(qam)}"
        raise ValueError(f"{came}; expected a Detector or its name, and a mimodet.QAM or the like")
    by_symbol = convert("output", output, Output) == "symbol"
    is_unstated = isinstance(detector, str) and "extrinsic" not in parse(detector)[1]
    labels = qam.to_bits(np.arange(qam.order))

    def as_numpy(tensor: Any) -> Numbers:
        return torch.as_tensor(tensor).numpy(force=True)

    def detect(y: Any, h: Any, s: Any, prior: Any = None) -> Any:
        nonlocal is_unstated
        llr = None if prior is None else as_numpy(prior)
        if llr is not None and by_symbol and llr.shape[-1] == qam.order:
            ones, zeros = [[logsumexp(llr[..., bit == v], -1) for bit in labels.T] for v in (1, 0)]
            llr = np.moveaxis(np.subtract(ones, zeros), 0, -1).clip(-1e3, 1e3)
        problem = decorrelate(as_numpy(y), as_numpy(h), as_numpy(s))
        found = method(*problem, qam, soft=not hard_out, prior=llr, seed=seed)
        if is_unstated and llr is not None and llr.any() and not hard_out:
            is_unstated = False
            warnings.warn(
                f"the output of {detector} includes the prior, which Sionna's MMSEPICDetector "
                "leaves out. For a decoder, add extrinsic=true; to keep it, add extrinsic=false",
                stacklevel=2,
            )
        if found.llr is None:
            answer = found.indices if by_symbol else found.bits.astype(found.estimate.real.dtype)
        elif by_symbol:
            answer = found.llr @ labels.T - np.logaddexp(0, found.llr).sum(-1, keepdims=True)
        else:
            answer = found.llr
        return torch.from_numpy(answer).to(torch.as_tensor(y).device)

    return detect
