"""One learner in live use."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import torch

from torchbandit.core import checks
from torchbandit.core.part import Part
from torchbandit.data import FeatureEncoder, Log
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.explorers import LightStart
from torchbandit.learner import ROLES, Learner
from torchbandit.live.choice import Choice, explain
from torchbandit.live.contexts import Features
from torchbandit.live.logs import as_log, statistics_for
from torchbandit.live.names import Names, amount, as_dict, distinct, per_arm, refuse_unknown
from torchbandit.live.plays import Play, Receipt
from torchbandit.problem import Problem
from torchbandit.state import migrations, storage

FORMAT_VERSION = migrations.newest("deployment")
_LOSING_ROUNDS = 50  # before a warning
_logger = logging.getLogger("torchbandit")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _locked(
    method: Callable[Concatenate["Deployment", Arguments], Result],
) -> Callable[Concatenate["Deployment", Arguments], Result]:
    @wraps(method)
    def guarded(self: "Deployment", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with self._lock:
            return method(self, *args, **kwargs)

    return guarded


@dataclass(frozen=True)
class _Terms:
    """What the next period is given unless told otherwise, and how plays expire."""

    budget: list[float]
    horizon: int
    expire_after: int | None
    default_reward: float | None


class Deployment:
    """Decides one round at a time under a hard budget. Threads may share it; a refused call changes nothing.

    Args:
        arms: their names.
        features: a fitted `FeatureEncoder`, or a sample DataFrame to fit one on; or the names or the count of
            plain numbers. An intercept is added.
        budget: {resource: amount}. Without one, only rewards matter.
        max_consumption: the most that one play can use: {resource: amount} or {resource: {arm: amount}}.
        horizon: how many decisions the budget should last.
        expire_after: a play still pending after this many further decisions is expired.
        default_reward: the reward of a play that expires without one, such as 0 for a click that never came.
        parts: any of a `Learner`'s, such as `estimator` or `chooser`.

    Example:
        >>> router = tb.Deployment(["small", "large"], ["length"], budget={"usd": 5},
        ...                        max_consumption={"usd": 0.02}, horizon=1000)
        >>> choice = router.act({"length": 120})
        >>> router.observe(choice.id, reward=1.0, consumption={"usd": 0.004}).complete
        True
    """

    _names: Names
    _terms: _Terms

    def __init__(
        self,
        arms: Iterable[str],
        features: FeatureEncoder | pd.DataFrame | Sequence[str] | int = 0,
        *,
        budget: Mapping[str, float] | None = None,
        max_consumption: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        expire_after: int | None = None,
        default_reward: float | None = None,
        seed: int = 0,
        **parts: Part,
    ) -> None:
        refuse_unknown("a keyword argument", parts, list(ROLES))
        resources = distinct("budget", list(as_dict("budget", budget)))
        names = Names(distinct("arms", arms), resources, retired=[], unnamed=int("pricer" in parts and not resources))
        if names.resources and horizon is None:
            raise InputError("a budget needs a horizon: the number of decisions that it should last")
        prepared, bounds = Features(features), per_arm("max_consumption", max_consumption, names.arms, names.resources)
        problem = Problem(
            arms=len(names.arms),
            features=len(prepared.encoder.names),
            horizon=10**9 if horizon is None else horizon,
            budget=names.vector(names.amounts("budget", budget)) if names.resources else [1.0] * names.unnamed or None,
            max_consumption=bounds if names.resources else 0.0,
            blocks=prepared.encoder.blocks,
        )
        terms = _Terms(
            problem.budget.tolist(),
            problem.horizon,
            None if expire_after is None else checks.whole("expire_after", expire_after),
            _optional_reward("default_reward", default_reward),
        )
        parts["explorer"] = parts.get("explorer") or LightStart()  # a play that would lose is skipped, budget or none
        learner = Learner(problem, seed=seed, **parts)  # type: ignore[arg-type]
        if terms.default_reward is not None:
            learner.estimator.check_rewards(torch.tensor([[terms.default_reward]]))
        self._assemble(learner, names, prepared, terms, dict.fromkeys(names.resources, 0))

    @_locked
    def act(self, context: Any = None, available: Iterable[str] | None = None) -> Choice:
        """Choose an arm, or none, and reserve its `max_consumption`.

        Args:
            context: a mapping, Series or vector that all arms share, or a DataFrame or array with a row per arm.
            available: the arms that may be played this round; all if not given.
        """
        learner, names = self._learner, self._names
        playable = names.mask(available)
        contexts = self._features.encode(context, names, playable)
        room = learner.ledger.room()
        decision = learner.act(contexts[None, None], None if playable.all() else playable[None, None])
        try:
            choice = explain(decision, learner, names, contexts, playable, room)
            if choice.arm is None:  # its outcome is known, and prices must fall while nothing is spent
                learner.observe(decision, [[0.0]], np.zeros((1, 1, names.width)))
                self._warn_of_negative_rewards(choice)
            self._expire_the_old(choice.id)
        except BaseException:  # a part failed, and the caller will never hear of this play
            if decision.round in learner.pending.open:
                learner.close(decision)
            raise
        return choice

    @_locked
    def observe(self, id: int, reward: float | None = None, consumption: Mapping[str, float] | None = None) -> Receipt:
        """Report all or part of a play's outcome. Each part is charged and learned from as it comes."""
        play = self._find(id)
        reward, used = _optional_reward("reward", reward), self._names.amounts("consumption", consumption)
        receipt = play.receipt(reward, used)
        if reward is not None:  # the last thing that could be refused
            self._learner.estimator.check_rewards(torch.full((1, 1), reward, dtype=torch.float64))
        for name in used.keys() & receipt.over_bound.keys():
            self._overruns[name] += 1
            message = "decision %d: arm %r used %g of %r, above its max_consumption of %g"
            _logger.warning(message, id, play.arm, used[name], name, play.bounds[name])
        self._report(play, reward, used)
        return receipt

    @_locked
    def cancel(self, id: int) -> None:
        """The play never happened: release its reservation, charge nothing and learn nothing."""
        play = self._find(id)
        if play.reward is not None or play.consumption:
            raise InputError(f"decision {id} has had feedback, so it did happen; complete it or expire it")
        self._learner.close(play.decision)

    @_locked
    def expire(self, id: int) -> None:
        """Stop waiting: charge each consumption that has not been reported at its bound.

        If the play has a reward, or there is a `default_reward`, it is learned from as charged. Otherwise only
        what was reported is.
        """
        play, default = self._find(id), self._terms.default_reward
        unreported = {name: bound for name, bound in play.bounds.items() if name not in play.consumption}
        if play.reward is None and default is None:
            self._learner.close(play.decision, self._names.numbered(unreported))
        else:
            self._report(play, default if play.reward is None else None, unreported)

    @_locked
    def add_arm(self, name: str, max_consumption: Mapping[str, float] | None = None) -> None:
        """Add an arm, or bring back a retired one with what was learned of it.

        `max_consumption` may be left out for a retired arm, or if all arms have the same.
        """
        names, bounds = self._names, self._learner.problem.max_consumption.numpy()
        name = distinct("arms", [*names.active, name])[-1]
        arms = names.arms if name in names.retired else [*names.arms, name]
        if max_consumption is not None:
            own = per_arm("max_consumption", max_consumption, [name], names.resources)
        elif name in names.retired or (bounds == bounds[0]).all():
            own = bounds[min(arms.index(name), len(bounds) - 1)]
        else:
            raise InputError(f"arm {name!r} needs a max_consumption, since the other arms' differ")
        bounds = np.pad(bounds, ((0, len(arms) - len(bounds)), (0, 0)))
        bounds[arms.index(name), : own.shape[-1]] = own
        self._revise(arms=len(arms), max_consumption=bounds)
        self._names = replace(names, arms=arms, retired=[arm for arm in names.retired if arm != name])

    @_locked
    def retire_arm(self, name: str) -> None:
        """Play an arm no more. Its pending plays still take feedback, and its data still informs its cluster."""
        refuse_unknown("retire_arm", [name], self._names.active)
        self._names = replace(self._names, retired=[*self._names.retired, str(name)])

    @_locked
    def top_up(self, amounts: Mapping[str, float], rounds: int = 0) -> None:
        """Add to this period's budget, and make it last `rounds` more decisions."""
        names, problem = self._names, self._learner.problem
        self._revise(
            budget=problem.budget + torch.from_numpy(names.vector(names.amounts("amounts", amounts))),
            horizon=problem.horizon + checks.whole("rounds", rounds, least=0),
        )

    @_locked
    def new_period(self, budget: Mapping[str, float] | None = None, horizon: int | None = None) -> None:
        """Start spending from 0, keeping the models and prices. Pending plays are charged to the new period.

        What is not given is as at the start of the last period, before any top-up.
        """
        names, terms = self._names, self._terms
        given = names.amounts("budget", budget)
        amounts = [given.get(name, old) for name, old in zip(names.resources, terms.budget, strict=False)]
        horizon = terms.horizon if horizon is None else checks.whole("horizon", horizon)
        terms = replace(terms, budget=amounts or terms.budget, horizon=horizon)
        renewed = torch.tensor(terms.budget, dtype=torch.float64)
        self._revise(budget=renewed, horizon=self._learner.round + horizon, new_period=True)
        self._terms = terms

    def warm_start(self, log: Log | Source, consumption: Mapping[str, Any] | None = None, **reading: Any) -> None:
        """Learn from a log with one played arm a row. It costs no budget.

        Args:
            log: a path, a DataFrame, or what `read_log` returned.
            consumption: what a play used of each resource that the log has no cost column for, in the form
                of `max_consumption`.
            reading: `columns`, `ignore` or `options`, as for `read_log`.
        """
        encoder = self._features.encoder
        # Reading takes seconds, and decisions need not wait for it. Arms added meanwhile move no position.
        statistics = statistics_for(as_log(log, reading, encoder=encoder), self._names, encoder, consumption)
        with self._lock:
            self._learner.warm_start(statistics)

    @property
    @_locked
    def arms(self) -> list[str]:
        """The arms that are not retired."""
        return self._names.active

    @property
    @_locked
    def labels(self) -> dict[str, int]:
        """Each arm's cluster as of the last refit; -1 is unassigned."""
        labels = dict(zip(self._names.arms, self._learner.labels[0].tolist(), strict=True))
        return {arm: labels[arm] for arm in self._names.active}

    @property
    @_locked
    def pending(self) -> list[int]:
        """The ids of the plays that wait for feedback, oldest first."""
        return list(self._learner.pending.open)

    @property
    @_locked
    def budget(self) -> dict[str, float]:
        """This period's, top-ups included."""
        return self._names.named(self._learner.problem.budget)

    @property
    @_locked
    def spent(self) -> dict[str, float]:
        """What has been charged in this period: each cost as it was reported, or its bound when it expired."""
        return self._names.named(self._learner.spent[0])

    @property
    @_locked
    def reserved(self) -> dict[str, float]:
        """What pending plays hold: the bound of each cost that has not been reported."""
        return self._names.named(self._learner.ledger.reserved[0])

    @property
    @_locked
    def prices(self) -> dict[str, float]:
        """The reward that a unit of each resource is worth now."""
        return self._names.named(self._learner.prices[0])

    @property
    @_locked
    def overruns(self) -> dict[str, int]:
        """How many plays have ever used more of each resource than their `max_consumption`."""
        return dict(self._overruns)

    @_locked
    def save(self, path: storage.FilePath) -> None:
        """Write everything to one file, pending plays and feature preparation included."""
        content = {
            "learner": self._learner.snapshot(),
            "names": asdict(self._names),
            "features": self._features.state(),
            "terms": asdict(self._terms),
            "overruns": self._overruns,
        }
        storage.write(path, "deployment", FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: storage.FilePath) -> "Deployment":
        """Read what `save` wrote. Parts of your own must be imported first: the file runs no code."""
        content = storage.read(path, "deployment", FORMAT_VERSION)
        deployment = cls.__new__(cls)
        deployment._assemble(
            Learner.restore(content["learner"]),
            Names(**content["names"]),
            Features.from_state(content["features"]),
            _Terms(**content["terms"]),
            content["overruns"],
        )
        return deployment

    def _assemble(self, learner: Learner, names: Names, features: Features, terms: _Terms, overruns: dict) -> None:
        self._learner, self._names, self._features, self._terms = learner, names, features, terms
        self._overruns, self._lock, self._losing_rounds = overruns, threading.RLock(), 0

    def _find(self, id: int) -> Play:
        return Play.find(id, self._learner, self._names)

    def _report(self, play: Play, reward: float | None, consumption: Mapping[str, float]) -> None:
        rewards = None if reward is None else np.full((1, 1), reward)
        self._learner.observe(play.decision, rewards, self._names.numbered(consumption), check=False)

    def _warn_of_negative_rewards(self, choice: Choice) -> None:
        if choice.reason == "unprofitable" and (choice._columns["reward"] < 0).all():
            self._losing_rounds += 1
            if self._losing_rounds == _LOSING_ROUNDS:
                _logger.warning(
                    "every arm's expected reward is below 0, so decisions are no-ops. To play the least bad arm, add "
                    "a constant to the rewards, or pass explorer=tb.explorers.LightStart(no_op=False)"
                )

    def _expire_the_old(self, newest: int) -> None:
        age, pending = self._terms.expire_after, self._learner.pending.open
        while age and (oldest := next(iter(pending), newest)) <= newest - age:
            self.expire(oldest)

    def _revise(self, new_period: bool = False, **changes: Any) -> None:
        self._learner.revise(Problem(**vars(self._learner.problem) | changes), new_period=new_period)


def _optional_reward(argument: str, value: Any) -> float | None:
    return None if value is None else amount(argument, value, signed=True)
