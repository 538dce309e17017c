"""Solving with a matrix of ids, by the cheapest factorisation that its form allows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mimodet.algebra.cholesky import factor_length
from mimodet.common.arrays import Numbers
from mimodet.recording import arithmetic, products
from mimodet.recording import matrix_operations as operations
from mimodet.recording.arithmetic import real_if_possible
from mimodet.recording.machine import Operation
from mimodet.recording.products import Multiplier, adjoint, as_ids, mirrored, padded, triangle
from mimodet.recording.tape import COMPLEX, REAL, Span, Tape, key_of

# A tridiagonal form costs about as much as three Cholesky factors, and then serves every shift.
_MANY_SHIFTS = 3
_ONE = np.ones(())


class Solver(NamedTuple):
    solve: Multiplier
    diagonal: Numbers | None = None  # Of the inverse, if that is Hermitian and this comes cheaply.


def _span(ids: Numbers) -> Span:
    return Span(ids[0, 0], ids.shape[1])


def _check_square(matrix: Numbers) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"the shape is {matrix.shape}; expected a square matrix")


def solve(tape: Tape, matrix: Numbers, columns: Numbers) -> Numbers:
    _check_square(matrix)
    if len(columns) != len(matrix):
        raise ValueError(f"the shapes {matrix.shape} and {columns.shape} do not fit")
    kind = np.result_type(matrix, columns, REAL)
    if columns.shape[1] > 1:  # As a product, it may be put off.
        return products.product(tape, invert(tape, matrix), columns).astype(kind)
    return _solver(tape, real_if_possible(matrix)).solve(real_if_possible(columns)).astype(kind)


def invert(tape: Tape, matrix: Numbers) -> Numbers:
    _check_square(matrix)
    kind, matrix = np.result_type(matrix, REAL), real_if_possible(matrix)
    solver = _solver(tape, matrix)
    if found := products.as_complex_matrix(matrix):
        inverse = found[0].real_matrix(invert(tape, found[1]))
    else:
        inverse = solver.solve(np.eye(len(matrix)))
    if solver.diagonal is not None:
        np.fill_diagonal(inverse, solver.diagonal)
        inverse = mirrored(inverse)
    elif not np.triu(matrix, 1).any():
        inverse = np.tril(inverse)
    elif not np.tril(matrix, -1).any():
        inverse = np.triu(inverse)
    if np.count_nonzero(matrix) > len(matrix):
        products.make_implicit(tape, real_if_possible(inverse), solver.solve)
    if solver.diagonal is None and np.count_nonzero(matrix) > len(matrix):
        transposed = adjoint(matrix).copy()
        products.make_implicit(
            tape, adjoint(real_if_possible(inverse)), lambda x: _solver(tape, transposed).solve(x)
        )
    return inverse.astype(kind)


def _solver(tape: Tape, matrix: Numbers) -> Solver:
    return tape.remembered("solver", matrix, partial(_choose_solver, tape, matrix.copy()))


def _choose_solver(tape: Tape, matrix: Numbers) -> Solver:
    has_lower, has_upper = np.tril(matrix, -1).any(), np.triu(matrix, 1).any()
    if not (has_lower or has_upper):
        scale = arithmetic.divide(tape, _ONE, matrix.diagonal())
        return Solver(partial(arithmetic.multiply, tape, scale[:, None]))
    if found := products.as_complex_matrix(matrix):
        on_real = partial(found[0].on_real, _solver(tape, found[1]).solve)
        return Solver(partial(products.part_by_part, on_real))
    if not (has_lower and has_upper):
        return Solver(_substitution(tape, matrix, bool(has_upper)))
    if tape.is_definite and products.is_hermitian(matrix):
        solver = _by_cholesky(tape, matrix)
        shifted = tape.known.get(("shifted", key_of(matrix)))
        return _by_shift(tape, solver, *shifted) if shifted else solver
    factors, pivots = _eliminate(tape, matrix, True)
    n, operation = len(matrix), operations.lu_solve[matrix.dtype == COMPLEX]
    spans = [_span(factors), _span(pivots)]
    return Solver(_on_columns(tape, operation, matrix, n, spans, [n], n * n))


def _on_columns(
    tape: Tape,
    operation: Operation,
    matrix: Numbers,
    size: int,
    operands: list[Span],
    numbers: Any,
    cost: float,
) -> Multiplier:
    """For an operation from one vector of this size to another. `cost` is for a real one."""
    is_complex = matrix.dtype == COMPLEX

    def apply(columns: Numbers) -> Numbers:
        rows = padded(columns.T, columns.shape[1], size)
        vectors = tape.pack_rows(rows.astype(COMPLEX if is_complex else REAL))
        each = cost * (4 if is_complex else 1)
        (made,) = tape.on_spans(operation, [vectors.length], [vectors, *operands], numbers, each)
        return as_ids(made, is_complex)[:, : len(matrix)].T

    return apply if is_complex else partial(products.part_by_part, apply)


def _substitution(tape: Tape, matrix: Numbers, is_upper: bool) -> Multiplier:
    if matrix.diagonal().imag.any():  # The operation takes a real diagonal.
        scale = arithmetic.divide(tape, _ONE, matrix.diagonal())[:, None]
        unit = arithmetic.multiply(tape, scale, matrix)
        np.fill_diagonal(unit, 1)
        solve_unit = _substitution(tape, unit, is_upper)
        return lambda columns: solve_unit(arithmetic.multiply(tape, scale, columns))
    n, lower = len(matrix), adjoint(matrix) if is_upper else matrix
    scale = arithmetic.divide(tape, _ONE, matrix.diagonal().real)
    operands = [tape.pack(*triangle(lower, False)), tape.pack(scale)]
    operation = operations.triangular_solve[matrix.dtype == COMPLEX]
    cost = n * n / 2 if matrix.dtype == COMPLEX else n * (n + 1) / 2
    return _on_columns(tape, operation, matrix, n, operands, [n, is_upper], cost)


def _cholesky_cost(n: int, is_complex: bool) -> float:
    return 2 * n**3 / 3 + 4 * n / 3 if is_complex else n**3 / 6 + n**2 / 2 + n / 3


def _by_cholesky(tape: Tape, matrix: Numbers) -> Solver:
    """The diagonal goes in apart, so a loop that changes only the diagonal copies nothing else."""
    n, is_complex = len(matrix), matrix.dtype == COMPLEX
    size = n + -n % (2 if is_complex else 4)
    diagonal = np.concatenate([matrix.diagonal().real, np.ones(size - n)])
    operands = tape.pack(*triangle(matrix, False, size)), tape.pack(diagonal)
    length, cost = factor_length(size, is_complex, tape.width), _cholesky_cost(n, is_complex)
    room, sizes = length * (1 + is_complex), (size, length)
    operation = operations.cholesky_factor[is_complex]
    factor = _span(tape.on_spans(operation, [room], operands, sizes, cost)[0])
    cost += n * n / (1 if is_complex else 2)
    operation = operations.inverse_diagonal[is_complex]
    (inverse,) = tape.on_spans(operation, [size], [factor], sizes, cost)
    operation = operations.cholesky_solve[is_complex]
    solve = _on_columns(tape, operation, matrix, size, [factor], sizes, n * n)
    return Solver(solve, inverse[0, :n])


def _eliminate(tape: Tape, matrix: Numbers, may_swap: bool) -> list[Numbers]:
    """Without swaps it stands in for Cholesky's method, and counts as that."""
    n, is_complex, whole = len(matrix), matrix.dtype == COMPLEX, tape.pack(matrix)
    cost = _cholesky_cost(n, is_complex) * (1 + may_swap)
    operation = operations.lu_factor[is_complex]
    return tape.on_spans(operation, [whole.length, n], [whole], (n, may_swap), cost)


def eliminated(tape: Tape, matrix: Numbers) -> Numbers:
    """L below the diagonal and 1/D on it, where the Hermitian matrix is L·D·Lᴴ."""
    _check_square(matrix)
    factors = _eliminate(tape, mirrored(matrix), False)[0]
    return as_ids(factors, matrix.dtype == COMPLEX).reshape(matrix.shape)


def _tridiagonal_form(tape: Tape, matrix: Numbers) -> list[Span]:
    n, whole = len(matrix), tape.pack(*triangle(matrix.astype(COMPLEX), True))
    results, cost = [whole.length, 2 * n, 2 * n], 8 * n**3 / 3 + 4 * n**2
    reduced, above, _ = tape.on_spans(operations.tridiagonal_form, results, [whole], [n], cost)
    return [_span(reduced), _span(above)]


def eigh(tape: Tape, matrix: Numbers) -> tuple[Numbers, Numbers]:
    _check_square(matrix)
    n, form = len(matrix), _tridiagonal_form(tape, mirrored(matrix))
    lengths = [n, 2 * n * n, n * n + n]
    values, rows, _ = tape.on_spans(operations.eigenvectors, lengths, form, [n], 10 * n**3)
    vectors = as_ids(rows, True).reshape(n, n).T
    return values[0].astype(REAL), vectors if matrix.dtype == COMPLEX else vectors.real


def note_shift(tape: Tape, total: Numbers, a: Numbers, b: Numbers) -> None:
    """If the sum of two square matrices is a Gram matrix plus a multiple of I, remember that."""
    for gram, other in ((a, b), (b, a)):
        shift = other[0, 0]
        is_gram = ("gram", key_of(gram)) in tape.known
        if is_gram and shift.imag == 0 and (other == shift * np.eye(len(other))).all():
            tape.known["shifted", key_of(total)] = gram.copy(), np.array([shift.real])


def often_shifted(tape: Tape) -> dict[Any, bool]:
    """What a second recording of the same code should know from the start."""
    traces = ((key[1], count) for key, count in tape.known.items() if key[0] == "traces")
    return {("often shifted", gram): True for gram, count in traces if count >= _MANY_SHIFTS}


def _by_shift(tape: Tape, by_cholesky: Solver, gram: Numbers, shift: Numbers) -> Solver:
    """For code that solves with many shifts of one Gram matrix, and reads each inverse's trace."""
    assert by_cholesky.diagonal is not None
    n, diagonal, key, traces = len(gram), by_cholesky.diagonal.astype(REAL), key_of(gram), []
    is_often = ("often shifted", key) in tape.known

    def solve(columns: Numbers) -> Numbers:
        loading = Span(tape.positive(shift)[0], 1)
        vectors = tape.pack_rows(columns.T.astype(COMPLEX))
        operands = vectors, *_tridiagonal_form(tape, gram), loading
        cost = 8 * n * n + 16 * n
        made = tape.on_spans(operations.shifted_solve, [2 * n, n, 1], operands, [n], cost)
        traces.append(made[2][0, 0])
        return as_ids(made[0], True).T

    def trace() -> Any:
        tape.known["traces", key] = tape.known.get(("traces", key), 0) + 1
        if not is_often:
            return arithmetic.total(tape, diagonal[None])[0]
        if not traces:
            solve(np.zeros((n, 1)))
        return traces[-1]

    known: Callable[[], Any] = trace
    tape.known["total", key_of(diagonal)] = known
    return by_cholesky._replace(solve=solve) if is_often else by_cholesky
