"""NumPy's functions of single entries, for a recorder's stand-ins.

A primitive works on ids, and writes to the tape. All others are written with NumPy on top of these.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.recording import arithmetic, inverses, operations, products
from mimodet.recording.stand_ins import StandIn, give_up, mapped
from mimodet.recording.tape import Tape

Array = Any  # A stand-in, or plain numbers beside one.

USE_WHERE = "Keep the array whole, as in np.where(mask, a, b)"


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """For `function(tape, *ids)`."""

    def apply(*arrays: Array) -> Any:
        recorder: Any = next(a._listener for a in arrays if isinstance(a, StandIn))
        return mapped(recorder.stand_in, function(recorder.tape, *map(recorder.ids, arrays)))

    return apply


def _is_square(*arrays: Numbers) -> bool:
    return all(array.ndim == 2 and array.shape[0] == array.shape[1] > 1 for array in arrays)


def _add(tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    total = arithmetic.add(tape, a, b)
    if _is_square(a, b):
        inverses.note_shift(tape, total, a, b)
    return total


def _scaling(operate: Callable[..., Numbers], tape: Tape, a: Numbers, b: Numbers) -> Numbers:
    result = operate(tape, a, b)
    if operate is arithmetic.multiply and a.size < b.size:
        a, b = b, a
    if a.ndim == 2 and a.shape == result.shape and b.size < a.size:
        products.scale_implicit(tape, a, result, partial(operate, tape), b.copy())
    return result


_squared, _select = primitive(arithmetic.squared), primitive(arithmetic.select)
_less, _less_equal, _equal = (
    primitive(arithmetic.comparison(op))
    for op in (operations.less, operations.less_equal, operations.equal)
)
_exp, _log, _sqrt, _tanh, _sin, _cos, _erfc, _arctan2 = (
    primitive(arithmetic.unary(getattr(operations, name)))
    for name in ("exp", "log", "sqrt", "tanh", "sin", "cos", "erfc", "arctan2")
)
_floor, _rint = (primitive(arithmetic.unary(op, 0)) for op in (operations.floor, operations.rint))


def _kind(x: Array) -> str:
    return (x if isinstance(x, StandIn) else np.asarray(x)).dtype.kind


def truth(x: Array) -> Array:
    return x.astype(bool) if isinstance(x, StandIn) else np.asarray(x, bool)


def _by_parts(function: Callable[..., Array], x: Array) -> Array:
    return function(x.real) + 1j * function(x.imag) if np.iscomplexobj(x) else function(x)


def _or_complex(
    on_real: Callable[..., Array], on_complex: Callable[..., Array]
) -> Callable[..., Array]:
    """Papers often write a real number with a complex type, such as an entry of HᴴH's diagonal."""

    def apply(x: Array) -> Array:
        if not np.iscomplexobj(x):
            return on_real(x)
        is_real = on_real is _tanh and not np.any(x._content.imag)
        return on_real(x.real) + 0j if is_real else on_complex(x)

    return apply


def _rotation(angle: Array) -> Array:
    return np.cos(angle) + 1j * np.sin(angle)


def _power(base: Array, exponent: Any) -> Array:
    if isinstance(exponent, StandIn) or np.ndim(exponent) or 2 * exponent % 1:
        if np.iscomplexobj(base) or np.iscomplexobj(exponent):
            return np.exp(exponent * np.log(base))
        size = np.where(exponent == 0, 1.0, np.exp(exponent * np.log(abs(base))))
        turns = np.where(exponent == np.floor(exponent), 1 - 2 * (exponent % 2), np.nan)
        return np.where(base < 0, turns * size, size)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent % 1:
        return np.sqrt(base) * _power(base, exponent - 0.5)
    if exponent < 2:
        return base.copy() if exponent else np.ones_like(base)
    half = _power(base, exponent // 2)
    square = half * half if np.iscomplexobj(half) else _squared(half)
    return square * base if exponent % 2 else square


def _sign(x: Array) -> Array:
    if np.iscomplexobj(x):
        return np.where(x == 0, 0, x / abs(x))
    return np.where(x > 0, 1, np.where(x < 0, -1, 0)).astype(x.dtype)


def _equals(a: Array, b: Array) -> Array:
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        return np.equal(np.real(a), np.real(b)) & np.equal(np.imag(a), np.imag(b))
    return _equal(a, b)


def _logical(function: Callable[..., Array]) -> Callable[..., Array]:
    """For the bitwise operators, which are recorded for truth values alone."""

    def apply(*operands: Array) -> Array:
        if any(_kind(a) != "b" for a in operands):
            raise TypeError("bitwise arithmetic on integers")
        return function(*operands)

    return apply


def _clip(a: Array, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Array:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError(f"clip with {', '.join(bounds)}")
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _where(condition: Array, *choices: Array) -> Array:
    if not choices:
        give_up("a list of places whose length depends on the data", USE_WHERE)
    return _select(truth(condition) if np.iscomplexobj(condition) else condition, *choices)


def _first_that_holds(condlist: Array, choicelist: Array, default: Array = 0) -> Array:
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = np.where(condition, choice, default)
    return default


def _nan_to_num(x: Array, **replacements: float) -> Array:
    """Comparing a NaN raises a doubt, so the plain function answers for what is not finite."""
    return np.where(np.isnan(abs(x) - abs(x) / 2), 0, x)


def _floor_divide(a: Array, b: Array) -> Array:
    is_whole = _kind(a) in "biu" and _kind(b) in "biu"
    return _floor(np.divide(a, b)).astype(int if is_whole else float)


ENTRYWISE: dict[str, Callable[..., Array]] = {
    "add": primitive(_add),
    "subtract": primitive(lambda tape, a, b: _add(tape, a, -b)),
    "negative": primitive(lambda tape, a: -a),
    "multiply": primitive(partial(_scaling, arithmetic.multiply)),
    "divide": primitive(partial(_scaling, arithmetic.divide)),
    "reciprocal": lambda x: 1 / x,
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: a - b * _floor_divide(a, b),
    **dict.fromkeys(("power", "float_power", "pow"), _power),
    "divmod": lambda a, b: (a // b, a % b),
    "square": lambda x: x**2,
    **dict.fromkeys(("absolute", "fabs"), primitive(arithmetic.absolute)),
    "hypot": lambda a, b: abs(a + 1j * b),
    "sign": _sign,
    "sqrt": _or_complex(_sqrt, lambda z: np.sqrt(abs(z)) * _rotation(np.angle(z) / 2)),
    "exp": _or_complex(_exp, lambda z: np.exp(z.real) * _rotation(z.imag)),
    "log": _or_complex(_log, lambda z: np.log(abs(z)) + 1j * np.angle(z)),
    "tanh": _or_complex(_tanh, lambda z: 1 - 2 / (np.exp(2 * z) + 1)),
    "exp2": lambda x: np.exp(math.log(2) * x),
    "expm1": lambda x: np.where(abs(x) < 1e-3, x * (1 + x / 2 * (1 + x / 3)), np.exp(x) - 1),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "log1p": lambda x: np.where(abs(x) < 1e-3, x * (1 - x * (1 / 2 - x / 3)), np.log(1 + x)),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log(1 + np.exp(-abs(a - b))),
    "sinh": lambda x: (np.exp(x) - np.exp(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    **dict.fromkeys(("arctanh", "atanh"), lambda x: np.log((1 + x) / (1 - x)) / 2),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arctan2": _arctan2,
    "arctan": lambda x: _arctan2(x, 1),
    "angle": lambda z: _arctan2(z.imag, z.real),
    "erfc": _erfc,
    "erf": lambda x: 1 - _erfc(x),
    "ndtr": lambda x: _erfc(x * -math.sqrt(0.5)) / 2,
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "trunc": lambda x: np.where(x < 0, -_floor(-x), _floor(x)),
    "rint": partial(_by_parts, _rint),
    **dict.fromkeys(
        ("round", "around"), lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals
    ),
    **dict.fromkeys(("maximum", "fmax"), primitive(arithmetic.maximum)),
    **dict.fromkeys(("minimum", "fmin"), primitive(arithmetic.minimum)),
    "clip": _clip,
    "where": _where,
    "select": _first_that_holds,
    "heaviside": lambda x, at_zero: np.where(x == 0, at_zero, x > 0) * 1.0,
    "nan_to_num": _nan_to_num,
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "less": _less,
    "less_equal": _less_equal,
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: _less_equal(b, a),
    "equal": _equals,
    "not_equal": lambda a, b: ~_equals(a, b),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == np.inf,
    "isfinite": lambda x: abs(x) < np.inf,
    "logical_not": lambda x: _equals(x, 0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(a) + truth(b),
    "logical_xor": lambda a, b: truth(a) != truth(b),
    "invert": _logical(np.logical_not),
    "bitwise_and": _logical(np.logical_and),
    "bitwise_or": _logical(np.logical_or),
    "bitwise_xor": _logical(np.logical_xor),
    "real": np.real,
    "imag": np.imag,
    **dict.fromkeys(("conj", "conjugate"), np.conjugate),
}
