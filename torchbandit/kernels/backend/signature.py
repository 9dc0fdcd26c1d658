"""The dtypes and shapes that a compiled loop is written for. It checks no bounds, so it is given nothing else.

A tensor is declared as `Annotated[Array, "float64[runs, arms|1, width+1]"]`. An axis that has one name has one size,
and `|1` also allows 1. A leading `...` stands for any axes, which the loop sees as one. The dtype `real` is float32 or
float64, and the same throughout. An argument may be declared "or None". A prefix gives a role:

- `changed` is an argument that the loop writes to;
- `view` is one that need not be contiguous but for its last axis, and it alone may have `|1`;
- `strided` is a view that it reads a number at a time, so that any strides will do;
- `new` is a result, and `scratch` is a thread's working space.
"""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

_DECLARATION = re.compile(r"(?:(new|changed|scratch|strided|view) )?(\w+)\[(.*)\]( or None)?")

Shape = tuple[int, ...]


class Declaration(NamedTuple):
    role: str | None
    dtype: str
    batched: bool
    axes: tuple[tuple[list[str], bool], ...]  # the terms of each one's size, and whether 1 will do
    optional: bool

    @classmethod
    def of(cls, text: str) -> "Declaration":
        if not (match := _DECLARATION.fullmatch(text)):
            raise ValueError(f"{text!r} is no declaration of a tensor")
        role, dtype, inside, optional = match.groups()
        axes = [
            (axis.removesuffix("|1").split("+"), axis.endswith("|1")) for axis in inside.split(", ") if axis != "..."
        ]
        return cls(role, dtype, inside.startswith("..."), tuple(axes), bool(optional))

    @property
    def is_dense(self) -> bool:
        """Whether the loop counts on a contiguous tensor, which is the fastest."""
        return self.role not in ("strided", "view")

    def takes_strides_of(self, tensor: Tensor) -> bool:
        """Lanes need a dense last axis, and the axes of `...` must be one run of even steps."""
        if self.is_dense:
            return tensor.is_contiguous()
        axes = list(zip(tensor.shape, tensor.stride(), strict=True))
        lead = [(size, stride) for size, stride in axes[: len(axes) - len(self.axes)] if size > 1]
        if any(outer != size * inner for (_, outer), (size, inner) in pairwise(lead)):
            return False
        return self.role == "strided" or all(size < 2 or stride == 1 for size, stride in axes[-1:])


class Sizes(dict[str, Any]):
    """What each name stands for in one call."""

    @classmethod
    def fitting(cls, given: Iterable[tuple[Declaration, Any]]) -> "Sizes | None":
        """None unless the tensors are as declared."""
        sizes = cls()
        given = [(declared, tensor) for declared, tensor in given if tensor is not None or not declared.optional]
        if any(tensor is None for _, tensor in given):
            return None
        for declared, tensor in given:
            shape, dtype, lead = tensor.shape, tensor.dtype, tensor.ndim - len(declared.axes)
            if lead < 0 or (lead and not declared.batched) or not tensor.is_cpu:
                return None
            if declared.batched:
                sizes.setdefault("...", shape[:lead])
            if declared.dtype == "real" and dtype in (torch.float32, torch.float64):
                sizes.setdefault("real", dtype)
            for ((name, *more), may_be_one), size in zip(declared.axes, shape[lead:], strict=True):
                if not (name.isdigit() or (may_be_one and size == 1)) and all(map(str.isdigit, more)):
                    sizes.setdefault(name, size - sum(map(int, more)))
        return sizes if all(sizes._fit(*each) for each in given) else None

    def dtype(self, declared: Declaration) -> Any:
        return self.get("real") if declared.dtype == "real" else getattr(torch, declared.dtype)

    def shape(self, declared: Declaration) -> Shape:
        own = (sum(int(term) if term.isdigit() else self.get(term, 1) for term in terms) for terms, _ in declared.axes)
        return (*(self["..."] if declared.batched else ()), *own)

    def _fit(self, declared: Declaration, tensor: Tensor) -> bool:
        shape, wanted = tensor.shape, self.shape(declared)
        lenient = [False] * (len(wanted) - len(declared.axes)) + [may_be_one for _, may_be_one in declared.axes]
        if tensor.dtype != self.dtype(declared) or len(shape) != len(wanted):
            return False
        return all(size == own or (one and size == 1) for size, own, one in zip(shape, wanted, lenient, strict=True))
