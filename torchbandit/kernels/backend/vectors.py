"""Lanes as a Numba type, with the operators and the simplest of torch's functions."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

INT = ir.IntType(32)


class Vector(types.Type):
    """Floats side by side, or with `mask` the results of comparing them."""

    def __init__(self, dtype: Any, count: int, mask: bool = False) -> None:
        self.dtype, self.count, self.mask = dtype, count, mask
        super().__init__(f"Vector({dtype}, {count}, {mask})")

    @property
    def vector(self) -> ir.VectorType:
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(ir.IntType(1) if self.mask else element, self.count)

    @property
    def suffix(self) -> str:
        return f"v{self.count}f{self.dtype.bitwidth}"


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Vector) -> None:
        super().__init__(manager, lanes, lanes.vector)


def repeated(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    """A scalar in every lane."""
    blank = ir.VectorType(value.type, count)(None)
    return builder.shuffle_vector(builder.insert_element(blank, value, INT(0)), blank, ir.VectorType(INT, count)(None))


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value, **options: Any) -> ir.Value:
    """One of LLVM's intrinsics."""
    prototype = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}"), values, **options)


def declare(function: Any, arity: int, result: Callable[..., Any]) -> None:
    """Numba counts a typer's parameters, so it cannot be `result` itself."""
    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(function)(lambda context: typers[arity - 1])


def elementwise(function: Any, arity: int, emit: Callable[..., ir.Value], mask: bool = False) -> None:
    """Define `function` on lanes by `emit(builder, lanes, *values)`. A number among its arguments fills every lane."""

    def result(*arguments: Any) -> Vector | None:
        kinds = {Vector(each.dtype, each.count, mask) for each in arguments if isinstance(each, Vector)}
        return kinds.pop() if len(kinds) == 1 else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        lanes = Vector(signature.return_type.dtype, signature.return_type.count)
        filled = [
            value
            if isinstance(kind, Vector)
            else repeated(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, lanes, *filled)

    declare(function, arity, result)
    lower_builtin(function, Vector, *[types.Any] * (arity - 1))(lower)
    if arity == 2:
        lower_builtin(function, types.Number, Vector)(lower)


def _arithmetic(name: str) -> Callable[..., ir.Value]:
    # A product and a sum may fuse. Nothing is reordered, and NaN and infinity keep their meaning.
    return lambda builder, lanes, *values: getattr(builder, name)(*values, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, lanes, *values: builder.fcmp_ordered(symbol, *values)


def _clamp(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, lanes, value, limit: builder.select(builder.fcmp_ordered(symbol, value, limit), limit, value)


def _intrinsic(name: str) -> Callable[..., ir.Value]:
    return lambda builder, lanes, value: call(builder, f"{name}.{lanes.suffix}", lanes.vector, value)


def _largest(builder: ir.IRBuilder, lanes: Vector, value: ir.Value, *axis: ir.Value) -> ir.Value:
    return repeated(
        builder, call(builder, f"vector.reduce.fmax.{lanes.suffix}", lanes.vector.element, value), lanes.count
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    elementwise(getattr(operator, _name), 2, _arithmetic(_instruction))
    elementwise(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
for _function, _symbol in {operator.lt: "<", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}.items():
    elementwise(_function, 2, _comparison(_symbol), mask=True)
for _unary, _name in {torch.sqrt: "sqrt", torch.abs: "fabs", torch.round: "rint"}.items():
    elementwise(_unary, 1, _intrinsic(_name))
elementwise(operator.neg, 1, _arithmetic("fneg"))
elementwise(torch.clamp_min, 2, _clamp("<"))
elementwise(torch.clamp_max, 2, _clamp(">"))
elementwise(torch.where, 3, lambda builder, lanes, *values: builder.select(*values))
elementwise(torch.amax, 3, _largest)  # as torch.amax(x, -1, True)
