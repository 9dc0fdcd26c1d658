"""The latest contexts."""

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful, lasting
from torchbandit.kernels import Array, kernel
from torchbandit.kernels.lanes import LANES, load, store


class Window(Stateful):
    """A ring of the latest rounds, in no order. It starts again when arms are added."""

    features: Tensor  # [runs, length, arms or 1, features]
    available: Tensor  # bool [runs, length, arms]

    def __init__(self) -> None:
        super().__init__()
        self.rounds = 0
        for name in ("features", "available"):
            self.register_buffer(name, None)

    def forward(self) -> tuple[Tensor, Tensor]:
        return self.features[:, : self.rounds], self.available[:, : self.rounds]

    def add(self, features: Tensor, available: Tensor | None, arms: int, length: int) -> None:
        """Keep a block, shaped as for `Learner.act`, among the last `length` rounds."""
        ring, seen = self.features, self.available
        if (
            not self.rounds
            or seen.shape[2] != arms
            or features.shape[2] > ring.shape[2]
            or features.dtype != ring.dtype
        ):
            features = self._make_room(features, arms, length)
            ring, seen = self.features, self.available
        _write(ring, seen, features, available, self.rounds)
        self.rounds += min(features.shape[1], length)

    @lasting
    def _make_room(self, features: Tensor, arms: int, length: int) -> Tensor:
        """Gives `features` in the dtype of the ring."""
        runs, _, columns, width = features.shape
        if not self.rounds or self.available.shape[2] != arms:
            self.rounds, self.features = 0, features.new_zeros(runs, length, columns, width)
            self.available = torch.ones(runs, length, arms, dtype=torch.bool, device=features.device)
        wider = self.features.to(torch.promote_types(features.dtype, self.features.dtype))
        self.features = wider.expand(-1, -1, max(columns, wider.shape[2]), -1).contiguous()
        return features.to(wider.dtype)


@kernel(
    ring="changed real[runs, length, columns, width]",
    seen="changed bool[runs, length, arms]",
    features="view real[runs, rounds, columns|1, width]",
    available="strided bool[runs, rounds, arms] or None",
    start=int,
)
def _write_loop(first: int, last: int, ring: Array, seen: Array, features: Array, available: Array, start: int) -> None:
    (_, length, columns, width), rounds = ring.shape, features.shape[1]
    for run in range(first, last):
        for place, round in enumerate(range(max(rounds - length, 0), rounds)):
            slot = (start + place) % length
            for column in range(columns):
                for i in range(0, width, LANES):
                    store(ring, (run, slot, column, i), load(features, (run, round, column, i)))
            for arm in range(seen.shape[2]):
                seen[run, slot, arm] = True if available is None else available[run, round, arm]


@_write_loop
def _write(ring: Tensor, seen: Tensor, features: Tensor, available: Tensor | None, start: int) -> None:
    """Put as many of the latest rounds as fit into the slots from `start`."""
    kept = min(features.shape[1], length := ring.shape[1])
    slots = torch.arange(start, start + kept, device=ring.device) % length
    ring[:, slots] = features[:, -kept:].detach()
    # A plain True would be copied from the host, and make a GPU wait.
    seen[:, slots] = seen.new_ones(()) if available is None else available[:, -kept:]
