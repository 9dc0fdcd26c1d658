"""Lanes as a Numba type, with the operators and torch's functions."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

INT = ir.IntType(32)
_LN_2 = 0.693145751953125, 1.428606820309417232e-06  # the first part has so few digits that its multiples are exact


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


class _Emitter:
    """Writes the instructions. A Python number stands for itself in every lane."""

    def __init__(self, builder: ir.IRBuilder, lanes: Vector) -> None:
        self.builder, self.lanes, self.single = builder, lanes, lanes.dtype.bitwidth == 32
        self.digits, self.bias = (23, 127) if self.single else (52, 1023)
        self.integers = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)

    def exp(self, x: ir.Value, less_one: bool = False) -> ir.Value:
        """exp(x) = 2^k exp(r), with r small enough for Taylor's series."""
        reach = (self.bias - 1) * math.log(2)
        held = self._where("<", x, -reach, -reach, self._where(">", x, reach, reach, x))
        k = call(self.builder, f"rint.{self.lanes.suffix}", self.lanes.vector, self._do("fmul", held, 1 / math.log(2)))
        r = self._times_plus(k, -_LN_2[1], self._times_plus(k, -_LN_2[0], held))
        terms = [1 / math.factorial(n) for n in range(1, 8 if self.single else 14)]
        excess = self._do("fmul", r, self._polynomial(r, terms))
        # Adding 2^digits leaves the biased k in the lowest bits, from where it is shifted into the exponent.
        bits = self.builder.bitcast(self._do("fadd", k, 2.0**self.digits + self.bias), self.integers)
        power = self.builder.bitcast(self.builder.shl(bits, self._whole(self.digits)), self.lanes.vector)
        result = self._times_plus(power, excess, self._do("fsub", power, 1.0) if less_one else power)
        return self._where("<", x, -reach, -float(less_one), self._where(">", x, reach, math.inf, result))

    def log(self, x: ir.Value) -> ir.Value:
        """For finite x > 0. log(2^k m) = k log(2) + 2 artanh((m - 1) / (m + 1)), with m within sqrt(2) of 1."""
        builder, vector, digits = self.builder, self.lanes.vector, self._whole(self.digits)
        bits = builder.bitcast(x, self.integers)
        k = builder.ashr(builder.sub(bits, builder.bitcast(self._filled(math.sqrt(0.5)), self.integers)), digits)
        m = builder.bitcast(builder.sub(bits, builder.shl(k, digits)), vector)
        s = self._do("fdiv", self._do("fsub", m, 1.0), self._do("fadd", m, 1.0))
        series = self._polynomial(self._do("fmul", s, s), [2 / n for n in range(1, 11 if self.single else 23, 2)])
        result = self._times_plus(builder.sitofp(k, vector), math.log(2), self._do("fmul", s, series))
        return self._where(">", x, 0.0, result, math.nan)

    def log1p(self, x: ir.Value) -> ir.Value:
        """The second term gives back what rounding 1 + x loses."""
        whole = self._do("fadd", x, 1.0)
        lost = self._do("fsub", x, self._do("fsub", whole, 1.0))
        return self._do("fadd", self.log(whole), self._do("fdiv", lost, whole))

    def softplus(self, x: ir.Value) -> ir.Value:
        tail = self.log1p(self.exp(self._where(">", x, 0.0, self.builder.fneg(x), x)))
        return self._do("fadd", self._where(">", x, 0.0, x, 0.0), tail)

    def sigmoid(self, x: ir.Value) -> ir.Value:
        return self._do("fdiv", 1.0, self._do("fadd", self.exp(self.builder.fneg(x)), 1.0))

    def hypot(self, x: ir.Value, y: ir.Value) -> ir.Value:
        """For x, y >= 0. Their own squares could overflow."""
        size = self._where(">", x, y, x, self._where(">", y, 0.0, y, 1.0))
        x, y = self._do("fdiv", x, size), self._do("fdiv", y, size)
        square = self._times_plus(x, x, self._do("fmul", y, y))
        return self._do("fmul", size, call(self.builder, f"sqrt.{self.lanes.suffix}", self.lanes.vector, square))

    def _polynomial(self, x: ir.Value, coefficients: Sequence[float]) -> Any:
        result: Any = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            result = self._times_plus(result, x, coefficient)
        return result

    def _times_plus(self, *values: Any) -> ir.Value:
        return call(self.builder, f"fmuladd.{self.lanes.suffix}", self.lanes.vector, *map(self._filled, values))

    def _do(self, instruction: str, *values: Any) -> ir.Value:
        return getattr(self.builder, instruction)(*map(self._filled, values))

    def _where(self, symbol: str, *values: Any) -> ir.Value:
        left, right, then, otherwise = map(self._filled, values)
        return self.builder.select(self.builder.fcmp_ordered(symbol, left, right), then, otherwise)

    def _filled(self, value: Any) -> ir.Value:
        return self.lanes.vector([value] * self.lanes.count) if isinstance(value, float) else value

    def _whole(self, value: int) -> ir.Value:
        return self.integers([value] * self.lanes.count)


elementwise(torch.exp, 1, lambda builder, lanes, x: _Emitter(builder, lanes).exp(x))
elementwise(torch.expm1, 1, lambda builder, lanes, x: _Emitter(builder, lanes).exp(x, less_one=True))
elementwise(torch.log, 1, lambda builder, lanes, x: _Emitter(builder, lanes).log(x))
elementwise(torch.log1p, 1, lambda builder, lanes, x: _Emitter(builder, lanes).log1p(x))
elementwise(torch.sigmoid, 1, lambda builder, lanes, x: _Emitter(builder, lanes).sigmoid(x))
elementwise(torch.nn.functional.softplus, 1, lambda builder, lanes, x: _Emitter(builder, lanes).softplus(x))
elementwise(torch.hypot, 2, lambda builder, lanes, x, y: _Emitter(builder, lanes).hypot(x, y))
