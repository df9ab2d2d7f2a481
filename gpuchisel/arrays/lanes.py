"""Short vectors for compiled loops, for the work that Numba's own vectoriser cannot see.

Arithmetic is lane by lane, and rounds as on scalars; a scalar operand is repeated in every lane. A comparison gives
a uint64 with one bit a lane, like a word of a mask. LLVM maps all this to whatever registers the machine has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WORD = 64  # lanes for whole rows, one for each bit of a mask's word
SOME = 16  # lanes for tiles
FEW = 8  # lanes for short runs
COPIES = 4  # of each bin, so that neighbouring lanes need not wait for each other's sums
RAMP = np.arange(FEW, dtype=np.float32)
NEIGHBOURS = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])
"""The (dy, dx) of each lane of `around`."""
ALL_AROUND, SIDES = np.uint64(0b11111111), np.uint64(0b01011010)

INDEX, INT32 = ir.IntType(64), ir.IntType(32)
_SIZES = {"float": 4, "i32": 4, "double": 8}
ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
COMPARISONS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


Typed: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]]
"""What an operation gives for its arguments' types: its signature, and the function that emits its code."""


class Lanes(types.Type):
    def __init__(self, dtype: types.Type, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"{count} lanes of {dtype}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _operation(typer: Callable[..., Typed]) -> Any:
    """Declares an operation on lanes.

    `typer` takes the arguments' types, and returns the result's type and what emits the code.
    """
    return intrinsic(prefer_literal=True)(typer)


@_operation
def load(typing: TypingContext, row: types.Array, x: types.Type, count: types.IntegerLiteral) -> Typed:
    """Reads `count` floats of a contiguous row, from x. Those past its end are NaN."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        vector = context.get_value_type(signature.return_type)
        start, left = _rest_of_row(context, builder, row, *arguments[:2])
        padded, short = _slot(builder, vector), builder.icmp_signed("<", left, INDEX(vector.count))
        with builder.if_then(short, likely=False):
            builder.store(vector([np.nan] * vector.count), padded)
            _copy(builder, builder.bitcast(padded, start.type), start, left)
        return _read(builder, builder.select(short, padded, builder.bitcast(start, padded.type)), vector)

    return Lanes(row.dtype, count.literal_value)(row, types.int64, count), emit


@_operation
def store(typing: TypingContext, row: types.Array, x: types.Type, lanes: Lanes) -> Typed:
    """Write to a contiguous row, from x, as many of the lanes as fit."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        start, left = _rest_of_row(context, builder, row, *arguments[:2])
        spare = _slot(builder, arguments[2].type)
        short = builder.icmp_signed("<", left, INDEX(lanes.count))
        builder.store(arguments[2], builder.select(short, spare, builder.bitcast(start, spare.type)), align=4)
        with builder.if_then(short, likely=False):
            _copy(builder, start, builder.bitcast(spare, start.type), left)

    return types.void(row, types.int64, Lanes(row.dtype, lanes.count)), emit


@_operation
def span(
    typing: TypingContext, table: types.Array, row: types.Type, x: types.Type, count: types.IntegerLiteral
) -> Typed:
    """Reads `count` values of a contiguous table's row, from x. They must all lie in it."""
    return Lanes(table.dtype, count.literal_value)(table, types.int64, types.int64, count), _read_cells


@_operation
def at(typing: TypingContext, table: types.Array, row: types.Type, x: types.Type) -> Typed:
    """Reads a `span` of FEW values."""
    return Lanes(table.dtype, FEW)(table, types.int64, types.int64), _read_cells


@_operation
def put(typing: TypingContext, table: types.Array, row: types.Type, x: types.Type, lanes: Lanes) -> Typed:
    """Writes lanes to where `at` would read them."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        _write(builder, _cell(context, builder, table, *arguments[:3]), arguments[3])

    return types.void(table, types.int64, types.int64, Lanes(table.dtype, lanes.count)), emit


@_operation
def around(typing: TypingContext, image: types.Array, y: types.Type, x: types.Type, outside: types.Type) -> Typed:
    """Reads a pixel's NEIGHBOURS in a contiguous image, with the value `outside` for those beyond its edge."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        array, (y, x, outside) = context.make_array(image)(context, builder, arguments[0]), arguments[1:]
        height, width = cgutils.unpack_tuple(builder, array.shape)
        vector = context.get_value_type(signature.return_type)

        def pixel(dy: int, dx: int) -> tuple[ir.Value, ir.Value]:
            row, column = builder.add(y, INDEX(dy)), builder.add(x, INDEX(dx))
            inside = builder.and_(builder.icmp_unsigned("<", row, height), builder.icmp_unsigned("<", column, width))
            return builder.gep(array.data, [builder.add(builder.mul(row, width), column)]), inside

        result = _slot(builder, vector)
        with builder.if_else(builder.and_(pixel(-1, -1)[1], pixel(1, 1)[1]), likely=True) as (inland, on_edge):
            with inland:  # four from each row; the last four begin early, so as not to pass the image's end
                four = ir.VectorType(vector.element, 4)
                up, level, down = (_read(builder, pixel(*first)[0], four) for first in ((-1, -1), (0, -1), (1, -2)))
                upper, lower = _pick(builder, up, level, [0, 1, 2, 4]), _pick(builder, level, down, [2, 5, 6, 7])
                builder.store(_pick(builder, upper, lower, list(range(8))), result)
            with on_edge:
                lanes, stand_in = vector(None), cgutils.alloca_once_value(builder, outside)
                for lane, (there, inside) in enumerate(pixel(*step) for step in NEIGHBOURS.tolist()):
                    value = builder.load(builder.select(inside, there, stand_in))
                    lanes = builder.insert_element(lanes, value, INT32(lane))
                builder.store(lanes, result)
        return builder.load(result)

    return Lanes(image.dtype, len(NEIGHBOURS))(image, types.int64, types.int64, image.dtype), emit


@_operation
def repeated(typing: TypingContext, value: types.Type, count: types.IntegerLiteral) -> Typed:
    kind = Lanes(value, count.literal_value)
    return kind(value, count), lambda context, builder, _, given: _as(context, builder, given[0], value, kind)


@_operation
def widened(typing: TypingContext, lanes: Lanes) -> Typed:
    """Converts float32 lanes to float64."""
    vector = ir.VectorType(ir.DoubleType(), lanes.count)
    return Lanes(types.float64, lanes.count)(lanes), lambda _, builder, __, given: builder.fpext(given[0], vector)


@_operation
def narrowed(typing: TypingContext, lanes: Lanes) -> Typed:
    """Converts float64 lanes to float32."""
    vector = ir.VectorType(ir.FloatType(), lanes.count)
    return Lanes(types.float32, lanes.count)(lanes), lambda _, builder, __, given: builder.fptrunc(given[0], vector)


@_operation
def where(typing: TypingContext, bits: types.Type, lanes: Lanes, others: types.Type) -> Typed:
    """Takes the lanes whose bits are set, and elsewhere `others`, which may be a scalar."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        chosen = _as_flags(builder, arguments[0], lanes.count)
        return builder.select(chosen, arguments[1], _as(context, builder, arguments[2], others, lanes))

    return lanes(types.uint64, lanes, others), emit


@_operation
def root(typing: TypingContext, lanes: Lanes) -> Typed:
    return lanes(lanes), lambda _, builder, __, given: _call(builder, "sqrt", lanes, given[0])


@_operation
def magnitude(typing: TypingContext, lanes: Lanes) -> Typed:
    return lanes(lanes), lambda _, builder, __, given: _call(builder, "fabs", lanes, given[0])


@_operation
def truncated(typing: TypingContext, lanes: Lanes) -> Typed:
    """Towards 0. Each must fit an int32."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.sitofp(builder.fptosi(arguments[0], ir.VectorType(INT32, lanes.count)), arguments[0].type)

    return lanes(lanes), emit


@_operation
def steps_at(typing: TypingContext, row: types.Array, places: types.Type) -> Typed:
    """Reads row[i] and row[i + 1] - row[i], where i is each place rounded down. All must lie in the contiguous row."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        data, pair = context.make_array(row)(context, builder, arguments[0]).data, ir.VectorType(ir.FloatType(), 2)
        pairs = _end_to_end(
            builder, [_read(builder, builder.gep(data, [i]), pair) for i in _indices(builder, arguments[1])]
        )
        low, high = (_pick(builder, pairs, pairs, list(range(first, 2 * places.count, 2))) for first in (0, 1))
        return context.make_tuple(builder, signature.return_type, [low, builder.fsub(high, low)])

    return types.UniTuple(places, 2)(row, places), emit


@_operation
def add_to_bins(typing: TypingContext, bins: types.Array, places: types.Type, terms: types.Type) -> Typed:
    """Adds each lane's FEW float32 terms to a row of float64 bins[place], where there are COPIES of such rows.

    Neighbouring lanes use different copies, so that they need not wait for each other's sums.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        data, wide = context.make_array(bins)(context, builder, arguments[0]).data, ir.VectorType(ir.DoubleType(), FEW)
        rows = cgutils.unpack_tuple(builder, arguments[2])
        for _ in range(FEW.bit_length() - 1):  # a transposition, by perfect shuffles
            halves = [[side + lane // 2 + lane % 2 * FEW for lane in range(FEW)] for side in (0, FEW // 2)]
            rows = [_pick(builder, rows[i], rows[i + FEW // 2], half) for i in range(FEW // 2) for half in halves]
        for lane, (place, row) in enumerate(zip(_indices(builder, arguments[1]), rows, strict=True)):
            start = builder.gep(
                data, [builder.add(builder.mul(place, INDEX(COPIES * FEW)), INDEX(lane % COPIES * FEW))]
            )
            _write(builder, start, builder.fadd(_read(builder, start, wide), builder.fpext(row, wide)))

    return types.void(bins, Lanes(types.float32, FEW), types.UniTuple(places, FEW)), emit


@_operation
def total(typing: TypingContext, lanes: Lanes) -> Typed:
    """Returns the lanes' sum, in the same order on every machine."""
    return lanes.dtype(lanes), lambda _, builder, __, given: _fold(builder, given[0], builder.fadd)


@_operation
def largest(typing: TypingContext, lanes: Lanes) -> Typed:
    """Returns the largest lane. None of them may be NaN."""
    return lanes.dtype(lanes), lambda _, builder, __, given: _extreme(builder, lanes, ">", given[0])


@_operation
def smallest(typing: TypingContext, lanes: Lanes) -> Typed:
    return lanes.dtype(lanes), lambda _, builder, __, given: _extreme(builder, lanes, "<", given[0])


@_operation
def lowest_bit(typing: TypingContext, word: types.Type) -> Typed:
    """Returns the position of the lowest set bit."""
    return types.int64(types.uint64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.false_bit)


@_operation
def count_bits(typing: TypingContext, word: types.Type) -> Typed:
    return types.int64(types.uint64), lambda _, builder, __, given: builder.ctpop(given[0])


@_operation
def prefetch(typing: TypingContext, row: types.Array, x: types.Type) -> Typed:
    """Start to bring row[x] into the cache."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        address = builder.bitcast(_rest_of_row(context, builder, row, *arguments)[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        to_read_data = INT32(0), INT32(3), INT32(1)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *to_read_data])

    return types.void(row, types.int64), emit


def _rest_of_row(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, row: ir.Value, x: ir.Value
) -> tuple[ir.Value, ir.Value]:
    array = context.make_array(kind)(context, builder, row)
    return builder.gep(array.data, [x]), builder.sub(array.nitems, x)


def _slot(builder: ir.IRBuilder, kind: ir.Type) -> ir.Value:
    """Room on the stack. Numba's own is cleared again on every call of a helper, even one that is inlined."""
    with builder.goto_entry_block():
        return builder.alloca(kind)


def _copy(builder: ir.IRBuilder, target: ir.Value, source: ir.Value, count: ir.Value) -> None:
    """Atomic, or LLVM would call memcpy, and the loop around that call could keep no vector in a register."""
    with cgutils.for_range(builder, count) as loop:
        value = builder.load(builder.gep(source, [loop.index]))
        builder.store_atomic(value, builder.gep(target, [loop.index]), "monotonic", _SIZES[str(value.type)])


def _read(builder: ir.IRBuilder, address: ir.Value, vector: ir.VectorType) -> ir.Value:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)


def _write(builder: ir.IRBuilder, address: ir.Value, lanes: ir.Value) -> None:
    builder.store(lanes, builder.bitcast(address, lanes.type.as_pointer()), align=4)


def _cell(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, table: ir.Value, row: ir.Value, x: ir.Value
) -> ir.Value:
    array = context.make_array(kind)(context, builder, table)
    return builder.gep(array.data, [builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), x)])


def _read_cells(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    first = _cell(context, builder, signature.args[0], *arguments[:3])
    return _read(builder, first, context.get_value_type(signature.return_type))


def _pick(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(lanes))(lanes))


def _as_flags(builder: ir.IRBuilder, bits: ir.Value, count: int) -> ir.Value:
    """Gives each lane its bit. Left to itself, LLVM would unpack a whole word one bit at a time."""
    if count < WORD:
        return builder.bitcast(builder.trunc(bits, ir.IntType(count)), ir.VectorType(ir.IntType(1), count))
    halves, wide = builder.bitcast(bits, ir.VectorType(INT32, 2)), ir.VectorType(INT32, count)
    own_half = _pick(builder, halves, halves, [lane // 32 for lane in range(count)])
    own_bit = wide([1 << lane % 32 for lane in range(count)])
    return builder.icmp_unsigned("==", builder.and_(own_half, own_bit), own_bit)


def _indices(builder: ir.IRBuilder, places: ir.Value) -> list[ir.Value]:
    whole = builder.fptosi(places, ir.VectorType(INT32, places.type.count))
    return [builder.zext(builder.extract_element(whole, INT32(lane)), INDEX) for lane in range(places.type.count)]


def _end_to_end(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    while len(vectors) > 1:
        both = list(range(2 * vectors[0].type.count))
        vectors = [_pick(builder, vectors[i], vectors[i + 1], both) for i in range(0, len(vectors), 2)]
    return vectors[0]


def _as(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, wanted: Lanes) -> ir.Value:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(context.get_value_type(wanted)(None), scalar, INT32(0))
    return _pick(builder, first, first, [0] * wanted.count)


def _call(builder: ir.IRBuilder, name: str, kind: Lanes, value: ir.Value) -> ir.Value:
    name, signature = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}", ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [value])


def _compare(builder: ir.IRBuilder, kind: Lanes, how: str, a: ir.Value, b: ir.Value) -> ir.Value:
    return (builder.fcmp_ordered if isinstance(kind.dtype, types.Float) else builder.icmp_signed)(how, a, b)


def _fold(builder: ir.IRBuilder, lanes: ir.Value, combine: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
    while half := lanes.type.count // 2:
        lanes = combine(*(_pick(builder, lanes, lanes, list(range(first, first + half))) for first in (0, half)))
    return builder.extract_element(lanes, INT32(0))


def _extreme(builder: ir.IRBuilder, kind: Lanes, how: str, lanes: ir.Value) -> ir.Value:
    return _fold(builder, lanes, lambda a, b: builder.select(_compare(builder, kind, how, a, b), a, b))


def _operator_type(name: str, typing: TypingContext) -> Callable[[types.Type, types.Type], types.Type | None]:
    def typer(a: types.Type, b: types.Type) -> types.Type | None:
        kinds = {kind for kind in (a, b) if isinstance(kind, Lanes)}
        return None if len(kinds) != 1 else types.uint64 if name in COMPARISONS else kinds.pop()

    return typer


def _operator_code(
    name: str, context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    kind = next(each for each in signature.args if isinstance(each, Lanes))
    a, b = (_as(context, builder, *pair, kind) for pair in zip(arguments, signature.args, strict=True))
    if name in ARITHMETIC:
        return getattr(builder, ARITHMETIC[name])(a, b)
    return builder.zext(
        builder.bitcast(_compare(builder, kind, COMPARISONS[name], a, b), ir.IntType(kind.count)), INDEX
    )


def _define_operators() -> None:
    for spelling, name in [*((name, name) for name in ARITHMETIC | COMPARISONS), ("iadd", "add")]:
        function = getattr(operator, spelling)
        type_callable(function)(partial(_operator_type, name))
        for kinds in list(product((Lanes, types.Number), repeat=2))[:-1]:
            lower_builtin(function, *kinds)(partial(_operator_code, name))


_define_operators()
