"""Channel models by name."""

from typing import Any

from mimodet.channels.awgn import AWGN
from mimodet.channels.base import Channel
from mimodet.channels.cdl import CDL
from mimodet.channels.gauss_markov import GaussMarkov
from mimodet.channels.kronecker import Kronecker
from mimodet.channels.rayleigh import Rayleigh
from mimodet.channels.rician import Rician
from mimodet.channels.tdl import TDL
from mimodet.channels.traced import DeepMIMO, Paths
from mimodet.channels.uma import UMa
from mimodet.parts.kinds import Kind

_MODELS = AWGN, Rayleigh, Rician, Kronecker, GaussMarkov, UMa, TDL, CDL, Paths, DeepMIMO
CHANNELS = Kind("channel", "--channel", Channel, _MODELS)


def channel(spec: str, /, **options: Any) -> Channel:
    """The model that `name` or `name:key=value,...` describes.

    >>> channel("kronecker:rx=0.7,tx=0").draw(100, 8, 4, seed=1).shape
    (100, 8, 4)
    """
    return CHANNELS.build(spec, **options)
