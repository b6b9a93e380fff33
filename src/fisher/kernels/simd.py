"""A numba type for sixteen doubles side by side.

Kernels written with it are vectorised by construction: LLVM splits each operation into whatever
registers the CPU has (two with AVX-512, four with AVX2, eight with SSE2 or NEON). The lanes, and
so the order of every sum, are the same on all of them. Arithmetic operators accept plain numbers.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
Vector = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS = 52


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> list[Any]:
    """Broadcast the arguments that are plain numbers."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _vector:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, _INDICES([0] * LANES))
        vectors.append(value)
    return vectors


def _lower(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, values))

    return generate


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, vectors)


def _define_operator(functions: Sequence[Any], instruction: str) -> None:
    class Template(AbstractTemplate):
        def generic(self, kinds: Sequence[Any], keywords: Any) -> Any:
            return _vector(*kinds) if _vector in kinds else None

    generate = _lower(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for function in functions:
        infer_global(function)(Template)
        for kinds in ((_vector, _vector), (_vector, types.Number), (types.Number, _vector)):
            lower_builtin(function, *kinds)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _unary(emit: Callable[..., Any], result: Any = _vector) -> Any:
    return intrinsic(lambda typing, a: (result(a), _lower(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: (_vector(a, b), _lower(emit)))


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        while (half := a.type.count // 2) > 0:
            indices = ir.VectorType(ir.IntType(32), half)
            low = builder.shuffle_vector(a, a, indices(list(range(half))))
            high = builder.shuffle_vector(a, a, indices(list(range(half, 2 * half))))
            a = combine(builder, low, high)
        return builder.extract_element(a, ir.IntType(32)(0))

    return _unary(emit, types.float64)


def _add_to_exponent(builder: Any, a: Any, b: Any) -> Any:
    shift = builder.shl(builder.bitcast(b, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(a, _INTEGERS), shift), _DOUBLES)


def _exponent(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * LANES))
    narrow = builder.sub(builder.trunc(biased, _INDICES), _INDICES([1023] * LANES))
    return builder.sitofp(narrow, _DOUBLES)


splat = _unary(lambda builder, a: a)
absolute = _unary(lambda builder, a: _call(builder, "fabs", a))
negative_absolute = _unary(lambda builder, a: builder.fneg(_call(builder, "fabs", a)))
square_root = _unary(lambda builder, a: _call(builder, "sqrt", a))
# floor(log2(a)), for a positive normal number.
exponent = _unary(_exponent)
# a × 2^k, where the integer k stands in the low bits of b.
add_to_exponent = _binary(_add_to_exponent)
# Both return their second argument if either is NaN.
minimum = _binary(_smaller)
maximum = _binary(_larger)
lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))
lane_product = _reduction(lambda builder, a, b: builder.fmul(a, b))
lane_maximum = _reduction(_larger)


@intrinsic
def where_negative(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
        negative = builder.fcmp_ordered("<", test, _DOUBLES([0.0] * LANES))
        return builder.select(negative, then, otherwise)

    return _vector(test, then, otherwise), _lower(emit)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule on a tuple of coefficients, the highest power's first."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        numbers = cgutils.unpack_tuple(builder, values[1])
        result, *rest = _as_vectors(context, builder, _vector(*coefficients), numbers)
        for coefficient in rest:
            result = _call(builder, "fmuladd", result, values[0], coefficient)
        return result

    return _vector(x, coefficients), generate


def _address(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _DOUBLES.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Read a vector at a flat offset into a contiguous array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_DOUBLES)

    return _vector(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at a flat offset into a contiguous array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, _vector), generate
