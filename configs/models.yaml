# Two linear estimators, a logistic and a neural one, each with three choosers. Outcomes are 0 or 1, under three budgets.
environment: {scenario: clicks, arms: 20, horizon: 5000}
runs: 16
learners:
  learner: {}
grid:
  learners.learner.estimator: [Hierarchical, ShrunkToCluster, Logistic, Neural]
  learners.learner.chooser: [BestArm, EpsilonGreedy, InverseGap]
