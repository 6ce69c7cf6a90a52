"""Explicit vectors for Numba, whose own vectoriser gives up on short, unaligned windows.

They are LLVM's portable vectors, of any length, which it splits to fit AVX-512, AVX2 or NEON. A vector
takes its type of number from the array that it is loaded from, so one kernel serves float32 and float64.
Arrays are indexed as if flat, with no check of bounds. Lane counts must be constants, and powers of two:
LLVM keeps other vectors in scalars from one turn of a loop to the next.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from sirfarm.engine.spline import TAPS

_CHOSEN = vars(config)["CPU_FEATURES"]
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
_WIDE = "+avx512f" in _FEATURES

# Kernels size their blocks of registers by these: AVX-512 has 32 registers of 16 floats, and AVX2 and
# NEON each have room for 16 vectors of 8.
LANES = 16 if _WIDE else 8
REGISTERS = 32 if _WIDE else 16

_INDEX = ir.IntType(32)
_plain: Any = intrinsic
_literal: Any = intrinsic(prefer_literal=True)


class Vector(types.Type):
    def __init__(self, number: Any, lanes: int) -> None:
        self.number, self.lanes = number, lanes
        super().__init__(f"{number}x{lanes}")

    @property
    def llvm(self) -> Any:
        if self.number in types.integer_domain:
            return ir.VectorType(ir.IntType(self.number.bitwidth), self.lanes)
        return ir.VectorType(ir.FloatType() if self.number.bitwidth == 32 else ir.DoubleType(), self.lanes)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any) -> Any:
    if array_type.layout != "C":
        raise TypeError(f"Vectors need arrays in C order, not {array_type}.")
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _as(context: Any, builder: Any, value: Any, source: Any, kind: Vector) -> Any:
    """A scalar in every lane of `kind`, or a vector in its type of number."""
    if not isinstance(source, Vector):
        number = context.cast(builder, value, source, kind.number)
        first = builder.insert_element(kind.llvm(ir.Undefined), number, _INDEX(0))
        return _shuffle(builder, first, first, [0] * kind.lanes)
    if source == kind:
        return value
    if isinstance(kind.number, types.Integer):
        return builder.fptosi(value, kind.llvm)
    return (builder.fpext if kind.number.bitwidth > source.number.bitwidth else builder.fptrunc)(
        value, kind.llvm
    )


def _call(builder: Any, name: str, kind: Vector, *values: Any) -> Any:
    signature = ir.FunctionType(kind.llvm, [kind.llvm] * len(values))
    name = f"llvm.{name}.v{kind.lanes}f{kind.number.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _lanewise(operate: Callable[..., Any], *operands: Any) -> Any:
    """The signature and code of an operation on vectors of one kind, among which may be scalars."""
    kind = next(operand for operand in operands if isinstance(operand, Vector))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return operate(
            builder, kind, *(_as(context, builder, value, source, kind) for value, source in pairs)
        )

    return kind(*operands), emit


def _reduction(vector: Any, merge: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value, half = values[0], vector.lanes // 2
        while half:
            halves = [_shuffle(builder, value, value, range(first, first + half)) for first in (0, half)]
            value, half = merge(builder, *halves), half // 2
        return builder.extract_element(value, _INDEX(0))

    return vector.number(vector), emit


@_literal
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    kind = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], kind.llvm), align=4)

    return kind(array, types.intp, lanes), emit


@_plain
def item(_: Any, array: Any, index: Any) -> Any:
    """One number of an array, without the test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        number = context.get_data_type(array.dtype)
        return builder.load(_address(context, builder, array, values[0], values[1], number))

    return array.dtype(array, types.intp), emit


@_plain
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a vector, converted to the array's type of number."""
    kind = Vector(array.dtype, vector.lanes)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], kind.llvm)
        builder.store(_as(context, builder, values[2], vector, kind), address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


@_plain
def stream(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a vector past the caches. It must begin on a cache line."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], vector.llvm)
        hint = builder.module.add_metadata([_INDEX(1)])
        builder.store(values[2], address, align=64).set_metadata("nontemporal", hint)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


@_literal
def like(_: Any, array: Any, value: Any, lanes: Any) -> Any:
    """A scalar or a vector, as a vector of the array's type of number."""
    kind = Vector(array.dtype, lanes.literal_value)
    return kind(array, value, lanes), lambda c, b, _, values: _as(c, b, values[1], value, kind)


@_literal
def repeat(_: Any, vector: Any, lanes: Any) -> Any:
    """A longer vector that holds this one over and over."""
    kind = Vector(vector.number, lanes.literal_value)
    order = [lane % vector.lanes for lane in range(kind.lanes)]
    return kind(vector, lanes), lambda _, b, __, values: _shuffle(b, values[0], values[0], order)


@_literal
def section(_: Any, vector: Any, first: Any, lanes: Any) -> Any:
    """Some consecutive lanes of a vector."""
    kind = Vector(vector.number, lanes.literal_value)
    order = range(first.literal_value, first.literal_value + kind.lanes)
    return kind(vector, first, lanes), lambda _, b, __, values: _shuffle(b, values[0], values[0], order)


@_plain
def reverse(_: Any, vector: Any) -> Any:
    return vector(vector), lambda _, b, __, values: _shuffle(
        b, values[0], values[0], range(vector.lanes)[::-1]
    )


@_plain
def joined(_: Any, first: Any, second: Any) -> Any:
    """A vector twice as long, of one after the other."""
    return Vector(first.number, 2 * first.lanes)(first, second), lambda _, b, __, values: _shuffle(
        b, values[0], values[1], range(2 * first.lanes)
    )


@_plain
def interleave(_: Any, even: Any, odd: Any) -> Any:
    """A vector twice as long, such as complex numbers from their real and imaginary parts."""
    order = [lane + half for lane in range(even.lanes) for half in (0, even.lanes)]
    return Vector(even.number, 2 * even.lanes)(even, odd), lambda _, b, __, values: _shuffle(
        b, values[0], values[1], order
    )


@_plain
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(vector, lambda b, p, q: b.fadd(p, q))


@_plain
def greatest(_: Any, vector: Any) -> Any:
    """The maximum of the lanes."""
    return _reduction(vector, lambda b, p, q: b.select(b.fcmp_ordered(">", p, q), p, q))


@_plain
def unzip(_: Any, vector: Any) -> Any:
    """The even lanes, and then the odd ones."""
    order = [*range(0, vector.lanes, 2), *range(1, vector.lanes, 2)]
    return vector(vector), lambda _, b, __, values: _shuffle(b, values[0], values[0], order)


@_plain
def copy_transposed(
    _: Any, source: Any, at: Any, stride: Any, rows: Any, out: Any, to: Any, pitch: Any
) -> Any:
    """Transpose a block of 8 × 8 numbers. If the source has fewer `rows`, its last one is repeated."""
    kind, target = Vector(source.dtype, 8), Vector(out.dtype, 8)
    rounds = [  # the distance between two rows, and the lanes that each takes of both
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    ]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        number, block = values[1].type, []
        last = builder.sub(values[3], number(1))
        for row in map(number, range(8)):
            index = builder.mul(builder.select(builder.icmp_signed("<", row, last), row, last), values[2])
            address = _address(context, builder, source, values[0], builder.add(values[1], index), kind.llvm)
            block.append(builder.load(address, align=4))
        for apart, *orders in rounds:
            for i in (i for i in range(8) if not i & apart):
                block[i], block[i + apart] = [
                    _shuffle(builder, block[i], block[i + apart], o) for o in orders
                ]
        for row, value in zip((0, 2, 1, 3, 4, 6, 5, 7), block, strict=True):
            index = builder.add(values[5], builder.mul(number(row), values[6]))
            address = _address(context, builder, out, values[4], index, target.llvm)
            builder.store(_as(context, builder, value, kind, target), address, align=4)
        return context.get_dummy_value()

    return types.void(source, types.intp, types.intp, types.intp, out, types.intp, types.intp), emit


@_plain
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of a number that will soon be written."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], ir.IntType(8))
        signature = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(1), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


@_plain
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x · y + z."""
    return _lanewise(lambda b, kind, *values: _call(b, "fmuladd", kind, *values), x, y, z)


@_plain
def sqrt(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, kind, value: _call(b, "sqrt", kind, value), x)


@_plain
def floor(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, kind, value: _call(b, "floor", kind, value), x)


@_plain
def minimum(_: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda b, _, p, q: b.select(b.fcmp_ordered("<", p, q), p, q), x, y)


@_plain
def maximum(_: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda b, _, p, q: b.select(b.fcmp_ordered(">", p, q), p, q), x, y)


@_plain
def polynomials(_: Any, pieces: Any, x: Any) -> Any:
    """Horner's rule over a tuple of vectors of coefficients, highest power first."""
    kind = pieces.dtype

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value, *rest = cgutils.unpack_tuple(builder, values[0])
        at = _as(context, builder, values[1], x, kind)
        for coefficients in rest:
            value = _call(builder, "fmuladd", kind, value, at, coefficients)
        return value

    return kind(pieces, x), emit


@_plain
def load_pieces(_: Any, pieces: Any) -> Any:
    """The rows of `spline.pieces`, as a tuple of vectors that stays in registers."""
    kind, rows = Vector(pieces.dtype, TAPS), 6 if pieces.dtype.bitwidth == 32 else TAPS
    result = types.UniTuple(kind, rows)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = [
            _address(context, builder, pieces, values[0], _INDEX(i * TAPS), kind.llvm) for i in range(rows)
        ]
        return context.make_tuple(builder, result, [builder.load(place, align=4) for place in places])

    return result(pieces), emit


@_plain
def filtered(_: Any, before: Any, now: Any, taps: Any, index: Any, base: Any) -> Any:
    """base[n] + Σ_j taps[index + j] · x[n − j] over a stage's taps; x runs from `before` into `now`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result, number = values[4], context.get_data_type(taps.dtype)
        for j in range(TAPS):
            place = _address(
                context, builder, taps, values[2], builder.add(values[3], values[3].type(j)), number
            )
            shifted = _shuffle(builder, values[0], values[1], range(now.lanes - j, 2 * now.lanes - j))
            tap = _as(context, builder, builder.load(place), taps.dtype, now)
            result = _call(builder, "fmuladd", now, shifted, tap, result)
        return result

    return now(before, now, taps, types.intp, base), emit


def _overload_arithmetic(function: Any, instruction: str) -> None:
    @_plain
    def operate(_: Any, x: Any, y: Any) -> Any:
        def emit(builder: Any, kind: Vector, *values: Any) -> Any:
            return getattr(
                builder, instruction if kind.number in types.integer_domain else f"f{instruction}"
            )(*values)

        return _lanewise(emit, x, y)

    @overload(function, strict=False, jit_options={"forceinline": True})
    def choose(x: Any, y: Any) -> Any:
        return (lambda x, y: operate(x, y)) if isinstance(x, Vector) or isinstance(y, Vector) else None


@_plain
def _negated(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, _, value: b.fneg(value), x)


@overload(operator.neg, strict=False, jit_options={"forceinline": True})
def _choose_negation(x: Any) -> Any:
    return (lambda x: _negated(x)) if isinstance(x, Vector) else None


_overload_arithmetic(operator.add, "add")
_overload_arithmetic(operator.sub, "sub")
_overload_arithmetic(operator.mul, "mul")
_overload_arithmetic(operator.truediv, "div")
