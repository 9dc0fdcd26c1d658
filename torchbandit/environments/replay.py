"""A table of every arm's outcomes, played once through."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchbandit import knapsack, limits
from torchbandit.core import checks
from torchbandit.core.problem import Problem
from torchbandit.environments.base import Environment, Optimum
from torchbandit.errors import InputError
from torchbandit.io.storage import FilePath
from torchbandit.numerics.sequences import span

if TYPE_CHECKING:
    from torchbandit.data import Table

_LOG_SHARE = 0.95  # of the rounds; a log may have a few repeated ids


class Replay(Environment):
    """Shows each round of a table once. The learner sees the played arm's outcomes and no other's.

    Each arm's largest cost in the table is the bound that the ledger reserves for it.

    Args:
        table: from `torchbandit.data.read_table`.
        budget: an amount for each resource, by name.
        budget_share: instead, this share of what uniform play would spend over the whole table.
        shuffle: whether each run has its own random order of rounds, or the file's.
    """

    capturable = True
    features: Tensor
    values: Tensor
    available: Tensor
    order: Tensor

    def __init__(
        self,
        table: "Table",
        budget: Mapping[str, float] | None = None,
        budget_share: float | None = None,
        shuffle: bool = True,
    ) -> None:
        super().__init__()
        self.table, self.shuffle = table, shuffle
        self.arm_names, self.resource_names = table.arms, table.resources
        self.register_buffer("features", torch.tensor(table.contexts))
        self.register_buffer("values", torch.tensor(table.outcomes))
        self.register_buffer("available", torch.tensor(table.available))
        rounds, arms = self.available.shape
        if arms > 1 and (alone := int((self.available.sum(1) == 1).sum())) > _LOG_SHARE * rounds:
            raise InputError(
                f"{alone:,} of the {rounds:,} rounds have one arm, so this is a log, and every learner would earn the "
                "same. Replay needs each arm's outcome in a round. For a log, use `torchbandit evaluate` or tb.evaluate"
            )
        bounds = self.values[..., 1:].amax(0)
        amounts, width = self._budget(budget, budget_share), self.features.shape[-1]
        # A program may have put contexts of its own in the table, which its encoder no longer describes.
        blocks = table.encoder.blocks if table.encoder and len(table.encoder.names) == width else ()
        self.problem = Problem(arms, width, rounds, amounts, bounds, blocks)

    @classmethod
    def from_files(
        cls,
        outcomes: FilePath,
        contexts: FilePath | Sequence[FilePath] | None = None,
        *,
        budget: Mapping[str, float] | None = None,
        budget_share: float | None = None,
        shuffle: bool = True,
        columns: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
        scaling: str = "rank",
        separator: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
        categories: Sequence[str] = (),
        numbers: Sequence[str] = (),
        lists_as_text: bool = False,
        sheets: Sequence[str] = (),
        drop_incomplete: bool = False,
    ) -> Self:
        """Read a table and replay it. `read_table` and `ReadOptions` in `torchbandit.data` explain the options."""
        from torchbandit.data import ReadOptions, read_table  # the simulator has no need of pandas

        options = ReadOptions(
            separator, encoding, decimal, day_first, categories, numbers, lists_as_text, sheets, drop_incomplete
        )
        table = read_table(outcomes, contexts, columns=columns, ignore=ignore, scaling=scaling, options=options)
        return cls(table, budget, budget_share, shuffle)

    def setup(self) -> None:
        rounds = self.problem.horizon
        limits.check_product("the order of play", limits.CELLS, runs=self.stream.runs, rounds=rounds)
        if self.shuffle:
            order = self.stream.uniform(rounds).argsort(-1)
        else:
            order = torch.tensor(self.table.file_order).expand(self.stream.runs, -1)
        self.register_buffer("order", order)

    def contexts(self, round: int, rounds: int) -> tuple[Tensor, Tensor]:
        rows = span(self.order, round, rounds)
        return self.features[rows], self.available[rows]

    def outcomes(self, round: int, arms: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
        outcomes = self.values[span(self.order, round, arms.shape[1]), arms]
        return outcomes, outcomes[..., 0]

    def optimum(self) -> Optimum:
        """The hindsight program, which knows every outcome and may split a round. `error` is its duality gap."""
        rounds = self.problem.horizon
        solution = knapsack.solve(self.values.unsqueeze(0), self.problem.budget / rounds, tolerance=1e-8)
        return Optimum(*(rounds * part.expand(self.stream.runs) for part in (solution.value, solution.gap)))

    def expected_totals(self) -> Tensor:
        """In a random order every round is alike in expectation. In the file's, each is a stretch of its own."""
        values = self.values * self.available.unsqueeze(-1)
        return (values.sum(0, keepdim=True) if self.shuffle else values[self.order[0]]).unsqueeze(0)

    def _budget(self, budget: Mapping[str, float] | None, share: float | None) -> list[float]:
        names = self.table.resources
        if not names:
            raise InputError("the table has no cost column; name one with the option columns, as in cost_usd=price")
        if (budget is None) == (share is None):
            raise InputError(f"give either a budget for each of {', '.join(names)} or a budget share, and not both")
        if budget is None:
            per_round = self.values[..., 1:].sum(1) / self.available.sum(1, keepdim=True).clamp(min=1)
            amounts = checks.number("budget_share", share, strict=True) * per_round.sum(0)
            return torch.where(amounts > 0, amounts, 1.0).tolist()  # a resource that nothing uses never binds
        if not isinstance(budget, Mapping):
            raise InputError(f"budget must give an amount for each of {', '.join(names)} by name, got {budget!r}")
        named = {name if name in names else name.removeprefix("cost_"): amount for name, amount in budget.items()}
        if sorted(named) != sorted(names) or len(named) != len(budget):
            raise InputError(f"budget must name each of {', '.join(names)} once, got {', '.join(budget)}")
        return [checks.number(f"budget for {name}", named[name], strict=True) for name in names]
