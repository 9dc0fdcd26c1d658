"""The learner: a policy with a batched ledger, which takes its feedback late, in pieces and in any order."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbandit import inputs, snapshots
from torchbandit.choosers import Chooser
from torchbandit.clusterers import Clusterer
from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.decision import Decision, of_arms
from torchbandit.core.devices import usable_device
from torchbandit.core.feedback import Correction, Plays
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import lasting
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.explorers import Explorer
from torchbandit.feature_maps import FeatureMap
from torchbandit.inputs import Report
from torchbandit.io import migrations, storage
from torchbandit.ledger import Ledger
from torchbandit.memories import Memory
from torchbandit.numerics.sequences import Count
from torchbandit.oracles import Oracle, Scorer
from torchbandit.pending import Pending, Ticket
from torchbandit.policy import Policy
from torchbandit.pricers import Pricer
from torchbandit.roles import ROLES
from torchbandit.schedules import Schedule, block_size


class Learner(Policy):
    """Plays `runs` independent copies of a problem at once. Any part left out is the default's.

    Run i's randomness depends on `seed` and `first_run + i` alone, so a batch can be split at will.

    Example:
        >>> learner = tb.Learner(tb.Problem(arms=10, features=3, horizon=1000, budget=[200.0]), runs=2)
        >>> decision = learner.act(torch.rand(2, 1, 10, 3))
        >>> decision.propensities.tolist()  # with nothing learned, all ten arms tie
        [[0.1], [0.1]]
        >>> learner.observe(decision, rewards=torch.rand(2, 1), consumption=torch.full((2, 1, 1), 0.5))
        >>> learner.spent.tolist()
        [[0.5], [0.5]]
    """

    capturable = True

    @lasting
    def __init__(
        self,
        problem: Problem,
        runs: int = 1,
        seed: int = 0,
        *,
        feature_map: FeatureMap | None = None,
        estimator: Estimator | None = None,
        oracle: Oracle | None = None,
        explorer: Explorer | None = None,
        chooser: Chooser | None = None,
        memory: Memory | None = None,
        clusterer: Clusterer | None = None,
        pricer: Pricer | None = None,
        schedule: Schedule | None = None,
        first_run: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        parts = {role: part for role, part in locals().items() if role in ROLES}
        super().__init__(problem, runs, seed, first_run, **parts)
        self.ledger, self.pending = Ledger(problem, self.runs), Pending(self.timetable.queue)
        vars(self).update(self._modules)
        self.to(usable_device(device))

    # Each call checks its arguments before it changes anything.

    def act(self, contexts: Any, available: Any = None, *, max_consumption: Any = None, check: bool = True) -> Decision:
        """Decide a block of rounds from the present state, and reserve its worst case.

        Args:
            contexts: [runs, rounds, arms, features], or with 1 for arms if all arms share a round's context.
                Scores are float64 if these are, and else float32.
            available: bool [runs, rounds, arms], which arms may be played.
            max_consumption: the most that a play can use in this call, in place of the problem's bounds. It
                broadcasts to [runs, rounds, arms, resources].
            check: whether to look for NaN and the like, in the arguments and in the scores. That makes a GPU
                wait. Shapes are always checked.
        """
        contexts, available = inputs.contexts(self.problem, self.runs, self.device, contexts, available, check)
        bounds = inputs.bounds(self.problem, contexts, max_consumption, check)
        if self.pending.has_pieces():
            self.learn_if_due(self.ledger.rounds_left)
        if len(self.pending.open) >= self.timetable.next_count:
            self.count_pending()
        decision, features, _, _ = self.decide(contexts, available, bounds, self.balance(), check)
        self.ledger.reserve(decision.reserved, contexts.shape[1])
        self.pending.open[decision.round] = Ticket(decision, features)
        return decision

    def observe(self, decision: Decision, rewards: Any = None, consumption: Any = None, *, check: bool = True) -> None:
        """Take some or all of a decision's outcomes. They may come late and in any order, each once.

        A cost is charged at once, and frees the rest of its reservation. What is given for a no-op is ignored.

        Args:
            rewards: [runs, rounds].
            consumption: [runs, rounds, resources], or a mapping from some resources' numbers to [runs, rounds].

        Example:
            >>> learner = tb.Learner(tb.Problem(arms=2, features=1, horizon=100, budget=[10, 10]))
            >>> decision = learner.act(torch.ones(1, 1, 1, 1))
            >>> learner.observe(decision, consumption={1: [[0.25]]})
            >>> learner.spent.tolist(), learner.ledger.reserved.tolist()
            ([[0.0, 0.25]], [[1.0, 0.0]])
            >>> learner.observe(decision, rewards=[[1.0]], consumption={0: [[0.5]]})
        """
        ticket = self.pending.find(decision)
        report = ticket.report(rewards, consumption, check)
        if not report.given:
            raise InputError("observe needs rewards or consumption; close ends a decision without them")
        if check and rewards is not None:
            self.estimator.check_rewards(report.rewards)
        self._book(ticket, report, decision.round)

    def close(self, decision: Decision, consumption: Any = None) -> None:
        """End a decision that will get no more feedback: charge `consumption`, or nothing, and release the rest.

        What `observe` was given is still learned from. No model is fitted to this `consumption`.
        """
        ticket = self.pending.find(decision)
        self._book(ticket, ticket.report(None, consumption, True)._replace(given=(), final=True), decision.round)

    def amend(self, decision: Decision, before: tuple[Any, Any], after: tuple[Any, Any]) -> None:
        """Replace the outcomes of a decision that has had them all, as after a late conversion or a new bill.

        The models take the new values. The books charge a cost that has risen, and refund none.

        Args:
            before, after: each the `rewards` and the `consumption` of `observe`, as reported and as they should be.
        """
        if not isinstance(decision, Decision) or decision.round >= self.round or decision.round in self.pending.open:
            raise InputError("amend needs a decision of this learner that has had every outcome")
        arms, contexts = decision.arms.to(self.device), decision.contexts.to(self.device)
        checks.shape("the decision's contexts", contexts, runs=self.runs, rounds=None, features=self.problem.features)
        old, new = (inputs.every_outcome(self.problem.outputs, arms, pair) for pair in (before, after))
        self.estimator.check_rewards(new[..., 0])
        features = of_arms(self.feature_map(contexts.unsqueeze(2)), arms)
        self.learn()
        self.correct(Correction.whole(Plays(arms, features, old), Plays(arms, features, new)))
        self.ledger.spend((new - old)[..., 1:].relu())

    @lasting
    def revise(self, problem: Problem, *, new_period: bool = False) -> None:
        """Go on under a problem with more arms, other bounds, another budget or another horizon.

        The horizon still counts from the learner's first round. With `new_period`, spending starts again
        from 0; plays that are pending keep their reservations and are charged to the new period.
        """
        inputs.problem(problem, self.runs, old=self.problem)
        self.ledger.check_cover(problem.budget, new_period)
        super().revise(problem)
        if new_period:
            self.ledger.start_period()

    def next_block(self) -> int:
        """How many rounds to give the next `act` for speed at little loss.

        It is about 3% of the rounds so far, at most 256, and short again near the horizon.
        """
        forced = self.explorer.forced_rounds - self.round
        size = block_size(self.estimator.problem, self.round)
        return min(size, forced) if forced > 0 else size

    @property
    def round(self) -> int:
        """How many rounds have been decided."""
        return self.ledger.round

    @property
    def spent(self) -> Tensor:
        """How much of each resource has been charged in this period, [runs, resources]."""
        return self.ledger.spent.clone()

    def snapshot(self) -> dict[str, Any]:
        """The whole learner as plain data and tensors, for `restore`. It shares memory with the learner."""
        return snapshots.take(self)

    @classmethod
    @lasting
    def restore(cls, snapshot: dict[str, Any], device: str | torch.device = "cpu") -> Self:
        """The learner that `snapshot` describes."""
        return snapshots.restore(cls, snapshot).to(usable_device(device))

    def save(self, path: storage.FilePath) -> None:
        """Write the learner, pending decisions included, to one file."""
        storage.write(path, "learner", migrations.newest("learner"), self.snapshot())

    @classmethod
    def load(cls, path: storage.FilePath, device: str | torch.device = "cpu") -> Self:
        """Read what `save` wrote. Parts of your own must be imported first: the file runs no code."""
        return cls.restore(storage.read(path, "learner", migrations.newest("learner")), device)

    def compile(self, **options: Any) -> None:
        """Score through `torch.compile`, which needs a C++ compiler. On a CPU the library's own kernels are faster.

        Its CUDA graphs are left out, with a warning: a scorer keeps tensors between calls, which they would overwrite.
        """
        options = {"dynamic": True} | _without_cuda_graphs(options)  # blocks differ in length
        compiled = torch.compile(_run, **options)
        self._run_scorer = lambda score, contexts, round: compiled(
            score, contexts.contiguous(), round
        )  # or it compiles anew
        self._scorer = None

    def balance(self) -> Balance:
        return self.ledger.balance()

    def awaited(self) -> tuple[Tensor | None, int]:
        return self.pending.awaited(self.problem.arms), len(self.pending.open)

    def joined(self, records: Sequence[Ticket], shown: Sequence[bool]) -> Plays:
        blocks = list(map(Ticket.plays, records, shown))
        return blocks[0] if len(blocks) == 1 else Plays(*(torch.cat(parts, 1) for parts in zip(*blocks, strict=True)))

    def _book(self, ticket: Ticket, report: Report, round: int) -> None:
        known_before = len(ticket.known)
        ticket.book(report, self.ledger)
        self.timetable.enqueue(round, ticket, known_before)
        if ticket.closed:  # a piece waits for the next call, in case the rest is right behind it
            del self.pending.open[round]
            self.learn_if_due(self.ledger.rounds_left)

    def _adopt(self, problem: Problem) -> None:
        super()._adopt(problem)
        self.ledger.revise(problem)


def _run(score: Scorer, contexts: Tensor, round: Count) -> tuple[Tensor, Tensor]:
    return score(contexts, round)


def _without_cuda_graphs(options: dict[str, Any]) -> dict[str, Any]:
    """The nearest arguments of `torch.compile` that record no graph."""
    modes = {"reduce-overhead": "default", "max-autotune": "max-autotune-no-cudagraphs"}
    nearest = dict(options)
    if options.get("mode") in modes:
        nearest["mode"] = modes[options["mode"]]
    if (options.get("options") or {}).get("triton.cudagraphs"):
        nearest["options"] = options["options"] | {"triton.cudagraphs": False}
    if options.get("backend") == "cudagraphs":
        nearest["backend"] = "eager"
    if nearest != options:
        warnings.warn(f"a learner cannot be recorded in CUDA graphs, so it is compiled with {nearest}", stacklevel=3)
    return nearest


def compose(problem: Problem, options: dict[str, Any], **parts: Any) -> Learner:
    """A learner made of `parts`, but for those that the user's `options` replace."""
    return Learner(problem, **(parts | options))
