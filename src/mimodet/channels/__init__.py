"""The channel models as classes. `channel` builds the same ones by name."""

from mimodet.channels.awgn import AWGN
from mimodet.channels.base import Channel
from mimodet.channels.cdl import CDL
from mimodet.channels.gauss_markov import GaussMarkov
from mimodet.channels.kronecker import Kronecker
from mimodet.channels.rayleigh import Rayleigh
from mimodet.channels.recorded import Recorded
from mimodet.channels.registry import channel
from mimodet.channels.rician import Rician
from mimodet.channels.tdl import TDL
from mimodet.channels.traced import DeepMIMO, Paths
from mimodet.channels.uma import UMa

__all__ = [
    "AWGN",
    "CDL",
    "TDL",
    "Channel",
    "DeepMIMO",
    "GaussMarkov",
    "Kronecker",
    "Paths",
    "Rayleigh",
    "Recorded",
    "Rician",
    "UMa",
    "channel",
]
