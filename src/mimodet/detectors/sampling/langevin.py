"""Annealed Langevin dynamics."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from mimodet.algebra.tiles import add_products
from mimodet.common.arrays import Numbers
from mimodet.detectors.sampling import steps as sampling
from mimodet.engine.candidates import CandidateDetector
from mimodet.engine.formulas import Formula, Steps
from mimodet.inference.alphabet import level_step, moments, nearest
from mimodet.inference.chain import new_chain, record_chain, refresh, resolved_noise
from mimodet.lanes.arrays import Array, as_real, fill, flat, on_stack, part, real_zeros, zeros
from mimodet.lanes.batch import Batch, Needs
from mimodet.lanes.maths import any_lane, broadcast, clip, conj, fma, maximum, rint, sqrt, tanh
from mimodet.lanes.memory import LaneArray
from mimodet.lanes.simd import where
from mimodet.parts.options import Positive
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.compile import kernel, step
from mimodet.runtime.stopping import is_set

_FIRST_SIGMA, _LAST_SIGMA, _STEP = 1.0, 0.01, 0.3  # As in the authors' code.


@dataclass(frozen=True)
class Langevin(CandidateDetector):
    """Langevin dynamics on the posterior, with an alphabet that is blurred less and less.

    Zilberstein et al., "Detection by Sampling: Massive MIMO Detector based on Langevin Dynamics",
    2022. It moves c = Vᵀx, where H = U·diag(d)·Vᵀ. The defaults are those of the authors' code.

    Options:
        levels: of the blur σ, which falls from 1 to 0.01.
        steps: on each level. Each costs up to two products with V.
        runs: from random starts. The result that fits y best wins.
        temperature: scales the variance of the steps' noise.
    """

    name = "langevin"
    _square_only = True
    _needs = Needs.STATISTICS | Needs.CANDIDATES | Needs.RANDOMNESS

    levels: Annotated[int, Field(ge=1, le=1000)] = 20
    steps: Annotated[int, Field(ge=1, le=1000)] = 70
    runs: Annotated[int, Field(ge=1, le=100_000)] = 20
    temperature: Positive = 0.5

    def _searching(self, steps: Steps) -> Formula:
        run = 2 * steps.product + self.levels * self.steps * 3 * steps.n
        return steps.statistics.plus(steps.eigenvectors, steps.product + self.runs * run)

    def _search(self, batch: Batch) -> None:
        (groups, size, _), tx, width = batch.gram.shape, batch.matched.shape[2], batch.width
        parts = np.moveaxis(batch.gram.values[:, :tx, :tx], -1, 1)
        with serial_blas():  # Its idle threads would spin on the cores that the kernel needs.
            values, vectors = np.linalg.eigh(parts[..., 0] + 1j * parts[..., 1])
        powers = LaneArray((groups, size), batch.mean.dtype, width)
        V = LaneArray(batch.gram.shape, batch.gram.dtype, width)
        powers.values[...] = V.values[...] = 0
        powers.values[:, :tx] = np.moveaxis(values.clip(min=0), 1, -1)
        V.values[:, :tx, :tx] = np.moveaxis(np.stack([vectors.real, vectors.imag], -1), 1, -1)
        blurs = np.geomspace(_FIRST_SIGMA, _LAST_SIGMA, self.levels) ** 2
        # Where directions are weak, a step has a product, the denoiser, and a row for each of them.
        limits = batch.noise.values[..., None] / 2 / blurs
        weak = (values[:, None, :, None] < limits[..., None]).sum(-1)
        each = (weak > 0) * 2 * tx * (2 * tx + 4 * batch.levels.shape[0] + 2) + weak * (4 * tx + 2)
        batch.spent.values[...] = self.runs * self.steps * each.sum(-1)
        _anneal(batch, powers, V, blurs, self.steps, self.runs, self.temperature)


@step
def _towards_levels(x: Array, blur: float, levels: Array) -> None:
    """Replace x by η(x; σ²) − x. Under a small blur, only the two nearest levels have weight."""
    spacing, precision = level_step(levels), broadcast(1 / blur, x[0])
    if any_lane(spacing * spacing * precision < 17.0):  # Or a third has under e⁻¹⁷ of the weight.
        for i in range(len(x)):
            x[i] = moments(x[i], precision, levels, part(x, 0, 0))[0] - x[i]
        return
    first, half, scale = levels[0] + 0.5 * spacing, 0.5 * spacing, 1.0 / spacing
    for i in range(len(x)):
        offset = first + spacing * clip(rint((x[i] - first) * scale), 0.0, len(levels) - 2) - x[i]
        x[i] = offset - half * tanh(half * precision * offset)


@step
def _apply(panels: Array, x: Array, out: Array, rows: int) -> None:
    """The first rows of a matrix times two vectors, [size, 2]. The panels hold its conjugate."""
    tile, size = on_stack(4, x), len(x)
    for i in range(0, rows, 2):
        fill(tile, 0.0)
        add_products(tile, flat(x), 0, flat(panels), i * size, 2, size)
        for cell in range(4):
            out[i + cell % 2, cell // 2] = tile[cell]


@kernel
def _anneal(
    batch: Batch, powers: Array, V: Array, blurs: Numbers, steps: int, runs: int, temperature: float
) -> None:
    """`powers` are d², rising, and `blurs` σ². Runs go in pairs, which share each load of V."""
    (groups, run, tx), size = batch.matched.shape, V.shape[1]
    to_x, to_c = zeros((size // 2, size, 2), V), zeros((size // 2, size, 2), V)
    c, x, pull = zeros((size, 2), V), zeros((size, 2), V), zeros((size, 2), V)
    noise, matched = zeros((size, 2), V), zeros(size, V)
    fit, trust, shake = real_zeros(size, V), real_zeros(size, V), real_zeros(size, V)
    chain, values = new_chain(batch), flat(as_real(x))
    for group in range(groups):
        d2 = powers[group]
        for i in range(size):
            for j in range(size):
                to_x[i // 2, j, i % 2], to_c[j // 2, i, j % 2] = (
                    conj(V[group, i, j]),
                    V[group, i, j],
                )
        for vector in range(run):
            s2 = 0.5 * resolved_noise(batch, group, vector)
            fill(matched, 0.0)
            for i in range(tx):
                for j in range(tx):  # d·Uᵀy
                    matched[j] = fma(
                        conj(V[group, i, j]), batch.matched[group, vector, i], matched[j]
                    )
            for first in range(0, runs, 2):
                sampling.draw_uniforms(values, batch, group, vector, first, 0)
                for i in range(len(values)):
                    values[i] = 2.0 * values[i] - 1.0
                _apply(to_c, x, c, size)
                for level in range(len(blurs)):
                    blur, weak = blurs[level], 0  # The weak directions come first.
                    for j in range(tx):
                        # Weak means σ·d < s. `fit` is the step size a over |s² − σ²d²|.
                        is_weak, limit = blur * d2[j] < s2, s2 / blur
                        weak = j + 1 if any_lane(is_weak) else weak
                        fit[j] = _STEP / maximum(d2[j], limit)
                        a = blur * fit[j] * abs(d2[j] - limit)
                        trust[j], shake[j] = (
                            where(is_weak, a / blur, 0.0),
                            sqrt(4 * temperature * a),
                        )
                    for turn in range(1 + level * steps, 1 + (level + 1) * steps):
                        if is_set(batch.stop):
                            return
                        if weak:  # pull = Vᵀ(η(x; σ²) − x)
                            _apply(to_x, c, x, size)
                            _towards_levels(part(values, 0, 4 * tx), blur, batch.levels)
                            _apply(to_c, x, pull, weak)
                        sampling.draw_normals(flat(noise), batch, group, vector, first, turn)
                        for j in range(tx):
                            for k in range(2):
                                drift = (
                                    fit[j] * (matched[j] - d2[j] * c[j, k]) + trust[j] * pull[j, k]
                                )
                                c[j, k] += drift + shake[j] * noise[j, k]
                _apply(to_x, c, x, size)
                for k in range(min(2, runs - first)):
                    for i in range(2 * tx):
                        chain.x[i] = nearest(values[i // 2 * 4 + 2 * k + i % 2], batch.levels)
                    refresh(chain, batch, group, vector)
                    record_chain(chain, batch, group, vector, batch.pending[group, vector] > 0.0)
