# A linear, a logistic and a neural estimator, each with the three choosers. Outcomes are 0 or 1, under three budgets.
environment: {scenario: clicks, arms: 20, horizon: 5000}
runs: 16
learners:
  learner: {}
grid:
  learners.learner.estimator: [ShrunkToCluster, Logistic, Neural]
  learners.learner.chooser: [BestArm, EpsilonGreedy, InverseGap]
