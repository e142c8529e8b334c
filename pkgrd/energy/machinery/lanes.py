"""A numba type for floats in vector registers, with arithmetic operators.

The grid kernels need table look-ups and accumulators in registers, which the automatic vectoriser does not
give. These are plain LLVM vectors, so they compile for any processor. A scalar operand is broadcast in the
precision of the lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from pkgrd.arrays import Floats
from pkgrd.energy.machinery.compiler import intrinsic

#: Lanes for a block of grid points, and for a short run of doubles.
WIDTH, RUN = 32, 8
I32 = ir.IntType(32)


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Floats:
    """Starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = WIDTH) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(
            manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count)
        )


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), order))


def _as_lanes(context: Any, builder: Any, value: Any, given: types.Type, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    undefined = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(undefined, context.cast(builder, value, given, lanes.dtype), I32(0))
    return shuffle(builder, first, undefined, [0] * lanes.count)


def _define(operations: tuple[Any, ...], emit: Callable[[Any, Any, Any], Any]) -> None:
    def result_type(left: types.Type, right: types.Type) -> Lanes | None:
        found = {operand for operand in (left, right) if isinstance(operand, Lanes)}
        return found.pop() if len(found) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(
            builder, *(_as_lanes(context, builder, *pair, signature.return_type) for pair in operands)
        )

    for operation in operations:
        type_callable(operation)(lambda context: result_type)
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(operation, *operands)(lower)


def at_most(lanes: Any, limit: Any) -> Any:
    raise NotImplementedError("only in compiled code")


def at_least(lanes: Any, limit: Any) -> Any:
    raise NotImplementedError("only in compiled code")


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, fused wherever the processor can."""
    name = f"llvm.fmuladd.v{a.type.count}{a.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _is_product(value: Any) -> bool:
    return getattr(value, "opname", None) == "fmul"


# Products are fused here, and not by the optimiser, whose choices would change the rounding.
def _add(builder: Any, a: Any, b: Any) -> Any:
    product, other = (b, a) if _is_product(b) else (a, b)
    if not _is_product(product):
        return builder.fadd(a, b)
    return multiply_add(builder, product.operands[0], product.operands[1], other)


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    if not _is_product(b):
        return builder.fsub(a, b)
    return multiply_add(builder, builder.fneg(b.operands[0]), b.operands[1], a)


_define((operator.add, operator.iadd), _add)
_define((operator.sub, operator.isub), _subtract)
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b))
_define((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_define((at_most,), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define((at_least,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _accessors(count: int, stride: int) -> tuple[Any, Any, Any]:
    """load(array, index), store(array, index, lanes) and filled(array, value), in the precision of `array`.

    The array is contiguous, and the lanes start at its element number `stride` · `index`.
    """

    def pointer(context: Any, builder: Any, array_type: types.Array, array: Any, index: Any) -> Any:
        data = context.make_array(array_type)(context, builder, array).data
        vector = context.get_value_type(Lanes(array_type.dtype, count))
        return builder.bitcast(
            builder.gep(data, [builder.mul(index, index.type(stride))]), vector.as_pointer()
        )

    def load(typing: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(pointer(context, builder, array, *values), align=4)

        return Lanes(array.dtype, count)(array, types.intp), emit

    def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.store(values[2], pointer(context, builder, array, *values[:2]), align=4)

        return types.none(array, types.intp, Lanes(array.dtype, count)), emit

    def filled(typing: Any, array: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _as_lanes(context, builder, values[1], value, signature.return_type)

        return Lanes(array.dtype, count)(array, value), emit

    return intrinsic(load), intrinsic(store), intrinsic(filled)


load, store, filled = _accessors(WIDTH, stride=WIDTH)
load_run, store_run, filled_run = _accessors(RUN, stride=1)


@intrinsic
def converted(typing: Any, array: Any, lanes: Any) -> Any:
    """`lanes` in the precision of `array`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == lanes.dtype:
            return values[1]
        convert = builder.fpext if array.dtype == types.float64 else builder.fptrunc
        return convert(values[1], context.get_value_type(signature.return_type))

    return Lanes(array.dtype)(array, lanes), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes, as a double."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = values[0]
        while (half := part.type.count // 2) >= 1:
            low, high = (shuffle(builder, part, part, range(start, start + half)) for start in (0, half))
            part = builder.fadd(low, high)
        return context.cast(builder, builder.extract_element(part, I32(0)), lanes.dtype, types.float64)

    return types.float64(lanes), emit


@intrinsic
def bits_below(typing: Any, lanes: Any, limit: Any) -> Any:
    """An integer with a bit set for each lane that is under `limit`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.fcmp_ordered("<", values[0], _as_lanes(context, builder, values[1], limit, lanes))
        return builder.zext(builder.bitcast(below, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(lanes, limit), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@intrinsic
def rough_inverse_cube_root(typing: Any, lanes: Any) -> Any:
    """x^(-1/3) within 4 %: the bits of a float are nearly linear in its logarithm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        singles, integers = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(I32, WIDTH)
        is_double = lanes.dtype == types.float64
        single = builder.fptrunc(values[0], singles) if is_double else values[0]
        logarithm = builder.sitofp(builder.bitcast(single, integers), singles)
        third = builder.fptosi(builder.fmul(logarithm, singles([1 / 3] * WIDTH)), integers)
        bits_of_one, centring = 0x3F800000, 0x87000
        root = builder.bitcast(
            builder.sub(integers([bits_of_one * 4 // 3 - centring] * WIDTH), third), singles
        )
        return builder.fpext(root, values[0].type) if is_double else root

    return lanes(lanes), emit
