"""Algorithm 1, with every step left to a part. The numbers in the comments are its lines.

decide:  contexts -> estimator -> oracle -> less prices x costs -> explorer -> chooser -> what the budget admits
update:  outcomes -> memory, estimator;   costs -> pricer
refit:   the estimator's evidence -> clusterer -> memberships -> estimator
"""

import math
import operator
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbandit import diagnosis, inputs, limits, roles, snapshots
from torchbandit.choosers import Chooser
from torchbandit.clusterers import Clusterer, Clustering
from torchbandit.core import checks
from torchbandit.core.balance import Balance
from torchbandit.core.belief import Belief
from torchbandit.core.decision import Decision, Lottery, of_arms
from torchbandit.core.draws import DrawDetector
from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.opening import Opening
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful, lasting
from torchbandit.core.statistics import Statistics
from torchbandit.core.stream import Stream
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.explorers import Explorer
from torchbandit.feature_maps import FeatureMap
from torchbandit.kernels.prices import priced_loop
from torchbandit.memories import Memory
from torchbandit.numerics.sequences import Count
from torchbandit.oracles import Oracle, Scorer
from torchbandit.pricers import Outlook, Pricer
from torchbandit.schedules import Schedule
from torchbandit.timetable import Timetable

_deciding = operator.attrgetter(*roles.DECIDING)


class Proposal(NamedTuple):
    """A decision that no ledger has entered yet, and what it rested on."""

    decision: Decision
    features: Tensor  # [runs, rounds, features], of the arms played, after the feature map
    outcomes: Tensor  # [runs, rounds, arms, outputs], as the oracle expected them
    balance: Balance  # with the block's own bounds


class Policy(Stateful):
    """The parts, and no books. `Learner` and a `Deployment` each add a ledger, through the last three methods.

    Attributes:
        problem: as last revised.
        labels: each arm's cluster as of the last refit, [runs, arms]; -1 is unassigned.
    """

    feature_map: FeatureMap
    estimator: Estimator
    oracle: Oracle
    explorer: Explorer
    chooser: Chooser
    memory: Memory
    clusterer: Clusterer
    pricer: Pricer
    schedule: Schedule
    labels: Tensor
    weights: Tensor | None  # with the next, what the oracle was given for the present scorer
    rounds_left: Count
    _scorer: tuple[Scorer, bool] | None  # and whether making it took random numbers

    def decide(
        self,
        contexts: Tensor,
        available: Tensor | None,
        bounds: Tensor | None,
        ledger: Balance,
        check: bool,
        serve_from: float | None = None,
    ) -> Proposal:
        """Choose arms for a block. The arguments are those of `Learner.act`, checked, and the books as they stand.

        With `serve_from`, prices skip no round in which an arm is expected to earn that much. They only choose.
        """
        round, no_op_score = ledger.round, self.explorer.no_op_score if serve_from is None else -math.inf
        in_graph = isinstance(round, Tensor)  # where no one reads a propensity, and no draw could be seen
        detector = DrawDetector(() if in_graph else _deciding(self))
        features, for_block, is_new = self.feature_map(contexts), ledger.under(bounds), self.weights is None
        score, drew_earlier = self._scorer or self._make_scorer(ledger, detector)

        outcomes, bonus = score(features, round)  # 8: what to expect of each arm, and the optimism
        outlook = Outlook(features, available, outcomes, bonus, score, is_new, no_op_score, ledger, for_block)
        quotes, prices = self.pricer.quote(outlook), self.prices
        if quotes.ndim != 3:
            checks.shape("a pricer's quote", quotes, runs=self.runs, rounds=None, resources=self.problem.resources)
        scores = _priced(bonus, outcomes.mT, for_block.per_play.caps_in(bonus.dtype), quotes)
        steered = self.explorer(scores, prices, round)  # 1-4: the subset, and its forced plays
        if serve_from is not None:
            steered = steered.masked_fill((outcomes[..., 0] < serve_from) & (steered < 0), -math.inf)
        if check and diagnosis.has_nan(steered):
            raise diagnosis.nan_score(self.parts(), outlook, quotes, steered)
        wanted, chances = self.chooser.choose(steered, for_block.narrow(available), no_op_score, round, check)  # 9
        arms, reserved = for_block.admit(wanted)  # 11: a play that might not fit is a no-op

        self.opening.record(features, available)
        is_random = in_graph or drew_earlier or detector.has_drawn()
        is_random = is_random or not diagnosis.repeats(self.estimator, self.oracle, outlook)
        lottery, played = None if is_random else Lottery(chances, wanted, for_block), of_arms(contexts, arms)
        decision = Decision(round, arms, played, scores, prices, reserved, lottery)  # type: ignore[arg-type]
        mapped = played if features is contexts else of_arms(features, arms)
        return Proposal(decision, mapped, outcomes, for_block)

    def update(self, feedback: Feedback, ledger: Balance, observed: Count) -> None:
        """Give the parts some feedback, which brings the rounds that they have had to `observed`."""
        self.memory.add(feedback)  # 10
        try:
            self.estimator.on_feedback(replace(self.memory(), rounds=observed), feedback)  # 12
        finally:  # one part's fault does not hide the feedback from another
            self.pricer.on_feedback(feedback, ledger)  # 13

    def fit(self, statistics: Statistics) -> Clustering:
        """The slow half of a refit. It touches the clusterer and the estimator alone, so it may run in a thread."""
        statistics = replace(statistics, standardised=self.estimator.standardised_sums(statistics))
        clustering = self.clusterer(statistics)  # 5
        self.estimator.fit(statistics, clustering)
        return clustering

    @lasting
    def finish_fit(self, statistics: Statistics, clustering: Clustering) -> None:
        self.labels = clustering.labels.clone()
        self.note_news()
        self.chooser.fit(statistics)
        if self.timetable.opening_is_over(self.opening):
            self.pricer.calibrate(self.opening, self.estimator(), self.balance())  # 6
            self.opening.close()
        self.timetable.plan(self.schedule, self.opening)

    # When those steps are taken.

    def learn_if_due(self, rounds_left: Count) -> None:
        if self.timetable.refit_is_due():
            self.refit()
        elif self.timetable.update_is_due(self.schedule, int(rounds_left)):
            self.learn()

    @lasting
    def learn(self) -> None:
        """Take in all the feedback that waits, without waiting for the schedule."""
        if self.timetable.queue:
            feedback = self.timetable.take_feedback(self.joined)
            try:
                self.update(feedback, self.balance(), self.timetable.observed)
            finally:
                self.count_pending()

    @lasting
    def refit(self) -> None:
        """Learn from all feedback, recluster and rebuild the estimates now, without waiting for the schedule."""
        statistics = self.begin_fit()
        self.finish_fit(statistics, self.fit(statistics))

    def begin_fit(self) -> Statistics:
        self.learn()
        self.timetable.skip_idle_start(self.statistics)
        self.note_news()
        return self.statistics

    @lasting
    def count_pending(self) -> None:
        self.oracle.pending_plays, decisions = self.awaited()
        self.timetable.note_pending(decisions)
        self.note_news()

    def note_news(self) -> None:
        """The next decision makes a new scorer, and the pricer is told so."""
        self.weights = self._scorer = None
        self.rounds_left = 0

    @lasting
    def _make_scorer(self, ledger: Balance, detector: DrawDetector) -> tuple[Scorer, bool]:
        weights = self.fix_terms(ledger) if self.weights is None else self.weights
        score = partial(self._run_scorer, self.oracle(self.belief(), weights.clone(), self.rounds_left))
        self._scorer = partial(diagnosis.scored, self.oracle, score), detector.has_drawn()
        return self._scorer

    def fix_terms(self, ledger: Balance) -> Tensor:
        """Keep the oracle's arguments, so that a loaded learner or a graph makes the same scorer again."""
        self.weights = torch.nn.functional.pad(-self.pricer.prices_for_oracle(), (1, 0), value=1.0)
        self.rounds_left = ledger.rounds_left
        return self.weights

    def belief(self) -> Belief:
        return self.estimator()

    # Other things to learn from.

    @lasting
    def warm_start(self, statistics: Statistics) -> None:
        """Learn from logged plays, given as `Statistics.from_samples(...)`. They cost no budget.

        The statistics of one run serve every run.
        """
        statistics, plays = inputs.log(self.problem, self.feature_map, self.estimator, statistics)
        self.learn()
        self.memory.absorb(statistics)
        self.timetable.note_log(int(statistics.rounds))
        self.estimator.on_feedback(self.statistics, Feedback.whole(plays))
        self.refit()

    @lasting
    def correct(self, correction: Correction) -> None:
        """Replace outcomes that the parts have had. The sums change at once, and every model by the next refit."""
        self.memory.correct(correction)
        self.estimator.correct(self.statistics, correction)
        self.pricer.correct(correction)
        self.timetable.note_correction(len(correction.known), self.statistics)
        self.note_news()

    # Putting it together, and keeping it so.

    @lasting
    def __init__(
        self, problem: Problem, runs: int = 1, seed: int = 0, first_run: int = 0, **parts: Part | None
    ) -> None:
        super().__init__()
        inputs.problem(problem, runs)
        stream = Stream(seed, runs, first_run).child("learner")
        self.problem = self.first_problem = problem
        self.runs, self.defaults = stream.runs, {role for role in roles.ROLES if parts.get(role) is None}
        self.add_module("feature_map", roles.bind("feature_map", parts.get("feature_map"), problem, stream))
        mapped = self._mapped(problem)
        for role in roles.ROLES:
            if role != "feature_map":
                self.add_module(role, roles.bind(role, parts.get(role), mapped, stream))
        self.opening = Opening(self.explorer.candidates(), self.explorer.forced_rounds, mapped.features)
        self.timetable = Timetable(problem.outputs, self.explorer.forced_rounds)
        self.register_buffer("labels", torch.full((self.runs, problem.arms), -1))
        self.note_news()
        self._run_scorer: Callable[..., Any] = operator.call
        vars(self).update(self._modules)  # `nn.Module`'s own lookup is slow. Setting a part anew drops its entry.
        diagnosis.check_pair(self.oracle, self.estimator)

    @property
    def prices(self) -> Tensor:
        """The reward that a unit of each resource is worth now, [runs, resources]."""
        return self.pricer.forward().clone()

    @property
    def statistics(self) -> Statistics:
        """A view of all the feedback that has been learned from."""
        return replace(self.memory(), rounds=self.timetable.observed)

    @property
    def device(self) -> torch.device:
        """Where its state is kept. `to(device)` moves it."""
        return self.labels.device

    def parts(self) -> dict[str, Part]:
        """By role."""
        return {role: getattr(self, role) for role in roles.ROLES}

    @lasting
    def revise(self, problem: Problem) -> None:
        inputs.problem(problem, self.runs, old=self.problem)
        grows = problem.arms > self.problem.arms
        self._adopt(problem)
        if grows:
            self.learn()  # while the memory and the estimates still have the same arms
        self.memory.revise(self.estimator.problem)
        if grows:
            self.count_pending()
            self.refit()

    def _adopt(self, problem: Problem) -> None:
        """Revise every part but the memory. If a part refuses, all are put back."""
        mapped, revised = self._mapped(problem), []
        try:
            for role, part in self.parts().items():
                if role != "memory":
                    before = part, part.problem, deepcopy(part.state_dict())
                    part.revise(problem if role == "feature_map" else mapped)
                    revised.append(before)
            if problem.arms > self.problem.arms:
                diagnosis.check_grown(self.estimator)
        except InputError:
            for part, old, state in revised:
                part.revise(old)
                part.load_state_dict(state)
            raise
        self.problem = problem
        self.note_news()

    def _mapped(self, problem: Problem) -> Problem:
        """The problem as the parts after the feature map see it."""
        width = self.feature_map.width
        limits.check_models("the learner", problem.arms, width, problem.outputs, self.runs)
        return problem if width == problem.features else replace(problem, features=width, blocks=())

    def get_extra_state(self) -> dict[str, Any]:
        plain = {name: value for name, value in super().get_extra_state().items() if name != "_scorer"}
        return plain | snapshots.header(self.problem, self.parts())

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for role, part in snapshots.former_parts(state, self.defaults).items():
            old = getattr(self, role)
            setattr(self, role, part.bind(old.problem, old.stream.cpu()).to(self.device))
        self._adopt(Problem(**state["problem"]))  # the parts load their own state after this
        self.memory.revise(self.estimator.problem)
        super().set_extra_state({name: value for name, value in state.items() if name not in snapshots.HEADER})

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *args: Any, **kwargs: Any) -> None:
        snapshots.upgrade_in_place(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _home(self) -> torch.device:
        return self.device  # even if a user's part has left a buffer elsewhere

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._scorer = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_scorer": None, "_run_scorer": operator.call}

    # What the owner of the books supplies.

    def balance(self) -> Balance:
        raise NotImplementedError

    def awaited(self) -> tuple[Tensor | None, int]:
        """How many plays of each arm wait for their reward, [runs, arms] or None, and how many decisions are open."""
        raise NotImplementedError

    def joined(self, records: Sequence[Any], shown: Sequence[bool]) -> Plays:
        """The records that it has put in the timetable's queue, as one block. Arms that are not `shown` are -1."""
        raise NotImplementedError


@priced_loop
def _priced(bonus: Tensor, outcomes: Tensor, caps: Tensor, prices: Tensor) -> Tensor:
    """Reward + bonus - prices . costs, from `outcomes` [runs, rounds, outputs, arms]. No other step applies a price."""
    return outcomes[:, :, 0] + bonus - (outcomes[:, :, 1:].minimum(caps) * prices.to(bonus.dtype).unsqueeze(-1)).sum(2)
