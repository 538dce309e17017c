"""Speeds, carriers and Doppler shifts."""

from typing import Annotated

from pydantic import AfterValidator, Field

LIGHT_SPEED = 299_792_458.0


def _in_hertz(carrier: float) -> float:
    if not 1e6 <= carrier <= 1e12:
        raise ValueError("expected 1e6 to 1e12, in Hz, such as 3.5e9")
    return carrier


Speed = Annotated[float, Field(ge=0, le=1e4)]
Carrier = Annotated[float, AfterValidator(_in_hertz)]
Duration = Annotated[float, Field(gt=0, le=1e3)]


def wavelengths_per_block(speed: float, carrier: float, duration: float) -> float:
    """f_d·T: the largest Doppler shift times the duration of a block."""
    return speed * carrier / LIGHT_SPEED * duration
