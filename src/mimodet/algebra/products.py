"""Products and triangular solves with a Gram matrix, of which only the lower triangle is read."""

from mimodet.lanes.arrays import Array
from mimodet.lanes.maths import broadcast, conj, fma
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import helper, inline


@helper
def multiply(gram: Array, x: Array, out: Array) -> None:
    """out = gram · x. Each entry is loaded once and used twice, two rows at a time."""
    n = len(x)
    for i in range(0, n, 2):
        first, second = x[i], x[i + 1] if i + 1 < n else 0.0
        upper = fma(conj(gram[i + 1, i]), second, gram[i, i].real * first)
        lower = fma(gram[i + 1, i], first, gram[i + 1, i + 1].real * second)
        for j in range(i):
            above, below, other = gram[i, j], gram[i + 1, j], x[j]
            upper, lower = fma(above, other, upper), fma(below, other, lower)
            out[j] = fma(conj(above), first, fma(conj(below), second, out[j]))
        out[i] = upper
        if i + 1 < n:
            out[i + 1] = lower


@inline
def solve_lower(gram: Array, scale: Array, x: Array) -> None:
    """Replace x by (diag(1/scale) + L)⁻¹x, where L is the part of `gram` below its diagonal."""
    for i in range(len(x)):
        total = x[i]
        for j in range(i):
            total = fma(gram[i, j], -x[j], total)
        x[i] = total * scale[i]


@inline
def solve_upper(gram: Array, scale: Array, x: Array) -> None:
    """As `solve_lower`, with Lᴴ."""
    for i in range(len(x) - 1, -1, -1):
        x[i] = solved = x[i] * scale[i]
        for j in range(i):
            x[j] = fma(conj(gram[i, j]), -solved, x[j])


@inline
def inner(a: Array, b: Array) -> Lanes:
    """The real part of aᴴb."""
    total = broadcast(0.0, a[0])
    for i in range(len(a)):
        total += (conj(a[i]) * b[i]).real
    return total
