"""Between arrays and lanes. An index is a tuple, and the lanes run from it along the array's last axis.

Lanes past the end of that axis are read as 0 and are not written, and their memory is not touched.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchbandit.kernels.lanes import Lanes, call, repeated

FEW, LANES, TILE = 8, 16, 32  # more lanes spread a loop's overhead, and waste more on a short axis
_INT = ir.IntType(32)


def _zeros(count: int) -> Any:
    """The function from an array to lanes of its dtype."""

    def zeros(typing: Any, array: Any) -> Any:
        lanes = Lanes(array.dtype, count)
        return lanes(array), lambda *_: lanes.vector(None)

    return intrinsic(zeros)


def _load(count: int) -> Any:
    """The function from an array and an index to lanes."""

    def load(typing: Any, array: Any, index: Any) -> Any:
        lanes = Lanes(array.dtype, count)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
            address, inside = _locate(context, builder, signature, values, lanes)
            name = f"masked.load.{lanes.suffix}.p0"
            return call(builder, name, lanes.vector, address, _INT(1), inside, lanes.vector(None))

        return lanes(array, index), emit

    return intrinsic(load)


def _read_tile(typing: Any, array: Any, row: Any) -> Any:
    """A whole row of an array [rows, TILE]. With no end to mind, it is faster than `load_tile`."""
    if array.layout != "C":
        return None
    lanes = Lanes(array.dtype, TILE)
    return lanes(array, types.intp), lambda context, builder, _, values: builder.load(
        _row(context, builder, array, *values), align=1
    )


def _write_tile(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, array, *values[:2]), align=1)

    return (types.void(array, types.intp, lanes), emit) if array.layout == "C" else None


read_tile: Any = intrinsic(_read_tile)
write_tile: Any = intrinsic(_write_tile)
zeros_few, zeros, zeros_tile = map(_zeros, (FEW, LANES, TILE))
load_few, load, load_tile = map(_load, (FEW, LANES, TILE))


def _store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, inside = _locate(context, builder, signature, values, lanes)
        call(builder, f"masked.store.{lanes.suffix}.p0", ir.VoidType(), values[2], address, _INT(1), inside)

    return (types.void(array, index, lanes), emit) if lanes.dtype == array.dtype else None


def _total(typing: Any, lanes: Any) -> Any:
    """The sum across lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        element, name = lanes.vector.element, f"vector.reduce.fadd.{lanes.suffix}"
        return call(builder, name, element, element(-0.0), values[0], fastmath=["reassoc"])

    return lanes.dtype(lanes), emit


store: Any = intrinsic(_store)
total: Any = intrinsic(_total)


def _row(context: Any, builder: Any, kind: Any, tiles: ir.Value, row: ir.Value) -> ir.Value:
    builder.function.attributes.add("optsize")
    data = context.make_array(kind)(context, builder, tiles).data
    return builder.gep(builder.bitcast(data, Lanes(kind.dtype, TILE).vector.as_pointer()), [row])


def _locate(context: Any, builder: Any, signature: Any, values: Any, lanes: Lanes) -> tuple[ir.Value, ir.Value]:
    """The address of the first lane, and which lanes lie inside the array."""
    builder.function.attributes.add("optsize")  # unrolling short loops slows both them and the compiler
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    places = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    index = [context.cast(builder, place, given, types.intp) for place, given in places]
    address = cgutils.get_item_pointer(context, builder, kind, array, index)
    left = builder.trunc(builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1]), _INT)
    numbers = ir.VectorType(_INT, lanes.count)(list(range(lanes.count)))
    inside = builder.icmp_signed("<", numbers, repeated(builder, left, lanes.count))
    return builder.bitcast(address, lanes.vector.as_pointer()), inside
