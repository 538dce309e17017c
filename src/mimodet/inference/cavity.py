"""What y and the other streams say about one stream, given Gaussian priors on all of them.

With A = HᴴH + diag(loading) and μ = A⁻¹(Hᴴy + shift), stream i sees x = mean + noise of variance
σ²/gain. This is the unbiased LMMSE estimate, and EP's cavity distribution.
"""

from mimodet.lanes.maths import epsilon, maximum
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import inline


@inline
def rounding_floor(diagonal: Lanes) -> Lanes:
    """The least loading that a stream's entry of the Gram matrix can feel."""
    return maximum(4 * epsilon(diagonal) * diagonal.real, epsilon(diagonal) * epsilon(diagonal))


@inline
def rounding_ceiling(diagonal: Lanes) -> Lanes:
    """More loading than this pins a stream no further, and costs its cavity digits."""
    return diagonal * (1e3 if epsilon(diagonal) > 1e-10 else 1e8)


@inline
def cavity(solution: Lanes, inverse: Lanes, loading: Lanes, shift: Lanes) -> tuple[Lanes, Lanes]:
    """The mean and the gain, from μᵢ and (A⁻¹)ᵢᵢ."""
    total = 1.0 / inverse
    gain = maximum(total - loading, epsilon(loading) * loading)
    return (solution * total - shift) * (1.0 / gain), gain
