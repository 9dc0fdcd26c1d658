"""What a compiled loop can do with lanes: floats side by side in SIMD registers.

Numba's own vectoriser gives up on short loops and on `exp`, so lanes are explicit. They take the operators and a few of
torch's functions, so that one formula serves tensors and loops alike. LLVM fits them to any processor.

An index is a tuple, and the lanes run from it along the array's last axis. Those past the end of that axis are read
as 0 and are not written. The functions here have no body, since `backend` writes their instructions.
"""

from collections.abc import Callable
from typing import Any, TypeVar

FEW, LANES, TILE = 8, 16, 32  # more lanes spread a loop's overhead, and waste more on a short axis

Array = Any  # Numba's, as a loop sees a tensor
Lanes = Any
Function = TypeVar("Function", bound=Callable[..., Any])


def inlined(function: Function) -> Function:
    """Let compiled loops call `function`. Python still calls it as it is."""
    vars(function)["is_inlined"] = True
    return function


def zeros(array: Array) -> Lanes:
    """`LANES` of them, in the dtype of `array`."""


def zeros_few(array: Array) -> Lanes:
    """`FEW` of them."""


def zeros_tile(array: Array) -> Lanes:
    """A `TILE` of them."""


def load(array: Array, index: tuple[int, ...]) -> Lanes:
    """`LANES` numbers."""


def load_few(array: Array, index: tuple[int, ...]) -> Lanes:
    """`FEW` numbers."""


def load_tile(array: Array, index: tuple[int, ...]) -> Lanes:
    """A `TILE` of numbers."""


def store(array: Array, index: tuple[int, ...], lanes: Lanes) -> None:
    """Any number of lanes."""


def read_tile(tiles: Array, row: int) -> Lanes:
    """A whole row of a dense array [rows, TILE]. With no end to mind, it is faster than `load_tile`."""


def write_tile(tiles: Array, row: int, lanes: Lanes) -> None:
    """The reverse of `read_tile`."""


def transpose(source: Array, target: Array) -> None:
    """Copy the first `LANES` rows and columns of `source` to `target`, transposed. Both have two axes.

    If `source` has fewer rows, its last one is repeated. One number at a time would take longer than most arithmetic.
    """


def total(lanes: Lanes) -> Any:
    """The sum across lanes."""
