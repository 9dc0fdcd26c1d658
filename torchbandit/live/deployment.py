"""One learner in live use."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import torch

from torchbandit.arguments import as_list, refuse_unknown
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.data import FeatureEncoder, Log
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.io import storage
from torchbandit.learner import Learner
from torchbandit.live import background, calls, events, history, joining
from torchbandit.live.accounts import Period
from torchbandit.live.books import Books
from torchbandit.live.choice import Choice
from torchbandit.live.contexts import Features
from torchbandit.live.journal import Clock, Journal
from torchbandit.live.monitor import Watcher
from torchbandit.live.names import samples_for
from torchbandit.live.plays import Id, Receipt
from torchbandit.live.replica import FORMAT, Replica
from torchbandit.live.stores import Store, is_database
from torchbandit.live.terms import Terms
from torchbandit.roles import ROLES
from torchbandit.samples import as_log

_PRICED_ROWS = 500  # of a log, that a pricer is shown
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _locked(
    method: Callable[Concatenate["Deployment", Arguments], Result],
) -> Callable[Concatenate["Deployment", Arguments], Result]:
    @wraps(method)
    def guarded(self: "Deployment", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with self._journal:
            return method(self, *args, **kwargs)

    return guarded


class Deployment:
    """Decides one round at a time under a hard budget. A refused call changes nothing.

    Threads may share it. Processes and machines share it through a `store`.

    Args:
        arms: their names.
        features: a fitted `FeatureEncoder`, or a sample DataFrame to fit one on; or the names or the count of
            plain numbers. An intercept is added.
        budget: {resource: amount}. Without one, only rewards matter.
        max_consumption: the most that one play can use: {resource: amount} or {resource: {arm: amount}}.
        horizon: how many decisions the budget should last. With a `period` it is optional, and a first guess.
        period: "hour", "day", "week", "month" or a timedelta, after which the budget renews.
        timezone: the one in which hours, days, weeks and months begin.
        clock: gives the time in Unix seconds. Left out, it is a PostgreSQL store's, or else this machine's.
        store: an SQLite file or a postgresql:// URL. The same call in every worker joins it.
        log_dir: a folder for TensorBoard.
        expire_after: a play still pending after this many further decisions, or after this timedelta, is expired.
            With a `period`, a `store` or either default below, it is an hour if not given.
        default_reward: the reward of a play that expires without one, such as 0 for a click that never came.
        default_consumption: what such a play used, in the form of `max_consumption`. What is left out is charged
            at its bound, which alone keeps the budget whatever bills come later.
        background_refits: whether refits run in a thread beside the requests. If not, they run within the calls, and
            a seed always gives the same decisions. Left out, they run beside the requests if the estimator and the
            clusterer are `thread_safe`, and arms x (1 + resources) x features^2 is 250,000 or more.
        parts: any of a `Learner`'s, such as `estimator` or `chooser`.

    Example:
        >>> router = tb.Deployment(["small", "large"], ["length"], budget={"usd": 5},
        ...                        max_consumption={"usd": 0.02}, period="day")
        >>> choice = router.act({"length": 120}, id="request-17")
        >>> router.observe(choice.id, reward=1.0, consumption={"usd": 0.004}).complete
        True
    """

    def __init__(
        self,
        arms: Iterable[str],
        features: FeatureEncoder | pd.DataFrame | Sequence[str] | int = 0,
        *,
        budget: Mapping[str, float] | None = None,
        max_consumption: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        period: str | timedelta | None = None,
        timezone: str = "UTC",
        clock: Clock | None = None,
        store: storage.FilePath | None = None,
        log_dir: storage.FilePath | None = None,
        expire_after: int | timedelta | None = None,
        default_reward: float | None = None,
        default_consumption: Mapping[str, Any] | None = None,
        seed: int = 0,
        background_refits: bool | None = None,
        **parts: Part,
    ) -> None:
        refuse_unknown("a keyword argument", parts, list(ROLES))
        expiry = expire_after, default_reward, default_consumption
        terms = Terms.checked(arms, budget, max_consumption, horizon, period, timezone, *expiry)
        self._start(Replica.new(terms, Features(features), parts, seed), clock, store, log_dir, background_refits)

    @_locked
    def act(
        self,
        context: Any = None,
        available: Iterable[str] | None = None,
        *,
        id: str | None = None,
        max_consumption: Mapping[str, Any] | None = None,
    ) -> Choice:
        """Choose an arm, or none, and reserve its bound. With a store, that is committed before it returns.

        Args:
            context: a mapping, Series or vector that all arms share, or a DataFrame or array with a row per arm.
            available: the arms that may be played this round; all if not given.
            id: your own name for the decision. The same request under it gets the same choice and counts once,
                and another is refused.
            max_consumption: this request's bounds, for any of the resources and arms.
        """
        available = None if available is None else as_list("available", available)
        id = None if id is None else calls.own_id(id)
        return calls.decide(self._journal, calls.Request(context, available, id, max_consumption), self._watcher)

    @_locked
    def observe(self, id: Id, reward: float | None = None, consumption: Mapping[str, float] | None = None) -> Receipt:
        """Report all or part of a play's outcome. Each part is charged and learned from as it comes.

        Under an id of your own, a repeated report counts once.
        """
        return calls.report(self._journal, id, reward, consumption, self._watcher)

    @_locked
    def amend(self, id: Id, consumption: Mapping[str, float] | None = None, *, reward: float | None = None) -> Receipt:
        """Correct a play's costs or its reward, in the books of its period and in the models. It may be closed."""
        return calls.report(self._journal, id, reward, consumption, self._watcher, amends=True)

    @_locked
    def cancel(self, id: Id) -> None:
        """The play never happened: release its reservation, charge nothing and learn nothing."""
        calls.end(self._journal, id, "cancelled")

    @_locked
    def expire(self, id: Id) -> None:
        """Stop waiting: charge each consumption that has not been reported at its default, or else at its bound.

        If the play has a reward, or there is a `default_reward`, it is learned from as charged. Otherwise only
        what was reported or has a default is.
        """
        calls.end(self._journal, id, "expired")

    @_locked
    def add_arm(self, name: str, max_consumption: Mapping[str, float] | None = None) -> None:
        """Add an arm, or bring back a retired one with what was learned of it.

        `max_consumption` may be left out for a retired arm, or if all arms have the same.
        """
        calls.change_arms(self._journal, lambda terms: terms.with_arm(name, max_consumption))

    @_locked
    def retire_arm(self, name: str) -> None:
        """Play an arm no more. Its pending plays still take feedback, and its data still informs its cluster."""
        calls.change_arms(self._journal, lambda terms: terms.without_arm(name))

    @_locked
    def top_up(self, amounts: Mapping[str, float], rounds: int = 0, *, id: str | None = None) -> None:
        """Add to this period's budget, and make it last `rounds` more decisions. Calls with one `id` count once."""
        calls.top_up(self._journal, amounts, rounds, id)

    @_locked
    def set_budget(self, budget: Mapping[str, float]) -> None:
        """Set the budget of this period and of later ones, for any of the resources.

        If it is 0, or no more than is spent, only the arms that use none of that resource are played.
        """
        calls.set_budget(self._journal, budget)

    @_locked
    def new_period(
        self, budget: Mapping[str, float] | None = None, horizon: int | None = None, *, id: str | None = None
    ) -> None:
        """Start spending from 0, keeping the models and prices. Calls with one `id` count once.

        What is not given is as at the start of the last period, before any top-up. Pending plays stay in the period
        of their decision. With a `period`, the next renewal comes when it would have.
        """
        calls.new_period(self._journal, budget, horizon, id)

    @_locked
    def restore_models(self, path: storage.FilePath) -> None:
        """Take the models from a file that `save` wrote, in every worker. Books, terms and arms stay as they are."""
        saved = joining.read(path)
        file = saved.as_bytes()
        rehearsed = []

        def event(now: float) -> events.Event:
            if (terms := self._replica.books.terms) not in rehearsed:  # other workers may force many attempts
                joining.check_models(saved, self._replica, path)
                self._replica.with_models(file, self._replica.policy.twin(with_books=True))
                rehearsed.append(terms)
            return events.models(file, now)

        self._journal.enter(event)

    def warm_start(self, log: Log | Source, consumption: Mapping[str, Any] | None = None, **reading: Any) -> None:
        """Learn from a log with one played arm a row. It costs no budget. A store takes the same log only once.

        Args:
            log: a path, a DataFrame, or what `read_log` returned.
            consumption: what a play used of each resource that the log has no cost column for, in the form
                of `max_consumption`.
            reading: `columns`, `ignore` or `options`, as for `read_log`.
        """
        with self._journal:
            names, encoder = self._books().terms.names, self._replica.features.encoder
        # Reading takes seconds, and decisions need not wait for it. Arms added meanwhile move no position.
        log = as_log(history.with_own_names(log, encoder.columns), reading, encoder=encoder)
        samples = samples_for(log, names, encoder, consumption)
        digest = hashlib.sha256(b"".join(values.tobytes() for values in samples)).hexdigest()

        def event(now: float) -> events.Event | None:
            return None if self._journal.store and digest in self._replica.logs else events.log(digest, samples, now)

        with self._journal:
            self._replica.policy.estimator.check_rewards(torch.from_numpy(samples[2][None, :, 0]))
            if self._journal.store and digest not in self._replica.logs:
                self._replica.policy.twin().take_log(samples)
            self._journal.enter(event)

    def history(self, everything: bool = False) -> pd.DataFrame:
        """The store's plays as a log that `read_log` takes, oldest first.

        Its columns are `round`, `id`, `timestamp`, `arm`, `propensity`, `reward`, a `cost_*` for each resource, and
        the features.

        Args:
            everything: also give no-ops and the plays that lack an outcome, with a `status` column.
        """
        with self._journal:
            store, now = self._store("history"), self._journal.level()
            books, columns = self._replica.books, self._replica.features.encoder.columns
            last, terms = self._journal.position or 0, books.terms
            overdue = [events.end(play, "lapsed", terms, now) for play in books.overdue(now)]
        return history.history(store, last, overdue, terms, columns, everything)

    @_locked
    def prune(self, older_than: timedelta) -> int:
        """Delete the store's rows that are older than this, and give their number. Books and models lose nothing.

        Their plays leave `history`, and can no longer be amended or recognised as repeats.
        """
        if not isinstance(older_than, timedelta) or older_than < timedelta():
            raise InputError(f"older_than must be a timedelta that is not negative, got {older_than!r:.80}")
        return self._journal.prune(self._store("prune"), older_than.total_seconds())

    @property
    @_locked
    def arms(self) -> list[str]:
        """The arms that are not retired."""
        return self._books().terms.names.active

    @property
    @_locked
    def labels(self) -> dict[str, int]:
        """Each arm's cluster as of the last refit; -1 is unassigned."""
        now = self._journal.level()
        self._replica.policy.learn_or_refit(now)
        return self._replica.labels()

    @property
    @_locked
    def pending(self) -> list[Id]:
        """The ids of the plays that wait for feedback, oldest first."""
        now = self._journal.level()
        return [play.draw.id for play in self._replica.books.pending(now)]

    @property
    @_locked
    def budget(self) -> dict[str, float]:
        """This period's, top-ups included."""
        return self._named(self._period().budget)

    @property
    @_locked
    def spent(self) -> dict[str, float]:
        """What this period's plays have been charged: each cost as it was reported, or as it expired."""
        return self._named(map(float, self._period().spent))

    @property
    @_locked
    def reserved(self) -> dict[str, float]:
        """What this period's pending plays hold: the bound of each cost that has not been reported."""
        return self._named(map(float, self._period().reserved))

    @property
    @_locked
    def prices(self) -> dict[str, float]:
        """The reward that a unit of each resource is worth now. With a store, it is as at the latest decision."""
        self._journal.level()
        return self._named(self._replica.prices if self._journal.store else self._replica.policy.prices[0].tolist())

    @property
    @_locked
    def overruns(self) -> dict[str, int]:
        """How many plays have ever used more of each resource than their `max_consumption`."""
        return self._named(self._books().overruns)

    @_locked
    def save(self, path: storage.FilePath) -> None:
        """Write everything to one file, pending plays and feature preparation included. It does not name a store."""
        self._journal.level()
        if is_database(path):
            raise InputError(f"{path} is a store or another database, which save would destroy")
        storage.write(path, *FORMAT, self._replica.state(), private=True)

    @classmethod
    def load(
        cls,
        path: storage.FilePath,
        *,
        clock: Clock | None = None,
        store: storage.FilePath | None = None,
        log_dir: storage.FilePath | None = None,
        background_refits: bool | None = None,
    ) -> "Deployment":
        """Read what `save` wrote. Parts of your own must be imported first: the file runs no code.

        A new `store` starts from the file, and later calls with that file join it. A store that began otherwise is
        refused: `open` joins one, and `restore_models` gives it a file's models.
        """
        deployment = cls.__new__(cls)
        deployment._start(joining.read(path, for_store=store is not None), clock, store, log_dir, background_refits)
        return deployment

    @classmethod
    def open(
        cls,
        store: storage.FilePath,
        *,
        clock: Clock | None = None,
        log_dir: storage.FilePath | None = None,
        background_refits: bool | None = None,
    ) -> "Deployment":
        """Join a store that exists, on its own terms. Parts of your own must be imported first."""
        deployment = cls.__new__(cls)
        deployment._start(None, clock, store, log_dir, background_refits)
        return deployment

    @_locked
    def __getstate__(self) -> dict[str, Any]:
        if self._journal.store:
            raise InputError("a deployment with a store cannot be pickled or copied: make the same call in each worker")
        self._replica.policy.finish_refit()
        return vars(self)

    def _start(self, own: Replica | None, clock: Any, store: Any, log_dir: Any, background_refits: Any) -> None:
        self._journal = Journal(clock, background.checked_choice(background_refits))
        self._watcher = Watcher(log_dir)
        warm_up()
        joining.begin(self._journal, own, store)

    def _start_from(self, log: Log, prices: Mapping[str, float]) -> None:
        """Learn from a log, and take the prices that were solved on it."""
        self.warm_start(log)
        samples = samples_for(log, self._books().terms.names, log.encoder, None)
        some = np.random.default_rng(0).permutation(len(log.played))[:_PRICED_ROWS]
        self._replica.start_at(prices, [values[some] for values in samples])

    @property
    def _replica(self) -> Replica:
        return self._journal.replica

    def _books(self) -> Books:
        self._journal.level()
        return self._replica.books

    def _period(self) -> Period:
        now = self._journal.level()
        return self._replica.books.statement(now)

    def _named(self, amounts: Iterable[Any]) -> dict[str, Any]:
        return self._replica.books.terms.names.named(amounts)

    def _store(self, method: str) -> Store:
        if self._journal.store is None:
            raise InputError(f"{method} needs a store, as in Deployment(..., store='router.db')")
        return self._journal.store


@cache
def warm_up() -> None:
    """A kernel is compiled for dtypes and not for sizes, so a tiny learner meets all that the default needs."""
    policy = Learner(Problem(arms=2, features=2, horizon=100, budget=50.0))
    for round in range(12):
        contexts = torch.tensor([[[[1.0, round]]]], dtype=torch.float64)
        decision = policy.act(contexts, [[[True, True]]] if round % 2 else None)
        policy.observe(decision, decision.propensities)
        if round == 10:  # outcomes that come apart
            policy.refit()
        policy.observe(decision, consumption=contexts[..., 0] / 2)
