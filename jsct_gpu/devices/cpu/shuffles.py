"""Moving values between lanes, and between lanes and scattered places. Indices are flat, and are not checked."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .simd import _FLOAT, _INT, WIDTH, _load, _operands, _shuffle, _store, _Vector, _whole

_LANES, _PAIR, _QUAD = _Vector(WIDTH), ir.IntType(64), ir.VectorType(_FLOAT, 4)
_ROUNDS = (
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Eight rows as one square, or four as two squares side by side."""
    for distance, low, high in _ROUNDS[: len(rows).bit_length() - 1]:
        rows = [
            _shuffle(builder, rows[i & ~distance], rows[i | distance], high if i & distance else low)
            for i in range(len(rows))
        ]
    return [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)[: len(rows)]]


def _typed_transpose(typing: Any, source: Any, start: Any, target: Any, target_start: Any) -> Any:
    """Transposes 8 x 8 consecutive values from one array into another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, target = _operands(context, builder, signature.args, values, WIDTH)
        rows = [_load(builder, builder.gep(source, [_INT(i)])) for i in range(WIDTH)]
        for i, row in enumerate(_transposed(builder, rows)):
            _store(builder, builder.gep(target, [_INT(i)]), row)
        return context.get_dummy_value()

    return types.void(source, start, target, target_start), generate


def _typed_load_pairs(typing: Any, source: Any, start: Any) -> Any:
    """The even and the odd ones of sixteen consecutive values."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (address,) = _operands(context, builder, signature.args, values, WIDTH)
        low, high = (_load(builder, builder.gep(address, [_INT(i)])) for i in range(2))
        halves = [_shuffle(builder, low, high, range(i, 2 * WIDTH, 2)) for i in range(2)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_LANES, 2)(source, start), generate


def _typed_store_pairs(typing: Any, target: Any, start: Any, even: Any, odd: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, even, odd = _operands(context, builder, signature.args, values, WIDTH)
        _store(builder, address, _shuffle(builder, even, odd, (i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH))))
        return context.get_dummy_value()

    return types.void(target, start, even, odd), generate


def _typed_store_cells(typing: Any, cells: Any, start: Any, a: Any, line: Any, b: Any) -> Any:
    """Stores the integers `a * line + b`, which may be more than float32 holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, a, line, b = _operands(context, builder, signature.args, values, WIDTH)
        _store(
            builder, address, builder.add(builder.mul(_whole(builder, a), _whole(builder, line)), _whole(builder, b))
        )
        return context.get_dummy_value()

    return types.void(cells, start, a, line, b), generate


def _quad_addresses(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    start, cells = _operands(context, builder, kinds[:4], values[:4], WIDTH)
    pairs, cells = builder.bitcast(start, _PAIR.as_pointer()), builder.bitcast(cells, _INT.as_pointer())
    indices = [builder.zext(builder.load(builder.gep(cells, [_INT(lane)])), _PAIR) for lane in range(WIDTH)]
    return [builder.bitcast(builder.gep(pairs, [index]), _QUAD.as_pointer()) for index in indices]


def _typed_corners(typing: Any, array: Any, start: Any, cells: Any, first: Any) -> Any:
    """In each lane, the four consecutive values from `start + 2 * cells[first + lane]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        quads = [_load(builder, address) for address in _quad_addresses(context, builder, signature.args, values)]
        rows = [_shuffle(builder, quads[i], quads[i + 4], range(WIDTH)) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows))

    return types.UniTuple(_LANES, 4)(array, start, cells, first), generate


def _typed_add_to_corners(typing: Any, array: Any, start: Any, cells: Any, first: Any, add: Any) -> Any:
    """The adjoint of `corners`. Lanes may share places."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _quad_addresses(context, builder, signature.args, values)
        rows = _transposed(builder, [builder.extract_value(values[4], i) for i in range(4)])
        for lane in (0, 4, 2, 6, 1, 5, 3, 7):  # neighbours share places most, and would wait for each other
            quad = _shuffle(builder, rows[lane % 4], rows[lane % 4], range(lane & 4, (lane & 4) + 4))
            _store(builder, addresses[lane], builder.fadd(_load(builder, addresses[lane]), quad))
        return context.get_dummy_value()

    return types.void(array, start, cells, first, add), generate


transpose: Any = intrinsic(_typed_transpose)
load_pairs: Any = intrinsic(_typed_load_pairs)
store_pairs: Any = intrinsic(_typed_store_pairs)
store_cells: Any = intrinsic(_typed_store_cells)
corners: Any = intrinsic(_typed_corners)
add_to_corners: Any = intrinsic(_typed_add_to_corners)
