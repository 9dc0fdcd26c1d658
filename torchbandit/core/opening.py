"""The contexts of the forced rounds, from which the paper estimates OPT."""

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core.belief import Belief
from torchbandit.core.stateful import Stateful, lasting


class Opening(Stateful):
    """Keeps what the explorer's candidates showed during the forced rounds, until the first refit.

    Attributes:
        rounds: how many have been recorded.
        candidates: [runs, n].
    """

    candidates: Tensor
    contexts: Tensor  # [rounds, runs, n, features]
    available: Tensor

    def __init__(self, candidates: Tensor, length: int, features: int) -> None:
        super().__init__()
        runs, size = candidates.shape
        sizes = {"forced rounds": length, "runs": runs, "arms": size, "features": features}
        limits.check_product("the explorer's opening", limits.SIMULATED_VALUES, **sizes)
        self.rounds, self.length = 0, length
        self.register_buffer("candidates", candidates.clone())
        self.register_buffer("contexts", torch.zeros(0, runs, size, features))
        self.register_buffer("available", torch.zeros(0, runs, size, dtype=torch.bool))

    def record(self, contexts: Tensor, available: Tensor | None) -> None:
        """Add as much of a block, shaped as for `Learner.act`, as belongs to the opening."""
        if self.rounds >= self.length:
            return
        runs = len(self.candidates)
        if not self.rounds:
            self._allocate(contexts)
        count = min(contexts.shape[1], self.length - self.rounds)
        rows = slice(self.rounds, self.rounds + count)
        runs_axis = torch.arange(runs, device=contexts.device).unsqueeze(1)
        own = self.candidates.clamp(max=contexts.shape[2] - 1)  # shared contexts have one column
        self.contexts[rows] = contexts[:, :count].transpose(0, 1)[:, runs_axis, own]
        if available is not None:
            self.available[rows] = available[:, :count].transpose(0, 1)[:, runs_axis, self.candidates]
        self.rounds += count

    def expected(self, posterior: Belief) -> Tensor:
        """The outcomes that `posterior` expects, [runs, rounds, n, outputs]; 0 where unavailable."""
        contexts, available = (kept[: self.rounds].transpose(0, 1) for kept in (self.contexts, self.available))
        return posterior.expected(contexts, self.candidates).mul_(available.unsqueeze(-1))

    def close(self) -> None:
        """Free the contexts."""
        self.rounds = self.length = 0
        self.contexts, self.available = self.contexts[:0].clone(), self.available[:0].clone()

    @lasting
    def _allocate(self, contexts: Tensor) -> None:
        self.contexts = contexts.new_zeros(self.length, *self.candidates.shape, contexts.shape[-1])
        self.available = self.available.new_ones(self.length, *self.candidates.shape)
