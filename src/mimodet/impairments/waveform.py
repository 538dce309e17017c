"""An OFDM symbol's samples in time, without its cyclic prefix."""

import numpy as np
from scipy import fft

from mimodet.common.arrays import Numbers


def to_samples(values: Numbers, size: int) -> Numbers:
    """[..., subcarriers, antennas] to [..., size, antennas], with the band about zero. Unitary."""
    low, width = values.shape[-2] // 2, values.shape[-2]
    padded = np.zeros((*values.shape[:-2], size, values.shape[-1]), values.dtype)
    padded[..., : width - low, :] = values[..., low:, :]
    padded[..., size - low :, :] = values[..., :low, :]
    return fft.ifft(padded, axis=-2, norm="ortho", overwrite_x=True)


def to_subcarriers(samples: Numbers, width: int) -> Numbers:
    """The reverse, which drops all that lies outside the band. It may overwrite the samples."""
    spectrum, low = fft.fft(samples, axis=-2, norm="ortho", overwrite_x=True), width // 2
    return spectrum.take(np.arange(-low, width - low), -2)
