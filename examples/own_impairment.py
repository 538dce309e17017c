"""mimodet simulate --plugin examples/own_impairment.py --impair phase-noise:linewidth=200 ..."""

import numpy as np

import mimodet


@mimodet.register
class PhaseNoise(mimodet.Impairment):
    """Each stream's phase takes a Gaussian step from one OFDM symbol to the next.

    Options:
        linewidth: of the oscillator, in Hz.
    """

    name = "phase-noise"

    linewidth: float = 100.0

    def at_users(self, x, scene):
        if scene.grid is None:
            raise ValueError("phase-noise needs a grid")
        _, symbols, _, tx = x.shape
        variance = 2 * np.pi * self.linewidth * scene.grid.symbol_time
        steps = scene.draws.normal("steps", symbols, 1, tx).real * np.sqrt(2 * variance)
        return x * np.exp(1j * steps.cumsum(1))
