"""The real multiplications in one operation on arrays, by its name in NumPy.

A division, a root and an exponential or the like count as one each. Factorisations follow Golub and
Van Loan, "Matrix Computations", with half of the flops being multiplications. A rule gets the
result, and then the operation's own arguments.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Rule = Callable[..., float]

_FREE = """
    add subtract negative positive conjugate conj real imag maximum minimum fmax fmin clip rint
    round around floor ceil trunc copysign fabs heaviside ldexp frexp nan_to_num sum cumsum trace
    diff max min amax amin nanmax nanmin nansum median sort partition unique where select choose
    take take_along_axis put put_along_axis putmask place copyto compress extract fill fill_diagonal
    array asarray asanyarray ascontiguousarray asfortranarray atleast_1d atleast_2d atleast_3d copy
    astype view item tolist reshape ravel flatten squeeze expand_dims transpose matrix_transpose
    swapaxes moveaxis rollaxis permute_dims broadcast_to broadcast_arrays concatenate concat stack
    hstack vstack dstack column_stack block block_diag append insert delete split array_split hsplit
    vsplit unstack tile repeat roll flip flipud fliplr pad diag diagonal diagflat tril triu
    zeros_like ones_like empty_like full_like result_type finfo fftshift ifftshift index equal
    not_equal less less_equal greater greater_equal logical_and logical_or logical_not logical_xor
    bitwise_and bitwise_or bitwise_xor invert left_shift right_shift isnan isinf isfinite signbit
    any all argmin argmax argsort argpartition lexsort nonzero flatnonzero argwhere count_nonzero
    searchsorted digitize allclose isclose array_equal isin shape ndim size iscomplexobj isrealobj
    unravel_index ix_ setdiff1d
    zeros ones empty full eye identity
    getitem setitem set_real set_imag set_shape T mT dtype itemsize nbytes strides flags device
"""


def _width(x: Any) -> int:
    return 2 if np.iscomplexobj(x) else 1


def _is_trivial(x: Any) -> bool:
    """Whether it holds only 0, ±1 and ±j, which select or swap."""
    x = np.asarray(x)
    return bool(((x == 0) | (x == 1) | (x == -1) | (x == 1j) | (x == -1j)).all())


def _pair(a: Any, b: Any) -> int:
    return 0 if _is_trivial(a) or _is_trivial(b) else _width(a) * _width(b)


def _each(real: float, complex_: float) -> Rule:
    return lambda out, x, *_, **__: np.size(x) * (complex_ if np.iscomplexobj(x) else real)


def _divide(out: Any, a: Any, b: Any, **_: Any) -> float:
    return np.size(out) * (4 + 2 * _width(a) if np.iscomplexobj(b) else _width(a))


def _power(out: Any, a: Any, b: Any, **_: Any) -> float:
    """Small whole powers by repeated products, and halves with a root."""
    if np.size(b) > 1 or (k := abs(np.asarray(b).item())) * 2 % 1 or k > 8:
        return 3 * np.size(out) * _width(out) ** 2
    return (
        (max(math.ceil(k) - 1, 0) + (k % 1 > 0) + bool(np.real(b) < 0))
        * np.size(out)
        * _width(out) ** 2
    )


def _is_adjoint(a: Any, b: Any) -> bool:
    is_shaped = np.ndim(a) > 1 and np.shape(a) == np.shape(b)[:-2] + np.shape(b)[:-3:-1]
    return is_shaped and bool(abs(a - np.conj(b).mT).max() <= 1e-5 * abs(a).max())


def _triangle(out: Any) -> float:
    """The share of the work on a Hermitian matrix. A complex one's diagonal is real."""
    return 0.5 + (_width(out) == 1) / (2 * np.shape(out)[-1])


def _product(out: Any, a: Any, b: Any, *_: Any, **__: Any) -> float:
    """Of AᴴA only a triangle counts."""
    count = np.size(out) * (np.shape(a)[-1] if np.ndim(a) and np.ndim(b) else 1) * _pair(a, b)
    return count * (_triangle(out) if _is_adjoint(a, b) else 1)


def _tensordot(out: Any, a: Any, b: Any, *_: Any, **__: Any) -> float:
    return math.sqrt(np.size(a) * np.size(b) * np.size(out)) * _pair(a, b)


def _einsum(out: Any, script: str, *operands: Any, optimize: Any = False, **_: Any) -> float:
    """Two at a time, in the order that NumPy takes."""
    terms, _arrow, wanted = script.replace(" ", "").partition("->")
    share = _gram_share(out, terms, *operands) if len(operands) == 2 else 1
    pending, sizes, total = [], dict[Any, int](), 0
    for term, operand in zip(terms.split(","), map(np.asarray, operands), strict=True):
        head, dots, tail = term.partition("...")
        axes = [
            *head,
            *range(len(head + tail) - operand.ndim, 0)[: operand.ndim * bool(dots)],
            *tail,
        ]
        sizes |= {k: max(sizes.get(k, 1), n) for k, n in zip(axes, operand.shape, strict=True)}
        pending.append((set(axes), _width(operand) * (not _is_trivial(operand))))
    letters = wanted if "->" in script else [k for k in terms if terms.count(k) == 1]
    kept = {*letters, *(k for k in sizes if isinstance(k, int))}
    for step in np.einsum_path(script, *operands, optimize=optimize)[0][1:]:
        taken = [pending.pop(place) for place in sorted(step, reverse=True)]
        axes_of_step, width = set[Any]().union(*(own for own, _ in taken)), 0
        for _axes, own_width in reversed(taken):
            total += math.prod(sizes[k] for k in axes_of_step) * width * own_width
            width = max(width, own_width)
        pending.append((axes_of_step & kept.union(*(own for own, _ in pending)), width))
    return share * total


def _gram_share(out: Any, terms: str, a: Any, b: Any) -> float:
    """Of AᴴA only a triangle counts, whichever way its axes are written."""
    first, second = terms.split(",")
    if len(set(first) - set(second)) != 1 or np.ndim(out) < 2 or not _is_adjoint(out, out):
        return 1
    is_conjugate = np.shape(a) == np.shape(b) and np.array_equal(a, np.conj(b))
    return _triangle(out) if is_conjugate or _is_adjoint(a, b) else 1


def _matrices(a: Any) -> float:
    """How many there are, times four if they are complex."""
    return math.prod(np.shape(a)[:-2]) * _width(a) ** 2


def _square(general: float, hermitian: float | None = None) -> Rule:
    def rule(out: Any, a: Any, *_: Any, **__: Any) -> float:
        share, n = hermitian if hermitian and _is_adjoint(a, a) else general, np.shape(a)[-1]
        return _matrices(a) * share * n * (n + 1 if _width(a) == 2 else n + 3) * n

    return rule


def _tall(by_rows: float, cubic: float) -> Rule:
    def rule(out: Any, a: Any, *_: Any, **__: Any) -> float:
        n, m = sorted(np.shape(a)[-2:])
        return _matrices(a) * (by_rows * m * n**2 + cubic * n**3)

    return rule


def _substitution(triangles: int) -> Rule:
    def rule(out: Any, factor: Any, *_: Any, **__: Any) -> float:
        factor = factor[0] if isinstance(factor, tuple) else factor
        return (
            np.size(out) * (np.shape(factor)[-1] + 1) / 2 * triangles * _width(out) * _width(factor)
        )

    return rule


_LU, _QR, _SVD, _SINGULAR = _square(1 / 3, 1 / 6), _tall(1, -1 / 3), _tall(7, 4), _tall(2, -2 / 3)


def _solve(out: Any, a: Any, *_: Any, **__: Any) -> float:
    return _LU(out, a) + _substitution(2)(out, a)


def _least_squares(out: Any, a: Any, b: Any, *_: Any, **__: Any) -> float:
    return _QR(out, a) + 2 * np.size(b) * np.shape(a)[-1] * _width(a) ** 2


def _norm(out: Any, x: Any, ord: Any = None, axis: Any = None, *_: Any, **__: Any) -> float:
    is_matrix = np.ndim(x) - np.ndim(out) > 1 and ord is not None
    if is_matrix and ord in (2, -2, "nuc"):
        return _SINGULAR(out, x)
    return np.size(x) * _width(x) + np.size(out)


def _fourier(out: Any, x: Any, n: Any = None, axis: int = -1, *_: Any, **__: Any) -> float:
    return 2 * np.size(out) * math.log2(np.shape(out)[axis])


def _fourier_2(out: Any, x: Any, s: Any = None, axes: Any = (-2, -1), *_: Any, **__: Any) -> float:
    return sum(_fourier(out, x, None, axis) for axis in axes)


def _named(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


RULES: dict[str, Rule] = {
    **_named(_FREE, lambda *_, **__: 0),
    **_named("multiply outer kron", lambda out, a, b, **_: np.size(out) * _pair(a, b)),
    **_named("divide floor_divide remainder fmod arctan2", _divide),
    "divmod": lambda out, a, b: np.size(out[0]) * (np.result_type(a, b).kind == "f"),
    **_named("power float_power", _power),
    **_named("absolute abs", _each(0, 3)),
    **_named("sign", _each(0, 5)),
    **_named("square prod cumprod angle", _each(1, 4)),
    **_named(
        "sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan tanh sinh cosh", _each(1, 4)
    ),
    **_named("arcsin arccos arctan arctanh erf erfc erfcx ndtr ndtri log_ndtr", _each(1, 4)),
    **_named("reciprocal", _each(1, 4)),
    **_named("expit softmax logit", _each(2, 8)),
    **_named("logaddexp", lambda out, *_, **__: 2 * np.size(out)),
    **_named("hypot", lambda out, *_, **__: 3 * np.size(out)),
    **_named("logsumexp log_softmax var std", _each(1, 2)),
    **_named("mean nanmean", lambda out, *_, **__: np.size(out) * _width(out)),
    **_named("matmul dot inner matvec vecmat", _product),
    "vecdot": lambda out, a, b, **_: np.broadcast(a, b).size * _pair(a, b),
    "vdot": lambda out, a, b: np.size(a) * _pair(a, b),
    "level_moments": lambda out, mean, variance, levels, _: out[0].size * (6 * len(levels) + 5),
    "point_moments": lambda out, mean, variance, points, _: out[0].size * (6 * len(points) + 5),
    "tensordot": _tensordot,
    "einsum": _einsum,
    "norm": _norm,
    **_named("cholesky cho_factor", _square(1 / 6)),
    **_named("lu lu_factor det slogdet", _LU),
    "inv": _square(1, 1 / 2),
    "solve": _solve,
    "solve_triangular": _substitution(1),
    **_named("cho_solve lu_solve", _substitution(2)),
    "lstsq": _least_squares,
    "qr": lambda out, a, *_, **__: _QR(out, a) * (1 + isinstance(out, tuple)),
    "svd": lambda out, a, *_, **__: (_SVD if isinstance(out, tuple) else _SINGULAR)(out, a),
    **_named("svdvals cond", _SINGULAR),
    "pinv": _tall(8, 4),
    "eigh": _square(9 / 2),
    "eigvalsh": _square(2 / 3),
    "eig": _square(25 / 2),
    "eigvals": _square(5),
    **_named("fft ifft", _fourier),
    **_named("fft2 ifft2", _fourier_2),
}
