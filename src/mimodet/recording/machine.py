"""What the operations of a replay work on: memory, and arrays outside it.

An instruction has an operation and a table, with a row for each time that it is applied. A row
holds the places of the results, then those of the operands, and then plain numbers such as sizes.
A place is an offset into an array, with that array's number in its highest bits.
"""

from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mimodet.common.arrays import Numbers
from mimodet.lanes.arrays import Array, as_complex, set_window, window
from mimodet.lanes.maths import any_lane, epsilon, first_lane
from mimodet.lanes.memory import fields, make_array
from mimodet.lanes.simd import Lanes, Mask, where
from mimodet.runtime.compile import helper, inline

OFFSET_BITS = 27
MEMORY, NUMBERS = 0, 1  # The first two arrays. `NUMBERS` holds constants and parameters.
# The first entries of memory, which are 1 in the lanes where rounding may have spoilt the answer,
# in those that have not ended, and in those that the running instructions are for.
UNSURE, GOING, CONCERNED = range(3)
RESERVED = 3


@dataclass(frozen=True, eq=False)
class Operation:
    name: str
    apply: Any  # On lanes, to one row: (memory, row, bases).


OPERATIONS: list[Operation] = []  # By name, so that their codes do not depend on the imports.


def operation(apply: Callable[..., Any], name: str = "") -> Operation:
    """A decorator. `bases` holds the address of each array for the current group and vector."""
    apply.__qualname__ = name = name or apply.__name__
    made = Operation(name, helper(apply, forceinline=True, _nrt=False))
    insort(OPERATIONS, made, key=lambda known: known.name)
    return made


def real_and_complex(apply: Callable[..., Any]) -> Sequence[Operation]:
    """A decorator that makes two operations. They get an array of their kind in place of memory."""
    generic = helper(apply)

    def real(memory: Array, row: Array, bases: Numbers) -> None:
        generic(memory, row, bases)

    def complex_(memory: Array, row: Array, bases: Numbers) -> None:
        generic(as_complex(memory), row, bases)

    return operation(real, f"real_{apply.__name__}"), operation(complex_, apply.__name__)


@intrinsic
def apply_to_rows(typing: Any, code: Any, memory: Any, table: Any, bases: Any) -> Any:
    """Apply the operation with this code to each row of the table."""
    row = type(table)(table.lanes, 1)
    dispatchers = [typing.resolve_value_type(known.apply) for known in OPERATIONS]
    calls = [(kind, kind.get_call_type(typing, (memory, row, bases), {})) for kind in dispatchers]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, (count, length), _ = fields(context, builder, table, values[2])
        end = builder.append_basic_block()
        switch = builder.switch(values[0], end)
        for number, call in enumerate(calls):
            switch.add_case(number, block := builder.append_basic_block())
            builder.position_at_end(block)
            with cgutils.for_range(builder, count) as loop:
                start = builder.gep(data, [builder.mul(loop.index, length)])
                this_row = make_array(context, builder, row, start, [length])
                context.get_function(*call)(builder, [values[1], this_row, values[3]])
            builder.branch(end)
        builder.position_at_end(end)

    return types.none(types.intp, memory, table, bases), emit


@inline
def number(row: Array, column: int) -> int:
    return first_lane(row[column]) + 0


@inline
def read(memory: Array, row: Array, column: int) -> Lanes:
    return window(memory, number(row, column))


@inline
def write(memory: Array, row: Array, column: int, value: Lanes) -> None:
    set_window(memory, number(row, column), value)


@inline
def address(like: Array, row: Array, column: int, bases: Numbers) -> int:
    """Of a place in any array."""
    place, size = number(row, column), 4 if epsilon(like[0]) > 1e-10 else 8
    return bases[place >> OFFSET_BITS] + size * (place & (1 << OFFSET_BITS) - 1)


@inline
def doubt(memory: Array, mask: Mask) -> None:
    """Note that the answers of these lanes cannot be trusted."""
    if any_lane(mask):
        memory[UNSURE] = where(mask & (memory[CONCERNED] > 0.0), 1.0, memory[UNSURE])
