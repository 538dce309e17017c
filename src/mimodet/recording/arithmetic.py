"""Arithmetic on arrays of ids, entry by entry and along the last axis.

Operations take positive ids of real numbers. So signs are worked out here, complex arithmetic
becomes real, and terms and factors that are 0 or ±1 are dropped.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.recording import operations
from mimodet.recording.machine import Operation
from mimodet.recording.tape import BOOLEAN, COMPLEX, INTEGER, REAL, Tape, joined, key_of, parts


def _is_table(*arrays: Numbers) -> bool:
    """Whether they broadcast to more than a vector. Only such arrays tend to repeat entries."""
    shape = np.broadcast(*arrays).shape
    return len(shape) - shape.count(1) > 1


def _flat(*arrays: Numbers) -> tuple[tuple[int, ...], Numbers]:
    """The shape that real arrays broadcast to, and a row of integers for each."""
    shape = np.broadcast(*arrays).shape
    rows = np.empty((len(arrays), *shape), INTEGER)
    for number, array in enumerate(arrays):
        rows[number] = array
    return shape, rows.reshape(len(arrays), -1)


def real_if_possible(ids: Numbers) -> Numbers:
    return ids.real if ids.dtype == COMPLEX and not ids.imag.any() else ids


def add(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    kind, merges = np.result_type(a, b), _is_table(a, b)
    if kind == BOOLEAN:
        return maximum(tape, a, b)
    if kind == COMPLEX:
        return joined(_add(tape, parts(a), parts(b), merges))
    return _add(tape, a, b, merges).astype(kind)


def _add(tape: Tape, a: Numbers, b: Numbers, merges: bool) -> Numbers:
    shape, (a, b) = _flat(a, b)
    result = a + b  # This is the sum's id if a term is zero, or if the two cancel.
    if (is_new := a * b * (result != 0) != 0).any():
        a, b = a[is_new], b[is_new]
        # A positive term comes first, so that results are positive where they can be. In a table,
        # the order must instead be the same for x − y as for y − x.
        is_first = abs(a) > abs(b) if merges else a > b
        first, second = np.where(is_first, a, b), np.where(is_first, b, a)
        pair, differ = (operations.add, operations.subtract), first * second < 0
        made = tape.each(pair, abs(first), abs(second), merges=merges, choice=differ)
        result[is_new] = np.sign(first) * made
    return result.reshape(shape)


def multiply(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    kind, merges = np.result_type(a, b), _is_table(a, b)
    cost = kind.kind != "i" and BOOLEAN not in (a.dtype, b.dtype)
    a, b = real_if_possible(a), real_if_possible(b)
    if b.dtype == COMPLEX:
        a, b = b, a
    if a.dtype != COMPLEX:
        return _multiply(tape, a, b, cost, merges).astype(kind)
    if b.dtype != COMPLEX:
        return joined(_multiply(tape, parts(a), b[..., None], cost, merges))
    if a.shape == b.shape and (a == b.conj()).all():
        return squared(tape, a).astype(kind)
    by_real = _multiply(tape, parts(a), b.real[..., None], cost, merges)
    by_imag = _multiply(tape, parts(1j * a), b.imag[..., None], cost, merges)
    return joined(_add(tape, by_real, by_imag, merges))


def _multiply(tape: Tape, a: Numbers, b: Numbers, cost: bool, merges: bool) -> Numbers:
    shape, (a, b) = _flat(a, b)
    result = a * b  # This is the product's id if a factor is 0 or ±1.
    low, high = np.minimum(abs(a), abs(b)), np.maximum(abs(a), abs(b))
    if (is_new := low > 1).any():
        made = tape.each(operations.multiply, low[is_new], high[is_new], cost=cost, merges=merges)
        result[is_new] = np.sign(result[is_new]) * made
    return result.reshape(shape)


def squared(tape: Tape, a: Numbers) -> Numbers:
    """|a|². That of a magnitude or a norm is the number whose root was taken."""
    if a.dtype == COMPLEX:
        squares = _multiply(tape, parts(a), parts(a), True, _is_table(a))
        return _add(tape, squares[..., 0], squares[..., 1], _is_table(a)).astype(REAL)
    known = tape.known.get(("square", key_of(a)))
    return multiply(tape, a, a) if known is None else known.copy()


def root_of_square(tape: Tape, square: Numbers) -> Numbers:
    root = unary(operations.sqrt)(tape, square)
    tape.known["square", key_of(root)] = square.copy()
    return root


def absolute(tape: Tape, a: Numbers) -> Numbers:
    if (a := real_if_possible(a)).dtype == COMPLEX:
        return root_of_square(tape, squared(tape, a))
    return unary(operations.absolute, 0)(tape, abs(a)).astype(a.dtype)


def divide(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    kind, b = np.result_type(a, b, REAL), real_if_possible(b)
    if b.dtype == COMPLEX:
        return divide(tape, multiply(tape, a, b.conj()), squared(tape, b))
    if a.dtype == COMPLEX:
        return joined(_divide(tape, parts(a), b[..., None], _is_table(a, b)))
    return _divide(tape, a, b, _is_table(a, b)).astype(kind)


def _divide(tape: Tape, a: Numbers, b: Numbers, merges: bool) -> Numbers:
    shape, (a, b) = _flat(a, b)
    result = a * b  # This is the quotient's id if the dividend is 0 or the divisor ±1.
    if (is_new := (b == 0) | (a != 0) & (abs(b) != 1)).any():
        a, b = a[is_new], b[is_new]
        made = tape.each(operations.divide, abs(a), abs(b), cost=1, merges=merges)
        result[is_new] = np.where((a < 0) != (b < 0), -made, made)
    return result.reshape(shape)


def entrywise(tape: Tape, operation: Operation, *operands: Numbers, cost: int = 0) -> Numbers:
    """Integers, for real operands."""
    if any(operand.dtype == COMPLEX for operand in operands):
        raise TypeError(f"{operation.name} of complex numbers")
    merges = _is_table(*operands)
    shape, rows = _flat(*map(tape.positive, operands))
    if not rows.size:
        return rows[0].reshape(shape)
    return tape.each(operation, *rows, cost=cost, merges=merges).reshape(shape)


def unary(operation: Operation, cost: int = 1) -> Callable[..., Numbers]:
    """A function with real results. It serves `arctan2` too."""
    return lambda tape, *operands: entrywise(tape, operation, *operands, cost=cost).astype(REAL)


def comparison(operation: Operation) -> Callable[..., Numbers]:

    def compare(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
        return entrywise(tape, operation, real_if_possible(a), real_if_possible(b)).astype(BOOLEAN)

    return compare


def _choice(operation: Operation) -> Callable[..., Numbers]:
    def choose(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
        chosen = entrywise(tape, operation, real_if_possible(a), real_if_possible(b))
        return chosen.astype(np.result_type(a, b))

    return choose


maximum, minimum = _choice(operations.maximum), _choice(operations.minimum)


def select(tape: Tape, condition: Numbers, a: Numbers, b: Numbers) -> Numbers:
    kind, merges = np.result_type(a, b), _is_table(condition, a, b)
    if kind == COMPLEX:
        condition, a, b = condition[..., None], parts(a), parts(b)
    shape, (condition, a, b) = _flat(abs(condition), a, b)
    result = np.where(condition, a, b)
    if (is_new := (condition > 1) & (a != b)).any():
        chosen = condition[is_new], tape.positive(a[is_new]), tape.positive(b[is_new])
        result[is_new] = tape.each(operations.select, *chosen, merges=merges)
    return joined(result.reshape(shape)) if kind == COMPLEX else result.reshape(shape).astype(kind)


def total(tape: Tape, a: Numbers) -> Numbers:
    """The sums along the last axis."""
    kind = np.result_type(a, INTEGER)
    if a.ndim == 1 and (trace := tape.known.get(("total", key_of(real_if_possible(a))))):
        return np.array(trace(), kind)
    if kind == COMPLEX:
        return joined(_signed_sums(tape, parts(a).swapaxes(-1, -2)[..., None], 0))
    return _signed_sums(tape, a.astype(INTEGER)[..., None], 0).astype(kind)


def dot(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    """The sums of products along the last axis. The other axes broadcast."""
    kind = np.result_type(a, b, INTEGER)
    cost = kind.kind != "i" and BOOLEAN not in (a.dtype, b.dtype)
    a, b = real_if_possible(a), real_if_possible(b)
    if b.dtype == COMPLEX:
        a, b = b, a
    is_complex = a.dtype == COMPLEX
    if b.dtype == COMPLEX:
        is_complex = a.shape != b.shape or not (a == b.conj()).all()
        a, b = (parts(z).reshape(*z.shape[:-1], -1) for z in (a, b.conj()))
        if is_complex:  # The real part is Σ a·b over these pairs, and the other Σ a·(j·b).
            turned = b.reshape(*b.shape[:-1], -1, 2)[..., ::-1] * (-1, 1)
            a, b = a[..., None, :], np.stack([b, turned.reshape(b.shape)], -2)
    elif is_complex:
        a, b = parts(a).swapaxes(-1, -2), b[..., None, :]
    factors = np.empty((*np.broadcast(a, b).shape, 2), INTEGER)
    factors[..., 0], factors[..., 1] = a, b
    sums = _signed_sums(tape, factors, cost)
    return joined(sums) if is_complex else sums.astype(kind)


def _signed_sums(tape: Tape, factors: Numbers, cost: Any) -> Numbers:
    """Sums over the terms in `factors` [..., terms, 1 or 2]."""
    shape, (length, arity) = factors.shape[:-2], factors.shape[-2:]
    if factors.size == 0:
        return np.zeros(shape, INTEGER)
    factors = factors.reshape(-1, length, arity)
    signs = np.sign(factors[..., 0] * factors[..., -1] if arity == 2 else factors[..., 0])
    added, counts = (signs > 0).sum(1), (signs != 0).sum(1)
    if added.min() < length:  # Positive terms come first, then negative ones, and zeros last.
        order = (signs * (signs - 2) + 4 * (signs == 0)).argsort(1, kind="stable")
        factors = factors[np.arange(len(factors))[:, None], order[:, : max(counts.max(), 1)]]
    if factors.shape[1] == 1:
        first, second = factors[:, 0, 0], factors[:, 0, -1]
        return (first if arity == 1 else _multiply(tape, first, second, cost, False)).reshape(shape)
    result, is_new = np.zeros(len(factors), INTEGER), counts > 0
    factors, numbers = abs(factors[is_new]), np.stack([added, counts], 1)[is_new]
    costs = (factors.min(2) > 1).sum(1) if cost else 0
    operation = operations.total if arity == 1 else operations.dot
    (made,) = tape.apply(operation, [1], factors.reshape(len(factors), -1), numbers, costs)
    result[is_new] = made[:, 0]
    return result.reshape(shape)


def extreme(operation: Operation) -> Callable[..., tuple[Numbers, Numbers]]:
    """The best entries along the last axis, and their places."""

    def find(tape: Tape, a: Numbers) -> tuple[Numbers, Numbers]:
        if (real := real_if_possible(a)).dtype == COMPLEX:
            raise TypeError(f"the {operation.name} of complex numbers")
        rows = tape.positive(real).reshape(-1, a.shape[-1])
        best, place = (ids.reshape(a.shape[:-1]) for ids in tape.apply(operation, [1, 1], rows))
        return best.astype(a.dtype), place.copy()

    return find


def take(tape: Tape, a: Numbers, index: Numbers) -> Numbers:
    """a[index], where the index depends on the data."""
    if (known := tape.known.get(("take", key_of(a), key_of(index)))) is not None:
        return known.copy()
    places, whole = tape.positive(index).ravel(), tape.pack(a)
    operands = np.stack([np.full(len(places), whole.first), places], 1)
    sizes = len(a), whole.length // len(a)
    (rows,) = tape.apply(operations.take, sizes[1:], operands, sizes, spans=[whole.length, 1])
    shape = *index.shape, *a.shape[1:]
    if a.dtype == COMPLEX:
        return joined(rows.reshape(*shape, 2))
    return rows.reshape(shape).astype(a.dtype)
