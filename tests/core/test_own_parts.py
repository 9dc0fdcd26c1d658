"""What a researcher's own parts may rely on."""

import pytest
import torch

import torchbandit as tb
from tests.parts import SHIPPED, check_with_given_clusters
from torchbandit.environments import Synthetic
from torchbandit.estimators import Estimator, Posterior, Prediction


def world():
    return Synthetic(6, 2, 3, 2, horizon=300, budget_rate=0.4, dtype="float64").start(2)


def played(**parts):
    environment = world()
    learner = tb.Learner(environment.problem, 2, clusterer=tb.clusterers.GivenClusters(environment.labels), **parts)
    return learner, tb.simulate(learner, environment, block=7)


class Means(Estimator):
    """Each arm's mean outcomes, with no linear model behind them."""

    def setup(self):
        self.counts = torch.zeros(self.stream.runs, self.problem.arms).double()
        self.sums = torch.zeros(self.stream.runs, self.problem.arms, self.problem.outputs).double()
        self.rounds = 0

    def update(self, statistics, plays):
        own = (plays.arms.unsqueeze(-1) == torch.arange(self.problem.arms, device=plays.arms.device)).double()
        self.counts, self.sums = self.counts + own.sum(1), self.sums + own.mT @ plays.outcomes
        self.rounds += plays.arms.shape[1]

    def forward(self):
        return Prediction(self.predict, self.counts)

    def predict(self, contexts):
        counts = 1 + self.counts[:, None, :, None]
        return (self.sums.unsqueeze(1) / counts).expand(-1, contexts.shape[1], -1, -1), 0.3 / counts.sqrt()


@pytest.mark.parametrize("oracle", SHIPPED["oracle"])
@pytest.mark.parametrize("pricer", ["Solved", "Paced", "MirrorDescent"])
def test_an_estimator_sees_every_play_once_and_serves_every_oracle(oracle, pricer):
    learner, tally = played(estimator=Means(), oracle=SHIPPED["oracle"][oracle](0), pricer=SHIPPED["pricer"][pricer](0))
    learner.refit()
    estimator = learner.estimator
    assert (estimator.rounds, estimator.counts.sum(1).tolist()) == (300, (300 - tally.no_ops).tolist())
    assert torch.allclose(estimator.sums.sum(1), torch.cat([tally.realised.unsqueeze(1), learner.spent], 1))
    assert (tally.no_ops < 200).all()


def test_state_in_plain_attributes_keeps_the_contract():
    tb.testing.check_part(Means())
    assert played(estimator=Means())[0].to("meta").estimator.sums.is_meta


def test_an_added_arm_is_refused_if_the_estimator_has_no_room_for_it():
    router = tb.Deployment(["a", "b"], estimator=Means())
    with pytest.raises(tb.InputError, match="Means has 2 arms, not 3: add them in its revise"):
        router.add_arm("c")
    assert router.act().arm in router.arms == ["a", "b"]


def test_an_update_before_the_first_fit_finds_a_model_for_each_arm():
    class Counts(Estimator):
        def update(self, statistics, plays):
            self.plays.scatter_add_(1, plays.arms, torch.ones_like(plays.outcomes[..., 0]))

    learner = tb.Learner(tb.Problem(3, 1, 100), estimator=Counts())
    learner.warm_start(tb.Statistics.from_samples([[2, 0, 2]], torch.ones(1, 3, 1), torch.ones(1, 3, 1)))
    assert learner.estimator().plays.tolist() == [[1, 0, 2]]


def test_a_pricer_in_a_deployment_with_no_budget_has_nothing_to_price():
    class Spent(tb.pricers.Pricer):
        def update(self, plays, ledger):
            assert plays.outcomes.shape[-1] == 1
            self.prices = ledger.spent

    router = tb.Deployment(["a"], pricer=Spent())
    for _ in range(3):
        assert router.observe(router.act().id, 1.0).complete
    assert router.prices == {}


def test_a_predictions_value_is_worked_by_hand():
    mean, deviation = torch.tensor([[[[5.0, 2.0]]]]), torch.tensor([3.0, 2.0])
    value = Prediction(lambda _: (mean, deviation), torch.ones(1, 1)).value(torch.tensor([[1.0, -2.0]]))
    assert [part.item() for part in value(torch.ones(1, 1, 1, 1))] == [1, 5]


@pytest.mark.parametrize("name", ["coefficients", "mean", "inverse_gram"])
@pytest.mark.parametrize("estimator", [Means, tb.estimators.Hierarchical])
def test_an_oracle_that_needs_a_linear_model_is_refused_beside_an_estimator_with_none(estimator, name):
    class Linear(tb.oracles.Oracle):
        def forward(self, posterior, weights, rounds_left):
            return getattr(posterior, name)

    with pytest.raises(tb.InputError, match=rf"oracle Linear reads .*`{name}`.* estimator {estimator.__name__}"):
        played(estimator=estimator(), oracle=Linear())


class Doubled(Posterior):
    def regressors(self, contexts):
        return 2 * contexts


class PublishesItsOwn(tb.estimators.ClusterRidge):
    def publish(self, posterior):
        super().publish(Doubled(**vars(posterior)))


def test_the_kind_of_posterior_that_is_published_is_kept_and_saved():
    learner, _ = played(estimator=PublishesItsOwn())
    assert type(learner.estimator()) is type(tb.Learner.restore(learner.snapshot()).estimator()) is Doubled


class Trained(tb.pricers.Pricer):
    def setup(self):
        super().setup()
        self.level = torch.nn.Parameter(torch.zeros_like(self.prices))
        self.adam = torch.optim.Adam([self.level], lr=0.05)

    def update(self, plays, ledger):
        self.level.grad = ledger.pace() - plays.outcomes[..., 1:].mean(1)
        self.adam.step()
        self.prices = self.level.detach().clamp(min=0)


def test_an_optimizer_is_saved_with_its_moments(tmp_path):
    learner, _ = played(pricer=Trained())
    learner.save(tmp_path / "learner.pt")
    loaded = tb.Learner.load(tmp_path / "learner.pt")
    for each in (learner, loaded):
        each.observe(each.act(torch.ones(2, 70, 1, 3)), torch.ones(2, 70), torch.zeros(2, 70, 2))
    assert torch.equal(loaded.pricer.level, learner.pricer.level)


def test_a_setting_changed_after_construction_reaches_twins_and_files():
    oracle = tb.oracles.Thompson()
    oracle.scale = 30.0
    first, second = (tb.Learner(world().problem, oracle=oracle) for _ in range(2))
    assert [each.oracle.scale for each in (first, second, tb.Learner.restore(second.snapshot()))] == [30] * 3


def test_a_part_that_gains_a_buffer_opens_its_old_files(monkeypatch):
    learner, _ = played(estimator=Means())
    setup = Means.setup
    monkeypatch.setattr(Means, "setup", lambda self: (setup(self), self.register_buffer("new", torch.ones(2))))
    with pytest.warns(UserWarning, match="has no estimator.new"):
        loaded = tb.Learner.restore(learner.snapshot())
    assert torch.equal(loaded.estimator.sums, learner.estimator.sums)

    monkeypatch.undo()
    with pytest.raises(tb.InputError, match=r"has `estimator\.new`, and its part no longer has"):
        tb.Learner.restore(loaded.snapshot())


class Unsure(Means):
    def predict(self, contexts):
        return super().predict(contexts)[0], torch.nan


class Logarithm(tb.feature_maps.FeatureMap):
    def forward(self, contexts):
        return contexts.log()


@pytest.mark.parametrize(("role", "part"), [("estimator", Unsure), ("feature_map", Logarithm)])
def test_a_nan_names_the_part_that_gave_it_and_reserves_nothing(role, part):
    learner = tb.Learner(world().problem, **{role: part()})
    with pytest.raises(tb.InputError, match=f"the {role} {part.__name__} gave NaN"):
        learner.act(-torch.ones(1, 2, 6, 3))
    assert (learner.round, learner.ledger.reserved.sum()) == (0, 0)


def test_a_part_that_raises_in_a_refit_leaves_the_books_right():
    class Faulty(tb.clusterers.OneCluster):
        faults = 2

        def forward(self, statistics):
            self.faults -= 1
            if self.faults >= 0:
                raise ZeroDivisionError
            return super().forward(statistics)

    learner, faults = tb.Learner(tb.Problem(2, 1, 100, budget=100), clusterer=Faulty()), 0
    for _ in range(20):
        try:
            learner.observe(learner.act(torch.ones(1, 1, 1, 1)), [[1.0]], [[[0.5]]])
        except ZeroDivisionError:
            faults += 1
    assert (faults, learner.spent.item(), learner.ledger.reserved.item()) == (2, 10, 0)
    assert learner.statistics.count.sum() == 20


def test_a_part_may_make_a_tensor_on_the_cpu_and_move_it():
    class Moves(tb.oracles.Greedy):
        def forward(self, posterior, weights, rounds_left):
            return super().forward(posterior, weights * torch.ones(3).to(weights), rounds_left)

    check_with_given_clusters("oracle", Moves())


@pytest.mark.parametrize("part", [{"oracle": tb.oracles.Ellipsoid()}, {"pricer": tb.pricers.MirrorDescent()}])
def test_a_revised_bound_gives_the_units_of_a_new_learner(part):
    revised = tb.Learner(tb.Problem(4, 2, 100, [50, 80], [1, 1]), **part)
    revised.revise(problem := tb.Problem(4, 2, 100, [50, 80], [0.25, 8]))
    (role,) = part
    assert torch.equal(getattr(revised, role).units, getattr(tb.Learner(problem, **part), role).units)


def test_a_feature_map_is_the_same_as_mapping_the_contexts_first():
    environment, square = world(), tb.feature_maps.Quadratic()
    inside = tb.Learner(environment.problem, 2, feature_map=square)
    outside = tb.Learner(tb.Problem(**vars(environment.problem) | {"features": 10}), 2)
    for round in range(0, 100, 10):
        contexts = environment.contexts(round, 10)[0]
        decisions = inside.act(contexts), outside.act(square(contexts))
        assert torch.equal(decisions[0].scores, decisions[1].scores)
        outcomes = environment.outcomes(round, decisions[0].arms, decisions[0].contexts)[0]
        for learner, decision in zip((inside, outside), decisions, strict=True):
            learner.observe(decision, outcomes[..., 0], outcomes[..., 1:])
