"""Solving with A = gram + diag(loading), and the diagonal of A⁻¹.

`gram` is the lower triangle of a complex matrix of even size. Complex vectors ask for that
matrix, and real vectors, twice as long, for its real model. A real `gram`, whose size is a multiple
of four, stands for itself. Full lanes run the tiled code below. Arrays one lane wide, which hold
large matrices, go to LAPACK.
"""

import math
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from mimodet.algebra.blas import ADJOINT, LOWER, NON_UNIT, PLAIN, routine
from mimodet.algebra.tiles import add_products, tile_side
from mimodet.lanes.arrays import Array, fill, on_stack, width, zeros
from mimodet.lanes.maths import conj, epsilon, fma, maximum, sqrt, squared
from mimodet.lanes.simd import Lanes
from mimodet.runtime.compile import HELPER_OPTIONS, helper, inline

_potrf = routine("lapack", "potrf")
_trtri = routine("lapack", "trtri")
_trmv = routine("blas", "trmv")

_BAND = 4  # Panels that are extended together, so that each earlier one is fetched once for all.


def factor_length(n: int, is_complex: bool, lane_count: int) -> int:
    """That of `new_factor`, for Python."""
    side = 2 if is_complex else 4
    return n * n if lane_count == 1 else n * (n + side) // 2 + _BAND * (n + 1) * side


@inline
def new_factor(vector: Array) -> Array:
    """Room for the factor of a system with right-hand sides like `vector`."""
    n = len(vector)
    tiled = _panel(n, vector) + _BAND * _spare_panel(n, vector)
    return zeros(n * n if width(vector) == 1 else tiled, vector)


@inline
def factorise(factor: Array, gram: Array, loading: Array, inverse_diagonal: Array) -> None:
    """Factor A and write the diagonal of its inverse. `loading` is positive, and may be raised."""
    decompose(factor, gram, loading, False)
    invert_diagonal(factor, inverse_diagonal)


def decompose(factor: Array, gram: Array, loading: Array, is_diagonal: bool) -> None:
    """Factor A. With `is_diagonal`, `loading` is all of A's diagonal, and A may be indefinite.

    Then some `inverse_pivot` is huge or NaN.
    """
    raise NotImplementedError("only kernels can call this")


def invert_diagonal(factor: Array, out: Array) -> None:
    """Write the diagonal of A⁻¹."""
    raise NotImplementedError("only kernels can call this")


def solve(factor: Array, x: Array) -> None:
    """Replace x by A⁻¹x."""
    raise NotImplementedError("only kernels can call this")


@inline
def invert(factor: Array, x: Array, out: Array) -> None:
    """Write the lower triangle of A⁻¹, as far as `out` reaches. `x` is room for a vector."""
    for j in range(len(out)):
        fill(x, 0.0)
        x[j] = 1.0
        solve(factor, x)
        for i in range(j, len(out)):
            out[i, j] = x[i]


def entry(gram: Array, i: int, j: int, like: Array) -> Lanes:
    """Element (i, j) of `gram` if the array `like` is of its kind, and else of its real model."""
    raise NotImplementedError("only kernels can call this")


@overload(decompose, jit_options=HELPER_OPTIONS, strict=False)
def _choose_decompose(factor: Any, gram: Any, loading: Any, is_diagonal: Any) -> Any:
    chosen = _decompose_lapack if factor.lanes.width == 1 else _decompose_tiled
    return lambda factor, gram, loading, is_diagonal: chosen(factor, gram, loading, is_diagonal)


@overload(invert_diagonal, jit_options=HELPER_OPTIONS, strict=False)
def _choose_invert_diagonal(factor: Any, out: Any) -> Any:
    chosen = _invert_diagonal_lapack if factor.lanes.width == 1 else _invert_diagonal_tiled
    return lambda factor, out: chosen(factor, out)


@overload(solve, jit_options=HELPER_OPTIONS, strict=False)
def _choose_solve(factor: Any, x: Any) -> Any:
    chosen = _solve_lapack if factor.lanes.width == 1 else _solve_tiled
    return lambda factor, x: chosen(factor, x)


@overload(entry, jit_options={**HELPER_OPTIONS, "forceinline": True}, strict=False)
def _choose_entry(gram: Any, i: Any, j: Any, like: Any) -> Callable[..., Any]:
    def real_model(gram: Array, i: int, j: int, like: Array) -> Lanes:
        value = gram[i >> 1, j >> 1]
        if i & 1 == j & 1:
            return value.real
        return value.imag if i & 1 else -value.imag

    return (lambda gram, i, j, like: gram[i, j]) if like.lanes == gram.lanes else real_model


# The tiled factor L is stored in panels of `side` rows. Within the panel that starts at row i,
# L[i + r, k] lies at _panel(i) + k·side + r. The diagonal holds reciprocals.


@inline
def _panel(row: int, like: Array) -> int:
    return row * (row + tile_side(like)) >> 1


@inline
def _spare_panel(n: int, like: Array) -> int:
    """The length of a panel of the inverse. They follow L. The extra column staggers them."""
    return (n + 1) * tile_side(like)


@inline
def inverse_pivot(factor: Array, n: int, i: int) -> Lanes:
    """1/Lᵢᵢ, for a system of size n. The product of their squares is 1/det A."""
    side = tile_side(factor)
    tiled = _panel(i - i % side, factor) + i * side + i % side
    return factor[i * n + i if width(factor) == 1 else tiled].real


@inline
def _substitute(factor: Array, tile: Array, at: int, first: int, j: int) -> None:
    """Extend the rows of Z in Z·Lᴴ = B, stored as a panel at `at`, by columns j to j + side.

    `tile` comes with those columns of −B. Z is zero left of column `first`.
    """
    side = tile_side(factor)
    other = _panel(j, factor)
    add_products(tile, factor, at + first * side, factor, other + first * side, side, j - first)
    corner = other + j * side
    for c in range(side):
        scale = -factor[corner + c * side + c].real
        for r in range(side):
            tile[r * side + c] *= scale
        for later in range(side):
            if later > c:
                weight = conj(factor[corner + c * side + later])
                for r in range(side):
                    cell = r * side + later
                    tile[cell] = fma(tile[r * side + c], weight, tile[cell])
    for cell in range(side * side):
        factor[at + (j + cell % side) * side + cell // side] = tile[cell]


@inline
def _load_negated(tile: Array, gram: Array, i: int, j: int) -> None:
    side = tile_side(tile)
    for cell in range(side * side):
        tile[cell] = -entry(gram, i * side + cell // side, j * side + cell % side, tile)


@inline
def _close_panel(
    factor: Array, tile: Array, gram: Array, loading: Array, is_diagonal: bool, row: int
) -> None:
    """The tile on the diagonal, once the rest of its panel is known."""
    side = tile_side(factor)
    i = row * side
    at = _panel(i, factor)
    _load_negated(tile, gram, row, row)
    for c in range(side):
        tile[c * side + c] = 0.0 if is_diagonal else tile[c * side + c]
    add_products(tile, factor, at, factor, at, side, i)
    for c in range(side):
        # What is left of a Gram matrix cannot be negative, whatever rounding says.
        least = loading[i + c] * (epsilon(loading[0]) if is_diagonal else 1.0)
        scale = 1.0 / sqrt(maximum(loading[i + c] - tile[c * side + c].real, least))
        factor[at + (i + c) * side + c] = scale
        for r in range(side):
            if r > c:
                tile[r * side + c] *= -scale
                factor[at + (i + c) * side + r] = tile[r * side + c]
        for cell in range(side * side):
            r, later = cell // side, cell % side
            if c < later <= r:
                tile[cell] = fma(tile[r * side + c], conj(tile[later * side + c]), tile[cell])


@helper
def _decompose_tiled(factor: Array, gram: Array, loading: Array, is_diagonal: bool) -> None:
    side = tile_side(factor)
    tiles, tile = len(loading) // side, on_stack(side * side, factor)
    for first in range(0, tiles, _BAND):
        end = min(first + _BAND, tiles)
        for column in range(end):
            if column >= first:
                _close_panel(factor, tile, gram, loading, is_diagonal, column)
            for row in range(max(first, column + 1), end):
                _load_negated(tile, gram, row, column)
                _substitute(factor, tile, _panel(row * side, factor), 0, column * side)


@helper
def _invert_diagonal_tiled(factor: Array, inverse_diagonal: Array) -> None:
    """(A⁻¹)ᵢᵢ is the squared norm of row i of L⁻ᴴ."""
    side, n = tile_side(factor), len(inverse_diagonal)
    tiles, tile = n // side, on_stack(side * side, factor)
    fill(inverse_diagonal, 0.0)
    for first in range(0, tiles, _BAND):
        for column in range(first, tiles):
            for row in range(first, min(first + _BAND, column + 1)):
                for cell in range(side * side):
                    tile[cell] = -1.0 if row == column and cell % (side + 1) == 0 else 0.0
                spare = _panel(n, factor) + (row - first) * _spare_panel(n, factor)
                _substitute(factor, tile, spare, row * side, column * side)
                for r in range(side):
                    norm = inverse_diagonal[row * side + r]
                    for c in range(side):
                        norm += squared(tile[r * side + c])
                    inverse_diagonal[row * side + r] = norm


@helper
def _solve_tiled(factor: Array, x: Array) -> None:
    side = tile_side(factor)
    part = on_stack(side, factor)
    for i in range(0, len(x), side):
        at = _panel(i, factor)
        for r in range(side):
            part[r] = x[i + r]
        for k in range(i):
            for r in range(side):
                part[r] = fma(factor[at + k * side + r], -x[k], part[r])
        for c in range(side):
            x[i + c] = solved = part[c] * factor[at + (i + c) * side + c].real
            for r in range(side):
                if r > c:
                    part[r] = fma(factor[at + (i + c) * side + r], -solved, part[r])
    for i in range(len(x) - side, -1, -side):
        at = _panel(i, factor)
        for back in range(side):
            c = side - 1 - back
            total = x[i + c]
            for r in range(side):
                if r > c:
                    total = fma(conj(factor[at + (i + c) * side + r]), -part[r], total)
            x[i + c] = part[c] = total * factor[at + (i + c) * side + c].real
        for k in range(i):
            total = x[k]
            for r in range(side):
                total = fma(conj(factor[at + k * side + r]), -part[r], total)
            x[k] = total


@helper
def _decompose_lapack(factor: Array, gram: Array, loading: Array, is_diagonal: bool) -> None:
    """Leaves L⁻¹ in `factor`, in Fortran's order."""
    n = len(loading)
    for _ in range(30):
        for j in range(n):
            for i in range(j, n):
                factor[j * n + i] = entry(gram, i, j, factor)
            factor[j * n + j] = loading[j] + (0.0 if is_diagonal else factor[j * n + j].real)
        if _potrf((LOWER, n, factor, n, 0)) == 0:
            break
        if is_diagonal:
            fill(factor, math.nan)
            return
        for j in range(n):  # Rounding made a singular matrix indefinite.
            loading[j] *= 4.0
    _trtri((LOWER, NON_UNIT, n, factor, n, 0))


@helper
def _invert_diagonal_lapack(factor: Array, inverse_diagonal: Array) -> None:
    n = len(inverse_diagonal)
    for j in range(n):
        total = 0.0
        for i in range(j, n):
            total += squared(factor[j * n + i])
        inverse_diagonal[j] = total


@helper
def _solve_lapack(factor: Array, x: Array) -> None:
    _trmv((LOWER, PLAIN, NON_UNIT, len(x), factor, len(x), x, 1))
    _trmv((LOWER, ADJOINT, NON_UNIT, len(x), factor, len(x), x, 1))
