"""The register-blocked inner products under the Gram matrix and the Cholesky factor."""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mimodet.lanes.arrays import constant
from mimodet.lanes.memory import fields
from mimodet.lanes.simd import REGISTERS, conjugate, join, multiply_add, parts


def _side(array: Any) -> int:
    """4 real or 2 complex rows: either way a tile spans two streams."""
    return 2 if array.lanes.is_complex else 4


@intrinsic
def tile_side(typing: Any, array: Any) -> Any:
    return constant(_side(array), array)


@intrinsic
def add_products(
    typing: Any, tile: Any, a: Any, a_at: Any, b: Any, b_at: Any, step: Any, count: Any
) -> Any:
    """tile[r·side + c] += Σₖ a[a_at + k·step + r] · conj(b[b_at + k·step + c]), k below `count`.

    The sums stay in registers, so that each loaded value serves several multiplications.
    """
    side = _side(tile)
    # With 16 registers, 16 real sums would spill: make two passes of 8.
    rows_at_once = side if REGISTERS >= 32 else 2

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def start(argument: int) -> Any:
            return fields(context, builder, tile, values[argument])[0]

        def at(pointer: Any, offset: int) -> Any:
            return builder.gep(pointer, [cgutils.intp_t(offset)], inbounds=True)

        left, right = builder.gep(start(1), [values[2]]), builder.gep(start(3), [values[4]])
        for first in range(0, side, rows_at_once):
            rows = range(first, first + rows_at_once)
            cells = {(r, c): at(start(0), r * side + c) for r in rows for c in range(side)}
            sums = {
                place: cgutils.alloca_once_value(builder, builder.load(cell))
                for place, cell in cells.items()
            }
            with cgutils.for_range(builder, values[6]) as loop:
                offset = [builder.mul(loop.index, values[5])]
                p = {r: builder.load(at(builder.gep(left, offset), r)) for r in rows}
                for c in range(side):
                    q = conjugate(builder, builder.load(at(builder.gep(right, offset), c)))
                    for r in rows:
                        total = multiply_add(builder, p[r], q, builder.load(sums[r, c]))
                        builder.store(total, sums[r, c])
            for place, cell in cells.items():
                builder.store(builder.load(sums[place]), cell)

    index = types.intp
    return types.none(tile, a, index, b, index, index, index), emit


@intrinsic
def add_gram_tile(typing: Any, tile: Any, rows: Any, i: Any, j: Any, count: Any) -> Any:
    """tile[2r + c] += Σₖ conj(rows[k, i + r]) · rows[k, j + c], for complex lanes.

    Three real products per term do the work of four: with a + ib and c + id,
    the real part is ac + bd and the imaginary part is (a − b)(c + d) − ac + bd.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = fields(context, builder, tile, values[0])[0]
        data, shape, _ = fields(context, builder, rows, values[1])
        zero = context.get_value_type(rows.lanes.real)(None)

        def load(row: Any, first: Any, offset: int, half: int) -> Any:
            pointer = builder.gep(row, [builder.add(first, cgutils.intp_t(offset))])
            halves = builder.bitcast(pointer, zero.type.as_pointer())
            return builder.load(builder.gep(halves, [cgutils.intp_t(half)]))

        sums = {
            place: [cgutils.alloca_once_value(builder, zero) for _ in range(3)]
            for place in itertools.product(range(2), repeat=2)
        }
        with cgutils.for_range(builder, values[4]) as loop:
            row = builder.gep(data, [builder.mul(loop.index, shape[1])])
            for product in range(3):
                if product < 2:
                    left = [load(row, values[2], r, product) for r in range(2)]
                else:
                    left = [builder.fsub(load(row, values[2], r, 0), left[r]) for r in range(2)]
                for c in range(2):
                    right = load(row, values[3], c, product % 2)
                    if product == 2:
                        right = builder.fadd(right, load(row, values[3], c, 1))
                    for r in range(2):
                        total = builder.load(sums[r, c][product])
                        total = multiply_add(builder, left[r], right, total)
                        builder.store(total, sums[r, c][product])
                if REGISTERS < 32:  # A fence: operands are loaded again, so that no sum spills.
                    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)
        for (r, c), totals in sums.items():
            ac, bd, mixed = (builder.load(total) for total in totals)
            cell = builder.gep(cells, [cgutils.intp_t(2 * r + c)])
            real, imag = parts(builder, builder.load(cell))
            real = builder.fadd(real, builder.fadd(ac, bd))
            imag = builder.fadd(imag, builder.fadd(mixed, builder.fsub(bd, ac)))
            builder.store(join(builder, real, imag), cell)

    return types.none(tile, rows, types.intp, types.intp, types.intp), emit
