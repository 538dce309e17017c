"""Products of matrices of ids, each in the cheapest form that its factors allow.

A multiplier is a function that multiplies one particular matrix with the columns of another. Those
that were chosen are kept on the tape, by the matrix's ids. An inverse or a product gets its
multiplier when it is made, so that its entries are only worked out if something else reads them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mimodet.algebra.dense import PANEL
from mimodet.common.arrays import Numbers
from mimodet.recording import arithmetic
from mimodet.recording import matrix_operations as operations
from mimodet.recording.arithmetic import real_if_possible
from mimodet.recording.tape import (
    COMPLEX,
    INTEGER,
    NOISE,
    PARAMETER,
    REAL,
    Span,
    Tape,
    joined,
    key_of,
    parts,
)

Multiplier = Callable[[Numbers], Numbers]

_SHORT = 4  # Rows or columns. Packing such a matrix takes as long as its product.
_SHARED_USES = 8  # The fewest vectors in each lane when all lanes share a channel.


def adjoint(matrix: Numbers) -> Numbers:
    return matrix.conj().T


def is_hermitian(matrix: Numbers) -> bool:
    return matrix.shape[0] == matrix.shape[1] and bool((matrix == adjoint(matrix)).all())


def mirrored(matrix: Numbers) -> Numbers:
    """The Hermitian matrix with this lower triangle."""
    below = np.tril(matrix, -1)
    return below + adjoint(below) + np.diag(matrix.diagonal().real)


def as_ids(rows: Numbers, is_complex: bool) -> Numbers:
    """The real or complex vectors in the rows of an operation's result."""
    return joined(rows.reshape(len(rows), -1, 2)) if is_complex else rows.astype(REAL)


def padded(matrix: Numbers, rows: int, columns: int) -> Numbers:
    larger = np.zeros((rows, columns), matrix.dtype)
    larger[: len(matrix), : matrix.shape[1]] = matrix
    return larger


def triangle(matrix: Numbers, with_diagonal: bool, size: int = 0) -> tuple[Numbers, Numbers]:
    """The lower triangle as `Tape.pack` takes it, in a square of even size."""
    size = size or len(matrix) + len(matrix) % 2
    return padded(matrix, size, size), ~np.tri(size, k=with_diagonal - 1, dtype=bool)


class RealLayout:
    """One of the two usual ways to write complex matrices and vectors as real ones."""

    def __init__(self, is_interleaved: bool) -> None:
        self._is_interleaved = is_interleaved

    def _halves(self, length: int) -> tuple[slice, slice]:
        if self._is_interleaved:
            return slice(0, None, 2), slice(1, None, 2)
        return slice(length // 2), slice(length // 2, None)

    def complex_columns(self, real: Numbers) -> Numbers:
        first, second = self._halves(len(real))
        return real[first] + 1j * real[second]

    def real_columns(self, columns: Numbers) -> Numbers:
        real = np.empty((2 * len(columns), columns.shape[1]))
        first, second = self._halves(len(real))
        real[first], real[second] = columns.real, columns.imag
        return real

    def real_matrix(self, matrix: Numbers) -> Numbers:
        real = np.empty((2 * len(matrix), 2 * matrix.shape[1]))
        first, second = self._halves(real.shape[1])
        real[:, first], real[:, second] = self.real_columns(matrix), self.real_columns(1j * matrix)
        return real

    def complex_matrix(self, real: Numbers) -> Numbers | None:
        """The matrix that `real` stands for, if there is one."""
        if real.dtype == COMPLEX or real.shape[0] % 2 or real.shape[1] % 2:
            return None
        first, second = (
            self.complex_columns(real[:, half]) for half in self._halves(real.shape[1])
        )
        return first if (second == 1j * first).all() else None

    def on_real(self, multiplier: Multiplier, columns: Numbers) -> Numbers:
        """Apply a complex matrix's multiplier to columns of the real model."""
        if (matrix := self.complex_matrix(columns)) is not None:
            return self.real_matrix(multiplier(matrix))
        return self.real_columns(multiplier(self.complex_columns(columns)))


def as_complex_matrix(matrix: Numbers) -> tuple[RealLayout, Numbers] | None:
    for model in map(RealLayout, (True, False)):
        if (found := model.complex_matrix(matrix)) is not None and found.imag.any():
            return model, found
    return None


def part_by_part(multiplier: Multiplier, columns: Numbers) -> Numbers:
    """Apply a real matrix's multiplier to columns that may be complex."""
    if columns.dtype != COMPLEX:
        return multiplier(columns)
    real, imag = np.hsplit(multiplier(np.hstack([columns.real, columns.imag])), 2)
    return real + 1j * imag


def matmul(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    """As NumPy's."""
    if min(a.ndim, b.ndim) == 0 or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} do not fit a matrix product")
    if a.ndim == b.ndim == 1:
        return arithmetic.dot(tape, a, b)
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    leading = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    result = np.zeros((*leading, left.shape[-2], right.shape[-1]), np.result_type(a, b, INTEGER))
    left, right = (np.broadcast_to(z, leading + z.shape[-2:]) for z in (left, right))
    for place in np.ndindex(leading):
        result[place] = product(tape, left[place], right[place])
    return result[..., 0] if b.ndim == 1 else result[..., 0, :] if a.ndim == 1 else result


def product(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    if not (a.any() and b.any()):
        return np.zeros((len(a), b.shape[1]))
    a, b = real_if_possible(a), real_if_possible(b)
    if (known := tape.known.get(("product", key_of(a), key_of(b)))) is not None:
        return known
    if len(a) < b.shape[1] and not is_implicit(tape, a):
        result = product(tape, b.T, a.T).T
    elif a.shape == b.shape[::-1] and len(a) > 1 and (a == adjoint(b)).all():
        return _gram(tape, b)
    else:
        result = multiplier_of(tape, a)(b)
    if min(result.shape) > _SHORT:
        _put_off(tape, result, a, b)
    return result


def is_implicit(tape: Tape, matrix: Numbers) -> bool:
    """Whether multiplying with it does not need its entries."""
    return ("implicit", key_of(matrix)) in tape.known


def make_implicit(tape: Tape, matrix: Numbers, multiplier: Multiplier) -> None:
    key = key_of(matrix)
    tape.known["multiplier", key] = tape.known["implicit", key] = multiplier


def scale_implicit(
    tape: Tape, matrix: Numbers, scaled: Numbers, scale: Callable[..., Numbers], factors: Numbers
) -> None:
    """An implicit matrix stays so with one factor for all entries, for each row or each column."""
    if not (multiplier := tape.known.get(("implicit", key_of(matrix)))):
        return
    if factors.ndim and factors.shape[-1] > 1:
        make_implicit(tape, scaled, lambda x: multiplier(scale(x, factors.reshape(-1, 1))))
    else:
        make_implicit(tape, scaled, lambda x: scale(multiplier(x), factors))


def _put_off(tape: Tape, result: Numbers, a: Numbers, b: Numbers) -> None:
    """(AB)x is A(Bx), until that has cost as much more as forming AB would."""
    (m, n), sizes = result.shape, np.count_nonzero(a) + np.count_nonzero(b)
    budget = min(np.count_nonzero(a) * n, np.count_nonzero(b) * m)
    a, b, result = a.copy(), b.copy(), result.copy()

    def multiply(columns: Numbers) -> Numbers:
        nonlocal budget
        is_shared = tape.shares_channel and tape.stage_of(result) < tape.stage_of(columns)
        budget -= (sizes - m * n) * columns.shape[1] * (_SHARED_USES if is_shared else 1)
        if budget < 0:
            return tape.remembered("explicit", result, partial(_by_entries, tape, result))(columns)
        return product(tape, a, product(tape, b, columns))

    if not any(np.array_equal(result, factor) for factor in (a, b)):
        make_implicit(tape, result, multiply)


def multiplier_of(tape: Tape, matrix: Numbers) -> Multiplier:
    if (known := tape.known.get(key := ("multiplier", key_of(matrix)))) is not None:
        return known
    if (other := tape.known.get(("multiplier", key_of(matrix.conj())))) is not None:
        return lambda columns: other(columns.conj()).conj()
    made = tape.known[key] = _by_entries(tape, matrix.copy())
    return made


def _by_entries(tape: Tape, matrix: Numbers) -> Multiplier:
    if found := as_complex_matrix(matrix):
        return partial(part_by_part, partial(found[0].on_real, partial(product, tape, found[1])))
    (m, n), is_complex = matrix.shape, matrix.dtype == COMPLEX
    if min(m, n) <= _SHORT or np.count_nonzero(matrix, axis=1).max() <= n // 4:
        return lambda columns: arithmetic.dot(tape, matrix[:, None], columns.T)
    stage, rows, sizes = tape.stage_of(matrix), m, (m, n)
    is_lower = m == n and not np.triu(matrix, 1).any()
    is_upper = m == n and not np.tril(matrix, -1).any()
    if (is_lower or is_upper) and (diagonal := matrix.diagonal()[:, None]).any():
        rest = partial(product, tape, matrix - np.diag(diagonal[:, 0]))
        return lambda x: arithmetic.add(tape, rest(x), arithmetic.multiply(tape, diagonal, x))
    if is_lower or is_upper:
        operation, sizes = operations.triangular_product[is_complex], (n, is_upper)
        spans = [tape.pack(*triangle(adjoint(matrix) if is_upper else matrix, False))]
    elif stage <= PARAMETER or (stage <= NOISE and tape.shares_channel):
        rows = -(-m // PANEL) * PANEL
        operation, sizes = operations.shared_product[is_complex], (rows, n)
        spans = [_panels(tape, matrix, rows)]
    elif is_complex and is_hermitian(matrix):
        operation = operations.hermitian_product
        diagonal = np.append(matrix.diagonal().real, [0] * (n % 2))
        spans = [tape.pack(*triangle(matrix, False)), tape.pack(diagonal)]
    elif abs(matrix[1, 0] - matrix[0, 0]) < abs(matrix[0, 1] - matrix[0, 0]):
        # Its ids run down the columns, so its adjoint may lie in memory already.
        operation, spans = operations.adjoint_product[is_complex], [tape.pack(adjoint(matrix))]
    else:
        operation, spans = operations.product[is_complex], [tape.pack(matrix)]
    cost = np.count_nonzero(abs(parts(matrix)) > 1) * (1 + is_complex)

    def multiply(columns: Numbers) -> Numbers:
        if abs(columns).max() <= 1:  # Entries of 0 and ±1 only select.
            return arithmetic.dot(tape, matrix[:, None], columns.T)
        vectors = tape.pack_rows(columns.T.astype(COMPLEX if is_complex else REAL))
        length = rows * (1 + is_complex)
        (made,) = tape.on_spans(operation, [length], [vectors, *spans], sizes, float(cost))
        return as_ids(made, is_complex)[:, :m].T

    return multiply if is_complex else partial(part_by_part, multiply)


def _panels(tape: Tape, matrix: Numbers, rows: int) -> Span:
    """The matrix as `multiply_shared` takes it."""
    panels = padded(matrix, rows, matrix.shape[1]).reshape(-1, PANEL, matrix.shape[1]).mT
    if tape.stage_of(matrix) > PARAMETER:
        whole = tape.pack(panels)
        room = -(-whole.length // tape.width)
        (made,) = tape.on_spans(operations.first_lanes, [room], [whole], [whole.length])
        return Span(made[0, 0], room)
    ids = (parts(panels) if matrix.dtype == COMPLEX else panels.astype(INTEGER)).ravel()
    tape.panels.append((first := tape.new(1, PARAMETER + 1), ids))
    return Span(first, 1)


def _gram(tape: Tape, matrix: Numbers) -> Numbers:
    """AᴴA, of which only a triangle is worked out."""
    if found := as_complex_matrix(matrix):
        return found[0].real_matrix(product(tape, adjoint(found[1]), found[1]))
    (m, n), is_complex = matrix.shape, matrix.dtype == COMPLEX
    if not is_complex or min(m, n) <= 2:
        rows, columns = np.tril_indices(n)
        result = np.zeros((n, n), np.result_type(matrix, INTEGER))
        result[rows, columns] = arithmetic.dot(tape, adjoint(matrix)[rows], matrix.T[columns])
        return mirrored(result)
    size = n + n % 2
    operand = tape.pack(padded(matrix, m, size))
    (made,) = tape.on_spans(operations.gram, [2 * size * size], [operand], (m, size), 2 * m * n * n)
    result = mirrored(as_ids(made, True).reshape(size, size)[:n, :n])
    note_gram(tape, result, Span(made[0, 0], made.size))
    return result


def note_gram(tape: Tape, gram: Numbers, span: Span) -> None:
    """It lies at `span` as a Batch's does, and has no negative eigenvalue."""
    for with_diagonal in (False, True):
        tape.is_packed_at(span, *triangle(gram, with_diagonal))
    tape.known["gram", key_of(gram)] = True
