# What each part contributes: the default, then each alternative swapped into it alone.
environment: base
runs: 32
ablate:
  default:
    clusterer: [ClassifierLasso, KRegressions, OneCluster]
    estimator: [ClusterRidge, WithoutFeatures]
    oracle: [Thompson, Greedy, Ellipsoid]
    pricer: [MirrorDescent, FixedPrices]
