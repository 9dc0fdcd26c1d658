# The default learner on the scenario `base`: 100 arms in 4 clusters, 3 budgets, 20,000 rounds.
environment: base
runs: 64
learners:
  default: {}
