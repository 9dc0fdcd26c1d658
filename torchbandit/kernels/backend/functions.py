"""Torch's exponentials and logarithms on lanes, to within a few roundings. Numba has no vector library for them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from llvmlite import ir

from torchbandit.kernels.backend.vectors import Vector, call, elementwise

_LN_2 = 0.693145751953125, 1.428606820309417232e-06  # the first part has so few digits that its multiples are exact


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
