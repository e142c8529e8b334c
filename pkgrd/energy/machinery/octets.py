"""Eight by eight numbers in vector registers, as a tuple of eight runs of lanes.

A record of eight numbers is one load. Transposed, eight records give each of their fields as one run, so no
gather or scatter instruction is needed, and 256-bit vectors serve as well as wider ones.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from pkgrd.energy.machinery.compiler import inlined, intrinsic
from pkgrd.energy.machinery.lanes import I32, RUN, Lanes, load_run, shuffle, store_run

#: For each byte, the places of its set bits.
SET_BITS = np.array(
    [np.argsort(~(byte >> np.arange(RUN)) & 1, kind="stable") for byte in range(256)], np.int32
)

_PAIRS = ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
_FOURS = ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
_HALVES = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])


@intrinsic
def transposed(typing: Any, octet: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        r = cgutils.unpack_tuple(builder, values[0])
        r = [shuffle(builder, r[i], r[i + 1], order) for i in (0, 2, 4, 6) for order in _PAIRS]
        r = [shuffle(builder, r[i], r[i + 2], order) for i in (0, 1, 4, 5) for order in _FOURS]
        r = [shuffle(builder, r[i], r[i + 4], order) for order in _HALVES for i in range(4)]
        return context.make_tuple(builder, octet, r)

    return octet(octet), emit


@intrinsic
def totals(typing: Any, octet: Any) -> Any:
    """One run, whose lanes are the sums of the eight."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        r = cgutils.unpack_tuple(builder, values[0])
        for orders in (_PAIRS, _FOURS, _HALVES):
            couples = zip(r[::2], r[1::2], strict=True)
            r = [builder.fadd(*(shuffle(builder, a, b, order) for order in orders)) for a, b in couples]
        return r[0]

    return octet.dtype(octet), emit


def _elementwise(name: str) -> Any:
    def function(typing: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = values[0].type
            full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
            declared = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector]), full_name
            )
            return builder.call(declared, values)

        return lanes(lanes), emit

    function.__name__ = function.__qualname__ = name
    return intrinsic(function)


root, floor = _elementwise("sqrt"), _elementwise("floor")


@intrinsic
def lane(typing: Any, lanes: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return lanes.dtype(lanes, types.intp), emit


@intrinsic
def run_of(typing: Any, array: Any, numbers: Any) -> Any:
    """A tuple of eight numbers as lanes, in the precision of `array`."""
    lanes = Lanes(array.dtype, RUN)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run = ir.Constant(context.get_value_type(lanes), ir.Undefined)
        for index, number in enumerate(cgutils.unpack_tuple(builder, values[1])):
            run = builder.insert_element(
                run, context.cast(builder, number, numbers[index], array.dtype), I32(index)
            )
        return run

    return lanes(array, numbers), emit


@intrinsic
def widened(typing: Any, lanes: Any) -> Any:
    """In double precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = context.get_value_type(signature.return_type)
        return values[0] if lanes.dtype == types.float64 else builder.fpext(values[0], wide)

    return Lanes(types.float64, lanes.count)(lanes), emit


@intrinsic
def append_where_below(
    typing: Any, out: Any, at: Any, table: Any, lanes: Any, limits: Any, count: Any, first: Any, shift: Any
) -> Any:
    """For each lane n < `count` that is below its limit, write first + (n << shift), from out[at] on.

    Returns how many there are, and overwrites eight places. `table` is SET_BITS.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide, integers = ir.IntType(64), ir.VectorType(I32, RUN)

        def pointer(array_type: Any, array: Any, index: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [index]), integers.as_pointer())

        def spread(number: Any) -> Any:
            alone = builder.insert_element(integers(ir.Undefined), builder.trunc(number, I32), I32(0))
            return shuffle(builder, alone, alone, [0] * RUN)

        below = builder.fcmp_ordered("<", values[3], values[4])
        counted = builder.icmp_signed("<", integers(list(range(RUN))), spread(values[5]))
        byte = builder.zext(builder.bitcast(builder.and_(below, counted), ir.IntType(RUN)), wide)
        places = builder.load(pointer(table, values[2], builder.mul(byte, wide(RUN))), align=4)
        entries = builder.add(builder.shl(places, spread(values[7])), spread(values[6]))
        builder.store(entries, pointer(out, values[0], values[1]), align=4)
        return builder.ctpop(byte)

    return types.int64(out, types.int64, table, lanes, lanes, types.int64, types.int64, types.int64), emit


@inlined
def add_run(array: Any, index: int, lanes: Any) -> None:
    store_run(array, index, load_run(array, index) + lanes)
