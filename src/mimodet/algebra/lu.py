"""Gaussian elimination, for matrices that are not Hermitian and positive definite."""

from mimodet.lanes.arrays import Array
from mimodet.lanes.maths import any_lane, broadcast, conj, fma, maximum, squared
from mimodet.lanes.simd import Lanes, Mask, where
from mimodet.runtime.compile import helper, inline


@inline
def swap_where(mask: Mask, a: Array, b: Array) -> None:
    """Exchange two vectors in the lanes of the mask."""
    for j in range(len(a) if any_lane(mask) else 0):
        a[j], b[j] = where(mask, b[j], a[j]), where(mask, a[j], b[j])


@helper
def eliminate(matrix: Array, pivots: Array, may_swap: bool) -> Lanes:
    """Replace the matrix by L and U, with the reciprocals of U's diagonal.

    `pivots[k]` gets the number of the row that changed places with row k. The result is the largest
    ratio of a column's size to its pivot, squared, which tells how many digits were lost.
    """
    n, loss = len(pivots), broadcast(0.0, pivots[0])
    for k in range(n):
        size, largest, pivots[k] = broadcast(0.0, loss), squared(matrix[k, k]), k
        for i in range(n):
            power = squared(matrix[i, k])
            size = maximum(size, power)
            if i > k and may_swap:
                pivots[k], largest = where(power > largest, i, pivots[k]), maximum(power, largest)
        for i in range(k + 1, n):
            swap_where(pivots[k] == i, matrix[k], matrix[i])
        loss = maximum(loss, size / largest)
        matrix[k, k] = reciprocal = conj(matrix[k, k]) * (1.0 / largest)
        for i in range(k + 1, n):
            matrix[i, k] = factor = matrix[i, k] * reciprocal
            for j in range(k + 1, n):
                matrix[i, j] = fma(matrix[k, j], -factor, matrix[i, j])
    return loss


@helper
def solve_eliminated(matrix: Array, pivots: Array, x: Array) -> None:
    """Replace x by the solution, for a matrix that `eliminate` has replaced."""
    n = len(x)
    for k in range(n):
        for i in range(k + 1, n):
            is_pivot = pivots[k] == i
            x[k], x[i] = where(is_pivot, x[i], x[k]), where(is_pivot, x[k], x[i])
        total = x[k]
        for j in range(k):
            total = fma(matrix[k, j], -x[j], total)
        x[k] = total
    for k in range(n - 1, -1, -1):
        total = x[k]
        for j in range(k + 1, n):
            total = fma(matrix[k, j], -x[j], total)
        x[k] = total * matrix[k, k]
