"""Compiled loops that stand in for small torch functions on the CPU."""

from torchbandit.kernels.backend.dispatch import Kernel, are_compiled, disabled, kernel
from torchbandit.kernels.lanes import Array, inlined

__all__ = ["Array", "Kernel", "are_compiled", "disabled", "inlined", "kernel"]
