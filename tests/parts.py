"""Every shipped part, as a function of the environment, since some are told its truth."""

from torchbandit import (
    Problem,
    choosers,
    clusterers,
    estimators,
    explorers,
    feature_maps,
    memories,
    oracles,
    pricers,
    schedules,
)
from torchbandit.core.stream import Stream
from torchbandit.testing.contracts import check_together

SHIPPED = {
    "clusterer": {
        "GaussianMixture": lambda environment: clusterers.GaussianMixture(),
        "ClassifierLasso": lambda environment: clusterers.ClassifierLasso(2, steps=5, starts=1),
        "KRegressions": lambda environment: clusterers.KRegressions(max_clusters=3, starts=1),
        "CLUB": lambda environment: clusterers.CLUB(),
        "OneCluster": lambda environment: clusterers.OneCluster(),
        "OnePerArm": lambda environment: clusterers.OnePerArm(),
        "GivenClusters": lambda environment: clusterers.GivenClusters(environment.labels),
    },
    "estimator": {
        "Hierarchical": lambda environment: estimators.Hierarchical(buffer=40),
        "ShrunkToCluster": lambda environment: estimators.ShrunkToCluster(),
        "ClusterRidge": lambda environment: estimators.ClusterRidge(),
        "Logistic": lambda environment: estimators.Logistic(buffer=50),
        "Neural": lambda environment: estimators.Neural(buffer=50, steps=2),
        "WithoutFeatures": lambda environment: estimators.WithoutFeatures(),
        "GivenParameters": lambda environment: estimators.GivenParameters(environment.coefficients),
    },
    "oracle": {
        "CalibratedBound": lambda environment: oracles.CalibratedBound(),
        "Thompson": lambda environment: oracles.Thompson(),
        "Greedy": lambda environment: oracles.Greedy(),
        "Ellipsoid": lambda environment: oracles.Ellipsoid(),
        "Indifferent": lambda environment: oracles.Indifferent(),
    },
    "pricer": {
        "Solved": lambda environment: pricers.Solved(),
        "Paced": lambda environment: pricers.Paced(),
        "MirrorDescent": lambda environment: pricers.MirrorDescent(),
        "FixedPrices": lambda environment: pricers.FixedPrices(0.2),
    },
    "explorer": {
        "LightStart": lambda environment: explorers.LightStart(),
        "SubsetInTurn": lambda environment: explorers.SubsetInTurn(4, plays=2),
    },
    "schedule": {
        "Geometric": lambda environment: schedules.Geometric(),
        "Once": lambda environment: schedules.Once(),
    },
    "chooser": {
        "BestArm": lambda environment: choosers.BestArm(),
        "EpsilonGreedy": lambda environment: choosers.EpsilonGreedy(),
        "InverseGap": lambda environment: choosers.InverseGap(),
    },
    "memory": {"Sums": lambda environment: memories.Sums()},
    "feature_map": {
        "Identity": lambda environment: feature_maps.Identity(),
        "Quadratic": lambda environment: feature_maps.Quadratic(),
    },
}
EVERY_PART = {name: (role, make) for role, makers in SHIPPED.items() for name, make in makers.items()}


def check_with_given_clusters(role, part):
    """`check_part` in half the time, for a part that never sees the clustering. Finding one takes the other half."""
    check_together(lambda environment: {"clusterer": clusterers.GivenClusters(environment.labels), role: part})


def remembering(statistics):
    """The default memory, holding `statistics`."""
    resources = [1.0] * (statistics.outputs - 1) or None
    problem = Problem(statistics.arms, statistics.features, 100, resources)
    memory = memories.Sums().bind(problem, Stream(runs=statistics.runs))
    memory.absorb(statistics)
    return memory


def scoring(oracle, scores):
    """What an oracle gives if it expects nothing, and its bonus is `scores` [runs, rounds, arms]."""
    return scores.new_zeros(*scores.shape, oracle.problem.outputs), scores
