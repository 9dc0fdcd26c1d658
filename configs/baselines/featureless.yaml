# Keeps to the budget, and ignores the contexts.
environment: base
runs: 32
learners:
  featureless: {builder: featureless}
