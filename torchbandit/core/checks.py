"""Checks on arguments. Each returns the value in the form the library uses, or raises `InputError`."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.errors import InputError
from torchbandit.kernels.plays import extremes_loop

LARGEST = 1e100  # squares of such values, summed, still fit float64


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf, *, strict: bool = False) -> float:
    """A finite number from `least` (excluded if `strict`) to `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise InputError(f"{name} must be a finite number, got {value!r:.80}")
    if not least <= float(value) <= most or (strict and value == least):
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise InputError(f"{name} must be {'above' if strict else 'at least'} {least:g}{limit}, got {value!r}")
    return float(value)


def _is_finite(value: Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # an integer that no float can hold
        return False


def whole(name: str, value: Any, least: int = 1, limit: float = limits.WHOLE) -> int:
    """A whole number; 1e5 counts as one."""
    if not number(name, value, least).is_integer():
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if value > limit:
        raise InputError(f"{name}={int(value):,} is above the limit of {limit:,}")
    return int(value)


def choice(name: str, value: Any, *options: str) -> str:
    """One of `options`."""
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, got {value!r}")
    return str(value)


def tensor(name: str, value: Any, device: torch.device | str | None = None) -> Tensor:
    """Real numbers as a tensor without gradient. Python floats keep their double precision."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers, got {value!r:.80}") from None
    if value.is_complex():
        raise InputError(f"{name} must be real, got {value.dtype}")
    if value.requires_grad:
        value = value.detach()
    if value.is_neg():  # torch may only have noted the sign, and a kernel reads the memory
        value = value.resolve_neg()
    return value if device is None or value.device == device else value.to(device)


def shape(name: str, value: Tensor, **axes: int | tuple[int, ...] | None) -> None:
    """Each axis has the given size, or one of the given sizes; None takes any size but 0."""
    if value.shape == tuple(axes.values()):
        return
    if value.ndim == len(axes):
        for size, wanted in zip(value.shape, axes.values(), strict=True):
            if size != wanted and not (size > 0 if wanted is None else isinstance(wanted, tuple) and size in wanted):
                break
        else:
            return
    axes_wanted = ", ".join(
        axis if size is None else f"{axis}={' or '.join(map(str, np.atleast_1d(size)))}" for axis, size in axes.items()
    )
    raise InputError(f"{name} must have shape [{axes_wanted}], got {list(value.shape)}")


def broadcast(name: str, value: Any, like: Tensor | tuple[int, ...], axes: str) -> Tensor:
    """A view of `value` with the shape of `like`, whose `axes` the message names."""
    sizes = like.shape if isinstance(like, Tensor) else like
    value = tensor(name, value, like.device if isinstance(like, Tensor) else None)
    try:
        return value.expand(sizes)
    except RuntimeError:
        raise InputError(f"{name} must broadcast to [{axes}] = {list(sizes)}, got {list(value.shape)}") from None


@extremes_loop
def extremes(values: Tensor) -> tuple[float, float]:
    """The least and the largest entry, or NaN if there is one. Syncs the device."""
    low, high = torch.aminmax(values)
    return low.item(), high.item()


def is_tame(value: Tensor) -> bool:
    """Whether every entry is from 0 to `LARGEST`, so that `magnitude` would pass any part of it. Syncs the device."""
    low, high = (0, 0) if value.is_meta else extremes(value)
    return low >= 0 and high <= LARGEST


def magnitude(name: str, value: Tensor, *, signed: bool = True) -> float:
    """The largest absolute entry, refusing NaN, infinity and, unless `signed`, negatives. Syncs the device."""
    if value.is_meta or not value.numel():
        return 0.0
    low, high = extremes(value)
    least = -LARGEST if signed else 0.0
    if least <= low and high <= LARGEST:
        return max(-low, high)
    index = (~((value.double() >= least) & (value.double() <= LARGEST))).nonzero()[0].tolist()
    rule = f"finite{'' if signed else ', not negative'} and at most {LARGEST:g} in size"
    raise InputError(f"{name} must be {rule}, got {value[tuple(index)].item():g} at {index}")
