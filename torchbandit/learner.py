"""The learner: Algorithm 1's loop, with every step left to a part."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchbandit.chooser import Chooser
from torchbandit.clusterers import Clusterer, GaussianMixture
from torchbandit.core import checks, inputs
from torchbandit.core.ledger import Ledger
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part, from_recipe, to_recipe
from torchbandit.core.stateful import Stateful, lasting
from torchbandit.core.statistics import Memory, Statistics
from torchbandit.decision import Decision, Pending, Plays
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator, ShrunkToCluster
from torchbandit.explorers import Explorer, LightStart
from torchbandit.numerics.stream import Stream
from torchbandit.oracles import CalibratedBound, Oracle, Scorer
from torchbandit.pricers import Paced, Pricer
from torchbandit.problem import Problem
from torchbandit.schedules import Geometric, Schedule, block_size
from torchbandit.state import storage

FORMAT_VERSION = 1
ROLES = ("clusterer", "estimator", "oracle", "pricer", "explorer", "schedule")
AnyPart = TypeVar("AnyPart", bound=Part)


class Learner(Stateful):
    """Plays `runs` independent copies of a problem at once. Any part left out is the default's.

    Run i's randomness depends on `seed` and `first_run + i` alone, so a batch can be split at will.

    Example:
        >>> learner = Learner(Problem(arms=10, features=3, horizon=1000, budget=[200.0]), runs=2)
        >>> decision = learner.act(torch.rand(2, 1, 10, 3))
        >>> learner.observe(decision, rewards=torch.rand(2, 1), consumption=torch.rand(2, 1, 1))
    """

    labels: Tensor  # [runs, arms], as of the last refit; -1 is unassigned
    _policy: tuple[Scorer, Tensor] | None

    @lasting
    def __init__(
        self,
        problem: Problem,
        runs: int = 1,
        seed: int = 0,
        *,
        clusterer: Clusterer | None = None,
        estimator: Estimator | None = None,
        oracle: Oracle | None = None,
        pricer: Pricer | None = None,
        explorer: Explorer | None = None,
        schedule: Schedule | None = None,
        first_run: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__()
        inputs.problem(problem, runs)
        stream = Stream(seed, runs, first_run).child("learner")

        def bind(base: type[AnyPart], part: AnyPart | None, default: type[AnyPart]) -> AnyPart:
            role = base.__name__.lower()
            if not isinstance(part, base | None):
                raise InputError(f"{role} must be an instance of a subclass of {base.__name__}, got {part!r}")
            return (default() if part is None else part).bind(problem, stream.child(role))

        self.problem = self._first_problem = problem
        self.runs = stream.runs
        self.explorer = bind(Explorer, explorer, LightStart)
        self.clusterer = bind(Clusterer, clusterer, GaussianMixture)
        self.estimator = bind(Estimator, estimator, ShrunkToCluster)
        self.oracle = bind(Oracle, oracle, CalibratedBound)
        self.pricer = bind(Pricer, pricer, Paced)
        self.schedule = bind(Schedule, schedule, Geometric)

        self.ledger = Ledger(problem, self.runs)
        self.memory = Memory(Statistics.empty(self.runs, problem.arms, problem.features, problem.outputs))
        self.opening = Opening(self.explorer.candidates(), self.explorer.forced_rounds, problem.features)
        self.chooser = Chooser(stream.child("ties"))
        self.pending = Pending()
        self.register_buffer("labels", torch.full((self.runs, problem.arms), -1))
        self.round = self.learned = 0  # rounds decided; rounds that the estimates and prices have taken in
        self.next_refit: float = self.explorer.forced_rounds
        self._call: Callable[..., Tensor] = _call
        self.to(checks.device(device))

    def act(self, contexts: Any, available: Any = None, *, check: bool = True) -> Decision:
        """Decide a block of rounds from the present state, and reserve its worst case.

        Args:
            contexts: [runs, rounds, arms or 1, features]. Scores are float64 if these are, else float32.
            available: bool [runs, rounds, arms].
            check: whether to look for NaN and the like, which makes a GPU wait. Shapes are always checked.
        """
        contexts, available = inputs.contexts(self.problem, self.runs, self.device, contexts, available, check)
        round, ledger, explorer = self.round, self.ledger, self.explorer
        score, prices = self._policy or self._make_policy()
        scores = self._call(score, contexts, round)

        wanted = self.chooser.choose(
            explorer(scores, prices, round), ledger.narrow(available), explorer.no_op_score, round
        )
        arms, reserved = ledger.reserve(wanted)

        runs, rounds, columns, features = contexts.shape
        column = arms.clamp(0, columns - 1).view(runs, rounds, 1, 1).expand(-1, -1, 1, features)
        played = contexts.gather(2, column).squeeze(2)
        decision = self.pending.decisions[round] = Decision(round, arms, played, scores, prices, reserved)
        self.opening.record(contexts, available)
        self.round = round + rounds
        return decision

    def observe(self, decision: Decision, rewards: Any, consumption: Any, *, check: bool = True) -> None:
        """Take a decision's outcomes. Decisions may be observed late and in any order, each once.

        `rewards` [runs, rounds], `consumption` [runs, rounds, resources]. A no-op's are ignored.
        """
        decision = self.pending.find(decision)
        outcomes = inputs.outcomes(self.problem, decision.arms, rewards, consumption, check)
        self._settle(decision, Plays(decision.arms, decision.contexts, outcomes))

    def _settle(self, decision: Decision, plays: Plays) -> None:
        ledger, pending = self.ledger, self.pending
        ledger.settle(decision.reserved, plays.outcomes[..., 1:])
        del pending.decisions[decision.round]
        pending.feedback.append(plays)

        observed, waiting = self.memory.rounds, ledger.settled - self.learned
        if observed + waiting >= self.next_refit:
            self.refit()
        elif waiting >= self.schedule.patience(observed, ledger.rounds_left):
            self._update()

    @lasting
    def _update(self) -> None:
        plays = self._take_in()
        self.estimator.update(self.statistics, plays)

    def _take_in(self) -> Plays:
        plays = self.pending.take_feedback()
        self.memory.add(plays)
        self.pricer.update(plays, self.ledger)
        self.learned, self._policy = self.ledger.settled, None
        return plays

    def _make_policy(self) -> tuple[Scorer, Tensor]:
        prices, rounds_left = self.prices, max(self.problem.horizon - self.learned, 1)
        weights = torch.nn.functional.pad(-prices, (1, 0), value=1.0)
        self._policy = self.oracle(self.estimator(), weights, rounds_left), prices
        return self._policy

    @lasting
    def refit(self) -> None:
        """Recluster and rebuild the estimates now, without waiting for the schedule."""
        if self.pending.feedback:
            self._take_in()
        if not checks.magnitude("plays", self.statistics.count):
            self.memory.rounds = 0  # the schedule starts with the first play
        self._policy = None
        clustering = self.clusterer(self.statistics)
        self.labels = clustering.labels.clone()
        self.estimator.fit(self.statistics, clustering)
        if self.opening.rounds >= self.opening.length > 0:
            self.pricer.calibrate(self.opening, self.estimator(), self.ledger)
            self.opening.close()
        if self.opening.length:  # a refit during the forced rounds does not replace the one after them
            self.next_refit = self.memory.rounds + self.opening.length - self.opening.rounds
        else:
            self.next_refit = self.schedule(self.memory.rounds)

    def next_block(self) -> int:
        """How many rounds to give the next `act` for speed at little loss."""
        forced = self.explorer.forced_rounds - self.round
        size = block_size(self.problem, self.round)
        return min(size, forced) if forced > 0 else size

    @property
    def prices(self) -> Tensor:
        """The reward that a unit of each resource is worth now, [runs, resources]."""
        return self.pricer().clone()

    @property
    def spent(self) -> Tensor:
        """[runs, resources]."""
        return self.ledger.spent.clone()

    @property
    def statistics(self) -> Statistics:
        """A view of all the feedback that has been taken in."""
        return self.memory()

    @property
    def device(self) -> torch.device:
        return self.labels.device

    def close(self, decision: Decision, consumption: Any = None) -> None:
        """End a decision without fitting a model to it: charge `consumption`, or nothing, and release the rest."""
        decision = self.pending.find(decision)
        rewards = torch.zeros_like(decision.arms)
        if consumption is None:
            consumption = rewards.unsqueeze(-1).expand(-1, -1, self.problem.resources)
        outcomes = inputs.outcomes(self.problem, decision.arms, rewards, consumption, check=True)
        self._settle(decision, Plays(rewards - 1, decision.contexts, outcomes))

    def warm_start(self, statistics: Statistics) -> None:
        """Learn from logged plays, which cost no budget. The statistics of one run serve every run."""
        inputs.statistics(self.problem, self.runs, statistics)
        self.memory.absorb(statistics)
        self.refit()

    @lasting
    def revise(self, problem: Problem, *, new_period: bool = False) -> None:
        """Go on under a problem with more arms, other bounds, another budget or another horizon.

        The horizon still counts from the learner's first round. With `new_period`, spending starts again
        from 0; plays that are pending keep their reservations and are charged to the new period.
        """
        spent = torch.zeros_like(self.spent) if new_period else self.spent
        inputs.revision(self.problem, problem, self.runs, spent, self.ledger.reserved)
        added = problem.arms - self.problem.arms
        self._adopt(problem)
        self.ledger.spent = spent
        if added:
            self.memory.add_arms(added)
            self.refit()

    def compile(self, **options: Any) -> None:
        """Score through `torch.compile`, which needs a C++ compiler. On a GPU, try `mode="reduce-overhead"`."""
        options.setdefault("dynamic", True)  # blocks differ in length
        compiled = torch.compile(_call, **options)
        # Other strides would compile anew, and a CUDA graph reuses its output.
        self._call = lambda score, contexts, round: compiled(score, contexts.contiguous(), round).clone()

    def snapshot(self) -> dict[str, Any]:
        """The whole learner as plain data and tensors, for `restore`. It shares memory with the learner."""
        return {
            "version": FORMAT_VERSION,
            "problem": dict(vars(self._first_problem)),
            "runs": self.runs,
            "parts": {role: to_recipe(getattr(self, role)) for role in ROLES},
            "state": dict(self.state_dict()),
        }

    @classmethod
    @lasting
    def restore(cls, snapshot: dict[str, Any], device: str | torch.device = "cpu") -> "Learner":
        """The learner that `snapshot` describes."""
        if snapshot["version"] > FORMAT_VERSION:
            raise InputError(f"the learner has format version {snapshot['version']}, which needs a newer torchbandit")
        learner = cls(Problem(**snapshot["problem"]), snapshot["runs"], **from_recipe(snapshot["parts"]))
        learner.load_state_dict(snapshot["state"])
        return learner.to(checks.device(device))

    def save(self, path: storage.FilePath) -> None:
        """Write the learner, pending decisions included, to one file."""
        storage.write(path, "learner", FORMAT_VERSION, self.snapshot())

    @classmethod
    def load(cls, path: storage.FilePath, device: str | torch.device = "cpu") -> "Learner":
        """Read what `save` wrote. Parts of your own must be imported first: the file runs no code."""
        return cls.restore(storage.read(path, "learner", FORMAT_VERSION), device)

    def _adopt(self, problem: Problem) -> None:
        parts = [getattr(self, role) for role in ROLES]
        for done, part in enumerate(parts):
            try:
                part.revise(problem)
            except InputError:
                for earlier in parts[:done]:
                    earlier.revise(self.problem)
                raise
        self.problem = problem
        self.ledger.revise(problem)
        self._drop_caches()

    def _drop_caches(self) -> None:
        self._policy = None
        self.chooser.forget()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._drop_caches()
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> dict[str, Any]:
        plain = {name: value for name, value in super().get_extra_state().items() if name != "_policy"}
        return plain | {"problem": dict(vars(self.problem))}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._adopt(Problem(**state["problem"]))  # the parts load their own state after this
        super().set_extra_state({name: value for name, value in state.items() if name != "problem"})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_policy": None, "_call": _call}


def _call(score: Scorer, contexts: Tensor, round: int) -> Tensor:
    return score(contexts, round)
