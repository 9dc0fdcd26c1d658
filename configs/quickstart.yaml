# The default learner and the paper's, beside uniform play. `torchbandit demo` runs the same.
environment: base  # 100 arms in 4 clusters, 3 budgets, 20,000 rounds
runs: 16
learners:
  default: {}
  paper: {builder: paper_learner, clusters: 4}
