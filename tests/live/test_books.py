"""Any sequence of calls keeps a deployment's books equal to a set kept here, in exact fractions."""

import tempfile
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from torchbandit import InputError, clusterers, estimators
from torchbandit.live import Deployment

RESOURCES = ("usd", "seconds")


def written(amount):
    return Fraction(str(amount))


def each_resource(values):
    return st.fixed_dictionaries(dict.fromkeys(RESOURCES, values))


bounds = each_resource(st.sampled_from([0.3, 1.0, 0.7, 0.1, 0.0]))
budgets = each_resource(st.sampled_from([3.3, 1.0, 7.9, 0.75]))
shares = each_resource(st.sampled_from([1.0, 0.37, 0.0]))
picks = st.integers(0, 1000)
seldom = st.sampled_from([False, False, False, False, True])
has_pending = precondition(lambda self: self.plays)


@dataclass
class Play:
    bounds: dict
    known: dict = field(default_factory=dict)
    is_current: bool = True


class Books(RuleBasedStateMachine):
    @initialize(budget=budgets, first=bounds, second=bounds, expire_after=st.sampled_from([None, 6]), default=seldom)
    def start(self, budget, first, second, expire_after, default):
        # The books do not depend on the model, and the default's refits would take most of the time.
        parts = {} if default else {"clusterer": clusterers.OnePerArm(), "estimator": estimators.ClusterRidge()}
        self.bounds, self.retired, self.expire_after = {"a": first, "b": second}, set(), expire_after
        self.budget = {name: written(amount) for name, amount in budget.items()}
        self.spent, self.plays, self.decisions = dict.fromkeys(RESOURCES, Fraction(0)), {}, 0
        self.lapsed = set()  # which still take feedback
        most = {name: {"a": first[name], "b": second[name]} for name in RESOURCES}
        self.deployment = Deployment(
            ["a", "b"], 1, budget=budget, max_consumption=most, horizon=30, expire_after=expire_after, **parts
        )

    def held(self, name):
        return sum(
            written(play.bounds[name]) for play in self.plays.values() if play.is_current and name not in play.known
        )

    def fits(self, arm):
        return all(
            self.spent[name] + self.held(name) + written(self.bounds[arm][name]) <= self.budget[name]
            for name in RESOURCES
        )

    def pick(self, pick):
        return list(self.plays)[pick % len(self.plays)]

    def charge(self, id):
        play = self.plays.pop(id)
        for name in RESOURCES:
            self.spent[name] += written(0 if name in play.known else play.bounds[name]) * play.is_current

    @rule(contexts=st.lists(st.integers(-3, 3), min_size=1, max_size=4), mask=st.sampled_from([0, 0, 1, 2, 5]))
    def act(self, contexts, mask):
        available = [arm for i, arm in enumerate(self.bounds) if not mask >> i & 1]
        playable = set(available) - self.retired
        for context in contexts:
            choice = self.deployment.act([context], available)
            assert choice.id == self.decisions
            self.decisions += 1
            if choice.arm is not None:
                assert choice.arm in playable and self.fits(choice.arm)
                self.plays[choice.id] = Play(self.bounds[choice.arm])
            elif choice.reason != "unprofitable":
                assert not any(map(self.fits, playable))
            if self.expire_after and choice.id - self.expire_after in self.plays:
                self.charge(choice.id - self.expire_after)
                self.lapsed.add(choice.id - self.expire_after)

    @has_pending
    @rule(pick=picks, shares=shares, now=st.sampled_from([3, 3, 1, 2]), reward=st.floats(0, 1), backwards=st.booleans())
    def observe(self, pick, shares, now, reward, backwards):
        id = self.pick(pick)
        play = self.plays[id]
        outcomes = {"reward": reward} | {name: shares[name] * play.bounds[name] for name in RESOURCES}
        unknown = [name for name in sorted(outcomes, reverse=backwards) if name not in play.known]
        report = {name: outcomes[name] for name in unknown[:now]}
        play.known |= report
        for name in report.keys() & self.spent.keys():
            self.spent[name] += written(report[name]) * play.is_current
        receipt = self.deployment.observe(id, report.pop("reward", None), report)
        assert receipt.complete == (len(play.known) == 3)
        if receipt.complete:
            self.charge(id)

    @has_pending
    @rule(pick=picks)
    def cancel(self, pick):
        id = self.pick(pick)
        if self.plays[id].known:
            with pytest.raises(InputError, match="did happen"):
                self.deployment.cancel(id)
        else:
            self.deployment.cancel(id)
            del self.plays[id]

    @has_pending
    @rule(pick=picks)
    def expire(self, pick):
        self.deployment.expire(id := self.pick(pick))
        self.charge(id)

    @rule(pick=picks)
    def observe_what_is_not_pending(self, pick):
        if (id := pick % (self.decisions + 2)) not in self.plays.keys() | self.lapsed:
            with pytest.raises(InputError, match="is closed" if id < self.decisions else "unknown id"):
                self.deployment.observe(id, 1.0, dict.fromkeys(RESOURCES, 0.1))

    @rule(arm=st.sampled_from("abcd"), most=bounds)
    def add_or_retire(self, arm, most):
        if arm in self.bounds and arm not in self.retired:
            self.deployment.retire_arm(arm)
            self.retired.add(arm)
        else:
            self.deployment.add_arm(arm, most)
            self.bounds[arm] = most
            self.retired.discard(arm)

    @rule(amounts=budgets, rounds=st.integers(0, 10))
    def top_up(self, amounts, rounds):
        self.deployment.top_up(amounts, rounds)
        self.budget = {name: self.budget[name] + written(amounts[name]) for name in RESOURCES}

    @rule(budget=budgets)
    def new_period(self, budget):
        self.deployment.new_period(budget)
        self.budget = {name: written(amount) for name, amount in budget.items()}
        self.spent = dict.fromkeys(RESOURCES, Fraction(0))
        for play in self.plays.values():
            play.is_current = False

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.deployment.save(Path(folder, "deployment.pt"))
            self.deployment = Deployment.load(Path(folder, "deployment.pt"))

    @invariant()
    def the_books_agree_and_the_worst_case_fits(self):
        deployment = self.deployment
        assert deployment.pending == list(self.plays)
        assert deployment.arms == [arm for arm in self.bounds if arm not in self.retired]
        for name in RESOURCES:
            assert self.spent[name] + self.held(name) <= self.budget[name]
            found = deployment.budget[name], deployment.spent[name], deployment.reserved[name]
            assert found == tuple(map(float, (self.budget[name], self.spent[name], self.held(name))))

    def teardown(self):
        if hasattr(self, "deployment"):
            for id in self.deployment.pending:
                self.deployment.expire(id)
            assert self.deployment.reserved == dict.fromkeys(RESOURCES, 0.0)
            assert all(self.deployment.spent[name] <= float(self.budget[name]) for name in RESOURCES)


TestBooks = Books.TestCase
TestBooks.settings = settings(
    max_examples=25,
    stateful_step_count=40,
    derandomize=True,
    deadline=None,
    phases=[Phase.generate, Phase.shrink],
    suppress_health_check=[HealthCheck.too_slow],
)
