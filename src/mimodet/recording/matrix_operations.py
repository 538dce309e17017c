"""The operations on whole vectors and matrices, each of which lies in one piece of an array.

Sizes count complex entries where an operation is complex. Those that come in a real and a complex
version are indexed by whether they are complex.
"""

from mimodet.algebra import cholesky, dense, eigen, lu, products, tridiagonal
from mimodet.algebra.gram import add_gram
from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import Array, array_at, as_complex, as_real, copy, fill, flat, scalars_at
from mimodet.lanes.maths import epsilon, first_lane
from mimodet.lanes.simd import Lanes
from mimodet.recording.machine import (
    address,
    doubt,
    number,
    operation,
    read,
    real_and_complex,
    write,
)
from mimodet.runtime.compile import helper, inline


@inline
def _vector(like: Array, row: Array, column: int, bases: Numbers, length: int) -> Array:
    return array_at(address(like, row, column, bases), length, like)


@inline
def _matrix(like: Array, row: Array, column: int, bases: Numbers, m: int, n: int) -> Array:
    return array_at(address(like, row, column, bases), (m, n), like)


@inline
def _triangle(like: Array, row: Array, column: int, bases: Numbers, n: int) -> Array:
    """A lower triangle lies in a square of even size, as a Gram matrix does."""
    return _matrix(like, row, column, bases, n + n % 2, n + n % 2)


@inline
def _right_side(like: Array, row: Array, bases: Numbers, length: int) -> Array:
    """Solvers work in place, so their result starts as a copy of the first operand."""
    x = _vector(like, row, 0, bases, length)
    copy(x, _vector(like, row, 1, bases, length))
    return x


@inline
def _doubt_if_ill_conditioned(like: Array, condition: Lanes) -> None:
    """Three digits are left at these limits."""
    limit = 1e4 if epsilon(condition) > 1e-10 else 1e13
    doubt(as_real(like), ~((condition > 0.0) & (condition < limit)))


@real_and_complex
def product(like: Array, row: Array, bases: Numbers) -> None:
    m, n = number(row, 3), number(row, 4)
    x, matrix = _vector(like, row, 1, bases, n), _matrix(like, row, 2, bases, m, n)
    dense.multiply_dense(matrix, x, _vector(like, row, 0, bases, m))


@real_and_complex
def adjoint_product(like: Array, row: Array, bases: Numbers) -> None:
    m, n = number(row, 3), number(row, 4)
    x, matrix = _vector(like, row, 1, bases, n), _matrix(like, row, 2, bases, n, m)
    dense.multiply_adjoint(matrix, x, _vector(like, row, 0, bases, m))


@real_and_complex
def shared_product(like: Array, row: Array, bases: Numbers) -> None:
    m, n = number(row, 3), number(row, 4)
    panels = scalars_at(address(like, row, 2, bases), (m // dense.PANEL, n, dense.PANEL), like)
    dense.multiply_shared(panels, _vector(like, row, 1, bases, n), _vector(like, row, 0, bases, m))


@operation
def first_lanes(memory: Array, row: Array, bases: Numbers) -> None:
    """Keeps one lane of numbers that are the same in all, for `shared_product`."""
    source = _vector(memory, row, 1, bases, number(row, 2))
    out = scalars_at(address(memory, row, 0, bases), len(source), memory)
    for i in range(len(source)):
        out[i] = first_lane(source[i])


@helper
def _hermitian_product(like: Array, row: Array, bases: Numbers) -> None:
    n = number(row, 4)
    x, matrix = _vector(like, row, 1, bases, n), _triangle(like, row, 2, bases, n)
    diagonal = _vector(as_real(like), row, 3, bases, len(matrix))
    products.multiply_hermitian(matrix, diagonal, x, _vector(like, row, 0, bases, n))


@operation
def hermitian_product(memory: Array, row: Array, bases: Numbers) -> None:
    """From the triangle below a matrix's diagonal, and that diagonal."""
    _hermitian_product(as_complex(memory), row, bases)


@real_and_complex
def triangular_product(like: Array, row: Array, bases: Numbers) -> None:
    """With the triangle below a diagonal. The last number asks for its adjoint."""
    n = number(row, 3)
    x, triangle = _vector(like, row, 1, bases, n), _triangle(like, row, 2, bases, n)
    if number(row, 4):
        products.multiply_upper(triangle, x, _vector(like, row, 0, bases, n))
    else:
        products.multiply_lower(triangle, x, _vector(like, row, 0, bases, n))


@helper
def _gram(like: Array, row: Array, bases: Numbers) -> None:
    m, n = number(row, 2), number(row, 3)
    add_gram(_matrix(like, row, 1, bases, m, n), m, False, _triangle(like, row, 0, bases, n))


@operation
def gram(memory: Array, row: Array, bases: Numbers) -> None:
    """The lower triangle of AᴴA, for an even number of columns."""
    _gram(as_complex(memory), row, bases)


@real_and_complex
def cholesky_factor(like: Array, row: Array, bases: Numbers) -> None:
    """From the triangle below a matrix's diagonal, and that diagonal."""
    n = number(row, 3)
    factor = _vector(like, row, 0, bases, number(row, 4))
    diagonal = _vector(as_real(like), row, 2, bases, n)
    cholesky.decompose(factor, _triangle(like, row, 1, bases, n), diagonal, True)
    for i in range(n):
        inverse_pivot = cholesky.inverse_pivot(factor, n, i)
        _doubt_if_ill_conditioned(like, diagonal[i] * inverse_pivot * inverse_pivot)


@real_and_complex
def inverse_diagonal(like: Array, row: Array, bases: Numbers) -> None:
    out = _vector(as_real(like), row, 0, bases, number(row, 2))
    cholesky.invert_diagonal(_vector(like, row, 1, bases, number(row, 3)), out)


@real_and_complex
def cholesky_solve(like: Array, row: Array, bases: Numbers) -> None:
    x = _right_side(like, row, bases, number(row, 3))
    cholesky.solve(_vector(like, row, 2, bases, number(row, 4)), x)


@real_and_complex
def lu_factor(like: Array, row: Array, bases: Numbers) -> None:
    """The results are the factors and the pivots. The last number says whether rows may swap."""
    n = number(row, 3)
    matrix, pivots = _matrix(like, row, 0, bases, n, n), _vector(as_real(like), row, 1, bases, n)
    copy(flat(matrix), _vector(like, row, 2, bases, n * n))
    _doubt_if_ill_conditioned(like, lu.eliminate(matrix, pivots, number(row, 4) > 0))


@real_and_complex
def lu_solve(like: Array, row: Array, bases: Numbers) -> None:
    n = number(row, 4)
    matrix, pivots = _matrix(like, row, 2, bases, n, n), _vector(as_real(like), row, 3, bases, n)
    lu.solve_eliminated(matrix, pivots, _right_side(like, row, bases, n))


@real_and_complex
def triangular_solve(like: Array, row: Array, bases: Numbers) -> None:
    """With a triangle and its real diagonal's reciprocals. The last number asks for the adjoint."""
    n = number(row, 4)
    triangle, scale = _triangle(like, row, 2, bases, n), _vector(as_real(like), row, 3, bases, n)
    if number(row, 5):
        products.solve_upper(triangle, scale, _right_side(like, row, bases, n))
    else:
        products.solve_lower(triangle, scale, _right_side(like, row, bases, n))


@operation
def tridiagonal_form(memory: Array, row: Array, bases: Numbers) -> None:
    """The results are the `reduced` and `above` of algebra/tridiagonal.py, and room to work in."""
    like, n = as_complex(memory), number(row, 4)
    reduced, above = _triangle(like, row, 0, bases, n), _vector(like, row, 1, bases, n)
    fill(reduced, 0.0)
    fill(above, 0.0)
    matrix, room = _triangle(like, row, 3, bases, n), _vector(like, row, 2, bases, n)
    tridiagonal.tridiagonalise(matrix, reduced, above, room)


@operation
def shifted_solve(memory: Array, row: Array, bases: Numbers) -> None:
    """(A + shift·I)⁻¹x from A's tridiagonal form, room to work in, and the inverse's trace."""
    like, n = as_complex(memory), number(row, 7)
    x, room = _vector(like, row, 0, bases, n), _vector(memory, row, 1, bases, n)
    reduced, above = _triangle(like, row, 4, bases, n), _vector(like, row, 5, bases, n)
    copy(x, _vector(like, row, 3, bases, n))
    tridiagonal.turn(reduced, x, False)
    write(memory, row, 2, tridiagonal.solve_loaded(reduced, above, read(memory, row, 6), x, room))
    tridiagonal.turn(reduced, x, True)
    doubt(memory, ~(read(memory, row, 6) > 0.0))


@operation
def eigenvectors(memory: Array, row: Array, bases: Numbers) -> None:
    """From a tridiagonal form: the eigenvalues, their vectors as rows, and room to work in."""
    like, n = as_complex(memory), number(row, 5)
    reduced, above = _triangle(like, row, 3, bases, n), _vector(like, row, 4, bases, n)
    values, vectors = _vector(memory, row, 0, bases, n), _matrix(like, row, 1, bases, n, n)
    eigen.diagonalise(reduced, above, values, vectors, _matrix(memory, row, 2, bases, n + 1, n))
