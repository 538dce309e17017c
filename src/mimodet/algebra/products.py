"""Products and triangular solves with a Gram matrix, of which only the lower triangle is read."""

from mimodet.lanes.arrays import Array, as_real, part
from mimodet.lanes.maths import broadcast, conj, fma
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import helper, inline


@helper
def multiply(gram: Array, x: Array, out: Array) -> None:
    """out = gram · x."""
    multiply_hermitian(gram, part(as_real(x), 0, 0), x, out)


@inline
def multiply_hermitian(gram: Array, diagonal: Array, x: Array, out: Array) -> None:
    """Each entry is loaded once and used twice, two rows at a time.

    A `diagonal` that is not empty replaces the matrix's own.
    """
    n = len(x)
    for i in range(0, n, 2):
        first, second = x[i], x[i + 1] if i + 1 < n else 0.0
        top = diagonal[i] if len(diagonal) else gram[i, i].real
        bottom = diagonal[i + 1] if len(diagonal) else gram[i + 1, i + 1].real
        upper = fma(conj(gram[i + 1, i]), second, top * first)
        lower = fma(gram[i + 1, i], first, bottom * second)
        for j in range(i):
            above, below, other = gram[i, j], gram[i + 1, j], x[j]
            upper, lower = fma(above, other, upper), fma(below, other, lower)
            out[j] = fma(conj(above), first, fma(conj(below), second, out[j]))
        out[i] = upper
        if i + 1 < n:
            out[i + 1] = lower


@inline
def multiply_lower(gram: Array, x: Array, out: Array) -> None:
    """out = L·x, where L is the part of `gram` below its diagonal. Two rows go together."""
    for i in range(0, len(x), 2):
        upper, lower = 0.0 * x[i], gram[i + 1, i] * x[i]
        for j in range(i):
            upper, lower = fma(gram[i, j], x[j], upper), fma(gram[i + 1, j], x[j], lower)
        out[i] = upper
        if i + 1 < len(x):
            out[i + 1] = lower


@inline
def multiply_upper(gram: Array, x: Array, out: Array) -> None:
    """out = Lᴴ·x."""
    for i in range(len(x)):
        out[i] = 0.0
        for j in range(i):
            out[j] = fma(conj(gram[i, j]), x[i], out[j])


@inline
def solve_lower(gram: Array, scale: Array, x: Array) -> None:
    """Replace x by (diag(1/scale) + L)⁻¹x."""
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
