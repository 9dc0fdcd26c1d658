"""The contexts of the forced rounds, from which the paper estimates OPT."""

import torch
from torch import Tensor

from torchbandit.posterior import Posterior
from torchbandit.stateful import Stateful


class Opening(Stateful):
    """Keeps what the explorer's candidates showed during the forced rounds, until the first refit.

    Attributes:
        rounds: how many have been recorded.
        candidates: [runs, n].
    """

    candidates: Tensor
    contexts: Tensor
    available: Tensor

    def __init__(self, candidates: Tensor, length: int, features: int) -> None:
        super().__init__()
        runs, size = candidates.shape
        self.rounds, self.length = 0, length
        self.register_buffer("candidates", candidates.clone())
        self.register_buffer("contexts", torch.zeros(runs, 0, size, features))
        self.register_buffer("available", torch.zeros(runs, 0, size, dtype=torch.bool))

    def record(self, contexts: Tensor, available: Tensor | None) -> None:
        """Add as much of a block, shaped as for `Learner.act`, as belongs to the opening."""
        if self.rounds >= self.length:
            return
        runs, size = self.candidates.shape
        if not self.rounds:
            self.contexts = contexts.new_zeros(runs, self.length, size, contexts.shape[-1])
            self.available = self.available.new_ones(runs, self.length, size)
        count = min(contexts.shape[1], self.length - self.rounds)
        rows, columns = slice(self.rounds, self.rounds + count), self.candidates.unsqueeze(1)
        own = columns.clamp(max=contexts.shape[2] - 1).unsqueeze(-1)  # shared contexts have one column
        self.contexts[:, rows] = contexts[:, :count].gather(2, own.expand(-1, count, -1, contexts.shape[-1]))
        if available is not None:
            self.available[:, rows] = available[:, :count].gather(2, columns.expand(-1, count, -1))
        self.rounds += count

    def expected(self, posterior: Posterior) -> Tensor:
        """The outcomes that `posterior` expects, [runs, rounds, n, outputs]; 0 where unavailable."""
        coefficients = posterior.coefficients.take_along_dim(self.candidates[..., None, None], 1)
        contexts = posterior.regressors(self.contexts[:, : self.rounds])
        outcomes = torch.einsum("rtam,raom->rtao", contexts, coefficients.to(contexts.dtype))
        return outcomes.mul_(self.available[:, : self.rounds, :, None])

    def close(self) -> None:
        """Free the contexts."""
        self.rounds = self.length = 0
        self.contexts, self.available = self.contexts[:, :0].clone(), self.available[:, :0].clone()
