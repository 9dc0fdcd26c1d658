"""An agent from outside this library, held to the same ledger as a `Learner`."""

from copy import copy
from typing import Any

import torch
from torch import Tensor

from torchbandit import inputs
from torchbandit.core import checks
from torchbandit.core.decision import Decision, of_arms
from torchbandit.core.problem import Problem
from torchbandit.errors import InputError
from torchbandit.ledger import Ledger
from torchbandit.schedules import block_size


def is_agent(value: Any) -> bool:
    return not isinstance(value, type) and all(callable(getattr(value, name, None)) for name in ("act", "observe"))


class Referee:
    """Stands where a simulation expects a `Learner`, and lets `agent` choose the arms.

    The agent's `act(contexts, available)` gives arms [runs, rounds], or an object that has them as `arms`. Its
    `observe(decision, rewards, consumption)` gets that object back, or else a `Decision`. Either has the arms that the
    ledger admitted. If it has `prices` or `labels`, they are reported.
    """

    def __init__(self, agent: Any, problem: Problem, runs: int, device: torch.device) -> None:
        if not is_agent(agent):
            raise InputError(f"a learner must have the methods act and observe, got {agent!r:.80}")
        self.agent, self.problem, self.runs, self.device = agent, problem, runs, device
        self.ledger = Ledger(problem, runs).to(device)
        self._answers: dict[int, Any] = {}

    @property
    def round(self) -> int:
        return self.ledger.round

    @property
    def spent(self) -> Tensor:
        return self.ledger.spent.clone()

    @property
    def prices(self) -> Tensor:
        return self._shown("prices", torch.full_like(self.ledger.spent, torch.nan))

    @property
    def labels(self) -> Tensor:
        return self._shown("labels", torch.full((self.runs, self.problem.arms), -1, device=self.device))

    def next_block(self) -> int:
        return block_size(self.problem, self.round)

    def act(self, contexts: Any, available: Any = None, *, check: bool = True) -> Decision:
        contexts, available = inputs.contexts(self.problem, self.runs, self.device, contexts, available, check)
        round, balance, sizes = self.round, self.ledger.balance(), (*contexts.shape[:2], self.problem.arms)
        allowed = balance.affordable() if available is None else balance.affordable() & available
        # Copies, so that no agent can change the draws that it is judged on.
        answer = self.agent.act(contexts.clone(), allowed.expand(sizes).clone())
        wanted = self._checked(getattr(answer, "arms", answer), sizes, available)
        arms, reserved = balance.admit(wanted)
        self.ledger.reserve(reserved, sizes[1])
        decision = Decision(round, arms, of_arms(contexts, arms), contexts.new_zeros(sizes), self.prices, reserved)
        if hasattr(answer, "arms"):
            self._answers[round] = answer if arms.equal(wanted) else _with_arms(answer, arms)
        return decision

    def observe(self, decision: Decision, rewards: Any, consumption: Any, *, check: bool = True) -> None:
        report = inputs.outcomes(self.problem.outputs, decision.arms, rewards, consumption, check)
        self.ledger.charge(decision.reserved, report.costs, is_last=True)
        self.agent.observe(self._answers.pop(decision.round, decision), report.rewards, report.costs)

    def _checked(self, arms: Any, sizes: tuple[int, ...], available: Tensor | None) -> Tensor:
        name = f"the arms from {type(self.agent).__name__}.act"
        arms = checks.tensor(name, arms, self.device)
        checks.shape(name, arms, runs=sizes[0], rounds=sizes[1])
        if arms.is_floating_point() or arms.dtype == torch.bool:
            raise InputError(f"{name} must be integers, got {arms.dtype}")
        arms = arms.to(torch.long, copy=True)
        if (wrong := (arms < -1) | (arms >= sizes[2])).any():
            raise InputError(f"{name} must be from -1 to {sizes[2] - 1}, got {arms[wrong][0].item()}")
        if available is not None and (wrong := (arms >= 0) & ~of_arms(available.unsqueeze(-1), arms)[..., 0]).any():
            raise InputError(f"{name} must be available, and arm {arms[wrong][0].item()} is not")
        return arms

    def _shown(self, name: str, otherwise: Tensor) -> Tensor:
        own = getattr(self.agent, name, None)
        return own.to(otherwise, copy=True) if isinstance(own, Tensor) and own.shape == otherwise.shape else otherwise


def _with_arms(answer: Any, arms: Tensor) -> Any:
    """A copy of what an agent returned, with the admitted `arms`."""
    if isinstance(answer, Decision):  # a learner keeps books of its own, and knows its decision by the arms
        return answer
    admitted = arms if isinstance(answer.arms, Tensor) else arms.cpu().numpy()
    if hasattr(answer, "_replace"):
        return answer._replace(arms=admitted)
    answer = copy(answer)
    object.__setattr__(answer, "arms", admitted)  # it may be frozen
    return answer
