"""Elementary functions of lanes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mimodet.lanes.simd import (
    Lanes,
    LanesType,
    Mask,
    call_llvm,
    common_type,
    comparison,
    conjugate,
    join,
    multiply_add,
    operands_of,
    parts,
    where,
)
from mimodet.runtime.compile import inline


def _function(emit: Callable[..., Any], result: Any, *args: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *operands_of(context, builder, signature, values))

    return result and (result(*args), lower)


def _pick(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(comparison(sign)(builder, a, b), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger value; `b` where `a` is NaN."""
    return _function(_pick(">"), common_type(a, b), a, b)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller value; `b` where `a` is NaN."""
    return _function(_pick("<"), common_type(a, b), a, b)


@intrinsic
def fma(typing: Any, a: Any, b: Any, total: Any) -> Any:
    """a·b + total. For complex lanes this takes fewer operations than the operators do."""
    return _function(multiply_add, common_type(a, b, total), a, b, total)


@intrinsic
def excess(typing: Any, a: Any, b: Any) -> Any:
    """max(a − b, 0) in one operation, for lanes of int16 that are not negative."""
    return _function(
        lambda builder, *ab: call_llvm(builder, "usub.sat", *ab), common_type(a, b), a, b
    )


@intrinsic
def high_product(typing: Any, a: Any, b: Any) -> Any:
    """a·b >> 16 for lanes of int16, without overflow."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        wide = ir.VectorType(cgutils.int32_t, a.type.count)
        product = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
        return builder.trunc(builder.ashr(product, wide([16] * wide.count)), a.type)

    return _function(emit, a, a, b)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _function(lambda builder, a: call_llvm(builder, "sqrt", a), x, x)


@intrinsic
def rint(typing: Any, x: Any) -> Any:
    return _function(lambda builder, a: call_llvm(builder, "rint", a), x, x)


@intrinsic
def floor(typing: Any, x: Any) -> Any:
    return _function(lambda builder, a: call_llvm(builder, "floor", a), x, x)


@intrinsic
def conj(typing: Any, x: Any) -> Any:
    return _function(conjugate, x, x)


@intrinsic
def make_complex(typing: Any, real: Any, imag: Any) -> Any:
    return _function(join, common_type(real, imag).complex, real, imag)


@intrinsic
def broadcast(typing: Any, value: Any, like: Any) -> Any:
    """A scalar in every lane, with the precision and width of `like`."""
    return _function(lambda builder, a, b: a, like.real, value, like.real)


@intrinsic
def lane_bits(typing: Any, mask: Any) -> Any:
    """An integer whose bit l is lane l of the mask."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.width)), cgutils.intp_t)

    return types.intp(mask), emit


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. There must be one."""
    return bits(bits), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)


@inline
def any_lane(mask: Mask) -> bool:
    return lane_bits(mask) != 0


def _reduction(x: Any, combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, total: Any) -> Any:
        for step in range(x.width.bit_length() - 1):
            partners = [lane ^ (1 << step) for lane in range(x.width)]
            order = ir.Constant(ir.VectorType(cgutils.int32_t, x.width), partners)
            total = combine(builder, total, builder.shuffle_vector(total, total, order))
        return total

    return _function(emit, x, x)


@intrinsic
def swap_pairs(typing: Any, x: Any) -> Any:
    """Lanes 0 and 1 change places, and so on."""
    order = ir.VectorType(cgutils.int32_t, x.width)([lane ^ 1 for lane in range(x.width)])
    return _function(lambda builder, a: builder.shuffle_vector(a, a, order), x, x)


@intrinsic
def sum_lanes(typing: Any, x: Any) -> Any:
    """The sum over all lanes, in every lane."""
    return _reduction(x, ir.IRBuilder.fadd)


@intrinsic
def min_lanes(typing: Any, x: Any) -> Any:
    return _reduction(x, _pick("<"))


@intrinsic
def first_lane(typing: Any, x: Any) -> Any:
    """As a plain number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], cgutils.int32_t(0))

    return x.dtype(x), emit


@intrinsic
def spread(typing: Any, x: Any, like: Any) -> Any:
    """A real or complex value one lane wide, in every lane of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = ir.VectorType(cgutils.int32_t, like.lanes.width)(None)
        halves = parts(builder, values[0])
        return join(
            builder, *[half and builder.shuffle_vector(half, half, order) for half in halves]
        )

    return LanesType(x.dtype, like.lanes.width)(x, like), emit


@intrinsic
def epsilon(typing: Any, like: Any) -> Any:
    """The machine epsilon of these lanes, as a constant scalar."""
    value = float(np.finfo(str(like.real.dtype)).eps)
    return types.float64(like), lambda context, *_: context.get_constant(types.float64, value)


def _float_layout(x: Any) -> tuple[Callable[[int], Any], int, int]:
    """A maker of integer vectors as wide as `x`, its mantissa bits, and its exponent's bias."""
    info = np.finfo(str(x.dtype))
    vector = ir.VectorType(ir.IntType(info.bits), x.width)
    return lambda value: ir.Constant(vector, [value] * x.width), info.nmant, info.maxexp - 1


@intrinsic
def _power_of_two(typing: Any, exponent: Any) -> Any:
    integers, mantissa_bits, bias = _float_layout(exponent)

    def emit(builder: Any, value: Any) -> Any:
        biased = builder.add(builder.fptosi(value, integers(0).type), integers(bias))
        return builder.bitcast(builder.shl(biased, integers(mantissa_bits)), value.type)

    return _function(emit, exponent, exponent)


@intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    integers, mantissa_bits, bias = _float_layout(x)

    def emit(builder: Any, value: Any) -> Any:
        biased = builder.lshr(builder.bitcast(value, integers(0).type), integers(mantissa_bits))
        return builder.sitofp(builder.sub(biased, integers(bias)), value.type)

    return _function(emit, x, x)


def series(coefficient: Callable[[int], float], single_terms: int, double_terms: int) -> Any:
    """A function of lanes that sums coefficient(k)·xᵏ over as many terms as the precision needs."""

    @intrinsic
    def evaluate(typing: Any, x: Any) -> Any:
        terms = single_terms if x.dtype == types.float32 else double_terms

        def emit(builder: Any, value: Any) -> Any:
            *lower, total = [value.type([coefficient(k)] * x.width) for k in range(terms)]
            for constant in reversed(lower):
                total = multiply_add(builder, total, value, constant)
            return total

        return _function(emit, x, x)

    return evaluate


_LN2 = math.log(2)
_exp2_series = series(lambda k: _LN2**k / math.factorial(k), 7, 13)
_atanh_series = series(lambda k: 2 / (2 * k + 1), 5, 11)


@inline
def exp(x: Lanes) -> Lanes:
    """eˣ for x up to 80. It stops falling at 2⁻⁸⁰, which keeps slow subnormal numbers away."""
    power = maximum(x * (1 / _LN2), -80.0)
    whole = rint(power)
    return _exp2_series(power - whole) * _power_of_two(whole)


@inline
def log(x: Lanes) -> Lanes:
    """ln x for positive x."""
    whole = _exponent(x * math.sqrt(2))
    mantissa = x * _power_of_two(-whole)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return whole * _LN2 + ratio * _atanh_series(ratio * ratio)


@inline
def exp_anywhere(x: Lanes) -> Lanes:
    """eˣ for any x. It is zero below the normal numbers, and infinite above them."""
    power, limit = x * (1 / _LN2), 126.0 if epsilon(x) > 1e-10 else 1022.0
    whole = rint(clip(power, -limit, limit))
    value = _exp2_series(power - whole) * _power_of_two(whole)
    return where(power < -limit, 0.0, where(power > limit, math.inf, value))


@inline
def log_anywhere(x: Lanes) -> Lanes:
    """ln x for any x, with NumPy's answers at and below zero."""
    special = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), log(x), special)


@inline
def tanh(x: Lanes) -> Lanes:
    decay = exp(-2.0 * abs(x))
    magnitude = (1.0 - decay) / (1.0 + decay)
    return where(x < 0.0, -magnitude, magnitude)


@inline
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """`x` within the bounds; `low` where it is NaN."""
    return minimum(maximum(x, low), high)


@inline
def squared(x: Lanes) -> Lanes:
    """|x|²."""
    return (x * conj(x)).real
