"""Loads and stores of lanes that stop at the end of a row. `left` is how many cells the row has from `address`.

Only AVX-512 masks at no cost. Early AMD cores take several times as long, and NEON goes a lane at a time.
"""

from llvmlite import ir
from numba.core.codegen import get_host_cpu_features

from torchbandit.kernels.backend.vectors import INT, Vector, call, repeated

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
