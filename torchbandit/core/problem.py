"""What a learner is told before it starts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """The sizes and budgets of a bandit with knapsacks.

    Args:
        arms: K.
        features: m, the length of a context.
        horizon: T, the number of rounds that the budget should last.
        budget: B, one amount per resource; a single number means one resource. With none, the problem is an
            ordinary contextual bandit.
        max_consumption: the most that one play can use: a number, one per resource, or one per arm and
            resource. It is reserved for every play until that play's cost is reported.
        blocks: the (start, stop) ranges of a context's columns that are each one vector, such as an embedding.
            They may not overlap.

    Both amounts are kept as float64 tensors: `budget` [resources], `max_consumption` [arms, resources].
    `blocks` is kept as a tuple of pairs, in order.

    Example:
        >>> tb.Problem(arms=10, features=3, horizon=1000, budget=[200, 50]).resources
        2
        >>> tb.Problem(arms=10, features=3, horizon=1000).resources
        0
    """

    arms: int
    features: int
    horizon: int
    budget: Tensor
    max_consumption: Tensor
    blocks: tuple[tuple[int, int], ...] = ()

    def __init__(
        self,
        arms: int,
        features: int,
        horizon: int,
        budget: Any = None,
        max_consumption: Any = 1.0,
        blocks: Iterable[Sequence[int]] = (),
    ) -> None:
        arms = checks.whole("arms", arms, limit=limits.ARMS)
        features = checks.whole("features", features, limit=limits.FEATURES)
        limits.check("budget", "resources", _length(budget), limits.RESOURCES)
        limits.check("max_consumption", "entries", _length(max_consumption), limits.ARMS)
        limits.check_product("the problem", limits.MODEL_CELLS, arms=arms, resources=_length(budget))
        amounts = torch.atleast_1d(checks.tensor("budget", [] if budget is None else budget, "cpu").double()).clone()
        # An empty list is a likely mistake. An empty tensor is the budget of another problem that has none.
        checks.shape("budget", amounts, resources=len(amounts) if isinstance(budget, Tensor | None) else None)
        if not ((amounts > 0) & amounts.isfinite()).all():
            raise InputError(f"budget must be finite and above 0 for every resource, got {amounts.tolist()}")

        bounds = checks.tensor("max_consumption", max_consumption, "cpu").double()
        if bounds.shape not in ((), (1,), amounts.shape, (arms, len(amounts))):
            raise InputError(
                f"max_consumption must be a number or have shape [resources={len(amounts)}] or "
                f"[arms={arms}, resources={len(amounts)}], got {list(bounds.shape)}"
            )
        checks.magnitude("max_consumption", bounds, signed=False)

        vars(self).update(
            arms=arms,
            features=features,
            horizon=checks.whole("horizon", horizon),
            budget=amounts,
            max_consumption=bounds.expand(arms, len(amounts)).clone(),
            blocks=_ranges(blocks, features),
        )

    @property
    def resources(self) -> int:
        """How many resources there are: the paper's d."""
        return self.budget.shape[0]

    @property
    def outputs(self) -> int:
        """How many outcomes a play has: the reward, then its use of each resource."""
        return 1 + self.resources

    @property
    def sure_plays(self) -> float:
        """How many plays the budget covers at the worst case: the paper's B, where a play uses at most 1."""
        return min([1e18, *(self.budget / self.max_consumption.amax(0)).tolist()])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and all(
            torch.equal(torch.as_tensor(value), torch.as_tensor(getattr(other, name)))
            for name, value in vars(self).items()
        )


def _length(values: Any) -> int:
    """Known without making an array of them."""
    return len(values) if isinstance(values, Sequence) or getattr(values, "ndim", 0) > 0 else 1


def _ranges(blocks: Any, features: int) -> tuple[tuple[int, int], ...]:
    try:
        pairs = [(start, stop) for start, stop in (blocks.tolist() if isinstance(blocks, Tensor) else blocks)]
    except (TypeError, ValueError):
        raise InputError(f"blocks must be (start, stop) pairs, such as [(1, 385)], got {blocks!r:.80}") from None
    ranges = sorted((checks.whole("a block's start", a, 0), checks.whole("a block's stop", b)) for a, b in pairs)
    end = 0
    for start, stop in ranges:
        if not start < stop <= features:
            raise InputError(
                f"blocks must have start < stop <= features={features}, got {(start, stop)}; "
                "a problem made from another with new features needs its own blocks, or blocks=()"
            )
        if start < end:
            raise InputError(f"blocks must not overlap, got {ranges}")
        end = stop
    return tuple(ranges)
