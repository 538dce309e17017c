"""The operations on single real numbers, and on short lists of them.

Truth values and integers are real numbers too. A comparison would hide a NaN that rounding has
caused, so it raises a doubt instead.
"""

import math
from collections.abc import Callable
from typing import Any

from mimodet.common.arrays import Numbers
from mimodet.inference import alphabet, beliefs
from mimodet.lanes import maths
from mimodet.lanes.arrays import Array, array_at, scalars_at, width
from mimodet.lanes.maths import broadcast, first_lane, fma, make_complex
from mimodet.lanes.simd import Lanes, where
from mimodet.recording.machine import (
    CONCERNED,
    GOING,
    UNSURE,
    Operation,
    address,
    doubt,
    number,
    operation,
    read,
    write,
)
from mimodet.runtime.compile import inline

LEAST_VARIANCE = 1e-30


def _unary(name: str, function: Callable[..., Any]) -> Operation:
    compute = inline(function)

    def apply(memory: Array, row: Array, bases: Numbers) -> None:
        write(memory, row, 0, compute(read(memory, row, 1)))

    return operation(apply, name)


def _binary(name: str, function: Callable[..., Any], compares: bool = False) -> Operation:
    compute = inline(function)

    def apply(memory: Array, row: Array, bases: Numbers) -> None:
        a, b = read(memory, row, 1), read(memory, row, 2)
        write(memory, row, 0, compute(a, b))
        if compares:
            doubt(memory, (a != a) | (b != b))

    return operation(apply, name)


def _ternary(name: str, function: Callable[..., Any]) -> Operation:
    compute = inline(function)

    def apply(memory: Array, row: Array, bases: Numbers) -> None:
        a, b, c = read(memory, row, 1), read(memory, row, 2), read(memory, row, 3)
        write(memory, row, 0, compute(a, b, c))

    return operation(apply, name)


def _lane_by_lane(name: str, function: Callable[..., Any]) -> Operation:
    """For a function of two plain numbers that is too rare to have a version on lanes."""
    compute = inline(function)

    def apply(memory: Array, row: Array, bases: Numbers) -> None:
        out = scalars_at(address(memory, row, 0, bases), width(memory), memory)
        a = scalars_at(address(memory, row, 1, bases), width(memory), memory)
        b = scalars_at(address(memory, row, len(row) - 1, bases), width(memory), memory)
        for lane in range(len(out)):
            out[lane] = compute(first_lane(a[lane]), first_lane(b[lane]))

    return operation(apply, name)


copy = _unary("copy", lambda a: a)
negative = _unary("negative", lambda a: -a)
absolute = _unary("absolute", lambda a: abs(a))
rint = _unary("rint", lambda a: maths.rint(a))
floor = _unary("floor", lambda a: maths.floor(a))
sqrt = _unary("sqrt", lambda a: maths.sqrt(a))
exp = _unary("exp", lambda a: maths.exp_anywhere(a))
log = _unary("log", lambda a: maths.log_anywhere(a))
tanh = _unary("tanh", lambda a: where(a == a, maths.tanh(a), a))

add = _binary("add", lambda a, b: a + b)
subtract = _binary("subtract", lambda a, b: a - b)
multiply = _binary("multiply", lambda a, b: a * b)
divide = _binary("divide", lambda a, b: a / b)
maximum = _binary("maximum", lambda a, b: maths.maximum(a, b), compares=True)
minimum = _binary("minimum", lambda a, b: maths.minimum(a, b), compares=True)
less = _binary("less", lambda a, b: where(a < b, broadcast(1.0, a), 0.0), compares=True)
less_equal = _binary(
    "less_equal", lambda a, b: where(a <= b, broadcast(1.0, a), 0.0), compares=True
)
equal = _binary("equal", lambda a, b: where(a == b, broadcast(1.0, a), 0.0), compares=True)

select = _ternary("select", lambda condition, a, b: where(condition != 0.0, a, b))
product_plus = _ternary("product_plus", lambda a, b, c: fma(a, b, c))
product_minus = _ternary("product_minus", lambda a, b, c: fma(a, b, -c))
minus_product = _ternary("minus_product", lambda a, b, c: fma(-a, b, c))

sin = _lane_by_lane("sin", lambda a, _: math.sin(a))
cos = _lane_by_lane("cos", lambda a, _: math.cos(a))
erfc = _lane_by_lane("erfc", lambda a, _: math.erfc(a))
arctan2 = _lane_by_lane("arctan2", lambda a, b: math.atan2(a, b))


@operation
def total(memory: Array, row: Array, bases: Numbers) -> None:
    """A sum. The last two numbers say how many terms are added, and how many there are in all."""
    added, count = number(row, len(row) - 2), number(row, len(row) - 1)
    first = second = broadcast(0.0, memory[0])
    for k in range(added):
        first, second = second, first + read(memory, row, 1 + k)
    for k in range(added, count):
        first, second = second, first - read(memory, row, 1 + k)
    write(memory, row, 0, first + second)


@inline
def _add_product(memory: Array, row: Array, k: int, onto: Lanes) -> Lanes:
    return fma(read(memory, row, 1 + 2 * k), read(memory, row, 2 + 2 * k), onto)


@inline
def _sum_of_products(memory: Array, row: Array, start: int, end: int) -> Lanes:
    """In four sums, which do not wait for each other."""
    a = b = c = d = broadcast(0.0, memory[0])
    while start + 4 <= end:
        a, b = _add_product(memory, row, start, a), _add_product(memory, row, start + 1, b)
        c, d = _add_product(memory, row, start + 2, c), _add_product(memory, row, start + 3, d)
        start += 4
    while start < end:
        a, b, start = b, _add_product(memory, row, start, a), start + 1
    return (a + b) + (c + d)


@operation
def dot(memory: Array, row: Array, bases: Numbers) -> None:
    """As `total`, where each term is the product of two operands."""
    added, count = number(row, len(row) - 2), number(row, len(row) - 1)
    result = _sum_of_products(memory, row, 0, added)
    if count > added:
        result -= _sum_of_products(memory, row, added, count)
    write(memory, row, 0, result)


def _extreme(name: str, is_better: Callable[..., Any]) -> Operation:
    """The best operand, and the number of its first appearance."""
    wins = inline(is_better)

    def apply(memory: Array, row: Array, bases: Numbers) -> None:
        best = read(memory, row, 2)
        index, is_nan = broadcast(0.0, best), best != best
        for k in range(1, len(row) - 2):
            value = read(memory, row, 2 + k)
            index, best = where(wins(value, best), k, index), where(wins(value, best), value, best)
            is_nan |= value != value
        write(memory, row, 0, best)
        write(memory, row, 1, index)
        doubt(memory, is_nan)

    return operation(apply, name)


smallest = _extreme("smallest", lambda a, b: a < b)
largest = _extreme("largest", lambda a, b: a > b)


@operation
def take(memory: Array, row: Array, bases: Numbers) -> None:
    """A row of a matrix, by an index that differs from lane to lane and may count from the end."""
    rows, columns, lanes = number(row, 3), number(row, 4), width(memory)
    out = scalars_at(address(memory, row, 0, bases), (columns, lanes), memory)
    matrix = scalars_at(address(memory, row, 1, bases), (rows, columns, lanes), memory)
    indices = scalars_at(address(memory, row, 2, bases), lanes, memory)
    for lane in range(lanes):
        index = first_lane(indices[lane])
        chosen = (int(index) + rows * (index < 0)) if -rows <= index < rows else 0
        for j in range(columns):
            out[j, lane] = matrix[chosen, j, lane]
    doubt(memory, ~((read(memory, row, 2) >= -rows) & (read(memory, row, 2) < rows)))


@inline
def _precision(variance: Lanes) -> Lanes:
    return 1.0 / maths.maximum(variance, LEAST_VARIANCE)


@operation
def level_moments(memory: Array, row: Array, bases: Numbers) -> None:
    """The mean and variance of a level, from a Gaussian's, the levels, and their logits if any."""
    seen, noise = read(memory, row, 2), read(memory, row, 3)
    levels = array_at(address(memory, row, 4, bases), number(row, 6), memory)
    logits = array_at(address(memory, row, 5, bases), number(row, 7), memory)
    mean, variance = alphabet.moments(seen, _precision(noise), levels, logits)
    write(memory, row, 0, mean)
    write(memory, row, 1, variance)
    doubt(memory, (seen != seen) | (noise != noise))


@operation
def point_moments(memory: Array, row: Array, bases: Numbers) -> None:
    """Likewise for the two parts of a point. The points come as all real parts, then the others."""
    seen = make_complex(read(memory, row, 4), read(memory, row, 5))
    noise = make_complex(read(memory, row, 6), read(memory, row, 7))
    parts = array_at(address(memory, row, 8, bases), (2, number(row, 10)), memory)
    logits = array_at(address(memory, row, 9, bases), number(row, 11), memory)
    precision = make_complex(_precision(noise.real), _precision(noise.imag))
    mean, variance = beliefs.point_moments(parts[0], parts[1], seen, precision, logits)
    write(memory, row, 0, mean.real)
    write(memory, row, 1, mean.imag)
    write(memory, row, 2, maths.maximum(variance.real, 0.0))
    write(memory, row, 3, maths.maximum(variance.imag, 0.0))
    probe = (seen + noise).real + (seen + noise).imag
    doubt(memory, probe != probe)


@operation
def load(memory: Array, row: Array, bases: Numbers) -> None:
    """From an array outside memory."""
    write(memory, row, 0, array_at(address(memory, row, 1, bases), 1, memory)[0])


def _store(name: str, least: float) -> Operation:
    """Fills an array outside memory with its operands, in the lanes that are concerned."""

    def apply(memory: Array, row: Array, bases: Numbers) -> None:
        target = array_at(address(memory, row, 0, bases), len(row) - 1, memory)
        is_concerned = is_fine = memory[CONCERNED] > 0.0
        for i in range(len(target)):
            value = read(memory, row, 1 + i)
            target[i] = where(is_concerned, value, target[i])
            is_fine &= value >= least
        doubt(memory, ~is_fine)

    return operation(apply, name)


store, store_positive = _store("store", -math.inf), _store("store_positive", 0.0)


@operation
def finish(memory: Array, row: Array, bases: Numbers) -> None:
    """The lanes where the operand holds end here. Only these are concerned until `resume`.

    The kernel itself skips so many words if there are none.
    """
    memory[CONCERNED] = where(read(memory, row, 0) != 0.0, memory[GOING], 0.0)
    memory[GOING] -= memory[CONCERNED]


@operation
def resume(memory: Array, row: Array, bases: Numbers) -> None:
    """Stores which of the answers are in doubt."""
    target = array_at(address(memory, row, 0, bases), 1, memory)
    target[0] = where(memory[CONCERNED] > 0.0, memory[UNSURE], target[0])
    memory[CONCERNED] = 1.0
