"""Products of any real or complex matrix with a vector."""

from mimodet.lanes.arrays import Array, fill, on_stack
from mimodet.lanes.maths import conj, fma, spread
from mimodet.runtime.compile import helper

_ROWS = 4  # That share each entry of x, and whose sums do not wait for each other.
# As `_ROWS`, for a matrix that all lanes share. Its complex sums fill 12 of 16 registers.
PANEL = 6


@helper
def multiply_dense(matrix: Array, x: Array, out: Array) -> None:
    """out = matrix · x. The last rows overlap those before them, or repeat, rather than overrun."""
    sums, last = on_stack(_ROWS, x), len(out) - 1
    for first in range(0, len(out), _ROWS):
        for r in range(_ROWS):
            sums[r] = 0.0
        for j in range(len(x)):
            for r in range(_ROWS):
                sums[r] = fma(matrix[min(first + r, last), j], x[j], sums[r])
        for r in range(_ROWS):
            out[min(first + r, last)] = sums[r]


@helper
def multiply_adjoint(matrix: Array, x: Array, out: Array) -> None:
    """out = matrixᴴ · x, which also reads the matrix row by row."""
    weights, last = on_stack(_ROWS, x), len(x) - 1
    fill(out, 0.0)
    for first in range(0, len(x), _ROWS):
        for r in range(_ROWS):
            weights[r] = x[first + r] if first + r <= last else 0.0
        for j in range(len(out)):
            total = out[j]
            for r in range(_ROWS):
                total = fma(conj(matrix[min(first + r, last), j]), weights[r], total)
            out[j] = total


@helper
def multiply_shared(panels: Array, x: Array, out: Array) -> None:
    """out = matrix · x, for one matrix in all lanes, which then stays in the fastest cache.

    `panels` is one lane wide, [rows / PANEL, columns, PANEL], and `out` has as many rows.
    """
    sums = on_stack(PANEL, x)
    for panel in range(len(panels)):
        for r in range(PANEL):
            sums[r] = 0.0
        for j in range(len(x)):
            for r in range(PANEL):
                sums[r] = fma(spread(panels[panel, j, r], x), x[j], sums[r])
        for r in range(PANEL):
            out[panel * PANEL + r] = sums[r]
