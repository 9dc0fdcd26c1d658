"""Loads and stores of lanes that stop at the end of a row. `left` is how many cells the row has from `address`.

Only AVX-512 masks at no cost. Early AMD cores take several times as long, and NEON goes a lane at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin

from torchbandit.kernels import lanes
from torchbandit.kernels.backend.vectors import INT, Vector, call, declare, repeated

BY_MASKS = "+avx512vl" in get_host_cpu_features()
_SMALLEST_PAGE = 4096  # bytes


def load(builder: ir.IRBuilder, lanes: Vector, address: ir.Value, left: ir.Value) -> ir.Value:
    """Reading past a row's end cannot fault within the page of its last cell, so only other loads need a mask."""
    inside, zeros = _inside(builder, lanes, left), lanes.vector(None)

    def masked() -> ir.Value:
        return call(builder, f"masked.load.{lanes.suffix}.p0", lanes.vector, address, INT(1), inside, zeros)

    if BY_MASKS:
        return masked()
    last_start = INT(_SMALLEST_PAGE - lanes.count * lanes.dtype.bitwidth // 8)
    start = builder.and_(builder.ptrtoint(address, INT), INT(_SMALLEST_PAGE - 1))
    is_safe = builder.icmp_signed(
        "<=", start, builder.select(builder.icmp_signed(">", left, INT(0)), last_start, INT(-1))
    )
    with builder.if_else(is_safe, likely=True) as (within_a_page, across_pages):
        with within_a_page:
            plain = builder.select(inside, builder.load(address, align=1), zeros), builder.block
        with across_pages:
            careful = masked(), builder.block
    return _either(builder, plain, careful)


def store(builder: ir.IRBuilder, lanes: Vector, value: ir.Value, address: ir.Value, left: ir.Value) -> None:
    if BY_MASKS:
        inside = _inside(builder, lanes, left)
        call(builder, f"masked.store.{lanes.suffix}.p0", ir.VoidType(), value, address, INT(1), inside)
        return
    with builder.if_else(builder.icmp_signed(">=", left, INT(lanes.count))) as (whole, part):
        with whole:
            builder.store(value, address, align=1)
        with part:
            _store_part(builder, value, address, left)


def _store_part(builder: ir.IRBuilder, value: ir.Value, address: ir.Value, left: ir.Value) -> None:
    """One plain store for each binary digit of `left`."""
    while count := value.type.count // 2:
        low, high = (
            builder.shuffle_vector(value, value, ir.VectorType(INT, count)(list(range(first, first + count))))
            for first in (0, count)
        )
        address = builder.bitcast(address, low.type.as_pointer())
        skipped = [(each, builder.block) for each in (low, address, left)]
        with builder.if_then(builder.icmp_signed(">=", left, INT(count))):
            builder.store(low, address, align=1)
            rest = high, builder.gep(address, [INT(1)]), builder.sub(left, INT(count))
            stored = [(each, builder.block) for each in rest]
        value, address, left = (_either(builder, *ways) for ways in zip(skipped, stored, strict=True))


def _inside(builder: ir.IRBuilder, lanes: Vector, left: ir.Value) -> ir.Value:
    numbers = ir.VectorType(INT, lanes.count)(list(range(lanes.count)))
    return builder.icmp_signed("<", numbers, repeated(builder, left, lanes.count))


def _either(builder: ir.IRBuilder, *ways: tuple[ir.Value, ir.Block]) -> ir.Value:
    """The value of whichever block has just run."""
    merged = builder.phi(ways[0][0].type)
    for value, block in ways:
        merged.add_incoming(value, block)
    return merged


def _define(function: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """`result` gives the type from those of the arguments, or None to refuse them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")  # unrolling short loops only slows the compiler
        value = emit(context, builder, signature, values)
        return context.get_dummy_value() if signature.return_type == types.void else value

    declare(function, function.__code__.co_argcount, result)
    lower_builtin(function, types.VarArg(types.Any))(lower)


def _zeros(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    return signature.return_type.vector(None)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    kind = signature.return_type
    return load(builder, kind, *_locate(context, builder, signature, values, kind))


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    kind = signature.args[2]
    store(builder, kind, values[2], *_locate(context, builder, signature, values, kind))


def _read_tile(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    return builder.load(_row(context, builder, signature, values), align=1)


def _write_tile(context: Any, builder: Any, signature: Any, values: Any) -> None:
    builder.store(values[2], _row(context, builder, signature, values), align=1)


def _transpose(context: Any, builder: Any, signature: Any, values: Any) -> None:
    """Each perfect shuffle of the rows moves one bit of a cell's row into its column."""
    count, kinds, word = lanes.LANES, signature.args, cgutils.intp_t
    vector, index_kind = Vector(kinds[0].dtype, count), types.UniTuple(types.intp, 2)
    given, wanted = (
        builder.extract_value(context.make_array(kinds[side])(context, builder, values[side]).shape, 0)
        for side in (0, 1)
    )

    def at(side: int, row: ir.Value) -> list[ir.Value]:
        return [values[side], context.make_tuple(builder, index_kind, [row, word(0)])]

    rows = []
    for row in map(word, range(count)):
        held = builder.select(builder.icmp_signed("<", row, given), row, builder.sub(given, word(1)))
        rows.append(_load(context, builder, vector(kinds[0], index_kind), at(0, held)))
    halves = [
        ir.VectorType(INT, count)([start + lane // 2 + lane % 2 * count for lane in range(count)])
        for start in (0, count // 2)
    ]
    for _ in range(count.bit_length() - 1):
        pairs = zip(rows[: count // 2], rows[count // 2 :], strict=True)
        rows = [builder.shuffle_vector(first, second, half) for first, second in pairs for half in halves]
    for row, value in enumerate(rows):
        with builder.if_then(builder.icmp_signed("<", word(row), wanted)):
            _store(context, builder, types.void(kinds[1], index_kind, vector), [*at(1, word(row)), value])


def _total(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    element, name = values[0].type.element, f"vector.reduce.fadd.{signature.args[0].suffix}"
    return call(builder, name, element, element(-0.0), values[0], fastmath=["reassoc"])


def _row(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, Vector(kind.dtype, lanes.TILE).vector.as_pointer()), [values[1]])


def _locate(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> tuple[ir.Value, ir.Value]:
    """The address of the first lane, and how many cells its row has from there."""
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    places = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    index = [context.cast(builder, place, given, types.intp) for place, given in places]
    address = cgutils.get_item_pointer(context, builder, kind, array, index)
    left = builder.trunc(builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1]), INT)
    return builder.bitcast(address, vector.vector.as_pointer()), left


def _lanes_of(count: int, array: Any, *index: Any) -> Vector:
    return Vector(array.dtype, count)


def _tile_of(tiles: Any, row: Any) -> Vector | None:
    return Vector(tiles.dtype, lanes.TILE) if tiles.layout == "C" else None


for _count, _blank, _loading in (
    (lanes.FEW, lanes.zeros_few, lanes.load_few),
    (lanes.LANES, lanes.zeros, lanes.load),
    (lanes.TILE, lanes.zeros_tile, lanes.load_tile),
):
    _define(_blank, partial(_lanes_of, _count), _zeros)
    _define(_loading, partial(_lanes_of, _count), _load)
_define(lanes.store, lambda array, index, vector: types.void if vector.dtype == array.dtype else None, _store)
_define(lanes.read_tile, _tile_of, _read_tile)
_define(
    lanes.write_tile, lambda tiles, row, vector: types.void if vector == _tile_of(tiles, row) else None, _write_tile
)
_define(lanes.transpose, lambda source, target: types.void if source.dtype == target.dtype else None, _transpose)
_define(lanes.total, lambda vector: vector.dtype, _total)
