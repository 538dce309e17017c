"""A vector of levels that moves, with its cost and gradient kept up to date."""

from typing import NamedTuple

from mimodet.algebra.products import inner, multiply
from mimodet.inference.beliefs import levels_of, slice_vector
from mimodet.inference.cavity import rounding_floor
from mimodet.lanes.arrays import Array, as_complex, as_real, real_zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import any_lane, broadcast, epsilon, fma, maximum, minimum
from mimodet.lanes.simd import Lanes, Mask, where
from mimodet.runtime.compile import inline

REFRESH_SWEEPS = 32  # How often a long chain sheds the rounding errors of its updates.


class Chain(NamedTuple):
    x: Array  # [n]
    gradient: Array  # [n] Hᵀ(y − Hx)
    cost: Array  # [1] ‖y − Hx‖²
    spent: Array  # [1] multiplications since the last record


@inline
def new_chain(batch: Batch) -> Chain:
    n, like = batch.mean.shape[2], batch.levels
    return Chain(real_zeros(n, like), real_zeros(n, like), real_zeros(1, like), real_zeros(1, like))


@inline
def resolved_noise(batch: Batch, group: int, vector: int) -> Lanes:
    """The noise variance, or what rounding leaves in a cost if that is more."""
    noise = batch.noise[group, vector]
    return maximum(noise, 8 * epsilon(noise) / batch.rx**0.5 * batch.energy[group, vector])


@inline
def quality(cost: Lanes, noise: Lanes, rx: int) -> Lanes:
    """φ: by how many standard deviations a cost exceeds what the sent vector's would be."""
    return (cost - rx * noise) / (rx**0.5 * noise)


@inline
def curvature(gram: Array, i: int) -> Lanes:
    """‖hᵢ‖² for a coordinate, kept above zero."""
    diagonal = gram[i >> 1, i >> 1].real
    return maximum(diagonal, rounding_floor(diagonal))


@inline
def refresh(chain: Chain, batch: Batch, group: int, vector: int) -> None:
    """Work out the gradient and the cost of chain.x afresh."""
    matched = as_real(batch.matched[group, vector])
    multiply(batch.gram[group], as_complex(chain.x), as_complex(chain.gradient))
    for i in range(len(matched)):
        chain.gradient[i] = matched[i] - chain.gradient[i]
    explained = inner(chain.x, matched) + inner(chain.x, chain.gradient)
    chain.cost[0] = batch.energy[group, vector] - explained
    chain.spent[0] += len(matched) * (len(matched) + 2.0)


@inline
def start_at_mean(chain: Chain, batch: Batch, group: int, vector: int) -> None:
    slice_vector(batch, batch.mean[group, vector], chain.x)
    refresh(chain, batch, group, vector)


@inline
def cost_change(chain: Chain, gram: Array, i: int, step: Lanes) -> Lanes:
    return step * (step * gram[i >> 1, i >> 1].real - 2.0 * chain.gradient[i])


@inline
def move(chain: Chain, gram: Array, i: int, value: Lanes) -> None:
    """Set a coordinate. That costs O(tx) if it changes in any lane. `gram` must be mirrored."""
    step = value - chain.x[i]
    if not any_lane(step != 0.0):
        return
    chain.cost[0] += cost_change(chain, gram, i, step)
    chain.spent[0] += where(step != 0.0, broadcast(len(chain.x) + 2.0, step), 0.0)
    chain.x[i] = value
    row, gradient, axis = as_real(gram[i >> 1]), chain.gradient, i & 1
    crossed = -step if axis else step
    for j in range(0, len(gradient), 2):
        gradient[j + axis] = fma(row[j], -step, gradient[j + axis])
        gradient[j + 1 - axis] = fma(row[j + 1], crossed, gradient[j + 1 - axis])


@inline
def assign(target: Chain, source: Chain, chosen: Mask) -> None:
    for i in range(len(source.x)):
        target.x[i] = where(chosen, source.x[i], target.x[i])
        target.gradient[i] = where(chosen, source.gradient[i], target.gradient[i])
    target.cost[0] = where(chosen, source.cost[0], target.cost[0])


@inline
def charge(chain: Chain, batch: Batch, group: int, vector: int, active: Mask) -> None:
    """Book the chain's multiplications to the active lanes."""
    batch.spent[group, vector] += where(active, chain.spent[0], 0.0)
    chain.spent[0] = 0.0


@inline
def record_chain(chain: Chain, batch: Batch, group: int, vector: int, active: Mask) -> None:
    """Note chain.x as a candidate in the active lanes. No coordinate may be tied."""
    cost, best, table = chain.cost[0], batch.mean[group, vector], batch.logits[group, vector]
    charge(chain, batch, group, vector, active)
    better = active & (cost < batch.cost[group, vector])
    if any_lane(better):
        batch.cost[group, vector] = where(better, cost, batch.cost[group, vector])
        for i in range(len(best)):
            best[i] = where(better, chain.x[i], best[i])
    for i in range(len(best) if table.shape[1] else 0):
        levels = levels_of(batch, i)
        for k in range(len(levels)):
            here = active & (abs(chain.x[i] - levels[k]) < 1e-3)
            table[i, k] = where(here, minimum(cost, table[i, k]), table[i, k])
