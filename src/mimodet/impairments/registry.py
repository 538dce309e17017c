"""Impairments by name."""

from mimodet.impairments.adc import ADC
from mimodet.impairments.base import Impairment, Scene
from mimodet.impairments.evm import EVM
from mimodet.impairments.interference import Interference
from mimodet.impairments.offset import Offset
from mimodet.parts.kinds import Kind

__all__ = ["IMPAIRMENTS", "Impairment", "Scene"]

IMPAIRMENTS = Kind("impairment", "--impair", Impairment, (Interference, Offset, ADC, EVM))
