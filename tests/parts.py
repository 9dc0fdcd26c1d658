"""Every shipped part, as a function of the environment, since some are told its truth."""

from torchbandit import clusterers, estimators, explorers, oracles, pricers, schedules

SHIPPED = {
    "clusterer": {
        "GaussianMixture": lambda environment: clusterers.GaussianMixture(),
        "ClassifierLasso": lambda environment: clusterers.ClassifierLasso(2, steps=5, starts=1),
        "KRegressions": lambda environment: clusterers.KRegressions(max_clusters=3, starts=1),
        "OneCluster": lambda environment: clusterers.OneCluster(),
        "OnePerArm": lambda environment: clusterers.OnePerArm(),
        "GivenClusters": lambda environment: clusterers.GivenClusters(environment.labels),
    },
    "estimator": {
        "ShrunkToCluster": lambda environment: estimators.ShrunkToCluster(),
        "ClusterRidge": lambda environment: estimators.ClusterRidge(),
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
}
EVERY_PART = {name: (role, make) for role, makers in SHIPPED.items() for name, make in makers.items()}
