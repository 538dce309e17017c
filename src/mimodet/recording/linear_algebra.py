"""NumPy's and SciPy's products, solvers and factorisations, for a recorder's stand-ins."""

import math
from collections import namedtuple
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from mimodet.recording import arithmetic, inverses, products
from mimodet.recording.entrywise import Array, primitive
from mimodet.recording.stand_ins import give_up

_dot, _matmul = primitive(arithmetic.dot), primitive(products.matmul)
_invert, _solve_columns = primitive(inverses.invert), primitive(inverses.solve)
_eliminated, _eigh = primitive(inverses.eliminated), primitive(inverses.eigh)


# As NumPy's, whose parts have names.
_Eigh = namedtuple("_Eigh", "eigenvalues eigenvectors")
_QR = namedtuple("_QR", "Q R")
_SVD = namedtuple("_SVD", "U S Vh")


def _outer(operate: Callable[..., Array], a: Array, b: Array) -> Array:
    return operate(np.expand_dims(a, tuple(range(-np.ndim(b), 0))), b)


def _einsum(script: str, *operands: Array, optimize: Any = False) -> Array:
    """Two operands at a time, from the left."""
    inputs, arrow, output = script.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(k for k in inputs if k.isalpha() and inputs.count(k) == 1))
    # The axes of an ellipsis get digits as their names, counted from the last.
    terms = inputs.split(",")
    counts = [
        np.ndim(a) - len(term.replace("...", "")) for a, term in zip(operands, terms, strict=True)
    ]
    terms = [
        term.replace("...", "0123456789"[:n][::-1]) for term, n in zip(terms, counts, strict=True)
    ]
    output = output.replace("...", "0123456789"[: max(counts)][::-1])

    def arranged(array: Array, axes: str, wanted: str) -> Array:
        """With the axes `wanted`. Those that it lacks have the length 1, and others are summed."""
        while repeated := next((k for k in axes if axes.count(k) > 1), None):
            array = np.diagonal(array, 0, axes.index(repeated), axes.rindex(repeated))
            axes = axes.replace(repeated, "", 1)[::-1].replace(repeated, "", 1)[::-1] + repeated
        if unwanted := tuple(axes.index(k) for k in axes if k not in wanted):
            array, axes = np.sum(array, unwanted), "".join(k for k in axes if k in wanted)
        array = np.transpose(array, [axes.index(k) for k in wanted if k in axes])
        return np.expand_dims(array, tuple(p for p, k in enumerate(wanted) if k not in axes))

    result, axes = operands[0], terms[0]
    for number, (operand, term) in enumerate(zip(operands[1:], terms[1:], strict=True), 2):
        later, letters = output + "".join(terms[number:]), "".join(dict.fromkeys(axes + term))
        summed = "".join(k for k in letters if k in axes and k in term and k not in later)
        both = "".join(k for k in letters if k in axes and k in term and k in later)
        left, right = (
            "".join(k for k in letters if k in one and k not in other and k in later)
            for one, other in ((axes, term), (term, axes))
        )
        a = arranged(result, axes, both + left + summed)
        b = arranged(operand, term, both + summed + right)
        leading, rows = a.shape[: len(both)], a.shape[len(both) : a.ndim - len(summed)]
        columns = b.shape[len(both + summed) :]
        a, b = a.reshape(*leading, math.prod(rows), -1), b.reshape(*leading, -1, math.prod(columns))
        result = _dot(a, b.mT) if not (left or right) else a @ b
        result, axes = result.reshape(leading + rows + columns), both + left + right
    return arranged(result, axes, output)


def _tensordot(a: Array, b: Array, axes: Any = 2) -> Array:
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    count = np.size(left)
    a, b = np.moveaxis(a, left, range(-count, 0)), np.moveaxis(b, right, range(count))
    summed = math.prod(b.shape[:count])
    product = a.reshape(-1, summed) @ b.reshape(summed, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _dot_product(a: Array, b: Array) -> Array:
    if max(np.ndim(a), np.ndim(b)) > 2:
        raise TypeError("dot with more than two axes")
    return _matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


def _kron(a: Array, b: Array) -> Array:
    if np.ndim(a) == np.ndim(b) == 1:
        return np.outer(a, b).ravel()
    a, b = np.atleast_2d(a), np.atleast_2d(b)
    return (a[:, None, :, None] * b[:, None]).reshape(len(a) * len(b), -1)


def _each_matrix(function: Callable[..., Array], a: Array, *others: Array) -> Array:
    """For a stack of matrices. `others` have the same leading axes, or none."""
    if a.ndim <= 2:
        return function(a, *others)
    rows = [other if other.ndim == a.ndim else [other] * len(a) for other in others]
    return np.stack([_each_matrix(function, *each) for each in zip(a, *rows, strict=True)])


def _solve(a: Array, b: Array, **hints: Any) -> Array:
    """SciPy's hints change nothing, unless they say that a part of the matrix is to be ignored."""
    if hints.keys() - {"assume_a", "check_finite"} or "tri" in hints.get("assume_a", ""):
        raise TypeError(f"solve with {hints}")
    if np.ndim(b) == 1:
        return _solve(a, b[:, None])[..., 0]
    return _each_matrix(_solve_columns, a, b)


def _solve_triangular(
    a: Array, b: Array, trans: Any = 0, lower: bool = False, check_finite: bool = True
) -> Array:
    a = np.tril(a) if lower else np.triu(a)
    return _solve(a if trans in (0, "N") else a.T if trans in (1, "T") else a.conj().T, b)


def _cholesky(a: Array) -> Array:
    """The lower factor."""
    factors = _eliminated(a * 1.0)
    return (np.tril(factors, -1) + np.eye(len(a))) / np.sqrt(factors.diagonal().real)


def _either_cholesky(a: Array, lower: bool, check_finite: bool = True) -> Array:
    return _each_matrix(_cholesky, a) if lower else _each_matrix(_cholesky, a.conj().mT).conj().mT


def _cho_solve(c_and_lower: Any, b: Array, check_finite: bool = True) -> Array:
    factor, lower = c_and_lower
    factor = np.tril(factor) if lower else np.triu(factor).conj().T
    return _solve(factor.conj().T, _solve(factor, b))


def _qr(a: Array, mode: str = "reduced") -> tuple[Array, Array]:
    """R has a positive diagonal, which LAPACK's need not have."""
    if mode not in ("reduced", "economic") or len(a) < a.shape[1]:
        give_up(
            "a full QR decomposition, or one of a wide matrix", "Take a thin one of a tall matrix"
        )
    lower = _cholesky(a.conj().T @ a)
    return _QR(_solve(lower, a.conj().T).conj().T, lower.conj().T)


def _svd(a: Array, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    if len(a) < a.shape[1]:
        found = _svd(a.conj().T, full_matrices, compute_uv)
        return _SVD(found.Vh.conj().T, found.S, found.U.conj().T) if compute_uv else found
    if compute_uv and full_matrices and len(a) > a.shape[1]:
        give_up("a full SVD", "Pass full_matrices=False")
    squares, vectors = _eigh(a.conj().T @ a)
    values, vectors = np.sqrt(squares[::-1]), vectors[:, ::-1]
    return _SVD(a @ (vectors / values), values, vectors.conj().T) if compute_uv else values


def _pinv(a: Array) -> Array:
    """For full rank. Any other matrix raises a doubt."""
    if len(a) < a.shape[1]:
        return _pinv(a.conj().T).conj().T
    return _invert(a.conj().T @ a) @ a.conj().T


def _lstsq(a: Array, b: Array, rcond: None = None) -> tuple[Array, Array, int, Array]:
    """For full rank, as `_pinv`."""
    if rcond is not None:
        give_up("lstsq with rcond", "Leave that out, or add a small multiple of the identity")
    x = _pinv(a) @ b
    residuals = np.atleast_1d(np.sum(abs(b - a @ x) ** 2, 0))[: None if len(a) > len(x) else 0]
    return x, residuals, min(a.shape), _svd(a, compute_uv=False)


def _slogdet(a: Array) -> tuple[Array, Array]:
    """Rows are not swapped, which is safe only for a positive definite matrix."""
    if not products.is_hermitian(a._content):
        give_up("the determinant of a matrix that is not Hermitian", "Take that of AᴴA")
    return np.ones((), a.dtype)[()], 2 * np.log(_cholesky(a).diagonal().real).sum()


LINEAR_ALGEBRA: dict[str, Callable[..., Any]] = {
    **{f"{f.__name__}.outer": partial(_outer, f) for f in (np.add, np.subtract, np.multiply)},
    "outer": lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    "kron": _kron,
    "matmul": _matmul,
    "dot": _dot_product,
    "multi_dot": partial(reduce, np.matmul),
    "inner": lambda a, b: _dot_product(a, np.transpose(b)),
    "vdot": lambda a, b: _dot(np.ravel(a).conj(), np.ravel(b)),
    "vecdot": lambda a, b: _dot(np.conj(a), b),
    "einsum": _einsum,
    "tensordot": _tensordot,
    "matrix_power": lambda a, n: reduce(
        np.matmul, [a if n > 0 else _invert(a)] * abs(n), np.eye(len(a))
    ),
    "inv": partial(_each_matrix, _invert),
    "pinv": _pinv,
    "lstsq": _lstsq,
    "slogdet": _slogdet,
    "det": lambda a: np.exp(_slogdet(a)[1]).astype(a.dtype),
    "solve": _solve,
    "solve_triangular": _solve_triangular,
    "cholesky": lambda a, upper=False: _either_cholesky(a, not upper),
    "scipy.cholesky": lambda a, lower=False, **hints: _either_cholesky(a, lower, **hints),
    "cho_factor": lambda a, lower=False, **hints: (_either_cholesky(a, lower, **hints), lower),
    "cho_solve": _cho_solve,
    "qr": _qr,
    "eigh": lambda a: _Eigh(*_eigh(a)),
    "eigvalsh": lambda a: _eigh(a)[0],
    "svd": _svd,
    "svdvals": partial(_svd, compute_uv=False),
}
