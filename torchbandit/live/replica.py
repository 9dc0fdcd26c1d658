"""One worker's copy of a deployment. Only events change it."""

import base64
import json
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from torchbandit import snapshots
from torchbandit.core.part import Part
from torchbandit.io import migrations, storage
from torchbandit.live.books import REMEMBERED, Books
from torchbandit.live.contexts import Features
from torchbandit.live.events import Event
from torchbandit.live.monitor import Activity, Reading
from torchbandit.live.plays import Id, Play, Standing
from torchbandit.live.policy import LivePolicy, first_problem
from torchbandit.live.reports import Reports
from torchbandit.live.terms import Terms, digest

FORMAT = "deployment", migrations.newest("deployment")
_MOST_PRESUMED = 64  # plays, at one decision
_PLAIN = ("parts", "prices", "logs", "earlier", "changes", "origin", "restored")


@dataclass
class Replica:
    """The books are the same in every worker. The policies hear the same feedback, in blocks of their own.

    Attributes:
        parts: those that the user chose, in words, or None if a file did not say.
        prices: [resources], those of the latest decision.
        logs: a digest of each warm start.
        earlier: a digest of each argument that the terms had before a change.
        changes: a digest of each change of the terms that came with an id, by that id.
        origin: a digest of the file that it was loaded from, empty if there was none, or None if that is not known.
        restored: how many decisions there had been when its models were last restored, and the numbers of those that
            were pending. The models know nothing of the others.
        finished: the tally that the last decision filled, if it did.
        unanswered: with a `default_reward`, the plays whose reward is neither known nor presumed, oldest first.
    """

    books: Books
    policy: LivePolicy
    features: Features
    parts: dict[str, str] | None
    prices: list[float]
    tally: Activity
    reports: Reports = field(default_factory=Reports)
    logs: list[str] = field(default_factory=list)
    earlier: list[str] = field(default_factory=list)
    changes: dict[str, str] = field(default_factory=dict)
    origin: str | None = ""
    restored: tuple[int, Sequence[int]] = (0, ())
    finished: Activity | None = None
    unanswered: deque[Play] = field(init=False)

    def __post_init__(self) -> None:
        self.unanswered = deque(self.books.open.values() if self.books.terms.default_reward is not None else ())

    @classmethod
    def new(cls, terms: Terms, features: Features, parts: dict[str, Part], seed: int) -> "Replica":
        problem = first_problem(terms, len(features.encoder.names), features.encoder.blocks)
        policy = LivePolicy(problem, seed=seed, **parts)  # type: ignore[arg-type]
        if terms.default_reward is not None:
            policy.check_reward(terms.default_reward)
        policy.follow(books := Books(terms, 0.0))
        chosen = {
            role: f"{type(part).__name__}({part.extra_repr()})" for role, part in parts.items() if part is not None
        }
        return cls(books, policy, features, chosen, [0.0] * problem.resources, Activity())

    def start(self, now: float, shared: bool) -> None:
        """Begin to keep time, if the terms need it and none is kept yet."""
        books = self.books
        books.terms = books.terms.patient(shared)
        if not books.time and (shared or books.terms.is_timed):
            books.terms = replace(books.terms, boundary=books.terms.boundary or now)
            books.start_clock(now)
            self.tally.time = self.policy.call.time = now

    def labels(self) -> dict[str, int]:
        names = self.books.terms.names
        labels = dict(zip(names.arms, self.policy.labels[0].tolist(), strict=True))
        return {arm: labels[arm] for arm in names.active}

    def find(self, id: Id) -> Play | None:
        return self.books.find(id) or self.policy.timetable.queue.get(id) or self.policy.amended.get(id)

    def apply(self, event: Event) -> None:
        self.policy.call.time = event["time"]
        match event["kind"]:
            case "draw":
                self._add(event)
            case "report" | "end":
                self._change(event)
            case "terms":
                self._revise(event)
            case "log":
                self.policy.take_log(event["samples"])
                self.logs.append(event["digest"])
            case "models":
                self.policy = self.with_models(base64.b64decode(event["file"]), self.policy)
                self.restored = self.books.decisions, [play.draw.number for play in self.books.open.values()]

    def with_models(self, file: bytes, present: LivePolicy) -> LivePolicy:
        """A policy to follow `present`, from a saved deployment."""
        present.finish_refit()
        policy = Replica.from_state(storage.parse(file, "the restored file", *FORMAT)).policy
        policy.take_over(present)
        return policy

    def start_at(self, prices: Mapping[str, float], samples: Sequence[np.ndarray]) -> None:
        """Before the first decision, take prices that were solved on a log. `samples` are some of its rows."""
        if not self.books.decisions and (resources := self.books.terms.names.resources):
            self.policy.start_at([prices.get(name, 0.0) for name in resources], samples)
            self.prices = self.policy.prices[0].tolist()

    def reading(self) -> Reading:
        books, names = self.books, self.books.terms.names
        period = books.period(books.time)
        return Reading(
            decisions=books.decisions,
            period=period.number,
            gone=period.decisions,
            to_come=books.to_come(books.time).sure,
            budget=names.named(period.budget),
            spent=names.named(map(float, period.spent)),
            reserved=names.named(map(float, period.reserved)),
            largest=names.named(map(max, zip(*books.terms.bounds, strict=True))),
            prices=names.named(self.prices),
            pending=len(books.open),
            labels=self.labels(),
        )

    def state(self, with_closed: bool = True) -> dict[str, Any]:
        """The content of a deployment's file. Thousands of plays load far faster as JSON than as a pickle."""
        self.policy.finish_refit()
        plain = {name: getattr(self, name) for name in _PLAIN} | {
            "books": self.books.state(with_closed),
            "waiting": [play.state() for play in self.policy.timetable.queue.values()],
            "amended": [play.state() for play in self.policy.amended.values()],
            "tally": asdict(self.tally),
            "reports": asdict(self.reports),
        }
        return {"learner": snapshots.take(self.policy), "features": self.features.state(), "records": json.dumps(plain)}

    def as_bytes(self, with_closed: bool = False) -> bytes:
        return storage.as_bytes(*FORMAT, self.state(with_closed))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Replica":
        plain, policy = json.loads(state["records"]), snapshots.restore(LivePolicy, state["learner"])
        books, queues = Books.from_state(plain["books"]), (plain["waiting"], plain["amended"])
        plays = {saved["draw"]["id"]: Play.from_state(saved) for queue in queues for saved in queue}
        plays = {id: books.find(id) or play for id, play in plays.items()}
        policy.follow(books, *([plays[saved["draw"]["id"]] for saved in queue] for queue in queues))
        kept = {name: plain[name] for name in _PLAIN}
        kept |= {"tally": Activity(**plain["tally"]), "reports": Reports(**plain["reports"])}
        return cls(books, policy, Features.from_state(state["features"]), **kept)

    def _revise(self, event: Event) -> None:
        books, before = self.books, self.books.terms.arguments()
        books.enter(event)
        changed = (name for name, value in books.terms.arguments().items() if value != before[name])
        self.earlier = list(dict.fromkeys([*self.earlier, *(digest(name, before[name]) for name in changed)]))
        if event["change"]:
            self.changes = dict([*self.changes.items(), event["change"]][-REMEMBERED:])
        self.policy.adopt(books.terms.bounds, event["budget"])

    def _add(self, event: Event) -> None:
        books, self.prices, self.finished = self.books, event["prices"], None
        is_renewal = bool(books.accounts.periods) and event["period"] not in books.accounts.periods
        play = books.enter(event)
        assert play
        if is_renewal:
            self.policy.adopt(books.terms.bounds, books.period(books.time).budget)
        self.policy.hear_of(play)
        draw = play.draw
        self.reports.plays += draw.arm >= 0
        if books.terms.default_reward is not None:
            self.unanswered.append(play)
            self._presume()
        self.tally.count(draw.reason or books.terms.names.arms[draw.arm], played=draw.arm >= 0)
        if self.tally.is_full(books.decisions, draw.time):
            self.finished, self.tally = self.tally, self.tally.successor(books.decisions, draw.time)

    def _presume(self) -> None:
        """Successes come early and the defaults of expiry late, so whichever arm is being played would look perfect.

        The models therefore take a play's defaults once its reward is unlikely to come. The books still wait.
        """
        latest = self.books.decisions - self.reports.wait(self.books.decisions)
        for _ in range(min(len(self.unanswered), _MOST_PRESUMED)):
            if not ((play := self.unanswered[0]).closed or 0 in play.known):
                if play.draw.number >= latest:
                    return
                was = play.standing()
                play.presume(self.books.terms.defaults(play.draw))
                self._pass_on(play, was)
            self.unanswered.popleft()

    def _change(self, event: Event) -> None:
        if (play := self.find(event["id"])) is None:
            play = Play.from_state(event["play"])
            play = replace(play, taught=play.known, priced=True, superseded=None)
        was, was_closed, had_reward = play.standing(), play.closed, 0 in play.reported
        self.books.enter(event, play)
        self.reports.plays -= play.status == "cancelled"
        if 0 in play.reported and not had_reward:
            self.reports.count(play.outcomes[0], play.draw.number, self.books.decisions)
        (first, pending), number = self.restored, play.draw.number
        self._pass_on(play, was, is_learned=number >= first or number in pending)
        if was_closed:  # the budget that is left has changed
            self.policy.note_news()

    def _pass_on(self, play: Play, was: Standing, is_learned: bool = True) -> None:
        self.tally.earn(play.outcomes[0] - was.outcomes[0], plays=(0 in play.known) - (0 in was.known))
        if is_learned:
            self.policy.hear_of_change(play, was)
