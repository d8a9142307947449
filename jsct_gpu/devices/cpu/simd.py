"""Eight or sixteen float32 lanes as one Numba value, in portable LLVM vector instructions.

LLVM does not vectorize short loops, loops that exit early, or transposes by itself, and the CPU kernels are made
of those. Arithmetic and comparisons work on lanes, and mix with scalars. Loads and stores take a flat index into a
contiguous float32 array, and are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .runtime import inlined

WIDTH = 8
WIDE = 16  # two registers or one of AVX-512: a long chain of dependent operations then keeps the core busy
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, count: int, is_mask: bool = False) -> None:
        self.count, self.is_mask = count, is_mask
        super().__init__(f"{'LaneMask' if is_mask else 'Lanes'}{count}")


def _mask(count: int) -> _Vector:
    return _Vector(count, is_mask=True)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1) if kind.is_mask else _FLOAT, kind.count))


def _count(kinds: Any, default: int = WIDTH) -> int:
    return next((kind.count for kind in kinds if isinstance(kind, _Vector)), default)


def _integers(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(values)), list(values))


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, _integers(list(order)))


def _operands(context: Any, builder: Any, kinds: Any, values: Any, count: int) -> list[Any]:
    """Scalars become lanes, and an array with the index after it becomes the address of some lanes."""
    operands, pairs, floats = [], iter(zip(kinds, values, strict=True)), ir.VectorType(_FLOAT, count)
    for kind, value in pairs:
        if isinstance(kind, types.Array):
            index_kind, index = next(pairs)
            start = context.make_array(kind)(context, builder, value).data
            address = builder.gep(start, [context.cast(builder, index, index_kind, types.intp)], inbounds=True)
            operands.append(builder.bitcast(address, floats.as_pointer()))
        elif isinstance(kind, _Vector):
            operands.append(value)
        else:
            scalar = context.cast(builder, value, kind, types.float32)
            single = builder.insert_element(ir.Constant(floats, ir.Undefined), scalar, _INT(0))
            operands.append(_shuffle(builder, single, single, [0] * count))
    return operands


def _operation(result: Any, arity: int, emit: Callable[..., Any], width: int = WIDTH) -> Any:
    """An intrinsic from `emit(builder, *operands)`. It has as many lanes as its operands, or else `width`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(builder, *_operands(context, builder, signature.args, values, _count(signature.args, width)))
        return context.get_dummy_value() if result is types.void else value

    def typed(*kinds: Any) -> Any:
        return (_Vector(_count(kinds, width)) if result is _Vector else result)(*kinds), generate

    typers = (
        lambda typing: typed(),
        lambda typing, a: typed(a),
        lambda typing, a, b: typed(a, b),
        lambda typing, a, b, c: typed(a, b, c),
    )
    return intrinsic(typers[arity])


def _llvm(builder: Any, name: str, value: Any) -> Any:
    signature, full_name = ir.FunctionType(value.type, [value.type]), f"llvm.{name}.v{value.type.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), [value])


def _pick(builder: Any, comparison: str, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    count = distance = vector.type.count
    while distance := distance // 2:
        vector = combine(vector, _shuffle(builder, vector, vector, (i ^ distance for i in range(count))))
    return builder.extract_element(vector, _INT(0))


def _load(builder: Any, address: Any) -> Any:
    return builder.load(address, align=4)


def _store(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def _filled(like: Any, value: int) -> Any:
    return _integers([value] * like.type.count)


def _whole(builder: Any, value: Any) -> Any:
    return builder.fptosi(value, _filled(value, 0).type)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    biased = builder.add(_whole(builder, exponent), _filled(exponent, 127))
    return builder.bitcast(builder.shl(biased, _filled(exponent, 23)), exponent.type)


def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _filled(value, 0).type), _filled(value, 23))
    return builder.sitofp(builder.sub(biased, _filled(value, 127)), value.type)


def _bits(builder: Any, value: Any, mask: int) -> Any:
    return builder.and_(builder.bitcast(value, _filled(value, 0).type), _filled(value, mask))


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


splat = _operation(_Vector, 1, lambda b, value: value)
lane_numbers = _operation(_Vector, 0, lambda b: b.sitofp(_integers(range(WIDTH)), ir.VectorType(_FLOAT, WIDTH)))
load = _operation(_Vector, 2, _load)
splat_wide = _operation(_Vector, 1, lambda b, value: value, WIDE)
load_wide = _operation(_Vector, 2, _load, WIDE)
store = _operation(types.void, 3, _store)
store_integers = _operation(types.void, 3, lambda b, address, v: _store(b, address, _whole(b, v)))
where = _operation(_Vector, 3, lambda b, mask, yes, no: b.select(mask, yes, no))
# With a NaN in either, minimum and maximum give the second operand.
minimum = _operation(_Vector, 2, lambda b, x, y: _pick(b, "<", x, y))
maximum = _operation(_Vector, 2, lambda b, x, y: _pick(b, ">", x, y))
absolute = _operation(_Vector, 1, lambda b, x: _llvm(b, "fabs", x))
floor = _operation(_Vector, 1, lambda b, x: _llvm(b, "floor", x))
sqrt = _operation(_Vector, 1, lambda b, x: _llvm(b, "sqrt", x))
any_lane = _operation(types.boolean, 1, _any)
lowest = _operation(types.float32, 1, lambda b, v: _fold(b, v, lambda x, y: _pick(b, "<", x, y)))
highest = _operation(types.float32, 1, lambda b, v: _fold(b, v, lambda x, y: _pick(b, ">", x, y)))
low_byte = _operation(_Vector, 1, lambda b, x: b.sitofp(_bits(b, x, 0xFF), x.type))
without_low_byte = _operation(_Vector, 1, lambda b, x: b.bitcast(_bits(b, x, ~0xFF), x.type))
_two_to_the = _operation(_Vector, 1, _power_of_two)
_binary_exponent = _operation(_Vector, 1, _exponent)


def _define_operator(
    symbols: tuple[Any, ...], result: Callable[[int], _Vector], emit: Callable[..., Any], arity: int = 2
) -> None:
    def typed(*kinds: Any) -> Any:
        return result(_count(kinds)) if any(isinstance(kind, _Vector) for kind in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values, _count(signature.args)))

    forms = [(_Vector,)] if arity == 1 else [(_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)]
    for symbol in symbols:
        type_callable(symbol)(lambda context: (lambda x: typed(x)) if arity == 1 else (lambda x, y: typed(x, y)))
        for form in forms:
            lower_builtin(symbol, *form)(lower)


_FUSE = ("contract",)
_define_operator((operator.add, operator.iadd), _Vector, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define_operator((operator.sub, operator.isub), _Vector, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define_operator((operator.mul, operator.imul), _Vector, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define_operator((operator.truediv,), _Vector, lambda b, x, y: b.fdiv(x, y))
_define_operator((operator.lt,), _mask, lambda b, x, y: b.fcmp_ordered("<", x, y))
_define_operator((operator.le,), _mask, lambda b, x, y: b.fcmp_ordered("<=", x, y))
_define_operator((operator.gt,), _mask, lambda b, x, y: b.fcmp_ordered(">", x, y))
_define_operator((operator.ge,), _mask, lambda b, x, y: b.fcmp_ordered(">=", x, y))
_define_operator((operator.and_,), _mask, lambda b, x, y: b.and_(x, y))
_define_operator((operator.or_,), _mask, lambda b, x, y: b.or_(x, y))
_define_operator((operator.neg,), _Vector, lambda b, x: b.fneg(x), arity=1)
_define_operator((operator.invert,), _mask, lambda b, mask: b.not_(mask), arity=1)


@inlined
def exp_and_expm1(x: Any) -> tuple[Any, Any]:
    """exp(x) and exp(x) - 1, each to float32's relative precision, for x clipped to [-87, 80]."""
    x = minimum(80.0, maximum(-87.0, x))
    twos = floor(x * 1.44269504 + 0.5)
    r = x - twos * 0.693359375 + twos * 2.12194440e-4  # ln 2 in two parts, the first exact in its product
    series = r + r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040))))))
    scale = _two_to_the(twos)
    return series * scale + scale, series * scale + (scale - 1.0)


@inlined
def log_ratio(top: Any, bottom: Any, difference: Any) -> Any:
    """log(top / bottom) for positive numbers. `difference`, top - bottom, keeps the precision near 1."""
    twos = minimum(_binary_exponent(top / bottom * 1.41421356), 126.0)
    twos = maximum(twos, -126.0)
    bottom = bottom * _two_to_the(twos)
    s = where(absolute(twos) < 0.5, difference, top - bottom) / (top + bottom)
    square = s * s
    return twos * 0.69314718 + s * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
