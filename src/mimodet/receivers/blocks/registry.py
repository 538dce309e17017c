"""Receivers by name."""

import reprlib
from typing import Any

from mimodet.coding.base import Code
from mimodet.coding.frames import Frame
from mimodet.coding.registry import CODES
from mimodet.detectors.learned.lcgnet import LcgNet, PrLcgNet
from mimodet.engine.base import Detector
from mimodet.modulation.constellation import Constellation
from mimodet.parts.kinds import Kind, build, classes_of
from mimodet.parts.options import NonNegative, Seed, convert
from mimodet.receivers.blocks.base import BlockReceiver, Method
from mimodet.receivers.blocks.online import DyCoGNet, LcgNetPlus, PrLcgNetPlus
from mimodet.receivers.blocks.stale import Stale
from mimodet.receivers.blocks.tracking import Tracking

METHODS = Kind(
    "block receiver", "-d", Method, (Tracking, DyCoGNet, PrLcgNetPlus, LcgNetPlus, Stale)
)


def detector_or_method(spec: str, **options: Any) -> Any:
    return build("detector", classes_of("-d"), spec, **options)


def as_method(given: Any) -> Method:
    """A plain detector becomes a receiver that stays with the last pilot block's channel."""
    if type(given) in (LcgNet, PrLcgNet):
        online: Any = METHODS.classes[given.name + "+"]
        if given == type(given)(layers=given.layers):  # Trained as its online twin is, to compare.
            return online(data=False, **({"layers": given.layers} if given.layers else {}))
    if isinstance(given, Detector):
        return Stale(given)
    if not isinstance(given, Method):
        raise ValueError(f"the receiver is {reprlib.repr(given)}; expected a name or a Detector")
    return given


def receiver(
    spec: str | Detector,
    /,
    qam: Constellation,
    noise_var: float,
    *,
    code: str | Code = "rs",
    seed: int = 0,
    **options: Any,
) -> BlockReceiver:
    """A new receiver: tracking, dycognet, prlcgnet+, lcgnet+ or any detector, with its options.

    >>> from mimodet import QAM
    >>> receiver("tracking", QAM(4), 0.1, detector="lmmse").frame.length
    209
    """
    if not isinstance(qam, Constellation):
        raise ValueError(f"qam is {reprlib.repr(qam)}; expected one constellation, such as QAM(4)")
    if options and not isinstance(spec, str):
        raise ValueError(f"options ({', '.join(options)}) go with a name, not with a Detector")
    method = as_method(detector_or_method(spec, **options) if isinstance(spec, str) else spec)
    noise_var, seed = convert("noise_var", noise_var, NonNegative), convert("seed", seed, Seed)
    return BlockReceiver(method, [Frame(CODES.build(code), qam)], noise_var, seed)
