"""One worker's copy of a deployment. Only events change it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from torchbandit import snapshots
from torchbandit.core.part import Part
from torchbandit.explorers import LightStart
from torchbandit.live.books import Books
from torchbandit.live.contexts import Features
from torchbandit.live.events import Event
from torchbandit.live.monitor import Activity, Reading
from torchbandit.live.plays import Draw, Id, Play
from torchbandit.live.policy import LivePolicy, first_problem
from torchbandit.live.terms import Terms, digest


@dataclass
class Replica:
    """The books are the same in every worker. The policies hear the same feedback, in blocks of their own.

    Attributes:
        parts: those that the user chose, in words, or None if a file did not say.
        earlier: a digest of each argument that the terms had before a change.
        prices: [resources], those of the latest decision.
        logs: a digest of each warm start.
        finished: the tally that the last event filled, if it did.
    """

    books: Books
    policy: LivePolicy
    features: Features
    parts: dict[str, str] | None
    prices: list[float]
    tally: Activity = field(default_factory=Activity)
    logs: list[str] = field(default_factory=list)
    earlier: list[str] = field(default_factory=list)
    finished: Activity | None = None

    @classmethod
    def new(cls, terms: Terms, features: Features, parts: dict[str, Part], seed: int, now: float) -> "Replica":
        if terms.period:
            terms = terms.patient().at(now)
        problem = first_problem(terms, len(features.encoder.names), features.encoder.blocks)
        explorer = parts.get("explorer") or LightStart()  # a play that would lose is skipped, budget or none
        policy = LivePolicy(problem, seed=seed, **parts | {"explorer": explorer})  # type: ignore[arg-type]
        if terms.default_reward is not None:
            policy.check_reward(terms.default_reward)
        policy.follow(books := Books(terms, now if terms.is_timed else 0.0))
        chosen = {
            role: f"{type(part).__name__}({part.extra_repr()})" for role, part in parts.items() if part is not None
        }
        return cls(books, policy, features, chosen, [0.0] * problem.resources, Activity(time=books.time))

    def labels(self) -> dict[str, int]:
        names = self.books.terms.names
        labels = dict(zip(names.arms, self.policy.labels[0].tolist(), strict=True))
        return {arm: labels[arm] for arm in names.active}

    def find(self, id: Id) -> Play | None:
        return self.books.find(id) or self.policy.timetable.queue.get(id)

    def apply(self, event: Event) -> None:
        if event["time"] < self.books.time:
            self.set_time(event["time"])
        self.books.time, self.finished = event["time"], None
        match event["kind"]:
            case "draw":
                self._add(Draw(**event["draw"]), event["prices"])
            case "report" | "end":
                self._change(event)
            case "terms":
                self._revise(Terms.from_state(event["terms"]), event["new_period"])
            case "log":
                self.policy.take_log(event["samples"])
                self.logs.append(event["digest"])

    def set_time(self, now: float) -> None:
        self.books.set_time(now)
        self.tally.time = self.policy.call.time = now

    def start_at(self, prices: Mapping[str, float], samples: Sequence[np.ndarray]) -> None:
        """Before the first decision, take prices that were solved on a log. `samples` are some of its rows."""
        if not self.books.decisions and (resources := self.books.terms.names.resources):
            self.policy.start_at([prices.get(name, 0.0) for name in resources], samples)
            self.prices = self.policy.prices[0].tolist()

    def reading(self) -> Reading:
        books, names = self.books, self.books.terms.names
        return Reading(
            decisions=books.decisions,
            period=books.period,
            gone=books.decisions - books.before,
            to_come=books.to_come(books.time),
            budget=names.named(books.terms.budget),
            spent=names.named(books.spent),
            reserved=names.named(books.reserved),
            largest=names.named(map(max, zip(*books.terms.bounds, strict=True))),
            prices=names.named(self.prices),
            pending=len(books.open),
            labels=self.labels(),
        )

    def state(self, with_closed: bool = True) -> dict[str, Any]:
        """The content of a deployment's file. Thousands of plays load far faster as JSON than as a pickle."""
        self.policy.finish_refit()
        plain = {
            "books": self.books.state(with_closed),
            "waiting": [play.state() for play in self.policy.timetable.queue.values()],
            "parts": self.parts,
            "earlier": self.earlier,
            "prices": self.prices,
            "tally": asdict(self.tally),
            "logs": self.logs,
        }
        return {"learner": snapshots.take(self.policy), "features": self.features.state(), "records": json.dumps(plain)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Replica":
        plain, policy = json.loads(state["records"]), snapshots.restore(LivePolicy, state["learner"])
        books = Books.from_state(plain["books"])
        policy.follow(books, [books.find(saved["draw"]["id"]) or Play.from_state(saved) for saved in plain["waiting"]])
        features = Features.from_state(state["features"])
        kept = {name: plain[name] for name in ("parts", "prices", "logs", "earlier")}
        return cls(books, policy, features, tally=Activity(**plain["tally"]), **kept)

    def _revise(self, terms: Terms, new_period: bool) -> None:
        books, arguments = self.books, terms.arguments()
        changed = (digest(name, value) for name, value in books.terms.arguments().items() if value != arguments[name])
        self.earlier = list(dict.fromkeys([*self.earlier, *changed]))
        books.revise(terms, new_period)
        self.policy.adopt(terms)

    def _add(self, draw: Draw, prices: list[float]) -> None:
        books, self.prices = self.books, prices
        self.policy.hear_of(books.add(draw))
        self.tally.count(draw.reason or books.terms.names.arms[draw.arm], played=draw.arm >= 0)
        if self.tally.is_full(books.decisions, draw.time):
            self.finished, self.tally = self.tally, self.tally.successor(books.decisions, draw.time)

    def _change(self, event: Event) -> None:
        if (play := self.find(event["id"])) is None:
            play = Play.from_state(event["play"])
            play = replace(play, taught=play.known, priced=True)
        was_closed, known, reward = play.closed, play.known, play.outcomes[0]
        self.books.change(play, event)
        if 0 in play.known:  # a late one may replace the default
            self.tally.earn(play.outcomes[0] - reward, plays=0 not in known)
        if not was_closed:
            self.policy.hear_of(play, len(known))
            return
        if play.known != known:
            self.policy.hear_of(play, 0)
        self.policy.note_news()
