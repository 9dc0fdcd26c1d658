# The default learner and the paper's, beside uniform play. `torchbandit demo` runs the same.
environment:
  scenario: base
  horizon: 1e4
  budget_rate: 0.3  # the paper's forced plays alone reserve 2,116
runs: 16
learners:
  default: {}
  paper: {builder: paper_learner, clusters: 4}
