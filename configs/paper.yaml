# The experiments that the paper lacks. docs/paper.md has their figures.
environment: base  # 100 arms in 4 clusters, 3 budgets, 20,000 rounds, B / T = 0.2
runs: 16
learners:
  default: {}
  paper: {builder: paper_learner, clusters: 4}
  true_clusters: {builder: true_clusters, labels: {from_environment: labels}}
  per_arm: {builder: per_arm}
  lin_cbwk: {builder: lin_cbwk}
  lin_ucb: {builder: lin_ucb}
  featureless: {builder: featureless}
ablate:
  environment:
    horizon: [5000, 10000, 20000, 40000, 80000]
    arms: [25, 50, 100, 200]
    separation: [0.025, 0.05, 0.1, 0.2, 0.4]
    budget_rate: [0.05, 0.1, 0.2, 0.4, 0.8]
