"""Finding the problems that single precision cannot serve.

Rounding blurs HᴴH by ε times its largest entry, and a detector divides by the least eigenvalue of
A = HᴴH + σ²I. So trouble needs a high SNR, and with it unequal users or an ill-conditioned channel.
"""

from mimodet.algebra.cholesky import factorise, new_factor
from mimodet.common.arrays import Numbers
from mimodet.inference.cavity import rounding_floor
from mimodet.lanes.arrays import Array, real_zeros, zeros
from mimodet.lanes.batch import Batch
from mimodet.lanes.maths import any_lane, broadcast, maximum
from mimodet.lanes.memory import LaneArray
from mimodet.runtime.compile import kernel

_LARGEST_CONDITION = 1e4  # Of max Aᵢᵢ · max (A⁻¹)ⱼⱼ. Three digits are left there.


def beyond_single(batch: Batch) -> Numbers | None:
    """[groups, run, width] which problems of a loaded batch they are, if there are any."""
    noise, tx = batch.noise.values, batch.matched.shape[2]
    if noise.item(noise.argmin()) * _LARGEST_CONDITION > batch.rx * tx:  # The trace of HᴴH.
        return None
    strongest = batch.gram.values[..., 0, :].diagonal(0, 1, 2).max(-1)[:, None]
    if (noise * _LARGEST_CONDITION > strongest).all():
        return None
    weakness = LaneArray(batch.noise.shape, noise.dtype, noise.shape[-1])
    _largest_inverse(batch, weakness)
    chosen = strongest * weakness.values > _LARGEST_CONDITION
    return chosen if chosen.any() else None


@kernel
def _largest_inverse(batch: Batch, out: Array) -> None:
    """max (A⁻¹)ⱼⱼ for each vector."""
    groups, run, tx = batch.matched.shape
    like = zeros(batch.gram.shape[1], batch.gram)
    loading, inverse = real_zeros(len(like), like), real_zeros(len(like), like)
    factor = new_factor(like)
    for group in range(groups):
        gram, factored, largest = batch.gram[group], -1.0, 0.0
        for vector in range(run):
            noise = batch.noise[group, vector]
            if any_lane(noise != factored):
                factored, largest = noise, broadcast(0.0, noise)
                for i in range(len(like)):
                    loading[i] = maximum(noise, rounding_floor(gram[i, i]))
                factorise(factor, gram, loading, inverse)
                for i in range(tx):
                    largest = maximum(largest, inverse[i])
            out[group, vector] = largest
