"""The `Lanes` type: one number from each of several problems, held in a SIMD register.

Kernels use lanes as they would scalars. Arithmetic works lane by lane, plain numbers spread
over all lanes, and a comparison gives a mask for `where`. Lanes are real, complex, uint32 or int16.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_cast
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.core.typing.templates import infer_global as infer
from numba.extending import intrinsic, lower_getattr, models, register_model

Lanes: TypeAlias = Any  # For annotations: the type exists only inside compiled code.
Mask: TypeAlias = Any


def _registers() -> tuple[int, int]:
    """Bytes in a vector register of the CPU that Numba compiles for, and how many it has."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    enabled = features.split(",")
    if "+avx512f" in enabled:
        return 64, 32
    if "+avx" in enabled:
        return 32, 16
    return 16, 16 if binding.get_process_triple().startswith("x86") else 32


REGISTER_BYTES, REGISTERS = _registers()
_CONTRACT = ("contract",)


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes_{dtype}_{width}")

    @property
    def is_complex(self) -> bool:
        return isinstance(self.dtype, types.Complex)

    @property
    def real(self) -> "LanesType":
        return LanesType(self.dtype.underlying_float, self.width) if self.is_complex else self

    @property
    def complex(self) -> "LanesType":
        single = self.real.dtype == types.float32
        return LanesType(types.complex64 if single else types.complex128, self.width)

    @property
    def mask(self) -> "LanesType":
        return LanesType(types.boolean, self.width)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        scalar = isinstance(other, types.Float | types.Integer | types.Boolean)
        return Conversion.safe if scalar or other == self.real else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        vector = ir.VectorType(manager.lookup(lanes.real.dtype).get_value_type(), lanes.width)
        super().__init__(manager, lanes, ir.ArrayType(vector, 2) if lanes.is_complex else vector)


class Template(AbstractTemplate):
    """Numba tries those for the CPU before its many generic ones, which is far quicker."""

    metadata: ClassVar = {"target": "cpu"}


def common_type(*operands: Any) -> Any:
    """The lanes type that all operands convert to, or None."""
    for candidate in operands:
        if isinstance(candidate, LanesType) and all(
            other == candidate or candidate.can_convert_from(None, other) for other in operands
        ):
            return candidate
    return None


def parts(builder: Any, value: Any) -> tuple[Any, Any]:
    """Real and imaginary vectors of an LLVM value. A real value has None for the second."""
    if isinstance(value.type, ir.ArrayType):
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    return value, None


def join(builder: Any, real: Any, imag: Any) -> Any:
    return real if imag is None else cgutils.pack_array(builder, [real, imag])


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Call an LLVM intrinsic whose operands and result are vectors of one type."""
    vector = operands[0].type
    signature = ir.FunctionType(vector, [vector] * len(operands))
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, signature, full_name)
    return builder.call(function, operands)


@lower_cast(types.Number, LanesType)
@lower_cast(types.Boolean, LanesType)
@lower_cast(types.IntegerLiteral, LanesType)
@lower_cast(types.BooleanLiteral, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: LanesType, value: Any) -> Any:
    scalar = context.cast(builder, value, source, target.real.dtype)
    empty = ir.Constant(context.get_value_type(target.real), None)
    first = builder.insert_element(empty, scalar, cgutils.int32_t(0))
    zeros = ir.Constant(ir.VectorType(cgutils.int32_t, target.width), None)
    spread = builder.shuffle_vector(first, empty, zeros)
    return join(builder, spread, empty if target.is_complex else None)


@lower_cast(LanesType, LanesType)
def _to_complex(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return join(builder, value, ir.Constant(value.type, None))


def multiply_add(builder: Any, a: Any, b: Any, total: Any) -> Any:
    """LLVM code for a·b + total, each real or complex, in the fewest fused operations."""
    (a_real, a_imag), (b_real, b_imag) = parts(builder, a), parts(builder, b)
    real, imag = (None, None) if total is None else parts(builder, total)

    def accumulate(left: Any, right: Any, onto: Any) -> Any:
        if left is None or right is None:
            return onto
        if onto is None:
            return builder.fmul(left, right, flags=_CONTRACT)
        return call_llvm(builder, "fmuladd", left, right, onto)

    real, imag = accumulate(a_real, b_real, real), accumulate(a_real, b_imag, imag)
    if a_imag is not None:
        real = accumulate(builder.fneg(a_imag), b_imag, real)
        imag = accumulate(a_imag, b_real, imag)
    return join(builder, real, imag)


def conjugate(builder: Any, value: Any) -> Any:
    real, imag = parts(builder, value)
    return join(builder, real, None if imag is None else builder.fneg(imag))


def operands_of(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call as lanes: scalars are spread, and real lanes stay real."""
    real = common_type(*signature.args).real
    return [
        value if isinstance(kind, LanesType) else context.cast(builder, value, kind, real)
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _define(operators: tuple[Any, ...], emit: Callable[..., Any], *, mask: bool = False) -> None:
    """Teach Numba operators on lanes. `emit(builder, *operands)` writes their LLVM code."""

    def generic(self: Any, args: Any, keywords: Any) -> Any:
        common = common_type(*args)
        return common and (common.mask if mask else common)(*args)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *operands_of(context, builder, signature, values))

    for function in operators:
        infer(function)(type("LanesOperator", (Template,), {"generic": generic}))
        lower_builtin(function, LanesType)(lower)
        for other in (LanesType, types.Number, types.Boolean):
            lower_builtin(function, LanesType, other)(lower)
            if other is not LanesType:
                lower_builtin(function, other, LanesType)(lower)


def _is_integer(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _is_signed(value: Any) -> bool:
    """LLVM's integers have no sign of their own. Ours of 16 bits have one, and those of 32 none."""
    return value.type.element.width == 16


def _negate(builder: Any, value: Any) -> Any:
    if _is_integer(value):
        return builder.sub(value.type(None), value)
    real, imag = parts(builder, value)
    return join(builder, builder.fneg(real), None if imag is None else builder.fneg(imag))


def _add(builder: Any, a: Any, b: Any) -> Any:
    if _is_integer(a):
        return builder.add(a, b)
    sums = [
        q if p is None else p if q is None else builder.fadd(p, q, flags=_CONTRACT)
        for p, q in zip(parts(builder, a), parts(builder, b), strict=True)
    ]
    return join(builder, *sums)


def _divide(builder: Any, a: Any, divisor: Any) -> Any:
    """The divisor must be real."""
    return join(builder, *[part and builder.fdiv(part, divisor) for part in parts(builder, a)])


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.mul(a, b) if _is_integer(a) else multiply_add(builder, a, b, None)


def _absolute(builder: Any, a: Any) -> Any:
    if _is_integer(a):
        return builder.select(builder.icmp_signed("<", a, a.type(None)), _negate(builder, a), a)
    return call_llvm(builder, "fabs", a)


def comparison(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if _is_integer(a):
            return (builder.icmp_signed if _is_signed(a) else builder.icmp_unsigned)(sign, a, b)
        return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)

    return emit


_define((operator.add, operator.iadd), _add)
_define((operator.sub, operator.isub), lambda builder, a, b: _add(builder, a, _negate(builder, b)))
_define((operator.mul, operator.imul), _multiply)
_define((operator.truediv, operator.itruediv), _divide)
_define((operator.neg,), _negate)
_define((abs,), _absolute)
_define((operator.and_, operator.iand), ir.IRBuilder.and_)
_define((operator.or_, operator.ior), ir.IRBuilder.or_)
_define((operator.xor, operator.ixor), ir.IRBuilder.xor)
_define((operator.invert,), ir.IRBuilder.not_)
_define(
    (operator.rshift,),
    lambda builder, a, b: (builder.ashr if _is_signed(a) else builder.lshr)(a, b),
)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define((getattr(operator, _name),), comparison(_sign), mask=True)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = LanesType

    def resolve_real(self, lanes: LanesType) -> Any:
        return lanes.real

    resolve_imag = resolve_real


@lower_getattr(LanesType, "real")
def _real(context: Any, builder: Any, lanes: Any, value: Any) -> Any:
    return parts(builder, value)[0]


@lower_getattr(LanesType, "imag")
def _imag(context: Any, builder: Any, lanes: Any, value: Any) -> Any:
    real, imag = parts(builder, value)
    return imag or ir.Constant(real.type, None)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes that `mask` holds, `b` elsewhere. One of the two must be lanes."""
    result = common_type(a, b)
    if result is None:  # Numba may ask before it has learnt that a variable holds lanes.
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = parts(builder, context.cast(builder, values[1], a, result))
        other = parts(builder, context.cast(builder, values[2], b, result))
        pairs = zip(chosen, other, strict=True)
        return join(builder, *[p and builder.select(values[0], p, q) for p, q in pairs])

    return result(mask, a, b), emit
