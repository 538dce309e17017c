"""NumPy's functions along an axis, and the moments of a posterior, for a recorder's stand-ins."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mimodet.common.arrays import Numbers
from mimodet.recording import arithmetic, operations
from mimodet.recording.entrywise import Array, primitive, truth
from mimodet.recording.stand_ins import give_up
from mimodet.recording.tape import COMPLEX, REAL, Tape

_sum, _dot = primitive(arithmetic.total), primitive(arithmetic.dot)
_root_of_square = primitive(arithmetic.root_of_square)
_smallest = primitive(arithmetic.extreme(operations.smallest))
_largest = primitive(arithmetic.extreme(operations.largest))


def _reduction(along_last: Callable[[Array], Array]) -> Callable[..., Array]:
    """Gives a function of the last axis NumPy's `axis` and `keepdims`."""

    def apply(a: Array, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Array:
        axes = list(normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim))
        kept = [length for k, length in enumerate(a.shape) if k not in axes]
        if axes != [a.ndim - 1]:
            a = np.moveaxis(a, axes, range(len(kept), a.ndim))
            a = a.reshape(*kept, math.prod(a.shape[len(kept) :]))
        result = along_last(a if dtype is None else a.astype(dtype))
        return np.expand_dims(result, tuple(axes)) if keepdims else result

    return apply


def _running(combine: Callable[..., Array], a: Array, axis: int | None = None) -> Array:
    entries = list(a.ravel() if axis is None else np.moveaxis(a, axis, 0))
    for k in range(1, len(entries)):
        entries[k] = combine(entries[k - 1], entries[k])
    return np.stack(entries, axis or 0) * 1


def _energy(a: Array) -> Array:
    return _dot(a.conj(), a).real


def _norm(x: Array, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Array:
    is_vector = x.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and is_vector):
        return _reduction(lambda a: _root_of_square(_energy(a * 1.0)))(x, axis, keepdims=keepdims)
    if ord in (1, np.inf) and is_vector:
        return (np.sum if ord == 1 else np.max)(abs(x), axis, keepdims=keepdims)
    if ord not in (1, 2, np.inf) or x.ndim != 2 or axis is not None or keepdims:
        give_up(f"this norm of order {ord}", "Write it out with sum and max")
    return np.linalg.svdvals(x)[0] if ord == 2 else abs(x).sum(int(ord != 1)).max()


def _variance(a: Array, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    squares = _reduction(_energy)(a - a.mean(axis, keepdims=True), axis, keepdims=keepdims)
    return squares / (a.size // np.size(squares) - ddof)


def _average(a: Array, axis: Any = None, weights: Array = None) -> Array:
    if weights is None:
        return np.mean(a, axis)
    if np.shape(weights) != np.shape(a):
        return np.moveaxis(a, axis, -1) @ weights / np.sum(weights)
    return np.sum(a * weights, axis) / np.sum(weights, axis)


def _median(a: Array) -> Array:
    ordered, count = np.sort(a), a.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _searchsorted(a: Array, v: Array, side: str = "left") -> Array:
    return (np.less if side == "left" else np.less_equal)(a, np.expand_dims(v, -1)).sum(-1)


def _digitize(x: Array, bins: Array, right: bool = False) -> Array:
    if bins[0] > bins[-1]:
        give_up("digitize with falling bins", "Reverse them")
    return _searchsorted(bins, x, "left" if right else "right")


def _unravel_index(indices: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(indices // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape))


def _of_ufunc(reduction: Callable[..., Array]) -> Callable[..., Array]:
    """For a ufunc's `reduce`, whose default is the first axis."""
    return lambda a, axis=0, **keywords: reduction(a, axis, **keywords)


def _log_sum_exp(a: Array) -> Array:
    top = a.max(-1, keepdims=True)
    return np.log(np.exp(a - top).sum(-1)) + top[..., 0]


def _softmax(x: Array, axis: Any = None) -> Array:
    weights = np.exp(x - x.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def _argsort(a: Array, axis: int = -1, kind: Any = None) -> Array:
    """An entry's rank is the number of those that come before it."""
    a, places = np.moveaxis(a, axis, -1), np.arange(a.shape[axis])
    others, this = a[..., None, :], a[..., None]
    ranks = np.where(places < places[:, None], others <= this, others < this).sum(-1)
    return np.moveaxis(_dot(ranks[..., None, :] == places[:, None], places), -1, axis)


def _sort(a: Array, axis: int = -1) -> Array:
    return _take_along_axis(a, np.argsort(a, axis), axis)


def _append(arr: Array, values: Array, axis: int | None = None) -> Array:
    if axis is None:
        return np.concatenate([np.ravel(arr), np.ravel(values)])
    return np.concatenate([arr, values], axis)


def _take(a: Array, indices: Array, axis: int | None = None) -> Array:
    return a.ravel()[indices] if axis is None else a[(slice(None),) * (axis % a.ndim) + (indices,)]


def _take_along_axis(arr: Array, indices: Array, axis: int = -1) -> Array:
    index = list(np.indices(indices.shape, sparse=True))
    index[axis] = indices
    return arr[tuple(index)]


def _moments(
    operation: Any, tape: Tape, mean: Numbers, variance: Numbers, alphabet: Numbers, logits: Numbers
) -> Any:
    """As `level_moments` and `point_moments` of modulation/posterior.py."""
    count, width = len(alphabet), 1 + (alphabet.dtype == COMPLEX)
    table = tape.pack(np.stack([alphabet.real, alphabet.imag]) if width == 2 else alphabet)
    streams = mean.shape[: mean.ndim - width + 1]
    rows = np.broadcast_to(logits, (*streams, logits.shape[-1])).reshape(mean.size // width, -1)
    weights = tape.pack_rows(rows) if rows.any() else table._replace(length=0)
    columns = [
        tape.positive(np.broadcast_to(a, mean.shape)).reshape(-1, width) for a in (mean, variance)
    ]
    operands = np.column_stack(
        [*columns, *np.broadcast_arrays(table.first, weights.first, columns[0][:, 0])[:2]]
    )
    spans, cost = [1] * 2 * width + [table.length, weights.length], width * (6 * count + 5)
    made = tape.apply(operation, [1] * 2 * width, operands, (count, weights.length), cost, spans)
    return tuple(
        np.hstack(made[k : k + width]).reshape(mean.shape).astype(REAL) for k in (0, width)
    )


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "append": _append,
    "take": _take,
    "take_along_axis": _take_along_axis,
    "item": lambda a: a.reshape(())[()],
    "sum": _reduction(_sum),
    "mean": _reduction(lambda a: _sum(a) / a.shape[-1]),
    "average": _average,
    "median": _reduction(_median),
    "var": _variance,
    "std": lambda *args, **keywords: np.sqrt(np.var(*args, **keywords)),
    "prod": _reduction(lambda a: reduce(np.multiply, np.moveaxis(a, -1, 0)) * 1),
    **dict.fromkeys(("max", "amax"), _reduction(lambda a: _largest(a)[0])),
    **dict.fromkeys(("min", "amin"), _reduction(lambda a: _smallest(a)[0])),
    "argmax": _reduction(lambda a: _largest(a)[1]),
    "argmin": _reduction(lambda a: _smallest(a)[1]),
    "any": _reduction(lambda a: _largest(truth(a))[0]),
    "all": _reduction(lambda a: _smallest(truth(a))[0]),
    "count_nonzero": _reduction(lambda a: _sum(truth(a))),
    "array_equal": lambda a, b: np.shape(a) == np.shape(b) and np.all(a == b),
    "allclose": lambda *args, **keywords: np.all(np.isclose(*args, **keywords)),
    "cumsum": partial(_running, lambda a, b: a * 1 + b),
    "cumprod": partial(_running, np.multiply),
    "trace": lambda a: _sum(np.diagonal(a)),
    "norm": _norm,
    "logsumexp": _reduction(_log_sum_exp),
    "softmax": _softmax,
    "log_softmax": lambda x, axis=None: x - _reduction(_log_sum_exp)(x, axis, keepdims=True),
    "add.reduce": _of_ufunc(np.sum),
    "maximum.reduce": _of_ufunc(np.max),
    "minimum.reduce": _of_ufunc(np.min),
    "logaddexp.reduce": _of_ufunc(_reduction(_log_sum_exp)),
    "diff": lambda a: a[..., 1:] - a[..., :-1],
    "searchsorted": _searchsorted,
    "digitize": _digitize,
    "unravel_index": _unravel_index,
    "tolist": lambda a: [entry.tolist() for entry in a] if a.ndim else a,
    "argsort": _argsort,
    "sort": _sort,
    "level_moments": primitive(partial(_moments, operations.level_moments)),
    "point_moments": primitive(partial(_moments, operations.point_moments)),
}
