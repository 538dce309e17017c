"""A Gram matrix as Q·T·Qᴴ with a tridiagonal T, which solves with any multiple of I added.

That is all that an eigendecomposition would be needed for, and it takes no iterations. `reduced`
holds T's diagonal on its own, and in the rest of row k a reflection I − uuᴴ of the first k entries.
"""

from mimodet.algebra.products import inner, multiply
from mimodet.lanes.arrays import Array, part
from mimodet.lanes.maths import broadcast, conj, fma, make_complex, maximum, sqrt, squared
from mimodet.lanes.simd import Lanes, where
from mimodet.runtime.compile import helper, inline


@helper
def tridiagonalise(gram: Array, reduced: Array, above: Array, room: Array) -> None:
    """Householder's method on the lower triangle. `above[k]` gets T[k − 1, k]."""
    for i in range(len(gram)):
        for j in range(i + 1):
            reduced[i, j] = gram[i, j]
    for k in range(len(above) - 1, 0, -1):
        u, w = part(reduced[k], 0, k), part(room, 0, k)
        norm, last = sqrt(inner(u, u)), sqrt(squared(u[k - 1]))
        phase = where(last > 1e-15, conj(u[k - 1]) * (1.0 / last), make_complex(1.0, 0.0 * last))
        above[k] = -phase * norm
        u[k - 1] += conj(phase) * norm
        scale = where(norm > 1e-12, 1.0 / sqrt(norm * (norm + last)), 0.0)
        for i in range(k):
            u[i] = conj(u[i]) * scale
        multiply(reduced, u, w)
        half = 0.5 * inner(u, w)
        for i in range(k):
            w[i] -= half * u[i]
        for i in range(k):
            row, minus_u, minus_w = reduced[i], -u[i], -w[i]
            for j in range(i + 1):
                row[j] = fma(minus_u, conj(w[j]), fma(minus_w, conj(u[j]), row[j]))


@helper
def turn(reduced: Array, x: Array, is_back: bool) -> None:
    """Replace x by Qᴴx, or by Qx."""
    for count in range(1, len(x)):
        k = count if is_back else len(x) - count
        u, by_real, by_imag = reduced[k], 0.0 * x[0], 0.0 * x[0]
        for i in range(k):
            by_real, by_imag = (
                fma(conj(u[i]), x[i].real, by_real),
                fma(conj(u[i]), x[i].imag, by_imag),
            )
        along = make_complex(by_imag.imag, -by_imag.real) - by_real
        for i in range(k):
            x[i] = fma(u[i], along, x[i])


@inline
def solve_loaded(reduced: Array, above: Array, loading: Lanes, x: Array, scales: Array) -> Lanes:
    """Replace x by (T + loading·I)⁻¹x, and return that inverse's trace. `scales` is room.

    The trace is the derivative of ln det by the loading, and the determinant the pivots' product.
    """
    scale = rate = trace = broadcast(0.0, loading)
    for k in range(len(x)):
        coupling = squared(above[k]) * scale
        rate = 1.0 + coupling * scale * rate
        x[k] -= conj(above[k]) * scale * x[max(k - 1, 0)]
        scales[k] = scale = 1.0 / (maximum(reduced[k, k].real - coupling, 0.0) + loading)
        trace += rate * scale
    later = 0.0 * x[0]
    for k in range(len(x) - 1, -1, -1):
        x[k] = (x[k] - later) * scales[k]
        later = above[k] * x[k]
    return trace
