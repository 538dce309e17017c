"""SciPy's BLAS and LAPACK, callable from cached kernels on arrays one lane wide."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from mimodet.lanes.memory import ArrayType, fields

_PREFIXES = {types.float32: "s", types.float64: "d", types.complex64: "c", types.complex128: "z"}


def routine(library: str, name: str, prefixes: str = "sdcz") -> Any:
    """A function for kernels that takes the Fortran routine's arguments as one tuple.

    The last array chooses the precision. A letter is passed as its code, and a float stands
    for a real or complex factor. The function returns the last argument's final value if that
    is an integer, as LAPACK's `info` is.
    """
    for prefix in prefixes:
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        # Linking by name keeps addresses, which change between runs, out of the cache.
        binding.add_symbol(f"mimodet_{prefix}{name}", address)

    @intrinsic
    def call(typing: Any, arguments: Any) -> Any:
        lanes = [kind for kind in arguments if isinstance(kind, ArrayType)][-1].lanes

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if isinstance(kind, ArrayType):
                    pointer = fields(context, builder, kind, value)[0]
                elif isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    stored = lanes.complex.dtype if isinstance(kind, types.Float) else types.int32
                    number = context.cast(builder, value, kind, stored)
                    pointer = cgutils.alloca_once_value(builder, number)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            kinds = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            symbol = f"mimodet_{_PREFIXES[lanes.dtype]}{name}"
            builder.call(cgutils.get_or_insert_function(builder.module, kinds, symbol), pointers)
            if isinstance(arguments[-1], types.Integer):
                return builder.load(pointer)
            return cgutils.int32_t(0)

        return types.int32(arguments), emit

    return call


LOWER, UPPER, PLAIN, ADJOINT, NON_UNIT = b"LUNCN"
