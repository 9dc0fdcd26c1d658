"""The latest contexts."""

import torch
from torch import Tensor

from torchbandit.core.stateful import Stateful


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
        runs, rounds, columns, width = features.shape
        if not self.rounds or self.available.shape[2] != arms:
            self.rounds, self.features = 0, features.new_zeros(runs, length, columns, width)
            self.available = torch.ones(runs, length, arms, dtype=torch.bool, device=features.device)
        if columns > self.features.shape[2] or features.itemsize > self.features.itemsize:
            wider = self.features.to(torch.promote_types(features.dtype, self.features.dtype))
            self.features = wider.expand(-1, -1, max(columns, wider.shape[2]), -1).contiguous()
        kept = min(rounds, length)
        slots = torch.arange(self.rounds, self.rounds + kept, device=features.device) % length
        self.features[:, slots] = features[:, -kept:].detach().to(self.features.dtype)
        # A plain True would be copied from the host, and make a GPU wait.
        self.available[:, slots] = self.available.new_ones(()) if available is None else available[:, -kept:]
        self.rounds += kept
